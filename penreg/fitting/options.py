"""From the arguments of `fit` to a checked search and covariance."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import choose, flag, number, unknown, warn, whole_number
from penreg._typing import Array, Column
from penreg.absorption.clusters import counts_of
from penreg.design.rows import Rows
from penreg.fitting.clusters import clusters_of
from penreg.fitting.data import ModelData
from penreg.fitting.folds import default_folds, folds_of
from penreg.inference.covariance import COV_TYPES, CovarianceSpec
from penreg.inference.independence import is_a_small_table, matched_sets
from penreg.inference.plugin_controls import noise_of
from penreg.inference.resampling import Resampler
from penreg.losses.base import Loss
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import resolve_method
from penreg.tuning.criteria import CRITERIA
from penreg.tuning.design_effect import HARMLESS_DESIGN_EFFECT, design_effect
from penreg.tuning.fallback import Fallback
from penreg.tuning.grid import checked_lams
from penreg.tuning.plugin import PluginRule, threshold_of
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.rules import CV, PriorRule, Validation
from penreg.tuning.search import LambdaSearch, PriorRules, Rule

LamOrRule: TypeAlias = float | str | CV | Validation | PriorRule | Plugin

_COV_KWDS = {
    "nonrobust": ["scale"],
    "cluster": ["groups", "use_correction"],
    "HAC": ["maxlags", "use_correction"],
}


def settings_of(
    data: ModelData, method: str, maxiter: int | None, tol: float, by_prior_rule: bool = False
) -> SolverSettings:
    problem = data.fitted_sample.problem
    data.outcome.check_penalty(data.penalty)
    method = resolve_method(method, data.penalty, problem, by_prior_rule, counts_steps=maxiter is not None)
    maxiter = None if maxiter is None else whole_number("maxiter", maxiter, 1)
    return SolverSettings(data.penalty, method, maxiter, number("tol", tol, 0, 1), by_prior_rule)


def search_of(
    data: ModelData, lam: LamOrRule, lams: ArrayLike | None, method: str, maxiter: int | None, tol: float,
    cov_spec: CovarianceSpec, clusters: Array | None = None,
) -> LambdaSearch:  # fmt: skip
    if isinstance(lam, str) and lam.lower() == "plugin":
        lam = Plugin()
    if isinstance(lam, Plugin):
        data.require_single_rows("The plugin rule", "'gcv', 'bic' or 'cv'")
        threshold_of(data.penalty)  # its refusal says more than a solver's would
        method = _method_for_plugin(data, method)
    settings = settings_of(data, method, maxiter, tol, isinstance(lam, PriorRule))
    rule: Rule
    fallback = None
    if isinstance(lam, str):
        rule = choose("lam", lam, ("auto", *CRITERIA, "cv", "plugin"))
        problem = data.fitted_sample.problem
        is_default, is_wide = rule == "auto", problem.n_predictors >= problem.likelihood.net_nobs
        if is_default:
            rule = "cv" if is_wide or settings.method == "tcs_coordinatewise" else "gcv"
        if rule == "cv":
            rule = default_folds(data, clusters)
        if is_default:
            fallback = _fallback(data, rule == "gcv", clusters)
    elif isinstance(lam, CV):
        rule = folds_of(data, lam, clusters)
    elif isinstance(lam, Validation):
        rule = data.holdout(data.other_observations(lam, data.fills_gaps))
    elif isinstance(lam, PriorRule):
        if settings.method.startswith("tcs"):
            raise ValueError(
                "PriorRule does not apply to TCS, whose lambda is a critical value; use lam='cv'."
            )
        rule = PriorRules(lam.rules, folds_of(data, lam.cv, clusters))
    elif isinstance(lam, Plugin):
        rule = PluginRule(lam, noise_of(lam, cov_spec), data.unstacked.sample.rows)
        if data.imputed is not None and rule.noise.kind == "HAC":
            raise ValueError(
                "Stacked imputations have no order in time, which HAC loadings need. Use another rule for "
                "lam, or penreg.Plugin(loadings='robust')."
            )
    elif isinstance(lam, numbers.Real):
        rule = number("lam", lam, 0, closed=True)
        if len(data.penalty._candidates()) > 1:
            raise ValueError(f"{data.penalty!r} needs a rule to choose among its values; write lams=[{lam}].")
    else:
        raise TypeError(
            "lam must be a number, a name such as 'bic', or a CV, Validation, PriorRule or Plugin object, "
            f"not {type(lam).__name__}. A grid of values goes in lams=."
        )
    if lams is not None and isinstance(rule, float | PriorRules | PluginRule):
        raise ValueError(f"lams is a grid to search, but lam={lam!r} searches none; give only one of them.")
    return LambdaSearch(settings, rule, None if lams is None else checked_lams(lams), fallback)


def _method_for_plugin(data: ModelData, method: str) -> str:
    """The theory is about the minimum that is reached from the empty model.

    LQA starts from the full one, where SCAD has already let go of some noise. But a loss with several minima
    needs that start.
    """
    needs, is_auto = data.penalty._needs(), isinstance(method, str) and method.lower() == "auto"
    lets_go = needs.table is not None and not needs.convex
    return "cd" if is_auto and lets_go and data.fitted_sample.problem.likelihood.convex else method


def _fallback(data: ModelData, is_gcv: bool, clusters: Array | None) -> Fallback | None:
    sample, folds, effect = data.fitted_sample, None, 1.0
    likelihood = sample.problem.likelihood
    if is_gcv and clusters is not None:
        effect = design_effect(sample, sample.of_own_rows(clusters))
    if likelihood.has_classes or (is_gcv and (likelihood.has_events or effect > HARMLESS_DESIGN_EFFECT)):
        with suppress(ValueError):  # folds that cannot be made are no reason to refuse GCV's fit
            folds = default_folds(data, clusters)
    if likelihood.shifts_with_eta:
        return None if folds is None else Fallback(folds, False, effect)
    return Fallback(folds, data.may_add_jeffreys, effect)


def declared_clusters(data: ModelData, cov_kwds: Mapping[str, Any] | None) -> Array | None:
    """For the folds, from `cov_kwds` that `cov_spec_of` has checked."""
    return clusters_of(data, cov_kwds["groups"]).by_label if cov_kwds and "groups" in cov_kwds else None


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
        return CovarianceSpec("cluster", sets, note=f"{note} clustered by stratum.", by_stratum=True)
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
    """Of imputed data, it is for each completed data set."""
    data = data.unstacked
    cov_spec = _as_asked(data, cov_type, cov_kwds)
    if data.sample.codes is None:
        return cov_spec
    return replace(cov_spec, counts=counts_of(data.sample.effects, cov_spec.dependence.ways[:2]))


def _as_asked(data: ModelData, cov_type: str, cov_kwds: Mapping[str, Any] | None) -> CovarianceSpec:
    kind, given = choose("cov_type", cov_type, COV_TYPES), dict(cov_kwds or {})
    for key in given.keys() - set(_COV_KWDS.get(kind, [])):
        raise ValueError(unknown(f"cov_kwds key for cov_type={kind!r}:", key, _COV_KWDS.get(kind, [])))
    if kind == "sandwich":
        return _default_cov_spec(data)
    loss = data.sample.raw_loss
    if not loss.has_row_terms and (kind == "HC3" or "scale" in given):
        model = "A Cox model" if loss.has_risk_sets else "This model"
        raise ValueError(f"{model} has no leverages and no dispersion; use cov_type='sandwich' or 'HC1'.")
    by_default = kind == "HC1" or (kind == "cluster" and not loss.has_risk_sets)
    correct = flag("use_correction", given.get("use_correction", by_default))
    if kind == "cluster":
        if "groups" not in given:
            raise ValueError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column name or a label for each row."
            )
        codes, crossed, _, named, note = clusters_of(data, given["groups"])
        return CovarianceSpec(kind, codes, use_correction=correct, note=note, crossed=crossed, named=named)
    if kind == "HAC":
        data.require_single_rows("cov_type='HAC'", "cov_type='cluster', with long blocks of time as groups")
        return _hac(loss, given, correct)
    scale = given.get("scale")
    if scale is not None:
        scale = choose("scale", scale, ("X2", "dev")) if isinstance(scale, str) else number("scale", scale, 0)
    by_trial = kind == "nonrobust" and scale is None and data.spread.trials_are_independent
    return CovarianceSpec(kind, use_correction=correct, scale=scale, by_trial=by_trial)


def resampler_of(
    data: ModelData, cov_spec: CovarianceSpec, groups: Column, reps: int, seed: int, n_jobs: int | None,
    one_frame: bool = False, of_folds: Array | None = None,
) -> tuple[Resampler, str]:  # fmt: skip
    """Also what it draws: rows, trials, clusters or strata. `one_frame` is as in `ModelData.resampled`.

    `of_folds` are clusters of the model's rows to draw if there are no others.
    """
    sample, fitted, imputing, notes = data.unstacked.sample, data.fitted_sample, None, []
    if data.imputed is not None:  # the workers need no data frame
        fitted, imputing = sample, partial(replace(data, rows=Rows(0)).resampled, one_frame=one_frame)
    clusters, crossed, for_folds = cov_spec.clusters, cov_spec.crossed, None
    if groups is not None:
        clusters, crossed, for_folds = clusters_of(data, groups)[:3]
    elif clusters is None and of_folds is not None:
        clusters = np.unique(of_folds[sample.rows], return_inverse=True)[1]
    if clusters is not None:
        cells = np.searchsorted(sample.rows, fitted.rows)
        clusters, drawn = clusters[cells], "clusters"
        if crossed is not None:
            crossed, drawn = crossed[cells], "clusters in two ways"
    elif (clusters := matched_sets(sample.raw_loss)) is not None:
        drawn = "strata"
    else:
        drawn = "rows" if fitted is sample else "trials"
        if cov_spec.kind == "HAC":
            notes.append("Drawing single rows ignores serial correlation; pass groups= with blocks of time.")
    return Resampler(fitted, clusters, reps, seed, n_jobs, notes, crossed, for_folds, imputing), drawn
