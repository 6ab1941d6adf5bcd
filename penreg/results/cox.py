"""The results of a Cox model."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import xlogy

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame, Labelled
from penreg.design import columns
from penreg.design.new_data import new_rows, row_argument
from penreg.outcomes.cox import CoxOutcome, exponential
from penreg.results.base import PenalizedResults


@one_blas_thread_in_methods
@filled
class PenalizedCoxResults(PenalizedResults):
    """The results of a penalized Cox model, whose coefficients are log hazard ratios.

    $results_guide

    A Cox model also has `predict_survival`, `baseline_hazard` and `concordance`. Its `predict`
    gives hazard ratios, and its `resid` holds martingale residuals.

    Attributes
    ----------
    $results_attributes
    """

    _exponentiates = True

    @property
    def _outcome(self) -> CoxOutcome:
        assert isinstance(self._data.outcome, CoxOutcome)
        return self._data.outcome

    @property
    def concordance(self) -> float:
        """Harrell's C on the fitted rows.

        Among the pairs whose order of failure is known, it is the share in which the subject with
        the higher predicted hazard fails first. Chance gives 0.5.
        """
        return self._values.extras["concordance"]

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """The baseline hazard, for a subject whose columns are all 0.

        It is a DataFrame with a row for each event time, and the columns "time", "hazard" and
        "cumulative_hazard". A stratified model adds "stratum".
        """
        extras = self._values.extras
        cumulative = exponential(extras["log_hazard"], "baseline hazards")
        table = pd.DataFrame({"time": extras["times"], "cumulative_hazard": cumulative})
        earlier = table["cumulative_hazard"].groupby(extras["strata"]).shift(fill_value=0.0)
        table.insert(1, "hazard", table["cumulative_hazard"] - earlier)
        if self._outcome.strata_levels is not None:
            table.insert(0, "stratum", [self._outcome.strata_levels[code] for code in extras["strata"]])
        return table

    def get_margeff(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available for a Cox model, which has no mean to take marginal effects on.

        Report hazard ratios instead, or compare `predict_survival` between rows.

        Parameters
        ----------
        *args
            Ignored.
        **kwargs
            Ignored.

        Raises
        ------
        NotImplementedError
            Always.
        """
        raise NotImplementedError(
            "A Cox model has no mean to take marginal effects on. Report hazard ratios, or compare "
            "predict_survival() between rows."
        )

    def predict_survival(
        self, exog: Frame = None, times: Any = None, strata: Column = None, offset: Column = None
    ) -> pd.DataFrame:
        """Predict the probability of surviving past given times.

        For a subject with the columns x it is ``exp(-H0(t) * exp(x'b))``, where H0 is the
        cumulative baseline hazard of the subject's stratum.

        Parameters
        ----------
        exog : data frame, array_like or sparse matrix, optional
            The subjects, as in `predict`. The default is the fitted rows.
        times : float or array_like, optional
            The times, 0 or more; durations are counted in days. The default is the event times.
        strata : array_like or str, optional
            The strata of the rows of `exog`. It is needed if the model took its strata as an
            array; otherwise they are read from the same columns of `exog`.
        offset : float, array_like or str, optional
            The rows' offset, found in the same way.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each subject.

        Examples
        --------
        The chances that three patients live for one year and for five:

        >>> import penreg
        >>> pbc = penreg.datasets.load("pbc")
        >>> res = penreg.cox("time ~ age + edema + np.log(bili)", pbc, status=pbc["status"] == 2).fit()
        >>> print(res.predict_survival(pbc.head(3), times=[365, 1826]).round(2))
                   0     1     2
        time
        365.0   0.33  0.97  0.90
        1826.0  0.00  0.83  0.46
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
            log_hazard[:, codes == code] = (
                self._values.baseline.log_hazard_at(code, times)[:, None] + eta[codes == code]
            )
        with np.errstate(over="ignore"):
            return pd.DataFrame(np.exp(-np.exp(log_hazard)), pd.Index(times, name="time"), labels)

    @property
    def resid(self) -> Labelled:
        """The martingale residuals: each row's events observed, less its events expected.

        A row of weight 0 has NaN. For imputed data they are the means over the imputations.
        """
        sample, count = self._data.sample, len(self._data.observations.y)
        slopes = sample.loss.evaluate(sample.X @ self._values.params)[1]
        with np.errstate(invalid="ignore"):
            residuals = -np.bincount(sample.rows, slopes, count) / np.bincount(
                sample.rows, sample.loss.weights, count
            )
        return self._labelled(residuals, "rows")

    @property
    def resid_deviance(self) -> Labelled:
        """The deviance residuals: the martingale residuals, transformed to be more symmetric about 0."""
        status, martingale = self._data.observations.arrays["status"], self.resid
        return np.sign(martingale) * np.sqrt(
            np.maximum(-2 * (martingale + xlogy(status, status - martingale)), 0)
        )

    def _fit_facts(self) -> list[tuple[str, str]]:
        events = ("Events", f"{self._values.extras['events']:.10g}")
        return [events, ("Concordance", f"{self.concordance:.3f}"), *super()._fit_facts()[1:]]
