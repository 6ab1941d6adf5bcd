"""Barrodale and Roberts' simplex method for a weighted lasso, which goes on from where it last stopped.

Every row and every coefficient is a kink; a coefficient is its own residual. At a vertex, as many kinks are
*tight*, with a zero residual, as there are columns in use. The other n are *loose*. A pivot lets one tight
kink go, passes loose ones for as long as the objective falls, and makes the last of them tight.
"""

import numpy as np
from scipy.linalg.blas import dger

from penreg._typing import Array
from penreg.objective.matrix import Matrix

_NUDGE = 1e-8  # of the scale. It parts tied rows, among which pivots could circle, and is undone at the end.
_BALANCED, _LEAST_SPEED = 1e-12, 1e-10


class Simplex:
    """Kink i < n is a row, and kink n + j is the coefficient j times the size of its column."""

    def __init__(self, X: Matrix, y: Array, weights: Array, q: float, sizes: Array) -> None:
        self.X, self.y, self.sizes = X, y, sizes
        self.low, self.high = (np.append(weights * slope, np.zeros(X.p)) for slope in (q - 1, q))
        self.restart()

    def restart(self) -> None:
        n = self.X.n
        self.tight, self.loose = np.zeros(0, dtype=int), np.arange(n)
        self.table = np.zeros((0, n))  # how far each loose residual moves with each tight one
        self.residuals = self.y + _NUDGE * np.random.default_rng(0).uniform(-1, 1, n)
        self.sides = np.where(self.residuals > 0, 1.0, -1.0)

    def _use(self, columns: Array) -> None:
        """These columns, and any others that are nonzero now."""
        n, is_wanted = self.X.n, np.zeros(len(self.low), dtype=bool)
        is_wanted[:n] = is_wanted[n + columns] = True
        kept = is_wanted[self.tight]
        is_wanted[self.tight] = is_wanted[self.loose] = False
        if not len(new := is_wanted.nonzero()[0]):
            return
        values = np.zeros((n + 1, len(new)))  # the last row stands for every coefficient
        values[:n] = self.X.dense(new - n) / self.sizes[new - n]
        added = values[np.minimum(self.tight, n)].T @ self.table - values[np.minimum(self.loose, n)].T
        self.table, self.tight = np.vstack([self.table[kept], added]), np.append(self.tight[kept], new)

    def solve(self, columns: Array, slopes: Array, most_pivots: int) -> tuple[Array, Array]:
        """The coefficients and each row's weighted dual value, under these `slopes` of all the columns."""
        n = self.X.n
        self.high[n:] = slopes / self.sizes
        self.low[n:] = -self.high[n:]
        if np.isinf(self.high[self.loose]).any():
            self.restart()
        self._use(columns)
        if len(self.tight):
            self._pivot_down(most_pivots)
        forces, coef = np.zeros(len(self.low)), np.zeros(len(self.low))
        forces[self.loose] = self._forces()
        forces[self.tight] = -self.table @ forces[self.loose]
        coef[self.loose] = self.residuals
        # Put the tight rows on the fit, which undoes both the nudge and the rounding of the pivots.
        is_row, used = self.tight < n, self.loose[self.loose >= n] - n
        rows, misses = self.tight[is_row], np.zeros(len(self.tight))
        misses[is_row] = self.y[rows] - self.X.rows(rows).dense(used) @ (coef[n + used] / self.sizes[used])
        coef[self.loose] -= misses @ self.table
        return coef[n:] / self.sizes, forces[:n]

    def _forces(self) -> Array:
        return np.where(self.sides > 0, self.high[self.loose], self.low[self.loose])

    def _pivot_down(self, most_pivots: int) -> None:
        """Along the steepest edge, whose lengths are updated as Goldfarb and Reid (1977) do it."""
        table, tight, loose, residuals, sides = self.table, self.tight, self.loose, self.residuals, self.sides
        low, high, jumps = self.low[tight], self.high[tight], self.high[loose] - self.low[loose]
        gradient, squares = table @ self._forces(), np.vecdot(table, table) + 1
        for _ in range(most_pivots):
            gains = np.maximum(-gradient - high, gradient + low)
            freed = (np.maximum(gains - _BALANCED, 0.0) ** 2 / squares).argmax()
            if gains[freed] <= _BALANCED:
                return
            side, edge = -1.0 if gradient[freed] > 0 else 1.0, table[freed].copy()
            closing = -side * sides * edge
            met = (closing > _LEAST_SPEED).nonzero()[0]
            lengths = residuals[met] * sides[met] / closing[met]
            order = lengths.argsort()
            met = met[order]
            count = (closing[met] * jumps[met]).cumsum().searchsorted(gains[freed] - _BALANCED)
            if count == len(met):  # only rounding can make an edge seem endless
                return
            held, passed, length = met[count], met[:count], side * max(lengths[order[count]], 0.0)
            residuals += length * edge
            if count:
                sides[passed] *= -1
                gradient += table[:, passed] @ (sides[passed] * jumps[passed])

            pivot, kink = edge[held], loose[held]
            shares, along = table[:, held] / pivot, gradient[freed] + (high if side > 0 else low)[freed]
            square = edge @ edge + 1
            squares += shares * (shares * square - 2 * (table @ edge))
            gradient -= shares * along
            squares[freed] = square / pivot**2
            gradient[freed] = along / pivot - (self.high if sides[held] > 0 else self.low)[kink]
            np.maximum(squares, 1.0, out=squares)
            edge[held] += 1
            dger(-1.0, edge, shares, a=table.T, overwrite_a=True)
            edge[held] = 1.0
            table[freed] = edge / pivot
            residuals[held], sides[held], jumps[held] = length, side, high[freed] - low[freed]
            loose[held], tight[freed] = tight[freed], kink
            low[freed], high[freed] = self.low[kink], self.high[kink]
