"""`results.bootstrap()`."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing, number, warn
from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.drawing import counted, draw_all, drawn_units
from penreg.inference.independence import holds_whole_strata
from penreg.inference.resampling import bootstrap_counts
from penreg.inference.unidentified import resting_on_one_unit, unidentified
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates, labelled, tidy
from penreg.results.reporting import Reportable
from penreg.results.stability import StabilitySelection as StabilitySelection  # pickles name it here
from penreg.tuning.sample import Sample
from penreg.tuning.search import LambdaSearch, SubsetSearch


class Bootstrap(Reportable):
    """`draws` has the coefficients of each sample, and `lams` the lambda that each chose.

    A draw is NaN where its sample cannot estimate the coefficient, as when a level is absent from it.
    """

    _unseen: Array = np.zeros(0, dtype=int)  # for a pickle from a format-1 release

    def __init__(
        self, results: Any, draws: Array, lams: Array, resampled_by: str, notes: list[str], unseen: Array
    ) -> None:
        self._results, self._draws, self._resampled_by = results, draws, resampled_by
        self._exponentiates, self._unseen = results._exponentiates, unseen
        self.lams, self.notes = lams, tuple(notes)

    def _wrap(self, values: Array) -> Any:
        return self._results.model.data.wrap_output(values)

    def _varying_draws(self) -> pd.DataFrame:
        """Without the coefficients whose noise no resample can show."""
        draws = self._draws.copy()
        draws[:, self._unseen] = np.nan
        return pd.DataFrame(draws)

    @property
    def draws(self) -> Any:
        return self._wrap(self._draws.T.copy()).T

    @property
    def params(self) -> Any:
        """The original fit's."""
        return self._wrap(np.asarray(self._results.params))

    @property
    def bse(self) -> Any:
        return self._wrap(self._varying_draws().std(ddof=min(1, len(self._draws) - 1)).to_numpy(copy=True))

    @property
    def frequency(self) -> Any:
        """Of the samples that can estimate each coefficient, the share in which it is nonzero."""
        return self._wrap(pd.DataFrame(np.abs(np.sign(self._draws))).mean().to_numpy(copy=True))

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Percentile intervals."""
        tail = number("alpha", alpha, 0, 1) / 2
        return self._wrap(self._varying_draws().quantile([tail, 1 - tail]).to_numpy(copy=True).T)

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
            facts=[*results._data_facts(), ("Samples", f"{len(self._draws)} of {self._resampled_by}")],
            notes=list(self.notes),
            caveat="Percentile intervals show how the whole procedure varies; for tests, use debiased().",
        )

    def plot_frequency(
        self, ax: Any = None, *, labels: Mapping[Hashable, Any] | None = None, max_rows: int = MOST_ROWS
    ) -> Any:
        """A bar for each term's selection frequency."""
        schema = self._results.model._schema
        predictors = np.flatnonzero(schema.intercept == 0)
        names = labelled([schema.names[j] for j in predictors], labels, schema.names)
        return plots.frequencies(ax, names, np.asarray(self.frequency)[predictors], None, max_rows)


def _whole_procedure(
    sample: Sample, procedure: LambdaSearch | SubsetSearch, by_strata: bool, counts: Array
) -> tuple:
    part = sample.reweighted(counts, by_strata)
    tuned = procedure.run(part)
    fit = tuned.fit
    columns, coefs = part.original(fit)
    unsettled = fit.violations[0] > tuned.method.target and not tuned.settings.is_k_step
    separated = len(tuned.method.diverging(fit.lams[0], tuned.coef)) > 0
    return columns, coefs[0], fit.lams[0], unsettled or separated, unidentified(part)


def bootstrap(
    results: Any,
    procedure: LambdaSearch | SubsetSearch,
    cov_spec: CovarianceSpec,
    reps: int,
    seed: int,
    n_jobs: int | None,
    groups: Any,
) -> Bootstrap:
    model = results.model
    sample, names = model._fitted_sample, model._schema.names
    clusters, resampled_by = drawn_units(model, cov_spec, groups)
    statistic = partial(
        _whole_procedure, replace(sample), procedure, holds_whole_strata(sample.raw_loss, clusters)
    )
    outcomes, notes = draw_all(sample, cov_spec, clusters, bootstrap_counts, statistic, reps, seed, n_jobs)
    draws, never_identified = np.zeros((len(outcomes), len(names))), unidentified(sample)
    for draw, (columns, coefs, _, _, lost) in zip(draws, outcomes):
        draw[columns] = coefs
        draw[np.setdiff1d(lost, never_identified)] = np.nan
    if unsettled := sum(outcome[3] for outcome in outcomes):
        notes.append(
            f"{unsettled} of the samples were separated or did not converge; their large values are kept."
        )
    if np.isnan(draws).any():
        notes.append(
            "Some samples cannot estimate a coefficient, as when a level is absent, and are left out for it: "
            f"{counted(names, np.isnan(draws).sum(axis=0))}."
        )
    if len(unseen := resting_on_one_unit(sample, clusters)):
        notes.append(
            f"No error or interval exists for {listing(names[j] for j in unseen)}: they depend on an effect "
            "that belongs to a single row or cluster, which is the same in every sample that holds it."
        )
    for note in notes:
        warn(note)
    always_left_out = never_identified[~draws[:, never_identified].any(axis=0)]
    unseen = np.union1d(unseen, always_left_out)
    return Bootstrap(
        results, draws, np.array([outcome[2] for outcome in outcomes]), resampled_by, notes, unseen
    )
