"""Coordinate descent on the few blocks that can matter at the next lambdas."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Point
from penreg.objective.penalty_term import PenaltyTerm
from penreg.objective.rows import RowObjective
from penreg.solvers.cd import kernels
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import SATURATED_EVENTS, Solutions, is_out_of_range

MAX_SWEEPS = 500  # on one model
# No step is longer than about this many times the first coefficient's, however flat the loss has become.
_LONGEST_STEP = 1e3


class WorkingSet(ABC):
    """Minimizes a quadratic model of the loss, checks the true objective, and renews the model.

    A step that fails to lower the objective is never kept: the model is made stiffer until it does.
    """

    point: Point
    longest_span = 12  # lambdas between two checks of all the columns
    solves_together = False  # whether many lambdas in one call cost less than each in its own
    _modelled = False

    def __init__(self, problem: Problem, penalty_term: PenaltyTerm, chosen: Array) -> None:
        self.problem, self.chosen, self.columns = problem, chosen, problem.blocks.columns(chosen)
        self.objective, self.blocks = problem.objective.on_columns(self.columns), problem.blocks.take(chosen)
        self.penalty_weights, signs = penalty_term.penalty_weights[chosen], penalty_term.signs
        self.signs = np.zeros(len(self.columns)) if signs is None else signs[self.columns]
        self.penalty_term = replace(
            penalty_term, blocks=self.blocks, penalty_weights=self.penalty_weights,
            fixed_at_zero=penalty_term.fixed_at_zero[chosen], signs=None if signs is None else self.signs,
        )  # fmt: skip
        needs = penalty_term.penalty._needs()
        assert needs.table is not None
        self.table = needs.table * np.array([[1.0], *[[penalty_term.multiplier]] * 3])
        self.sparse_share = float(needs.sparse_share)
        self.ridge_share = (1 - self.sparse_share) * penalty_term.multiplier

    @abstractmethod
    def _renew(self) -> None:
        """Model the loss at the current point."""

    @abstractmethod
    def _stiffen(self, refused: Array) -> None:
        """Make the model take a shorter step than the `refused` one."""

    @abstractmethod
    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        """The current violation, the model's minimum, and the rise of the penalty from here to there."""

    def _learn(self, step: Array, gradient_change: Array) -> None:  # noqa: B027
        """Improve the model from a step that was taken."""

    def _is_worth_renewing(self, progress: float) -> bool:
        return True

    def _try(self, coef: Array, penalty_change: float) -> bool:
        here, typical = self.point, self.problem.null.value
        trial = self.objective.point(coef, 0, here.value - penalty_change + 1e-8 * typical)
        if trial.value == np.inf:
            return False
        change, step = trial.value - here.value, coef - here.coef
        if change + penalty_change > 0:
            by_gradients = 0.5 * (trial.gradient + here.gradient) @ step
            if self.objective.change(change, by_gradients, typical) + penalty_change > 1e-15 * typical:
                return False
        self._learn(step, trial.gradient - here.gradient)
        self.point = trial
        return True

    def _solve_one(self, lam: float, target: float, maxiter: int) -> tuple[float, int]:
        steps = failures = 0
        previous, fresh = np.inf, False
        reduction = 0.0 if self.problem.likelihood.quadratic else 1e-3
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
            if is_out_of_range(self.objective, self.point.coef[None])[0]:
                return worst, steps
            self._stiffen(trial - self.point.coef) if fresh else self._renew()
            fresh, failures = True, failures + 1

    def _move_to(self, start: Array) -> bool:
        """Whether that took a new model."""
        if self._modelled and np.array_equal(self.point.coef, start):
            return False
        self.point, self._modelled = self.objective.point(start), True
        self._renew()
        return True

    def solve(
        self, lams: Array, start: Array, target: float, maxiter: int
    ) -> tuple[Solutions, list[Point] | Array]:
        """The solutions from `start` on, also as places of the objective. It may end before the last."""
        self._move_to(start)
        floor = SATURATED_EVENTS * self.problem.null.value if self.problem.likelihood.has_events else -np.inf
        rows, points = [], []
        for lam in lams:
            worst, steps = self._solve_one(lam, target, maxiter)
            rows.append((self.point.coef, self.point.value, worst, steps))
            points.append(self.point)
            if self.point.value < floor or worst > target:
                break
        coefs, values, violations, counts = map(np.array, zip(*rows))
        return Solutions(lams[: len(rows)], self.columns, coefs, values, violations, counts), points


