"""Several debiased estimates together: their covariance, and how large the largest error may be."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.objective.base import Dependence

# Normal draws, always the same ones, and more where they are cheap. The fewest leave the level of a 95% band
# uncertain by 0.2 points.
_FEWEST_DRAWS, _MOST_DRAWS, _CELLS_DRAWN, _SEED = 10_000, 100_000, 5_000_000, 0
_CHUNK_CELLS = 2**21


def _power(matrix: Array, exponent: float) -> Array:
    """Of a correlation matrix, within its range."""
    spread, axes = np.linalg.eigh(matrix)
    kept = spread > 1e-14
    return (axes[:, kept] * spread[kept] ** exponent) @ axes[:, kept].T


def correlation_root(covariance: Array) -> Array:
    """R with R'R the correlation; an estimate without a variance gets a column of zeros."""
    variances = covariance.diagonal()
    gain = np.where(variances > 0, 1 / np.sqrt(np.where(variances > 0, variances, 1.0)), 0.0)
    return _power(np.nan_to_num(covariance) * np.outer(gain, gain), 0.5)


def linked(influence: Array, dependence: Dependence, freq: Array) -> Array:
    """A root of the correlation of estimates from different fits, from their `influence` (n, m).

    Two ways of clustering are simply added here, which is never negative in any direction.
    """
    parts = [Dependence(way) for way in dependence.ways[:2]] or [dependence]
    root = np.vstack([part.independent_rows(np.nan_to_num(influence), freq) for part in parts])
    lengths = np.linalg.norm(root, axis=0)
    return root / np.where(lengths > 0, lengths, 1.0)


def with_correlation(root: Array, covariance: Array) -> Array:
    """The nearest root whose columns have the correlation that their own fit gave them."""
    return root @ _power(root.T @ root, -0.5) @ correlation_root(covariance)


def completed(root: Array) -> Array:
    """With columns of length 1, and no more rows than it needs. A column of zeros becomes independent."""
    lengths = np.linalg.norm(root, axis=0)
    empty = np.flatnonzero(lengths == 0)
    own = np.zeros((len(empty), root.shape[1]))
    own[np.arange(len(empty)), empty] = 1.0
    root = np.vstack([root / np.where(lengths > 0, lengths, 1.0), own])
    return correlation_root(root.T @ root) if len(root) > root.shape[1] else root


def blended_df(shares: Array, df: Array) -> Array:
    """For combinations whose rows of `shares` are each estimate's squared part: a weighted harmonic mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(shares.any(axis=1), shares.sum(axis=1) / (shares @ (1 / df)), np.inf)


def _draw_count(root: Array) -> int:
    return int(np.clip(_CELLS_DRAWN // max(root.shape), _FEWEST_DRAWS, _MOST_DRAWS))


def _absolute_draws(root: Array) -> Iterator[Array]:
    rng, root = np.random.default_rng(_SEED), root.astype(np.float32)
    count, step = _draw_count(root), max(1, _CHUNK_CELLS // max(root.shape))
    for first in range(0, count, step):
        draws = rng.standard_normal((min(step, count - first), len(root)), dtype=np.float32) @ root
        yield np.abs(draws, out=draws)


def pointwise_level(root: Array, alpha: float) -> float:
    """The level at which to make each interval, so that all of them cover with probability 1 - `alpha`.

    Each estimate has its own t distribution, so it is the level that they share, and not a critical value.
    """
    sidak = -np.expm1(np.log1p(-alpha) / max(root.shape[1], 1))  # holds under any correlation
    if root.shape[1] < 2 or alpha * _draw_count(root) < 10:
        return float(sidak)
    largest = np.concatenate([draws.max(axis=1) for draws in _absolute_draws(root)])
    return float(np.clip(2 * special.ndtr(-float(np.quantile(largest, 1 - alpha))), sidak, alpha))


def romano_wolf(root: Array, pvalues: Array) -> Array:
    """Stepdown p-values: each test is compared with the largest of those that are no more significant."""
    order, count = np.argsort(-pvalues, kind="stable"), len(pvalues)
    raw, beyond = pvalues[order], np.zeros(count)
    scores = -special.ndtri(raw / 2).astype(np.float32)
    for draws in _absolute_draws(root[:, order]):
        beyond += (np.maximum.accumulate(draws, axis=1) >= scores).sum(axis=0)
    # The draws cannot resolve a very small p-value, but it lies between the raw one and Holm's.
    each = np.clip((beyond + 1) / (_draw_count(root) + 1), raw, raw * np.arange(1, count + 1))
    adjusted = np.empty(count)
    adjusted[order] = np.maximum.accumulate(each[::-1])[::-1]
    return adjusted
