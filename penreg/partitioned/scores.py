"""What a sandwich needs of single rows, in one pass: their scores' covariance, and the exact fits."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec, from_scores, hc3_inflation, root_of
from penreg.inference.estimable import EXACT, ExactFits, whitening
from penreg.objective.base import Dependence, Point
from penreg.objective.rows import RowObjective
from penreg.partitioned.clusters import Key, Way, buckets_for, keys_of
from penreg.partitioned.objective import Mapping, PartitionedObjective
from penreg.partitioned.shares import Share
from penreg.partitioned.sums import ByKey, added


@dataclass(frozen=True, eq=False)
class AtFit:
    """What a worker needs to know of a fit."""

    mapping: Mapping
    coef: Array
    mean_curvature: float | None  # of a robust loss, whose information is that in every row
    whiten: Array | None  # of the Gram matrix, if exact fits are looked for

    @classmethod
    def of(cls, objective: PartitionedObjective, at: Point, gram: Array | None) -> "AtFit":
        curvature = objective.mean_true_curvature(at) if objective.likelihood.is_robust else None
        return cls(objective.mapping, at.coef, curvature, None if gram is None else whitening(gram))

    def information(self, objective: RowObjective, eta: Array) -> Array:
        loss = objective.loss
        return loss.information(eta) if self.mean_curvature is None else self.mean_curvature * loss.weights

    def leverages(self, objective: RowObjective) -> Array:
        """In least squares."""
        if self.whiten is None:
            return np.zeros(objective.n)
        return objective.loss.weights * objective.X.squared_row_norms(self.whiten)

    def is_exact(self, objective: RowObjective) -> Array:
        return self.leverages(objective) / objective.loss.freq > 1 - EXACT


def _by_row(fit: AtFit, for_leverages: Array | None, share: Share) -> tuple[Any, ...]:
    objective = fit.mapping.objective_of(share)
    X, loss, eta = objective.X, objective.loss, objective.eta(fit.coef)
    slope, factors, exact = loss.evaluate(eta)[1], 1 / loss.freq, []
    if for_leverages is not None:
        leverages = fit.information(objective, eta) * X.squared_row_norms(for_leverages)
        factors *= hc3_inflation(loss.freq, leverages) ** 2
    for row in np.flatnonzero(fit.is_exact(objective)):
        block, own = share.block, int(np.arange(share.block.rows.used)[share.rows][row])
        along = X.rows(np.array([row])).dense()[0] @ fit.whiten * np.sqrt(loss.weights[row])
        exact.append(((block.partition, block.first + own), block.rows.label(own), along))
    crossed = X.transposed_times(factors * slope * loss.weights)
    return X.gram(factors * slope**2), crossed, factors @ loss.weights**2, exact


def _of_rows(
    objective: PartitionedObjective, fit: AtFit, mean: Array, for_leverages: Array | None
) -> tuple[Array, ExactFits]:
    shares = objective.loss.shares
    root = None if for_leverages is None else root_of(for_leverages)
    squares, crossed, weights, exact = shares.total(partial(_by_row, fit, root))
    cross = np.outer(crossed - 0.5 * weights * mean, mean)
    members = np.array([shares.source.number_for(place, label) for place, label, _ in exact], dtype=int)
    directions = np.array([fit.whiten @ along for _, _, along in exact]).reshape(len(exact), objective.p)
    return squares - cross - cross.T, ExactFits(members, directions.T)


def _by_cluster(fit: AtFit, mean: Array, keys: list[Key], share: Share) -> tuple[None, dict[Key, ByKey]]:
    objective = fit.mapping.objective_of(share)
    loss, labels, tables = objective.loss, {key: keys_of(share, key) for key in keys}, None
    slope, leverages = loss.evaluate(objective.eta(fit.coef))[1], fit.leverages(objective)
    for rows, X in objective.X.in_blocks(objective.p):
        scores = slope[rows, None] * X.dense() - np.outer(loss.weights[rows], mean)
        values = np.column_stack([leverages[rows], loss.freq[rows], scores])
        tables = added(tables, {key: ByKey.of(labels[key].iloc[rows], values) for key in keys})
    assert tables is not None
    return None, tables


def _squared(_: Hashable, table: ByKey) -> tuple[Array, ByKey | None]:
    """And the sizes of the clusters with leverage enough for an effect of their own; they are few."""
    scores, heavy = table.sums[:, 2:], np.flatnonzero(table.sums[:, 0] > 1 - EXACT)
    return scores.T @ scores, ByKey(table.keys.iloc[heavy], table.sums[heavy, 1:2]) if len(heavy) else None


def _marked_grams(fit: AtFit, key: Key, labels: pd.Index, marks: Array, share: Share) -> Array:
    objective = fit.mapping.objective_of(share)
    own = marks[labels.get_indexer(keys_of(share, key)[0])]
    return np.array([objective.X.gram(objective.loss.weights * own**power) for power in range(3)])


def _nested(objective: PartitionedObjective, fit: AtFit, way: Way, heavy: ByKey | None) -> ExactFits:
    """The directions whose columns are 0 outside one of the `heavy` clusters.

    Each of those gets a mark of its own, and all others share one. Along such a direction the mark does not
    vary, so three Gram matrices find them all, where the clusters' own would be too many to send.
    """
    if heavy is None or fit.whiten is None:
        return ExactFits(np.zeros(0, dtype=int), np.zeros((objective.p, 0)))
    count = len(heavy.keys)
    marks = np.arange(count + 1) + np.random.default_rng(0).uniform(0, 0.5, count + 1) - count / 2
    job = partial(_marked_grams, fit, way.key, pd.Index(heavy.keys[0]), marks)
    plain, once, twice = fit.whiten.T @ objective.loss.shares.total(job, way.key) @ fit.whiten
    means, axes = np.linalg.eigh(once)
    owners = np.abs(means[:, None] - marks).argmin(axis=1)
    powers = [np.vecdot(axes.T @ each, axes.T) for each in (plain, once, twice)]
    variances = powers[2] - 2 * marks[owners] * powers[1] + marks[owners] ** 2 * powers[0]
    is_nested = (variances < EXACT * (1 + (count / 100) ** 2)) & (owners < count)
    members = np.unique(owners[is_nested])
    size = float(heavy.sums[members].mean()) if len(members) else 1.0
    return ExactFits(members, fit.whiten @ axes[:, is_nested], size)


@from_scores.register
def _(
    objective: PartitionedObjective, at: Point, cov_spec: CovarianceSpec, for_leverages: Array | None,
    gram: Array | None,
) -> tuple[Callable[[Dependence], Array], ExactFits]:  # fmt: skip
    fit = AtFit.of(objective, at, gram)
    if cov_spec.clusters is None:
        covariance, exact = _of_rows(objective, fit, at.gradient, for_leverages)
        return lambda _: covariance, exact
    ways: list[Any] = cov_spec.dependence.ways
    keys, buckets = [way.key for way in ways], buckets_for(ways[-1].count, objective.p)
    _, found = objective.loss.shares.total(
        partial(_by_cluster, fit, at.gradient, keys), keys[-1], _squared, buckets
    )
    first, *second = (_nested(objective, fit, way, found[way.key][1]) for way in ways[:2])
    covariances = {id(way): found[way.key][0] for way in ways}
    return lambda dependence: covariances[id(dependence.clusters)], first.beside(*second) if second else first
