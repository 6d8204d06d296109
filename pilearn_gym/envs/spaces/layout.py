"""A space as plain data, and its elements as lists of leaves.

A layout is a tree of dicts, fit for JSON. Each has a `kind`. A Tuple or Dict has `parts`, and a
Dict `keys` too. An array leaf has `dtype` and `shape`, and `sizes` and `starts` if it holds bounded
whole numbers. Any other leaf, such as a string, has only its kind.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Layout = dict[str, Any]

_MOST_AXES = 256  # a Box with more is an image, whose bounds are not worth saving


def layout_of(space: spaces.Space[Any]) -> Layout:
    """Describe a space."""
    if isinstance(space, spaces.Tuple):
        return {"kind": "Tuple", "parts": [layout_of(part) for part in space.spaces]}
    if isinstance(space, spaces.Dict):
        parts = [layout_of(part) for part in space.values()]
        return {"kind": "Dict", "keys": list(space.keys()), "parts": parts}
    if isinstance(space, spaces.Discrete):
        return grid_leaf("Discrete", space.n, space.start, (), space.dtype)
    if isinstance(space, spaces.MultiDiscrete):
        return grid_leaf("MultiDiscrete", space.nvec, space.start, space.shape, space.dtype)
    if isinstance(space, spaces.MultiBinary):
        zeros = np.zeros(space.shape, int)
        return grid_leaf("MultiBinary", zeros + 2, zeros, space.shape, space.dtype)
    if not isinstance(space, spaces.Box):
        if not isinstance(space, spaces.Space):
            raise ValueError(f"Expected a Gymnasium space; got {space!r}.")
        return {"kind": type(space).__name__}
    if space.low.dtype.kind in "biu" and space.is_bounded() and space.low.size <= _MOST_AXES:
        low, high = (bound.astype(np.int64).astype(object) for bound in (space.low, space.high))
        if np.all(high >= low):
            return grid_leaf("Box", high - low + 1, low, space.shape, space.dtype)
    return {"kind": "Box", "dtype": str(space.dtype), "shape": list(space.shape)}


def grid_leaf(kind: str, sizes: Any, starts: Any, shape: Any, dtype: Any = "int64") -> Layout:
    """Describe an array of bounded whole numbers."""
    return {
        "kind": kind,
        "dtype": str(dtype),
        "shape": [int(length) for length in shape],
        "sizes": [int(size) for size in np.ravel(sizes)],
        "starts": [int(start) for start in np.ravel(starts)],
    }


def leaves(layout: Layout) -> list[Layout]:
    """List a layout's leaves."""
    if "parts" not in layout:
        return [layout]
    return [leaf for part in layout["parts"] for leaf in leaves(part)]


def is_flat_tuple(layout: Layout) -> bool:
    """Whether a layout is that of a Tuple of Discrete."""
    return layout["kind"] == "Tuple" and all(p["kind"] == "Discrete" for p in layout["parts"])


def split(layout: Layout, value: Any) -> list[Any]:
    """List the leaves of an element or a batch. A misfit raises Lookup-, Type- or ValueError."""
    if "parts" not in layout:
        return [value]
    if is_flat_tuple(layout) and not isinstance(value, tuple):
        value = tuple(np.moveaxis(np.asarray(value), -1, 0))
    elif isinstance(value, list) and all(isinstance(item, tuple | Mapping) for item in value):
        rows = [split(layout, item) for item in value]
        return [list(column) for column in zip(*rows, strict=True)]
    items = [value[key] for key in layout["keys"]] if "keys" in layout else value
    pairs = zip(layout["parts"], items, strict=True)
    return [leaf for part, item in pairs for leaf in split(part, item)]


def join(layout: Layout, values: Iterator[Any]) -> Any:
    """Undo `split`."""
    if "parts" not in layout:
        return next(values)
    items = [join(part, values) for part in layout["parts"]]
    return dict(zip(layout["keys"], items, strict=True)) if "keys" in layout else tuple(items)


def as_leaf(leaf: Layout, array: NDArray[Any]) -> Any:
    """Give an array the type that the leaf's space expects."""
    array = array.astype(leaf["dtype"])
    if leaf["kind"] != "Discrete" or array.ndim:
        return array
    return int(array) if leaf["dtype"] == "int64" else array[()]


def key_maker(layout: Layout) -> Callable[[Any], Any] | None:
    """Return a quick way to make an element hashable, or None if it usually is already."""
    if "parts" in layout:
        makers = [key_maker(part) for part in layout["parts"]]
        if layout["kind"] == "Tuple" and not any(makers):
            return None
        parts = list(zip(layout.get("keys", itertools.count()), makers, strict=False))
        return lambda x: tuple([make(x[key]) if make else x[key] for key, make in parts])
    if layout["kind"] == "Discrete" or "dtype" not in layout:
        return None
    dtype = np.dtype(layout["dtype"])

    def key(x: Any) -> Any:
        if type(x) is np.ndarray and x.dtype == dtype:
            return x.tobytes()
        return x if type(x) is tuple else tuple(np.asarray(x).ravel().tolist())

    return key


def every_element(space: spaces.Space[Any]) -> Iterator[Any]:
    """Yield the elements of a finite space, or raise a TypeError."""
    if isinstance(space, spaces.OneOf):
        for index, part in enumerate(space.spaces):
            yield from ((index, element) for element in every_element(part))
    elif isinstance(space, spaces.Tuple):
        yield from itertools.product(*map(every_element, space.spaces))
    elif isinstance(space, spaces.Dict):
        for values in itertools.product(*map(every_element, space.values())):
            yield dict(zip(space.keys(), values, strict=True))
    elif isinstance(space, spaces.Text):
        for length in range(space.min_length, space.max_length + 1):
            yield from map("".join, itertools.product(sorted(space.character_set), repeat=length))
    elif "sizes" in (leaf := layout_of(space)):
        for digits in itertools.product(*map(range, leaf["sizes"])):
            yield as_leaf(leaf, np.add(digits, leaf["starts"]).reshape(leaf["shape"]))
    else:
        raise TypeError(f"{space} is not finite.")


def plain(value: Any) -> Any:
    """Return a value as nested tuples of Python's numbers and strings."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return tuple(map(plain, value)) if isinstance(value, tuple | list) else value


def describe(layout: Layout) -> str:
    """Name a space in one line."""
    kind = layout["kind"]
    if "parts" in layout:
        names = [f"{key}: " for key in layout.get("keys", ())] or itertools.repeat("")
        parts = (name + describe(part) for name, part in zip(names, layout["parts"], strict=False))
        return f"{kind}({', '.join(parts)})"
    if "sizes" not in layout:
        return f"{kind}({tuple(layout['shape'])}, {layout['dtype']})" if "dtype" in layout else kind
    sizes, starts = (layout[name] for name in ("sizes", "starts"))
    if kind == "Box":
        return f"Box({starts}, {[low + n - 1 for low, n in zip(starts, sizes, strict=True)]})"
    if kind == "MultiBinary":
        return f"MultiBinary({layout['shape']})"
    shown = [part if layout["shape"] else part[0] for part in (sizes, starts)]
    return f"{kind}({shown[0]}{f', start={shown[1]}' if any(starts) else ''})"
