"""The minimum of the check loss under a convex penalty, and the subgradient that proves it."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.losses.quantile import QuantileLoss
from penreg.objective.base import Objective, Point
from penreg.objective.matrix import Matrix
from penreg.objective.penalty_term import Blocks, feasible_part
from penreg.objective.rows import rows_of
from penreg.penalties.bounds import Bounds
from penreg.solvers.quantile.multipliers import Iterate, converge, descend
from penreg.solvers.quantile.program import ConvexPenalty, Program
from penreg.solvers.quantile.simplex import Simplex

EXACT = 1e-11  # of the scale: how near the fit a row must be, to have a dual value between q - 1 and q
_BALANCED = 1e-10  # a gradient that counts as zero, for a column of size 1

# The rest changes only the speed.
# A pivot passes over every row, so the simplex takes only so many, and so many more for each column.
_SIMPLEX_ROWS, _SIMPLEX_ROWS_PER_COLUMN, _MOST_SIMPLEX_ROWS = 3000, 20, 10_000
_NEARLY_PULLED, _FEWEST_ADDED = 0.9, 20
_MOST_DENSE_CELLS = 2**24
# The multipliers first try a narrow width, for so many steps times the columns per row. If the start was too
# far off for that, they begin again at a share of the standard error of a fitted value.
_NARROW, _QUICK_STEPS, _WIDE = 1e-3, 300, 0.3


class ExactFits:
    """Fits of one objective, each near the one before. Inside, the response is in units of its scale."""

    def __init__(self, objective: Objective, precision: float = EXACT, may_pivot: bool = True) -> None:
        self.objective, self.precision = rows_of(objective, "Quantile regression"), precision
        assert isinstance(self.objective.loss, QuantileLoss)
        most_rows = min(_SIMPLEX_ROWS + _SIMPLEX_ROWS_PER_COLUMN * objective.p, _MOST_SIMPLEX_ROWS)
        self.loss, self._may_pivot = self.objective.loss, may_pivot and objective.n <= most_rows
        self._y, self._columns = self.loss.net_y / self.loss.scale, np.zeros(0, dtype=int)
        self._X = Matrix(np.zeros((objective.n, 0)))

    @cached_property
    def _sizes(self) -> Array:
        squares = self.objective.column_squares()
        return np.sqrt(np.where(squares > 0, squares, 1.0))

    @cached_property
    def _simplex(self) -> Simplex:
        X = self.objective.X
        X = X if X.storage.is_dense or X.n * X.p > _MOST_DENSE_CELLS else Matrix(X.dense())
        return Simplex(X, self._y, self.loss.weights, self.loss.q, self._sizes)

    def _on_columns(self, columns: Array) -> Matrix:
        if not np.array_equal(columns, self._columns):
            X, self._columns = self.objective.X, columns
            is_small = X.n * len(columns) <= _MOST_DENSE_CELLS
            self._X = (
                Matrix(np.ascontiguousarray(X.dense(columns))) if is_small else X.take(columns).by_rows()
            )
        return self._X

    def certified(self, coef: Array, duals: Array | float = 0.0, eta: Array | None = None) -> Point:
        """The fit with a true subgradient: the `duals` count only in the rows that lie on the fit."""
        loss, X = self.loss, self.objective.X
        eta = X.times(coef) if eta is None else eta
        if self.precision == EXACT or not np.ndim(duals):
            sides = loss.sides(loss.with_offset(eta))
            duals = np.where(sides == 0, np.clip(duals, loss.q - 1, loss.q), loss.q - (sides < 0))
        residuals, eta_gradient = loss.net_y - eta, -loss.weights * duals
        value = float(loss.weights @ (residuals * (loss.q - (residuals < 0))))
        return Point(coef, value, X.transposed_times(eta_gradient), 0, eta, eta_gradient)

    def minimum(self, penalty: ConvexPenalty, start: Point) -> Point:
        """Only the blocks that are nonzero, or are pulled away from zero, take part in a solve."""
        blocks, slopes, fit = penalty.blocks, penalty.slopes, start
        sizes = blocks.norms(self._sizes) / np.sqrt(blocks.widths)
        chosen = ((blocks.norms(start.coef) > 0) | (slopes == 0)) & np.isfinite(slopes)
        by_pivots, is_solved = self._may_pivot and penalty.is_lasso, False
        while (is_off := penalty.violations(fit) > _BALANCED * sizes).any():
            if is_solved and not (is_off & ~chosen).any():
                if not by_pivots:
                    break
                by_pivots = False  # the table has lost too many digits
                self._simplex.restart()
            pull = blocks.norms(feasible_part(penalty.bounds, 0.0, fit.gradient))
            pulled = np.flatnonzero((pull > _NEARLY_PULLED * slopes) & ~chosen)
            order = np.argsort((slopes - pull)[pulled] / sizes[pulled])
            chosen[pulled[order[: max(_FEWEST_ADDED, chosen.sum())]]] = True
            columns, is_solved = blocks.columns(chosen), True
            if by_pivots:
                fit = self._by_pivots(columns, blocks.spread(slopes))
            else:
                fit = self._by_multipliers(columns, penalty.take(chosen), blocks.spread(sizes)[columns], fit)
            chosen |= blocks.norms(fit.coef) > 0
        return fit

    def _by_pivots(self, columns: Array, slopes: Array) -> Point:
        coef, forces = self._simplex.solve(columns, slopes, 1000 + 50 * len(columns))
        coef[np.abs(coef) * self._sizes <= EXACT] = 0.0
        return self.certified(coef * self.loss.scale, forces / self.loss.weights)

    def _by_multipliers(self, columns: Array, penalty: ConvexPenalty, sizes: Array, start: Point) -> Point:
        loss, scale, X, n = self.loss, self.loss.scale, self._on_columns(columns), self.objective.n
        bounds = penalty.bounds and penalty.bounds.over(np.full(len(columns), scale))
        scaled = ConvexPenalty(penalty.blocks, penalty.slopes, penalty.ridge * scale, bounds)
        program = Program.of(X, self._y, loss.weights, loss.q, scaled, sizes)
        coef, most_steps = start.coef[columns] / scale, 200 + 10 * len(columns)
        # What the rows leave of the gradient, a coefficient's own kinks must balance.
        left = (start.gradient[columns] + scaled.ridge * coef)[program.columns] / program.weights[n:]
        assert start.eta_gradient is not None
        duals = np.concatenate([-start.eta_gradient / loss.weights, left])
        now = Iterate.at(program, coef, duals, _NARROW)
        if self.precision > EXACT or not descend(program, now, 3 + _QUICK_STEPS * len(columns) // n):
            duals[:n] = 0.0
            now = Iterate.at(program, coef, duals, _WIDE * np.sqrt(max(len(columns), 1) / loss.nobs))
            descend(program, now, most_steps)
        converge(program, now, self.precision, most_steps)
        duals, found, coef = program.nearest_duals(now.values), now.coef.copy(), np.zeros(self.objective.p)
        is_held = (duals == now.values)[n:]
        found[program.columns[is_held]] = program.targets[n:][is_held]
        found[np.abs(found) * (sizes + scaled.ridge / sizes) <= EXACT] = 0.0
        found *= scale
        coef[columns] = found = found if penalty.bounds is None else penalty.bounds.snapped(found)
        return self.certified(coef, duals[:n], X.times(found))._replace(steps=now.steps)


def ordinary_fit(objective: Objective, start: Array, ridge: Array | float, bounds: Bounds | None) -> Point:
    """What `newton` gives for a smooth loss.

    Where many dual vectors are optimal, that of the multipliers treats equal rows alike, and a simplex's does
    not. The grid of lambdas starts from the empty model's.
    """
    zeros, fits = np.zeros(objective.p), ExactFits(objective, may_pivot=False)
    penalty = ConvexPenalty(Blocks(np.arange(objective.p + 1)), zeros, ridge + zeros, bounds)
    return fits.minimum(penalty, fits.certified(start if bounds is None else bounds.clip(start)))
