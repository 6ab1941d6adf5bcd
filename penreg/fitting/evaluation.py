"""From the arguments of `evaluate` to its numbers."""

from typing import Any, NamedTuple

import numpy as np

from penreg._messages import silenced
from penreg._typing import Column, Frame
from penreg.design.design import Observations
from penreg.design.new_data import other_rows
from penreg.design.rows import Rows, parts_of
from penreg.fitting.data import ModelData
from penreg.fitting.notices import Notice, announce
from penreg.fitting.performance import (
    Performance,
    about_rows,
    about_undefined,
    at_fitted_scale,
    own_predictor,
    performance_of,
)
from penreg.fitting.values import FitValues
from penreg.imputation.frames import Imputations
from penreg.inference import rubin
from penreg.inference.independence import matched_sets
from penreg.losses.binomial import BinomialLoss
from penreg.objective.base import Dependence
from penreg.scoring.scorer import Scored, Scorer, Scores
from penreg.storage.kinds import storage_of
from penreg.tuning.rules import Validation


class _Test(NamedTuple):
    observations: Observations
    dependence: Dependence
    left_out: int


def _dependence(rows: Rows, groups: Column) -> Dependence:
    ways = [
        rows.codes("groups", part) for part in ([] if groups is None else parts_of("groups", groups, rows))
    ]
    if len(ways) > 2:
        raise ValueError(f"groups gives {len(ways)} ways of clustering, but only one or two are possible.")
    ways = [way for way in ways if way.max() > 0]  # the test rows may well be one site's
    return Dependence(ways[0] if ways else None, None, ways[1] if len(ways) == 2 else None)


def _read(data: ModelData, fit: FitValues, test: Frame, arguments: dict[str, Any], groups: Column) -> _Test:
    design = other_rows(data.schema, test, arguments, keeps_gaps=fit.best_guess is not None)
    rows, named = design.rows, fit.clusters_named
    if (
        groups is None
        and named is not None
        and rows.frame is not None
        and set(np.atleast_1d(named)) <= set(rows.frame)
    ):
        groups = named
    observations, kept = data.outcome.observe(design, training=False).weighted()
    return _Test(observations, _dependence(rows, groups).on_rows(kept), rows.count - rows.used)


def _scored(data: ModelData, fit: FitValues, test: _Test, horizon: float | None) -> Scored:
    (observations, dependence, _), loss = test, at_fitted_scale(data.outcome.loss(test.observations), fit)
    if dependence.clusters is None:
        dependence = Dependence(matched_sets(loss))
    X = observations.X
    if fit.by_trial and isinstance(loss, BinomialLoss) and loss.trials is not None:
        cells, loss = loss.by_trial()
        X, dependence = X[cells], dependence.on_rows(cells)
    forecast = own_predictor(fit, horizon).forecast(X, loss, observations.arrays.get("absorb"))
    return Scored(loss, forecast, dependence)


def _pooled(each: list[Scores], df: float) -> tuple[Scores, Any]:
    values, errors, predicted, observed, observed_errors = map(np.array, zip(*each))
    measures, curves = rubin.pooled(values, errors, df), rubin.pooled(observed, observed_errors, df)
    return Scores(*measures[:2], predicted.mean(axis=0), *curves[:2]), measures.df


def evaluation_of(
    data: ModelData,
    fit: FitValues,
    given: Frame,
    arguments: dict[str, Any],
    groups: Column,
    horizon: float | None,
) -> Performance:
    if isinstance(given, Validation):
        given, arguments = given.data, given.row_arguments | arguments
    frames = given.frames if isinstance(given, Imputations) else [given]
    tests, notices = [_read(data, fit, frames[0], arguments, groups)], []
    with silenced():  # the first frame has said it
        tests += [_read(data, fit, frame, arguments, groups) for frame in frames[1:]]
    observations = tests[0].observations
    strata = observations.arrays.get("strata")
    if strata is not None and strata.max() >= len(getattr(data.outcome, "strata_levels", None) or ()):
        text = (
            "Some test strata have no fitted baseline hazard, so there is no Brier score or calibration plot."
        )
        horizon, notices = None, [Notice(text, None)]
    first = _scored(data, fit, tests[0], horizon)
    scorer, known = Scorer.suited_to(first, horizon), first.known()
    assert known.dependence is not None
    units = known.dependence.units(known.loss.nobs)
    scores, df = scorer(first), max(units - 1, 1)
    facts = [("Test observations", f"{known.loss.nobs:.10g}")]
    if len(tests) > 1:
        scores, df = _pooled([scores, *(scorer(_scored(data, fit, each, horizon)) for each in tests[1:])], df)
        facts.append(("Test imputations", f"{len(tests)}, pooled by Rubin's rules"))
    if (events := known.loss.events()) is not None:
        facts.append(("Test events", f"{known.loss.freq @ events:.10g}"))
    if left_out := tests[0].left_out:
        facts.append(("Test rows dropped", f"{left_out} with missing values"))
    if known.dependence.clusters is not None:
        facts.append(("Test clusters", f"{units:g}"))
    elif fit.cov_type in ("cluster", "HAC") or groups is not None:
        notices.append(
            Notice("The intervals take the test rows as independent. groups= needs two clusters or more.")
        )
    if unknown := len(first.loss.y) - len(known.loss.y):
        notices.append(
            Notice(f"{unknown} test rows are left out: the fitted rows do not link their absorbed levels.")
        )
    notices += about_rows(observations, int((~storage_of(observations.X).finite_rows()).sum()))
    notices += about_undefined(scorer, scores, known.loss, fit.is_empty, "test rows")
    return performance_of(data, scorer, scores, df, None, facts, announce(notices))
