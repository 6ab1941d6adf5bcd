"""The numbers of one fit, computed once and never changed."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import Covariance, Middle, sandwich, wide_sandwich
from penreg.models.sample import Sample
from penreg.penalties import Penalty
from penreg.tuning.procedure import Choice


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


def _covariance(
    sample: Sample, choice: Choice, coef: Array, middle: Middle, n_params: float
) -> tuple[Covariance, float]:
    """In the original columns, with the dispersion."""
    problem, lams = choice.method.problem, choice.fit.lams
    active = problem.active(coef)
    X = problem.X.take(active)
    eta = X.times(coef[active])
    Sigma = choice.method.sigma(lams, coef[None])[0, active] if lams[0] > 0 else np.zeros(len(active))
    back = sample.standardized.to_original
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if len(active) > 2 * X.n:
            root, dispersion = wide_sandwich(X, problem.loss, eta, Sigma, middle, n_params)
            return Covariance(*back(root, active), is_root=True), dispersion
        matrix, dispersion = sandwich(
            X, problem.loss, eta, problem.hessian(eta, active), Sigma, middle, n_params
        )
        columns, matrix = back(back(matrix, active)[1].T, active)
    return Covariance(columns, (matrix + matrix.T) / 2), dispersion


def _cov_label(middle: Middle, dispersion: float) -> str:
    if middle.clusters is not None:
        return f"cluster ({middle.clusters.max() + 1} groups)"
    if middle.kind == "HAC":
        return f"HAC ({middle.maxlags} lags)"
    return middle.kind if middle.scale is None else f"nonrobust, dispersion {dispersion:.3g}"


def _null_deviance(sample: Sample) -> float:
    """Of the intercept alone."""
    problem = sample.problem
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


def record_of(model: Any, choice: Choice, middle: Middle, is_separated: bool, notes: list[str]) -> Record:
    sample, fit, method, estimator = model._sample, choice.fit, choice.method, choice.estimator
    problem, loss, z, lam = method.problem, sample.loss, sample.standardized, float(fit.lams[0])
    coef = fit.coef(0, problem.X.p)
    params = np.zeros(problem.X.p)
    columns, values = sample.original(fit)
    params[columns] = values[0] + 0.0
    size = len(problem.active(coef))
    edf = float(method.edf(fit)[0]) if lam > 0 else float(size)
    n_params = size if method.selects else edf
    covariance, dispersion = _covariance(sample, choice, coef, middle, n_params)
    if is_separated or n_params >= loss.nobs:
        covariance = Covariance(
            covariance.columns, np.full_like(covariance.array, np.nan), covariance.is_root
        )
    at_means = params[z.unit == 0] @ z.mean[z.unit == 0] * z.unit
    optimality = float(fit.violations[0] / problem.gradient_scale)
    label = f"LQA, {estimator.maxiter} steps" if estimator.is_k_step else _METHOD_LABELS[estimator.method]
    is_search = estimator.method in ("best_subset", "stepwise", "refit")
    return Record(
        params=_read_only(params),
        params_standardized=_read_only(np.where(z.unit != 0, params + at_means, params * z.sd)),
        sd=np.where(z.unit != 0, np.nan, z.sd),
        covariance=covariance,
        cov_type=middle.kind,
        cov_label=_cov_label(middle, dispersion),
        penalty=None if is_search else estimator.penalty,
        lam=lam,
        how=choice.how,
        method=estimator.method,
        method_label=label if lam > 0 or is_search else "Newton, no penalty",
        converged=None if np.isnan(optimality) else optimality <= estimator.tol and not is_separated,
        optimality=optimality,
        n_iter=int(fit.steps[0]),
        edf=edf,
        n_params=float(n_params),
        nobs=loss.nobs,
        rows_dropped=model._rows.count - model._rows.used - model._rows.excluded,
        information_count=loss.information_count(),
        llf=model.loglike(params),
        deviance=float(loss.deviance(problem.loss.evaluate(problem.X.times(coef))[0])),
        null_deviance=_null_deviance(sample),
        scale=float(getattr(loss, "scale", dispersion)),
        use_t=middle.kind == "nonrobust" and loss.quadratic and not hasattr(model, "family"),
        notes=notes,
        extras=model._results_class._extras(model, params),
    )
