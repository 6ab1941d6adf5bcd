"""`results.bootstrap()`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from penreg._messages import number, warn
from penreg._typing import Array, Axes, Labelled, Labels
from penreg.fitting.data import ModelData
from penreg.fitting.notices import counted
from penreg.inference.resampling import Resampler
from penreg.inference.unidentified import resting_on_one_unit, unidentified
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates, relabelled, tidy
from penreg.report.reportable import Reportable
from penreg.tuning.search import Search

_CAVEAT = "Percentile intervals show how the whole procedure varies; for tests, use debiased()."


class Bootstrap(Reportable):
    """`draws` has the coefficients of each sample, and `lams` the lambda that each chose.

    A draw is NaN where its sample cannot estimate the coefficient, as when a level is absent from it.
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
        return self._fit.labelled(self._draws.T).T

    @property
    def params(self) -> Labelled:
        """The original fit's."""
        return self._fit.labelled(self._fit.frame["estimate"].to_numpy())

    @property
    def bse(self) -> Labelled:
        return self._fit.labelled(self._varying_draws().std(ddof=min(1, len(self._draws) - 1)).to_numpy())

    @property
    def frequency(self) -> Labelled:
        """Of the samples that can estimate each coefficient, the share in which it is nonzero."""
        return self._fit.labelled(pd.DataFrame(np.abs(np.sign(self._draws))).mean().to_numpy())

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Percentile intervals."""
        tail = number("alpha", alpha, 0, 1) / 2
        return self._fit.labelled(self._varying_draws().quantile([tail, 1 - tail]).to_numpy().T)

    def _estimates(self, alpha: float) -> Estimates:
        fit, frequency, limits = (
            self._fit.frame,
            np.asarray(self.frequency),
            np.asarray(self.conf_int(alpha)).T,
        )
        frame = tidy(
            fit["term"], self.params, self.bse, *[frequency * np.nan] * 2, *limits, dropped=fit["dropped"]
        )
        return replace(self._fit, frame=frame.assign(frequency=frequency))

    def plot_frequency(
        self, ax: Axes | None = None, *, labels: Labels = None, max_rows: int = MOST_ROWS
    ) -> Axes:
        """A bar for each term's selection frequency."""
        terms, is_predictor = self._fit.frame["term"], ~np.isnan(self._fit.sd)
        names = relabelled(terms[is_predictor], labels, terms)
        return plots.frequencies(ax, names, np.asarray(self.frequency)[is_predictor], None, max_rows)


def bootstrap_of(
    data: ModelData, fit: Estimates, search: Search, resampler: Resampler, resampled_by: str
) -> Bootstrap:
    found, notes = resampler.bootstrap(search), resampler.notes
    draws, never_identified = np.zeros((len(found), len(data.schema.names))), unidentified(resampler.sample)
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
            f"{counted(data, np.isnan(draws).sum(axis=0))}."
        )
    if len(unseen := resting_on_one_unit(resampler.sample, resampler.clusters)):
        notes.append(
            f"No error or interval exists for {data.named(unseen)}: they depend on an effect "
            "that belongs to a single row or cluster, which is the same in every sample that holds it."
        )
    for note in notes:
        warn(note)
    always_left_out = never_identified[~draws[:, never_identified].any(axis=0)]
    unseen = np.union1d(unseen, always_left_out)
    return Bootstrap(fit, draws, np.array([draw.lam for draw in found]), resampled_by, notes, unseen)
