"""Numbering the elements of a finite Gymnasium space from 0."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray


class Memo(dict[Any, Any]):
    """A dict that computes what it lacks. A hit costs less than a call."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __missing__(self, key: Any) -> Any:
        self[key] = value = self._compute(key)
        return value


@dataclass(frozen=True)
class Codec:
    """Converts between a space's elements and their numbers, with the last component fastest."""

    role: str  # "observation" or "action"
    kind: str  # "Discrete", "MultiDiscrete" or "Tuple"
    sizes: tuple[int, ...]
    starts: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, space: gym.Space[Any], role: str) -> "Codec":
        """Describe a space, or say what to do about one that is not finite."""
        if isinstance(space, gym.spaces.Discrete):
            return cls(role, "Discrete", (int(space.n),), (int(space.start),), ())
        if isinstance(space, gym.spaces.MultiDiscrete):
            sizes, starts = (tuple(part.ravel().tolist()) for part in (space.nvec, space.start))
            return cls(role, "MultiDiscrete", sizes, starts, space.nvec.shape)
        if isinstance(space, gym.spaces.Tuple) and space.spaces:
            parts = [part for part in space.spaces if isinstance(part, gym.spaces.Discrete)]
            if len(parts) == len(space.spaces):
                sizes, starts = zip(
                    *((int(part.n), int(part.start)) for part in parts), strict=True
                )
                return cls(role, "Tuple", sizes, starts, (len(parts),))
        how = "Discretize" if isinstance(space, gym.spaces.Box) else "Transform"
        raise ValueError(
            f"A tabular agent needs a Discrete, MultiDiscrete or Tuple-of-Discrete {role} space, "
            f"not {' '.join(str(space).split())}. Make it discrete with a wrapper such as "
            f"gymnasium.wrappers.{how}{role.title()}."
        )

    @cached_property
    def size(self) -> int:
        """The number of elements."""
        return math.prod(self.sizes)

    def encode(self, elements: Any) -> NDArray[np.int64]:
        """Number one element (giving a 0-d array) or a batch of them."""
        try:
            parts = np.asarray(elements)
        except ValueError:
            raise self._refusal(elements) from None
        if self.kind == "Tuple" and isinstance(elements, tuple) and parts.ndim == 2:
            parts = parts.T  # vector envs batch a Tuple as a tuple of arrays
        batch_shape = parts.shape[: parts.ndim - len(self.shape)]
        if parts.dtype.kind not in "biuf" or parts.shape != batch_shape + self.shape:
            raise self._refusal(elements)
        flat = parts.reshape(-1, len(self.sizes))
        digits = flat - self.starts
        valid = ((digits >= 0) & (digits < self.sizes) & (digits == np.floor(digits))).all(axis=1)
        if not valid.all():
            raise self._refusal(flat[valid.argmin()].reshape(self.shape).tolist())
        numbers = np.ravel_multi_index(tuple(digits.T.astype(np.int64)), self.sizes)
        return np.reshape(numbers, batch_shape)

    def encode_one(self, element: Any) -> int:
        """Number exactly one element."""
        number = self.encode(element)
        if number.size != 1:
            raise self._refusal(element)
        return number.item()

    def decode(self, numbers: Any) -> Any:
        """Return the element of one number, or a batch as vector envs hold it."""
        digits = np.stack(np.unravel_index(numbers, self.sizes), axis=-1) + self.starts
        if self.kind == "Tuple":
            return tuple(digits.tolist() if digits.ndim == 1 else np.moveaxis(digits, -1, 0))
        elements = digits.reshape(np.shape(numbers) + self.shape)
        return elements if elements.ndim else int(elements)

    def labels(self) -> Sequence[int | str]:
        """Return every element as it is shown to the user."""
        ranges = [range(start, start + n) for start, n in zip(self.starts, self.sizes, strict=True)]
        return [str(element) for element in itertools.product(*ranges)] if self.shape else ranges[0]

    def quick_encoder(self) -> Callable[[Any], int]:
        """Return a fast `encode_one`. It raises TypeError for an element that it cannot hash."""
        if self.kind != "MultiDiscrete":
            return Memo(self.encode_one).__getitem__
        memo = Memo(lambda flat: self.encode_one(np.reshape(flat, self.shape)))
        return lambda element: memo[tuple(np.ndarray.ravel(element).tolist())]

    def quick_decoder(self) -> Callable[[int], Any]:
        """Return a fast `decode` for single numbers."""
        if self.kind == "Discrete" and self.starts == (0,):
            return int
        memo = Memo(self.decode)
        if self.kind != "MultiDiscrete":
            return memo.__getitem__
        return lambda number: memo[number].copy()  # an env may keep the array and change it

    def _refusal(self, element: Any) -> ValueError:
        return ValueError(f"The {self.role} {element!r} is not in the {self.role} space, {self}.")

    def __str__(self) -> str:
        sizes, starts = (list(x) if self.shape else x[0] for x in (self.sizes, self.starts))
        return f"{self.kind}({sizes}{f', start={starts}' if any(self.starts) else ''})"
