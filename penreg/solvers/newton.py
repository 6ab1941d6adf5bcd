"""The ordinary fit of a few columns, by damped Newton steps."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Objective, Point
from penreg.solvers import linalg
from penreg.solvers.secants import corrected_hessians

_KEPT_SECANTS = 12
_CLOSE = 1e-4  # after steps that gain less than this share of the loss, the curvature hardly changes
# From so many columns a Hessian costs several steps. It is then kept while the gain falls by so much a step.
_LEAST_COSTLY, _WORTH_KEEPING = 24, 0.05


def _corrected(hessian: Array, secants: Iterable[tuple[Array, Array]]) -> Array:
    """An approximate Hessian, made by the BFGS formula to agree with what the last steps found."""
    for step, change in secants:
        pushed = hessian @ step
        if change @ step > 1e-8 * (pushed @ step) > 0:
            hessian = (
                hessian
                + np.outer(change, change / (change @ step))
                - np.outer(pushed, pushed / (pushed @ step))
            )
    return hessian


def _step(hessian: Array, ridge: Array | float, slope: Array) -> tuple[Array, float]:
    """Newton's step, and twice what it should gain."""
    step = -linalg.solve(hessian + np.diag(ridge) if np.ndim(ridge) else hessian, slope)
    return step, float(-slope @ step)


def newton(
    objective: Objective, start: Array, ridge: Array | float = 0.0, precision: float = 1e-20,
    maxiter: int = 200,
) -> Point:  # fmt: skip
    """Minimize loss + sum(ridge * b^2) / 2 until a step gains less than `precision` of the loss."""
    point, likelihood = objective.point(start), objective.likelihood
    typical, last_gain = abs(point.value), np.inf
    if objective.p == 0 or not np.isfinite(typical):
        return point
    secants: deque[tuple[Array, Array]] = deque(maxlen=0 if likelihood.has_exact_hessian else _KEPT_SECANTS)
    is_costly = not (objective.hessians_are_cheap or likelihood.quadratic) and objective.p >= _LEAST_COSTLY
    is_costly, kept = is_costly and likelihood.has_exact_hessian and likelihood.convex, None
    for steps in range(1, (min(maxiter, 3) if likelihood.quadratic else maxiter) + 1):
        slope, gain = point.gradient + ridge * point.coef, np.inf
        if kept is not None:
            hessian = kept
            step, gain = _step(hessian, ridge, slope)
        if kept is None or not 0 <= gain < _WORTH_KEEPING * last_gain:
            hessian = _corrected(objective.hessian(point), secants)
            step, gain = _step(hessian, ridge, slope)
        at_rounding = last_gain <= gain < 1e-14 * typical
        if at_rounding or not gain > precision * max(point.value, 1e-6 * typical):
            break
        last_gain = gain
        for _ in range(60):
            trial = objective.point(point.coef + step, steps)
            if np.isfinite(trial.value):
                by_gradients = 0.5 * (point.gradient + trial.gradient) @ step
                change = objective.change(trial.value - point.value, by_gradients, typical)
                if change + (ridge * (point.coef + 0.5 * step)) @ step <= 0:
                    break
            step = step / 2
        else:
            break
        if gain < _CLOSE * typical:
            secants.append((step, trial.gradient - point.gradient))
        if is_costly:
            kept = corrected_hessians(
                hessian[None], step[None], (trial.gradient - point.gradient)[None], steps == 1
            )[0]
        point = trial
    return point
