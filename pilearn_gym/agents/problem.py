"""What a learner is told about its problem."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.records import Floats, any_in_row


@dataclass
class Problem:
    """The oracle writes to these arrays as it samples.

    Attributes:
        mask: (S, A), the allowed actions, as far as they are known.
        start: the start distribution.
        gamma: None for average reward, and 1 for total reward.
        visits: (S, A), the samples of each pair.
    """

    mask: NDArray[np.bool_]
    start: Floats
    gamma: float | None
    visits: NDArray[np.int64]

    @property
    def live(self) -> NDArray[np.bool_]:
        """(S,), the states that are known to have an action."""
        return any_in_row(self.mask)

    @property
    def discount(self) -> float:
        """The factor on the next state's value: gamma, or 1 for average reward."""
        return 1.0 if self.gamma is None else self.gamma
