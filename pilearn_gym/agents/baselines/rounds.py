"""Saving a rule in the middle of a round: its `plan`, and the fields that it names."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pilearn_gym.agents.records import Arrays


def saved_round(rule: Any, fields: Iterable[str]) -> Arrays:
    """Return the plan's progress and the fields. Their names become part of the file format."""
    progress = {"bounds": rule.plan.bounds, "cursor": rule.plan.cursor}
    return progress | {name: np.asarray(getattr(rule, name)) for name in fields}


def restored_round(rule: Any, fields: Iterable[str], saved: Arrays) -> Any:
    """Return a new rule with what `saved_round` gave."""
    plan = rule.plan._replace(bounds=saved["bounds"], cursor=saved["cursor"])
    found = {name: saved[name] if saved[name].ndim else saved[name].item() for name in fields}
    return rule._replace(plan=plan, **found)
