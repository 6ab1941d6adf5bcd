"""Coordinate descent on the few blocks that can matter at the next lambdas."""

from abc import ABC, abstractmethod

import numpy as np

from penreg._typing import Array
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.cd import kernels as cd_kernels
from penreg.solvers.newton import loss_change
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

_MAX_SWEEPS = 5000


class WorkingSet(ABC):
    """Minimizes a quadratic model of the loss, checks the true objective, and renews the model.

    A step that fails to lower the objective is never kept: the model is made stiffer until it does.
    """

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, chosen: Array) -> None:
        self.problem, self.loss, self.chosen = problem, problem.loss, chosen
        self.columns = problem.blocks.columns(chosen)
        self.X = problem.X.take(self.columns)
        self.blocks, self.penalty_weights = problem.blocks.take(chosen), penalty_term.penalty_weights[chosen]
        self.signs = np.zeros(self.X.p) if penalty_term.signs is None else penalty_term.signs[self.columns]
        self.penalty_term = PenaltyTerm(
            penalty_term.penalty,
            self.blocks,
            self.penalty_weights,
            penalty_term.fixed_at_zero[chosen],
            None if penalty_term.signs is None else self.signs,
            penalty_term.multiplier,
        )
        needs = penalty_term.needs
        assert needs.table is not None
        self.table = needs.table * np.array([[1.0], *[[penalty_term.multiplier]] * 3])
        self.sparse_share = float(needs.sparse_share)
        self.ridge_share = (1 - self.sparse_share) * penalty_term.multiplier
        self._modelled = False

    @abstractmethod
    def _renew(self) -> None:
        """Model the loss at the current point."""

    @abstractmethod
    def _stiffen(self) -> None: ...

    @abstractmethod
    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        """The current violation, the model's minimum, and the rise of the penalty from here to there."""

    def _learn(self, step: Array, gradient_change: Array) -> None:  # noqa: B027
        """Improve the model from a step that was taken."""

    def _is_worth_renewing(self, progress: float) -> bool:
        return True

    def _evaluate(self, coef: Array) -> tuple[Array, float, Array]:
        eta = self.X.times(coef)
        value, eta_gradient = self.loss.evaluate(eta)
        return eta, float(value), eta_gradient

    def _go_to(self, coef: Array) -> None:
        self.coef = coef
        self.eta, self.value, self.eta_gradient = self._evaluate(coef)
        self.gradient = self.X.transposed_times(self.eta_gradient)

    def _try(self, trial: Array, penalty_change: float) -> bool:
        eta, value, eta_gradient = self._evaluate(trial)
        typical = self.problem.null.value
        change = value - self.value
        if not change + penalty_change < 1e-8 * typical:
            return False
        gradient, step = self.X.transposed_times(eta_gradient), trial - self.coef
        if change + penalty_change > 0:
            change = loss_change(change, 0.5 * (gradient + self.gradient) @ step, typical)
            if change + penalty_change > 1e-15 * typical:
                return False
        self._learn(step, gradient - self.gradient)
        self.coef, self.eta, self.value, self.eta_gradient, self.gradient = (
            trial,
            eta,
            value,
            eta_gradient,
            gradient,
        )
        return True

    def _solve_one(self, lam: float, target: float, maxiter: int) -> tuple[float, int]:
        steps = failures = 0
        previous, fresh = np.inf, False
        reduction = 0.0 if self.loss.quadratic else 1e-3
        while True:
            worst, trial, penalty_change = self._propose(lam, target, reduction)
            if worst <= target or steps == maxiter or failures > 40:
                return worst, steps
            if not fresh and failures == 0 and self._is_worth_renewing(worst / previous):
                self._renew()
                fresh = True
                continue
            steps += 1
            if self._try(trial, penalty_change):
                previous, fresh, failures = worst, False, 0
                continue
            self._stiffen() if fresh else self._renew()
            fresh, failures = True, failures + 1

    def solve(self, lams: Array, start: Array, target: float, maxiter: int) -> tuple[Solutions, Array]:
        """The solutions from `start` on, with the gradient in eta of each. It ends early near separation."""
        if not (self._modelled and np.array_equal(self.coef, start)):
            self._go_to(start)
            self._renew()
            self._modelled = True
        floor = 1e-2 * self.problem.null.value if self.loss.events() is not None else -np.inf
        rows = []
        for lam in lams:
            worst, steps = self._solve_one(lam, target, maxiter)
            rows.append((self.coef, self.value, worst, steps, self.eta_gradient))
            if self.value < floor:
                break
        coefs, values, violations, counts, eta_gradient = map(np.array, zip(*rows))
        return Solutions(lams[: len(rows)], self.columns, coefs, values, violations, counts), eta_gradient


