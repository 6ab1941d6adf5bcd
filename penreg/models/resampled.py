"""`results.bootstrap()` and `results.stability_selection()`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import number, warn, whole_number
from penreg._typing import Array
from penreg.inference.covariance import Middle
from penreg.inference.resampling import bootstrap_counts, half_sample_counts, resample
from penreg.models.options import cluster_codes
from penreg.models.reporting import Reportable
from penreg.models.sample import Sample
from penreg.penalties.piecewise import follows_its_pieces
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates, labelled, rows_to_show, tidy, written
from penreg.report.table import Table
from penreg.tuning.estimator import Estimator
from penreg.tuning.procedure import Penalized, Unpenalized


class Bootstrap(Reportable):
    """`draws` has the coefficients of each sample, and `lams` the lambda that each chose."""

    def __init__(self, results: Any, draws: Array, lams: Array, unit: str, notes: list[str]) -> None:
        self._results, self._draws, self._unit = results, draws, unit
        self._wrap, self._exponentiates = results.model.data.wrap_output, results._exponentiates
        self.lams, self.notes = lams, tuple(notes)

    @property
    def draws(self) -> Any:
        return self._wrap(self._draws.T.copy()).T

    @property
    def params(self) -> Any:
        """The original fit's."""
        return self._wrap(self._results.params)

    @property
    def bse(self) -> Any:
        return self._wrap(self._draws.std(axis=0, ddof=min(1, len(self._draws) - 1)))

    @property
    def frequency(self) -> Any:
        """The share of samples in which each coefficient is nonzero."""
        return self._wrap((self._draws != 0).mean(axis=0))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Percentile intervals."""
        tail = number("alpha", alpha, 0, 1) / 2
        return self._wrap(np.quantile(self._draws, [tail, 1 - tail], axis=0).T)

    def _estimates(self, alpha: float) -> Estimates:
        results, frequency = self._results, np.asarray(self.frequency)
        low, high = np.asarray(self.conf_int(alpha)).T
        frame = tidy(
            results.model._schema.names,
            self.params,
            self.bse,
            frequency * np.nan,
            frequency * np.nan,
            low,
            high,
            dropped=results._dropped,
        )
        return replace(
            results._estimates(alpha),
            frame=frame.assign(frequency=frequency),
            title=f"{results.model._title}: bootstrap",
            statistic="",
            facts=[*results._data_facts(), ("Samples", f"{len(self._draws)} of {self._unit}")],
            notes=list(self.notes),
            caveat="Percentile intervals show how the whole procedure varies; for tests, use debiased().",
        )

    def plot_frequency(
        self, ax: Any = None, *, labels: Mapping[Hashable, Any] | None = None, max_rows: int = MOST_ROWS
    ) -> Any:
        """A bar for each term's selection frequency."""
        schema = self._results.model._schema
        slopes = np.flatnonzero(schema.unit == 0)
        names = labelled([schema.names[j] for j in slopes], labels, schema.names)
        return plots.frequencies(ax, names, np.asarray(self.frequency)[slopes], None, max_rows)


class StabilitySelection:
    """`frequency` by term, the `selected` terms, and `expected_false`, Meinshausen and Buhlmann's bound
    size^2 / ((2 * threshold - 1) * p) on the expected number of them that are noise."""

    def __init__(
        self, frequency: pd.Series, threshold: float, size: int, reps: int, notes: list[str]
    ) -> None:
        self.frequency, self.threshold, self.size, self.reps, self.notes = (
            frequency,
            threshold,
            size,
            reps,
            tuple(notes),
        )
        self.selected = list(frequency.index[frequency >= threshold])
        self.expected_false = size**2 / ((2 * threshold - 1) * len(frequency))

    def summary(
        self,
        *,
        labels: Mapping[Hashable, Any] | None = None,
        digits: int = 2,
        max_rows: int | None = MOST_ROWS,
    ) -> Table:
        ranked = self.frequency.sort_values(ascending=False, kind="stable")
        shares, names = ranked.to_numpy(), labelled(ranked.index, labels)
        shown, notes = rows_to_show(
            shares >= 0.2, shares, max_rows, "terms selected in under 20% of the samples"
        )
        body = [
            [names[j], written(shares[j], digits), "yes" if shares[j] >= self.threshold else ""]
            for j in shown
        ]
        facts = [
            ("Half samples", str(self.reps)),
            ("Terms taken from each", f"up to {self.size}"),
            ("Threshold", f"{self.threshold:g}"),
            ("Expected false selections", f"at most {self.expected_false:.2f}"),
        ]
        frame = pd.DataFrame(
            {"term": ranked.index, "frequency": shares, "selected": shares >= self.threshold}
        )
        return Table(
            "Stability selection",
            ["", "frequency", "selected"],
            body,
            frame,
            facts,
            [],
            [*notes, *self.notes],
        )

    def plot_frequency(
        self, ax: Any = None, *, labels: Mapping[Hashable, Any] | None = None, max_rows: int = MOST_ROWS
    ) -> Any:
        """A bar for each term's selection frequency, with the threshold."""
        names = labelled(self.frequency.index, labels)
        return plots.frequencies(ax, names, self.frequency.to_numpy(), self.threshold, max_rows)


