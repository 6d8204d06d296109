import pytest

from pilearn_gym.exact import bellman, components


@pytest.fixture(scope="module", params=["whole", "by components"])
def either_way(request):
    """Also send small models the way of large ones, where a block is one component."""
    with pytest.MonkeyPatch.context() as patch:
        if request.param == "by components":
            patch.setattr(bellman, "SMALL", 0)
            patch.setattr(components, "_LEAST_BLOCK", 1)
            patch.setattr("pilearn_gym.exact.solvers.is_one_piece", lambda *_: False)
            patch.setattr("pilearn_gym.exact.linear.substochastic._ALWAYS_CHEAP", 0)
        yield
