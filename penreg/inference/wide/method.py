"""Bias-aware double selection, from the first fit to each term's numbers."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.inference import joint
from penreg.inference.corrected_fit import Jeffreys
from penreg.inference.covariance import CovarianceSpec, wald_statistic
from penreg.inference.findings import Controls, Findings, Inference
from penreg.inference.ordinary_fit import OrdinaryFit
from penreg.inference.wide.cautions import about_pilot, about_widening
from penreg.inference.wide.clear_fit import chance_level
from penreg.inference.wide.correction import corrections_of
from penreg.inference.wide.directions import MOST_CONTROLS, Directions, directions_of
from penreg.inference.wide.pilot import Pilot, pilot_of
from penreg.inference.wide.span import Metric, Span, in_chunks
from penreg.objective.matrix import Matrix
from penreg.objective.two_way import cluster_sums
from penreg.tuning.sample import Sample


class _Estimated(NamedTuple):
    """Each array has a row for each contrast."""

    numbers: Array  # (m, 3): the estimate, its error and its degrees of freedom
    influence: Array
    directions: Directions
    is_regular: Array  # whether it is identified and finite, and the residuals show its noise


class _Term(NamedTuple):
    name: Hashable
    members: Array
    wanted: Array  # those of its columns that are to be estimated


class _WidenedFit(OrdinaryFit):
    widenings: Array  # of the variance of each offered column

    def infer(self, contrasts: Array) -> Inference:
        found = super().infer(contrasts)
        gain = np.sqrt(np.where(contrasts != 0, self.widenings[:, None], 1.0).max(axis=0, initial=1.0))
        return found._replace(covariance=found.covariance * np.outer(gain, gain))


class WideMethod:
    def __init__(self, sample: Sample, cov_spec: CovarianceSpec, jeffreys: Jeffreys) -> None:
        self.sample, self.cov_spec, self.jeffreys = sample, cov_spec, jeffreys
        self.pilot, problem = pilot_of(sample.problem, cov_spec), sample.problem
        self.cells_per_contrast = max(problem.p, MOST_CONTROLS * problem.n // 4)

    def _directions(self, span: Span, contrasts: Array, own_columns: Array | None) -> Directions:
        chance = chance_level(self.sample.problem)
        return directions_of(span, contrasts, own_columns, chance, self.pilot.hidden_share)

    def _estimate(self, pilot: Pilot, contrasts: Array, own_columns: Array | None) -> _Estimated:
        directions = self._directions(pilot.span, contrasts, own_columns)
        found = corrections_of(pilot, directions, self.cov_spec)
        estimates, errors = (
            contrasts @ pilot.coef + found.shifts,
            np.sqrt(found.variances * directions.widening),
        )
        is_estimated = directions.is_identified & found.is_settled
        numbers = np.where(is_estimated[:, None], np.column_stack([estimates, errors, found.df]), np.nan)
        return _Estimated(numbers, found.influence, directions, is_estimated & found.is_seen & found.is_near)

    def predictions(self, contrasts: Array) -> Array:
        """(m, 3) for `contrasts` (m, p): the estimates, their errors and their degrees of freedom."""
        return self._estimate(self.pilot, contrasts, None).numbers

    def noise(self) -> tuple[float, float]:
        """A linear model's residual variance in new rows, and its degrees of freedom."""
        span, objective = self.pilot.span, self.sample.objective
        variance = self.cov_spec.dispersion(objective, objective.point(self.pilot.coef), len(span.basis))
        return variance / self.pilot.retained_share, max(objective.loss.nobs - len(span.basis), 1.0)

    def _contrasts(self, columns: Array) -> tuple[Array, Array | None]:
        z, p = self.sample.standardized, self.sample.problem.p
        if z.intercept[columns].any():  # the mean where the columns are 0: a prediction, not an effect
            return z.coefficients_of(columns, np.arange(p)).T, None
        contrasts = np.zeros((len(columns), p))
        contrasts[np.arange(len(columns)), columns] = z.gain[columns]
        return contrasts, columns

    def _are_plain(self, columns: Array) -> Array:
        """Which of these columns are sure to have a finite estimate of their own, and need no remedy."""
        sample, metric, copies = self.sample, self.pilot.span.metric, self.sample.standardized.copies
        if self.jeffreys == "always" or len(metric.loss.rows_at_edge(metric.eta)):
            return np.zeros(len(columns), dtype=bool)
        special = [*copies, *copies.values(), *self.pilot.diverging, *chain(*self._aliased)]
        is_plain = ~sample.problem.fixed_at_zero[columns] & ~np.isin(columns, special)
        values, pull = metric.X.dense(columns), metric.loss.evaluate(metric.eta)[1]
        if sample.codes is not None:  # a net column no longer shows which rows it singles out
            values = Matrix(sample.X).dense(columns)
        # A column may single out the rows above its least value, or those below its largest.
        for side in (values > values.min(axis=0), values < values.max(axis=0)):
            counts = [cluster_sums(side * 1.0, way) > 0 for way in self.cov_spec.dependence.ways[:2]]
            is_plain &= np.all([each.sum(axis=0) != 1 for each in counts or [side]], axis=0)
            if metric.loss.can_separate:
                is_plain &= ~side.any(axis=0) | (side[pull > 0].any(axis=0) & side[pull < 0].any(axis=0))
        return is_plain

    @cached_property
    def _aliased(self) -> list[list[int]]:
        """Sets of columns that determine each other. On wide data, only the search finds any."""
        problem = self.sample.problem
        return [[j, *others] for j, others in problem.aliased.items()] if problem.is_checked_for_rank else []

    def _batches(self, terms: list[_Term]) -> Iterator[tuple[list[_Term], Pilot | None]]:
        """Terms of one column share the first fit, so many are estimated at once."""
        intercept, single = self.sample.standardized.intercept, []
        for term in terms:
            if len(term.members) > 1:
                yield (
                    [term],
                    self.pilot.with_term(term.members) if self._are_plain(term.wanted).all() else None,
                )
            elif intercept[term.members[0]]:
                yield [term], self.pilot
            else:
                single.append(term)
        for some in in_chunks(np.arange(len(single)), self.cells_per_contrast):
            yield [single[i] for i in some], self.pilot

    def findings(self, terms: dict[Hashable, Array], wanted: Array) -> Findings:
        findings, widenings = Findings.empty("bias-aware double selection", len(wanted)), []
        findings.shared_controls = self.pilot.span.columns
        listed = [_Term(name, members, members[wanted[members]]) for name, members in terms.items()]
        with Progress(len(terms), "debiasing") as progress:
            for batch, pilot in self._batches(listed):
                if pilot is None:
                    self._fit_alone(findings, batch[0])
                else:
                    widenings += self._fit_together(findings, batch, pilot)
                progress.advance(len(batch))
        findings.notes += about_widening(self.pilot, widenings) + about_pilot(self.pilot, self.sample.problem)
        return findings

    def _fit_together(self, findings: Findings, batch: list[_Term], pilot: Pilot) -> list[float]:
        """It gives the widening of each effect."""
        columns = np.concatenate([term.wanted for term in batch])
        found, stop = self._estimate(pilot, *self._contrasts(columns)), 0
        is_regular = found.is_regular & self._are_plain(columns)
        for term in batch:
            rows = slice(stop, stop := stop + len(term.wanted))
            if is_regular[rows].all():
                self._record(findings, term, found, rows)
            else:
                self._fit_alone(findings, term)
        return found.directions.widening[
            is_regular & (self.sample.standardized.intercept[columns] == 0)
        ].tolist()

    def _record(self, findings: Findings, term: _Term, found: _Estimated, rows: slice) -> None:
        (estimates, errors, df), influence = found.numbers[rows].T, found.influence[rows].T
        estimates = estimates + self.sample.shift * self.sample.standardized.intercept[term.wanted]
        findings.numbers[:, term.wanted] = estimates, errors, df
        findings.keep_influence(term.wanted, influence)
        if len(errors) > 1:
            root = joint.linked(influence, self.cov_spec.dependence, self.sample.raw_loss.freq) * errors
            findings.tests[term.name] = *wald_statistic(estimates, root.T @ root), df.min()
        else:  # the same, much more quickly
            findings.tests[term.name] = (estimates[0] / errors[0]) ** 2 if errors[0] > 0 else np.nan, 1, df[0]
        _record_controls(findings, term, found.directions, rows)

    @cached_property
    def _span_without_factors(self) -> Span:
        span, objective, diverging = self.pilot.span, self.sample.objective, self.pilot.diverging
        if not len(diverging):
            return Span(span.metric, span.usable, span.columns)
        # Jeffreys' term lets the separating columns be controls. The first fit may give rows no weight.
        columns = (
            span.columns if self.jeffreys == "never" else np.union1d(span.columns, diverging[:MOST_CONTROLS])
        )
        return Span(Metric(objective, objective.eta(self.sample.problem.null)), span.usable, columns)

    def _fit_alone(self, findings: Findings, term: _Term) -> None:
        """An ordinary fit of the term and its controls, which knows separation, aliasing and lone rows."""
        problem, span = self.sample.problem, self._span_without_factors
        span = span.with_columns(term.members) if len(term.members) > 1 else span
        directions = self._directions(span, *self._contrasts(term.wanted))
        partners = chain(*(each for each in self._aliased if np.isin(each, term.members).any()))
        offered = np.intersect1d(
            [*span.columns, *term.members, *directions.controls.ravel(), *partners], problem.usable
        )
        fit = _WidenedFit(problem, offered, problem.null.coef, self.cov_spec, self.jeffreys)
        widenings = np.ones(problem.p)
        widenings[term.wanted] = np.where(directions.is_identified, directions.widening, 1.0)
        fit.widenings = widenings[offered]
        findings.add(self.sample, term.name, term.wanted, fit)
        fit.report(findings, self.sample.in_model)
        _record_controls(findings, term, directions, slice(None))
        findings.controls[term.name] = findings.controls[term.name]._replace(for_response=span.columns)


def _record_controls(findings: Findings, term: _Term, directions: Directions, rows: slice) -> None:
    chosen = directions.controls[rows].ravel()
    findings.controls[term.name] = Controls(chosen[:0], chosen[chosen >= 0])
    findings.leaking.update(term.wanted[directions.is_unfinished[rows]].tolist())
