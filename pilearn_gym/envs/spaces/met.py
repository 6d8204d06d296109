"""Numbering the elements of a vast space in the order in which they are met."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.spaces import layout as layouts
from pilearn_gym.envs.spaces.codec import Codec, remembering
from pilearn_gym.envs.spaces.layout import Layout

_AS_JSON = "\x01"  # marks a leaf that is neither an array nor a string
_NEARLY_ALL = 0.9
# Among n random reals, the closest two lie about 1/n² of the range apart. On a lattice it is 1/n.
_LATTICE_FILL = 20


class MetCodec(Codec):
    """Keeps each element met, as a key: its bytes, or a tuple with an entry for each leaf."""

    sizes = starts = ()  # there is no grid

    def __init__(self, role: str, layout: Layout) -> None:
        super().__init__(role, layout)
        self.grows = role == "observation"
        self._keys: list[Any] = []
        self._numbers: dict[Any, int] = {}
        self._nested = "parts" in layout

    @classmethod
    def from_columns(cls, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "MetCodec":
        """Undo `dump`."""
        codec = cls(header["role"], header["layout"])
        columns = [
            arrays[f"leaf{k}"] if "dtype" in leaf else arrays[f"texts{k}"][arrays[f"leaf{k}"]]
            for k, leaf in enumerate(codec._leaves)
        ]
        for key in codec._keys_of(columns):
            codec._number(key)
        if codec.size != header["met"]:
            raise ValueError("The saved numbering of a space is damaged: its count is wrong.")
        return codec

    def dump(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return all that `restore` needs: a header fit for JSON, and arrays."""
        arrays = {}
        for k, column in enumerate(self._stored(self._keys)):
            if "dtype" not in self._leaves[k]:
                arrays[f"texts{k}"], column = np.unique(column.astype(str), return_inverse=True)
            arrays[f"leaf{k}"] = column
        return {"role": self.role, "layout": self.layout, "met": self.size}, arrays

    @property
    def size(self) -> int:
        """The number of elements met so far."""
        return len(self._keys)

    @property
    def bytes_each(self) -> int:
        """The memory that one element's arrays take."""
        arrays = (leaf for leaf in self._leaves if "dtype" in leaf)
        return sum(math.prod(leaf["shape"]) * np.dtype(leaf["dtype"]).itemsize for leaf in arrays)

    def add(self, element: Any) -> int:
        """Number one element, with the next free number if it is new."""
        keys = self._keys_of(self._columns(element)[1])
        if len(keys) != 1:
            raise self._refusal(element)
        return self._number(keys[0])

    def encode(self, elements: Any) -> NDArray[np.int64]:
        """Number one element (giving a 0-d array) or a batch. One never met gets -1."""
        batch, columns = self._columns(elements)
        known = self._index()
        numbers = [known.get(key, -1) for key in self._keys_of(columns)]
        if not self.grows and -1 in numbers:
            raise self._refusal(elements)
        return np.array(numbers, np.int64).reshape(batch)

    def decode(self, numbers: Any) -> Any:
        """Return the element of one number, or a batch as vector envs hold it."""
        numbers, values = self._checked(numbers), []
        for leaf, column in zip(self._leaves, self._stored_at(numbers), strict=True):
            if "dtype" in leaf:
                array = column.reshape((*numbers.shape, *leaf["shape"]))
                values.append(layouts.as_leaf(leaf, array))
            else:
                items = tuple(map(_from_text, column))
                values.append(items if numbers.ndim else items[0])
        return layouts.join(self.layout, iter(values))

    def coordinates(self, numbers: Any) -> NDArray[Any]:
        """Return the numbers that each element is made of, along a new last axis."""
        numbers = self._checked(numbers)
        columns = [column for column in self._stored_at(numbers) if column.dtype != object]
        flat = np.concatenate([np.empty((numbers.size, 0), bool), *columns], axis=1)
        return flat.reshape(*numbers.shape, flat.shape[1])

    def coordinates_of(self, elements: Any) -> NDArray[Any]:
        """Return the same for one element or a batch, whether met or not."""
        (batch, columns), scratch = self._columns(elements), MetCodec(self.role, self.layout)
        numbers = [scratch._number(key) for key in self._keys_of(columns)]
        return scratch.coordinates(np.reshape(numbers, batch))

    def labels(self) -> Sequence[int | str]:
        """Return every element met as it is shown to the user."""
        return [self.name(number) for number in range(self.size)]

    def quick_encoder(self) -> Callable[[Any], int]:
        """Return a fast `add`."""
        key = layouts.key_maker(self.layout) or (lambda element: element)
        return remembering(key, self._numbers, self.add if self.grows else self.encode_one)

    def quick_decoder(self) -> Callable[[int], Any]:
        """Return `decode`."""
        return self.decode

    def looks_continuous(self) -> bool:
        """Whether some float has a new value in nearly every element, and on no lattice."""
        floats = (column for column in self._stored(self._keys[-1000:]) if column.dtype.kind == "f")
        return any(is_continuous(values) for column in floats for values in column.T)

    def _number(self, key: Any) -> int:
        if key not in self._index():
            self._keys.append(key)  # the one write that numbers an element
        return self._index()[key]

    def _index(self) -> dict[Any, int]:
        """Return each key's number. It catches up here, so Ctrl-C cannot leave it behind."""
        if self._keys:
            self._numbers.setdefault(self._keys[-1], len(self._keys) - 1)
        return self._numbers

    def _column(self, leaf: Layout, value: Any) -> tuple[tuple[int, ...], NDArray[Any]]:
        if "dtype" not in leaf:
            many = _is_batch(leaf["kind"], value)
            texts = [_as_text(item) for item in (value if many else [value])]
            return ((len(texts),) if many else ()), np.array(texts, object)
        batch, column = super()._column(leaf, value)
        if np.dtype(leaf["dtype"]).kind == "f":
            return batch, column.astype(leaf["dtype"]) + 0  # which turns -0.0 into 0.0
        if not (column == np.floor(column)).all() or (column.astype(leaf["dtype"]) != column).any():
            raise ValueError
        return batch, column.astype(leaf["dtype"])

    def _keys_of(self, columns: list[NDArray[Any]]) -> list[Any]:
        """Return the keys of a batch. Of usual elements they are what `key_maker` gives."""
        entries = [
            column.ravel().tolist()
            if leaf["kind"] == "Discrete" or "dtype" not in leaf
            else [row.tobytes() for row in column]
            for leaf, column in zip(self._leaves, columns, strict=True)
        ]
        return list(zip(*entries, strict=True)) if self._nested else entries[0]

    def _stored_at(self, numbers: NDArray[np.int64]) -> list[NDArray[Any]]:
        return self._stored([self._keys[number] for number in numbers.ravel().tolist()])

    def _stored(self, keys: list[Any]) -> list[NDArray[Any]]:
        """Undo `_keys_of`."""
        columns = []
        for k, leaf in enumerate(self._leaves):
            entries = [key[k] for key in keys] if self._nested else keys
            if "dtype" not in leaf:
                columns.append(np.array(entries, object))
            elif leaf["kind"] == "Discrete":
                columns.append(np.array(entries, leaf["dtype"])[:, None])
            else:
                flat = np.frombuffer(b"".join(entries), leaf["dtype"])
                columns.append(flat.reshape(len(keys), math.prod(leaf["shape"])))
        return columns

    def __eq__(self, other: object) -> bool:
        same_space = isinstance(other, MetCodec) and self.layout == other.layout
        return same_space and self._keys == vars(other)["_keys"]


