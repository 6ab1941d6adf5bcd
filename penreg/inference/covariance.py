"""Equation (3.7), (H + Sigma)^-1 cov(scores) (H + Sigma)^-1: one sandwich whose middle varies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.inference import estimable
from penreg.losses.base import Loss
from penreg.objective.matrix import Matrix
from penreg.solvers import linalg

COV_TYPES = ("sandwich", "nonrobust", "HC0", "HC1", "HC3", "cluster", "HAC")


@dataclass(frozen=True, eq=False)
class CovarianceSpec:
    """How the variance of the scores is estimated."""

    kind: str = "sandwich"
    clusters: Array | None = None  # a whole number for each row
    maxlags: int = 0
    use_correction: bool = False
    scale: str | float | None = None  # for "nonrobust": a dispersion, or "X2" or "dev" to estimate it
    by_trial: bool = False  # the trials of grouped binomial counts are the independent units, not the rows
    at_least_model: bool = False  # no variance may fall below the model-based one
    use_t: bool = False
    note: str = ""  # why this is not quite what the name of the default suggests

    def dispersion(self, loss: Loss, eta: Array, n_params: float) -> float:
        if isinstance(self.scale, float):
            return self.scale
        if self.scale == "dev":
            return loss.per_residual_df(float(loss.deviance(loss.evaluate(eta)[0])), n_params)
        unknown = self.scale == "X2" or not loss.knows_dispersion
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
    """Of the coefficients in `columns`: `array` itself or, for very many of them, array' array.

    `unseen` is a root of the variance that the residuals cannot show. An estimate with some has none: NaN.
    """

    columns: Array
    array: Array
    is_root: bool = False
    unseen: Array | None = None

    def variances(self) -> Array:
        variances = np.einsum("ij,ij->j", self.array, self.array) if self.is_root else self.array.diagonal()
        if self.unseen is None:
            return variances
        return np.where(estimable.is_unseen(variances, self.unseen), np.nan, variances)

    def between(self, left: Array, right: Array) -> Array:
        """left V right', for rows over `columns`."""
        if self.is_root:
            return (left @ self.array.T) @ (right @ self.array.T).T
        product = left @ self.array @ right.T
        if self.unseen is None:
            return product
        nans = np.add.outer(*(0 * self.of_rows(np.atleast_2d(side)) for side in (left, right)))
        return product + nans.reshape(np.shape(product))

    def of_rows(self, rows: Array) -> Array:
        """The diagonal of between(rows, rows)."""
        product = rows @ self.array.T
        variances = np.asarray((product * (product if self.is_root else rows)).sum(axis=1))
        if self.unseen is None:
            return variances
        return np.where(estimable.is_unseen(variances, self.unseen @ rows.T), np.nan, variances)

    def matrix(self) -> Array:
        return self.array.T @ self.array if self.is_root else self.array


def _row_inflation(loss: Loss, cov_spec: CovarianceSpec, leverage: Array | None) -> Array:
    if cov_spec.kind != "HC3" or leverage is None:
        return np.ones(len(loss.y))
    room = 1 - leverage / loss.freq
    return np.divide(1, room, out=np.zeros_like(room), where=room > 1e-10)  # such a row has no residual


def _centred_scores(X: Matrix, loss: Loss, eta: Array) -> Array:
    scores = loss.scores(X.dense(), eta)
    scores -= np.outer(loss.weights, scores.sum(axis=0))
    return scores


def _meat(X: Matrix, loss: Loss, eta: Array, cov_spec: CovarianceSpec, inflation: Array) -> Array:
    if cov_spec.kind in ("cluster", "HAC") or not loss.has_row_terms:
        rows = cov_spec.independent_rows(_centred_scores(X, loss, eta), loss.freq)
        return rows.T @ rows
    # The same sum, expanded so that no (n, k) array of scores is made.
    slope, share = loss.evaluate(eta)[1], inflation**2 / loss.freq
    mean = X.transposed_times(slope)
    cross = X.transposed_times(share * slope * loss.weights) - 0.5 * (share @ loss.weights**2) * mean
    return X.gram(share * slope**2) - np.outer(cross, mean) - np.outer(mean, cross)


def leverages(X: Matrix, weights: Array, bread: Array) -> Array:
    scaled, gain = linalg.unit_diagonal(bread)
    spread, axes = np.linalg.eigh(scaled)
    return weights * X.squared_row_norms(axes * np.sqrt(np.maximum(spread, 0.0)) / gain[:, None])


