"""One variable's missing values, drawn given its predictors, for several chains at once.

Every draw is a donor: the position of an observed row, or of a value that was offered after those. So an
imputed value is always a possible one, whatever its dtype. Predictors have the shape (chains, k, rows), and
start with a 1.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from penreg._typing import Array

# Prior precisions of the coefficients of standardized predictors. The linear one only guards against
# collinearity. The logistic one is Gelman et al.'s (2008) scale, and keeps a separated fit finite.
_LINEAR_PRIOR, _LOGISTIC_PRIOR, _INTERCEPT_PRIOR = 1e-2, 1 / 1.25**2, 1e-4
# Ten donors did best in Morris, White and Royston (2014). With more data the pool grows, so that the few
# observed rows at an extreme do not settle every value beyond them.
_LEAST_DONORS = 10
# Harrell's four knots. With a lognormal confounder, they raised the coverage from about 73% to about 90%.
_KNOTS, _LEAST_GAP, _LEAST_ROWS_TO_BEND = np.array([0.05, 0.35, 0.65, 0.95]), 1e-2, 60
_MOST_MATCHED_DIRECTIONS = 3  # in more, the nearest rows are no longer near
UNSEEN = 1e-9  # a direction of the standardized predictors with less variance than this is not shown
_MOST_STEPS, _LAST_STEP, _LONGEST_STEP = 30, 0.05, 2.0


class Regression(NamedTuple):
    observed: Array  # the predictors in the rows that have the variable
    missing: Array  # and in those that lack it
    counts: Array  # how often each observed row occurs
    rng: np.random.Generator

    def standardized(self) -> "Regression":
        """By these rows' own means and spreads, which the priors assume."""
        both = np.concatenate([self.observed, self.missing], axis=2)
        mean, sd = both.mean(axis=2, keepdims=True), both.std(axis=2, keepdims=True)
        mean[:, 0], sd = 0.0, np.where(sd**2 > UNSEEN, sd, 1.0)
        return self._replace(observed=(self.observed - mean) / sd, missing=(self.missing - mean) / sd)

    def noise(self, gram: Array, prior: Array, width: int = 1) -> Array:
        """Normal columns (chains, k, width) with the posterior's covariance.

        There is none in a direction that the rows do not show, such as the effect of a site at which the
        variable was never measured: draws from the prior alone would be wild.
        """
        standard = self.rng.standard_normal((*gram.shape[:2], width))
        noise = np.linalg.solve(np.linalg.cholesky(gram + prior).mT, standard)
        return np.linalg.solve(gram + UNSEEN * self.counts.sum() * np.eye(len(prior)), gram @ noise)

    def linear_means(self, targets: Array) -> tuple[Array, Array]:
        """Of `targets` (width, rows) under coefficients from their posterior: observed, then missing.

        A natural spline of each first prediction joins the predictors, as a skewed variable bends along it.
        """
        X, wanted, counts = self.observed, self.missing, self.counts
        rooted = X if (counts == 1).all() else X * np.sqrt(counts)
        gram, moments, bends, k = rooted @ rooted.mT, X @ (targets * counts).T, X[:, :0], X.shape[1]
        coefs = np.linalg.solve(gram + _prior(k, _LINEAR_PRIOR), moments)
        if len(counts) >= _LEAST_ROWS_TO_BEND * len(targets):
            index = coefs.mT @ X
            knots = np.sort(index)[..., (_KNOTS * len(counts)).astype(int)] + _LEAST_GAP * _KNOTS
            bends, wanted = _spline(index, knots), np.hstack([wanted, _spline(coefs.mT @ wanted, knots)])
            weighted = bends * counts
            cross, moments = weighted @ X.mT, np.hstack([moments, weighted @ targets.T])
            gram = np.block([[gram, cross.mT], [cross, weighted @ bends.mT]])
            coefs = np.linalg.solve(gram + _prior(gram.shape[1], _LINEAR_PRIOR), moments)

        def fitted() -> Array:
            return coefs.mT[..., :k] @ X + coefs.mT[..., k:] @ bends

        squares = (targets - fitted()) ** 2 @ counts
        variance = squares / self.rng.chisquare(max(counts.sum() - wanted.shape[1], 1), squares.shape)
        coefs += (
            self.noise(gram, _prior(gram.shape[1], _LINEAR_PRIOR), len(targets)) * np.sqrt(variance)[:, None]
        )
        # Rows with the same predictors would otherwise always meet the same neighbours.
        observed, missing = (
            each + 1e-9 * self.rng.random(each.shape) for each in (fitted(), coefs.mT @ wanted)
        )
        return observed, missing

    def donor_weights(self) -> Array:
        """The Bayesian bootstrap's. Without them, the imputations would vary too little between chains."""
        return self.rng.gamma(self.counts, size=(len(self.observed), len(self.counts))) + 1e-300


def _prior(k: int, precision: float) -> Array:
    return np.diag(np.append(_INTERCEPT_PRIOR, np.full(k - 1, precision)))


def _spline(x: Array, knots: Array) -> Array:
    """The two curved columns of a natural cubic spline of each x (chains, width, rows), side by side."""
    beyond, knots = np.maximum(x[..., None, :] - knots[..., None], 0.0), knots[..., None]
    cubes = beyond * beyond * beyond
    slopes = (cubes[..., :3, :] - cubes[..., 3:, :]) / (knots[..., 3:, :] - knots[..., :3, :])
    curved = (slopes[..., :2, :] - slopes[..., 2:, :]) / (knots[..., 3:, :] - knots[..., :1, :])
    return curved.reshape(len(x), -1, x.shape[-1])