def _whole_procedure(sample: Sample, procedure: Penalized | Unpenalized, counts: Array) -> tuple:
    part = sample.reweighted(counts)
    choice = procedure.run(part)
    fit, method = choice.fit, choice.method
    columns, coefs = part.original(fit)
    unsettled = fit.violations[0] > method.target and not choice.estimator.is_k_step
    separated = len(method.diverging(fit.lams[0], fit.coef(0, method.problem.X.p))) > 0
    return columns, coefs[0], fit.lams[0], unsettled or separated


def _first_on_path(sample: Sample, estimator: Estimator, owner: Array, size: int, counts: Array) -> Array:
    """The terms that have entered the path before more than `size` have."""
    part = sample.reweighted(counts)
    method = estimator.on(part.problem)
    entered = np.zeros(0, dtype=int)
    for solutions in method.parts(method.default_lams()):
        sources = owner[part.standardized.source[solutions.columns]]
        for coef in solutions.coefs:
            more = np.union1d(entered, sources[(coef != 0) & (sources >= 0)])
            if len(more) > size:
                return entered
            entered = more
    return entered


def _draw_all(
    results: Any, middle: Middle, draw: Any, statistic: Any, reps: Any, seed: Any, n_jobs: Any, groups: Any
) -> tuple[list[Any], str, list[str]]:
    clusters = middle.clusters if groups is None else cluster_codes(results.model, groups)
    reps, seed = whole_number("reps", reps, 2), whole_number("seed", seed, 0)
    notes = []
    if middle.kind == "HAC" and clusters is None:
        notes.append("Drawing single rows ignores serial correlation; pass groups= with blocks of time.")
    counts = partial(draw, results.model._sample.raw_loss.freq, clusters)
    outcomes, failures = resample(counts, statistic, reps, seed, n_jobs, "samples")
    if failures:
        notes.append(
            f"{len(failures)} of the {reps} samples could not be fitted and are left out: {failures[0]}"
        )
    return outcomes, "rows" if clusters is None else "clusters", notes


def bootstrap(
    results: Any,
    procedure: Penalized | Unpenalized,
    middle: Middle,
    reps: int,
    seed: int,
    n_jobs: int | None,
    groups: Any,
) -> Bootstrap:
    statistic = partial(_whole_procedure, replace(results.model._sample), procedure)
    outcomes, unit, notes = _draw_all(
        results, middle, bootstrap_counts, statistic, reps, seed, n_jobs, groups
    )
    draws = np.zeros((len(outcomes), len(results.params)))
    for draw, (columns, coefs, _, _) in zip(draws, outcomes):
        draw[columns] = coefs
    if unsettled := sum(outcome[3] for outcome in outcomes):
        notes.append(
            f"{unsettled} of the samples were separated or did not converge; their large values are kept."
        )
    for note in notes:
        warn(note)
    return Bootstrap(results, draws, np.array([outcome[2] for outcome in outcomes]), unit, notes)


def stability_selection(
    results: Any, procedure: Penalized | Unpenalized, middle: Middle, reps: int, threshold: float,
    size: int | None, seed: int, n_jobs: int | None, groups: Any,
) -> StabilitySelection:  # fmt: skip
    model = results.model
    sample, names = model._sample, model._schema.names
    estimator = (
        replace(procedure.estimator, penalty=results.penalty) if isinstance(procedure, Penalized) else None
    )
    if estimator is None or not estimator.on(sample.problem).selects:
        raise ValueError(
            "Stability selection needs the path of a penalty that selects, such as 'lasso' or 'scad'."
        )
    if not number("threshold", threshold, 0.5, 1, closed=True) > 0.5:
        raise ValueError("threshold must be above 0.5, or there is no bound on the false selections.")
    labels = list(names)
    for group in model._roles.groups:
        for j in group.columns:
            labels[j] = group.name
    penalized = model._roles.weights > 0
    if not penalized.any():
        raise ValueError("The model has no penalized terms to select among.")
    owner = np.full(len(names), -1)
    owner[penalized], terms = pd.factorize(np.array(labels, dtype=object)[penalized])
    size = (
        max(1, int(np.sqrt((2 * threshold - 1) * len(terms))))
        if size is None
        else whole_number("size", size, 1)
    )
    if estimator.method == "lqa" and follows_its_pieces(estimator.penalty):
        estimator = replace(
            estimator, method="cd", maxiter=None
        )  # half the rows may not give an unpenalized start
    statistic = partial(_first_on_path, replace(sample), estimator, owner, size)
    outcomes, _, notes = _draw_all(results, middle, half_sample_counts, statistic, reps, seed, n_jobs, groups)
    for note in notes:
        warn(note)
    frequency = pd.Series(
        np.bincount(np.concatenate(outcomes), minlength=len(terms)) / len(outcomes), list(terms)
    )
    return StabilitySelection(frequency, threshold, size, len(outcomes), notes)