def at_least(matrix: Array, floor: Array) -> Array:
    """`matrix`, raised to `floor` in the directions in which it is the smaller."""
    scaled, gain = linalg.unit_diagonal(floor)
    spread, axes = np.linalg.eigh(scaled)
    root, axes = np.sqrt(spread[spread > 1e-13]), axes[:, spread > 1e-13]
    whiten = gain[:, None] * axes / root
    ratios, turn = np.linalg.eigh(whiten.T @ matrix @ whiten)
    lacking = (axes * root / gain[:, None]) @ (turn * np.sqrt(np.maximum(1 - ratios, 0.0)))
    return matrix + lacking @ lacking.T


class Sandwich(NamedTuple):
    matrix: Array
    dispersion: float
    unseen: Array  # a root of the variance that `matrix` lacks
    exact: Array  # the rows, or the clusters, that have a coefficient to themselves


def sandwich(
    X: Matrix, loss: Loss, eta: Array, hessian: Array, Sigma: Array, cov_spec: CovarianceSpec, n_params: float
) -> Sandwich:
    """The covariance of the columns of X.

    A row of leverage 1 has no residual, so its noise is taken from the model. For a cluster's own effect
    there is no such stand-in, and neither is there for columns that the fit cannot tell apart.
    """
    dispersion, exact = cov_spec.dispersion(loss, eta, n_params), np.zeros(0, dtype=int)
    information = X.gram(loss.information(eta)) if loss.has_row_terms and not loss.quadratic else hessian
    gram = hessian if loss.quadratic else loss.identifying_gram(X)
    null = estimable.null_space(gram + np.diag(Sigma))
    stiffness = np.diag(Sigma) + null @ null.T * np.abs(hessian).max(initial=0.0)
    bread = linalg.inverse((information if cov_spec.kind == "nonrobust" else hessian) + stiffness)
    if cov_spec.kind == "nonrobust":
        matrix = bread @ information @ bread * (dispersion / loss.total)
        return Sandwich(matrix, dispersion, _boundless(null, matrix), exact)
    leverage = None
    if cov_spec.kind == "HC3":
        leverage = leverages(X, loss.information(eta), linalg.inverse(information + stiffness))
    meat = _meat(X, loss, eta, cov_spec, _row_inflation(loss, cov_spec, leverage))
    meat *= cov_spec.correction(loss, n_params)
    if cov_spec.at_least_model:
        meat = at_least(meat, information * loss.weight_scale / loss.total)
    matrix = bread @ meat @ bread
    unseen = _boundless(null, matrix)
    # A ridge on as many columns as rows leaves residuals, although every row could be fitted exactly.
    if X.p < X.n or n_params == X.p:
        fits = estimable.exact_fits(X, loss, gram, cov_spec.clusters)
        if len(exact := fits.members):
            # What rests on a cluster's own effect depends on the columns, not on how far they are shrunk.
            shrinking = stiffness if cov_spec.clusters is None else stiffness - np.diag(Sigma)
            root = fits.unseen_root(information, linalg.inverse(information + shrinking))
            root *= np.sqrt(estimable.pooled_dispersion(loss, eta, n_params) / loss.total)
            if cov_spec.clusters is not None:
                unseen = np.vstack([unseen, root])
            elif not cov_spec.at_least_model:
                matrix += root.T @ root
    return Sandwich(matrix, dispersion, unseen, exact)


def _boundless(null: Array, matrix: Array) -> Array:
    """A root of a variance so large along the null space that any estimate which reaches it has none."""
    return null.T * 1e5 * np.sqrt(np.abs(matrix).max(initial=0.0))


def wide_sandwich(
    X: Matrix, loss: Loss, eta: Array, Sigma: Array, cov_spec: CovarianceSpec, n_params: float
) -> tuple[Array, float]:
    """A root of the same covariance, for many more columns than rows."""
    dispersion = cov_spec.dispersion(loss, eta, n_params)
    root = loss.hessian_root(X.dense(), eta)
    if cov_spec.kind == "nonrobust":
        return linalg.wide_solve(root, Sigma, root) * np.sqrt(dispersion / loss.total), dispersion
    leverage = np.vecdot(linalg.wide_solve(root, Sigma, root), root) if cov_spec.kind == "HC3" else None
    scores = _centred_scores(X, loss, eta) * _row_inflation(loss, cov_spec, leverage)[:, None]
    rows = linalg.wide_solve(root, Sigma, cov_spec.independent_rows(scores, loss.freq))
    return rows * np.sqrt(cov_spec.correction(loss, n_params)), dispersion
