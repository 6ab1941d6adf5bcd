"""Harrell's concordance."""

import numpy as np

from penreg._typing import Array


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


def concordance(
    risk: Array, time: Array, status: Array, weights: Array, strata: Array | None, entry: Array | None
) -> float:
    """Of the pairs in which one row has its event while the other stays at risk, the share in which the
    first has the higher risk. Equal risks count one half; pairs are formed within strata."""
    died = status > 0
    rank = np.unique(risk, return_inverse=True)[1]
    distinct = np.unique(time if entry is None else np.concatenate([time, entry]))
    base = 0 if strata is None else strata.astype(np.int64) * 2 * len(distinct)
    exits = base + 2 * np.searchsorted(distinct, time) + ~died

    def beyond(keys: Array, limits: Array) -> Array:
        order = np.argsort(-keys, kind="stable")
        return _earlier_and_lower(
            rank[order], weights[order], np.searchsorted(-keys[order], -exits[died]), limits
        )

    def at_risk_below(limits: Array) -> float:
        # Rows of later strata lie beyond both keys, and so cancel like those that have yet to enter.
        entries = base - 1 + 0 * rank if entry is None else base + 2 * np.searchsorted(distinct, entry) + 1
        return float(weights[died] @ (beyond(exits, limits) - beyond(entries, limits)))

    pairs = at_risk_below(np.full(died.sum(), rank.max() + 1))
    return (at_risk_below(rank[died]) + at_risk_below(rank[died] + 1)) / (2 * pairs) if pairs > 0 else np.nan
