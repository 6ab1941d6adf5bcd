"""Newton's step where the coefficients have bounds: the minimum of a quadratic model in a box."""

import numpy as np

from penreg._typing import Array
from penreg.penalties.bounds import Bounds
from penreg.solvers import linalg

_DAMPING = 1e-13  # of the diagonal, so that aliased columns still give one step


def _on_face(hessian: Array, gradient: Array, coef: Array, bounds: Bounds, is_moving: Array) -> Array:
    """The step of the moving coefficients, without those that it would push straight through a bound."""
    while True:
        step, index = np.zeros_like(coef), np.flatnonzero(is_moving)
        step[index] = -linalg.solve(hessian[np.ix_(index, index)], gradient[index])
        is_stopped = bounds.room(coef, step)[0] <= 0
        if not is_stopped.any():
            return step
        is_moving = is_moving & ~is_stopped


def bounded_minimum(hessian: Array, gradient: Array, start: Array, bounds: Bounds) -> Array:
    """Of the model with this `gradient` at `start`, by an active set. Every move is downhill.

    A coefficient leaves its bound only once the others are at their minimum, so no face is visited twice.
    """
    hessian = hessian + _DAMPING * np.diag(hessian.diagonal())
    coef, is_settled = start, True
    for _ in range(20 + 5 * len(start)):
        is_inside = ~bounds.reached(coef)
        is_moving = is_inside | (is_settled & ~bounds.stops(coef, gradient))
        step = _on_face(hessian, gradient, coef, bounds, is_moving)
        if is_settled and coef is not start and not step[~is_inside].any():
            break
        room, ahead = bounds.room(coef, step)
        length = min(room.min(initial=np.inf), 1.0)
        trials = np.array([np.where(room <= each, ahead, coef + each * step) for each in (length, 1.0)])
        pushed = (trials - coef) @ hessian
        best = np.argmin(np.vecdot(gradient + pushed / 2, trials - coef))
        coef, gradient, is_settled = trials[best], gradient + pushed[best], length == 1
    return coef
