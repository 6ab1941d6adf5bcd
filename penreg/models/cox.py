"""The penalized Cox model."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import choose, flag, warn
from penreg._typing import Array
from penreg.design import columns
from penreg.design.labels import check_spelling
from penreg.design.new_data import new_rows, row_argument
from penreg.design.observations import Observations, finite_numbers
from penreg.design.rows import Rows
from penreg.design.times import in_days, is_duration, with_exact_ties
from penreg.inference.concordance import concordance
from penreg.losses.cox import CoxLoss
from penreg.models.base import PenalizedModel
from penreg.results.base import PenalizedResults

_LARGEST_EXPONENT = 700  # exp() of more than this, or of less than minus this, is at the end of the floats


def _exponential(logs: Array, what: str) -> Array:
    if (np.isfinite(logs) & (np.abs(logs) > _LARGEST_EXPONENT)).any():
        warn(
            f"Some {what} are too small or too large to hold, since they refer to a row whose columns are "
            "all 0. Centre the columns that lie far from 0, as in center(year); predict_survival() and "
            "predict(which='linear') are not affected."
        )
    with np.errstate(over="ignore"):
        return np.exp(logs)


class PenalizedCoxResults(PenalizedResults):
    _exponentiates = True

    @staticmethod
    def _extras(model: Any, params: Array) -> dict[str, Any]:
        loss, eta = model._sample.loss, model._eta(params)
        risk = loss.with_offset(eta)
        with np.errstate(all="ignore"):
            log_hazard = loss.log_cumulative_hazard(eta)
        return {
            "times": loss.sets.times,
            "strata": loss.sets.strata,
            "log_hazard": log_hazard,
            "concordance": concordance(risk, loss.y, loss.status, loss.weights, loss.strata, loss.entry),
            "events": loss.information_count(),
        }

    @property
    def concordance(self) -> float:
        """Harrell's C on the fitted rows."""
        return self._fit.extras["concordance"]

    @property
    def baseline_hazard(self) -> pd.DataFrame:
        """The hazard at each event time and its running total, for a row whose columns are all 0."""
        extras = self._fit.extras
        cumulative = _exponential(extras["log_hazard"], "baseline hazards")
        table = pd.DataFrame({"time": extras["times"], "cumulative_hazard": cumulative})
        earlier = table["cumulative_hazard"].groupby(extras["strata"]).shift(fill_value=0.0)
        table.insert(1, "hazard", table["cumulative_hazard"] - earlier)
        if self.model.strata_levels is not None:
            table.insert(0, "stratum", [self.model.strata_levels[code] for code in extras["strata"]])
        return table

    def get_margeff(self, *args: Any, **kwargs: Any) -> Any:
        """Not for a Cox model, which has no mean."""
        raise NotImplementedError(
            "A Cox model has no mean to take marginal effects on. Report hazard ratios, or compare "
            "predict_survival() between rows."
        )

    def _log_hazard_at(self, stratum: int, times: Array) -> Array:
        extras = self._fit.extras
        inside = extras["strata"] == stratum
        steps = np.concatenate([[-np.inf], extras["log_hazard"][inside]])
        return steps[np.searchsorted(extras["times"][inside], times, side="right")]

    def predict_survival(
        self, exog: Any = None, times: Any = None, strata: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """The probability of surviving past each time (the rows), for each row of `exog` (the columns).

        `times` defaults to the event times, and durations count in days. `strata` and `offset` are needed if
        the model took them as arrays.
        """
        model = self.model
        eta = np.asarray(self.predict(exog, offset=offset, which="linear"))
        if exog is None:
            codes, labels = model._data.arrays.get("strata"), model._rows.labels
        else:
            rows = new_rows(model._schema, exog)[1]
            given = row_argument(model._schema, "strata", strata, rows)
            codes = None if given is None else columns.codes_of(given, model.strata_levels or [], "strata")
            labels = rows.labels
        if times is None:
            times = np.unique(self._fit.extras["times"])
        elif np.ndim(times) <= 1:
            times = model._as_times(columns.plain(pd.Series(times)), "times")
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
    def resid(self) -> Array:
        """Martingale residuals: events observed less events expected. NaN in a row of weight 0."""
        sample = self.model._sample
        residuals = np.full(len(self.model._data.y), np.nan)
        residuals[sample.rows] = -sample.loss.evaluate(self.model._eta(self.params))[1] / sample.loss.weights
        return residuals

    @property
    def resid_deviance(self) -> Array:
        from scipy.special import xlogy

        status, martingale = self.model._data.arrays["status"], self.resid
        return np.sign(martingale) * np.sqrt(
            np.maximum(-2 * (martingale + xlogy(status, status - martingale)), 0)
        )

    def _fit_facts(self) -> list[tuple[str, str]]:
        counts = [
            ("Events", f"{self._fit.extras['events']:.10g}"),
            ("Concordance", f"{self.concordance:.3f}"),
        ]
        return [*counts, *super()._fit_facts()[1:]]


class PenalizedCox(PenalizedModel):
    __doc__ = f"""The penalized Cox model; `endog` is the time, and there is no intercept.

    status : 1 or True for an event, 0 or False for a censored time. By default every time is an event.
    strata : a label for each row, or a list of columns; every stratum has its own baseline hazard.
    entry : the time after which a row is at risk, for delayed entry.
    ties : "efron" or "breslow".
    firth : True adds Jeffreys' term to every fit, so that a finite estimate exists. By default only `fit()`
        adds it, and only where the likelihood is monotone. False never does.

    {PenalizedModel.__doc__}"""

    _results_class = PenalizedCoxResults
    _own_arguments = ("status", "strata", "entry", "ties", "firth")
    _saved_settings = ("ties", "strata_levels", "firth", "counts_days")
    _has_intercept = False
    _title = "Penalized Cox regression"
    _ratio = "hazard ratio"
    _has_jeffreys_term = True
    counts_days = False  # whether the times were given as durations

    def __init__(
        self, endog: Any, exog: Any = None, status: Any = None, *, strata: Any = None, entry: Any = None,
        ties: str = "efron", firth: bool | None = None, **options: Any,
    ) -> None:  # fmt: skip
        self.ties = choose("ties", ties, ("efron", "breslow"))
        self.firth = None if firth is None else flag("firth", firth)
        self.strata_levels: list[Any] | None = None
        super().__init__(endog, exog, status=status, strata=strata, entry=entry, **options)

    def _observe(
        self, X: Any, response: list[pd.Series], extras: dict[str, pd.Series], rows: Rows, training: bool
    ) -> Observations:
        if training:
            self.counts_days = is_duration(response[0])
        response = [self._as_times(part, self._response_label) for part in response]
        observations = super()._observe(X, response, extras, rows, training)
        time, arrays = observations.y, observations.arrays
        rows.require(time >= 0, time, f"The time {self._schema.response!r}", "it may not be negative")
        status = (
            finite_numbers(extras["status"], "status", rows) if "status" in extras else np.ones(len(time))
        )
        remedy = "it must be 0/1 or bool; pass a comparison such as status=data['status'] == 2"
        rows.require((status == 0) | (status == 1), status, "status", remedy)
        arrays["status"] = status
        entry = None
        if "entry" in extras:
            if self.counts_days and not is_duration(extras["entry"]) and extras["entry"].any():
                raise ValueError("The time is a duration, so entry must be one too: use pandas.to_timedelta.")
            entry = finite_numbers(self._as_times(extras["entry"], "entry"), "entry", rows)
        observations.y, entry = time, entry = with_exact_ties(time, entry)
        if entry is not None:
            arrays["entry"] = entry
            rows.require(
                (entry >= 0) & (entry < time),
                entry,
                "entry",
                "it must be 0 or more and before that row's time",
            )
        if "strata" in extras:
            levels = columns.levels_of(extras["strata"])
            for labels in zip(*(level if isinstance(level, tuple) else (level,) for level in levels)):
                check_spelling([label for label in labels if isinstance(label, str)], "strata")
            arrays["strata"] = columns.codes_of(extras["strata"], levels, "strata")
            self.strata_levels = levels if training else self.strata_levels
        if not training:
            self._check_response(observations)
        return observations

    def _as_times(self, column: pd.Series, what: str) -> pd.Series:
        if column.dtype.kind == "M":
            raise ValueError(
                f"{what} holds dates. Give the time since each row's start, as in I(end - start)."
            )
        if not is_duration(column):
            return column
        if not self.counts_days:
            raise ValueError(
                f"{what} is a duration, but the model's times are plain numbers; convert one of them."
            )
        return in_days(column)

    def _check_response(self, observations: Observations) -> None:
        if not observations.arrays["status"].any():
            raise ValueError("status marks no events, so there is nothing to fit. 1 or True means an event.")

    def _loss(self, observations: Observations) -> CoxLoss:
        arrays = observations.arrays
        return CoxLoss(
            observations.y,
            arrays["status"],
            arrays.get("strata"),
            arrays.get("entry"),
            self.ties,
            **observations.loss_rows(),
        )

    def _mean(self, eta: Array) -> Array:
        """The hazard ratio against a row whose columns are all 0."""
        return _exponential(eta, "hazard ratios")

    _mean_slope = _mean

    def _facts(self) -> list[tuple[str, str]]:
        strata = [] if self.strata_levels is None else [("Strata", str(len(self.strata_levels)))]
        return [("Ties", self.ties.capitalize()), *strata, *[("Time unit", "days")] * self.counts_days]

    def loglike(self, params: Any) -> float:
        """The log partial likelihood, without the penalty."""
        loss: Any = self._sample.loss
        return float(loss.log_likelihood(loss.evaluate(self._eta(params))[0]))
