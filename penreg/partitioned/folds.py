"""Folds that do not depend on the partitions. Up to a limit they are those of the same rows in memory."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.partitioned.clusters import Way, buckets_for
from penreg.partitioned.sample import PartitionedSample
from penreg.partitioned.source import Block, Folding
from penreg.partitioned.sums import ByKey, hashed
from penreg.tuning.cross_validation import Folds, balanced, dealt
from penreg.tuning.sample import Sample

MOST_DEALT = 1_000_000  # rows; dealing them takes a byte for each, and of a binary outcome a bit from each


def _drawn(numbers: Array, count: int, seed: int) -> Array:
    """A fold that looks random, and that depends only on the number and the seed."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    return (pd.util.hash_array(numbers.astype(np.uint64) ^ salt) % np.uint64(count)).astype(int)


@dataclass(frozen=True, eq=False)
class _ByPosition:
    starts: dict[int, int]
    dealt: Array | None
    count: int
    seed: int
    columns: tuple[Hashable, ...] = ()

    def of(self, block: Block) -> Array:
        places = self.starts.get(block.partition, 0) + block.first + np.arange(block.rows.used)
        return (
            _drawn(places, self.count, self.seed)
            if self.dealt is None
            else self.dealt.take(places, mode="clip")
        )


@dataclass(frozen=True, eq=False)
class _ByCluster:
    columns: tuple[Hashable, ...]
    dealt: pd.Series | None
    count: int
    seed: int

    def of(self, block: Block) -> Array:
        keys = block.keys(self.columns, "groups")
        if self.dealt is None:
            return _drawn(hashed(keys), self.count, self.seed)
        return self.dealt.to_numpy()[self.dealt.index.get_indexer(keys[0])]


@dataclass(frozen=True, eq=False)
class _ByColumn:
    columns: tuple[Hashable, ...]

    def of(self, block: Block) -> Any:
        return block.keys(self.columns, "folds")[0]


def _successes(block: Block) -> list[tuple[int, Array]]:
    return [(block.rows.used, np.packbits(block.observations.y == 1))]


def _by_position(sample: PartitionedSample, count: int, seed: int) -> Folding:
    source, n, labels, classes = sample.base.source, sample.base.totals.rows, None, None
    if n <= MOST_DEALT:
        if sample.loss.has_events:
            classes = np.concatenate(
                [np.unpackbits(bits, count=rows) for rows, bits in source.total(_successes)]
            )
        labels = dealt(n, classes, count, seed).astype(np.min_scalar_type(count))
    return _ByPosition(source.starts, labels, count, seed)


def _by_cluster(sample: PartitionedSample, way: Way, count: int, seed: int) -> Folding:
    if way.sizes is None:
        return _ByCluster(way.key, None, count, seed)
    labels, amounts = pd.Index(way.sizes.keys[0]), way.sizes.sums[:, : 3 if sample.loss.has_events else 1]
    order = np.argsort(pd.factorize(labels.to_numpy(), sort=True)[0])
    folds = balanced(amounts[order] / amounts.sum(axis=0), count, np.random.default_rng(seed))
    return _ByCluster(way.key, pd.Series(folds, labels[order]), count, seed)


def _with_folds(way: Way, block: Block) -> tuple[None, dict[int, ByKey]]:
    keys = block.keys(way.key, "groups").assign(fold=np.asarray(block.folds))
    return None, {0: ByKey.of(keys, np.zeros((len(keys), 0)))}


def _length(_: Hashable, table: ByKey) -> int:
    return len(table.keys)


@dataclass(frozen=True, eq=False)
class PartitionedFolds(Folds):
    """`clusters` is a `Way`. Given a `column` of labels, `folds` is empty."""

    column: Hashable | None = None

    def folding(self, sample: PartitionedSample) -> Folding:
        way: Any = self.clusters
        if self.column is not None:
            return _ByColumn((self.column,))
        assert isinstance(self.folds, int)
        return (
            _by_position(sample, self.folds, self.seed)
            if way is None
            else _by_cluster(sample, way, self.folds, self.seed)
        )

    def would_split(self, sample: Sample, clusters: Any) -> bool:
        assert isinstance(sample, PartitionedSample)
        own: Any = self.clusters
        if self.column is None and own is not None and own.key == clusters.key:
            return False
        if (found := sample.base.source.known.get(key := (self, clusters.key))) is None:
            job, buckets = partial(_with_folds, clusters), buckets_for(clusters.count, 8)
            pairs = sample.base.source.total(job, self.folding(sample), clusters.key, _length, buckets)[1][0]
            found = sample.base.source.known[key] = pairs > clusters.count
        return found
