"""`results.bootstrap()`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._messages import number, warn
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Axes, Labelled, Labels
from penreg.fitting.data import ModelData
from penreg.fitting.notices import counted
from penreg.inference.resampling import Resampler
from penreg.inference.unidentified import resting_on_one_unit, unidentified
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates, flat, relabelled, tidy
from penreg.report.reportable import Reportable
from penreg.tuning.search import Search

_CAVEAT = "Percentile intervals show how the whole procedure varies; for tests, use debiased()."


@one_blas_thread_in_methods
class Bootstrap(Reportable):
    """The fits of bootstrap samples, which show how the whole procedure varies.

    The results' ``bootstrap`` method returns it. Read it with `summary`, `plot` or
    `plot_frequency`, or take `frequency`, `bse`, `conf_int` and the `draws` themselves. Its
    intervals are not tests; for those use the results' ``debiased``.

    Attributes
    ----------
    lams : ndarray
        The lambda of each sample's fit.
    notes : tuple of str
        The warnings about the samples, such as how many could not be fitted.
    """

    def __init__(
        self, fit: Estimates, draws: Array, lams: Array, resampled_by: str, notes: list[str], unseen: Array
    ) -> None:
        facts, title = [*fit.facts, ("Samples", f"{len(draws)} of {resampled_by}")], f"{fit.title}: bootstrap"
        self._fit = replace(fit, title=title, statistic="", facts=facts, notes=notes, caveat=_CAVEAT)
        self._draws, self._unseen, self.lams, self.notes = draws, unseen, lams, tuple(notes)

    def _varying_draws(self) -> pd.DataFrame:
        """Without the coefficients whose noise no resample can show."""
        draws = self._draws.copy()
        draws[:, self._unseen] = np.nan
        return pd.DataFrame(draws)

    @property
    def draws(self) -> Labelled:
        """The coefficients of the samples, with a row for each sample.

        A draw is NaN where its sample cannot estimate the coefficient, as when a level is absent.
        """
        return self._fit.labelled(self._draws.T).T

    @property
    def params(self) -> Labelled:
        """The coefficients of the original fit."""
        return self._fit.labelled(self._fit.frame["estimate"].to_numpy())

    @property
    def bse(self) -> Labelled:
        """The standard deviation of each coefficient's draws, with its zeros included."""
        return self._fit.labelled(self._varying_draws().std(ddof=min(1, len(self._draws) - 1)).to_numpy())

    @property
    def frequency(self) -> Labelled:
        """How often each coefficient is nonzero, as a share of the samples that can estimate it."""
        return self._fit.labelled(pd.DataFrame(np.abs(np.sign(self._draws))).mean().to_numpy())

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Give percentile intervals, which show how the procedure varies and are not tests.

        Parameters
        ----------
        alpha : float, default 0.05
            The limits are the ``alpha / 2`` and ``1 - alpha / 2`` quantiles of the draws.

        Returns
        -------
        DataFrame or ndarray
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        tail = number("alpha", alpha, 0, 1) / 2
        return self._fit.labelled(self._varying_draws().quantile([tail, 1 - tail]).to_numpy().T)

    def _estimates(self, alpha: float) -> Estimates:
        fit = self._fit.frame
        frequency = flat(self.frequency)
        limits = np.asarray(self.conf_int(alpha)).T
        frame = tidy(
            fit["term"], self.params, self.bse, *[frequency * np.nan] * 2, *limits, dropped=fit["dropped"]
        )
        return replace(self._fit, frame=frame.assign(frequency=frequency))

    @filled
    def plot_frequency(
        self, ax: Axes | None = None, *, labels: Labels = None, max_rows: int = MOST_ROWS
    ) -> Axes:
        """Draw a bar for each term, to show how often it was selected.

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
        terms, is_predictor = self._fit.frame["term"], ~np.isnan(self._fit.sd)
        names = relabelled(terms[is_predictor], labels, terms)
        return plots.frequencies(ax, names, flat(self.frequency)[is_predictor], None, max_rows)


def bootstrap_of(
    data: ModelData, fit: Estimates, search: Search, resampler: Resampler, resampled_by: str
) -> Bootstrap:
    found, notes = resampler.bootstrap(search), resampler.notes
    draws, never_identified = (
        np.zeros((len(found), len(data.coefficients.names))),
        unidentified(resampler.sample),
    )
    for row, draw in zip(draws, found):
        row[draw.columns] = draw.coefs
        row[np.setdiff1d(draw.unidentified, never_identified)] = np.nan
    if unsettled := sum(draw.is_unsettled for draw in found):
        notes.append(
            f"{unsettled} of the samples were separated or did not converge; their large values are kept."
        )
    if np.isnan(draws).any():
        notes.append(
            "Some samples cannot estimate a coefficient, as when a level is absent, and are left out for it: "
            f"{counted(data.coefficients, np.isnan(draws).sum(axis=0))}."
        )
    if len(unseen := resting_on_one_unit(resampler.sample, resampler.clusters, resampler.crossed)):
        notes.append(
            f"No error or interval exists for {data.named(unseen)}: they depend on an effect "
            "that belongs to a single row or cluster, which is the same in every sample that holds it."
        )
    for note in notes:
        warn(note)
    always_left_out = never_identified[~draws[:, never_identified].any(axis=0)]
    unseen = np.union1d(unseen, always_left_out)
    return Bootstrap(fit, draws, np.array([draw.lam for draw in found]), resampled_by, notes, unseen)
