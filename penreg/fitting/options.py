"""From the arguments of `fit` to a checked search and covariance."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import choose, flag, number, unknown, warn, whole_number
from penreg._typing import Column
from penreg.fitting.data import ModelData
from penreg.inference.covariance import COV_TYPES, CovarianceSpec
from penreg.inference.independence import is_a_small_table, matched_sets
from penreg.inference.resampling import Resampler
from penreg.losses.base import Loss
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import resolve_method
from penreg.tuning.criteria import CRITERIA
from penreg.tuning.cross_validation import Folds
from penreg.tuning.fallback import Fallback
from penreg.tuning.grid import checked_lams
from penreg.tuning.rules import CV, DEFAULT_FOLDS, PriorRule, Validation
from penreg.tuning.search import LambdaSearch, PriorRules, Rule

LamOrRule: TypeAlias = float | str | CV | Validation | PriorRule

_COV_KWDS = {
    "nonrobust": ["scale"],
    "cluster": ["groups", "use_correction"],
    "HAC": ["maxlags", "use_correction"],
}


def settings_of(
    data: ModelData, method: str, maxiter: int | None, tol: float, by_prior_rule: bool = False
) -> SolverSettings:
    method = resolve_method(method, data.penalty, data.fitted_sample.problem, by_prior_rule)
    maxiter = None if maxiter is None else whole_number("maxiter", maxiter, 1)
    return SolverSettings(data.penalty, method, maxiter, number("tol", tol, 0, 1), by_prior_rule)


def search_of(
    data: ModelData, lam: LamOrRule, lams: ArrayLike | None, method: str, maxiter: int | None, tol: float
) -> LambdaSearch:
    settings = settings_of(data, method, maxiter, tol, isinstance(lam, PriorRule))
    rule: Rule
    fallback = None
    if isinstance(lam, str):
        rule = choose("lam", lam, ("auto", *CRITERIA, "cv"))
        problem = data.fitted_sample.problem
        is_default, is_wide = rule == "auto", problem.n_predictors >= problem.likelihood.nobs
        if is_default:
            rule = "cv" if is_wide or settings.method == "tcs_coordinatewise" else "gcv"
        if rule == "cv":
            rule = _default_folds(data)
        if is_default and not problem.likelihood.shifts_with_eta:
            folds = None
            if rule == "gcv" and problem.likelihood.has_events:
                with suppress(ValueError):  # folds that cannot be made are no reason to refuse GCV's fit
                    folds = _default_folds(data)
            fallback = Fallback(folds, data.may_add_jeffreys)
    elif isinstance(lam, CV):
        rule = _folds(data, lam)
    elif isinstance(lam, Validation):
        rule = data.holdout(data.other_observations(lam))
    elif isinstance(lam, PriorRule):
        if settings.method.startswith("tcs"):
            raise ValueError(
                "PriorRule does not apply to TCS, whose lambda is a critical value; use lam='cv'."
            )
        rule = PriorRules(lam.rules, _folds(data, lam.cv))
    elif isinstance(lam, numbers.Real):
        rule = number("lam", lam, 0, closed=True)
        if len(data.penalty._candidates()) > 1:
            raise ValueError(f"{data.penalty!r} needs a rule to choose among its values; write lams=[{lam}].")
    else:
        raise TypeError(
            "lam must be a number, a name such as 'bic', or a CV, Validation or PriorRule object, not "
            f"{type(lam).__name__}. A grid of values goes in lams=."
        )
    if lams is not None and isinstance(rule, float | PriorRules):
        raise ValueError(f"lams is a grid to search, but lam={lam!r} searches none; give only one of them.")
    return LambdaSearch(settings, rule, None if lams is None else checked_lams(lams), fallback)


def _default_folds(data: ModelData) -> Folds:
    return _folds(data, data.default_cv or CV(min(DEFAULT_FOLDS, len(data.sample.rows))))


def _folds(data: ModelData, cv: CV) -> Folds:
    folds = cv.folds
    if hasattr(folds, "split") and not isinstance(folds, str):
        events = data.outcome.loss(data.observations).events()
        outcome = data.observations.y if events is None else events
        folds = list(folds.split(data.observations.X, outcome))
    if (
        isinstance(folds, list)
        and folds
        and all(isinstance(each, tuple) and np.ndim(each[0]) for each in folds)
    ):
        folds = [(np.asarray(train), np.asarray(test)) for train, test in folds]
    elif not isinstance(folds, int):
        folds = data.rows.codes("folds", folds)
    return Folds(folds, cv.rule, cv.seed)


def _default_cov_spec(data: ModelData) -> CovarianceSpec:
    """The sandwich, over whatever the independent units are."""
    loss, spread = data.sample.raw_loss, data.spread
    if spread.trials_are_independent:
        return CovarianceSpec(by_trial=True)
    if spread.dispersion > 1:
        note = (
            f"The counts vary {spread.dispersion:.1f} times as much as binomial ones would, so the rows, not "
            "the trials, are the observations, and the errors are HC3."
        )
        return CovarianceSpec("HC3", at_least_model=True, use_t=True, note=note)
    if is_a_small_table(data.sample):
        note = (
            "The rows are too few for a sandwich, so the errors are model-based and assume no overdispersion."
        )
        return CovarianceSpec("nonrobust", scale=loss.weight_scale, note=note)
    if (sets := matched_sets(loss)) is None:
        return CovarianceSpec()
    note = (
        "The strata are small, as matched sets are, and a sandwich by rows would be too small. The errors are"
    )
    if np.ptp(loss.var_weights) > 0:
        return CovarianceSpec("cluster", sets, note=f"{note} clustered by stratum.")
    return CovarianceSpec("nonrobust", scale=float(loss.var_weights[0]), note=f"{note} model-based.")


def _hac(loss: Loss, given: Mapping[str, Any], correct: bool) -> CovarianceSpec:
    if (loss.freq != 1).any():
        raise ValueError("cov_type='HAC' takes each row as one point in time, so it cannot use freq_weights.")
    rule_of_thumb = int(4 * (loss.nobs / 100) ** (2 / 9))  # of Newey and West (1994)
    maxlags = whole_number("maxlags", given.get("maxlags", rule_of_thumb), 0)
    longest = len(loss.y) - 1
    if maxlags > longest:
        warn(
            f"maxlags={maxlags} is more than the {longest + 1} rows allow, so {longest} is used. Even that "
            "makes the errors too small: keep it well below the number of rows."
        )
    return CovarianceSpec("HAC", maxlags=min(maxlags, longest), use_correction=correct)


def cov_spec_of(data: ModelData, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> CovarianceSpec:
    kind, given = choose("cov_type", cov_type, COV_TYPES), dict(cov_kwds or {})
    for key in given.keys() - set(_COV_KWDS.get(kind, [])):
        raise ValueError(unknown(f"cov_kwds key for cov_type={kind!r}:", key, _COV_KWDS.get(kind, [])))
    if kind == "sandwich":
        return _default_cov_spec(data)
    loss = data.sample.raw_loss
    if not loss.has_row_terms and (kind == "HC3" or "scale" in given):
        raise ValueError("A Cox model has no leverages and no dispersion; use cov_type='sandwich' or 'HC1'.")
    by_default = kind == "HC1" or (kind == "cluster" and loss.has_row_terms)
    correct = flag("use_correction", given.get("use_correction", by_default))
    if kind == "cluster":
        if "groups" not in given:
            raise ValueError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column name or a label for each row."
            )
        return CovarianceSpec(kind, clusters=data.cluster_codes(given["groups"]), use_correction=correct)
    if kind == "HAC":
        return _hac(loss, given, correct)
    scale = given.get("scale")
    if scale is not None:
        scale = choose("scale", scale, ("X2", "dev")) if isinstance(scale, str) else number("scale", scale, 0)
    by_trial = kind == "nonrobust" and scale is None and data.spread.trials_are_independent
    return CovarianceSpec(kind, use_correction=correct, scale=scale, by_trial=by_trial)


def resampler_of(
    data: ModelData, cov_spec: CovarianceSpec, groups: Column, reps: int, seed: int, n_jobs: int | None
) -> tuple[Resampler, str]:
    """Also what it draws: rows, trials, clusters or strata."""
    sample, fitted, notes = data.sample, data.fitted_sample, []
    clusters = cov_spec.clusters if groups is None else data.cluster_codes(groups)
    if clusters is not None:
        clusters, drawn = clusters[np.searchsorted(sample.rows, fitted.rows)], "clusters"
    elif (clusters := matched_sets(sample.raw_loss)) is not None:
        drawn = "strata"
    else:
        drawn = "rows" if fitted is sample else "trials"
        if cov_spec.kind == "HAC":
            notes.append("Drawing single rows ignores serial correlation; pass groups= with blocks of time.")
    return Resampler(fitted, clusters, reps, seed, n_jobs, notes), drawn
