"""Censored survival times."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from penreg._messages import warn
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations, finite_numbers
from penreg.design.labels import check_spelling
from penreg.design.times import in_days, is_duration, with_exact_ties
from penreg.losses.cox import CoxLoss
from penreg.outcomes.base import Outcome
from penreg.scoring.concordance import concordance
from penreg.tuning.sample import Sample

_LARGEST_EXPONENT = 700  # exp() of more than this, or of less than minus this, is at the end of the floats


def exponential(logs: Array, what: str) -> Array:
    if (np.isfinite(logs) & (np.abs(logs) > _LARGEST_EXPONENT)).any():
        warn(
            f"Some {what} are too small or too large to hold, since they refer to a row whose columns are "
            "all 0. Centre the columns that lie far from 0, as in center(year); predict_survival() and "
            "predict(which='linear') are not affected."
        )
    with np.errstate(over="ignore"):
        return np.exp(logs)


@dataclass(eq=False)
class CoxOutcome(Outcome):
    ties: str
    strata_levels: list[object] | None = None
    firth: bool | None = None
    counts_days: bool = False  # whether the times were given as durations

    title, loss_class, has_intercept = "Penalized Cox regression", CoxLoss, False
    needs_all_rows = "a Cox model compares each event with everyone still at risk"
    ratio, has_jeffreys_term, separates_imputations = "hazard ratio", True, True

    def loss(self, observations: Observations) -> CoxLoss:
        arrays = observations.arrays
        status, strata, entry = arrays["status"], arrays.get("strata"), arrays.get("entry")
        imputation = arrays.get("imputation")
        return CoxLoss(
            observations.y, status, strata, entry, self.ties, imputation, **observations.loss_rows()
        )

    def for_imputing(self, observations: Observations) -> tuple[Array, str]:
        """White and Royston's (2009) pair. The hazard is Nelson and Aalen's, over the row's time at risk.

        Its log is there for strong effects, under which the predictors follow the log of the time.
        """
        weighted, rows = observations.weighted()
        loss, hazard = self.loss(weighted), np.zeros(len(observations.y))
        hazard[rows] = loss.curvature(np.zeros(len(rows))) / loss.weights
        logs = np.log(hazard + hazard[hazard > 0].min() / 2)
        return np.column_stack(
            [observations.arrays["status"], hazard, logs]
        ), "the status and cumulative hazard"

    def observe(self, design: Design, training: bool) -> Observations:
        extras, rows = design.extras, design.rows
        if training:
            self.counts_days = is_duration(design.response[0])
        response = [self.as_times(part, design.response_label) for part in design.response]
        observations = super().observe(replace(design, response=response), training)
        time, arrays = observations.y, observations.arrays
        rows.require(time >= 0, time, f"The time {design.schema.response!r}", "it may not be negative")
        status = (
            finite_numbers(extras["status"], "status", rows) if "status" in extras else np.ones(len(time))
        )
        remedy = "it must be 0/1 or bool; pass a comparison such as status=data['status'] == 2"
        rows.require((status == 0) | (status == 1), status, "status", remedy)
        arrays["status"], entry = status, None
        if "entry" in extras:
            if self.counts_days and not is_duration(extras["entry"]) and extras["entry"].any():
                raise ValueError("The time is a duration, so entry must be one too: use pandas.to_timedelta.")
            entry = finite_numbers(self.as_times(extras["entry"], "entry"), "entry", rows)
        observations.y, entry = time, entry = with_exact_ties(time, entry)
        if entry is not None:
            arrays["entry"], wanted = entry, "it must be 0 or more and before that row's time"
            rows.require((entry >= 0) & (entry < time), entry, "entry", wanted)
        if "strata" in extras:
            levels = columns.levels_of(extras["strata"])
            for labels in zip(*(level if isinstance(level, tuple) else (level,) for level in levels)):
                check_spelling([label for label in labels if isinstance(label, str)], "strata")
            if not training:  # the fitted strata keep their codes
                levels = list(dict.fromkeys([*(self.strata_levels or ()), *levels]))
            arrays["strata"] = columns.codes_of(extras["strata"], levels, "strata")
            self.strata_levels = levels if training else self.strata_levels
        if not (training or status.any()):
            raise ValueError(
                "status marks no events in the validation or test rows, so they cannot be scored. 1 or True "
                "means an event."
            )
        return observations

    def as_times(self, column: pd.Series, what: str) -> pd.Series:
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

    def check(self, observations: Observations, response_label: str) -> None:
        if not observations.arrays["status"].any():
            raise ValueError("status marks no events, so there is nothing to fit. 1 or True means an event.")

    def extras(self, sample: Sample, params: Array) -> dict[str, Array | float]:
        loss, eta = sample.loss, sample.X @ params
        assert isinstance(loss, CoxLoss)
        with np.errstate(all="ignore"):
            hazard = loss.baseline(eta)._asdict()
        c = concordance(loss.with_offset(eta), loss.y, loss.status, loss.weights, loss.set_strata, loss.entry)
        return {**hazard, "concordance": c.value, "events": loss.information_count()}

    def facts(self) -> list[tuple[str, str]]:
        strata = [] if self.strata_levels is None else [("Strata", str(len(self.strata_levels)))]
        return [("Ties", self.ties.capitalize()), *strata, *[("Time unit", "days")] * self.counts_days]

    def mean(self, eta: Array) -> Array:
        """The hazard ratio against a row whose columns are all 0."""
        return exponential(eta, "hazard ratios")

    mean_slope = mean
