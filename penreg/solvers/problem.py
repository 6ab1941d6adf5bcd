"""A standardized data set, and the fits on it that do not depend on lambda."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.losses.augmented import JeffreysLoss
from penreg.losses.base import Loss
from penreg.objective.blocks import Blocks
from penreg.objective.matrix import Matrix
from penreg.solvers import linalg
from penreg.solvers.newton import Point, evaluate, newton
from penreg.solvers.separation import diverging_columns

LARGEST_RANK_CHECK = 1000


@dataclass(eq=False)
class Problem:
    """Block g is penalized at penalty_weights[g] * lam, unless it is fixed_at_zero[g]."""

    X: Matrix
    loss: Loss
    blocks: Blocks
    penalty_weights: Array
    fixed_at_zero: Array
    intercept: Array  # Z @ intercept is a column of ones; all zeros without an intercept
    guess: Array | None = None  # where a loss with several minima should start

    @cached_property
    def free(self) -> Array:
        """The unpenalized columns."""
        return self.blocks.columns((self.penalty_weights == 0) & ~self.fixed_at_zero)

    @cached_property
    def usable(self) -> Array:
        return self.blocks.columns(~self.fixed_at_zero)

    def is_active(self, coefs: Array) -> Array:
        """Which columns are in the model; an unpenalized one is, even where it is 0."""
        return self.blocks.spread(
            (self.blocks.norms(coefs) > 0) | ((self.penalty_weights == 0) & ~self.fixed_at_zero)
        )

    def active(self, coef: Array) -> Array:
        return np.flatnonzero(self.is_active(coef))

    @cached_property
    def n_predictors(self) -> int:
        return len(self.usable) - bool(self.intercept.any())

    @property
    def is_wide(self) -> bool:
        return self.n_predictors >= self.loss.nobs

    @property
    def can_interpolate(self) -> bool:
        return len(self.usable) >= self.X.n

    @property
    def is_checked_for_rank(self) -> bool:
        """Whether looking for `aliased` columns means something, and is cheap enough to do unasked."""
        return not self.can_interpolate and len(self.usable) <= LARGEST_RANK_CHECK

    @cached_property
    def gram(self) -> Array:
        return self.X.gram(self.loss.weights)

    def hessian(self, eta: Array, columns: Array) -> Array:
        """The loss's true second derivative in some columns."""
        if self.loss.quadratic and "gram" in vars(self):
            return self.gram.take(columns, 0).take(columns, 1)
        return self.loss.hessian(self.X, eta, "true", columns)

    def fit_columns(self, columns: Array, start: Array, ridge: Array | None = None) -> Point:
        """The fit that uses only these columns, as a point in all of them."""
        known = self.loss.quadratic and "gram" in vars(self)
        gram = self.gram.take(columns, 0).take(columns, 1) if known else None
        X, offered = self.X.take(columns), 0.0 if ridge is None else ridge[columns]
        fit = newton(X, self.loss, start[columns], offered, gram)
        if X is self.X:
            return fit
        coef = np.zeros(self.X.p)
        coef[columns] = fit.coef
        if not np.isfinite(fit.value):
            return fit._replace(coef=coef)
        return fit._replace(coef=coef, gradient=self.X.transposed_times(self.loss.evaluate(fit.eta)[1]))

    @cached_property
    def null(self) -> Point:
        """The empty model: only the unpenalized columns."""
        flat = self.loss.initial_eta()
        fit = self.fit_columns(self.free, self.intercept * (flat if np.isfinite(flat) else 0.0))
        if not np.isfinite(fit.value):
            raise ValueError(
                "The model with nothing selected has means outside the family's range under this link. "
                "Add an intercept, check the offset, or use the log or logit link."
            )
        return fit

    @cached_property
    def null_curvature(self) -> float:
        """The mean curvature of the rows at the empty model."""
        return 1.0 if self.loss.quadratic else float(self.loss.curvature(self.null.eta).sum())

    @cached_property
    def null_pull(self) -> Array:
        """The size of each block's gradient at the empty model, with mere rounding set to 0."""
        pull = self.blocks.norms(self.null.gradient)
        pull[self.fixed_at_zero | (self.penalty_weights == 0)] = 0.0
        return pull if pull.max(initial=0.0) > 1e-11 * self._gradient_size else np.zeros_like(pull)

    @cached_property
    def _gradient_size(self) -> float:
        eta = self.null.eta
        size = np.abs(self.loss.with_offset(eta))
        return float(np.abs(self.loss.evaluate(eta)[1]).sum() + self.loss.curvature(eta) @ size)

    @cached_property
    def gradient_scale(self) -> float:
        """What `optimality` is measured against."""
        return float(self.null_pull.max(initial=0.0)) or self._gradient_size or 1.0

    @cached_property
    def aliased(self) -> dict[int, Array]:
        """Columns that are combinations of others; unpenalized columns count as the earlier ones."""
        order = np.concatenate(
            [self.free, self.blocks.columns((self.penalty_weights > 0) & ~self.fixed_at_zero)]
        )
        whole = 2 * len(order) > self.X.p  # else the Gram matrix of all the columns could be huge
        if whole and self.loss.has_row_terms:
            gram = self.gram.take(order, 0).take(order, 1)
        else:
            gram = self.loss.plain.identifying_gram(self.X, order)
        found = linalg.combinations(gram)
        return {int(order[j]): order[others] for j, others in found.items()}

    @property
    def independent(self) -> Array:
        """The usable columns, less those that are combinations of others."""
        return np.setdiff1d(self.usable, list(self.aliased)) if self.aliased else self.usable

    def restricted_to(self, blocks: Array) -> "Problem":
        """With only the marked blocks and the unpenalized ones."""
        return replace(self, fixed_at_zero=self.fixed_at_zero | ~(blocks | (self.penalty_weights == 0)))

    def with_jeffreys(self) -> "Problem":
        """With Jeffreys' term, for all the usable columns, in the loss."""
        return replace(self, loss=JeffreysLoss(self.loss.plain, Matrix(self.X.dense(self.independent))))

    @property
    def has_jeffreys(self) -> bool:
        return isinstance(self.loss, JeffreysLoss)

    @cached_property
    def unpenalized(self) -> Point:
        """The ordinary fit, with aliased columns at zero."""
        return self.fit_columns(self.independent, self.null.coef if self.guess is None else self.guess)

    @cached_property
    def has_ordinary_fit(self) -> bool:
        return not self.can_interpolate and not len(self.diverging(self.unpenalized.coef, self.usable))

    @cached_property
    def start(self) -> Point:
        """The ordinary fit, or a light ridge fit where that interpolates or does not exist."""
        if self.has_ordinary_fit:
            return self.unpenalized
        penalized = self.blocks.spread(self.penalty_weights > 0)
        ridge = 1e-2 * self.null_curvature * self.X.squared_norms(self.loss.weights) * penalized
        if self.X.is_sparse or len(self.usable) <= 2 * self.X.n:
            return self.fit_columns(self.usable, self.null.coef, ridge)
        rotated, restore = self.in_row_space(ridge)
        fit = rotated.fit_columns(rotated.usable, rotated.null.coef, rotated.penalty_weights)
        return evaluate(self.X, self.loss, restore(fit.coef))

    def in_row_space(self, ridge: Array) -> tuple["Problem", Callable[[Array], Array]]:
        """The same ridge problem in at most n penalized columns, and the map back from its solutions.

        A ridge solution is a combination of the rows, so nothing is lost. `ridge` has one weight a column.
        """
        free, shrunk = self.free, np.setdiff1d(self.usable, self.free)
        root = np.sqrt(ridge[shrunk])
        Z = self.X.dense(shrunk) / root
        squares, basis = np.linalg.eigh(Z @ Z.T)
        kept = squares > 1e-13 * squares[-1]
        lengths, basis = np.sqrt(squares[kept]), basis[:, kept]
        k, width = len(free), len(free) + len(lengths)

        def restore(coefs: Array) -> Array:
            full = np.zeros((*coefs.shape[:-1], self.X.p))
            full[..., free] = coefs[..., :k]
            full[..., shrunk] = (coefs[..., k:] / lengths) @ basis.T @ Z / root
            return full

        rotated = Problem(
            Matrix(np.hstack([self.X.dense(free), basis * lengths])),
            self.loss,
            Blocks(np.arange(width + 1)),
            (np.arange(width) >= k).astype(float),
            np.zeros(width, dtype=bool),
            np.concatenate([self.intercept[free], np.zeros(width - k)]),
        )
        return rotated, restore

    def diverging(self, coef: Array, unshrunk: Array) -> Array:
        """Those of the `unshrunk` columns along which the loss keeps falling forever."""
        if not self.loss.can_separate:
            return np.zeros(0, dtype=int)
        return diverging_columns(self.X, self.loss, coef, unshrunk[coef[unshrunk] != 0], self.null_curvature)
