"""Experiments that test whether an env is the MDP that it seems to be.

| module | asks |
| --- | --- |
| `probe` | takes the steps of every experiment |
| `placement` | is there a way to set the state that really sets it? |
| `memory` | does a step depend on more than the state that was set? |
| `table` | is the table that the env ships what the env does? |
| `endings` | do episodes end by the state alone, or by a clock or a hidden goal? |
"""

import math

import numpy as np

from pilearn_gym._warnings import warn


class EnvFindings:
    """What has been spent on an env, and found out about it. All its oracles share one.

    Attributes:
        counter: the samples drawn so far, those of the checks included.
        budget: the most that the counter may reach.
        doubts: reasons to think that the samples are not those of one fixed MDP.
        remarks: what else the user should know about how the env was sampled.
    """

    def __init__(self, budget: int | None = None, quiet: bool = False) -> None:
        self.counter = np.zeros(1, np.int64)
        self.budget = math.inf if budget is None else budget
        self.doubts: list[str] = []
        self.remarks: list[str] = []
        self._quiet = quiet

    @property
    def left(self) -> float:
        """The samples that the budget still allows."""
        return self.budget - int(self.counter[0])

    def doubt(self, reason: str) -> None:
        """Record a doubt, and warn of it once."""
        self._record(self.doubts, reason)

    def warn(self, remark: str) -> None:
        """Record a remark, and warn of it once."""
        self._record(self.remarks, remark)

    def _record(self, findings: list[str], text: str) -> None:
        if text not in findings:
            findings.append(text)
            if not self._quiet:
                warn(text)
