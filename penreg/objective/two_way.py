"""Cameron, Gelbach and Miller's (2011) variance for two ways of clustering: V = V_a + V_b - V_cells."""

from functools import singledispatch
from typing import Any

import numpy as np
from scipy import sparse

from penreg._typing import Array

_ROUNDING = 1e-10  # a share of the variance below which a direction has none


def cluster_sums(scores: Array, clusters: Array) -> Array:
    """The sum of the rows of `scores` (n, k) in each cluster."""
    n = len(scores)
    return sparse.csc_array((np.ones(n), clusters, np.arange(n + 1))) @ scores


@singledispatch
def count_of(clusters: Any) -> int:
    """This and `cells_of` take an array, or what stands for one where the rows are in partitions."""
    return len(np.unique(clusters))


@singledispatch
def cells_of(clusters: Any, crossed: Any) -> Array:
    """A whole number from 0 for each pair of clusters that occurs."""
    return np.unique(clusters.astype(np.int64) * (crossed.max() + 1) + crossed, return_inverse=True)[1]


def _axes(gram: Array) -> tuple[Array, Array]:
    """W (k, r) with W' gram W = I, and its left inverse (r, k), over the directions that have variance."""
    sd = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    spread, axes = np.linalg.eigh(gram / sd / sd[:, None])
    kept = spread > 1e-14 * spread.max(initial=0.0)
    root, axes = np.sqrt(spread[kept]), axes[:, kept]
    return axes / root / sd[:, None], (axes * root * sd[:, None]).T


def difference_root(both: Array, cells: Array) -> tuple[Array, bool]:
    """R with R'R = `both` - `cells`, and whether that was negative in some direction.

    In such a direction R'R is the mean of the two one-way variances: 0 would claim that an estimate is exact.
    The directions are those that make both matrices diagonal, so the columns' units do not matter.
    """
    if not np.isfinite(both + cells).all():
        return np.full_like(both, np.nan), False
    whiten, back = _axes(both + cells)
    share, turn = np.linalg.eigh(whiten.T @ both @ whiten)
    is_negative = 2 * share - 1 < -_ROUNDING
    variances = np.where(is_negative, share / 2, 2 * share - 1)
    kept = variances > _ROUNDING
    return (turn[:, kept] * np.sqrt(variances[kept])).T @ back, bool(is_negative.any())


def two_way_rows(first: Array, second: Array, cells: Array) -> tuple[Array, bool]:
    """As `difference_root`, from the scores' sums in each way's clusters and in the cells."""
    both = np.vstack([first, second])
    if cells.shape[1] <= len(both) + len(cells):
        return difference_root(both.T @ both, cells.T @ cells)
    # With more columns than sums, work in an orthonormal basis of the sums' span.
    sums = np.vstack([both, cells])
    if not np.isfinite(sums).all():
        return np.full_like(both, np.nan), False
    lengths = np.linalg.norm(sums, axis=0)
    scaled = sums / np.where(lengths > 0, lengths, 1.0)
    spread, basis = np.linalg.eigh(scaled @ scaled.T)
    basis = basis[:, spread > 1e-13 * spread[-1]]
    added, removed = basis[: len(both)], basis[len(both) :]
    root, was_negative = difference_root(added.T @ added, removed.T @ removed)
    return root @ basis.T @ sums, was_negative


def at_least_each_way(by_way: list[Array]) -> Array:
    """Variances from those of one way, or of two ways and their cells.

    A two-way variance can fall to 0 by chance, so it is kept above each one-way variance, as in MacKinnon,
    Nielsen and Webb's max-se.
    """
    if len(by_way) == 1:
        return by_way[0]
    first, second, cells = by_way
    return np.maximum(first + second - cells, np.maximum(first, second))
