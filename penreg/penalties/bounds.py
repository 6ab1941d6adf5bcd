"""Lower and upper limits on the coefficients."""

from dataclasses import dataclass

import numpy as np

from penreg._typing import Array

_ROUNDING = 8 * np.finfo(float).eps  # of a bound that has been scaled and scaled back


@dataclass(frozen=True, eq=False)
class Bounds:
    """lower <= 0 <= upper for each column; infinite for no limit. `coefs` may have a leading axis of fits."""

    lower: Array
    upper: Array

    @classmethod
    def of_signs(cls, signs: Array) -> "Bounds":
        """A sign of 0 allows both."""
        return cls(np.where(signs > 0, 0.0, -np.inf), np.where(signs < 0, 0.0, np.inf))

    @property
    def is_bounded(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def take(self, columns: Array) -> "Bounds":
        return Bounds(self.lower[columns], self.upper[columns])

    def over(self, gain: Array) -> "Bounds":
        """For the coefficients of the columns times `gain`."""
        gain = np.where(gain > 0, gain, 1.0)
        return Bounds(self.lower / gain, self.upper / gain)

    def within(self, other: "Bounds | None") -> "Bounds":
        if other is None:
            return self
        return Bounds(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def clip(self, coefs: Array) -> Array:
        return np.minimum(np.maximum(coefs, self.lower), self.upper)

    def snapped(self, coefs: Array) -> Array:
        """With those that are at a bound but for rounding put exactly on it."""
        coefs = np.where(coefs <= self.lower * (1 - _ROUNDING), self.lower, coefs)
        return np.where(coefs >= self.upper * (1 - _ROUNDING), self.upper, coefs)

    def reached(self, coefs: Array) -> Array:
        return (coefs <= self.lower) | (coefs >= self.upper)

    def stops(self, coefs: Array | float, gradient: Array) -> Array:
        """Where going downhill would cross a bound at once."""
        return np.where(gradient > 0, coefs <= self.lower, coefs >= self.upper)

    def room(self, coefs: Array, step: Array) -> tuple[Array, Array]:
        """The multiple of its `step` that takes each coefficient to a bound, and that bound."""
        ahead = np.where(step > 0, self.upper, self.lower)
        with np.errstate(over="ignore"):
            return np.divide(ahead - coefs, step, out=np.full(step.shape, np.inf), where=step != 0), ahead
