"""The numbers of one fit, computed once and never changed."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import Covariance, CovarianceSpec, sandwich, wide_sandwich
from penreg.penalties import Penalty
from penreg.tuning.sample import Sample
from penreg.tuning.tuned_fit import TunedFit


@dataclass(frozen=True, eq=False)
class FitValues:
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


def uncertainty_of(model: Any, tuned: TunedFit, cov_spec: CovarianceSpec) -> Uncertainty:
    sample, method = model._fitted_sample if cov_spec.by_trial else model._sample, tuned.method
    problem, lams, coef = sample.problem, tuned.fit.lams, tuned.coef
    if (method.problem.has_jeffreys or tuned.left_gcv) and cov_spec.kind != "nonrobust":
        # A separated outcome leaves next to no residuals, from which a sandwich would infer no noise.
        cov_spec = replace(cov_spec, at_least_model=True)
    loss, active = problem.loss.plain, method.problem.active(coef)
    edf = float(method.edf(tuned.fit)[0]) if lams[0] > 0 else float(len(active))
    n_params = len(active) if method.selects else edf
    X = problem.X.take(active)
    eta = X.times(coef[active])
    Sigma = method.sigma(lams, coef[None])[0, active] if lams[0] > 0 else np.zeros(len(active))
    back, exact = sample.standardized.to_original, np.zeros(0, dtype=int)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if len(active) > 2 * X.n:
            root, dispersion = wide_sandwich(X, loss, eta, Sigma, cov_spec, n_params)
            columns, root = back(root, active)
            covariance = Covariance(columns, root, is_root=True)
        else:
            hessian = problem.hessian(eta, active) if loss.quadratic else loss.hessian(X, eta, "true")
            matrix, dispersion, unseen, exact = sandwich(X, loss, eta, hessian, Sigma, cov_spec, n_params)
            columns, matrix = back(back(matrix, active)[1].T, active)
            covariance = Covariance(
                columns, (matrix + matrix.T) / 2, False, back(unseen, active)[1] if len(unseen) else None
            )
    # A saturated table of counts still has errors, since their variance is known.
    has_room = n_params < loss.nobs + (loss.knows_dispersion and loss.events() is None)
    if len(tuned.diverging) or not has_room:
        covariance = replace(covariance, array=np.full_like(covariance.array, np.nan), unseen=None)
        exact = exact[:0]
    exact = sample.rows[exact] if cov_spec.clusters is None else exact
    label = _cov_label(cov_spec, dispersion, loss.has_row_terms)
    if cov_spec.clusters is None and len(exact):
        label += f"; model-based at leverage 1 ({len(exact)} row{'s' * (len(exact) > 1)})"
    return Uncertainty(covariance, label, dispersion, edf, n_params, exact)


def _cov_label(cov_spec: CovarianceSpec, dispersion: float, has_dispersion: bool) -> str:
    label = cov_spec.kind
    if cov_spec.clusters is not None:
        label = f"cluster ({cov_spec.clusters.max() + 1} groups)"
    elif cov_spec.kind == "HAC":
        label = f"HAC ({cov_spec.maxlags} lags)"
    elif cov_spec.scale is not None and has_dispersion:
        label = f"nonrobust, dispersion {dispersion:.3g}"
    elif cov_spec.by_trial and cov_spec.kind == "sandwich":
        label = "sandwich, by trial"
    return label + ", at least model-based" * cov_spec.at_least_model


def _null_deviance(sample: Sample) -> float:
    """Of the intercept alone."""
    problem = sample.problem
    if problem.has_jeffreys:
        problem = replace(problem, loss=problem.loss.plain)
    columns = np.flatnonzero(problem.intercept)
    fit = (
        problem.null
        if len(columns) == len(problem.free)
        else problem.fit_columns(columns, problem.null.coef * problem.intercept)
    )
    return float(problem.loss.deviance(np.asarray(fit.value)))


def _read_only(values: Array) -> Array:
    values.flags.writeable = False
    return values


def values_of(
    model: Any, tuned: TunedFit, cov_spec: CovarianceSpec, uncertainty: Uncertainty, notes: list[str]
) -> FitValues:
    sample, fit, method, settings = model._sample, tuned.fit, tuned.method, tuned.settings
    problem, loss, z, lam = method.problem, sample.loss, sample.standardized, float(fit.lams[0])
    params = np.zeros(problem.X.p)
    columns, values = sample.original(fit)
    params[columns] = values[0] + 0.0
    at_means = params[z.intercept == 0] @ z.mean[z.intercept == 0] * z.intercept
    optimality = float(fit.violations[0] / problem.gradient_scale)
    label = f"LQA, {settings.maxiter} steps" if settings.is_k_step else _METHOD_LABELS[settings.method]
    is_search = settings.method in ("best_subset", "stepwise", "refit")
    return FitValues(
        params=_read_only(params),
        params_standardized=_read_only(np.where(z.intercept != 0, params + at_means, params * z.sd)),
        sd=np.where(z.intercept != 0, np.nan, z.sd),
        covariance=uncertainty.covariance,
        cov_type=cov_spec.kind,
        cov_label=uncertainty.label,
        penalty=None if is_search else settings.penalty,
        lam=lam,
        how=tuned.how,
        method=settings.method,
        method_label=label if lam > 0 or is_search else "Newton, no penalty",
        converged=None if np.isnan(optimality) else optimality <= settings.tol and not len(tuned.diverging),
        optimality=optimality,
        n_iter=int(fit.steps[0]),
        edf=uncertainty.edf,
        n_params=float(uncertainty.n_params),
        nobs=loss.nobs,
        rows_dropped=model._rows.count - model._rows.used - model._rows.excluded,
        information_count=problem.loss.information_count(),
        llf=model.loglike(params),
        deviance=float(
            loss.deviance(sample.problem.loss.plain.evaluate(sample.problem.X.times(tuned.coef))[0])
        ),
        null_deviance=_null_deviance(sample),
        scale=float(getattr(loss, "scale", uncertainty.dispersion)),
        use_t=cov_spec.use_t
        or (cov_spec.kind == "nonrobust" and loss.quadratic and not hasattr(model, "family")),
        notes=notes,
        extras=model._results_class._extras(model, params),
        jeffreys=problem.has_jeffreys,
    )
