"""A tall objective in single precision, which halves the work of the steps that need no more digits."""

from typing import TypeGuard

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.objective.base import Objective, Point, Smooth, one_by_one
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective

_LEAST_ROWS, _LEAST_COLUMNS, _COPIED_ROWS = 2**13, 8, 2**10
_ROUNDING = float(np.finfo(np.float32).eps) / 2
_MARGIN = 2  # between the error that is expected and the least violation that a solver may aim at
_MOST_NOISE = 1e-4
_LEAST_PIVOT = 1e-4  # below it, a Hessian's rounding would misdirect a step


class Rough(Smooth):
    """Of an objective that `has_rough_form`."""

    hessians_are_cheap, is_rough, value_noise = False, True, 1e-6

    def __init__(self, exact: RowObjective) -> None:
        Z = np.empty((exact.n, exact.p), np.float32)
        with np.errstate(over="ignore"):  # `noise_at` finds out
            for rows in runs(exact.n, _COPIED_ROWS):
                Z[rows] = exact.X.rows(rows).dense()
            self._exact, self._single = exact, RowObjective(Matrix(Z), exact.loss.in_single_precision())

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):
            values, gradients = self._single.evaluate(coefs.astype(np.float32))
        return values, gradients.astype(float)

    def hessian(self, coef: Array, columns: Array | None = None) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            hessian = self._single.hessian(coef.astype(np.float32), columns=columns).astype(float)
            is_usable = _least_pivot(hessian) > _LEAST_PIVOT
        return hessian if is_usable else self._exact.hessian(coef, columns=columns)

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        return one_by_one(self.hessian, coefs, wanted)

    def allow_for_cancelling(self, null: Point) -> None:
        """With large counts a value is a small difference of large terms, and has their rounding."""
        rounding = _MARGIN * _ROUNDING * self._exact.gradient_size(null)
        self.value_noise = max(self.value_noise, rounding / null.value)

    def noise_at(self, exact: Point, hessian: Array, gradient_scale: float) -> float:
        """The least violation that can be told from rounding near this fit; infinite if that is of no use."""
        (value,), (gradient,) = self.evaluate(exact.coef[None])
        from_coefs = _ROUNDING * (np.abs(hessian) @ np.abs(exact.coef)).max()
        noise = _MARGIN * np.maximum(np.abs(gradient - exact.gradient).max(), from_coefs)
        return float(noise) if np.isfinite(value) and noise <= _MOST_NOISE * gradient_scale else np.inf


def _least_pivot(hessian: Array) -> float:
    """The least share of a column's curvature that the columns before it leave."""
    try:
        return float((np.linalg.cholesky(hessian).diagonal() ** 2 / hessian.diagonal()).min(initial=1.0))
    except np.linalg.LinAlgError:
        return 0.0


def has_rough_form(objective: Objective) -> TypeGuard[RowObjective]:
    """And whether that is worth making."""
    if not (isinstance(objective, RowObjective) and objective.loss.has_single_precision):
        return False
    return objective.n >= _LEAST_ROWS and objective.p >= _LEAST_COLUMNS and objective.X.storage.is_dense
