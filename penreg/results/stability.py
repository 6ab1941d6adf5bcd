"""`results.stability_selection()`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import number, warn, whole_number
from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.drawing import counted, draw_all, drawn_units
from penreg.inference.resampling import half_sample_counts
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, labelled, rows_to_show, written
from penreg.report.table import Table
from penreg.solvers.choose import SolverSettings
from penreg.tuning.sample import Sample
from penreg.tuning.search import LambdaSearch, SubsetSearch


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


def _first_on_path(
    sample: Sample, settings: SolverSettings, owner: Array, size: int, counts: Array
) -> tuple[Array, Array]:
    """The terms that have entered the path before more than `size` have, and the constant columns."""
    part = sample.reweighted(counts)
    constant = np.flatnonzero(part.standardized.sd == 0)
    method = settings.on(part.problem)
    entered = np.zeros(0, dtype=int)
    for solutions in method.parts(method.default_lams()):
        sources = owner[part.standardized.source[solutions.columns]]
        for coef in solutions.coefs:
            more = np.union1d(entered, sources[(coef != 0) & (sources >= 0)])
            if len(more) > size:
                return entered, constant
            entered = more
    return entered, constant


def stability_selection(
    results: Any,
    procedure: LambdaSearch | SubsetSearch,
    cov_spec: CovarianceSpec,
    reps: int,
    threshold: float,
    size: int | None,
    seed: int,
    n_jobs: int | None,
    groups: Any,
) -> StabilitySelection:
    model = results.model
    sample, names = model._fitted_sample, model._schema.names
    settings = (
        replace(procedure.settings, penalty=results.penalty) if isinstance(procedure, LambdaSearch) else None
    )
    if settings is None or not settings.on(sample.problem).selects:
        raise ValueError(
            "Stability selection needs the path of a penalty that selects, such as 'lasso' or 'scad'."
        )
    if not number("threshold", threshold, 0.5, 1, closed=True) > 0.5:
        raise ValueError("threshold must be above 0.5, or there is no bound on the false selections.")
    labels = list(names)
    for group in model._penalty_spec.groups:
        for j in group.columns:
            labels[j] = group.name
    penalized = model._penalty_spec.weights > 0
    if not penalized.any():
        raise ValueError("The model has no penalized terms to select among.")
    owner = np.full(len(names), -1)
    owner[penalized], terms = pd.factorize(np.array(labels, dtype=object)[penalized])
    size = (
        max(1, int(np.sqrt((2 * threshold - 1) * len(terms))))
        if size is None
        else whole_number("size", size, 1)
    )
    if settings.method == "lqa" and settings.penalty._needs().table is not None:
        # Half the rows may not give an unpenalized start.
        settings = replace(settings, method="cd", maxiter=None)
    statistic = partial(_first_on_path, replace(sample), settings, owner, size)
    clusters = drawn_units(model, cov_spec, groups)[0]
    drawn, notes = draw_all(sample, cov_spec, clusters, half_sample_counts, statistic, reps, seed, n_jobs)
    outcomes, constant = zip(*drawn)
    absences = np.bincount(np.concatenate(constant), minlength=len(names)) * (sample.standardized.sd > 0)
    if absences.any():
        notes.append(
            "Some columns are constant in a half sample, as when a level is absent, and cannot be selected "
            f"there: {counted(names, absences)}."
        )
    for note in notes:
        warn(note)
    frequency = pd.Series(
        np.bincount(np.concatenate(outcomes), minlength=len(terms)) / len(outcomes), list(terms)
    )
    return StabilitySelection(frequency, threshold, size, len(outcomes), notes)
