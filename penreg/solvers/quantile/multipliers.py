"""The method of multipliers, with Newton's steps and exact line searches inside it.

Each round minimizes the program with its kinks rounded off over some width, and shifted by their dual values
so far. It then updates the dual values and narrows the width. The shift removes the bias of the rounding, so
the rounds reach the exact minimum while the width is still positive. Ties need no special care.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from penreg._typing import Array
from penreg.solvers.quantile.program import Program

_BALANCED = 1e-11  # the gradient that ends a round, for a column of size 1
_NARROWING, _NARROWEST, _MOST_ROUNDS = 0.1, 1e-10, 30
_WORTH_CUTTING = 300  # rows


@dataclass(eq=False)
class Iterate:
    """`values` are shift + residual / width. The dual values are the nearest allowed ones."""

    coef: Array
    values: Array
    shift: Array
    width: float
    steps: int = 0

    @classmethod
    def at(cls, program: Program, coef: Array, duals: Array, width: float) -> "Iterate":
        shift = program.nearest_duals(duals)
        return cls(coef, shift + (program.targets - program.times(coef)) / width, shift, width)

    def move(self, step: Array, change: Array) -> None:
        """Residuals are updated and not made anew, whose rounding the narrow width would magnify."""
        self.coef, self.values, self.steps = self.coef + step, self.values - change, self.steps + 1


def _step_length(program: Program, now: Iterate, step: Array, change: Array, slope: float) -> float:
    """Where the slope along the step is zero. But for groups it is piecewise linear, with a knot wherever a
    kink enters or leaves its rounded part."""
    single = slice(program.members.start)
    values, speed = now.values[single], change[single]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        first, second = (values - program.high[single]) / speed, (values - program.low[single]) / speed
    enters, leaves = np.maximum(np.minimum(first, second), 0.0), np.maximum(first, second)
    met, ridge = leaves > enters, float(program.ridge @ step**2)
    for horizon in (2.0, 1e30):  # a Newton step seldom has to be lengthened, and then meets few knots
        some = (met & (enters < horizon)).nonzero()[0]
        bends = program.weights[some] * speed[some] ** 2 * now.width
        knots = np.concatenate([[0.0], enters[some], np.minimum(leaves[some], horizon), [horizon]])
        order = knots.argsort()
        knots, bends = knots[order], np.concatenate([[0.0], bends, -bends, [0.0]])[order].cumsum()
        slopes = np.full(len(knots), slope)
        slopes[1:] += ((np.maximum(bends[:-1], 0.0) + ridge) * (knots[1:] - knots[:-1])).cumsum()
        if program.groups.count:
            length = _length_with_groups(program, now, change, knots, slopes)
            if length is not None:
                return length
        elif slopes[-1] >= 0:
            end = int((slopes >= 1e-9 * slope).argmax())  # beyond it the program may be flat
            share = min(slopes[end - 1] / (slopes[end - 1] - slopes[end]), 1.0)
            return float(knots[end - 1] + share * (knots[end] - knots[end - 1]))
    return float(knots[knots < horizon].max())


def _length_with_groups(
    program: Program, now: Iterate, change: Array, knots: Array, slopes: Array
) -> float | None:
    values, speed = now.values[program.members], change[program.members]
    forces, before = program.weights[program.members] * speed * now.width, program.in_balls(values)

    def slope_at(length: float) -> float:
        return float(
            np.interp(length, knots, slopes) + forces @ (before - program.in_balls(values - length * speed))
        )

    if abs(slope_at(1.0)) < -1e-3 * slopes[0]:
        return 1.0
    end = 2.0
    while slope_at(end) < 0:
        if (end := 10 * end) > knots[-1]:
            return None
    return float(brentq(slope_at, 0.0, end, xtol=1e-300, rtol=1e-10, disp=False))


def descend(program: Program, now: Iterate, most_steps: int, balanced: float = _BALANCED) -> bool:
    """Minimize the rounded program; whether that was done in so many steps."""
    for _ in range(most_steps):
        duals = program.nearest_duals(now.values)
        gradient = program.gradient(now.coef, duals)
        if (np.abs(gradient) <= balanced * program.sizes).all():
            return True
        step = program.newton_step(gradient, now.values, duals == now.values, now.width)
        if not (slope := float(gradient @ step)) < 0:
            return False
        change = program.times(step) / now.width
        length = _step_length(program, now, step, change, slope)
        now.move(length * step, length * change)
    return False


def _next_round(program: Program, now: Iterate, duals: Array) -> None:
    """Its first step keeps the kinks that were inside, which the narrower width would at first lose."""
    before, width = now.values, max(_NARROWING * now.width, _NARROWEST)
    is_inside = duals == before
    now.values, now.shift, now.width = duals + (before - now.shift) * (now.width / width), duals, width
    gradient = program.gradient(now.coef, np.where(is_inside, now.values, program.nearest_duals(now.values)))
    step = program.newton_step(gradient, before, is_inside, width)
    now.move(step, program.times(step) / width)


def converge(program: Program, now: Iterate, precision: float, most_steps: int, is_cut: bool = False) -> bool:
    """From a minimum of the rounded program, until each kink with an inner dual value is all but 0."""
    n = program.X.n
    for count in range(_MOST_ROUNDS):
        duals = program.nearest_duals(now.values)
        gaps = np.abs(duals - now.shift) * now.width
        if gaps[:n].max(initial=0.0) <= precision and gaps[n:] @ program.sizes[program.columns] <= precision:
            return True
        is_near = (now.values > program.low - 0.5) & (now.values < program.high + 0.5)
        is_near[n:] = True
        if (count or not is_cut) and n > _WORTH_CUTTING + 2 * np.count_nonzero(is_near[:n]):
            return _on_near_rows(program, now, is_near, precision, most_steps)
        _next_round(program, now, duals)
        if not descend(program, now, most_steps):
            return False
    return False


def _on_near_rows(program: Program, now: Iterate, is_near: Array, precision: float, most_steps: int) -> bool:
    """Rows far from the fit are taken to stay on their side. Those that do not are added for another try."""
    duals, n = program.nearest_duals(now.values), program.X.n
    while True:
        part = Iterate(now.coef, now.values[is_near], now.shift[is_near], now.width, now.steps)
        is_done = converge(program.on_rows(is_near, duals), part, precision, most_steps, is_cut=True)
        residuals = program.targets - program.times(part.coef)
        has_crossed = ~is_near & (residuals * duals < 0)
        now.steps = part.steps
        if not has_crossed.any():
            break
        is_near = is_near | has_crossed
        is_near[:n] |= np.abs(residuals[:n]) < 0.5 * now.width
    now.coef, now.width, now.shift, now.values = part.coef, part.width, duals, duals + residuals / part.width
    now.shift[is_near], now.values[is_near] = part.shift, part.values
    return is_done
