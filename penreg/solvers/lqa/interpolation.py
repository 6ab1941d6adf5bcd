"""Rough gradients for the plain steps on tall data, from the rows at only some of the lambdas."""

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Smooth
from penreg.solvers.lqa.batch import Start

_SPACING, _LEAST_FITS = 7, 12
_LARGEST_ERROR = 0.02  # of the gradient's change since the start; the plain steps are about as rough


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows)) + 1e-300


class Interpolated(Smooth):
    """Fits at neighbouring lambdas lie almost on a line, along which the gradient is almost linear."""

    hessians_are_cheap = False

    def __init__(self, start: Start, source: Smooth) -> None:
        self._start, self._source = start, source

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        start, count = self._start, len(coefs)
        if count < _LEAST_FITS:
            return self._source.evaluate(coefs)
        before = np.arange(count) // _SPACING * _SPACING
        after = np.minimum(before + _SPACING, count - 1)
        values, gradients = np.zeros(count), np.zeros_like(coefs)
        anchors = np.union1d(before, after)
        values[anchors], gradients[anchors] = self._source.evaluate(coefs[anchors])
        if not np.isfinite(values).all():
            return self._source.evaluate(coefs)
        linear = (coefs - start.coef) @ start.hessian
        rest = gradients - start.gradient - linear  # what the expansion at the start misses
        chord, offset = linear[after] - linear[before], linear - linear[before]
        share = (np.vecdot(offset, chord) / (np.vecdot(chord, chord) + 1e-300)).clip(0, 1)[:, None]
        detour, bend = _lengths(offset - share * chord), 2 * _lengths(rest) / _lengths(linear)
        gradients = start.gradient + linear + (1 - share) * rest[before] + share * rest[after]
        error = detour * np.maximum(bend[before], bend[after])
        is_far = error > _LARGEST_ERROR * _lengths(linear)
        is_far[anchors] = False
        values[is_far], gradients[is_far] = self._source.evaluate(coefs[is_far])
        return values, gradients

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        return self._start.hessian

    def change(self, measured: Array | float, by_gradients: Array | float, typical: float) -> Array:
        """The values only tell whether a fit is inside the domain."""
        return np.where(np.isfinite(measured), by_gradients, np.inf)
