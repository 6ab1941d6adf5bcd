"""Coordinate descent down from the empty model, each lambda starting from the one before."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.lqa.batch import Batch, Start
from penreg.solvers.lqa.finish import finish
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions, saturation

_LARGEST_NEWTON_WALK = 1000  # columns; its steps are cubic in them
# The steps down to a single lambda are about as fine as the default grid's, to reach the same minimum.
_LEAD_IN_RATIO, _LONGEST_LEAD_IN = 0.95, 100


class CoordinateDescent(PenalizedSolver):
    label = "coordinate descent"
    _default_maxiter = 10_000, 300  # a step is one sweep for least squares, and a whole model otherwise

    def parts(self, lams: Array) -> Iterator[Solutions]:
        start = self._reach(self._lead_in(lams[0]), self.problem.null.coef)
        return self._walk(lams, start, 0.9 * self.target, self.maxiter)

    def _lead_in(self, lam: float) -> Array:
        """The lambdas to pass on the way to `lam`; they decide which local minimum is found."""
        top = self.top_lam() if self.selects else 0.0
        count = int(np.log(lam / top) / np.log(_LEAD_IN_RATIO)) if top > lam else 0
        return np.geomspace(top, lam, min(count, _LONGEST_LEAD_IN), endpoint=False) if count else np.zeros(0)

    def _reach(self, lams: Array, start: Array) -> Array:
        """The last fit before saturation on the way through `lams`."""
        for part in self._walk(lams, start, self.target, self.maxiter) if len(lams) else ():
            found = saturation(self.problem, part, self.selects)
            start = part.coef(-1 if found is None else found[0], self.problem.p)
            if found is not None:
                break
        return start

    def _walk(self, lams: Array, start: Array, target: float, maxiter: int) -> Iterator[Solutions]:
        from penreg.solvers.cd.walk import walk  # here, so that only a fit that needs numba imports it

        problem, term = self.problem, self.penalty_term
        if problem.likelihood.has_walls and problem.p <= _LARGEST_NEWTON_WALK:
            for lam in lams[:, None]:  # against a slanting wall no single coordinate can move
                batch = Batch(Start(problem.objective, start), term, term.block_lams(lam), problem.null.value)
                finish(batch, target, maxiter)
                start = batch.coefs[0]
                yield batch.solutions(lam)
        elif self.selects or term.bounds is not None or self._row_space is None:
            yield from walk(problem, term, lams, start, target, maxiter)
        else:
            rotated, restore = self._row_space
            for part in walk(
                rotated, self.on(rotated).penalty_term, lams, rotated.null.coef, 0.1 * target, maxiter
            ):
                coefs = restore(part.coef(slice(None), rotated.p))
                worst = term.worst_violation(
                    coefs, problem.objective.evaluate(coefs)[1], term.block_lams(part.lams)
                )
                yield replace(part, columns=np.arange(problem.p), coefs=coefs, violations=worst)

    @cached_property
    def _row_space(self) -> tuple[Problem, Callable[[Array], Array]] | None:
        return self.problem.in_row_space(self.problem.blocks.spread(self.problem.penalty_weights))

    def _alone(self, lam: float, path: Solutions | None) -> Solutions:
        if path is None or not path.lams[0] > lam > path.lams[-1]:
            return super()._alone(lam, path)
        start = path.coef(int(np.argmin(path.lams > lam)) - 1, self.problem.p)
        return next(self._walk(np.array([lam]), start, 0.9 * self.target, self.maxiter))

    def _polished(self, found: Solutions, target: float) -> Solutions:
        return next(self._walk(found.lams, found.coef(0, self.problem.p), target, 50))
