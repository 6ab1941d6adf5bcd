"""The space of some controls, and what it leaves of every column, measured by the information of a fit."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective
from penreg.solvers import linalg

CHUNK_CELLS = 2**21
NOTHING_LEFT = 1e-10  # a column with less than this share of its square left is a combination of the others


class Metric:
    """The inner product u'Hv of two changes in the linear predictor, where H is the information at `eta`."""

    def __init__(self, objective: RowObjective, eta: Array) -> None:
        self.objective, self.X, self.loss, self.eta = objective, objective.X, objective.loss, eta
        self.weights = self.loss.information(eta)

    @cached_property
    def _equal_rows(self) -> float:
        return float(self.weights.sum() ** 2 / (self.weights**2 / self.loss.freq).sum())

    @property
    def effective_rows(self) -> float:
        """So many rows of equal weight would give independent columns the same chance correlations."""
        return self._equal_rows * (max(self.loss.net_nobs, 1e-3) / self.loss.nobs)

    @cached_property
    def lasting_share(self) -> float:
        """Of a squared chance correlation, the part that is not due to weights which vary with y."""
        return min(self._equal_rows * float(self.loss.weights**2 @ (1 / self.loss.freq)), 1.0)

    def times(self, changes: Array) -> Array:
        if self.loss.has_row_terms:
            return changes * self.weights
        return self.loss.information_times(changes, self.eta)

    def standardized(self, pushed: Array) -> Array:
        """From H u, the weights that the score along u puts on the rows' noise, in units of that noise."""
        return pushed / np.sqrt(np.maximum(self.weights, 1e-300))

    @cached_property
    def column_squares(self) -> Array:
        X = self.X
        if self.loss.has_row_terms:
            return X.squared_norms(self.weights)
        chunks = (X.dense(columns).T for columns in in_chunks(np.arange(X.p), X.n))
        return np.concatenate([np.vecdot(chunk, self.times(chunk)) for chunk in chunks])


def in_chunks(items: Array, cells_each: int) -> list[Array]:
    step = max(1, CHUNK_CELLS // cells_each)
    return [items[first : first + step] for first in range(0, len(items), step)]


class Span:
    """Of the `columns` and of the factors X @ components. Only the `usable` columns can be added to it."""

    def __init__(
        self, metric: Metric, usable: Array, columns: Array, components: Array | None = None
    ) -> None:
        self.metric, self.usable, self.columns = metric, usable, columns
        self.X: Matrix = metric.X
        self.components = np.zeros((0, self.X.p)) if components is None else components
        members = np.vstack([self.X.dense(columns).T, self.X.times(self.components)])
        pushed = metric.times(members)
        scaled, gain = linalg.unit_diagonal(members @ pushed.T)
        spread, axes = np.linalg.eigh(scaled)
        kept = spread > NOTHING_LEFT / 10
        self._to_basis = (gain[:, None] * axes[:, kept] / np.sqrt(spread[kept])).T
        self.basis, self.pushed = self._to_basis @ members, self._to_basis @ pushed  # (k, n): B, and B H
        self.overlap = self.X.transposed_times(self.pushed)  # (k, p)
        self.rest = metric.column_squares - (self.overlap**2).sum(axis=0)
        self.is_usable = np.isin(np.arange(self.X.p), usable)

    def with_columns(self, columns: Array) -> "Span":
        more = np.union1d(self.columns, columns[self.is_usable[columns]])
        return (
            self if len(more) == len(self.columns) else Span(self.metric, self.usable, more, self.components)
        )

    @cached_property
    def is_open(self) -> Array:
        """Which columns would add something."""
        return self.is_usable & (self.rest > NOTHING_LEFT * self.metric.column_squares)

    @cached_property
    def per_length(self) -> Array:
        """One over the length of what is left of each open column, and 0 for the others."""
        return np.where(self.is_open, 1 / np.sqrt(np.maximum(self.rest, 1e-300)), 0.0)

    def on_basis(self, contrasts: Array) -> Array:
        """How much each contrast (m, p) of the coefficients changes along each vector of the basis."""
        return np.hstack([contrasts[:, self.columns], contrasts @ self.components.T]) @ self._to_basis.T

    def coefficients(self, along: Array) -> Array:
        """Those (p,) of all the columns that move eta so far along each vector of the basis."""
        of_columns, of_factors = np.split(along @ self._to_basis, [len(self.columns)])
        coef = of_factors @ self.components
        coef[self.columns] += of_columns
        return coef

    def residuals(self, columns: Array) -> Array:
        """What is left of some columns, as rows."""
        return self.X.dense(columns).T - self.overlap[:, columns].T @ self.basis
