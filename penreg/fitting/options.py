"""From the arguments of `fit` to a checked procedure and covariance."""

import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from penreg._messages import choose, flag, number, unknown, warn, whole_number
from penreg.inference.covariance import COV_TYPES, CovarianceSpec
from penreg.inference.independence import is_a_small_table, matched_sets
from penreg.losses.base import Loss
from penreg.solvers.choose import SolverSettings, resolve_method
from penreg.tuning.criteria import CRITERIA
from penreg.tuning.cross_validation import Folds, Holdout
from penreg.tuning.fallback import Fallback
from penreg.tuning.grid import checked_lams
from penreg.tuning.rules import CV, PriorRule, Validation
from penreg.tuning.search import LambdaSearch, PriorRules

if TYPE_CHECKING:
    from penreg.models.base import PenalizedModel

_COV_KWDS = {
    "nonrobust": ["scale"],
    "cluster": ["groups", "use_correction"],
    "HAC": ["maxlags", "use_correction"],
}


def settings_of(
    model: "PenalizedModel", method: str, maxiter: Any, tol: Any, by_prior_rule: bool = False
) -> SolverSettings:
    return SolverSettings(
        model.penalty,
        resolve_method(method, model.penalty, model._fitted_sample.problem, by_prior_rule),
        None if maxiter is None else whole_number("maxiter", maxiter, 1),
        number("tol", tol, 0, 1),
        by_prior_rule,
    )


def procedure_of(
    model: "PenalizedModel", lam: Any, lams: Any, method: str, maxiter: Any, tol: Any
) -> LambdaSearch:
    settings = settings_of(model, method, maxiter, tol, isinstance(lam, PriorRule))
    rule: Any
    fallback = None
    if isinstance(lam, str):
        rule = choose("lam", lam, ("auto", *CRITERIA, "cv"))
        problem = model._fitted_sample.problem
        is_default = rule == "auto"
        if is_default:
            rule = "cv" if problem.is_wide or settings.method == "tcs_coordinatewise" else "gcv"
        if rule == "cv":
            rule = _default_folds(model)
        if is_default and not problem.loss.shifts_with_eta:
            folds = None
            if rule == "gcv" and problem.loss.events() is not None:
                with suppress(ValueError):  # folds that cannot be made are no reason to refuse GCV's fit
                    folds = _default_folds(model)
            fallback = Fallback(folds, model._may_add_jeffreys)
    elif isinstance(lam, CV):
        rule = _folds(model, lam)
    elif isinstance(lam, Validation):
        observations = model._other_rows(lam)
        rule = Holdout(observations.X, model._held_out_loss(observations), observations)
    elif isinstance(lam, PriorRule):
        if settings.method.startswith("tcs"):
            raise ValueError(
                "PriorRule does not apply to TCS, whose lambda is a critical value; use lam='cv'."
            )
        rule = PriorRules(lam.rules, _folds(model, lam.cv))
    elif isinstance(lam, numbers.Real):
        rule = number("lam", lam, 0, closed=True)
        if len(model.penalty._candidates()) > 1:
            raise ValueError(
                f"{model.penalty!r} needs a rule to choose among its values; write lams=[{lam}]."
            )
    else:
        raise TypeError(
            "lam must be a number, a name such as 'bic', or a CV, Validation or PriorRule object, not "
            f"{type(lam).__name__}. A grid of values goes in lams=."
        )
    if lams is not None and isinstance(rule, float | PriorRules):
        raise ValueError(f"lams is a grid to search, but lam={lam!r} searches none; give only one of them.")
    return LambdaSearch(settings, rule, None if lams is None else checked_lams(lams), fallback)


def _default_folds(model: "PenalizedModel") -> Folds:
    return _folds(model, model._default_cv or CV(min(5, len(model._sample.rows))))


def _folds(model: "PenalizedModel", cv: CV) -> Folds:
    folds = cv.folds
    if hasattr(folds, "split") and not isinstance(folds, str):
        events = model._loss(model._data).events()
        outcome = model._data.y if events is None else events
        folds = list(folds.split(model._data.X, outcome))
    if (
        isinstance(folds, list)
        and folds
        and all(isinstance(each, tuple) and np.ndim(each[0]) for each in folds)
    ):
        folds = [(np.asarray(train), np.asarray(test)) for train, test in folds]
    elif not isinstance(folds, int):
        folds = model._rows.codes("folds", folds)
    return Folds(folds, cv.rule, cv.seed)


def cluster_codes(model: "PenalizedModel", groups: Any) -> Any:
    """A whole number from 0 for each row of positive weight."""
    codes = np.unique(model._rows.codes("groups", groups)[model._sample.rows], return_inverse=True)[1]
    if codes.max() == 0:
        raise ValueError("groups puts every row in one cluster; at least two are needed.")
    return codes


def _default_cov_spec(model: "PenalizedModel") -> CovarianceSpec:
    """The sandwich, over whatever the independent units are."""
    loss, spread = model._sample.raw_loss, model._spread
    if spread.trials_are_independent:
        return CovarianceSpec(by_trial=True)
    if spread.dispersion > 1:
        note = (
            f"The counts vary {spread.dispersion:.1f} times as much as binomial ones would, so the rows, not "
            "the trials, are the observations, and the errors are HC3."
        )
        return CovarianceSpec("HC3", at_least_model=True, use_t=True, note=note)
    if is_a_small_table(model._sample):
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
    maxlags = whole_number("maxlags", given.get("maxlags", int(4 * (loss.nobs / 100) ** (2 / 9))), 0)
    longest = len(loss.y) - 1
    if maxlags > longest:
        warn(
            f"maxlags={maxlags} is more than the {longest + 1} rows allow, so {longest} is used. Even that "
            "makes the errors too small: keep it well below the number of rows."
        )
    return CovarianceSpec("HAC", maxlags=min(maxlags, longest), use_correction=correct)


def cov_spec_of(model: "PenalizedModel", cov_type: str, cov_kwds: Mapping[str, Any] | None) -> CovarianceSpec:
    kind, given = choose("cov_type", cov_type, COV_TYPES), dict(cov_kwds or {})
    for key in given.keys() - set(_COV_KWDS.get(kind, [])):
        raise ValueError(unknown(f"cov_kwds key for cov_type={kind!r}:", key, _COV_KWDS.get(kind, [])))
    if kind == "sandwich":
        return _default_cov_spec(model)
    loss = model._sample.raw_loss
    if not loss.has_row_terms and (kind == "HC3" or "scale" in given):
        raise ValueError("A Cox model has no leverages and no dispersion; use cov_type='sandwich' or 'HC1'.")
    by_default = kind == "HC1" or (kind == "cluster" and loss.has_row_terms)
    correct = flag("use_correction", given.get("use_correction", by_default))
    if kind == "cluster":
        if "groups" not in given:
            raise ValueError(
                "cov_type='cluster' needs cov_kwds={'groups': ...}: a column name or a label for each row."
            )
        return CovarianceSpec(kind, clusters=cluster_codes(model, given["groups"]), use_correction=correct)
    if kind == "HAC":
        return _hac(loss, given, correct)
    scale = given.get("scale")
    if scale is not None:
        scale = choose("scale", scale, ("X2", "dev")) if isinstance(scale, str) else number("scale", scale, 0)
    by_trial = kind == "nonrobust" and scale is None and model._spread.trials_are_independent
    return CovarianceSpec(kind, use_correction=correct, scale=scale, by_trial=by_trial)
