"""The gradient in all the columns, at the fits of a working set."""

from collections.abc import Iterator

import numpy as np

from penreg._typing import Array
from penreg.objective.rows import RowObjective
from penreg.solvers.cd import kernels
from penreg.solvers.cd.working_set import Places, WorkingSet
from penreg.solvers.problem import Problem

_SCANNED_CELLS = 2**21
_LEAST_ROUGH_CELLS, _MOST_ROUGH_ROWS = 2**19, 5000  # the bound on the rounding grows with the rows


class Gradients:
    _FEW_FITS = 3  # BLAS multiplies so few vectors faster one at a time

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def exact(self, work: WorkingSet, places: Places) -> Array:
        return self.problem.objective.gradients_from(work.objective, work.columns, places)

    def at(self, work: WorkingSet, places: Places) -> Iterator[tuple[Array, float]]:
        """Each fit's gradient when it is asked for, with a bound on the error of any block's length."""
        step = 1 if len(places) <= self._FEW_FITS else max(1, _SCANNED_CELLS // self.problem.n)
        for first in range(0, len(places), step):
            yield from zip(*self._with_doubts(work, places[first : first + step]))

    def _with_doubts(self, work: WorkingSet, places: Places) -> tuple[Array, Array]:
        return self.exact(work, places), np.zeros(len(places))


class RoughGradients(Gradients):
    """From a copy of a wide matrix in single precision, since reading it is most of the work."""

    _FEW_FITS = 2

    def __init__(self, problem: Problem, objective: RowObjective) -> None:
        super().__init__(problem)
        X = objective.X
        centre, gain = (np.zeros(X.p), np.ones(X.p)) if X.centre is None else (X.centre, X.gain)
        self._Z, single = np.zeros((-(-X.n // 8) * 8, X.p), np.float32), np.finfo(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            Z = self._Z[: X.n]
            Z[:] = X.values
            Z -= centre.astype(np.float32)
            Z *= gain.astype(np.float32)
            # A sum of n products is off by at most n roundings of its terms' sizes; eps is two roundings.
            summing = (X.n + 4) * float(single.eps) * np.sqrt(np.einsum("ij,ij->j", Z, Z) + single.tiny * X.n)
            storing = (float(single.eps) * np.abs(centre) + float(single.tiny)) * np.abs(gain) * np.sqrt(X.n)
        # For a vector of length 1. It is not finite if a column is beyond the range of single precision.
        self._doubt = float((summing + storing).max()) * np.sqrt(problem.blocks.widths.max())

    def _with_doubts(self, work: WorkingSet, places: Places) -> tuple[Array, Array]:
        if not np.isfinite(self._doubt):
            return super()._with_doubts(work, places)
        assert isinstance(work.objective, RowObjective)
        rows = work.objective.eta_gradients(places)
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        left, products = (np.zeros((len(rows), size), np.float32) for size in self._Z.shape)
        left[:, : rows.shape[1]] = rows / lengths
        kernels.add_products(products, left, self._Z)
        return products * lengths, self._doubt * lengths[:, 0]


def gradients_of(problem: Problem) -> Gradients:
    objective, n, p = problem.objective, problem.n, problem.p
    is_wide = n <= min(p, _MOST_ROUGH_ROWS) and n * p >= _LEAST_ROUGH_CELLS
    if is_wide and isinstance(objective, RowObjective) and objective.X.storage.is_dense:
        return RoughGradients(problem, objective)
    return Gradients(problem)
