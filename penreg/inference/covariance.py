"""Equation (3.7), (H + Sigma)^-1 cov(scores) (H + Sigma)^-1: one sandwich whose middle varies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, singledispatch
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.absorption.clusters import Counts
from penreg.absorption.within import absorbed_leverages
from penreg.inference import estimable
from penreg.losses.base import Likelihood, Loss
from penreg.objective.base import Dependence, Objective, Point
from penreg.objective.classes import ClassObjective
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective, rows_of
from penreg.objective.two_way import cluster_sums, count_of, difference_root, two_way_rows
from penreg.solvers import linalg

COV_TYPES = ("sandwich", "nonrobust", "HC0", "HC1", "HC3", "cluster", "HAC")
_BARTLETT_DF = 1.5  # times n / (lags + 1): the equivalent degrees of freedom of Bartlett's kernel


@dataclass(frozen=True, eq=False)
class CovarianceSpec:
    """How the variance of the scores is estimated."""

    kind: str = "sandwich"
    clusters: Array | None = None  # a whole number for each row; of two ways, the one with fewer clusters
    maxlags: int = 0
    use_correction: bool = False
    scale: str | float | None = None  # for "nonrobust": a dispersion, or "X2" or "dev" to estimate it
    by_trial: bool = False  # the trials of grouped binomial counts are the independent units, not the rows
    at_least_model: bool = False  # no variance may fall below the model-based one
    use_t: bool = False
    note: str = ""  # why this is not quite what the name of the default suggests
    crossed: Array | None = None  # the other way
    by_stratum: bool = False  # the clusters are matched sets, which the user did not declare
    counts: Counts | None = None  # with absorbed effects
    named: str | list[str] | None = None  # the columns that gave the clusters

    @property
    def dependence(self) -> Dependence:
        return Dependence(self.clusters, self.maxlags if self.kind == "HAC" else None, self.crossed)

    def most_df(self, nobs: float) -> float:
        """The degrees of freedom that the lags leave to a variance."""
        return _BARTLETT_DF * nobs / (self.maxlags + 1) if self.kind == "HAC" else np.inf

    def dispersion(self, objective: Objective, at: Point, n_params: float) -> float:
        likelihood = objective.likelihood
        if isinstance(self.scale, float):
            return self.scale
        if self.scale == "dev":
            return likelihood.per_residual_df(float(likelihood.deviance(np.asarray(at.value))), n_params)
        return (
            objective.pearson(at, n_params) if self.scale == "X2" or not likelihood.knows_dispersion else 1.0
        )

    def correction(self, likelihood: Likelihood, n_params: float, way: Array | None = None) -> float:
        """The factor for small samples; each `way` of clustering has its own."""
        if not self.use_correction:
            return 1.0
        n_params += likelihood.nuisance_df
        if self.counts is not None:
            return self.counts.correction(n_params)
        if self.clusters is None:
            return likelihood.per_residual_df(likelihood.nobs, n_params)
        count = count_of(self.clusters if way is None else way)
        return count / (count - 1) * likelihood.per_residual_df(likelihood.nobs - 1, n_params)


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

    def of_differences(self, first: Array, second: Array) -> Array:
        """The variances of b[first] - b[second], in which a coefficient outside `columns` is a constant."""
        places = [
            np.where(np.isin(each, self.columns), np.searchsorted(self.columns, each), -1)
            for each in (first, second)
        ]

        def differences(table: Array) -> Array:
            table = np.pad(table, ((0, 0), (0, 1)))
            return table[:, places[0]] - table[:, places[1]]

        if self.is_root:
            return (differences(self.array) ** 2).sum(axis=0)
        (a, b), matrix = places, np.pad(self.array, (0, 1))
        variances = matrix[a, a] + matrix[b, b] - 2 * matrix[a, b]
        if self.unseen is None:
            return variances
        return np.where(estimable.is_unseen(variances, differences(self.unseen)), np.nan, variances)

    def matrix(self) -> Array:
        return self.array.T @ self.array if self.is_root else self.array


def model_based_df(likelihood: Likelihood, dispersion: float, residual_df: float) -> float:
    """Infinite unless the dispersion was estimated."""
    return (
        np.inf if dispersion in (1, likelihood.weight_scale) or not likelihood.has_row_terms else residual_df
    )


def hc3_inflation(freq: Array, leverage: Array) -> Array:
    room = 1 - leverage / freq
    return np.divide(1, room, out=np.zeros_like(room), where=room > 1e-10)  # such a row has no residual


def root_of(definite: Array) -> Array:
    """R with R R' the matrix."""
    scaled, gain = linalg.unit_diagonal(definite)
    spread, axes = np.linalg.eigh(scaled)
    return axes * np.sqrt(np.maximum(spread, 0.0)) / gain[:, None]


