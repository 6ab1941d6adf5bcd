"""Coordinate descent over the rows, for more columns than a Hessian can hold."""

import numpy as np

from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.objective.rows import RowObjective
from penreg.solvers.cd import kernels
from penreg.solvers.cd.working_set import WorkingSet
from penreg.solvers.problem import Problem

_MOST_EXTRAPOLATIONS, _REDUCTION = 50, 2e-2


class RowSet(WorkingSet):
    """The model is a weight for each row."""

    objective: RowObjective
    longest_span, _HISTORY = 1, 6

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, chosen: Array) -> None:
        super().__init__(problem, penalty_term, chosen)
        X, self.loss = self.objective.X.by_columns(), self.objective.loss
        if X.is_sparse:
            stored = X.values.data, X.values.indices.astype(np.int64), X.values.indptr.astype(np.int64)
        else:
            stored = (
                np.require(X.values.T, requirements=["C", "W"]).ravel(),
                np.zeros(0, int),
                np.arange(X.p + 1) * X.n,
            )
        self._stored = (*stored, *((np.zeros(X.p), np.ones(X.p)) if X.centre is None else (X.centre, X.gain)))

    def _set_weights(self, weights: Array) -> None:
        self.weights, self._sums = weights, self.objective.X.values.T @ weights
        self._curvatures = self.blocks.sums(self.objective.X.squared_norms(weights))

    def _renew(self) -> None:
        self._set_weights(
            self.loss.curvature(self.objective.eta(self.point))
            + 1e-12 * self.problem.null_curvature * self.loss.weights
        )

    def _stiffen(self, refused: Array) -> None:
        self._set_weights(2 * self.weights + 1e-6 * self.problem.null_curvature * self.loss.weights)

    def _is_worth_renewing(self, progress: float) -> bool:
        return progress > 0.05 and not self.loss.quadratic

    def _propose(self, lam: float, target: float) -> tuple[float, Array, float]:
        here, block_lams = self.point, lam * self.penalty_weights

        def penalty(coef: Array) -> float:
            return float(self.penalty_term.terms(self.blocks.norms(coef), block_lams)[0].sum())

        def modelled(coef: Array, residual: Array) -> float:
            return 0.5 * float(residual @ (residual / self.weights)) + penalty(coef)

        worst = float(self.penalty_term.worst_violation(here.coef, here.gradient, block_lams))
        if worst <= target:
            return worst, here.coef, 0.0
        enough = max(0.3 * target, 0.0 if self.loss.quadratic else _REDUCTION * worst)
        coef, residual = here.coef.copy(), np.array(here.eta_gradient)
        sparse, ridge = self.sparse_share * block_lams, self.ridge_share * block_lams
        for _ in range(_MOST_EXTRAPOLATIONS):
            chosen, history = np.arange(self.blocks.count), []
            for _ in range(self._HISTORY):
                largest = kernels.sweep_rows(
                    self.table, *self._stored, self._sums, self.weights, residual, coef,
                    self.blocks.starts, self._curvatures, sparse, ridge, self.limits, chosen,
                )  # fmt: skip
                if largest <= enough:
                    return worst, coef, penalty(coef) - penalty(here.coef)
                chosen = np.flatnonzero(self.blocks.norms(coef))
                history.append(coef.copy())
            guess = extrapolate(np.array(history))
            guess = np.clip(guess * (guess * coef > 0), *self.limits.T)
            guessed_residual = residual + self.weights * self.objective.X.times(guess - coef)
            if modelled(guess, guessed_residual) < modelled(coef, residual):
                coef, residual = guess, guessed_residual
        return worst, coef, penalty(coef) - penalty(here.coef)


def extrapolate(iterates: Array) -> Array:
    """Anderson's estimate of the limit: the mix of the iterates whose mixed steps are the shortest."""
    steps = np.diff(iterates, axis=0)
    products = steps @ steps.T
    products += (1e-10 * products.trace() + 1e-300) * np.eye(len(steps))
    mix = np.linalg.solve(products / products.trace(), np.ones(len(steps)))
    return mix / mix.sum() @ iterates[1:]
