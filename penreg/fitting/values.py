"""The numbers of one fit, computed once and never changed."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import Covariance, Middle, sandwich, wide_sandwich
from penreg.penalties import Penalty
from penreg.tuning.sample import Sample
from penreg.tuning.tuned_fit import Choice


@dataclass(frozen=True, eq=False)
class Record:
    params: Array
    params_standardized: Array
    sd: Array
    covariance: Covariance
    cov_type: str
    cov_label: str
    penalty: Penalty | None
    lam: float
    how: str
    method: str
    method_label: str
    converged: bool | None
    optimality: float
    n_iter: int
    edf: float
    n_params: float
    nobs: float
    rows_dropped: int
    information_count: float
    llf: float
    deviance: float
    null_deviance: float
    scale: float
    use_t: bool
    notes: list[str]
    extras: dict[str, Any] = field(default_factory=dict)
    jeffreys: bool = False


_METHOD_LABELS = {
    "lqa": "LQA",
    "cd": "coordinate descent",
    "onestep": "one-step estimator",
    "tcs": "Newton, TCS likelihood",
    "tcs_coordinatewise": "coordinate-wise TCS",
    "best_subset": "best subset",
    "stepwise": "stepwise",
    "refit": "refit of the selected columns",
}


class Uncertainty(NamedTuple):
    covariance: Covariance  # in the original columns
    label: str
    dispersion: float
    edf: float
    n_params: float
    exact: Array  # the clusters, or else the model's rows, that have a coefficient to themselves


def uncertainty_of(model: Any, choice: Choice, middle: Middle) -> Uncertainty:
    sample, method = model._fitted_sample if middle.by_trial else model._sample, choice.method
    problem, lams, coef = sample.problem, choice.fit.lams, choice.coef
    if (method.problem.has_jeffreys or choice.left_gcv) and middle.kind != "nonrobust":
        # A separated outcome leaves next to no residuals, from which a sandwich would infer no noise.
        middle = replace(middle, at_least_model=True)
    loss, active = problem.loss.plain, method.problem.active(coef)
    edf = float(method.edf(choice.fit)[0]) if lams[0] > 0 else float(len(active))
    n_params = len(active) if method.selects else edf
    X = problem.X.take(active)
    eta = X.times(coef[active])
    Sigma = method.sigma(lams, coef[None])[0, active] if lams[0] > 0 else np.zeros(len(active))
    back, exact = sample.standardized.to_original, np.zeros(0, dtype=int)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if len(active) > 2 * X.n:
            root, dispersion = wide_sandwich(X, loss, eta, Sigma, middle, n_params)
            columns, root = back(root, active)
            covariance = Covariance(columns, root, is_root=True)
        else:
            hessian = problem.hessian(eta, active) if loss.quadratic else loss.hessian(X, eta, "true")
            matrix, dispersion, unseen, exact = sandwich(X, loss, eta, hessian, Sigma, middle, n_params)
            columns, matrix = back(back(matrix, active)[1].T, active)
            covariance = Covariance(
                columns, (matrix + matrix.T) / 2, False, back(unseen, active)[1] if len(unseen) else None
            )
    # A saturated table of counts still has errors, since their variance is known.
    has_room = n_params < loss.nobs + (loss.knows_dispersion and loss.events() is None)
    if len(choice.diverging) or not has_room:
        covariance = replace(covariance, array=np.full_like(covariance.array, np.nan), unseen=None)
        exact = exact[:0]
    exact = sample.rows[exact] if middle.clusters is None else exact
    label = _cov_label(middle, dispersion, loss.has_row_terms)
    if middle.clusters is None and len(exact):
        label += f"; model-based at leverage 1 ({len(exact)} row{'s' * (len(exact) > 1)})"
    return Uncertainty(covariance, label, dispersion, edf, n_params, exact)


def _cov_label(middle: Middle, dispersion: float, has_dispersion: bool) -> str:
    label = middle.kind
    if middle.clusters is not None:
        label = f"cluster ({middle.clusters.max() + 1} groups)"
    elif middle.kind == "HAC":
        label = f"HAC ({middle.maxlags} lags)"
    elif middle.scale is not None and has_dispersion:
        label = f"nonrobust, dispersion {dispersion:.3g}"
    elif middle.by_trial and middle.kind == "sandwich":
        label = "sandwich, by trial"
    return label + ", at least model-based" * middle.at_least_model


def _null_deviance(sample: Sample) -> float:
    """Of the intercept alone."""
    problem = sample.problem
    if problem.has_jeffreys:
        problem = replace(problem, loss=problem.loss.plain)
    intercept = np.flatnonzero(problem.unit)
    fit = (
        problem.null
        if len(intercept) == len(problem.free)
        else problem.fit_columns(intercept, problem.null.coef * problem.unit)
    )
    return float(problem.loss.deviance(np.asarray(fit.value)))


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def record_of(
    model: Any, choice: Choice, middle: Middle, uncertainty: Uncertainty, notes: list[str]
) -> Record:
    sample, fit, method, estimator = model._sample, choice.fit, choice.method, choice.estimator
    problem, loss, z, lam = method.problem, sample.loss, sample.standardized, float(fit.lams[0])
    params = np.zeros(problem.X.p)
    columns, values = sample.original(fit)
    params[columns] = values[0] + 0.0
    at_means = params[z.unit == 0] @ z.mean[z.unit == 0] * z.unit
    optimality = float(fit.violations[0] / problem.gradient_scale)
    label = f"LQA, {estimator.maxiter} steps" if estimator.is_k_step else _METHOD_LABELS[estimator.method]
    is_search = estimator.method in ("best_subset", "stepwise", "refit")
    return Record(
        params=_read_only(params),
        params_standardized=_read_only(np.where(z.unit != 0, params + at_means, params * z.sd)),
        sd=np.where(z.unit != 0, np.nan, z.sd),
        covariance=uncertainty.covariance,
        cov_type=middle.kind,
        cov_label=uncertainty.label,
        penalty=None if is_search else estimator.penalty,
        lam=lam,
        how=choice.how,
        method=estimator.method,
        method_label=label if lam > 0 or is_search else "Newton, no penalty",
        converged=None if np.isnan(optimality) else optimality <= estimator.tol and not len(choice.diverging),
        optimality=optimality,
        n_iter=int(fit.steps[0]),
        edf=uncertainty.edf,
        n_params=float(uncertainty.n_params),
        nobs=loss.nobs,
        rows_dropped=model._rows.count - model._rows.used - model._rows.excluded,
        information_count=problem.loss.information_count(),
        llf=model.loglike(params),
        deviance=float(
            loss.deviance(sample.problem.loss.plain.evaluate(sample.problem.X.times(choice.coef))[0])
        ),
        null_deviance=_null_deviance(sample),
        scale=float(getattr(loss, "scale", uncertainty.dispersion)),
        use_t=middle.use_t
        or (middle.kind == "nonrobust" and loss.quadratic and not hasattr(model, "family")),
        notes=notes,
        extras=model._results_class._extras(model, params),
        jeffreys=problem.has_jeffreys,
    )
