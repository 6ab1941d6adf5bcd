"""Zou and Li's one-step estimator, (2.3) of Kanba and Naito. With b0 the unpenalized fit, it minimizes

(b - b0)' H(b0) (b - b0) / 2 + sum_j p'(|b0_j|) |b_j|.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Expansion
from penreg.penalties import Lasso
from penreg.solvers.base import PenalizedSolver, SolverSettings
from penreg.solvers.lqa.batch import Batch, Start
from penreg.solvers.lqa.solver import lqa
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions


class OneStep(PenalizedSolver):
    label, ends_at_a_minimum = "one-step estimator", False

    def __init__(self, problem: Problem, settings: SolverSettings) -> None:
        super().__init__(problem, settings)
        self.selects, self._lasso = True, replace(self.penalty_term, penalty=Lasso(), multiplier=1.0)

    @cached_property
    def _expansion(self) -> Expansion:
        return Expansion(self.problem.objective.hessian(self.problem.start), self.problem.start)

    def _lasso_lams(self, lams: Array) -> Array:
        block_lams = self.penalty_term.block_lams(lams)
        first = np.broadcast_to(self.problem.blocks.norms(self.problem.start.coef), block_lams.shape)
        return np.minimum(self.penalty_term.terms(first, block_lams)[1], 1e100)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        problem = self.problem
        for some in self._batches(lams):
            batch = Batch(
                Start(self._expansion, problem.start.coef), self._lasso, self._lasso_lams(some), np.inf
            )
            lqa(batch, 0.01 * self.target, self.maxiter)
            yield replace(batch.solutions(some), values=problem.smooth.evaluate(batch.coefs)[0])

    def sigma(self, lams: Array, coefs: Array) -> Array:
        return self._lasso.sigma(coefs, self._lasso_lams(lams))

    def top_lam(self) -> float:
        return self._searched_top(super().top_lam())
