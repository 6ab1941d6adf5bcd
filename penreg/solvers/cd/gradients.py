"""The gradient in all the columns, at the fits of a working set."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.objective.classes import ClassObjective
from penreg.objective.rows import RowObjective
from penreg.solvers.cd.working_set import Places, WorkingSet
from penreg.solvers.problem import Problem

_SCANNED_CELLS, _TILE = 2**21, 64
_LEAST_SCANNED_FITS = 4  # even on very tall data, since they share one reading of the matrix
_LEAST_ROUGH_CELLS, _MOST_ROUGH_ROWS = 2**19, 5000  # the bound on the rounding grows with the rows


class Gradients:
    _FEW_FITS = 3  # BLAS multiplies so few vectors faster one at a time

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def exact(self, work: WorkingSet, places: Places) -> Array:
        return self.problem.objective.gradients_from(work.objective, work.columns, places)

    def at(self, work: WorkingSet, places: Places) -> Iterator[tuple[Array, float]]:
        """Each fit's gradient when it is asked for, with a bound on the error of any block's length."""
        most = max(_LEAST_SCANNED_FITS, _SCANNED_CELLS // self.problem.n)
        step = 1 if len(places) <= self._FEW_FITS else most
        for some in runs(len(places), step):
            yield from self._with_doubts(work, places[some])

    def _with_doubts(self, work: WorkingSet, places: Places) -> Iterator[tuple[Array, float]]:
        return ((gradient, 0.0) for gradient in self.exact(work, places))


class RoughGradients(Gradients):
    """From a copy of a wide matrix in single precision, since reading it is most of the work.

    The copy is in tiles of a few columns, which BLAS multiplies without first repacking them.
    """

    _FEW_FITS = 1

    def __init__(self, problem: Problem, objective: RowObjective | ClassObjective) -> None:
        super().__init__(problem)
        X, single = objective.X, np.finfo(np.float32)
        centre, gain = (np.zeros(X.p), np.ones(X.p)) if X.centre is None else (X.centre, X.gain)
        self._tiles, whole = np.empty((-(-X.p // _TILE), X.n, _TILE), np.float32), X.p // _TILE * _TILE
        with np.errstate(over="ignore", invalid="ignore"):
            self._tiles[-1] = 0.0
            self._tiles[-1, :, : X.p - whole] = X.values[:, whole:]
            self._tiles[: whole // _TILE] = X.values[:, :whole].reshape(X.n, -1, _TILE).swapaxes(0, 1)
            squares = np.einsum("tij,tij->tj", self._tiles, self._tiles).ravel()[: X.p]
            # A sum of n products is off by at most n roundings of its terms' sizes; eps is two roundings.
            doubts = (X.n + 4) * float(single.eps) * np.sqrt(squares + single.tiny * X.n) * np.abs(gain)
        # For a vector of length 1. It is not finite if a column is beyond the range of single precision.
        self._doubt = float(doubts.max()) * np.sqrt(problem.blocks.widths.max())
        self._centre, self._gain = centre, gain

    def _with_doubts(self, work: WorkingSet, places: Places) -> Iterator[tuple[Array, float]]:
        if not np.isfinite(self._doubt):
            yield from super()._with_doubts(work, places)
            return
        whole, rows = self.problem.objective, cast(RowObjective, work.objective).eta_gradients(places)
        layout = whole.layout if isinstance(whole, ClassObjective) else None
        rows = rows[:, None] if layout is None else layout.patterns @ rows
        lengths = np.linalg.norm(rows, axis=(1, 2), keepdims=True) + 1e-300
        scaled = (rows / lengths).astype(np.float32).reshape(-1, whole.n)
        products = np.empty((len(scaled), len(self._tiles), _TILE), np.float32)
        np.matmul(scaled, self._tiles, out=products.swapaxes(0, 1))
        for row, product, length in zip(rows, products.reshape(*rows.shape[:2], -1), lengths.ravel()):
            gradient = product[:, : len(self._gain)] * length
            gradient -= row.sum(axis=1, keepdims=True) * self._centre
            gradient *= self._gain
            yield (
                gradient[0] if layout is None else gradient[layout.pattern_of, layout.column_of],
                self._doubt * length,
            )


def gradients_of(problem: Problem) -> Gradients:
    objective, n, p = problem.objective, problem.n, problem.p // problem.likelihood.etas_per_row
    is_wide = n <= min(p, _MOST_ROUGH_ROWS) and n * p >= _LEAST_ROUGH_CELLS
    if is_wide and isinstance(objective, RowObjective | ClassObjective) and objective.X.storage.is_dense:
        return RoughGradients(problem, objective)
    return Gradients(problem)
