"""Harrell's concordance, and the area under the ROC curve, which is its case of two outcomes."""

import numpy as np

from penreg._typing import Array
from penreg.scoring.measure import UNDEFINED, Measure

_ROUNDING = 1e-13  # of the largest risk; equal rows may get risks that differ by so much


def _earlier_and_lower(rank: Array, weights: Array, counts: Array, limits: Array) -> Array:
    """For each query q, the weight of the first counts[q] items whose rank is below limits[q].

    A prefix is a union of aligned runs of 1, 2, 4, ... items, and each run is searched in sorted order.
    """
    totals, span = np.zeros(len(counts)), int(max(rank.max(), limits.max())) + 1
    for depth in range(len(rank).bit_length()):
        keys = (np.arange(len(rank)) >> depth) * span + rank
        order = np.argsort(keys)
        running = np.concatenate([[0.0], np.cumsum(weights[order])])
        uses = (counts >> depth) & 1 == 1
        run = (counts[uses] >> depth) - 1
        totals[uses] += (
            running[np.searchsorted(keys[order], run * span + limits[uses])] - running[run << depth]
        )
    return totals


def _ranks(risk: Array) -> Array:
    order, ranks = np.argsort(risk), np.empty(len(risk), dtype=np.int64)
    ranks[order] = np.cumsum(np.diff(risk[order], prepend=risk[order[0]]) > _ROUNDING * np.abs(risk).max())
    return ranks


def _beyond(
    keys: Array, rank: Array, weights: Array, own_keys: Array, own_rank: Array, may_be_lower: bool
) -> Array:
    """For each query, the weight of the items with a larger key: of those that rank lower, and of all.

    An equal rank counts one half.
    """
    order = np.argsort(-keys, kind="stable")
    counts, weights = np.searchsorted(-keys[order], -own_keys), weights[order]
    lower = np.zeros(len(counts))
    if may_be_lower:
        limits = np.append(own_rank, own_rank + 1)
        lower = _earlier_and_lower(rank[order], weights, np.tile(counts, 2), limits).reshape(2, -1).mean(0)
    return np.array([lower, np.append(0.0, np.cumsum(weights))[counts]])


def concordance(
    risk: Array, time: Array, status: Array, weights: Array, strata: Array | None, entry: Array | None,
    with_influence: bool = False,
) -> Measure:  # fmt: skip
    """Of the pairs in which one row has its event while the other stays at risk, the share in which the
    first has the higher risk. Equal risks count one half; pairs are formed within strata."""
    died, rank = status > 0, _ranks(risk)
    if not died.any():
        return UNDEFINED
    distinct = np.unique(time if entry is None else np.concatenate([time, entry]))
    base = 0 * rank if strata is None else strata.astype(np.int64) * 2 * len(distinct)
    exits = base + 2 * np.searchsorted(distinct, time) + ~died
    entries = base - 1 if entry is None else base + 2 * np.searchsorted(distinct, entry) + 1
    # Rows of later strata lie beyond both keys, and so cancel like those that have yet to enter.
    ends = [(1, exits, True), *[(-1, entries, entry is not None)] * (strata is not None or entry is not None)]
    if strata is not None:  # A later stratum ranks higher, which spares the search among its rows.
        rank = np.unique(strata.astype(np.int64) * len(rank) + rank, return_inverse=True)[1]
    sums = np.zeros((2, len(risk)))  # each row's concordant pairs, and all its pairs
    for sign, keys, may_be_lower in ends:
        sums[:, died] += sign * _beyond(keys, rank, weights, exits[died], rank[died], may_be_lower)
    concordant, pairs = sums @ weights
    if not pairs > 1e-14 * weights[died].sum() * weights.sum():
        return UNDEFINED
    if not with_influence:
        return Measure(float(concordant / pairs))
    rank = rank.max() - rank
    for sign, keys, may_be_lower in ends:  # and as the second row of a pair
        sums += sign * _beyond(-exits[died], rank[died], weights[died], -keys, rank, may_be_lower)
    return Measure(float(concordant / pairs), weights * (sums[0] - sums[1] * concordant / pairs) / pairs)


def area_under_curve(risk: Array, shares: Array, weights: Array, strata: Array | None) -> Measure:
    """`shares` is the part of each row's weight that had the event. The influence is DeLong's."""
    rank, events, others = _ranks(risk), weights * shares, weights * (1 - shares)
    strata = 0 * rank if strata is None else strata
    cell = np.unique(strata * (rank.max() + 1) + rank, return_inverse=True)[1]

    def below_and_all(of: Array) -> tuple[Array, Array]:
        in_cells, in_strata = np.bincount(cell, of), np.bincount(strata, of)
        earlier = (np.cumsum(in_strata) - in_strata)[strata]
        return (np.cumsum(in_cells) - in_cells / 2)[cell] - earlier, in_strata[strata]

    (others_below, all_others), (events_below, all_events) = below_and_all(others), below_and_all(events)
    if not (pairs := events @ all_others) > 0:
        return UNDEFINED
    area = float(events @ others_below / pairs)
    influence = events * (others_below - area * all_others) + others * (
        (1 - area) * all_events - events_below
    )
    return Measure(area, influence / pairs)
