"""Coordinate descent on the few blocks that can matter at the next lambdas."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import MOST_KEPT_CELLS, Point
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.cd import kernels
from penreg.solvers.last_step import is_small, will_converge
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import SATURATED_EVENTS, Solutions, is_out_of_range

_MAX_SWEEPS = 500  # on one model
# No step is longer than about this many times the first coefficient's, however flat the loss has become.
_LONGEST_STEP = 1e3
_HARMLESS_DAMPING = 1e-6

Places = list[Point] | Array  # of several fits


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
        self.penalty_weights = penalty_term.penalty_weights[chosen]
        bounds = penalty_term.bounds and penalty_term.bounds.take(self.columns)
        self.limits = np.tile([-np.inf, np.inf], (len(self.columns), 1))
        if bounds is not None:
            self.limits[:, 0], self.limits[:, 1] = bounds.lower, bounds.upper
        self.penalty_term = replace(
            penalty_term, blocks=self.blocks, penalty_weights=self.penalty_weights,
            fixed_at_zero=penalty_term.fixed_at_zero[chosen], bounds=bounds,
        )  # fmt: skip
        needs = penalty_term.needs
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
    def _propose(self, lam: float, target: float) -> tuple[float, Array, float]:
        """The current violation, the model's minimum, and the rise of the penalty from here to there."""

    def follow(self, previous: "WorkingSet") -> None:  # noqa: B027
        """Take over what is of use from the set before, on the same path."""

    def _learn(self, step: Array, gradient_change: Array) -> None:  # noqa: B027
        """Improve the model from a step that was taken."""

    def _is_worth_renewing(self, progress: float) -> bool:
        return True

    def _trust(self, coef: Array) -> bool:
        """Take a last small step on the model's word, if that is safe."""
        return False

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
        while True:
            worst, trial, penalty_change = self._propose(lam, target)
            if worst <= target or steps == maxiter or failures > 40:
                return worst, steps
            if not fresh and failures == 0 and self._is_worth_renewing(worst / previous):
                self._renew()
                fresh = True
                continue
            steps += 1
            may_trust = not (self.problem.is_final or failures)
            if may_trust and will_converge(worst, previous, target) and self._trust(trial):
                return target, steps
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

    def solve(self, lams: Array, start: Array, target: float, maxiter: int) -> tuple[Solutions, Places]:
        """The solutions from `start` on, also as places of the objective. It may end before the last."""
        self._move_to(start)
        floor = SATURATED_EVENTS * self.problem.null.value if self.problem.likelihood.has_events else -np.inf
        rows, points, keeps_rows = [], [], len(lams) * self.problem.n <= MOST_KEPT_CELLS
        for lam in lams:
            worst, steps = self._solve_one(lam, target, maxiter)
            rows.append((self.point.coef, self.point.value, worst, steps))
            points.append(self.point if keeps_rows else self.point.without_rows())
            if self.point.value < floor or worst > target:
                break
        coefs, values, violations, counts = map(np.array, zip(*rows))
        places = coefs if any(point.eta_gradient is None for point in points) else points
        return Solutions(lams[: len(rows)], self.columns, coefs, values, violations, counts), places


class GramSet(WorkingSet):
    """The model is a Hessian, kept over many steps and corrected after each by the BFGS formula.

    Near separation the Hessian is all but singular, and the model's minimum lies far beyond where it holds.
    So it is damped, as by Levenberg and Marquardt: more after a refused step, and less after a good one.
    """

    _damping = _used_damping = 0.0
    _worst = np.inf
    _reduction = 1e-3  # the share of its violation to which a model is solved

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

    def _trust(self, coef: Array) -> bool:
        here, step = self.point, coef - self.point.coef
        if self._damping > _HARMLESS_DAMPING or not is_small(
            step, here.coef, here.gradient, self.problem.null.value
        ):
            return False
        pushed, self._worst = self.hessian @ step, np.inf
        self.point = Point(coef, here.value + (here.gradient + pushed / 2) @ step, here.gradient + pushed)
        return True

    def descend(
        self, lams: Array, hessians: Array, origins: Array, gradients: Array, target: float,
        reduction: float = 0.0, sweeps: int = _MAX_SWEEPS,
    ) -> tuple[Array, Array]:  # fmt: skip
        """The minima of the models and a report on each, as `kernels.descend` defines them."""
        coefs, report = np.empty((len(lams), len(self.columns))), np.empty((len(lams), 5))
        kernels.descend(
            self.table, hessians, origins, gradients, self.blocks.starts, self.penalty_weights, self.limits,
            self.sparse_share * lams, self.ridge_share * lams, target, reduction, sweeps, coefs, report,
        )  # fmt: skip
        return coefs, report

    def descend_from_here(
        self, lams: Array, target: float, reduction: float = 0.0, sweeps: int = _MAX_SWEEPS
    ) -> tuple[Array, Array]:
        here = np.array([self.point.coef]), np.array([self.point.gradient])
        return self.descend(lams, self.hessian[None], *here, target, reduction, sweeps)

    def _propose(self, lam: float, target: float) -> tuple[float, Array, float]:
        least = min(self._worst, lam) / (_LONGEST_STEP * self.problem.gradient_scale)
        self._used_damping = max(self._damping, least)
        diagonal = self.hessian.reshape(-1)[:: len(self.columns) + 1]
        undamped = diagonal.copy()
        diagonal += self._used_damping * self._stiffness
        coefs, report = self.descend_from_here(np.array([lam]), target, self._reduction)
        diagonal[:] = undamped
        worst, _, _, before, after = report[0].tolist()
        self._worst = worst if worst > target else np.inf
        return worst, coefs[0], after - before


class ConvexGramSet(GramSet):
    """With the savings that could lead a concave penalty to another local minimum."""

    longest_span, _reduction = 8, 2e-2  # the model's own error leaves a few percent anyway

    def _renew(self) -> None:
        super()._renew()
        self._curvature = self.objective.mean_curvature(self.point)

    def _solve_one(self, lam: float, target: float, maxiter: int) -> tuple[float, int]:
        # Along a path the rows' curvatures change together, which BFGS learns only one direction at a time.
        if (curvature := self.objective.mean_curvature(self.point)) > 0 and self._curvature > 0:
            self.hessian *= curvature / self._curvature
        self._curvature = curvature
        return super()._solve_one(lam, target, maxiter)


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
