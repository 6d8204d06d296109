"""What a model calls its states and actions."""

import itertools
import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pilearn_gym.mdp.checks import ModelError

Label = Hashable
Labels = Sequence[Label]


class Values(tuple[Label, ...]):
    """Labels of any hashable kind, which are kept as they are."""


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


def as_labels(labels: Labels | None, count: int, noun: str) -> Labels:
    """Check a user's labels, or number `count` things from 0."""
    if labels is None:
        return range(count)
    if isinstance(labels, Values | Grid) or (isinstance(labels, range) and labels.step == 1):
        return labels
    plain: Any = [label.item() if isinstance(label, np.generic) else label for label in labels]
    # A table can hold two kinds of labels: numbers, which it sorts, and names.
    if not (all(type(label) is int for label in plain) and plain == sorted(plain)):
        plain = [str(label) for label in plain]
    if len(set(plain)) < len(plain):
        raise ModelError(f"{noun}_labels must all differ.")
    return tuple(plain)
