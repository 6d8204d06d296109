"""Opening the agent files of earlier releases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.agents.arrays import Arrays, Floats, normalised, under, within
from pilearn_gym.agents.empirical.counts import MOST_WEIGHT, SLOTS, Counts
from pilearn_gym.agents.empirical.model import INDEPENDENT, STEERED, WALKED
from pilearn_gym.agents.practical import PracticalLearner

Header = dict[str, Any]

_RENAMED = {
    "differential-q": {"h": "max_q", "visits": "updates"},
    "phased": {"h": "values"},
    "randomized-vi": {"h": "values"},
}


def migrate(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Return a file's header and arrays as the present version has them."""
    if header["version"] < 2:
        header, arrays = _from_version_1(header, arrays)
    if header["version"] < 3:
        header, arrays = _from_version_2(header, arrays)
    if header["version"] < 4:  # all steered rounds had common random numbers
        arrays = arrays | {"round.common": np.array(True)}
    if header["version"] < 5 and "model.weights" in arrays:  # no rewards were kept by slot
        arrays = arrays | {"model.rewards": np.zeros((0, arrays["model.weights"].shape[1]))}
    # Before version 6 the findings lack `may_mask`, whose default keeps the policy as it was saved.
    return header, arrays


class InheritingLearner(PracticalLearner):
    """The default variant from a version 1 file, which held estimates but no successors.

    Old and new estimates are averaged by their samples, so the old fade as learning goes on.
    """

    kind = "inheriting"
    saves = *PracticalLearner.saves, "old_policy", "old_h", "old_advantages", "old_counts"
    saves = *saves, "old_xi", "old_pi"
    old_policy: NDArray[np.int64]
    old_h: Floats
    old_advantages: Floats  # (S, A), Q − h
    old_counts: Floats
    old_xi: Floats
    old_pi: Floats

    def h(self) -> Floats:
        """Return the averaged h."""
        return self._blend(self.old_h, super().h())

    def xi(self) -> Floats:
        """Return the averaged ξ."""
        return self._blend(self.old_xi, super().xi())

    def pi(self) -> Floats:
        """Return the averaged π."""
        return self._blend(self.old_pi, super().pi())

    def q_values(self) -> Floats:
        """Average Q − h for each pair, and add the averaged h."""
        q = super().q_values()
        new = np.where(q > -np.inf, self.model.visits * self._weight(), 0)
        sums = new * np.where(new > 0, q - super().h()[:, None], 0)
        sums, total = sums + self.old_counts * self.old_advantages, new + self.old_counts
        return np.where(total > 0, sums / np.maximum(total, 1e-300), -np.inf) + self.h()[:, None]

    def best_actions(self) -> NDArray[Any]:
        """Return the best actions by the averaged Q, and the old ones where nothing is new."""
        return np.where(
            self.model.visits.any(axis=1), self.q_values().argmax(axis=1), self.old_policy
        )

    def visits(self) -> NDArray[np.int64]:
        """Return the (S, A) numbers of samples, old and new."""
        return super().visits() + np.ceil(self.old_counts).astype(np.int64)

    def _blend(self, old: Floats, new: Floats) -> Floats:
        samples = self.model.samples * self._weight()
        return old + samples / max(samples + self.old_counts.sum(), 1) * (new - old)

    def _weight(self) -> float:
        """Return what a new sample counts for. In a model of few, a state may seem absorbing."""
        return 1.0 if self.model.samples >= SLOTS * np.count_nonzero(self.old_counts) else 1e-9


def _from_version_2(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 2 called the model a sketch, and gave `ModelBasedAgent` a hash table beside it."""
    seen, kind = dict(header["circumstances"] or {}), header["learner"]
    shift, error = seen.pop("surprise", 0.0), seen.pop("surprise_error", 0.0)
    seen.pop("novelty", None)
    header = header | {"findings": seen or None, "timed": False}
    if not kind:
        return header, arrays
    old, model, shape = within("learner", arrays), within("sketch", arrays), arrays["mask"].shape
    model["visits"] = arrays["visits"].ravel()
    model["walked_horizon"] = np.array(0.2)
    model["variance_ratio"] = model.pop("calm", np.array(1.0))
    steered = seen.get("steered") or model["variance_ratio"] < 1
    how = WALKED if model.pop("cautious", False) else STEERED if steered else INDEPENDENT

    progress: Arrays = {"bounds": np.array([0, *old.pop("pause", [0])]), "position": np.array(0)}
    if "bounds" in old:
        cursor = old.pop("cursor")[0]
        progress = {"bounds": old.pop("bounds"), "position": np.array(cursor["position"])}
        left = progress["position"] < progress["bounds"][-1]
        progress["sweeps"] = np.array(1 + cursor["repeats"] * left)
    if kind == "model":
        model |= _counts_of(old["entries"], shape)
        old, header["learner"] = {"adaptive": old["adaptive"]}, "practical"
    elif kind == "practical":
        watched = within("evenness", old)
        old = {f"old_{name}": each for name, each in within("inherited", old).items()}
        header["learner"] = "inheriting" if old else kind
        if watched:
            old["watched"] = np.vstack([watched["pairs"], watched["before"][:3]])
            model["variance_ratio"] = watched["ratio"][0]
    for name in old.keys() & {"drawn", "backups_left"}:
        old[name] = old[name].reshape(())
    old = {_RENAMED.get(kind, {}).get(name, name): each for name, each in old.items()}

    model["drawn"] = model["visits"].sum() * (np.arange(3) == how)
    sums = np.array([[bool(shift or error), shift, np.nan, error**2, error**2], [0] * 5], float)
    kept = {k: x for k, x in arrays.items() if k.partition(".")[0] not in ("learner", "sketch")}
    kept |= {"held_out": np.zeros(shape, np.int64), "check.sums": sums}
    kept["check.model_samples"] = model["visits"].sum()
    return header, kept | under("learner", old) | under("model", model) | under("round", progress)


def _counts_of(entries: Any, shape: Any) -> Arrays:
    """Turn a hash table with the keys 2·(pair·S + j) + terminated into counts."""
    entries = np.sort(entries[entries["count"] > 0], order="key")
    (pairs, successors), ended = np.divmod(entries["key"] // 2, shape[0]), entries["key"] % 2 == 1
    n, counts = entries["count"], Counts.of(shape[0], shape[1], 1.0)
    np.add.at(counts.visits, pairs, n)
    kept = np.minimum(MOST_WEIGHT / counts.visits[pairs], 1)
    sums = counts.pairs
    sums["centre"][pairs] = entries["first"]
    offset = entries["first"] - sums["centre"][pairs]
    squares = entries["squares"] + offset * (2 * entries["total"] + n * offset)
    for name, each in (
        ("total", entries["total"] + n * offset),
        ("squares", squares),
        ("ended", n * ended),
    ):
        sums[name] = np.bincount(pairs, kept * each, sums.size)

    rows = pairs[~ended]
    slots = np.arange(rows.size) - rows.searchsorted(rows)
    counts = counts.widened(SLOTS * int((slots.max(initial=0) + 2) // SLOTS))
    counts.successors[rows, slots], counts.weights[rows, slots] = (
        successors[~ended],
        (kept * n)[~ended],
    )
    names = "successors", "weights", "pairs", "durations", "visits"
    return {name: getattr(counts, name) for name in names} | {"grows": np.array(True)}


def _from_version_1(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Version 1 named each array by its path in the learner's state, and had no shadow model."""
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
