"""Equation (3.7), (H + Sigma)^-1 cov(scores) (H + Sigma)^-1: one sandwich whose middle varies."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.solvers import linalg
from penreg.solvers.matrix import Matrix

COV_TYPES = ("sandwich", "nonrobust", "HC0", "HC1", "HC3", "cluster", "HAC")


@dataclass(frozen=True, eq=False)
class Middle:
    """How the variance of the scores is estimated."""

    kind: str = "sandwich"
    clusters: Array | None = None  # a whole number for each row
    maxlags: int = 0
    use_correction: bool = False
    scale: str | float | None = None  # for "nonrobust": a dispersion, or "X2" or "dev" to estimate it

    def dispersion(self, loss: Loss, eta: Array, n_params: float) -> float:
        if isinstance(self.scale, float):
            return self.scale
        if self.scale == "dev":
            return loss.per_residual_df(float(loss.deviance(loss.evaluate(eta)[0])), n_params)
        unknown = self.scale == "X2" or loss.estimates_dispersion or loss.shifts_with_eta
        return loss.pearson(eta, n_params) if unknown else 1.0

    def correction(self, loss: Loss, n_params: float) -> float:
        if not self.use_correction:
            return 1.0
        if self.clusters is None:
            return loss.per_residual_df(loss.nobs, n_params)
        count = len(np.unique(self.clusters))
        return count / (count - 1) * loss.per_residual_df(loss.nobs - 1, n_params)

    def independent_rows(self, scores: Array, freq: Array) -> Array:
        """Rows R such that R'R estimates the variance of the summed `scores` (n, k)."""
        if self.clusters is not None:
            n = len(scores)
            return sparse.csc_array((np.ones(n), self.clusters, np.arange(n + 1))) @ scores
        if self.kind != "HAC":
            return scores / np.sqrt(freq)[:, None]
        # Products of moving sums over L + 1 rows weight lag l by 1 - l / (L + 1): Bartlett's kernel.
        window = self.maxlags + 1
        totals = np.cumsum(np.pad(scores, ((window, window - 1), (0, 0))), axis=0)
        return (totals[window:] - totals[:-window]) / np.sqrt(window)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of the coefficients in `columns`: `array` itself or, for very many of them, array' array."""

    columns: Array
    array: Array
    is_root: bool = False

    def variances(self) -> Array:
        return np.einsum("ij,ij->j", self.array, self.array) if self.is_root else self.array.diagonal()

    def between(self, left: Array, right: Array) -> Array:
        """left V right', for rows over `columns`."""
        if self.is_root:
            return (left @ self.array.T) @ (right @ self.array.T).T
        return left @ self.array @ right.T

    def of_rows(self, rows: Array) -> Array:
        """The diagonal of between(rows, rows)."""
        product = rows @ self.array.T
        return np.asarray((product * (product if self.is_root else rows)).sum(axis=1))

    def matrix(self) -> Array:
        return self.array.T @ self.array if self.is_root else self.array


def _row_inflation(loss: Loss, middle: Middle, leverage: Array | None) -> Array:
    if middle.kind != "HC3" or leverage is None:
        return np.ones(len(loss.y))
    room = 1 - leverage / loss.freq
    return np.divide(1, room, out=np.zeros_like(room), where=room > 1e-10)  # such a row has no residual


def _centred_scores(X: Matrix, loss: Loss, eta: Array) -> Array:
    scores = loss.scores(X.dense(), eta)
    scores -= np.outer(loss.weights, scores.sum(axis=0))
    return scores


def _meat(X: Matrix, loss: Loss, eta: Array, middle: Middle, inflation: Array) -> Array:
    if middle.kind in ("cluster", "HAC") or not loss.has_row_terms:
        rows = middle.independent_rows(_centred_scores(X, loss, eta), loss.freq)
        return rows.T @ rows
    # The same sum, expanded so that no (n, k) array of scores is made.
    slope, share = loss.evaluate(eta)[1], inflation**2 / loss.freq
    mean = X.transposed_times(slope)
    cross = X.transposed_times(share * slope * loss.weights) - 0.5 * (share @ loss.weights**2) * mean
    return X.gram(share * slope**2) - np.outer(cross, mean) - np.outer(mean, cross)


def leverages(X: Matrix, weights: Array, bread: Array) -> Array:
    step = max(1, 2**21 // X.n)
    squares = np.zeros(X.n)
    for first in range(0, X.p, step):
        some = np.arange(first, min(first + step, X.p))
        squares += np.einsum("ji,ij->i", X.times(bread[some]), X.dense(some))
    return weights * squares


def sandwich(
    X: Matrix, loss: Loss, eta: Array, hessian: Array, Sigma: Array, middle: Middle, n_params: float
) -> tuple[Array, float]:
    """The covariance of the columns of X, and the dispersion."""
    dispersion = middle.dispersion(loss, eta, n_params)
    if middle.kind == "nonrobust":
        if loss.has_row_terms and not loss.quadratic:
            hessian = X.gram(loss.information(eta))
        bread = linalg.inverse(hessian + np.diag(Sigma))
        return bread @ hessian @ bread * (dispersion / loss.total), dispersion
    bread, leverage = linalg.inverse(hessian + np.diag(Sigma)), None
    if middle.kind == "HC3":
        weights = loss.information(eta)
        leverage = leverages(X, weights, linalg.inverse(X.gram(weights) + np.diag(Sigma)))
    meat = _meat(X, loss, eta, middle, _row_inflation(loss, middle, leverage))
    return bread @ meat @ bread * middle.correction(loss, n_params), dispersion


def wide_sandwich(
    X: Matrix, loss: Loss, eta: Array, Sigma: Array, middle: Middle, n_params: float
) -> tuple[Array, float]:
    """A root of the same covariance, for many more columns than rows."""
    dispersion = middle.dispersion(loss, eta, n_params)
    root = loss.hessian_root(X.dense(), eta)
    if middle.kind == "nonrobust":
        return linalg.wide_solve(root, Sigma, root) * np.sqrt(dispersion / loss.total), dispersion
    leverage = np.vecdot(linalg.wide_solve(root, Sigma, root), root) if middle.kind == "HC3" else None
    scores = _centred_scores(X, loss, eta) * _row_inflation(loss, middle, leverage)[:, None]
    rows = linalg.wide_solve(root, Sigma, middle.independent_rows(scores, loss.freq))
    return rows * np.sqrt(middle.correction(loss, n_params)), dispersion
