"""Clusters whose rows may lie in any partition."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.fitting.clusters import ONE_CLUSTER
from penreg.objective.two_way import cells_of, count_of
from penreg.partitioned.objective import Mapping, PartitionedObjective
from penreg.partitioned.sample import PartitionedSample
from penreg.partitioned.shares import Share
from penreg.partitioned.sums import ByKey
from penreg.tuning.design_effect import design_effect, median_ratio, probed_columns

MOST_LISTED = 100_000  # clusters whose sizes the driver is sent, to balance the folds as in memory
_BUCKET_BYTES, _MOST_BUCKETS = 2**28, 128

Key = tuple[Hashable, ...]  # the columns that hold the labels


@dataclass(frozen=True, eq=False)
class Way:
    """One way of clustering. It stands where rows in memory have an array of their clusters' numbers."""

    key: Key
    count: int
    design_effect: float
    sizes: ByKey | None  # each one's observations, events and others; None if the clusters are too many
    cells: "Way | None" = None  # with the other way


@count_of.register
def _(clusters: Way) -> int:
    return clusters.count


@cells_of.register
def _(clusters: Way, crossed: Way) -> Any:
    return clusters.cells


@design_effect.register
def _(sample: PartitionedSample, clusters: Any) -> float:
    return clusters.design_effect


def buckets_for(rows: int, width: int) -> int:
    """For a table of up to so many rows."""
    return min(1 + 8 * rows * width // _BUCKET_BYTES, _MOST_BUCKETS)


def keys_of(share: Share, key: Key) -> pd.DataFrame:
    return share.block.keys(key, "groups").iloc[share.rows]


def _scores(
    keys: list[Key], mapping: Mapping, coef: Array, columns: Array, mean: Array, share: Share
) -> tuple[Array, dict[Key, ByKey]]:
    objective = mapping.objective_of(share)
    loss = objective.loss
    scores = loss.scores(objective.X.dense(columns), objective.eta(coef)) - np.outer(loss.weights, mean)
    rows = np.column_stack([loss.freq, loss.freq * (loss.y == 1), loss.freq * (loss.y != 1), scores])
    return (1 / loss.freq) @ scores**2, {key: ByKey.of(keys_of(share, key), rows) for key in keys}


def _counted(most: int, _: Hashable, table: ByKey) -> tuple[int, Array, ByKey | None]:
    sizes = ByKey(table.keys, table.sums[:, :3]) if len(table.keys) <= most else None
    return len(table.keys), (table.sums[:, 3:] ** 2).sum(axis=0), sizes


def ways_of(sample: PartitionedSample, names: list[Hashable]) -> list[Way]:
    """For one column or two, the way with fewer clusters first. It takes one pass."""
    problem, keys = sample.problem, [(name,) for name in names] + [tuple(names)] * (len(names) > 1)
    objective, columns, null = problem.objective.plain, probed_columns(problem), problem.null.coef
    assert isinstance(objective, PartitionedObjective)
    buckets = buckets_for(sample.count, 3 + len(columns))
    job = partial(_scores, keys, objective.mapping, null, columns, objective.point(null).gradient[columns])
    by_row, found = objective.loss.shares.total(
        job, names, partial(_counted, 2 * MOST_LISTED // buckets), buckets
    )
    ways = [
        Way(key, count, median_ratio(by_cluster, by_row), sizes if count <= MOST_LISTED else None)
        for key in keys
        for count, by_cluster, sizes in [found[key]]
    ]
    if min(way.count for way in ways) == 1:
        raise ValueError(ONE_CLUSTER)
    first, *others = sorted(ways[: len(names)], key=lambda way: way.count)
    return [replace(first, cells=ways[-1]), *others] if others else [first]
