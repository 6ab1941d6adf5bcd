"""`results.stability_selection()`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._messages import number, warn, whole_number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Axes, Labels
from penreg.fitting.data import ModelData
from penreg.fitting.notices import counted
from penreg.inference.resampling import Resampler
from penreg.report import plots
from penreg.report.estimates import LEAST_SHOWN_FREQUENCY, MOST_ROWS, relabelled, rows_to_show, written
from penreg.report.table import Table
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for


@one_blas_thread_in_methods
class StabilitySelection:
    """The terms that enter the path early in most half samples of the data.

    The results' ``stability_selection`` method returns it. Read it with `summary` or
    `plot_frequency`.

    Attributes
    ----------
    frequency : pandas.Series
        For each penalized column or group, the share of the half samples in which it was among
        the first `size` to enter the path.
    selected : list
        The names whose frequency is at least `threshold`.
    expected_false : float
        Meinshausen and Buhlmann's bound on the expected number of those that are noise. Among p
        terms it is ``size^2 / ((2 * threshold - 1) * p)``.
    threshold : float
        The frequency that a term must reach.
    size : int
        The most terms that were taken from each path.
    reps : int
        The number of half samples that could be fitted.
    notes : tuple of str
        The warnings about the samples, which the summary also prints.
    """

    def __init__(
        self, frequency: pd.Series, threshold: float, size: int, reps: int, notes: list[str]
    ) -> None:
        self.frequency, self.threshold, self.size = frequency, threshold, size
        self.reps, self.notes = reps, tuple(notes)
        self.selected = list(frequency.index[frequency >= threshold])
        self.expected_false = size**2 / ((2 * threshold - 1) * len(frequency))

    @filled
    def summary(self, *, labels: Labels = None, digits: int = 2, max_rows: int | None = MOST_ROWS) -> Table:
        """Make a table of the terms, from the most often selected down.

        Parameters
        ----------
        $labels
        digits : int, default 2
            The number of decimals.
        max_rows : int or None, default 40
            A model with more terms than this shows only those that were selected in at least 20% of
            the samples. None shows them all.

        Returns
        -------
        Table
            It prints as text, shows as HTML in a notebook, and exports to LaTeX and other forms.
        """
        ranked = self.frequency.sort_values(ascending=False, kind="stable")
        shares, names = ranked.to_numpy(), relabelled(ranked.index, labels)
        shown, notes = rows_to_show(
            shares >= LEAST_SHOWN_FREQUENCY, shares, max_rows, "terms selected in under 20% of the samples"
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

    @filled
    def plot_frequency(
        self, ax: Axes | None = None, *, labels: Labels = None, max_rows: int = MOST_ROWS
    ) -> Axes:
        """Draw a bar for each term's frequency, and a line at the threshold.

        Parameters
        ----------
        $ax
        $labels
        max_rows : int, default 40
            The most terms to draw, starting from the most frequent.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        names = relabelled(self.frequency.index, labels)
        return plots.frequencies(ax, names, self.frequency.to_numpy(), self.threshold, max_rows)


def stability_of(
    data: ModelData, settings: SolverSettings | None, resampler: Resampler, threshold: float, size: int | None
) -> StabilitySelection:
    sample, names, notes = resampler.sample, data.schema.names, resampler.notes
    if settings is None or not solver_for(settings, sample.problem).selects:
        raise ValueError(
            "Stability selection needs the path of a penalty that selects, such as 'lasso' or 'scad'."
        )
    if not number("threshold", threshold, 0.5, 1, closed=True) > 0.5:
        raise ValueError("threshold must be above 0.5, or there is no bound on the false selections.")
    labels = list(names)
    for group in data.penalty_spec.groups:
        for j in group.columns:
            labels[j] = group.name
    penalized = data.penalty_spec.weights > 0
    if not penalized.any():
        raise ValueError("The model has no penalized terms to select among.")
    owner = np.full(len(names), -1)
    owner[penalized], terms = pd.factorize(np.array(labels, dtype=object)[penalized])
    size = (
        max(1, int(np.sqrt((2 * threshold - 1) * len(terms))))
        if size is None
        else whole_number("size", size, 1)
    )
    outcomes, constant = zip(*resampler.first_on_paths(settings, owner, size))
    absences = np.bincount(np.concatenate(constant), minlength=len(names)) * (sample.standardized.sd > 0)
    if absences.any():
        notes.append(
            "Some columns are constant in a half sample, as when a level is absent, and cannot be selected "
            f"there: {counted(data.schema, absences)}."
        )
    for note in notes:
        warn(note)
    frequency = pd.Series(
        np.bincount(np.concatenate(outcomes), minlength=len(terms)) / len(outcomes), list(terms)
    )
    return StabilitySelection(frequency, threshold, size, len(outcomes), notes)
