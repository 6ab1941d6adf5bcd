"""Coordinate descent behind the interface of the other methods."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import DataSurface
from penreg.solvers.base import Solver
from penreg.solvers.lqa.batch import Batch
from penreg.solvers.lqa.finish import finish
from penreg.solvers.lqa.solver import solutions_of
from penreg.solvers.solutions import Solutions, saturation
from penreg.tuning import grid

_LARGEST_NEWTON_WALK = 1000


class CoordinateDescent(Solver):
    """Walks down from the empty model, each lambda starting from the one before."""

    _LEAD_IN_RATIO = 0.95

    @property
    def default_maxiter(self) -> int:
        """A step is one sweep for least squares, and a whole quadratic model otherwise."""
        return 10_000 if self.problem.loss.quadratic else 300

    def _walk_by_newton(self, lams: Array, start: Array, target: float, maxiter: int) -> Iterator[Solutions]:
        """The same walk along a slanting wall, against which no single coordinate can move."""
        surface = DataSurface(self.problem)
        for lam in lams[:, None]:
            batch = Batch(surface, self.penalty_term, self.penalty_term.block_lams(lam), start)
            finish(batch, target, maxiter)
            start = batch.coefs[0]
            yield solutions_of(lam, batch)

    def _walk(self, lams: Array, start: Array, target: float, maxiter: int) -> Iterator[Solutions]:
        from penreg.solvers.cd.walk import walk

        problem = self.problem
        if problem.loss.has_walls and problem.X.p <= _LARGEST_NEWTON_WALK:
            yield from self._walk_by_newton(lams, start, target, maxiter)
            return
        if self.selects or problem.X.is_sparse or len(problem.usable) <= 2 * problem.X.n:
            yield from walk(problem, self.penalty_term, lams, start, target, maxiter)
            return
        rotated, restore = self._row_space
        method = CoordinateDescent(rotated, self.penalty, maxiter, self.tol, self.on_likelihood_scale)
        for part in walk(rotated, method.penalty_term, lams, rotated.null.coef, 0.1 * target, maxiter):
            coefs = restore(part.coef(slice(None), rotated.X.p))
            gradients = DataSurface(problem).evaluate(coefs)[1]
            worst = self.penalty_term.worst_violation(
                coefs, gradients, self.penalty_term.block_lams(part.lams)
            )
            yield replace(part, columns=np.arange(problem.X.p), coefs=coefs, violations=worst)

    @cached_property
    def _row_space(self) -> tuple:
        return self.problem.in_row_space(self.problem.blocks.spread(self.problem.penalty_weights))

    def _lead_in(self, lam: float) -> Array:
        """The lambdas to pass on the way to `lam`; they decide which local minimum is found."""
        top = self._top() if self.selects else 0.0
        count = int(np.log(lam / top) / np.log(self._LEAD_IN_RATIO)) if top > lam else 0
        return np.geomspace(top, lam, min(count, grid.GRID_LENGTH), endpoint=False) if count else np.zeros(0)

    def _reach(self, lams: Array, start: Array) -> Array:
        """The last fit before saturation on the way through `lams`."""
        for part in self._walk(lams, start, self.target, self.maxiter) if len(lams) else ():
            found = saturation(self.problem, part, self.selects)
            start = part.coef(-1 if found is None else found[0], self.problem.X.p)
            if found is not None:
                break
        return start

    def parts(self, lams: Array) -> Iterator[Solutions]:
        start = self._reach(self._lead_in(lams[0]), self.problem.null.coef)
        return self._walk(lams, start, 0.9 * self.target, self.maxiter)

    def _alone(self, lam: float, path: Solutions | None) -> Solutions:
        if path is None or not path.lams[0] > lam > path.lams[-1]:
            return super()._alone(lam, path)
        start = path.coef(int(np.argmin(path.lams > lam)) - 1, self.problem.X.p)
        return next(self._walk(np.array([lam]), start, 0.9 * self.target, self.maxiter))

    def _polished(self, found: Solutions) -> Solutions:
        polished = next(self._walk(found.lams, found.coef(0, self.problem.X.p), 1e-4 * self.target, 50))
        return replace(polished, steps=found.steps) if polished.violations[0] < found.violations[0] else found
