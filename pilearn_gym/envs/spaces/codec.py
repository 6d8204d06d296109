"""What every numbering of a space offers, and the choice among them."""

import copy
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.spaces import layout as layouts
from pilearn_gym.envs.spaces.layout import Layout


class Memo(dict[Any, Any]):
    """A dict that computes what it lacks. A hit costs less than a call."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __missing__(self, key: Any) -> Any:
        self[key] = value = self._compute(key)
        return value


@dataclass
class Codec:
    """Converts between a space's elements and their numbers: a grid, with the last axis fastest.

    Attributes:
        role: "observation" or "action".
        grows: whether `size` rises as new elements are met.
    """

    role: str
    layout: Layout
    grows = False

    def __init__(self, role: str, layout: Any, *released: Any) -> None:
        if released:
            layout = _released_layout(layout, *released)
        self.role, self.layout = role, layout
        self._leaves = layouts.leaves(layout)

    @staticmethod
    def of(space: Any, role: str) -> "Codec":
        """Return a new numbering of a space, or say what to do about one that has none."""
        from pilearn_gym.envs.spaces.choice import action_codec, observation_codec

        return action_codec(space) if role == "action" else observation_codec(space)

    @staticmethod
    def restore(header: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> "Codec":
        """Undo `dump`. The header of a version 1 agent file is read too."""
        from pilearn_gym.envs.spaces.hashables import KIND, LabelCodec
        from pilearn_gym.envs.spaces.met import MetCodec

        try:
            if "layout" not in header:
                fields = (header[name] for name in ("kind", "sizes", "starts", "shape"))
                return Codec(header["role"], _released_layout(*fields))
            if "met" in header:
                kind = LabelCodec if header["layout"]["kind"] == KIND else MetCodec
                return kind.from_columns(header, arrays)
            return Codec(header["role"], header["layout"])
        except (LookupError, TypeError) as error:
            raise ValueError(f"The saved numbering of a space is damaged: {error!r}") from None

    def dump(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return all that `restore` needs: a header fit for JSON, and arrays."""
        return {"role": self.role, "layout": self.layout}, {}

    @property
    def kind(self) -> str:
        """The space's class, such as "Discrete" or "Dict"."""
        return self.layout["kind"]

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of the grid's axes."""
        return tuple(size for leaf in self._leaves for size in leaf["sizes"])

    @cached_property
    def starts(self) -> tuple[int, ...]:
        """The least value on each axis."""
        return tuple(start for leaf in self._leaves for start in leaf["starts"])

    @property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.sizes)

    def encode(self, elements: Any) -> NDArray[np.int64]:
        """Number one element (giving a 0-d array) or a batch of them."""
        batch, columns = self._columns(elements)
        flat = np.concatenate(columns, axis=1) if len(columns) > 1 else columns[0]
        digits = flat - self.starts
        valid = (digits >= 0) & (digits < self.sizes) & (digits == np.floor(digits))
        if not valid.all():
            culprit = flat[valid.all(axis=1).argmin()].tolist()
            raise self._refusal(culprit if len(culprit) > 1 else culprit[0])
        return (digits.astype(np.int64) @ self._strides).reshape(batch)

    def encode_one(self, element: Any) -> int:
        """Number exactly one element."""
        number = self.encode(element)
        if number.size != 1:
            raise self._refusal(element)
        return number.item()

    def decode(self, numbers: Any) -> Any:
        """Return the element of one number, or a batch as vector envs hold it."""
        digits, values = self.coordinates(numbers), []
        for leaf in self._leaves:
            mine, digits = digits[..., : len(leaf["sizes"])], digits[..., len(leaf["sizes"]) :]
            values.append(layouts.as_leaf(leaf, mine.reshape((*mine.shape[:-1], *leaf["shape"]))))
        return layouts.join(self.layout, iter(values))

    def coordinates(self, numbers: Any) -> NDArray[Any]:
        """Return the numbers that each element is made of, along a new last axis."""
        return self._checked(numbers)[..., None] // self._strides % self.sizes + self.starts

    def coordinates_of(self, elements: Any) -> NDArray[Any]:
        """Return the same for one element or a batch."""
        return self.coordinates(self.encode(elements))

    def labels(self) -> Sequence[int | str]:
        """Return every element as it is shown to the user."""
        if self.kind == "Discrete":
            return range(self.starts[0], self.starts[0] + self.size)
        if "parts" in self.layout and not layouts.is_flat_tuple(self.layout):
            return [self.name(number) for number in range(self.size)]
        axes = (range(low, low + n) for low, n in zip(self.starts, self.sizes, strict=True))
        return [str(element) for element in itertools.product(*axes)]

    def name(self, number: int) -> str:
        """Show one element in a line."""
        return str(layouts.plain(self.decode(number)))

    def quick_encoder(self) -> Callable[[Any], int]:
        """Return a fast `encode_one`. It may raise TypeError for an element that it cannot hash."""
        key = layouts.key_maker(self.layout)
        if key is None:
            return Memo(self.encode_one).__getitem__
        return remembering(key, {}, self.encode_one)

    def quick_decoder(self) -> Callable[[int], Any]:
        """Return a fast `decode` for single numbers."""
        if self.kind == "Discrete" and self.starts == (0,):
            return int
        memo = Memo(self.decode)
        if self.kind == "Discrete" or layouts.is_flat_tuple(self.layout):
            return memo.__getitem__
        # An env may keep what it is given, and change it.
        if "dtype" in self.layout:
            return lambda number: memo[number].copy()
        return lambda number: _fresh(memo[number])

    @cached_property
    def _strides(self) -> NDArray[np.int64]:
        return np.cumprod((1, *self.sizes[:0:-1]), dtype=np.int64)[::-1]

    def _columns(self, elements: Any) -> tuple[tuple[int, ...], list[NDArray[Any]]]:
        """Return a batch's shape, and for each leaf a matrix with one row an element."""
        try:
            values = layouts.split(self.layout, elements)
            parts = list(map(self._column, self._leaves, values))
        except (LookupError, TypeError, ValueError):
            raise self._refusal(elements) from None
        if len({batch for batch, _ in parts}) != 1:
            raise self._refusal(elements)
        return parts[0][0], [column for _, column in parts]

    def _column(self, leaf: Layout, value: Any) -> tuple[tuple[int, ...], NDArray[Any]]:
        array, shape = np.asarray(value), tuple(leaf["shape"])
        if shape == (1,) and not array.ndim:
            array = array[None]
        batch = array.shape[: array.ndim - len(shape)]
        if array.dtype.kind not in "biuf" or array.shape != batch + shape:
            raise ValueError
        return batch, array.reshape(math.prod(batch), math.prod(shape))

    def _checked(self, numbers: Any) -> NDArray[np.int64]:
        array = np.asarray(numbers).astype(np.int64, copy=False)
        if array.size and not 0 <= array.min() <= array.max() < self.size:
            raise ValueError(f"The {self.role}s are numbered below {self.size}; got {numbers}.")
        return array

    def _refusal(self, element: Any) -> ValueError:
        return ValueError(f"The {self.role} {element!r} is not in the {self.role} space, {self}.")

    def __str__(self) -> str:
        return layouts.describe(self.layout)


def remembering(
    key: Callable[[Any], Any], numbers: dict[Any, int], compute: Callable[[Any], int]
) -> Callable[[Any], int]:
    """Return `compute`, with its answers kept in `numbers` under each element's key."""

    def number(element: Any) -> int:
        try:
            return numbers[key(element)]
        except (LookupError, TypeError, ValueError):
            pass
        answer = compute(element)
        with suppress(LookupError, TypeError, ValueError):
            numbers[key(element)] = answer
        return answer

    return number


def _fresh(element: Any) -> Any:
    if isinstance(element, dict):
        return {key: _fresh(item) for key, item in element.items()}
    return tuple(map(_fresh, element)) if isinstance(element, tuple) else copy.copy(element)


def _released_layout(kind: str, sizes: Any, starts: Any, shape: Any) -> Layout:
    if kind != "Tuple":
        return layouts.grid_leaf(kind, sizes, starts, shape)
    axes = zip(sizes, starts, strict=True)
    return {"kind": kind, "parts": [layouts.grid_leaf("Discrete", *axis, ()) for axis in axes]}
