"""From the arguments of `validate` to its numbers."""

import warnings
from dataclasses import replace

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.absorption.levels import is_nested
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
from penreg.inference.optimism import Procedure, Resamples, by_bootstrap, by_cross_validation
from penreg.inference.resampling import Resampler
from penreg.objective.base import Dependence
from penreg.scoring.scorer import Scorer, Scores
from penreg.storage.kinds import storage_of
from penreg.tuning.search import LambdaSearch, Search, SubsetSearch

# The correction is itself uncertain, by about this share of its size. Without it, 95% intervals for the C of
# an overfitted logistic model covered 81% to 93%. docs/validation.md measures them with it.
_DOUBT = 1 / 3
_FEW_ROWS_IN_A_FOLD = 3
_CROWDED = 0.25  # columns for each row; at 0.4, the bootstrap gave least squares on noise a slope of 0.4


def _procedure(
    data: ModelData, fit: FitValues, search: Search, resampler: Resampler, horizon: float | None
) -> Procedure:
    population = resampler.population
    rows = population.sample
    X = rows.X if data.imputed is None else data.observed[rows.rows]
    loss = at_fitted_scale(rows.raw_loss.take(np.arange(len(rows.rows))), fit)
    dependence = Dependence(resampler.clusters, None, resampler.crossed)
    effects = [] if rows.codes is None else list(rows.codes.T)
    is_within = any(is_nested(codes, way) for codes in effects for way in dependence.ways[:2])
    return Procedure(
        population, resampler.repeatable(search), replace(rows, X=X, raw_loss=loss, calibration=None),
        dependence, None if population.by_strata else horizon, is_within,
        None if data.imputed is None else data.imputed.has_response,
    )  # fmt: skip


