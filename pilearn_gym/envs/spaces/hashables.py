"""Spaces of the user's own hashable values, their numbering, and their form in a file."""

import dataclasses
import json
from collections import namedtuple
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from functools import cache
from numbers import Integral, Number, Real
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from pilearn_gym.envs.spaces.met import MetCodec, is_continuous
from pilearn_gym.mdp.labels import Numbering, plain

KIND = "Hashables"


class Hashables(gym.Space[Any]):
    """Any hashable values or, for actions, those that `labels` lists."""

    def __init__(self, labels: Sequence[Any] = ()) -> None:
        super().__init__()
        self.labels = tuple(labels)

    is_np_flattenable = False

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        """Draw one of the labels."""
        if not self.labels:
            raise ValueError("These states cannot be listed, so none can be drawn. Reset the env.")
        weights = np.ones(len(self.labels))
        for given in mask, probability:
            weights = weights if given is None else weights * given
        return self.labels[self.np_random.choice(weights.size, p=weights / weights.sum())]

    def contains(self, x: Any) -> bool:
        """Whether a value is in the space."""
        return isinstance(x, Hashable) and (not self.labels or x in self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hashables) and self.labels == other.labels

    def __repr__(self) -> str:
        return f"Hashables({list(self.labels) or ''})"


class NamedActions(gym.spaces.Discrete):
    """Actions that may be given by label or by position, as Stable-Baselines3 gives them."""

    def __init__(self, labels: Sequence[Any]) -> None:
        super().__init__(len(labels))
        self.labels = tuple(labels)

    def contains(self, x: Any) -> bool:
        """Whether a value is a label or a position."""
        return super().contains(x) or (isinstance(x, Hashable) and x in self.labels)


def action_space_of(actions: Any) -> Hashables | NamedActions:
    """Return the space of some actions: a `Discrete`, unless a label could pass for a position."""
    if not isinstance(actions, Iterable) or isinstance(actions, str):
        raise ValueError(
            f'actions must be a sequence, such as range(3) or ["admit", "refuse"]; got {actions!r}.'
        )
    labels = [require_hashable(plain(action), "An action") for action in actions]
    if len(set(labels)) < max(len(labels), 1):
        raise ValueError(f"actions must be one or more, and all differ; got {labels}.")
    clear = all(label == k or not isinstance(label, Number) for k, label in enumerate(labels))
    return (NamedActions if clear else Hashables)(labels)


def label_of(action: Any, space: Any) -> Any:
    """Return the label of an action that may be a position, a list or one of NumPy's values."""
    action = plain(action)
    is_position = isinstance(space, NamedActions) and isinstance(action, Integral)
    return space.labels[action] if is_position and action in range(space.n) else action


def require_hashable(value: Any, what: str) -> Any:
    """Return a value, or refuse one that cannot be a key."""
    try:
        hash(value)
    except TypeError:
        raise ValueError(
            f"{what} must be hashable, such as a number, a string or a tuple; got {value!r}. For a "
            "list or an array, use tuple(...)."
        ) from None
    return value


def is_batch(values: Any) -> bool:
    """Whether this is a list or an array. A tuple is one value."""
    return isinstance(values, list) or getattr(values, "ndim", 0) > 0


class LabelCodec(MetCodec):
    """Numbers hashable values as they are met."""

    bytes_each = 0

    def __init__(self, role: str, labels: Iterable[Any] = ()) -> None:
        super().__init__(role, {"kind": KIND})
        self.values: list[Any] = []
        self.numbers: dict[Any, int] = {}
        self._categories = Numbering()
        for label in labels:
            self.add(label)

    @classmethod
    def from_columns(cls, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> "LabelCodec":
        """Undo `dump`."""
        find = cache(_find_class)
        values = json.loads(arrays["json"].tobytes())
        codec = cls(header["role"], (_from_json(value, find) for value in values))
        if codec.size != header["met"]:
            raise ValueError("The saved numbering of a space is damaged: its count is wrong.")
        return codec

    def dump(self) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        """Return all that `restore` needs: a header fit for JSON, and arrays."""
        text = json.dumps(list(map(_to_json, self.labels())), separators=(",", ":"))
        header = {"role": self.role, "layout": self.layout, "met": self.size}
        return header, {"json": np.frombuffer(text.encode(), np.uint8)}

    @property
    def size(self) -> int:
        """The number of values met so far."""
        return len(self.numbers)

    def add(self, element: Any) -> int:
        """Number one value, with the next free number if it is new."""
        try:
            return self.numbers[element]
        except (KeyError, TypeError):
            element, number = plain(require_hashable(element, "A state")), len(self.numbers)
        self.values[number:] = [element]  # which counts only with the next line, in case of Ctrl-C
        return self.numbers.setdefault(element, number)

    def encode(self, elements: Any) -> NDArray[np.int64]:
        """Number one value (giving a 0-d array) or a list of them. One never met gets -1."""
        values = map(plain, elements if (many := is_batch(elements)) else [elements])
        numbers = [self.numbers.get(require_hashable(x, "A state"), -1) for x in values]
        if not self.grows and -1 in numbers:
            raise self._refusal(elements)
        return np.array(numbers if many else numbers[0], np.int64)

    def decode(self, numbers: Any) -> Any:
        """Return the value of one number, or a list of values."""
        numbers = self._checked(numbers).tolist()
        return [self.values[k] for k in numbers] if is_batch(numbers) else self.values[numbers]

    def coordinates(self, numbers: Any) -> NDArray[Any]:
        """Return the numbers that each value is made of, along a new last axis."""
        numbers = self._checked(numbers)
        rows = self.coordinates_of(self.decode(numbers.ravel()))
        return rows.reshape(*numbers.shape, rows.shape[1])

    def coordinates_of(self, elements: Any) -> NDArray[Any]:
        """Return the coordinates of any value, or of a list of them.

        Parts that are no numbers are numbered as they come. A value with more or fewer parts than
        the first has NaN, as has one with a part that is unhashable, or too large for a float.
        """
        if not is_batch(elements):
            return self.coordinates_of([elements])[0]
        rows = np.full((len(elements), len(_parts(self.values[0]))), np.nan)
        for row, parts in zip(rows, map(_parts, map(plain, elements)), strict=True):
            if len(parts) == row.size:
                with suppress(TypeError, OverflowError):
                    row[:] = [
                        float(x if isinstance(x, Real) else self._categories[x]) for x in parts
                    ]
        return rows

    def labels(self) -> Sequence[Any]:
        """Return every value met."""
        return self.values[: self.size]

    def name(self, number: int) -> str:
        """Show one value in a line."""
        return repr(self.values[number])

    def quick_encoder(self) -> Callable[[Any], int]:
        """Return a fast `add`."""
        return self.add if self.grows else self.encode_one

    def quick_decoder(self) -> Callable[[int], Any]:
        """Return a fast `decode` for single numbers."""
        return self.values.__getitem__

    def looks_continuous(self) -> bool:
        """Whether some float has a new value in nearly every state, and on no lattice."""
        columns = zip(*map(_parts, self.values[-1000:]), strict=False)
        floats = ([x for x in column if isinstance(x, float)] for column in columns)
        return any(len(each) > 100 and is_continuous(np.array(each)) for each in floats)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LabelCodec) and self.numbers == other.numbers

    def __str__(self) -> str:
        return "any hashable values" if self.grows else str(self.labels())


