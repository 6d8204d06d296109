"""What a model calls its states and actions."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pilearn_gym.mdp.checks import ModelError, as_floats

Label = Hashable
Labels = Sequence[Label]


class LabelTuple(tuple[Label, ...]):
    """Labels of any hashable kind, which are kept as they are."""

    @classmethod
    def of(cls, labels: Iterable[Any]) -> "LabelTuple":
        """Collect labels, with Python's own numbers and tuples for NumPy's numbers and lists."""
        return cls(map(plain, labels))


class Numbering(dict[Label, int]):
    """Gives each label the next number when it is first looked up."""

    def __missing__(self, label: Label) -> int:
        number = self[label] = len(self)
        return number


@dataclass(frozen=True)
class Grid(Sequence[Label]):
    """The cells of an array as labels, the last axis fastest. A million of them take no room.

    >>> Grid((2, 3))[4], Grid((2, 3)).index((1, 1))
    ((1, 1), 4)
    """

    shape: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, index: Any) -> Any:
        numbers = range(len(self))[index]
        if isinstance(numbers, range):
            return tuple(self[number] for number in numbers)
        return tuple(map(int, np.unravel_index(numbers, self.shape)))

    def __iter__(self) -> Iterator[Label]:
        return itertools.product(*map(range, self.shape))

    def __contains__(self, cell: Any) -> bool:
        fits = isinstance(cell, tuple) and len(cell) == len(self.shape)
        return fits and all(k in range(n) for k, n in zip(cell, self.shape, strict=True))

    def index(self, value: Any, start: int = 0, stop: int | None = None) -> int:
        """Return a cell's number."""
        if value in self:
            number = int(np.ravel_multi_index(tuple(map(int, value)), self.shape))
            if number in range(len(self))[start:stop]:
                return number
        raise ValueError(f"{value!r} is not a cell of the shape {self.shape}.")


def plain(label: Any) -> Any:
    """Return an equal label that prints plainly and can be hashed.

    >>> plain([np.int64(1), np.array([2, 3])])
    (1, (2, 3))
    """
    if isinstance(label, np.generic | np.ndarray):
        label = label.tolist()
    return tuple(map(plain, label)) if type(label) in (tuple, list) else label


def as_labels(labels: Labels | None, count: int, noun: str) -> Labels:
    """Check a user's labels, or number `count` things from 0."""
    if labels is None:
        return range(count)
    if isinstance(labels, Grid) or (isinstance(labels, range) and labels.step == 1):
        return labels
    if not isinstance(labels, LabelTuple):
        given: Any = [label.item() if isinstance(label, np.generic) else label for label in labels]
        # These are the two kinds that a table can hold: numbers, which it sorts, and names.
        labels = tuple(given if are_rising_numbers(given) else map(str, given))
    if len(set(labels)) < len(labels):
        raise ModelError(f"{noun}_labels must all differ.")
    return labels


def are_rising_numbers(labels: Labels) -> bool:
    """Whether these are whole numbers in the order that a table's reader would give them."""
    numbers: Any = labels
    return all(type(n) is int for n in numbers) and list(numbers) == sorted(numbers)


def refuse_label(observation: Any, labels: Labels) -> None:
    """Catch a state's label where its index belongs: a tuple would pass for a batch of indices."""
    may_be_one = isinstance(observation, str | tuple) and not isinstance(labels, range)
    if may_be_one and plain(observation) in labels:
        raise ValueError(
            f"{observation!r} is a state's label, and the agent takes its index, "
            f"{labels.index(plain(observation))}. For each state's action by label, use "
            "mdp.label_policy(agent.policy). For a batch of indices, pass a list."
        )


def as_texts(labels: Labels) -> list[str]:
    """Return a different text for each label, even for 1 and "1"."""
    for write in str, repr:
        if len(set(texts := list(map(write, labels)))) == len(texts):
            return texts
    raise ModelError("Some labels differ but print alike, so a file could not tell them apart.")


def number_names(
    columns: Sequence[Any], labels: Labels | None, noun: str
) -> tuple[Sequence[Any], Labels | None]:
    """Turn columns of names into indices and labels. Columns of numbers are indices already."""
    if not any(map(_holds_names, columns)):
        return columns, labels
    numbering = Numbering(
        (label, k) for k, label in enumerate(LabelTuple.of(() if labels is None else labels))
    )
    if labels is not None and len(numbering) < len(labels):
        raise ModelError(f"{noun}_labels must all differ.")
    try:
        numbered = [np.array([numbering[plain(name)] for name in column]) for column in columns]
    except TypeError as error:
        raise ModelError(
            f"Each {noun} must be a number, or a name that can be hashed: {error}"
        ) from None
    names = LabelTuple(numbering)
    if labels is not None and len(names) > len(labels):
        raise ModelError(f"The {noun} {names[len(labels)]!r} is not among the {noun}_labels.")
    if missing := [name for name in names if name is None or (name == name) is not True]:
        raise ModelError(f"A {noun} is missing: its name is {missing[0]!r}.")
    return numbered, names


def _holds_names(column: Any) -> bool:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return False
    try:
        return np.asarray(column, dtype=float).ndim > 1 and isinstance(next(iter(column)), tuple)
    except (TypeError, ValueError):
        return True


def find_states(states: Iterable[Any], labels: Labels, role: str) -> list[int]:
    """Return the indices of states that are given by their labels."""
    places = {label: index for index, label in enumerate(labels)}
    found = []
    for state in states:
        if (index := places.get(plain(state), places.get(str(state)))) is None:
            raise ModelError(f"{role} names {state!r}, which is not a state.")
        found.append(index)
    return found


def start_by_name(start: Any, labels: Labels) -> Any:
    """Turn a label, or a dict of labels' probabilities, into what `as_start` takes."""
    if isinstance(start, Mapping):
        distribution = np.zeros(len(labels))
        distribution[find_states(start, labels, "start")] = as_floats([*start.values()], "start")
        return distribution
    if not isinstance(start, Hashable) or start is None or isinstance(start, Real):
        return start
    if plain(start) not in labels and str(start) not in labels and not _holds_names(start):
        return start  # probabilities in a tuple, or an index in text
    return find_states([start], labels, "start")[0]
