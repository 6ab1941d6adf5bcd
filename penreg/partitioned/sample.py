"""Rows in partitions on their way to the solvers and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from scipy import sparse
from statsmodels.genmod.families import links

from penreg._typing import Array
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.standardize import Standardized, is_far
from penreg.objective.base import Objective
from penreg.objective.penalty_term import Blocks
from penreg.outcomes.base import Outcome
from penreg.outcomes.robust import RobustOutcome
from penreg.partitioned.anchors import Anchors
from penreg.partitioned.mean_loss import AnchoredLoss, LeastSquares, MeanLoss
from penreg.partitioned.moments import standardized_by
from penreg.partitioned.objective import Mapping, PartitionedObjective
from penreg.partitioned.rehearsal import Stage
from penreg.partitioned.robust_scale import first_fit, median_response
from penreg.partitioned.shares import Shares, View
from penreg.partitioned.source import Folding, Source
from penreg.partitioned.totals import NEEDS_ROWS, SummedLoss, Totals
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Sample

_NORMAL_REACH = 4  # standard deviations; a column that reaches further moves some rows more than its share


@dataclass(eq=False)
class Base:
    """A set of rows in its base columns, each standardized by itself. Every penalty's columns mix those."""

    source: Source
    stage: Stage
    outcome: Outcome  # a robust one has its scale by the time that `loss` is asked for
    totals: Totals
    intercept: Array
    by_trial: bool = False
    folding: Folding | None = None
    fold: int | None = None  # the one that is left out
    shift: float = 0.0

    def __post_init__(self) -> None:
        moments, is_intercept = self.totals.columns, self.intercept != 0
        self.centre = np.where(is_intercept, 0.0, moments.mean) * is_intercept.any()
        spread = np.where(
            moments.sd > 0, moments.sd, np.abs(moments.mean - self.centre) * ~is_intercept.any()
        )
        self.gain = np.where(is_intercept, self.intercept, 1 / np.where(spread > 0, spread, 1.0))
        self.ones = self.intercept / self.gain  # the coefficients of a constant
        self.count = self.totals.long_rows if self.by_trial else self.totals.rows
        self.likelihood = SummedLoss(self.outcome, self.totals, self.by_trial)
        far = is_far(self.centre, moments.sd)
        view = View(
            self.outcome, self.centre, self.gain, far, self.shift, moments.total, self.by_trial, self.fold
        )
        self.shares = Shares(self.source, view, self.folding)

    def bordered_gram(self, totals: Totals) -> Array:
        """Of any rows: in these columns, and last the response."""
        gain = np.append(self.gain, 1.0)
        return totals.moments.gram_about(np.append(self.centre, self.shift)) * np.outer(gain, gain)

    @cached_property
    def loss(self) -> MeanLoss:
        bordered, likelihood, span = (
            self.bordered_gram(self.totals),
            self.likelihood,
            self.totals.columns.range,
        )
        if likelihood.quadratic:
            return LeastSquares(self.shares, bordered).refined()
        gram = np.ascontiguousarray(bordered[:-1, :-1])
        reach = np.maximum(span.greatest - self.centre, self.centre - span.least) * np.abs(self.gain)
        metric = gram + np.diag(np.maximum((reach / _NORMAL_REACH) ** 2 - gram.diagonal(), 0.0))
        # A robust loss's curvature jumps when a row passes the clipping.
        slack = min(float(reach @ reach) / self.count, 1.0) * likelihood.is_robust
        anchors = Anchors(metric, self._unit, slack)
        return AnchoredLoss(self.shares, self.stage, gram, anchors, self.count, not likelihood.is_canonical)

    @property
    def _unit(self) -> float:
        """A change in the linear predictor that changes a row's curvature by about its own size."""
        likelihood = self.likelihood
        if likelihood.scale is not None:
            return likelihood.scale
        if not isinstance(likelihood.kind.link, links.Power):
            return 1.0
        size = self.totals.moments.sd[-1] if likelihood.shifts_with_eta else abs(likelihood.initial_eta())
        return float(size) if 0 < size < np.inf else 1.0

    def objective(self, matrix: Any, start: Array | None = None) -> PartitionedObjective:
        return PartitionedObjective(self.loss, self.likelihood, Mapping.of(matrix, start), self.count)

    def matrix_of(self, z: Standardized) -> sparse.csc_array:
        """The base columns times this are those of `z`."""
        scaling = sparse.diags_array(1 / self.gain)
        if z.transform is None:
            return sparse.csc_array(sparse.diags_array(z.gain / self.gain))
        moved = (self.centre @ z.transform - z.centre)[None]
        with_ones = scaling @ z.transform + sparse.csc_array(self.ones[:, None]) @ sparse.csc_array(moved)
        return sparse.csc_array(with_ones * z.gain)