class GramSet(WorkingSet):
    """The model is a Hessian, kept over many steps and corrected after each by the BFGS formula.

    Near separation the Hessian is all but singular, and the model's minimum lies far beyond where it holds.
    So it is damped, as by Levenberg and Marquardt: more after a refused step, and less after a good one.
    """

    _damping = _used_damping = 0.0
    _worst = np.inf

    @cached_property
    def _stiffness(self) -> Array:
        return self.problem.null_curvature * self.objective.column_squares()

    def _renew(self) -> None:
        self.hessian = np.ascontiguousarray(self.objective.hessian(self.point))

    def _stiffen(self, refused: Array) -> None:
        along = refused @ self.hessian @ refused / max(self._stiffness @ refused**2, 1e-300)
        self._damping = 3 * self._used_damping + along + 1e-12

    def _is_worth_renewing(self, progress: float) -> bool:
        return progress > (0.2 if len(self.columns) < 50 else 0.5)

    def _learn(self, step: Array, gradient_change: Array) -> None:
        kernels.bfgs_update(self.hessian, step, gradient_change)
        self._damping /= 4

    def descend(
        self, lams: Array, hessians: Array, origins: Array, gradients: Array, target: float,
        reduction: float = 0.0, sweeps: int = MAX_SWEEPS,
    ) -> tuple[Array, Array]:  # fmt: skip
        """The minima of the models and a report on each, as `kernels.descend` defines them."""
        coefs, report = np.empty((len(lams), len(self.columns))), np.empty((len(lams), 5))
        kernels.descend(
            self.table, hessians, origins, gradients, self.blocks.starts, self.penalty_weights, self.signs,
            self.sparse_share * lams, self.ridge_share * lams, target, reduction, sweeps, coefs, report,
        )  # fmt: skip
        return coefs, report

    def descend_from_here(
        self, lams: Array, target: float, reduction: float = 0.0, sweeps: int = MAX_SWEEPS
    ) -> tuple[Array, Array]:
        here = np.array([self.point.coef]), np.array([self.point.gradient])
        return self.descend(lams, self.hessian[None], *here, target, reduction, sweeps)

    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        least = min(self._worst, lam) / (_LONGEST_STEP * self.problem.gradient_scale)
        self._used_damping = max(self._damping, least)
        diagonal = self.hessian.reshape(-1)[:: len(self.columns) + 1]
        undamped = diagonal.copy()
        diagonal += self._used_damping * self._stiffness
        coefs, report = self.descend_from_here(np.array([lam]), target, reduction)
        diagonal[:] = undamped
        worst, _, _, before, after = report[0].tolist()
        self._worst = worst if worst > target else np.inf
        return worst, coefs[0], after - before


class LeastSquaresSet(GramSet):
    """The model is exact, so all the lambdas take one call."""

    solves_together = True

    def solve(self, lams: Array, start: Array, target: float, maxiter: int) -> tuple[Solutions, Array]:
        null, self.hessian = self.problem.null, self.objective.gram()
        centre, slope = null.coef[self.columns], null.gradient[self.columns]
        self.point = Point(start, np.nan, slope + self.hessian @ (start - centre))
        coefs, report = self.descend_from_here(lams, target, sweeps=maxiter)
        shift = coefs - centre
        values = null.value + np.vecdot(shift, slope + 0.5 * shift @ self.hessian)
        # Subtracting from the empty model's loss leaves few digits of a nearly perfect fit's.
        if values[-1] < 1e-6 * null.value:
            values = self.objective.values(coefs)
        return Solutions(lams, self.columns, coefs, values, report[:, 1], report[:, 2].astype(int)), coefs


class RowSet(WorkingSet):
    """For more columns than a Hessian can hold: the model is a weight for each row."""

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

    def _propose(self, lam: float, target: float, reduction: float) -> tuple[float, Array, float]:
        here, block_lams = self.point, lam * self.penalty_weights

        def penalty(coef: Array) -> float:
            return float(self.penalty_term.terms(self.blocks.norms(coef), block_lams)[0].sum())

        def modelled(coef: Array, residual: Array) -> float:
            return 0.5 * float(residual @ (residual / self.weights)) + penalty(coef)

        worst = float(self.penalty_term.worst_violation(here.coef, here.gradient, block_lams))
        if worst <= target:
            return worst, here.coef, 0.0
        enough = max(0.3 * target, 20 * reduction * worst)
        coef, residual = here.coef.copy(), np.array(here.eta_gradient)
        sparse, ridge = self.sparse_share * block_lams, self.ridge_share * block_lams
        for _ in range(MAX_SWEEPS // 10):
            chosen, history = np.arange(self.blocks.count), []
            for _ in range(self._HISTORY):
                largest = kernels.sweep_rows(
                    self.table, *self._stored, self._sums, self.weights, residual, coef,
                    self.blocks.starts, self._curvatures, sparse, ridge, self.signs, chosen,
                )  # fmt: skip
                if largest <= enough:
                    return worst, coef, penalty(coef) - penalty(here.coef)
                chosen = np.flatnonzero(self.blocks.norms(coef))
                history.append(coef.copy())
            guess = _extrapolate(np.array(history))
            guess[guess * coef <= 0] = 0.0
            guessed_residual = residual + self.weights * self.objective.X.times(guess - coef)
            if modelled(guess, guessed_residual) < modelled(coef, residual):
                coef, residual = guess, guessed_residual
        return worst, coef, penalty(coef) - penalty(here.coef)


def _extrapolate(iterates: Array) -> Array:
    """Anderson's estimate of the limit: the mix of the iterates whose mixed steps are the shortest."""
    steps = np.diff(iterates, axis=0)
    products = steps @ steps.T
    products += (1e-10 * products.trace() + 1e-300) * np.eye(len(steps))
    mix = np.linalg.solve(products / products.trace(), np.ones(len(steps)))
    return mix / mix.sum() @ iterates[1:]