def by_matching(regression: Regression, observed: Array, beyond: Array) -> Array:
    """Predictive mean matching of a variable's columns (width, rows), of which a spline has several.

    A near row's values are moved by the difference between the two predictions, so that the draws follow the
    trend where near rows are scarce. The donor is the closest to that, of the rows and the values `beyond`.
    """
    pool, count = np.hstack([observed, beyond]), observed.shape[1]
    if len(pool) > 1:
        axes, lengths, _ = np.linalg.svd(observed - observed.mean(axis=1, keepdims=True), full_matrices=False)
        kept = lengths >= 1e-7 * lengths[0]
        pool = axes[:, kept].T @ pool * np.sqrt(count) / np.maximum(lengths[kept, None], 1e-300)
    in_line, donors = partial(_donors_in_line, np.argsort(pool[0], kind="stable")), []
    donor_of = in_line if len(pool) == 1 else _donors_in_space
    for means, wanted, weights in zip(*regression.linear_means(pool[:, :count]), regression.donor_weights()):
        donors.append(donor_of(pool, means, wanted, weights, regression.rng))
    return np.array(donors)


def _donors_in_line(
    rising: Array, pool: Array, means: Array, wanted: Array, weights: Array, rng: np.random.Generator
) -> Array:
    (values,), (means,), (wanted,) = pool, means, wanted
    share, order = min(max(_LEAST_DONORS, np.sqrt(len(means))) / len(means), 0.5), np.argsort(means)
    ends = np.append(0.0, np.cumsum(weights[order])) / weights.sum()
    first = np.clip(ends[np.searchsorted(means[order], wanted)] - share / 2, 0, 1 - share)
    near = order[np.searchsorted(ends[1:-1], first + share * rng.random(len(first)))]
    return rising[
        np.searchsorted((values[rising[1:]] + values[rising[:-1]]) / 2, wanted + values[near] - means[near])
    ]


def _donors_in_space(
    pool: Array, means: Array, wanted: Array, weights: Array, rng: np.random.Generator
) -> Array:
    """A match on the variable alone would miss a U-shaped effect."""
    from scipy.spatial import KDTree  # slow to import

    best = np.linalg.eigh(np.cov(means, bias=True))[1][:, -_MOST_MATCHED_DIRECTIONS:]
    ranks = list(range(1, max(min(_LEAST_DONORS, len(weights) // 2), 1) + 1))
    nearest = KDTree(means.T @ best).query(wanted.T @ best, ranks)[1]
    near = nearest[np.arange(len(nearest)), _chosen(np.log(weights[nearest]), rng)]
    residuals = pool[:, : len(weights)] - means
    # What is well predicted must be well matched.
    spread, axes = np.linalg.eigh(residuals @ residuals.T / len(weights))
    whiten = axes / np.sqrt(np.maximum(spread, 1e-8))
    distinct, places = np.unique(pool.T, axis=0, return_index=True)
    return places[KDTree(distinct @ whiten).query((wanted + residuals[:, near]).T @ whiten)[1]]


def by_logit(regression: Regression, codes: Array) -> Array:
    """From the multinomial logit, fitted as Begg and Gray (1984) do: each level against the commonest."""
    codes = np.unique(codes, return_inverse=True)[1]
    totals, rng = np.bincount(codes, regression.counts), regression.rng
    log_odds = np.zeros((len(regression.missing), regression.missing.shape[2], len(totals)))
    for level in np.delete(np.arange(len(totals)), totals.argmax()):
        rows = np.flatnonzero((codes == level) | (codes == totals.argmax()))
        coefs = _logit_coefficients(regression, rows, codes[rows] == level)
        log_odds[..., level] = (coefs.mT @ regression.missing)[:, 0]
    levels, sizes = _chosen(log_odds, rng), np.bincount(codes)
    return np.argsort(codes, kind="stable")[(np.cumsum(sizes) - sizes)[levels] + rng.integers(sizes[levels])]


def _logit_coefficients(regression: Regression, rows: Array, is_event: Array) -> Array:
    """Drawn from the normal approximation to their posterior: (chains, k, 1)."""
    X, counts, prior = (
        regression.observed.take(rows, axis=2),
        regression.counts[rows],
        _prior(regression.observed.shape[1], _LOGISTIC_PRIOR),
    )
    coefs = np.zeros((*X.shape[:2], 1))
    coefs[:, 0] = special.logit(counts @ is_event / counts.sum())
    for _ in range(_MOST_STEPS):
        chances = special.expit(coefs.mT @ X)
        gram = (X * (counts * chances * (1 - chances))) @ X.mT
        step = np.linalg.solve(gram + prior, X @ (counts * (is_event - chances)).mT - prior @ coefs)
        longest = np.abs(step).max(axis=1, keepdims=True)
        coefs += step / np.maximum(longest / _LONGEST_STEP, 1)
        if longest.max() < _LAST_STEP:
            break
    return coefs + regression.noise(gram, prior)


def _chosen(log_chances: Array, rng: np.random.Generator) -> Array:
    """One place along the last axis, by Gumbel's trick."""
    return (log_chances + rng.gumbel(size=log_chances.shape)).argmax(axis=-1)