def _no_rows(_: object) -> NoReturn:
    raise ValueError(NEEDS_ROWS)


class PartitionedSample(Sample):
    def __init__(
        self, base: Base, penalty_spec: PenaltySpec, drops_copies: bool, jeffreys: bool,
        guess: Array | None = None, notes: list[str] | None = None,
    ) -> None:  # fmt: skip
        self.base, self.penalty_spec, self.drops_copies, self.jeffreys = (
            base,
            penalty_spec,
            drops_copies,
            jeffreys,
        )
        self.guess, self.notes = guess, notes or []  # the robust first fit, in the base columns
        self.raw_loss = self.loss = base.likelihood  # type: ignore[assignment]
        self.shift = base.shift

    X = rows = matrix = objective = net = property(_no_rows)  # type: ignore[assignment]

    def _but(self, **changes: Any) -> "PartitionedSample":
        own = {
            name: getattr(self, name)
            for name in ("base", "penalty_spec", "drops_copies", "jeffreys", "guess", "notes")
        }
        return PartitionedSample(**own | changes)

    @property
    def count(self) -> int:
        return self.base.count

    def of_own_rows(self, clusters: Array) -> Array:
        return clusters

    def in_model(self, rows: Array) -> Array:
        return rows

    @cached_property
    def standardized(self) -> Standardized:
        return standardized_by(self.base.totals.columns, self.penalty_spec, self.drops_copies)

    @cached_property
    def uninformative(self) -> Array:
        return np.zeros(len(self.base.gain), dtype=bool)

    @cached_property
    def problem(self) -> Problem:
        z, matrix = self.standardized, self.base.matrix_of(self.standardized)
        objective, intercept = self.base.objective(matrix), (z.intercept[z.source] != 0).astype(float)
        problem = Problem(
            objective, Blocks(z.starts), z.penalty_weights, z.fixed_at_zero, intercept, bounds=z.bounds
        )
        if self.guess is not None:
            kept, problem.guess = problem.independent, np.zeros(problem.p)
            problem.guess[kept] = np.linalg.solve(
                objective.gram(kept), (matrix.T @ (self.base.loss.gram @ self.guess))[kept]
            )
        return problem.with_jeffreys() if self.jeffreys else problem

    @cached_property
    def unscaled(self) -> Objective:
        base = self.base
        matrix = sparse.diags_array(1 / base.gain) + sparse.csc_array(base.ones[:, None]) @ sparse.csc_array(
            base.centre[None]
        )
        return base.objective(matrix, -base.shift * base.ones)

    def held_out(self, other: Objective, columns: Array, coefs: Array) -> Array:
        return other.values(coefs)

    def by_trial(self) -> "PartitionedSample":
        return self._by_trial

    @cached_property
    def _by_trial(self) -> "PartitionedSample":
        return self._but(base=replace(self.base, by_trial=True))

    def without_jeffreys(self) -> "PartitionedSample":
        return self._but(jeffreys=False) if self.jeffreys else self

    def ungrouped(self) -> "PartitionedSample":
        spec = self.penalty_spec
        if not spec.groups and spec.standardize and spec.bounds is None:
            return self
        return self._but(penalty_spec=replace(spec, groups=[], standardize=True, bounds=None))

    def without_fold(self, folding: Folding, fold: int, totals: Totals) -> "PartitionedSample":
        """The other rows, which have these totals, under the same loss."""
        return self._but(base=replace(self.base, totals=totals, folding=folding, fold=fold))


def sample_of(base: Base, penalty_spec: PenaltySpec, drops_copies: bool, jeffreys: bool) -> PartitionedSample:
    """With the response's level taken out, and any robust scale settled."""
    likelihood, outcome = base.likelihood, base.outcome
    if likelihood.shifts_with_eta and base.intercept.any():
        base = replace(base, shift=float(base.totals.moments.mean[-1]))
    if not isinstance(outcome, RobustOutcome):
        return PartitionedSample(base, penalty_spec, drops_copies, jeffreys)
    if base.intercept.any():  # gross outliers would take the mean far from the other rows
        base = replace(base, shift=median_response(replace(base, shift=0.0).shares))
    problem = PartitionedSample(base, penalty_spec, drops_copies, False).problem
    if not problem.is_narrow or problem.can_interpolate:
        raise ValueError(
            "A robust model of a Dask DataFrame needs two rows for each column. So few rows fit in memory: "
            "use data.compute()."
        )
    assert isinstance(problem.objective, PartitionedObjective)
    objective = problem.objective.on_columns(problem.independent)
    coef, scale, notes = first_fit(objective, outcome.scale)
    base = replace(base, outcome=replace(outcome, scale=scale))
    return PartitionedSample(base, penalty_spec, drops_copies, False, objective.mapping.to_base(coef), notes)
