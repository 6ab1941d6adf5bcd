"""Who is at risk at each event time, arranged once so that every later sum is a running total."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from penreg._typing import Array

_FEW_SEGMENTS = 128  # up to so many, a loop over them is the quicker way


def _running_total(values: Array, segment: Array) -> Array:
    """Cumulative sums down axis 0 that start again with each segment."""
    if len(segment) == 0 or segment[0] == segment[-1]:
        return np.cumsum(values, axis=0)
    starts = np.flatnonzero(segment[1:] != segment[:-1]) + 1
    if len(starts) < _FEW_SEGMENTS:
        total = np.empty_like(values)
        for first, end in pairwise([0, *starts.tolist(), len(values)]):
            values[first:end].cumsum(axis=0, out=total[first:end])
        return total
    # Doubling strides never subtract, so a large stratum cannot swamp a small one.
    total, stride = values.copy(), 1
    while (joined := np.flatnonzero(segment[stride:] == segment[:-stride])).size:
        total[joined + stride] += total[joined]
        stride *= 2
    return total


class RiskSets:
    """The distinct (stratum, event time) pairs in order. A row is at risk where entry < t <= time."""

    def __init__(self, time: Array, died: Array, strata: Array | None, entry: Array | None) -> None:
        n = len(time)
        distinct, rank = np.unique(
            time if entry is None else np.concatenate([time, entry]), return_inverse=True
        )
        base = np.zeros(n, dtype=np.int64) if strata is None else strata.astype(np.int64) * len(distinct)
        keys, first = np.unique((base + rank[:n])[died], return_index=True)
        self.count = len(keys)
        self.times, self.strata = time[died][first], keys // len(distinct)

        def latest(own_rank: Array) -> Array:
            """Each row's last event time up to the given one; `count` where it has none."""
            position = np.searchsorted(keys, base + own_rank, side="right") - 1
            return np.where(position >= np.searchsorted(keys, base), position, self.count)

        self.last = latest(rank[:n])
        self._before = None if entry is None else latest(rank[n:])
        self.death = np.where(died, self.last, self.count)

    def _collect(self, position: Array, weights: Array, Z: Array | None) -> Array:
        if Z is None:
            return np.bincount(position, weights, self.count + 1)[:-1]
        n = len(position)
        return (sparse.csc_array((weights, position, np.arange(n + 1)), shape=(self.count + 1, n)) @ Z)[:-1]

    def at_risk(self, weights: Array, Z: Array | None = None) -> Array:
        """For each event time, the sum of `weights` (times the rows of `Z`) over the rows at risk."""
        leaving = self._collect(self.last, weights, Z)
        if self._before is not None:
            leaving = leaving - self._collect(self._before, weights, Z)
        return _running_total(leaving[::-1], self.strata[::-1])[::-1]

    def dying(self, weights: Array, Z: Array | None = None) -> Array:
        """The same sum over the rows whose event is at that time."""
        return self._collect(self.death, weights, Z)

    def cumulative(self, per_time: Array) -> Array:
        return _running_total(per_time, self.strata)

    def while_at_risk(self, per_time: Array) -> Array:
        """For each row, the sum of `per_time` over the event times at which it is at risk."""
        total = self._padded(self.cumulative(per_time))
        return total[self.last] if self._before is None else total[self.last] - total[self._before]

    def at_death(self, per_time: Array) -> Array:
        """For each row, `per_time` at its own event; 0 for a censored row."""
        return self._padded(per_time)[self.death]

    @staticmethod
    def _padded(per_time: Array) -> Array:
        return np.concatenate([per_time, np.zeros((1, *per_time.shape[1:]))])
