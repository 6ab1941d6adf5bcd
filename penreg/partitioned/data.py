"""The data object of a model whose rows lie in partitions, and how it reads the arguments of `fit`."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.design.columns import is_dask
from penreg.design.design import Observations
from penreg.design.rows import Rows
from penreg.fitting.clusters import Clusters, clusters_of, nested_note, require_one_or_two
from penreg.fitting.data import ModelData
from penreg.fitting.folds import folds_of, require_enough_clusters, require_measure
from penreg.inference.independence import Spread, cell_sums, spread_of_counts
from penreg.losses.glm import FamilyLoss
from penreg.objective.base import Point
from penreg.outcomes.base import Outcome
from penreg.partitioned.clusters import Way, ways_of
from penreg.partitioned.cross_validation import require_few_folds
from penreg.partitioned.folds import PartitionedFolds
from penreg.partitioned.objective import PartitionedObjective
from penreg.partitioned.rehearsal import Stage
from penreg.partitioned.sample import Base, PartitionedSample, sample_of
from penreg.partitioned.source import Block, Source
from penreg.partitioned.totals import NEEDS_ROWS, Totals
from penreg.scoring.measures import HIGHER_IS_BETTER
from penreg.tuning.rules import CV


@dataclass(eq=False)
class CountedRows(Rows):
    """Only the few rows that a note names have a number here, which their `source` gave them."""

    complete: int = 0
    source: Source | None = None

    @property
    def used(self) -> int:
        return self.complete

    def label(self, position: int) -> Any:
        assert self.source is not None
        return self.source.label_of(position)


def _log_likelihood(outcome: Outcome, params: Array, dispersion: float, block: Block) -> float:
    loss = outcome.loss(block.observations)
    assert isinstance(loss, FamilyLoss)
    return loss.log_likelihood_given(block.observations.X @ params, dispersion)


@dataclass(eq=False, kw_only=True)
class PartitionedData(ModelData):
    source: Source
    totals: Totals
    saturated: float  # the log-likelihood of a perfect fit, if the dispersion is known
    ways: dict[tuple[Hashable, ...], list[Way]] = field(default_factory=dict)

    @property
    def observations(self) -> Observations:
        raise ValueError(NEEDS_ROWS)

    @property
    def has_rows(self) -> bool:
        return True

    @cached_property
    def sample(self) -> PartitionedSample:
        totals = self.totals
        base = Base(self.source, Stage(), self.outcome, totals, self.schema.intercept)
        return sample_of(
            base, self.penalty_spec, self._drops_copies, self._has_firth(totals.rows + totals.cells)
        )

    @cached_property
    def spread(self) -> Spread:
        return spread_of_counts(self.sample) if self.totals.cells else Spread(False)

    def of_fitted_rows(self, clusters: Array) -> Array:
        return clusters

    def require_single_rows(self, purpose: str, remedy: str) -> None:
        raise ValueError(
            f"{purpose} needs the single rows, and those of a Dask DataFrame are never collected. "
            f"Use {remedy}."
        )

    @property
    def can_be_saved(self) -> bool:
        return False

    def without_rows(self) -> ModelData:
        return ModelData(
            self.outcome, self.schema, self.penalty_spec, self.penalty, None, Rows(0), self.notes
        )

    def log_likelihood(self, params: Array) -> float:
        objective, loss = self.sample.unscaled, self.sample.base.likelihood
        if isinstance(loss.kind, FamilyLoss):
            if loss.knows_dispersion:
                return float(self.saturated - loss.total * objective.values(params))
            dispersion = objective.pearson(params, int(np.count_nonzero(params)))
            return float(self.source.total(partial(_log_likelihood, self.outcome, params, dispersion)))
        constant = loss.nobs * (np.log(2 * np.pi) + 1) - self.totals.log_weights if loss.quadratic else 0.0
        return float(-0.5 * (loss.misfit(objective.values(params)) + constant))


@cell_sums.register
def _(objective: PartitionedObjective, fit: Point, inverse_information: Array) -> Array:
    return objective.total(partial(cell_sums, fit=fit, inverse_information=inverse_information))


@clusters_of.register
def _(data: PartitionedData, groups: Any) -> Clusters:
    if is_dask(groups) and groups.ndim == 2:
        groups = [groups[name] for name in groups.columns]
    is_several = isinstance(groups, list | tuple) and all(isinstance(x, str) or is_dask(x) for x in groups)
    parts = list(groups) if is_several else [groups]
    require_one_or_two(parts)
    names = tuple(dict.fromkeys(data.source.columns.name_of("groups", part) for part in parts))
    if names not in data.ways:
        assert isinstance(data.fitted_sample, PartitionedSample)
        data.ways[names] = ways_of(data.fitted_sample, list(names))
    named = (parts[0] if len(parts) == 1 else parts) if all(isinstance(part, str) for part in parts) else None
    ways: list[Any] = data.ways[names]
    if len(ways) > 1 and ways[0].cells.count > ways[1].count:
        return Clusters(ways[0], ways[1], ways[0], named)
    return Clusters(ways[0], None, ways[0], named, nested_note(ways[0].count) * (len(parts) > 1))


@folds_of.register
def _(data: PartitionedData, cv: CV, clusters: Any) -> PartitionedFolds:
    if cv.groups is not None:
        clusters = clusters_of(data, cv.groups).by_label
    require_measure(cv.measure, data.sample.base.likelihood.kind)
    if cv.measure in HIGHER_IS_BETTER:
        raise ValueError(
            f"measure={cv.measure!r} compares every pair of rows, and those of a Dask DataFrame are never "
            "collected. Use 'deviance' or 'brier'."
        )
    folds = PartitionedFolds(cv.folds, cv.rule, cv.seed, clusters, cv.measure)
    if not isinstance(cv.folds, int):
        return replace(folds, folds=np.zeros(0), column=data.source.columns.name_of("folds", cv.folds))
    require_few_folds(cv.folds)
    if clusters is not None:
        require_enough_clusters(cv, clusters.count)
    return folds
