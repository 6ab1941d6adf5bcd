"""The methods that start from the unpenalized fit: LQA, its k-step form, and one-step estimation."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import DataSurface, QuadraticSurface, Surface, surface_of
from penreg.objective.penalty_term import PenaltyTerm
from penreg.penalties import Lasso
from penreg.solvers.base import Solver
from penreg.solvers.lqa.batch import Batch
from penreg.solvers.lqa.finish import finish
from penreg.solvers.lqa.update import k_step, lqa
from penreg.solvers.solutions import Solutions
from penreg.tuning import grid


def solutions_of(lams: Array, batch: Batch) -> Solutions:
    worst = batch.violations().max(axis=1, initial=0.0)
    return Solutions(lams, np.arange(batch.coefs.shape[1]), batch.coefs, batch.values, worst, batch.steps)


class LQA(Solver):
    """Every lambda starts from the unpenalized fit."""

    @cached_property
    def surface(self) -> Surface:
        return surface_of(self.problem)

    def _top(self) -> float:
        top = super()._top()
        if not self.selects:
            return self.penalty_term.needs.empty_margin * top
        if self.penalty_term.needs.table is not None:
            # From the unpenalized fit, a concave penalty may hold on to coefficients above this lambda.
            convex = self.penalty_term.needs.convex and self.problem.loss.convex
            if convex or self.penalty_term.needs.sparse_share < 1e-3 or self._is_empty(np.array([top]))[0]:
                return top
        return grid.searched_top(self._is_empty, top)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem, null = self.problem, self.problem.null
        for some in self._batches(lams):
            block_lams = self.penalty_term.block_lams(some)
            batch = lqa(
                self.surface,
                self.penalty_term,
                block_lams,
                problem.start.coef,
                0.1 * self.target,
                self.maxiter,
            )
            # At the lambda where the first coefficient enters, rounding must not select it.
            is_null = np.abs(batch.values + batch.penalties.sum(axis=1) - null.value) <= 1e-10 * null.value
            part = solutions_of(some, batch)
            if is_null.any():
                worst = self.penalty_term.worst_violation(null.coef, null.gradient, block_lams[is_null])
                rows = np.flatnonzero(is_null)[worst <= 0.1 * self.target]
                part.coefs[rows], part.violations[rows] = null.coef, worst[worst <= 0.1 * self.target]
            yield part

    def _polished(self, found: Solutions) -> Solutions:
        coef = found.coef(0, self.problem.X.p)
        batch = Batch(self.surface, self.penalty_term, self.penalty_term.block_lams(found.lams), coef)
        finish(batch, 1e-4 * self.target, 8)
        polished = replace(solutions_of(found.lams, batch), steps=found.steps)
        return polished if polished.violations[0] < found.violations[0] else found


class KStep(LQA):
    """`maxiter` plain steps (3.6), and no more."""

    def _top(self) -> float:
        return LQA(self.problem, self.penalty, None, self.tol)._top()

    def parts(self, lams: Array) -> Iterator[Solutions]:
        for some in self._batches(lams):
            block_lams, start = self.penalty_term.block_lams(some), self.problem.start.coef
            yield solutions_of(some, k_step(self.surface, self.penalty_term, block_lams, start, self.maxiter))

    def _polished(self, found: Solutions) -> Solutions:
        return found


class OneStep(Solver):
    """Zou and Li's estimator, (2.3) of Kanba and Naito: with b0 the unpenalized fit, it minimizes

    (b - b0)' H(b0) (b - b0) / 2 + sum_j p'(|b0_j|) |b_j|.
    """

    selects = True

    @cached_property
    def surface(self) -> Surface:
        problem, start = self.problem, self.problem.start
        if problem.loss.quadratic:
            return surface_of(problem)
        return QuadraticSurface(problem.loss.hessian(problem.X, start.eta), start)

    def _lasso_lams(self, lams: Array) -> Array:
        block_lams = self.penalty_term.block_lams(lams)
        first = np.broadcast_to(self.problem.blocks.norms(self.problem.start.coef), block_lams.shape)
        return np.minimum(self.penalty_term.terms(first, block_lams)[1], 1e100)

    @cached_property
    def _lasso(self) -> PenaltyTerm:
        return replace(self.penalty_term, penalty=Lasso(), multiplier=1.0)

    def _top(self) -> float:
        return grid.searched_top(self._is_empty, super()._top())

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem = self.problem
        for some in self._batches(lams):
            block_lams = self._lasso_lams(some)
            batch = lqa(
                self.surface, self._lasso, block_lams, problem.start.coef, 0.01 * self.target, self.maxiter
            )
            part = solutions_of(some, batch)
            yield (
                part
                if problem.loss.quadratic
                else replace(part, values=DataSurface(problem).evaluate(part.coefs)[0])
            )

    def sigma(self, lams: Array, coefs: Array) -> Array:
        return self._lasso.sigma(coefs, self._lasso_lams(lams))
