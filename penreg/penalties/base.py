"""What every penalty offers, and what a user's subclass inherits."""

import copy
import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from penreg._typing import Array

Tunable = float | tuple[float, ...]


def tunable(given: Any, check: Callable[[Any], float]) -> Any:
    """One checked number, or a tuple of them to be tuned along with lambda."""
    if isinstance(given, str) or np.ndim(given) == 0:
        return check(given)
    values = tuple(dict.fromkeys(check(value) for value in given))
    if not values:
        check(given)
    return values if len(values) > 1 else values[0]


def sizes(theta: ArrayLike) -> Array:
    return np.abs(np.asarray(theta, dtype=float))


class Penalty(ABC):
    """A penalty p(|theta|; lam).

    A subclass defines `value` and `derivative` for an array `theta` and one number `lam`.
    It can then be fitted by LQA.
    """

    _parameters: tuple[str, ...] = ()
    _has_group_form = True
    _convex = False

    @abstractmethod
    def value(self, theta: ArrayLike, lam: Any) -> Array:
        """p(|theta|; lam)."""

    @abstractmethod
    def derivative(self, theta: ArrayLike, lam: Any) -> Array:
        """p'(|theta|; lam), the derivative in the size of theta; from the right at 0."""

    def threshold(self, z: ArrayLike, lam: Any) -> Array:
        """The theta that minimizes (z - theta)^2 / 2 + p(|theta|; lam)."""
        size = sizes(z)[..., None]
        low, high = np.zeros_like(size), size
        # Each pass keeps the two cells around the best of 200: a global search, then a zoom.
        for _ in range(3):
            grid = low + (high - low) * np.linspace(0, 1, 201)
            best = np.argmin((size - grid) ** 2 / 2 + self.value(grid, lam), axis=-1)[..., None]
            low = np.take_along_axis(grid, np.maximum(best - 1, 0), -1)
            high = np.take_along_axis(grid, np.minimum(best + 1, 200), -1)
        at_zero = best == 0
        for _ in range(40):
            middle = (low + high) / 2
            rising = middle + self.derivative(middle, lam) > size
            low, high = np.where(rising, low, middle), np.where(rising, middle, high)
        return (np.sign(z) * np.where(at_zero & (low == 0), 0.0, high)[..., 0])[()]

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"{type(self).__name__}({settings})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def _settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._parameters}

    def _candidates(self) -> list["Penalty"]:
        """One penalty for each combination of the parameters that were given as sequences."""
        choices = {name: value for name, value in self._settings().items() if isinstance(value, tuple)}
        candidates = []
        for values in itertools.product(*choices.values()):
            candidates.append(copy.copy(self))
            vars(candidates[-1]).update(zip(choices, values))
        return candidates

    def _single(self, name: str) -> float:
        value = getattr(self, name)
        if isinstance(value, tuple):
            raise ValueError(f"{self!r} holds several values of {name}; give one to evaluate it.")
        return value

    def _is_built_in(self) -> bool:
        return all(
            method.__module__.startswith("penreg.") for method in (type(self).value, type(self).derivative)
        )

    def _terms(self, size: Array, lam: Array) -> tuple[Array, Array, Array]:
        """Value, first and second derivative, for `size` >= 0 and a `lam` of the same shape."""
        size, lam = np.broadcast_arrays(size, lam)
        value, slope, bend = np.zeros((3, *size.shape))
        for one_lam in np.unique(lam[lam > 0]):
            here = lam == one_lam
            at = size[here]
            step = 1e-6 * np.where(at > 0, at, one_lam)
            with np.errstate(divide="ignore", invalid="ignore"):
                value[here] = self.value(at, float(one_lam))
                slope[here] = self.derivative(at, float(one_lam))
                bend[here] = (self.derivative(at + step, float(one_lam)) - slope[here]) / step
        return value, slope, np.where(np.isfinite(bend), bend, 0.0)
