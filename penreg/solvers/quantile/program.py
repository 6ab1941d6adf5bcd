"""The convex problem that every quantile fit comes down to, written as a sum of kinks.

A kink is weight * max(low * r, high * r), for a residual r that is linear in the coefficients. A row is one,
with the slopes q - 1 and q. So is a lasso term, with r = -b, and a bound, with one infinite slope. Each has a
dual value between its two slopes. A group's norm has a vector of them, which lies in a ball.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Point
from penreg.objective.matrix import Matrix
from penreg.objective.penalty_term import Blocks, feasible_part
from penreg.penalties.bounds import Bounds
from penreg.solvers import linalg

_DAMPING = 1e-12  # of the Hessian's diagonal, which is singular until enough rows lie on the fit
_COLUMN_WEIGHT = 0.1  # of a kink in one coefficient, beside the rows' total of 1; it changes only the speed


@dataclass(frozen=True, eq=False)
class ConvexPenalty:
    """sum_g slopes[g] |b_g| + sum_j ridge[j] b_j^2 / 2, within the bounds."""

    blocks: Blocks
    slopes: Array
    ridge: Array
    bounds: Bounds | None

    @property
    def is_lasso(self) -> bool:
        return self.bounds is None and not (self.ridge.any() or self.slopes[self.blocks.widths > 1].any())

    def violations(self, fit: Point) -> Array:
        """Each block's distance from the conditions for a minimum."""
        blocks, is_zero = self.blocks, self.blocks.norms(fit.coef) == 0
        with np.errstate(invalid="ignore"):
            push = np.where(fit.coef == 0, 0.0, blocks.spread(self.slopes) * blocks.directions(fit.coef))
        rest = feasible_part(self.bounds, fit.coef, fit.gradient + self.ridge * fit.coef + push)
        return blocks.norms(rest) - np.where(is_zero, self.slopes, 0.0)

    def take(self, chosen: Array) -> "ConvexPenalty":
        columns = self.blocks.columns(chosen)
        bounds = None if self.bounds is None else self.bounds.take(columns)
        return ConvexPenalty(self.blocks.take(chosen), self.slopes[chosen], self.ridge[columns], bounds)


