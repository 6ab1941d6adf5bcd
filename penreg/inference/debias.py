"""Inference that holds after selection, by double selection.

Each coefficient is estimated by an ordinary fit on its own column, the columns that predict the
response, and the columns that predict its own. A column left out is then weak in both, and the bias
that it causes is the product of two small numbers. With few columns, all of them are simply kept.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Findings
from penreg.inference.ordinary_fit import Jeffreys, OrdinaryFit
from penreg.objective.matrix import Matrix
from penreg.penalties import SCAD
from penreg.solvers.base import SolverSettings
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Sample
from penreg.tuning.search import LambdaSearch

# All columns are kept where each has so many rows, or events, that the ordinary fit is close to normal.
# The intervals that follow are measured in docs/inference.md.
_ROWS_PER_LINEAR_COLUMN, _ROWS_PER_COLUMN, _EVENTS_PER_COLUMN = 2, 5, 4
_ALWAYS_KEPT = 3  # among so few columns a selection would gain nothing
# Controls for one column. Each widens the interval, and they may use up a quarter of the spare rows.
_MOST_CONTROLS, _ROWS_PER_CONTROL = 10, 4


def _can_keep_all_columns(problem: Problem, jeffreys: Jeffreys) -> bool:
    likelihood, events = problem.likelihood, problem.likelihood.event_count()
    per_column = _ROWS_PER_LINEAR_COLUMN if likelihood.quadratic else _ROWS_PER_COLUMN
    room = likelihood.nobs / per_column if events is None else events / _EVENTS_PER_COLUMN
    if problem.n_predictors > max(room, _ALWAYS_KEPT):
        return False
    if jeffreys == "never" and likelihood.can_separate and not problem.can_interpolate:
        return problem.has_ordinary_fit
    return len(problem.usable) <= problem.n


class ControlFinder:
    """Forward selection of the columns that predict a target column, given the `known` columns."""

    def __init__(self, X: Matrix, weights: Array, usable: Array, known: Array, n: float) -> None:
        self.X, self.root, self.known, self.n = X, np.sqrt(weights), known, n
        self.basis = self._basis(known)
        squares = X.squared_norms(weights)
        rest = squares - (X.transposed_times(self.basis.T * self.root) ** 2).sum(axis=0)
        self.open = np.isin(np.arange(X.p), usable) & (rest > 1e-9 * squares)
        self.per_square = np.divide(1, rest, out=np.zeros(X.p), where=self.open)
        self.critical = 2 * np.log(max(len(usable), 3))  # what the best of so many noise columns reaches

    def _weighted(self, columns: Array) -> Array:
        return self.X.dense(columns) * self.root[:, None]

    def _basis(self, columns: Array) -> Array:
        return np.linalg.qr(self._weighted(columns))[0]

    def controls(self, target: Array) -> Array:
        """The columns to fit beside `target`."""
        inside = np.isin(self.known, target)
        start = self._basis(self.known[~inside]) if inside.any() else self.basis
        found: list[int] = []
        for column in self._weighted(target).T:
            basis, barred = start, list(target)
            residual = column - basis @ (column @ basis)
            for _ in range(int(min(_MOST_CONTROLS, (self.X.n - len(self.known)) // _ROWS_PER_CONTROL))):
                gains = self.X.transposed_times(residual * self.root) ** 2 * self.per_square
                gains[barred] = 0.0
                best = int(gains.argmax())
                new = self._weighted(np.array([best]))[:, 0]
                new = new - basis @ (new @ basis)
                explained = (new @ residual) ** 2 / (new @ new) if gains[best] > 0 else 0.0
                if not (self.n - basis.shape[1]) * explained > self.critical * (
                    residual @ residual - explained
                ):
                    break
                basis = np.column_stack([basis, new / np.sqrt(new @ new)])
                residual = residual - basis[:, -1] * (basis[:, -1] @ residual)
                barred.append(best)
                found.append(best)
                if residual @ residual < 1e-12 * (column @ column):
                    break
        return np.union1d(self.known[~inside], found).astype(int)


def _outcome_columns(sample: Sample) -> Array:
    """The columns that clearly predict the response.

    The user's own lambda is not used: one that keeps noise would shrink the residuals and the intervals.
    """
    fit = LambdaSearch(SolverSettings(SCAD(), "cd"), "ebic").run(sample).fit
    return sample.problem.active(fit.coef(0, sample.problem.p))


def _fits(
    sample: Sample, targets: list[Array], cov_spec: CovarianceSpec, keep_all: bool, jeffreys: Jeffreys
) -> Iterator[OrdinaryFit]:
    """For each target, the ordinary fit from which it is estimated."""
    problem, objective, z = sample.problem, sample.objective, sample.standardized
    if keep_all:
        yield from [OrdinaryFit(problem, problem.usable, problem.unpenalized.coef, cov_spec, jeffreys)] * len(
            targets
        )
        return
    known = _outcome_columns(sample)
    pilot = problem.fit_columns(known, problem.null.coef)
    if jeffreys != "never" and len(problem.diverging(pilot.coef, known)):
        selected = problem.restricted_to(np.isin(np.arange(problem.p), known))
        pilot = selected.with_jeffreys().unpenalized
    weights, n = objective.loss.curvature(objective.eta(pilot), "expected"), objective.loss.nobs
    finder = ControlFinder(objective.X, weights, problem.usable, known, n)
    for target in targets:
        if z.intercept[target].any():
            # The intercept is the mean where the columns are 0, so it is confounded by their means.
            uncentred = Matrix(sample.X, np.zeros(problem.p), z.gain)
            controls = ControlFinder(
                uncentred, weights, problem.usable, np.setdiff1d(known, target), n
            ).controls(target)
        else:
            controls = finder.controls(target)
        columns = np.union1d(controls, np.intersect1d(target, problem.usable))
        yield OrdinaryFit(problem, columns, pilot.coef, cov_spec, jeffreys)


def debias(
    sample: Sample, terms: dict[Hashable, Array], wanted: Array, cov_spec: CovarianceSpec,
    remedies_separation: bool,
) -> Findings:  # fmt: skip
    """For the columns marked in `wanted`. Each of the `terms` is estimated and tested as a whole."""
    sample = sample.ungrouped()
    jeffreys: Jeffreys = "if separated" if remedies_separation else "never"
    if sample.jeffreys:  # each fit has the term for its own columns
        sample, jeffreys = replace(sample, jeffreys=False), "always"
    keep_all = _can_keep_all_columns(sample.problem, jeffreys)
    terms = {name: columns for name, columns in terms.items() if wanted[columns].any()}
    findings = Findings.empty("fit of all columns" if keep_all else "double selection", len(wanted))
    with Progress(len(terms), "debiasing") as progress:
        fits = _fits(sample, list(terms.values()), cov_spec, keep_all, jeffreys)
        for (name, columns), fit in zip(terms.items(), fits):
            progress.advance()
            findings.add(sample, name, columns[wanted[columns]], fit)
            findings.exact.update(sample.rows[fit.exact.members] if cov_spec.clusters is None else ())
            findings.at_edge.update(sample.rows[fit.rows_at_edge])
            findings.separating.update(fit.diverging if fit.has_jeffreys else ())
    findings.how += ", with Jeffreys' term" * (jeffreys == "always" or bool(findings.separating))
    return findings
