"""What follows from the rows' levels alone. `codes` (n, m) has a column of whole numbers for each effect."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from penreg._typing import Array


def renumbered(codes: Array) -> Array:
    """One effect's codes in the same order, without the gaps that absent levels leave."""
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def indicators(places: Array, width: int) -> sparse.csr_array:
    """The (n, width) matrix with ones at each row's `places` (n, m)."""
    n, m = places.shape
    return sparse.csr_array((np.ones(n * m), places.ravel(), np.arange(n + 1) * m), shape=(n, width))


def connected_sets(first: Array, second: Array) -> tuple[Array, Array]:
    """A number for each level of two effects, which is shared by the levels that a chain of rows links."""
    split, size = first.max() + 1, first.max() + second.max() + 2
    links = sparse.coo_array((np.ones(len(first), dtype=bool), (first, second + split)), shape=(size, size))
    sets = connected_components(links, directed=False)[1]
    return sets[:split], sets[split:]


def is_nested(codes: Array, clusters: Array) -> bool:
    """Whether each level of one effect lies within one cluster."""
    cluster_of = np.zeros(codes.max() + 1, dtype=clusters.dtype)
    cluster_of[codes] = clusters
    return bool((cluster_of[codes] == clusters).all())


def singletons(codes: Array, freq: Array) -> Array:
    """Marks the observations that are alone in a level, or would be once such others were gone."""
    n, m = codes.shape
    places = codes + np.cumsum([0, *(codes.max(axis=0)[:-1] + 1)])
    counts, is_single = np.bincount(places.ravel()), np.zeros(n, dtype=bool)
    lone = np.flatnonzero(counts == 1)
    if not len(lone):
        return is_single
    # The sum of a level's row numbers names its last row, so a long chain costs no more passes over the data.
    row_sums = np.bincount(places.ravel(), np.repeat(np.arange(n), m)).astype(np.int64)
    while len(lone):
        rows = np.unique(row_sums[lone])
        rows = rows[freq[rows] <= 1]
        is_single[rows], touched = True, places[rows].ravel()
        np.subtract.at(counts, touched, 1)
        np.subtract.at(row_sums, touched, np.repeat(rows, m))
        lone = touched[counts[touched] == 1]
    return is_single
