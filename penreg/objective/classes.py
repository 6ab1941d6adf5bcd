"""The objective of a multinomial model: one design matrix, and a linear predictor for each class."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.base import Curvature
from penreg.losses.multinomial import MultinomialLoss, softmax
from penreg.objective.base import Dependence, Objective, Place, Point
from penreg.objective.matrix import Matrix

_CHEAP_HESSIAN, _CHUNK_CELLS = 2**20, 2**17


class Layout(NamedTuple):
    """Coefficient c adds the column column_of[c], times patterns[pattern_of[c]], to the classes' etas."""

    patterns: Array  # (M, K), with orthonormal rows
    column_of: Array
    pattern_of: Array

    @classmethod
    def by_class(cls, n_classes: int, columns: int) -> "Layout":
        """All the columns of the first class, then of the second, and so on: the order of the results."""
        return cls(np.eye(n_classes), *np.divmod(np.arange(n_classes * columns), columns)[::-1])

    def take(self, coefficients: Array) -> tuple[Array, "Layout"]:
        """The columns that these coefficients use, and their layout in those alone."""
        used, column_of = np.unique(self.column_of[coefficients], return_inverse=True)
        return used, Layout(self.patterns, column_of, self.pattern_of[coefficients])

    def by_pattern(self, coefs: Array, columns: int) -> Array:
        """(..., M, columns)."""
        spread = np.zeros((*coefs.shape[:-1], len(self.patterns), columns), coefs.dtype)
        spread[..., self.pattern_of, self.column_of] = coefs
        return spread

    def among(self, blocks: Array) -> Array:
        """The matrix of the coefficients, from one of the shape (..., M, M, columns, columns)."""
        columns = blocks.shape[-1]
        square = blocks.swapaxes(-2, -3).reshape(*blocks.shape[:-4], *[len(self.patterns) * columns] * 2)
        index = self.pattern_of * columns + self.column_of
        return square.take(index, -2).take(index, -1)