def row_forms(X: Matrix, definite: Array) -> Array:
    """z' `definite` z for each row z."""
    return X.squared_row_norms(root_of(definite))


def leverages(objective: RowObjective, at: Point, inverse_information: Array) -> Array:
    own = objective.loss.information(objective.eta(at)) * row_forms(objective.X, inverse_information)
    return own + absorbed_leverages(objective.loss)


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
    unseen: Array  # a root of the variance that `matrix` lacks
    exact: Array  # the rows, or the clusters, that have a coefficient to themselves
    is_repaired: bool = False  # a two-way variance was negative in some direction


def sandwich(
    objective: Objective, at: Point, Sigma: Array, cov_spec: CovarianceSpec, n_params: float
) -> Sandwich:
    """The covariance of the objective's coefficients.

    A row of leverage 1 has no residual, so its noise is taken from the model. For a cluster's own effect
    there is no such stand-in, and neither is there for columns that the fit cannot tell apart.
    """
    likelihood, exact = objective.likelihood, np.zeros(0, dtype=int)
    hessian, gram = objective.hessian(at, "true"), objective.identifying_gram()
    information = objective.information(at) if likelihood.has_row_terms else hessian
    null = estimable.null_space(gram + np.diag(Sigma))
    stiffness = np.diag(Sigma) + null @ null.T * np.abs(hessian).max(initial=0.0)
    bread = linalg.inverse((information if cov_spec.kind == "nonrobust" else hessian) + stiffness)
    if cov_spec.kind == "nonrobust":
        matrix = (
            bread @ information @ bread * (cov_spec.dispersion(objective, at, n_params) / likelihood.total)
        )
        return Sandwich(matrix, _boundless(null, matrix), exact)
    for_leverages = linalg.inverse(information + stiffness) if cov_spec.kind == "HC3" else None
    # A ridge on as many columns as rows leaves residuals, although every row could be fitted exactly.
    is_narrow = objective.p < objective.n - likelihood.absorbed_df
    may_be_exact = is_narrow or (n_params == objective.p and not isinstance(objective, ClassObjective))
    score_covariance, fits = from_scores(
        objective, at, cov_spec, for_leverages, gram if may_be_exact else None
    )
    own_effects = (hessian + stiffness) @ fits.directions
    meat, is_repaired = meat_of(score_covariance, information, own_effects, cov_spec, likelihood, n_params)
    matrix = bread @ meat @ bread
    unseen = _boundless(null, matrix)
    if len(fits.members):
        # What rests on a cluster's own effect depends on the columns, not on how far they are shrunk.
        shrinking = stiffness if cov_spec.clusters is None else stiffness - np.diag(Sigma)
        root = fits.unseen_root(information, linalg.inverse(information + shrinking))
        root *= np.sqrt(estimable.pooled_dispersion(objective, at, n_params) / likelihood.total)
        if cov_spec.clusters is not None:
            unseen = np.vstack([unseen, root])
        elif not cov_spec.at_least_model:
            matrix += root.T @ root
    return Sandwich(matrix, unseen, fits.members, is_repaired)


@singledispatch
def from_scores(
    objective: Objective, at: Point, cov_spec: CovarianceSpec, for_leverages: Array | None, gram: Array | None
) -> tuple[Callable[[Dependence], Array], estimable.ExactFits]:
    """What a sandwich needs of single rows: their scores' covariance and, given the `gram`, the exact fits.

    `for_leverages` is the inverse information, under HC3.
    """
    inflation, fits = None, estimable.ExactFits(np.zeros(0, dtype=int), np.zeros((objective.p, 0)))
    if for_leverages is not None:
        objective = rows_of(objective, "cov_type='HC3'")
        inflation = hc3_inflation(objective.loss.freq, leverages(objective, at, for_leverages))
    if gram is not None and isinstance(objective, RowObjective):
        fits = estimable.exact_fits(objective, gram, cov_spec.clusters, cov_spec.crossed)
    elif gram is not None and isinstance(objective, ClassObjective) and cov_spec.clusters is not None:
        fits = estimable.nested_in_each_eta(objective, cov_spec.clusters, cov_spec.crossed)
    return partial(objective.score_covariance, at, inflation=inflation), fits


