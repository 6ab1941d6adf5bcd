"""An objective with its blocks of columns, and the fits of it that do not depend on lambda."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.base import MOST_KEPT_CELLS, Expansion, Objective, Place, Point, Smooth
from penreg.objective.penalty_term import Blocks, feasible_part
from penreg.objective.rows import RowObjective
from penreg.penalties.bounds import Bounds
from penreg.solvers import linalg
from penreg.solvers.newton import newton
from penreg.solvers.row_space import RowSpace
from penreg.solvers.separation import diverging_columns

LARGEST_RANK_CHECK = 1000  # the check is cubic in the columns
_STARTING_RIDGE = 1e-2  # of the data's own curvature: enough for a finite start, and it hardly shrinks


@dataclass(eq=False)
class Problem:
    """Block g is penalized at penalty_weights[g] * lam, unless it is fixed_at_zero[g]."""

    objective: Objective
    blocks: Blocks
    penalty_weights: Array
    fixed_at_zero: Array
    intercept: Array  # Z @ intercept is a column of ones; all zeros without an intercept
    guess: Array | None = None  # where a loss with several minima should start
    is_final: bool = True  # False for a fold, whose fits are only scored
    bounds: Bounds | None = None
    repeats: int = 0  # rows that are only further imputations of another

    def __post_init__(self) -> None:
        self.n, self.p, self.likelihood = self.objective.n, self.objective.p, self.objective.likelihood
        self.is_free = (self.penalty_weights == 0) & ~self.fixed_at_zero
        self.is_penalized = (self.penalty_weights > 0) & ~self.fixed_at_zero
        self.free, self.usable = self.blocks.columns(self.is_free), self.blocks.columns(~self.fixed_at_zero)
        etas = self.likelihood.etas_per_row
        self.n_predictors = len(self.usable) - etas * bool(self.intercept.any())
        self.data_rows = self.n - self.repeats
        self.net_n = (
            etas * self.data_rows - self.likelihood.absorbed_df
        )  # those that are left for the columns
        self.can_interpolate = len(self.usable) >= self.net_n
        # Whether looking for `aliased` columns means something, and is cheap enough to do unasked.
        self.is_checked_for_rank = not self.can_interpolate and len(self.usable) <= LARGEST_RANK_CHECK
        # Whether there are two rows for each predictor, so that the ordinary fit says something.
        self.is_narrow = self.n_predictors <= self.likelihood.net_nobs / 2

    def is_active(self, coefs: Array) -> Array:
        """Which columns are in the model; an unpenalized one is, even where it is 0."""
        return self.blocks.spread((self.blocks.norms(coefs) > 0) | self.is_free)

    def active(self, coef: Array) -> Array:
        return np.flatnonzero(self.is_active(coef))

    def is_at_bound(self, coefs: Array) -> Array:
        return np.zeros(coefs.shape, dtype=bool) if self.bounds is None else self.bounds.reached(coefs)

    def is_estimated(self, coefs: Array) -> Array:
        """Which coefficients would follow a small change in the data: the active ones inside their bounds."""
        return (
            self.is_active(coefs) if self.bounds is None else self.is_active(coefs) & ~self.is_at_bound(coefs)
        )

    def parameters(self, coefs: Array) -> Array:
        """The degrees of freedom that fits would use up if nothing were shrunk."""
        return self.is_estimated(coefs).sum(axis=-1)

    def bounds_of(self, columns: Array) -> Bounds | None:
        if self.bounds is None or not self.bounds.is_bounded[columns].any():
            return None
        return self.bounds.take(columns)

    def violation(self, fit: Point, columns: Array) -> float:
        """How far an ordinary fit of these columns is from its minimum."""
        return float(np.abs(feasible_part(self.bounds, fit.coef, fit.gradient)[columns]).max(initial=0.0))

    def fit_columns(self, columns: Array, start: Array, ridge: Array | None = None) -> Point:
        """The fit that uses only these columns, as a point in all of them."""
        part = self.objective.on_columns(columns)
        fit = newton(
            part, start[columns], 0.0 if ridge is None else ridge[columns], bounds=self.bounds_of(columns)
        )
        if part is not self.objective:
            coef, gradient = np.zeros(self.p), fit.gradient
            coef[columns] = fit.coef
            if np.isfinite(fit.value):
                gradient = self.objective.gradients_from(part, columns, [fit])[0]
            fit = fit._replace(coef=coef, gradient=gradient)
        return fit if self.n <= MOST_KEPT_CELLS else fit.without_rows()

    @property
    def rows_in_words(self) -> str:
        df = self.likelihood.absorbed_df
        return f"{self.data_rows} rows" + f", less {df} for the absorbed effects," * bool(df)

    @cached_property
    def null(self) -> Point:
        """The empty model: only the unpenalized columns."""
        eta = self.objective.initial_eta()
        fit = self.fit_columns(self.free, self.intercept * (eta if np.isfinite(eta) else 0.0))
        if not np.isfinite(fit.value):
            raise ValueError(
                "The model with nothing selected has means outside the family's range under this link. "
                "Add an intercept, check the offset, or use the log or logit link."
            )
        return fit

    @cached_property
    def null_curvature(self) -> float:
        return self.objective.mean_curvature(self.null)

    @cached_property
    def null_pull(self) -> Array:
        """The size of each block's gradient at the empty model, with mere rounding set to 0."""
        pull = self.blocks.norms(feasible_part(self.bounds, 0.0, self.null.gradient)) * self.is_penalized
        return pull if pull.max(initial=0.0) > 1e-11 * self.objective.gradient_size(self.null) else 0 * pull

    @cached_property
    def gradient_scale(self) -> float:
        """What `optimality` is measured against."""
        return float(self.null_pull.max(initial=0.0)) or self.objective.gradient_size(self.null) or 1.0

    @cached_property
    def aliased(self) -> dict[int, Array]:
        """Columns that are combinations of others; unpenalized columns count as the earlier ones."""
        order = np.concatenate([self.free, self.blocks.columns(self.is_penalized)])
        if 2 * len(order) > self.p and not self.likelihood.has_risk_sets:
            self.objective.gram()  # which it keeps for later; with few usable columns it could be huge
        found = linalg.combinations(self.objective.identifying_gram(order))
        return {int(order[j]): order[others] for j, others in found.items()}

    @property
    def independent(self) -> Array:
        """The usable columns, less those that are combinations of others."""
        return np.setdiff1d(self.usable, list(self.aliased)) if self.aliased else self.usable

    def restricted_to(self, blocks: Array) -> "Problem":
        """With only the marked blocks and the unpenalized ones."""
        return replace(self, fixed_at_zero=~(self.is_free | (blocks & self.is_penalized)))

    def with_dispersion_of(self, fit: Place) -> "Problem":
        """With a dispersion that the loss estimates, as alpha, taken as known from this fit."""
        objective = self.objective
        if not (isinstance(objective, RowObjective) and self.likelihood.nuisance_df):
            return self
        loss = objective.loss.fixed_at(objective.eta(fit))
        return self if loss is objective.loss else replace(self, objective=objective.with_loss(loss))

    def with_jeffreys(self) -> "Problem":
        """With Jeffreys' term, for all the usable columns, in the loss."""
        return replace(self, objective=self.objective.with_jeffreys(self.independent))

    @cached_property
    def unpenalized(self) -> Point:
        """The ordinary fit, with aliased columns at zero."""
        # But a column may reach what the bounds forbid to those that it is a combination of.
        needed = [j for j, others in self.aliased.items() if self.bounds_of(np.append(others, j))]
        columns = np.union1d(self.independent, needed) if needed else self.independent
        return self.fit_columns(columns, self.null.coef if self.guess is None else self.guess)

    @cached_property
    def has_ordinary_fit(self) -> bool:
        return not self.can_interpolate and not len(self.diverging(self.unpenalized.coef, self.usable))

    @cached_property
    def start(self) -> Point:
        """The ordinary fit, or a light ridge fit where that interpolates or does not exist."""
        if self.has_ordinary_fit:
            return self.unpenalized
        penalized = self.blocks.spread(self.penalty_weights > 0)
        ridge = _STARTING_RIDGE * self.null_curvature * self.objective.column_squares() * penalized
        if (smaller := self.in_row_space(ridge)) is None:
            return self.fit_columns(self.usable, self.null.coef, ridge)
        rotated, restore = smaller
        fit = rotated.fit_columns(rotated.usable, rotated.null.coef, rotated.penalty_weights)
        coef = restore(fit.coef)
        return self.objective.point(coef if self.bounds is None else self.bounds.clip(coef))

    @cached_property
    def smooth(self) -> Smooth:
        """The objective in the form that is cheapest for a batch of fits."""
        return Expansion(self.objective.gram(), self.start) if self.likelihood.quadratic else self.objective

    def in_row_space(self, ridge: Array) -> tuple["Problem", Callable[[Array], Array]] | None:
        """The same ridge problem in at most n penalized columns, and the map back from its solutions.

        `ridge` has one weight a column, and the new problem has no bounds. None where that saves little, or
        there are no dense rows to combine.
        """
        objective = self.objective
        if (
            not isinstance(objective, RowObjective)
            or objective.X.is_sparse
            or not objective.is_wide(len(self.usable))
        ):
            return None
        space = RowSpace(objective.X, self.free, np.setdiff1d(self.usable, self.free), ridge)
        rotated, width = RowObjective(space.X, objective.loss), space.X.p
        blocks, fixed_at_zero = Blocks(np.arange(width + 1)), np.zeros(width, dtype=bool)
        smaller = Problem(
            rotated, blocks, space.penalty_weights, fixed_at_zero, space.intercept(self.intercept)
        )
        return smaller, space.restore

    def diverging(self, coef: Array, unshrunk: Array) -> Array:
        """Those of the `unshrunk` columns along which the loss keeps falling forever."""
        if not self.likelihood.can_separate:
            return np.zeros(0, dtype=int)
        is_loose = (coef != 0) & ~self.is_at_bound(coef)
        return diverging_columns(self.objective, coef, unshrunk[is_loose[unshrunk]], self.null_curvature)
