"""The results of a Cox model."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import xlogy

from penreg._typing import Array, Column, Frame, Labelled
from penreg.design import columns
from penreg.design.new_data import new_rows, row_argument
from penreg.outcomes.cox import CoxOutcome, exponential
from penreg.results.base import PenalizedResults


class PenalizedCoxResults(PenalizedResults):
    _exponentiates = True

    @property
    def _outcome(self) -> CoxOutcome:
        assert isinstance(self._data.outcome, CoxOutcome)
        return self._data.outcome

    @property
    def concordance(self) -> float:
        """Harrell's C on the fitted rows."""
        return self._values.extras["concordance"]

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """The hazard at each event time and its running total, for a row whose columns are all 0."""
        extras = self._values.extras
        cumulative = exponential(extras["log_hazard"], "baseline hazards")
        table = pd.DataFrame({"time": extras["times"], "cumulative_hazard": cumulative})
        earlier = table["cumulative_hazard"].groupby(extras["strata"]).shift(fill_value=0.0)
        table.insert(1, "hazard", table["cumulative_hazard"] - earlier)
        if self._outcome.strata_levels is not None:
            table.insert(0, "stratum", [self._outcome.strata_levels[code] for code in extras["strata"]])
        return table

    def get_margeff(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not for a Cox model, which has no mean."""
        raise NotImplementedError(
            "A Cox model has no mean to take marginal effects on. Report hazard ratios, or compare "
            "predict_survival() between rows."
        )

    def _log_hazard_at(self, stratum: int, times: Array) -> Array:
        extras = self._values.extras
        inside = extras["strata"] == stratum
        steps = np.concatenate([[-np.inf], extras["log_hazard"][inside]])
        return steps[np.searchsorted(extras["times"][inside], times, side="right")]

    def predict_survival(
        self, exog: Frame = None, times: Any = None, strata: Column = None, offset: Column = None
    ) -> pd.DataFrame:
        """The probability of surviving past each time (the rows), for each row of `exog` (the columns).

        `times` defaults to the event times, and durations count in days. `strata` and `offset` are needed if
        the model took them as arrays.
        """
        data, outcome = self._data, self._outcome
        eta = np.asarray(self.predict(exog, offset=offset, which="linear"))
        if exog is None:
            codes, labels = data.observations.arrays.get("strata"), data.rows.labels
        else:
            rows = new_rows(data.schema, exog)[1]
            given = row_argument(data.schema, "strata", strata, rows)
            codes = None if given is None else columns.codes_of(given, outcome.strata_levels or [], "strata")
            labels = rows.labels
        if times is None:
            times = np.unique(self._values.extras["times"])
        elif np.ndim(times) <= 1:
            times = outcome.as_times(columns.plain(pd.Series(columns.to_pandas(times))), "times")
        times = np.asarray(times, dtype=float)
        if times.ndim != 1 or not (times >= 0).all():
            raise ValueError("times must be a flat sequence of numbers, none of them negative or missing.")
        codes = np.zeros(len(eta), dtype=int) if codes is None else codes
        log_hazard = np.full((len(times), len(eta)), np.nan)
        for code in np.unique(codes[codes >= 0]):
            log_hazard[:, codes == code] = self._log_hazard_at(code, times)[:, None] + eta[codes == code]
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(-np.exp(log_hazard)), pd.Index(times, name="time"), labels)

    @property
    def resid(self) -> Labelled:
        """Martingale residuals: events observed less events expected. NaN in a row of weight 0."""
        sample = self._data.sample
        residuals = np.full(len(self._data.observations.y), np.nan)
        residuals[sample.rows] = (
            -sample.loss.evaluate(sample.X @ self._values.params)[1] / sample.loss.weights
        )
        return self._labelled(residuals, "rows")

    @property
    def resid_deviance(self) -> Labelled:
        status, martingale = self._data.observations.arrays["status"], self.resid
        return np.sign(martingale) * np.sqrt(
            np.maximum(-2 * (martingale + xlogy(status, status - martingale)), 0)
        )

    def _fit_facts(self) -> list[tuple[str, str]]:
        events = ("Events", f"{self._values.extras['events']:.10g}")
        return [events, ("Concordance", f"{self.concordance:.3f}"), *super()._fit_facts()[1:]]