def _finite_mean(values: Array) -> Array:
    """Over the resamples in which a value exists."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of empty slice")
        return np.nanmean(np.where(np.isfinite(values), values, np.nan), axis=0)


def _spread(values: Array) -> Array:
    count = np.isfinite(values).sum(axis=0)
    return np.sqrt(_finite_mean((values - _finite_mean(values)) ** 2) * count / np.maximum(count - 1, 1))


def _corrected(apparent: Scores, found: Resamples) -> Scores:
    new, own = found.held_out, found.own
    errors, curve_errors = (np.sqrt(_finite_mean(each**2)) for each in (new.errors, new.observed_errors))
    if own is None:
        values = _finite_mean(new.values) + 0 * apparent.values
        # Each row both trains and tests, which on pure noise doubles the variance, and never does more.
        errors = np.hypot(errors, np.minimum(_DOUBT * np.abs(apparent.values - values), errors))
        return Scores(values, errors, _finite_mean(new.predicted), _finite_mean(new.observed), curve_errors)
    # The optimism varies between samples as the apparent value does about the true one.
    each, in_groups = own.values - new.values, own.observed - own.predicted - (new.observed - new.predicted)
    optimism = _finite_mean(each)
    return Scores(
        apparent.values - optimism,
        np.hypot(np.fmax(_spread(each), errors), _DOUBT * optimism),
        apparent.predicted,
        apparent.observed - _finite_mean(in_groups),
        np.fmax(_spread(in_groups), curve_errors),
    )


def _about_procedure(
    data: ModelData, procedure: Procedure, method: str, horizon: float | None
) -> list[Notice]:
    search, problem, notices = procedure.search, data.fitted_sample.problem, []
    while isinstance(search, SubsetSearch) and search.selector is not None:
        search = search.selector
    if isinstance(search, LambdaSearch) and isinstance(search.rule, float) and search.rule > 0:
        text = "Lambda was given, so it stays fixed. If these data chose it, the optimism is understated."
        notices.append(Notice(text, None))
    likelihood = problem.likelihood
    if (
        method == "bootstrap"
        and problem.n_predictors + likelihood.absorbed_df
        > likelihood.etas_per_row * likelihood.nobs * _CROWDED
    ):
        text = "With so many columns for the rows, the bootstrap's correction is too small. Use method='cv'."
        notices.append(Notice(text))
    if data.imputed is not None and data.imputed.gaps is None:
        text = (
            "The frames were imputed from all the rows, which a resample cannot repeat, so the optimism may "
            "be understated. missing='impute' imputes anew in each."
        )
        notices.append(Notice(text, None))
    if procedure.is_within:
        text = (
            "A new cluster has no fitted effect, so the measures are of the variation within the absorbed "
            "levels: the effects are taken out of both the response and the predictions."
        )
        notices.append(Notice(text, None))
    if horizon is not None and procedure.horizon is None:
        text = "Whole strata are drawn. A new one has no baseline hazard, so there is no Brier score or plot."
        notices.append(Notice(text, None))
    if method == "cv" and procedure.dependence.crossed is not None:
        notices.append(Notice("The folds keep whole the clusters of the way that has fewer of them.", None))
    return notices


def _about_resamples(scorer: Scorer, found: Resamples, apparent: Scores, scored_rows: int) -> list[Notice]:
    notices, values = [], found.held_out.values - (0.0 if found.own is None else found.own.values)
    if found.unsettled:
        text = (
            f"{found.unsettled} of the {found.fits} refits were separated or did not converge. They count "
            "for every measure but the deviance and the calibration slope and intercept."
        )
        notices.append(Notice(text))
    lacking = (~np.isfinite(values)).sum(axis=0) * np.isfinite(apparent.values)
    if lacking.any():
        names = listing(name for name, count in zip(scorer.names, lacking) if count)
        text = (
            f"{names} could not be measured in {lacking.max()} of the {len(values)} "
            f"{'rounds' if found.own is None else 'samples'}, as when the model is empty or separates the "
            "outcome. Those are left out for that measure."
        )
        has_small_folds = found.own is None and found.fits * _FEW_ROWS_IN_A_FOLD > len(values) * scored_rows
        if has_small_folds and dict(zip(scorer.names, lacking)).get("c"):
            text = "C compares the rows within a fold, and these folds are too small. Use fewer."
        notices.append(Notice(text, None))
    if (unknown := scored_rows - found.known_rows) > 0:
        text = (
            f"On average {unknown:.3g} rows could not be predicted and are left out, because a refit lacked "
            "their class, stratum or absorbed level, or failed."
        )
        notices.append(Notice(text, None))
    return notices


def validation_of(
    data: ModelData, fit: FitValues, search: Search, resampler: Resampler, drawn: str, method: str,
    folds: int, horizon: float | None,
) -> Performance:  # fmt: skip
    procedure = _procedure(data, fit, search, resampler, horizon)
    rows, dependence = procedure.rows, procedure.dependence
    first = procedure.scored(own_predictor(fit, procedure.horizon), rows, dependence)
    scorer, units = Scorer.suited_to(first, procedure.horizon), dependence.units(rows.raw_loss.nobs)
    apparent, notes = scorer(first), announce(_about_procedure(data, procedure, method, horizon))
    if method == "bootstrap":
        found = by_bootstrap(procedure, scorer, resampler)
        facts = [("Bootstrap samples", f"{found.fits} of {drawn}")]
    else:
        folds = min(folds, int(units if resampler.is_spread or drawn != "rows" else len(rows.rows)))
        found = by_cross_validation(procedure, scorer, resampler, folds)
        rounds = len(found.held_out.values)
        facts = [("Cross-validation", f"{rounds} round{'s' * (rounds > 1)} of {folds} folds of {drawn}")]
    notices = [
        *map(Notice, resampler.notes),
        *about_undefined(scorer, apparent, rows.raw_loss, fit.is_empty, "rows"),
    ]
    notices += _about_resamples(scorer, found, apparent, int(first.forecast.is_known.sum()))
    notices += about_rows(data.observations, int((~storage_of(rows.X).finite_rows()).sum()))
    steps = ["imputation"] * bool(data.imputed and data.imputed.gaps) + ["selection"] * (
        fit.lam > 0 or fit.penalty is None
    )
    steps += ["tuning"] * (fit.penalty is not None and fit.how != "given")
    facts.append(("Repeated", ", ".join([*steps, "fit"])))
    corrected = _corrected(apparent, found)
    return performance_of(
        data, scorer, corrected, max(units - 1, 1), apparent, facts, notes + announce(notices)
    )