class GramSet(WorkingSet):
    """The model is a Hessian, kept over many steps and corrected after each by the BFGS formula."""

    def _renew(self) -> None:
        self.hessian = np.ascontiguousarray(self.loss.hessian(self.X, self.eta))

    def _stiffen(self) -> None:
        diagonal = self.hessian.diagonal()
        self.hessian = 2 * self.hessian + np.diag(0.01 * diagonal + 1e-9 * self.problem.null_curvature)

    def _is_worth_renewing(self, progress: float) -> bool:
        return progress > (0.2 if self.X.p < 50 else 0.5)

    def _learn(self, step: Array, gradient_change: Array) -> None:
        cd_kernels.bfgs_update(self.hessian, step, gradient_change)

    def descend(self, lams: Array, target: float, reduction: float, sweeps: int) -> tuple[Array, Array]:
        coefs, report = np.empty((len(lams), self.X.p)), np.empty((len(lams), 5))
        cd_kernels.descend(
            self.table,
            self.hessian,
            self.coef.copy(),
            self.gradient.copy(),
            self.blocks.starts,
            self.penalty_weights,
            self.signs,
            self.sparse_share * lams,
            self.ridge_share * lams,
            target,
            reduction,
            sweeps,
            coefs,
            report,
        )
        return coefs, report

    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        coefs, report = self.descend(np.array([lam]), target, reduction, _MAX_SWEEPS // 10)
        worst, _, _, before, after = report[0].tolist()
        return worst, coefs[0], after - before


class LeastSquaresSet(GramSet):
    """The model is exact, so all the lambdas take one call."""

    def solve(self, lams: Array, start: Array, target: float, maxiter: int) -> tuple[Solutions, Array]:
        problem, null = self.problem, self.problem.null
        complete = len(self.columns) == len(problem.usable)
        if not self._modelled:
            if self.X is problem.X or "gram" in vars(problem):
                self.hessian = problem.gram.take(self.columns, 0).take(self.columns, 1)
            else:
                self.hessian = self.X.gram(self.loss.weights)
            self._modelled = True
        centre, slope = null.coef[self.columns], null.gradient[self.columns]
        self.coef, self.gradient = start, slope + self.hessian @ (start - centre)
        coefs, report = self.descend(lams, target, 0.0, maxiter)
        shift = coefs - centre
        values = null.value + np.vecdot(shift, slope + 0.5 * shift @ self.hessian)
        eta_gradient = np.zeros((len(lams), 0))
        # Subtracting from the empty model's loss leaves few digits of a nearly perfect fit's.
        if not complete or values[-1] < 1e-6 * null.value:
            values, eta_gradient = self.loss.evaluate(self.X.times(coefs))
        return Solutions(
            lams, self.columns, coefs, values, report[:, 1], report[:, 2].astype(int)
        ), eta_gradient


class RowSet(WorkingSet):
    """For more columns than a Hessian can hold: the model is a weight for each row."""

    _HISTORY = 6

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, chosen: Array) -> None:
        super().__init__(problem, penalty_term, chosen)
        X = self.X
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
        self.weights, self._sums = weights, self.X.values.T @ weights
        self._curvatures = self.blocks.sums(self.X.squared_norms(weights))

    def _renew(self) -> None:
        self._set_weights(
            self.loss.curvature(self.eta) + 1e-12 * self.problem.null_curvature * self.loss.weights
        )

    def _stiffen(self) -> None:
        self._set_weights(2 * self.weights + 1e-6 * self.problem.null_curvature * self.loss.weights)

    def _is_worth_renewing(self, progress: float) -> bool:
        return progress > 0.05 and not self.loss.quadratic

    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        block_lams = lam * self.penalty_weights

        def penalty(coef: Array) -> float:
            return float(self.penalty_term.terms(self.blocks.norms(coef), block_lams)[0].sum())

        def objective(coef: Array, residual: Array) -> float:
            return 0.5 * float(residual @ (residual / self.weights)) + penalty(coef)

        worst = float(self.penalty_term.worst_violation(self.coef, self.gradient, block_lams))
        if worst <= target:
            return worst, self.coef, 0.0
        enough = max(0.3 * target, 20 * reduction * worst)
        coef, residual = self.coef.copy(), self.eta_gradient.copy()
        level, ridge = self.sparse_share * block_lams, self.ridge_share * block_lams
        for _ in range(_MAX_SWEEPS // 100):
            chosen, history = np.arange(self.blocks.count), []
            for _ in range(self._HISTORY):
                largest = cd_kernels.sweep_rows(
                    self.table, *self._stored, self._sums, self.weights, residual, coef,
                    self.blocks.starts, self._curvatures, level, ridge, self.signs, chosen,
                )  # fmt: skip
                if largest <= enough:
                    return worst, coef, penalty(coef) - penalty(self.coef)
                chosen = np.flatnonzero(self.blocks.norms(coef))
                history.append(coef.copy())
            guess = _extrapolate(np.array(history))
            guess[guess * coef <= 0] = 0.0
            guessed_residual = residual + self.weights * self.X.times(guess - coef)
            if objective(guess, guessed_residual) < objective(coef, residual):
                coef, residual = guess, guessed_residual
        return worst, coef, penalty(coef) - penalty(self.coef)


def _extrapolate(iterates: Array) -> Array:
    """Anderson's estimate of the limit: the mix of the iterates whose mixed steps are the shortest."""
    steps = np.diff(iterates, axis=0)
    products = steps @ steps.T
    products += (1e-10 * products.trace() + 1e-300) * np.eye(len(steps))
    mix = np.linalg.solve(products / products.trace(), np.ones(len(steps)))
    return mix / mix.sum() @ iterates[1:]
