"""Version 1 of the agent file, which named each array by its path in the learner's state."""

from typing import Any

import numpy as np

from pilearn_gym.agents.records import Arrays, normalised, under, within


def migrate(header: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """Return the header and arrays of version 2. The sketch starts empty."""
    header = header | {"key": int(arrays["stream"][0]) >> 1, "circumstances": None}
    kept: Arrays = {name: arrays[name] for name in ("stream", "mask", "start") if name in arrays}
    if not header["learner"]:
        return header, kept
    mask, old = arrays["mask"], within("state", arrays) | within("notes", arrays)
    if header["learner"] in ("practical", "trajectory"):
        inherit = _from_rounds if header["learner"] == "practical" else _from_trajectories
        learner = under("inherited", inherit(old, mask, header["gamma"] is None))
        header["learner"] = "practical"
    else:
        learner = {name.rpartition(".")[2]: array for name, array in old.items()}
    return header, kept | {"visits": np.zeros(mask.shape, np.int64)} | under("learner", learner)


def _from_rounds(old: Arrays, mask: Any, average: bool) -> Arrays:
    best, shares = old["best"].astype(np.int64), old["shares"].reshape(mask.shape)
    return _estimates(
        np.where(mask[np.arange(best.size), best], best, mask.argmax(axis=1)),
        (old["states"]["old_h"] + old["states"]["move"])[:-1],
        old["pairs"].reshape(mask.shape),
        normalised(old["xi"]),
        normalised(np.where(shares.any(axis=1, keepdims=True), shares, mask)),
        float(old["run"]["gain"][0]) if average else None,
    )


def _from_trajectories(old: Arrays, mask: Any, average: bool) -> Arrays:
    tried = old["pairs"]["count"] > 0
    best = np.where(tried, old["pairs"]["advantage"], -np.inf).argmax(axis=1)
    return _estimates(
        np.where(tried.any(axis=1), best, mask.argmax(axis=1)),
        old["h"],
        old["pairs"],
        normalised(old["visits"]),
        normalised(np.exp(old["scores"]) * mask),
        float(old["run"]["gain"][0]) if average else None,
    )


def _estimates(policy: Any, h: Any, pairs: Any, xi: Any, pi: Any, gain: float | None) -> Arrays:
    return {
        "policy": policy,
        "h": h if gain is None else h - xi @ h,
        "advantages": pairs["advantage"] - (gain or 0),
        "counts": pairs["count"].copy(),
        "xi": xi,
        "pi": pi,
    }
