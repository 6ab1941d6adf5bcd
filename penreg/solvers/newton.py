"""The ordinary fit of a few columns, by damped Newton steps."""

from collections import deque
from functools import partial

import numpy as np

from penreg._typing import Array
from penreg.losses.quantile import QuantileLoss
from penreg.objective.base import Objective, Point
from penreg.penalties.bounds import Bounds
from penreg.solvers import linalg
from penreg.solvers.bounded_step import bounded_minimum
from penreg.solvers.quantile.exact import ordinary_fit
from penreg.solvers.secants import corrected_hessians

_KEPT_SECANTS = 12
_CLOSE = 1e-4  # after steps that gain less than this share of the loss, the curvature hardly changes
# From so many columns a Hessian costs several steps. It is then kept while the gain falls by so much a step.
_LEAST_COSTLY, _WORTH_KEEPING = 24, 0.05
# Along a separating ray each step gains 1/e of the one before, and dozens would be needed.
_ON_A_RAY, _LONGER_STEPS = (0.3, 0.45), (3, 9)
_MOST_HALVINGS, _MANY_HALVINGS = 60, 30


class _Steps:
    """Newton's steps, with a Hessian that learns from the steps before where it is inexact or costly."""

    def __init__(self, objective: Objective, ridge: Array | float, bounds: Bounds | None) -> None:
        likelihood, self._objective, self._ridge, self._bounds = (
            objective.likelihood,
            objective,
            ridge,
            bounds,
        )
        is_costly = objective.p >= _LEAST_COSTLY and not (
            objective.hessians_are_cheap or likelihood.quadratic
        )
        self._keeps = is_costly and likelihood.is_plainly_convex
        self._kept: Array | None = None
        self._secants: deque[tuple[Array, Array]] = deque(
            maxlen=0 if likelihood.has_exact_hessian else _KEPT_SECANTS
        )

    def at(self, point: Point, last_gain: float) -> tuple[Array, float]:
        """The step, and twice what it should gain."""
        if self._kept is not None:
            step, gain = self._solved(self._kept, point)
            if 0 <= gain < _WORTH_KEEPING * last_gain:
                return step, gain
        hessian = self._objective.hessian(point)
        for step, change in self._secants:
            pushed = hessian @ step
            if change @ step > 1e-8 * (pushed @ step) > 0:  # BFGS, however surprising the step was
                gained, lost = change / (change @ step), pushed / (pushed @ step)
                hessian = hessian + np.outer(change, gained) - np.outer(pushed, lost)
        self._kept = hessian if self._keeps else None
        return self._solved(hessian, point)

    def _solved(self, hessian: Array, point: Point) -> tuple[Array, float]:
        ridge = self._ridge
        slope = point.gradient + ridge * point.coef
        hessian = hessian + np.diag(ridge) if np.ndim(ridge) else hessian
        if self._bounds is None:
            step = -linalg.solve(hessian, slope)
        else:
            step = bounded_minimum(hessian, slope, point.coef, self._bounds) - point.coef
        return step, float(-slope @ step)

    def learn(self, before: Point, after: Point, is_close: bool) -> None:
        step, change = after.coef - before.coef, after.gradient - before.gradient
        if is_close:
            self._secants.append((step, change))
        if self._kept is not None:
            self._kept = corrected_hessians(self._kept[None], step[None], change[None], after.steps == 1)[0]


def _shortened(
    objective: Objective, point: Point, step: Array, ridge: Array | float, typical: float,
    bounds: Bounds | None,
) -> Point:  # fmt: skip
    """The first downhill point as the step is halved; `point` itself if there is none worth taking."""
    for halvings in range(_MOST_HALVINGS):
        coef = point.coef + step
        if bounds is not None:  # a sum that rounds must still land on the bound
            room, ahead = bounds.room(point.coef, step)
            coef = np.where(room <= 1, ahead, bounds.clip(coef))
        trial = objective.point(coef, point.steps + 1)
        if np.isfinite(trial.value):
            by_gradients = 0.5 * (point.gradient + trial.gradient) @ step
            change = objective.change(trial.value - point.value, by_gradients, typical)
            if (change := change + (ridge * (point.coef + 0.5 * step)) @ step) <= 0:
                is_rounding = halvings > _MANY_HALVINGS and change > -1e-14 * typical
                return point if is_rounding else trial
        step = step / 2
    return point


def _lengthened(objective: Objective, point: Point, trial: Point) -> Point:
    """Further on in the same direction, while a convex loss is still falling."""
    step = trial.coef - point.coef
    for multiple in _LONGER_STEPS:
        further = objective.point(point.coef + multiple * step, trial.steps)
        if not (np.isfinite(further.value) and further.gradient @ step < 0):
            break
        trial = further
    return trial


def newton(
    objective: Objective, start: Array, ridge: Array | float = 0.0, precision: float = 1e-20,
    maxiter: int = 200, bounds: Bounds | None = None,
) -> Point:  # fmt: skip
    """Minimize loss + sum(ridge * b^2) / 2 until a step gains less than `precision` of the loss."""
    if isinstance(objective.likelihood, QuantileLoss):  # it has kinks, and no Hessian to step by
        return ordinary_fit(objective, start, ridge, bounds)
    return objective.settled(
        partial(_descend, objective, start, ridge, precision, maxiter, bounds), lambda fit: fit.coef[None],
        route_matters=not objective.likelihood.convex, is_final=True,
    )  # fmt: skip


def _descend(
    objective: Objective, start: Array, ridge: Array | float, precision: float, maxiter: int,
    bounds: Bounds | None,
) -> Point:  # fmt: skip
    point, likelihood = objective.point(start if bounds is None else bounds.clip(start)), objective.likelihood
    typical, last_gain = abs(point.value), np.inf
    if objective.p == 0 or not np.isfinite(typical):
        return point
    steps, is_on_a_ray = _Steps(objective, ridge, bounds), False
    may_diverge = likelihood.can_separate and likelihood.is_plainly_convex and not np.any(ridge)
    may_diverge = may_diverge and bounds is None
    for _ in range(min(maxiter, 3) if likelihood.quadratic and bounds is None else maxiter):
        step, gain = steps.at(point, 0.0 if is_on_a_ray else last_gain)
        at_rounding = last_gain <= gain < 1e-14 * typical
        if at_rounding or not gain > precision * max(point.value, 1e-6 * typical):
            break
        if (trial := _shortened(objective, point, step, ridge, typical, bounds)) is point:
            break
        is_on_a_ray = may_diverge and _ON_A_RAY[0] < gain / last_gain < _ON_A_RAY[1]
        if is_on_a_ray:
            trial = _lengthened(objective, point, trial)
        steps.learn(point, trial, gain < _CLOSE * typical)
        point, last_gain = trial, gain
    return point
