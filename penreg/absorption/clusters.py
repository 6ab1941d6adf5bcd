"""How absorbed effects count in clustered errors.

An effect that is nested in the clusters takes nothing from a cluster's summed score, so it does not count.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.absorption.effects import WORK_CELLS, FixedEffects
from penreg.absorption.levels import indicators, is_nested

_MOST_LEVELS_IN_A_BASIS = 500  # the work on it is at least quadratic in them


class Counts(NamedTuple):
    """What the factor for small samples counts. As in fixest, singletons are no part of it."""

    nobs: float
    absorbed_df: int
    clusters: int  # of the way that has fewest; 0 without clusters

    def correction(self, n_params: float) -> float:
        if (spare := self.nobs - self.absorbed_df - n_params) <= 0 or self.clusters == 1:
            return np.nan
        if not self.clusters:
            return self.nobs / spare
        return self.clusters / (self.clusters - 1) * (self.nobs - 1) / spare


def counts_of(effects: FixedEffects, ways: list[Array]) -> Counts:
    """For no way of clustering, one or two. Where every effect is nested, the constant still counts."""
    kept = ~effects.singletons
    if not kept.any():
        return Counts(0.0, 0, 0)
    codes, ways = effects.codes[kept], [way[kept] for way in ways]
    is_counted = np.array([not any(is_nested(each, way) for way in ways) for each in codes.T])
    if is_counted.all():
        df = effects.rank - int(np.count_nonzero(~kept))
    elif is_counted.any():
        df = FixedEffects(codes[:, is_counted], effects.weights[kept], effects.freq[kept]).rank
    else:
        df = 1
    clusters = min((int(np.count_nonzero(np.bincount(way))) for way in ways), default=0)
    return Counts(float(effects.freq[kept].sum()), df, clusters)


def _are_crossing(effects: FixedEffects, clusters: Array | None) -> Array:
    return np.array([clusters is None or not is_nested(each, clusters) for each in effects.codes.T])


def crossing_basis(effects: FixedEffects, clusters: Array | None) -> Array | None:
    """Columns Q with Q'WQ = I that span what the effects add to those nested in the clusters.

    None where that would be large.
    """
    crosses, weights = _are_crossing(effects, clusters), effects.weights
    levels = np.flatnonzero(
        np.repeat(crosses & np.isin(np.arange(len(crosses)), effects.order), effects.counts)
    )
    if len(levels) > min(_MOST_LEVELS_IN_A_BASIS, WORK_CELLS / len(weights)):
        return None
    columns = effects.indicators[:, levels].toarray()
    columns /= np.sqrt(weights @ columns)
    if len(levels) and not crosses.all():
        columns = FixedEffects(effects.codes[:, ~crosses], weights, effects.freq).residuals(columns)
    spread, axes = np.linalg.eigh(columns.T @ (columns * weights[:, None]))
    return columns @ (axes[:, spread > 1e-10] / np.sqrt(spread[spread > 1e-10]))


class _Cells(NamedTuple):
    """The pairs of a level of one effect and a cluster."""

    members: sparse.csr_array  # (n, cells)
    cluster: Array
    weight: Array
    level_weight: Array


def _cells(effects: FixedEffects, clusters: Array) -> list[_Cells]:
    found, count, crosses = [], clusters.max() + 1, _are_crossing(effects, clusters)
    for codes in (effects.codes[:, j] for j in effects.order if crosses[j]):
        pairs, cell = np.unique(codes * count + clusters, return_inverse=True)
        level_weight = np.bincount(codes, effects.weights)[pairs // count]
        members = indicators(cell[:, None], len(pairs))
        found.append(_Cells(members, pairs % count, effects.weights @ members, level_weight))
    return found


def restored(effects: FixedEffects, clusters: Array, weighted_residuals: Array) -> tuple[Array, Array]:
    """With Bell and McCaffrey's correction for each effect by itself, where no `crossing_basis` exists.

    A level's effect takes from a cell's mean residual the share that the cell has in the level. It also gives
    the share of each cluster's noise that the effects leave.
    """
    left = np.ones(clusters.max() + 1)
    for cells in _cells(effects, clusters):
        room = 1 - cells.weight / cells.level_weight
        lacking = np.where(room > 1e-8, room, 1.0) ** -0.5 - 1
        means = weighted_residuals @ cells.members / cells.weight
        weighted_residuals = weighted_residuals + effects.weights * (cells.members @ (lacking * means))
        rows = np.bincount(clusters) - np.bincount(cells.cluster, room <= 1e-8)
        left *= 1 - np.bincount(cells.cluster, (1 - room) * (room > 1e-8)) / np.maximum(rows, 1)
    return weighted_residuals, left


def taken_from_clusters(effects: FixedEffects, clusters: Array, z: Array) -> Array:
    """(clusters, m): how much of the variance of z (m, n) times unit noise the effects take from each.

    Each effect is taken by itself, which is exact for one and for a balanced panel.
    """
    count, scaled = clusters.max() + 1, (z * np.sqrt(effects.weights)).T
    taken = np.zeros((count, len(z)))
    for cells in _cells(effects, clusters):
        squares = (cells.members.T @ scaled) ** 2 / cells.level_weight[:, None]
        taken += indicators(cells.cluster[:, None], count).T @ squares
    return taken
