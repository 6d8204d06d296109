"""The optional dependencies."""

from importlib.util import find_spec

_MODULES = {"sb3": "stable_baselines3", "plot": "matplotlib"}


def require_extra(extra: str, purpose: str) -> None:
    """Say what to install if an extra is missing."""
    module = _MODULES[extra]
    try:
        found = find_spec(module) is not None
    except (ImportError, ValueError):
        found = False
    if not found:
        raise ImportError(
            f"{purpose} needs the extra pilearn-gym[{extra}]. Install it with "
            f'pip install ".[{extra}]" in the checkout, or pip install {module.replace("_", "-")}.'
        )
