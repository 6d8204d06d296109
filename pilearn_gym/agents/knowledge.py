"""What an agent carries from one `learn` to the next."""

from dataclasses import dataclass

import numpy as np

from pilearn_gym._random import Stream, new_stream
from pilearn_gym.agents.guarantees.report import Circumstances
from pilearn_gym.agents.learner import Learner
from pilearn_gym.envs.spaces import Codec


@dataclass
class Knowledge:
    """With an agent's settings and public attributes, this is all that its file holds."""

    rng: np.random.Generator
    predict_rng: np.random.Generator  # apart, so that evaluating does not change what is learned
    stream: Stream
    key: int  # with a pair and its visits, it fixes that pair's next sample
    codecs: tuple[Codec, Codec] | None = None
    learner: Learner | None = None
    circumstances: Circumstances | None = None

    @classmethod
    def of(cls, seed: int | None) -> "Knowledge":
        """Know nothing yet."""
        rng, predict_rng = np.random.default_rng(seed).spawn(2)
        return cls(rng, predict_rng, new_stream(rng), int(rng.integers(2**63)))
