"""The ordinary fit of a few columns, by damped Newton steps."""

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.objective.matrix import Matrix
from penreg.solvers import linalg

_KEPT_SECANTS = 12
_CLOSE = 1e-4  # after steps that gain less than this share of the loss, the curvature hardly changes


class Point(NamedTuple):
    coef: Array
    eta: Array
    value: float
    gradient: Array
    steps: int = 0


def evaluate(X: Matrix, loss: Loss, coef: Array, steps: int = 0) -> Point:
    eta = X.times(coef)
    value, slope = loss.evaluate(eta)
    if not np.isfinite(value):
        return Point(coef, eta, np.inf, np.zeros_like(coef), steps)
    return Point(coef, eta, float(value), X.transposed_times(slope), steps)


def loss_change(measured: Any, by_gradients: Any, typical: float) -> Any:
    """The change in a loss over a step.

    Near the optimum a difference of two values is all rounding, while the trapezoid rule on the two
    gradients is exact to third order. So that rule is trusted wherever the two nearly agree.
    """
    return np.where(np.abs(measured - by_gradients) <= 1e-8 * typical, by_gradients, measured)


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


def newton(
    X: Matrix,
    loss: Loss,
    start: Array,
    ridge: Any = 0.0,
    gram: Array | None = None,
    precision: float = 1e-20,
    maxiter: int = 200,
) -> Point:
    """Minimize loss + sum(ridge * b^2) / 2 until a step gains less than `precision` of the loss.

    `gram` is the Hessian of a quadratic loss, if the caller has it.
    """
    point = evaluate(X, loss, start)
    typical, hessian, last_gain = abs(point.value), gram, np.inf
    if X.p == 0 or not np.isfinite(typical):
        return point
    secants: deque[tuple[Array, Array]] = deque(maxlen=0 if loss.has_exact_hessian else _KEPT_SECANTS)
    for steps in range(1, (min(maxiter, 3) if loss.quadratic else maxiter) + 1):
        if hessian is None or not loss.quadratic:
            hessian = _corrected(loss.hessian(X, point.eta), secants)
        slope = point.gradient + ridge * point.coef
        step = -linalg.solve(hessian + np.diag(ridge) if np.ndim(ridge) else hessian, slope)
        gain = -slope @ step
        at_rounding = last_gain <= gain < 1e-14 * typical
        if at_rounding or not gain > precision * max(point.value, 1e-6 * typical):
            break
        last_gain = gain
        for _ in range(60):
            trial = evaluate(X, loss, point.coef + step, steps)
            if np.isfinite(trial.value):
                by_gradients = 0.5 * (point.gradient + trial.gradient) @ step
                change = loss_change(trial.value - point.value, by_gradients, typical)
                if change + (ridge * (point.coef + 0.5 * step)) @ step <= 0:
                    break
            step = step / 2
        else:
            break
        if gain < _CLOSE * typical:
            secants.append((step, trial.gradient - point.gradient))
        point = trial
    return point