@dataclass(frozen=True, eq=False)
class Program:
    """The kinks are the rows of X, then those in single coefficients, and last the groups' members."""

    X: Matrix
    targets: Array  # a kink's residual is its target less its row times the coefficients
    weights: Array
    low: Array
    high: Array
    columns: Array  # of the kinks that follow the rows
    groups: Blocks
    radii: Array
    ridge: Array
    sizes: Array  # the root mean square of each column
    pull: Array  # the gradient of rows that have been set aside

    @classmethod
    def of(
        cls, X: Matrix, y: Array, weights: Array, q: float, penalty: ConvexPenalty, sizes: Array
    ) -> "Program":
        blocks, bounds, is_shrunk = penalty.blocks, penalty.bounds, penalty.slopes > 0
        is_group, slopes = is_shrunk & (blocks.widths > 1), blocks.spread(penalty.slopes)
        stiffness = _COLUMN_WEIGHT * sizes**2
        single, members = blocks.columns(is_shrunk & ~is_group), blocks.columns(is_group)
        reach = slopes / stiffness
        parts: list[tuple[Array, Array | float, Array | float, Array | float]] = [
            (single, 0.0, -reach[single], reach[single])
        ]
        if bounds is not None:
            floored, capped = (np.flatnonzero(np.isfinite(side)) for side in (bounds.lower, bounds.upper))
            parts += [
                (floored, bounds.lower[floored], 0.0, np.inf),
                (capped, bounds.upper[capped], -np.inf, 0.0),
            ]
        parts.append((members, 0.0, -np.inf, np.inf))
        columns = np.concatenate([part[0] for part in parts])
        targets, low, high = np.empty((3, len(y) + len(columns)))
        targets[: (end := len(y))], low[:end], high[:end] = y, q - 1, q
        for own, *values in parts:
            span = slice(end, end := end + len(own))
            targets[span], low[span], high[span] = values
        radii = reach[blocks.starts[:-1][is_group]]
        return cls(
            X, targets, np.concatenate([weights, stiffness[columns]]), low, high, columns,
            blocks.take(is_group), radii, penalty.ridge, sizes, np.zeros(X.p),
        )  # fmt: skip

    @cached_property
    def members(self) -> slice:
        """The kinks of the groups."""
        return slice(len(self.targets) - self.groups.starts[-1], None)

    def times(self, coef: Array) -> Array:
        return np.concatenate([self.X.times(coef), coef[self.columns]])

    def gradient(self, coef: Array, duals: Array) -> Array:
        forces, n = self.weights * duals, self.X.n
        by_columns = np.bincount(self.columns, forces[n:], len(coef))
        return self.pull + self.ridge * coef - self.X.transposed_times(forces[:n]) - by_columns

    def in_balls(self, values: Array) -> Array:
        """The nearest dual values of the groups."""
        return values * self.groups.spread(self.radii / np.maximum(self.groups.norms(values), self.radii))

    def nearest_duals(self, values: Array) -> Array:
        duals = np.minimum(np.maximum(values, self.low), self.high)
        if self.groups.count:
            duals[self.members] = self.in_balls(values[self.members])
        return duals

    def on_rows(self, kept: Array, duals: Array) -> "Program":
        """With only the marked kinks. The other rows stay on their side of the fit, at these dual values."""
        n = self.X.n
        pull = self.pull - self.X.transposed_times((self.weights * duals * ~kept)[:n])
        return replace(
            self, X=self.X.rows(np.flatnonzero(kept[:n])), targets=self.targets[kept],
            weights=self.weights[kept], low=self.low[kept], high=self.high[kept], pull=pull,
        )  # fmt: skip

    def newton_step(self, gradient: Array, values: Array, is_inside: Array, width: float) -> Array:
        """When the kinks are rounded off over this `width`, only those inside it have any curvature."""
        n, p = self.X.n, self.X.p
        rows = is_inside[:n].nonzero()[0]
        X, weights = self.X.rows(rows), self.weights[rows]
        diagonal = width * self.ridge + np.bincount(self.columns, self.weights[n:] * is_inside[n:], p)
        damping = _DAMPING * self.sizes**2 * (weights.sum() + self.weights[0])
        if p > 2 * len(rows) + 100 and not self.groups.count:
            return -width * _through_rows(X.dense() * np.sqrt(weights)[:, None], diagonal, damping, gradient)
        hessian = X.gram(weights) if len(rows) else np.zeros((p, p))
        hessian.flat[:: p + 1] += diagonal + damping
        if self.groups.count:
            self._add_groups(hessian, values[self.members], ~is_inside[self.members])
        return -width * linalg.solve(hessian, gradient)

    def _add_groups(self, hessian: Array, values: Array, is_outside: Array) -> None:
        """A nonzero group's norm bends across its direction, and not along it."""
        groups, columns = self.groups, self.columns[-len(values) :]
        shares = groups.spread(self.radii / np.maximum(groups.norms(values), self.radii))
        bends, owner = (
            self.weights[self.members] * shares * is_outside,
            groups.spread(np.arange(groups.count)),
        )
        along = groups.directions(values) * np.sqrt(bends)
        hessian[np.ix_(columns, columns)] += np.diag(bends) - np.outer(along, along) * (
            owner == owner[:, None]
        )


def _through_rows(root: Array, diagonal: Array, damping: Array, right: Array) -> Array:
    """Solve root' root + diag(diagonal + damping), by Woodbury's identity for the stiff columns."""
    is_stiff = diagonal > damping
    loose, scaled = root[:, ~is_stiff], root * np.divide(1, diagonal, out=0 * diagonal, where=is_stiff)
    inner = linalg.inverse(np.eye(len(root)) + scaled @ root.T)
    through, crossed = scaled @ right, loose.T @ inner
    own = linalg.solve(crossed @ loose + np.diag(damping[~is_stiff]), right[~is_stiff] - crossed @ through)
    solution = np.divide(right, diagonal, out=0 * right, where=is_stiff)
    solution -= inner @ (through + loose @ own) @ scaled
    solution[~is_stiff] = own
    return solution