def _fields(cls: type) -> tuple[str, ...]:
    if dataclasses.is_dataclass(cls):
        return tuple(field.name for field in dataclasses.fields(cls))
    return getattr(cls, "_fields", ())


def _parts(value: Any) -> list[Any]:
    if dataclasses.is_dataclass(value):
        value = tuple(getattr(value, field) for field in _fields(type(value)))
    if isinstance(value, tuple):
        return [part for item in value for part in _parts(item)]
    return [value.value if isinstance(value, Enum) else value]


# A tuple is a JSON list, and any other kind that JSON lacks is {"kind": ..., "value": ...}.
_FROM_TEXT: dict[str, Any] = {"Fraction": Fraction, "Decimal": Decimal, "bytes": bytes.fromhex}


def _to_json(value: Any) -> Any:
    cls = type(value)
    name = {"module": cls.__module__, "class": cls.__qualname__}
    if isinstance(value, Enum):
        return {"kind": "enum", **name, "value": _to_json(value.value)}
    if isinstance(value, np.generic):
        return _to_json(value.item())
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, tuple) and not hasattr(value, "_fields"):
        return list(map(_to_json, value))
    if isinstance(value, tuple) or dataclasses.is_dataclass(value):
        parts = {field: _to_json(getattr(value, field)) for field in _fields(cls)}
        kind = "namedtuple" if isinstance(value, tuple) else "dataclass"
        return {"kind": kind, **name, "value": parts}
    if isinstance(value, frozenset):
        return {"kind": "frozenset", "value": list(map(_to_json, value))}
    if cls in (Fraction, Decimal, bytes):
        return {"kind": cls.__name__, "value": value.hex() if cls is bytes else str(value)}
    raise ValueError(
        f"A file cannot hold the {cls.__name__} {value!r}, since it holds no code. Make states and "
        "actions of numbers, strings, tuples, frozensets, enums and frozen dataclasses."
    )


def _from_json(data: Any, find: Callable[..., Any]) -> Any:
    if isinstance(data, list):
        return tuple(_from_json(item, find) for item in data)
    if not isinstance(data, dict):
        return data
    kind, value = data["kind"], data["value"]
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind](value)
    if kind == "frozenset":
        return frozenset(_from_json(value, find))
    if kind == "enum":
        return find(kind, data["module"], data["class"], ())(_from_json(value, find))
    cls = find(kind, data["module"], data["class"], tuple(value))
    parts = {field: _from_json(part, find) for field, part in value.items()}
    if kind == "namedtuple":
        return cls._make(parts.values())
    instance = object.__new__(cls)  # no constructor runs on what a file says
    for field, part in parts.items():
        object.__setattr__(instance, field, part)
    return instance


def _find_class(kind: str, module: str, name: str, fields: tuple[str, ...]) -> Any:
    """Return the latest class of a name among those that are defined. Nothing is imported."""
    classes: list[Any] = [{"enum": Enum, "namedtuple": tuple}.get(kind, object)]
    seen: set[int] = set()
    for cls in classes:
        children: list[Any] = type.__subclasses__(cls)
        classes += [each for each in children if id(each) not in seen]
        seen.update(map(id, children))
    found = [cls for cls in classes if cls.__qualname__ == name and _fields(cls) == fields]
    found = [cls for cls in found if kind != "dataclass" or dataclasses.is_dataclass(cls)]
    if found:  # a script's class is in another module once the script is imported
        return ([cls for cls in found if cls.__module__ == module] or found)[-1]
    if kind == "namedtuple":  # equal to the user's own, as all tuples are
        return namedtuple(name.rpartition(".")[2], fields, rename=True)
    raise ValueError(
        f"The saved states or actions hold the {kind} {module}.{name}. Import or define it, as it "
        "was, before loading the agent."
    )
