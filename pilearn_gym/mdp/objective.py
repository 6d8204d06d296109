"""Which objective a `gamma` argument asks for."""

from numbers import Real

EPISODIC_GAMMA = 0.99


def check_gamma(gamma: float | None) -> None:
    """Refuse a discount outside [0, 1]."""
    if gamma is not None and not (isinstance(gamma, Real) and 0 <= gamma <= 1):
        raise ValueError(f"gamma must be a number from 0 to 1, or None; got {gamma!r}.")


def resolve_gamma(gamma: float | None, terminates: bool) -> float | None:
    """Return the discount to use, or None for average reward.

    >>> resolve_gamma(None, terminates=False), resolve_gamma(None, terminates=True)
    (None, 0.99)
    """
    check_gamma(gamma)
    if gamma is None:
        return EPISODIC_GAMMA if terminates else None
    if gamma < 1:
        return float(gamma)
    if terminates:
        raise ValueError(
            "gamma=1 is unclear for a problem that terminates. Give a gamma below 1 for the "
            "discounted return, or use ContinuingWrapper (--continuing) for reward per step."
        )
    return None


def describe_objective(gamma: float | None) -> str:
    """Name a resolved objective in words."""
    return "average reward" if gamma is None else f"discounted return (gamma={gamma:g})"