def meat_of(
    score_covariance: Callable[[Dependence], Array], information: Array, own_effects: Array,
    cov_spec: CovarianceSpec, likelihood: Likelihood, n_params: float,
) -> tuple[Array, bool]:  # fmt: skip
    """The middle of the sandwich, and whether it had to be repaired."""
    if cov_spec.crossed is None:
        meat, is_repaired = (
            score_covariance(cov_spec.dependence) * cov_spec.correction(likelihood, n_params),
            False,
        )
    else:
        first, second, cells = (
            score_covariance(Dependence(way)) * cov_spec.correction(likelihood, n_params, way)
            for way in cov_spec.dependence.ways
        )
        meat, is_repaired = _two_way_meat(first + second, cells, own_effects)
    if cov_spec.at_least_model:
        meat = at_least(meat, information * likelihood.weight_scale / likelihood.total)
    return meat, is_repaired


def _two_way_meat(both: Array, cells: Array, own_effects: Array) -> tuple[Array, bool]:
    """`both` - `cells`, and whether it had to be repaired for an estimate that has an error.

    Along the scores of the clusters' `own_effects` (k, m) it is nearly always negative somewhere. Those get
    no errors, so they are repaired apart, and add nothing to the errors of the rest.
    """
    root, is_repaired = difference_root(both, cells)
    if not is_repaired or not own_effects.size:
        return root.T @ root, is_repaired
    axes, lengths, _ = np.linalg.svd(own_effects / np.linalg.norm(own_effects, axis=0))
    meat = np.zeros_like(both)
    for part in np.split(axes, [np.count_nonzero(lengths > 1e-8)], axis=1):  # the rest come last
        root, is_repaired = difference_root(part.T @ both @ part, part.T @ cells @ part)
        meat += part @ root.T @ root @ part.T
    return meat, is_repaired


def _boundless(null: Array, matrix: Array) -> Array:
    """A root of a variance so large along the null space that any estimate which reaches it has none."""
    return null.T * 1e5 * np.sqrt(np.abs(matrix).max(initial=0.0))


def wide_sandwich(
    objective: Objective, at: Point, Sigma: Array, cov_spec: CovarianceSpec, n_params: float
) -> tuple[Array, bool]:
    """A root of the same covariance, for many more columns than rows, and whether it was repaired."""
    loss, root = objective.likelihood, objective.hessian_root(at)
    assert isinstance(loss, Loss)
    if cov_spec.kind == "nonrobust":
        variance = cov_spec.dispersion(objective, at, n_params) / loss.total
        return linalg.wide_solve(root, Sigma, root) * np.sqrt(variance), False
    scores = objective.scores(at, is_centred=True)
    if cov_spec.kind == "HC3":
        leverage = np.vecdot(linalg.wide_solve(root, Sigma, root), root) + absorbed_leverages(loss)
        scores *= hc3_inflation(loss.freq, leverage)[:, None]
    if cov_spec.crossed is None:
        independent, is_repaired = cov_spec.dependence.independent_rows(scores, loss.freq), False
        independent = independent * np.sqrt(cov_spec.correction(loss, n_params))
    else:
        ways = cov_spec.dependence.ways
        independent, is_repaired = two_way_rows(
            *(cluster_sums(scores, way) * np.sqrt(cov_spec.correction(loss, n_params, way)) for way in ways)
        )
    return linalg.wide_solve(root, Sigma, independent), is_repaired


def wald_statistic(estimates: Array, covariance: Array) -> tuple[float, int]:
    """The statistic and its degrees of freedom; NaN where there is no variance to test against."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    if len(sd) == 0 or not (sd > 0).all():
        return np.nan, len(sd)
    spread, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = spread > 1e-10
    return float(((estimates / sd) @ axes[:, kept]) ** 2 @ (1 / spread[kept])), int(kept.sum())
