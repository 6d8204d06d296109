"""Which objective a `gamma` argument asks for."""

from numbers import Real

EPISODIC_GAMMA = 0.99


def check_gamma(gamma: float | None) -> None:
    """Refuse a discount outside [0, 1]."""
    if gamma is not None and not (isinstance(gamma, Real) and 0 <= gamma <= 1):
        raise ValueError(f"gamma must be a number from 0 to 1, or None; got {gamma!r}.")


def resolve_gamma(gamma: float | None, terminates: bool) -> float | None:
    """Return the discount to use: 1.0 for total reward, or None for average reward.

    >>> resolve_gamma(None, terminates=False), resolve_gamma(None, terminates=True)
    (None, 0.99)
    >>> resolve_gamma(1, terminates=False), resolve_gamma(1, terminates=True)
    (None, 1.0)
    """
    check_gamma(gamma)
    if gamma is None:
        return EPISODIC_GAMMA if terminates else None
    return float(gamma) if gamma < 1 or terminates else None


def describe_objective(gamma: float | None, timed: bool = False) -> str:
    """Name a resolved objective in words. It is `timed` if the steps have durations.

    >>> describe_objective(1.0), describe_objective(0.9999999)
    ('total reward', 'discounted return (gamma=0.9999999)')
    >>> describe_objective(None, timed=True)
    'average reward per unit of time'
    """
    unit = " per unit of time" if timed else ""
    if gamma is None:
        return f"average reward{unit}"
    return "total reward" if gamma == 1 else f"discounted return (gamma={gamma:.15g}{unit})"
