"""Inference that holds after selection: with few columns the fit of them all, and otherwise `wide`."""

from collections.abc import Callable, Hashable
from functools import cached_property, singledispatch

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array, DesignMatrix
from penreg.inference import estimable, joint
from penreg.inference.corrected_fit import CorrectedFit, Jeffreys
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Findings
from penreg.inference.ordinary_fit import OrdinaryFit
from penreg.inference.wide.method import WideMethod
from penreg.inference.wide.span import in_chunks
from penreg.objective.matrix import Matrix
from penreg.objective.two_way import count_of
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Sample

# From the sample, the terms, a mark on each wanted column, and when to add Jeffreys' term.
Method = Callable[[Sample, dict[Hashable, Array], Array, Jeffreys], Findings]

# All columns are kept where each has so many rows, or events, that the ordinary fit is close to normal.
# The intervals that follow are measured in docs/coverage.md.
_ROWS_PER_LINEAR_COLUMN, _ROWS_PER_COLUMN, EVENTS_PER_COLUMN = 2, 5, 4
ALWAYS_KEPT = 3  # among so few columns a selection would gain nothing


def can_keep_all_columns(problem: Problem, jeffreys: Jeffreys) -> bool:
    likelihood, events = problem.likelihood, problem.likelihood.event_count()
    per_column = _ROWS_PER_LINEAR_COLUMN if likelihood.quadratic else _ROWS_PER_COLUMN
    room = likelihood.net_nobs / per_column if events is None else events / EVENTS_PER_COLUMN
    if problem.n_predictors > max(room, ALWAYS_KEPT):
        return False
    if jeffreys == "never" and likelihood.can_separate and not problem.can_interpolate:
        return problem.has_ordinary_fit
    return len(problem.usable) <= problem.net_n


class _OnlyFit(OrdinaryFit):
    gives_influence = False  # there is no other fit to link it to


class FullFit:
    def __init__(
        self, sample: Sample, cov_spec: CovarianceSpec, jeffreys: Jeffreys, kind: type[CorrectedFit]
    ) -> None:
        self.sample, problem = sample, sample.problem
        self.fit = kind(problem, problem.usable, problem.unpenalized.coef, cov_spec, jeffreys)

    def findings(self, terms: dict[Hashable, Array], wanted: Array) -> Findings:
        sample, fit = self.sample, self.fit
        findings = Findings.empty("fit of all columns", len(wanted))
        findings.influence, findings.shared_controls = {} if fit.gives_influence else None, fit.offered
        fit.report(findings, sample.in_model)
        with Progress(len(terms), "debiasing") as progress:
            for name, columns in terms.items():
                progress.advance()
                findings.add(sample, name, columns[wanted[columns]], fit)
        contrasts = sample.standardized.coefficients_of(findings.with_errors, fit.offered)
        findings.root = joint.correlation_root(fit.infer(contrasts).covariance)
        return findings

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        fit = self.fit
        return fit.infer_from_residuals((fit.offered[:, None] == fit.columns).astype(float))[:3]

    def predictions(self, contrasts: Array) -> Array:
        """(m, 3) for `contrasts` (m, p): the estimates, their errors and their degrees of freedom."""
        fit, (estimates, covariance, df) = self.fit, self._coefficients
        rows = contrasts[:, fit.columns]
        variances = np.maximum(np.vecdot(rows @ covariance, rows), 0.0)
        errors = np.where(fit.lacks_error(contrasts[:, fit.offered].T, variances), np.nan, np.sqrt(variances))
        numbers = np.column_stack(
            [rows @ estimates, errors, joint.blended_df(rows**2 * covariance.diagonal(), df)]
        )
        is_identified = estimable.is_identified(fit.null, contrasts[:, fit.offered].T)
        numbers[~is_identified | bool(len(fit.without_estimate))] = np.nan
        return numbers

    def noise(self) -> tuple[float, float]:
        return self.fit.dispersion, max(self.fit.loss.nobs - len(self.fit.columns), 1.0)


@singledispatch
def default_method(
    sample: Sample, cov_spec: CovarianceSpec, jeffreys: Jeffreys, is_alone: bool
) -> FullFit | WideMethod:
    if can_keep_all_columns(sample.problem, jeffreys):
        return FullFit(sample, cov_spec, jeffreys, _OnlyFit if is_alone else OrdinaryFit)
    return WideMethod(sample, cov_spec, jeffreys)


class Debiaser:
    is_alone = True  # False if its estimates will be combined with those from other fits

    def __init__(self, sample: Sample, cov_spec: CovarianceSpec, remedies_separation: bool) -> None:
        self.sample, self.cov_spec = sample.ungrouped(), cov_spec
        self.jeffreys: Jeffreys = "if separated" if remedies_separation else "never"
        if sample.jeffreys:  # each fit has the term for its own columns
            self.sample, self.jeffreys = self.sample.without_jeffreys(), "always"

    @cached_property
    def default(self) -> FullFit | WideMethod:
        return default_method(self.sample, self.cov_spec, self.jeffreys, self.is_alone)

    def findings(self, terms: dict[Hashable, Array], wanted: Array, method: Method | None) -> Findings:
        """For the columns marked in `wanted`. Each of the `terms` is estimated and tested as a whole."""
        terms = {name: columns for name, columns in terms.items() if wanted[columns].any()}
        if method is None:
            findings = self.default.findings(terms, wanted)
            findings.how += ", with Jeffreys' term" * (self.jeffreys == "always" or bool(findings.separating))
        else:
            findings = method(self.sample, terms, wanted, self.jeffreys)
        findings.tests = {name: findings.tests[name] for name in terms}
        findings.link(self.cov_spec.dependence, self.sample)
        return findings

    def noise(self) -> tuple[float, float]:
        """A linear model's residual variance, and its degrees of freedom; each cluster counts once."""
        (variance, df), clusters = self.default.noise(), self.cov_spec.clusters
        return variance, df if clusters is None else min(df, count_of(clusters) - 1.0)

    def predictions(self, X: DesignMatrix) -> Array:
        """(m, 3) for the rows of X: the linear predictor, its error and its degrees of freedom."""
        z, numbers = self.sample.standardized, np.full((X.shape[0], 3), np.nan)
        ones = X @ z.intercept  # 1 in each row, unless the model has no intercept or the row a missing value
        for rows in in_chunks(np.flatnonzero(np.isfinite(ones)), self._cells_per_row):
            contrasts = (Matrix(X[rows]).dense() - np.outer(ones[rows], z.centre)) * z.gain
            numbers[rows] = self.default.predictions(contrasts)
        numbers[:, 0] += self.sample.shift * ones
        return numbers

    @property
    def _cells_per_row(self) -> int:
        return (
            self.default.cells_per_contrast if isinstance(self.default, WideMethod) else self.sample.problem.p
        )
