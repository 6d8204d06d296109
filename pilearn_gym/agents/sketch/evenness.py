"""How much closer to the truth steered samples come than independent ones would."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.records import Arrays, Floats
from pilearn_gym.agents.sketch.planning import Values
from pilearn_gym.agents.sketch.sketch import Sketch
from pilearn_gym.agents.sketch.slots import moments

_WATCHED = 256  # states
_MEMORY = 0.6  # of earlier rounds: one alone may be lucky, and steering shares luck among pairs


@dataclass
class Evenness:
    """Sets the move that a round gives a few means beside the move that chance would give them.

    It cannot be known beforehand: a simulator may ignore its generator, or draw a hundred numbers.
    """

    pairs: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    before: Floats = field(default_factory=lambda: np.zeros((4, 0)))  # ξ, weight, mean, variance
    ratio: Floats = field(default_factory=lambda: np.ones(1))

    def saved(self) -> Arrays:
        """Return the arguments that make this again."""
        return dict(vars(self))

    def watch(self, sketch: Sketch, values: Values, xi: Floats) -> None:
        """Note the means of the best actions in the states that matter most."""
        states = np.argpartition(xi, max(xi.size - _WATCHED, 0))[-_WATCHED:]
        self.pairs = states * sketch.slots.n_actions + values.policy[states]
        self.before = np.vstack([xi[states], *moments(sketch.slots.of_pairs(self.pairs))])

    def measure(self, sketch: Sketch) -> float:
        """Return the ratio of the variances. h must not have moved since `watch`."""
        xi, old_n, old_means, _ = self.before
        n, means, variances = moments(sketch.slots.of_pairs(self.pairs))
        by_chance = xi @ (variances * (1 / old_n - 1 / n))
        if by_chance > 0:
            seen = min(xi @ (means - old_means) ** 2 / by_chance, 3)
            self.ratio = _MEMORY * self.ratio + (1 - _MEMORY) * seen
        return min(float(self.ratio[0]), 1.0)
