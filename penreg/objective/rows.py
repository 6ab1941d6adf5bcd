"""The objective of rows in memory.

A method that needs single rows asks for them with `rows_of`. One that can do without tests for this class.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from math import isfinite
from typing import Self

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.augmented import JeffreysLoss
from penreg.losses.base import Curvature, Loss
from penreg.objective.base import Dependence, Objective, Place, Point
from penreg.objective.matrix import Matrix
from penreg.objective.two_way import cluster_sums

_CHUNK_CELLS = 2**19
# From so many rows on, a batch of fits takes them in runs, whose linear predictors stay in the cache.
_TALL, _RUN_CELLS, _FITS_IN_A_RUN = 2**13, 2**16, 32
_VERY_TALL, _SINGLE_RUN = 2**17, 2**15  # and from so many, even a single fit does
_SHORTEST_CODED_RUN = 2**13  # cutting codes costs more than cutting an array


def hessians_are_cheap(rows: int, columns: int) -> bool:
    return rows * columns**2 <= _CHUNK_CELLS


class RowObjective(Objective):
    def __init__(self, X: Matrix, loss: Loss, gram: Array | None = None) -> None:
        self.X, self.loss, self.likelihood, self._gram = X, loss, loss, gram
        self.n, self.p = X.n, X.p
        self.hessians_are_cheap = hessians_are_cheap(X.n, X.p)

    def eta(self, at: Place) -> Array:
        """Each row's linear predictor, without the offset."""
        if isinstance(at, Point):
            return self.X.times(at.coef) if at.eta is None else at.eta
        return self.X.times(at)

    def is_wide(self, columns: int) -> bool:
        return columns > 2 * self.n

    def hessian_root(self, at: Place, columns: Array | None = None) -> Array:
        return self.loss.hessian_root(self.X.dense(columns), self.eta(at))

    def with_loss(self, loss: Loss) -> Self:
        """Another loss with the same weights."""
        return type(self)(self.X, loss, self._gram)

    def with_offset_from(self, coef: Array) -> Self:
        return self.with_loss(self.loss.from_start(self.X.times(coef)))

    def with_jeffreys(self, columns: Array) -> Self:
        return self.with_loss(JeffreysLoss(self.loss.plain, Matrix(self.X.dense(columns))))

    @property
    def plain(self) -> Self:
        return self if self.loss.plain is self.loss else self.with_loss(self.loss.plain)

    def on_columns(self, columns: Array) -> Self:
        if (X := self.X.take(columns)) is self.X:
            return self
        is_known = self.loss.quadratic and self._gram is not None
        return type(self)(X, self.loss, self.gram(columns) if is_known else None)

    def on_rows(self, rows: Array, freq: Array | None = None) -> Self:
        return type(self)(self.X.rows(rows), self.loss.take(rows, freq))

    def share(self, rows: slice) -> Self:
        """These rows' terms of its sums."""
        return type(self)(self.X.rows(rows), _share_of(self.loss, rows))

    def point(self, coef: Array, steps: int = 0, ceiling: float = np.inf) -> Point:
        eta = self.X.times(coef)
        value, eta_gradient = (
            self._loss_in_runs(eta) if self._is_taken_in_runs(1) else self.loss.evaluate(eta)
        )
        if not (isfinite(value) and value < ceiling):
            return Point(coef, np.inf, np.zeros_like(coef), steps, eta)
        return Point(coef, float(value), self.X.transposed_times(eta_gradient), steps, eta, eta_gradient)

    def _loss_in_runs(self, eta: Array) -> tuple[Array, Array]:
        value, eta_gradient = np.zeros(()), np.empty(self.n)
        for rows in runs(self.n, _SINGLE_RUN):
            share, eta_gradient[rows] = _share_of(self.loss, rows).evaluate(eta[rows])
            value = value + share
        return value, eta_gradient

    def values(self, coefs: Array) -> Array:
        return self.loss.evaluate(self.X.times(coefs))[0]

    def _is_taken_in_runs(self, fits: int) -> bool:
        loss = self.loss
        is_plain_sum = loss.has_row_terms and loss.plain is loss
        is_tall = fits > 0 and self.n >= (_TALL if fits > 1 else _VERY_TALL)
        return is_tall and is_plain_sum and not self.X.is_sparse

    def _evaluate_in_runs(self, source: Matrix, coefs: Array) -> tuple[Array, Array]:
        """At eta = `source` times `coefs`. Each row is read from memory once for many fits."""
        values, gradients = np.zeros(len(coefs)), np.zeros((len(coefs), self.p))
        step = max(
            _RUN_CELLS // min(len(coefs), _FITS_IN_A_RUN), _SHORTEST_CODED_RUN * (not self.X.storage.is_dense)
        )
        for rows in runs(self.n, step):
            X, loss = self.X.rows(rows), _share_of(self.loss, rows)
            own = X if source is self.X else source.rows(rows)
            for fits in runs(len(coefs), _FITS_IN_A_RUN):
                value, eta_gradient = loss.evaluate(own.times(coefs[fits]))
                with np.errstate(over="ignore", invalid="ignore"):
                    values[fits] += value
                    gradients[fits] += X.transposed_times(eta_gradient)
        outside = ~np.isfinite(values)
        values[outside], gradients[outside] = np.inf, 0.0
        return values, gradients

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        if self._is_taken_in_runs(len(coefs)):
            return self._evaluate_in_runs(self.X, coefs)
        values, gradients, step = np.empty(len(coefs)), np.empty_like(coefs), max(4, _CHUNK_CELLS // self.n)
        for part in runs(len(coefs), step):
            values[part], eta_gradient = self.loss.evaluate(self.X.times(coefs[part]))
            outside = ~np.isfinite(values[part])
            eta_gradient[outside], values[part][outside] = 0.0, np.inf
            with np.errstate(over="ignore", invalid="ignore"):
                gradients[part] = self.X.transposed_times(eta_gradient)
        return values, gradients

    def gradients_from(self, part: Self, columns: Array, places: Sequence[Point] | Array) -> Array:
        if isinstance(places, np.ndarray) and self._is_taken_in_runs(len(places)):
            return self._evaluate_in_runs(part.X, places)[1]
        return self.X.transposed_times(part.eta_gradients(places))

    def eta_gradients(self, places: Sequence[Point] | Array) -> Array:
        """The loss's gradient in eta, with a row for each place."""
        if isinstance(places, np.ndarray):
            return self.loss.evaluate(self.eta(places))[1]
        return np.array([at.eta_gradient for at in places])

    def hessian(self, at: Place, kind: Curvature = "working", columns: Array | None = None) -> Array:
        if self.loss.quadratic:
            return self.gram(columns)
        return self.loss.hessian(self.X, self.eta(at), kind, columns)

    @cached_property
    def _row_products(self) -> tuple[Array, Array]:
        Z = self.X.dense()
        return Z, (Z[:, :, None] * Z[:, None, :]).reshape(len(Z), -1)

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        if self.hessians_are_cheap and not self.X.is_sparse:
            return self.loss.hessians(*self._row_products, self.eta(coefs))
        return super().hessians(coefs, wanted)

    def information(self, at: Place, columns: Array | None = None) -> Array:
        if self.loss.quadratic or not self.loss.has_row_terms:
            return self.hessian(at, "true", columns)
        return self.X.gram(self.loss.information(self.eta(at)), columns)

    def scores(self, at: Place, is_centred: bool = False) -> Array:
        eta, scores = self.eta(at), np.empty((self.n, self.p))
        for columns in self.X.column_blocks():
            scores[:, columns] = self._scores_in(columns, eta, is_centred)
        return scores

    def _scores_in(self, columns: Array, eta: Array, is_centred: bool) -> Array:
        scores = self.loss.scores(self.X.dense(columns), eta)
        if is_centred:
            scores -= np.outer(self.loss.weights, scores.sum(axis=0))
        return scores

    def score_covariance(self, at: Place, dependence: Dependence, inflation: Array | None = None) -> Array:
        X, loss = self.X, self.loss
        if not loss.has_row_terms:  # a row's score depends on the other rows, so only columns can be split
            if len(ways := dependence.ways) != 1:
                return dependence.covariance(self.scores(at, is_centred=True).__getitem__, loss.freq, self.p)
            parts = (self._scores_in(columns, self.eta(at), True) for columns in X.column_blocks())
            sums = np.hstack([cluster_sums(part, ways[0]) for part in parts])
            return sums.T @ sums
        slope = loss.evaluate(self.eta(at))[1]
        mean = X.transposed_times(slope)
        if not dependence.is_independent:
            X = X.by_rows()
            return dependence.covariance(
                lambda rows: slope[rows, None] * X.rows(rows).dense() - np.outer(loss.weights[rows], mean),
                loss.freq,
                self.p,
            )
        # The same sum, expanded so that no scores are made.
        share = (1.0 if inflation is None else inflation**2) / loss.freq
        cross = X.transposed_times(share * slope * loss.weights) - 0.5 * (share @ loss.weights**2) * mean
        return X.gram(share * slope**2) - np.outer(cross, mean) - np.outer(mean, cross)

    def pearson(self, at: Place, n_params: float) -> float:
        return self.loss.pearson(self.eta(at), n_params)

    def gram(self, columns: Array | None = None) -> Array:
        if self._gram is None:
            if columns is not None:
                return self.X.gram(self.loss.weights, columns)
            self._gram = self.X.gram(self.loss.weights)
        return self._gram if columns is None else self._gram.take(columns, 0).take(columns, 1)

    def identifying_gram(self, columns: Array | None = None) -> Array:
        loss = self.loss.plain
        return loss.identifying_gram(self.X, columns) if loss.has_risk_sets else self.gram(columns)

    def column_squares(self) -> Array:
        return self.X.squared_norms(self.loss.weights)

    def initial_eta(self) -> float:
        return self.loss.initial_eta()

    def mean_curvature(self, at: Place) -> float:
        return 1.0 if self.loss.quadratic else float(self.loss.curvature(self.eta(at)).sum())

    def least_curvature(self, at: Place) -> float:
        loss = self.loss
        return float((loss.curvature(self.eta(at)) / loss.weights).min()) if not loss.has_risk_sets else 0.0

    def gradient_size(self, at: Place) -> float:
        loss, eta = self.loss, self.eta(at)
        return float(
            np.abs(loss.evaluate(eta)[1]).sum() + loss.curvature(eta) @ np.abs(loss.with_offset(eta))
        )

    def reach(self, step: Array) -> float:
        return float(np.abs(self.X.times(step)).max())


def _share_of(loss: Loss, rows: slice) -> Loss:
    """These rows' terms of a sum over rows. Unlike `take`, it derives nothing anew, not even weights."""
    share = copy.copy(loss)
    for name, values in vars(loss).items():
        if isinstance(values, np.ndarray) and values.shape[:1] == loss.weights.shape:
            setattr(share, name, values[rows])
    return share


def rows_of(objective: Objective, purpose: str) -> RowObjective:
    if not isinstance(objective, RowObjective):
        raise ValueError(f"{purpose} needs the single rows, which these data do not give.")
    return objective
