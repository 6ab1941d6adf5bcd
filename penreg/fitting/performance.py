"""The numbers of one call of `evaluate` or `validate`, and what both need of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing, number
from penreg._typing import Array
from penreg.design.design import Observations
from penreg.fitting.data import ModelData
from penreg.fitting.notices import Notice
from penreg.fitting.values import FitValues
from penreg.losses.base import Loss
from penreg.outcomes.classes import ClassOutcome
from penreg.outcomes.cox import CoxOutcome
from penreg.scoring.predictor import Predictor
from penreg.scoring.scorer import Scorer, Scores
from penreg.tuning.predictors import default_horizon


@dataclass(frozen=True, eq=False)
class Performance:
    kind: str  # of outcome, as `scoring.measures.kind_of` names it
    names: tuple[str, ...]
    scores: Scores  # for new rows
    df: Array | float  # of the errors
    apparent: Scores | None
    horizon: float | None
    classes: list[object] | None
    facts: list[tuple[str, str]]
    notes: list[str]


def performance_of(
    data: ModelData, scorer: Scorer, scores: Scores, df: Array | float, apparent: Scores | None,
    facts: list[tuple[str, str]], notes: list[str],
) -> Performance:  # fmt: skip
    classes = list(data.outcome.classes) if isinstance(data.outcome, ClassOutcome) else None
    facts = facts + [("Horizon", f"{scorer.horizon or 0:.6g}")] * (scorer.horizon is not None)
    return Performance(scorer.kind, scorer.names, scores, df, apparent, scorer.horizon, classes, facts, notes)


def horizon_of(data: ModelData, fit: FitValues, given: Any) -> float | None:
    if not isinstance(data.outcome, CoxOutcome):
        if given is not None:
            raise ValueError("horizon is a time at which to judge a Cox model; leave it out for this model.")
        return None
    if given is None:
        return default_horizon(fit.baseline.times)
    horizon = number("horizon", data.outcome.as_times(pd.Series([given]), "horizon").tolist()[0], 0)
    if horizon < (first := fit.baseline.times.min()):
        raise ValueError(
            f"horizon={horizon:g} is before the first event, at {first:g}. Check its unit of time."
        )
    return horizon


def own_predictor(fit: FitValues, horizon: float | None) -> Predictor:
    return Predictor(
        fit.params,
        None if fit.nuisance is None else fit.nuisance.estimates,
        None if horizon is None else fit.baseline,
        horizon,
        None if fit.absorbed is None else (fit.absorbed.effects, fit.absorbed.ambiguity),
        fit.best_guess,
    )


def at_fitted_scale(loss: Loss, fit: FitValues) -> Loss:
    """A robust loss is the same for every forecast that it scores. It is changed in place."""
    if loss.scale is not None:
        loss.scale = fit.scale
    return loss


def about_undefined(scorer: Scorer, scores: Scores, loss: Loss, is_empty: bool, rows: str) -> list[Notice]:
    """Why some measures are missing."""
    lost = [name for name, value in zip(scorer.names, scores.values) if not np.isfinite(value)]
    notices, line = [], [name for name in lost if name.startswith("calibration")]
    if loss.event_count() == 0 or (np.ptp(loss.y) == 0 and not loss.has_events and lost):
        return [Notice(f"The {rows} all have the same outcome, so {listing(lost)} cannot be measured.")]
    if scorer.horizon is not None and scorer.horizon > loss.y.max() and "brier" not in lost:
        text = f"All the {rows} have their event before the horizon, {scorer.horizon:g}. Give an earlier one."
        notices.append(Notice(text))
    if line and is_empty:
        also = " Its true C is 0.5." * ("c" in scorer.names and loss.offset is None)
        notices.append(Notice(f"The model selects nothing, so there is no calibration slope.{also}", None))
    elif line:
        text = (
            f"The predictions separate the outcome in the {rows}, or do not vary, so there is no calibration"
        )
        notices.append(Notice(f"{text} slope.", None))
    if "brier" in lost and scorer.horizon is not None:
        text = f"None of the {rows} is followed until the horizon, {scorer.horizon:g}, so there is no Brier"
        notices.append(Notice(f"{text} score. Give an earlier horizon."))
        line.append("brier")
    if rest := [name for name in lost if name not in line]:
        text = f"{listing(rest)} cannot be measured: the {rows} are too few, or a prediction is out of range."
        notices.append(Notice(text))
    return notices


def about_rows(observations: Observations, incomplete: int) -> list[Notice]:
    texts = []
    if incomplete:
        texts.append(
            f"{incomplete} rows lack some predictors. They are scored as predict() would predict them, with "
            "the gaps filled from their other columns and never from their response."
        )
    if "entry" in observations.arrays:
        texts.append(
            "With delayed entry, the Brier score and the plot take each row as one subject, whose columns "
            "were fixed at time 0. They do not apply to rows that split a subject's follow-up."
        )
    return [Notice(text, None) for text in texts]