def is_continuous(values: NDArray[Any]) -> bool:
    """Whether some floats nearly all differ, and lie on no lattice."""
    gaps = np.diff(np.unique(values[np.isfinite(values)]).astype(float))
    many = gaps.size >= _NEARLY_ALL * len(values) and (values % 1).any()
    return bool(many and gaps.min() * _LATTICE_FILL < gaps.mean())


def _is_batch(kind: str, value: Any) -> bool:
    if not isinstance(value, tuple | list | np.ndarray) or not len(value):
        return False
    return isinstance(value[0], tuple if kind == "OneOf" else str) and kind != "Sequence"


def _as_text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    return _AS_JSON + json.dumps(_tagged(value), sort_keys=True)


def _from_text(text: str) -> Any:
    return _untagged(json.loads(text[1:])) if text.startswith(_AS_JSON) else text


def _tagged(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim:
        return {"array": value.tolist(), "dtype": str(value.dtype)}
    if isinstance(value, Mapping):
        return {"dict": {key: _tagged(item) for key, item in value.items()}}
    return list(map(_tagged, value)) if isinstance(value, tuple | list) else layouts.plain(value)


def _untagged(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(map(_untagged, value)) if isinstance(value, list) else value
    if "array" in value:
        return np.array(value["array"], value["dtype"])
    return {key: _untagged(item) for key, item in value["dict"].items()}