class ClassObjective(Objective):
    """Its `p` "columns" are the coefficients of the `layout`."""

    def __init__(self, X: Matrix, loss: MultinomialLoss, layout: Layout) -> None:
        self.X, self.loss, self.likelihood, self.layout = X, loss, loss, layout
        self.n, self.p = X.n, len(layout.column_of)
        self.hessians_are_cheap = X.n * (X.p * len(layout.patterns)) ** 2 <= _CHEAP_HESSIAN

    def on_columns(self, columns: Array) -> Self:
        if len(columns) == self.p and (np.diff(columns) > 0).all():
            return self
        used, layout = self.layout.take(columns)
        return type(self)(self.X.take(used), self.loss, layout)

    def on_rows(self, rows: Array, freq: Array | None = None) -> Self:
        return type(self)(self.X.rows(rows), self.loss.take(rows, freq), self.layout)

    def eta(self, at: Place) -> Array:
        """(K, n), or (fits, K, n) for a batch of coefficients."""
        if isinstance(at, Point):
            return self.eta(at.coef) if at.eta is None else at.eta
        spread = self.layout.by_pattern(at, self.X.p)
        along = self.X.times(spread.reshape(int(np.prod(spread.shape[:-1])), self.X.p))
        return self.layout.patterns.T @ along.reshape(*spread.shape[:-1], self.n)

    def gradient_of(self, eta_gradient: Array) -> Array:
        along = self.layout.patterns @ eta_gradient
        products = self.X.transposed_times(along.reshape(-1, self.n)).reshape(*along.shape[:-1], self.X.p)
        return products[..., self.layout.pattern_of, self.layout.column_of]

    def point(self, coef: Array, steps: int = 0, ceiling: float = np.inf) -> Point:
        value, eta_gradient = self.loss.evaluate(eta := self.eta(coef))
        if not value < ceiling:
            return Point(coef, np.inf, np.zeros_like(coef), steps, eta)
        return Point(coef, float(value), self.gradient_of(eta_gradient), steps, eta, eta_gradient)

    def _chunks(self, fits: int) -> list[slice]:
        return runs(fits, max(1, _CHUNK_CELLS // (self.n * self.loss.n_classes)))

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(coefs)), np.empty_like(coefs)
        for fits in self._chunks(len(coefs)):
            values[fits], eta_gradient = self.loss.evaluate(self.eta(coefs[fits]))
            gradients[fits] = self.gradient_of(eta_gradient)
        outside = ~np.isfinite(values)
        values[outside], gradients[outside] = np.inf, 0.0
        return values, gradients

    def values(self, coefs: Array) -> Array:
        if coefs.ndim == 1:
            return self.loss.evaluate(self.eta(coefs))[0]
        return np.concatenate(
            [self.loss.evaluate(self.eta(coefs[fits]))[0] for fits in self._chunks(len(coefs))]
        )

    def eta_gradients(self, places: Sequence[Point] | Array) -> Array:
        if isinstance(places, np.ndarray):
            return self.loss.evaluate(self.eta(places))[1]
        return np.array([at.eta_gradient for at in places])

    def gradients_from(self, part: Self, columns: Array, places: Sequence[Point] | Array) -> Array:
        return self.gradient_of(part.eta_gradients(places))

    def probabilities(self, at: Place) -> Array:
        return softmax(self.eta(at))[0]

    def _part(self, at: Place, columns: Array | None) -> tuple[Self, Array]:
        return self if columns is None else self.on_columns(columns), self.probabilities(at)

    def hessian(self, at: Place, kind: Curvature = "working", columns: Array | None = None) -> Array:
        """diag(p) - p p' is a sum over the pairs of classes, each with the positive weight p_k p_l."""
        (part, shares), K, patterns = self._part(at, columns), self.loss.n_classes, self.layout.patterns
        blocks = np.zeros((K, K, part.X.p**2))
        for k, other in combinations(range(K), 2):
            gram = part.X.gram(self.loss.weights * shares[k] * shares[other]).ravel()
            blocks[k, other] = blocks[other, k] = -gram
            blocks[k, k] += gram
            blocks[other, other] += gram
        if len(patterns) < K:
            blocks = patterns @ np.tensordot(patterns, blocks, 1)
        return part.layout.among(blocks.reshape(*blocks.shape[:2], part.X.p, part.X.p))

    @cached_property
    def _row_products(self) -> Array:
        Z = self.X.dense()
        return (Z[:, :, None] * Z[:, None, :] * self.loss.weights[:, None, None]).reshape(self.n, -1)

    def row_hessians(self, shares: Array) -> Array:
        """Each row's second derivatives along the patterns, unweighted: (..., M, M, n)."""
        patterns = self.layout.patterns
        means = patterns @ shares
        squares = (patterns[:, None] * patterns).reshape(-1, patterns.shape[1]) @ shares
        return (
            squares.reshape(*means.shape[:-1], *means.shape[-2:])
            - means[..., None, :] * means[..., None, :, :]
        )

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        if not self.hessians_are_cheap:
            return super().hessians(coefs, wanted)
        by_row = self.row_hessians(self.probabilities(coefs))
        blocks = by_row.reshape(-1, self.n) @ self._row_products
        return self.layout.among(blocks.reshape(*by_row.shape[:-1], self.X.p, self.X.p))

    def is_wide(self, columns: int) -> bool:
        return columns > 2 * self.n * self.loss.n_classes

    def weighted_rows(self, shares: Array, rows: Array, classes: Array) -> Array:
        """The rows of `hessian_root` for these pairs of a row and a class."""
        patterns, column_of, pattern_of = self.layout
        roots = (patterns[:, classes] - patterns @ shares[:, rows]) * np.sqrt(
            self.loss.weights[rows] * shares[classes, rows]
        )
        return self.X.rows(rows).dense()[:, column_of] * roots[pattern_of].T

    def hessian_root(self, at: Place, columns: Array | None = None) -> Array:
        part, shares = self._part(at, columns)
        return part.weighted_rows(shares, *np.divmod(np.arange(shares.size), len(shares)))

    def scores_of(self, along: Array, rows: Array | slice = slice(None)) -> Array:
        """Of some rows, from their gradients in eta `along` the patterns (M, rows)."""
        return self.X.rows(rows).dense()[:, self.layout.column_of] * along[self.layout.pattern_of].T

    def scores(self, at: Place, is_centred: bool = False) -> Array:
        scores = self.scores_of(self.layout.patterns @ self.loss.evaluate(self.eta(at))[1])
        return scores - np.outer(self.loss.weights, scores.sum(axis=0)) if is_centred else scores

    def score_covariance(self, at: Place, dependence: Dependence, inflation: Array | None = None) -> Array:
        slope, weights = self.loss.evaluate(self.eta(at))[1], self.loss.weights
        mean, by_rows = self.gradient_of(slope), type(self)(self.X.by_rows(), self.loss, self.layout)
        along = self.layout.patterns @ slope * (1.0 if inflation is None else inflation)
        return dependence.covariance(
            lambda rows: by_rows.scores_of(along[:, rows], rows) - np.outer(weights[rows], mean),
            self.loss.freq,
            self.p,
        )

    def pearson(self, at: Place, n_params: float) -> float:
        return self.loss.weight_scale

    @property
    def _overlaps(self) -> Array:
        """Of the patterns, without the change in all classes alike, which moves no probability."""
        centred = self.layout.patterns - self.layout.patterns.mean(axis=1, keepdims=True)
        return centred @ centred.T

    def gram(self, columns: Array | None = None) -> Array:
        part = self if columns is None else self.on_columns(columns)
        _, column_of, pattern_of = part.layout
        of_columns = part.X.gram(self.loss.weights)
        return of_columns[np.ix_(column_of, column_of)] * self._overlaps[np.ix_(pattern_of, pattern_of)]

    def column_squares(self) -> Array:
        _, column_of, pattern_of = self.layout
        return self.X.squared_norms(self.loss.weights)[column_of] * self._overlaps.diagonal()[pattern_of]

    def initial_eta(self) -> float:
        return 0.0

    def mean_curvature(self, at: Place) -> float:
        return float(self.loss.curvature(self.eta(at)).sum()) / max(self.loss.etas_per_row, 1)

    def least_curvature(self, at: Place) -> float:
        return float(self.probabilities(at).min())

    def gradient_size(self, at: Place) -> float:
        return float(np.abs(self.loss.evaluate(self.eta(at))[1]).sum())

    def reach(self, step: Array) -> float:
        return float(np.ptp(self.eta(step), axis=0).max())
