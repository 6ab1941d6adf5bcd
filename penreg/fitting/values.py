"""The numbers of one fit, computed once and never changed."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.fitting.absorbed import AbsorbedValues, absorbed_values_of, total_deviance
from penreg.fitting.data import ModelData
from penreg.inference.covariance import Covariance, CovarianceSpec, sandwich, wide_sandwich
from penreg.inference.nuisance import Nuisance, nuisance_of, with_nuisance
from penreg.losses.base import Likelihood
from penreg.losses.quantile import QuantileLoss
from penreg.objective.rows import rows_of
from penreg.outcomes.base import LinearOutcome
from penreg.penalties import Penalty
from penreg.solvers.base import SolverSettings
from penreg.tuning.criteria import Criteria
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
    loadings: Array | None = None  # the plugin rule's
    absorbed: AbsorbedValues | None = None  # `edf` and `n_params` include their degrees of freedom
    at_bound: Array | None = None  # a mark for each column, if the model has bounds
    nuisance: Nuisance | None = None  # `edf` and `n_params` leave these parameters out

    def __post_init__(self) -> None:
        self.params.flags.writeable = self.params_standardized.flags.writeable = False

    @property
    def without_error(self) -> Array:
        return np.isin(np.arange(len(self.params)), self.covariance.columns, invert=True)

    @property
    def dropped(self) -> Array:
        return self.without_error if self.at_bound is None else self.without_error & (self.params == 0)


@dataclass(frozen=True, eq=False)
class PathValues:
    settings: SolverSettings
    lams: Array
    columns: Array  # those that are ever nonzero
    coefs: Array
    sd: Array  # of those columns; NaN for the intercept
    optimality: Array
    stop_reason: str | None
    curves: dict[str, Array]  # held-out deviance
    chosen: tuple[str, float] | None  # the rule, and its lambda


def path_values_of(data: ModelData, criteria: Criteria, tuned: TunedFit | None = None) -> PathValues:
    solutions, z = criteria.solutions, data.sample.standardized
    columns, coefs = data.sample.original(solutions)
    return PathValues(
        criteria.solver.settings, solutions.lams.copy(), columns, coefs, z.predictor_sd[columns % len(z.sd)],
        solutions.violations / criteria.problem.gradient_scale, solutions.stop_reason,
        tuned.curves if tuned else {}, (tuned.how, float(tuned.fit.lams[0])) if tuned else None,
    )  # fmt: skip


class Uncertainty(NamedTuple):
    covariance: Covariance  # in the original columns
    label: str
    dispersion: float
    edf: float
    n_params: float
    exact: Array  # the clusters, or else the model's rows, that have a coefficient to themselves
    is_repaired: bool = False
    joint: Covariance | None = None  # with any nuisance parameters, as further columns after the last


def uncertainty_of(data: ModelData, tuned: TunedFit, cov_spec: CovarianceSpec) -> Uncertainty:
    sample, solver = data.fitted_sample if cov_spec.by_trial else data.sample, tuned.solver
    lams, coef = tuned.fit.lams, tuned.coef
    active = np.flatnonzero(solver.problem.is_estimated(coef))
    if (solver.problem.likelihood.has_jeffreys or tuned.left_gcv) and cov_spec.kind != "nonrobust":
        # A separated outcome leaves next to no residuals, from which a sandwich would infer no noise.
        cov_spec = replace(cov_spec, at_least_model=True)
    count = int(solver.problem.parameters(coef))
    edf = float(solver.edf(tuned.fit)[0] if lams[0] > 0 else count)
    n_params = count if solver.selects else edf
    Sigma = solver.sigma(lams, coef[None])[0, active] if lams[0] > 0 else np.zeros(len(active))
    objective = sample.problem.objective.plain
    if (held := coef * solver.problem.is_at_bound(coef)).any():
        objective = rows_of(objective, "A bound").with_offset_from(held)
    objective = objective.on_columns(active)
    likelihood, back, exact = objective.likelihood, sample.to_original, np.zeros(0, dtype=int)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        at = objective.point(coef[active])
        dispersion = cov_spec.dispersion(objective, at, n_params)
        if objective.is_wide(len(active)):
            root, is_repaired = wide_sandwich(objective, at, Sigma, cov_spec, n_params)
            covariance = Covariance(*back(root, active), is_root=True)
        else:
            matrix, unseen, exact, is_repaired = sandwich(objective, at, Sigma, cov_spec, n_params)
            columns, matrix = back(back(matrix, active)[1].T, active)
            unseen = back(unseen, active)[1]
            if lams[0] == 0:
                unseen = data.outcome.without_level(unseen, columns, len(data.schema.names))
            covariance = Covariance(columns, (matrix + matrix.T) / 2, False, unseen if len(unseen) else None)
        joint = with_nuisance(sample, objective, at, active, Sigma, cov_spec, n_params)
    # A saturated table of counts still has errors, since their variance is known.
    has_room = n_params < likelihood.etas_per_row * likelihood.net_nobs + (
        likelihood.knows_dispersion and not likelihood.has_events
    )
    if len(tuned.diverging) or not has_room:
        covariance = replace(covariance, array=np.full_like(covariance.array, np.nan), unseen=None)
        exact, is_repaired = exact[:0], False
        joint = joint and replace(joint, array=np.nan * joint.array)
    exact = sample.rows[exact] if cov_spec.clusters is None else exact
    label = _cov_label(cov_spec, dispersion, likelihood.has_row_terms)
    if cov_spec.clusters is None and len(exact):
        label += f"; model-based at leverage 1 ({len(exact)} row{'s' * (len(exact) > 1)})"
    return Uncertainty(covariance, label, dispersion, edf, n_params, exact, is_repaired, joint)


def _cov_label(cov_spec: CovarianceSpec, dispersion: float, has_dispersion: bool) -> str:
    label = cov_spec.kind
    if cov_spec.clusters is not None:
        counts = " and ".join(str(way.max() + 1) for way in cov_spec.dependence.ways[:2])
        label = f"{'two-way ' * (cov_spec.crossed is not None)}cluster ({counts} groups)"
    elif cov_spec.kind == "HAC":
        label = f"HAC ({cov_spec.maxlags} lags)"
    elif cov_spec.scale is not None and has_dispersion:
        label = f"nonrobust, dispersion {dispersion:.3g}"
    elif cov_spec.by_trial and cov_spec.kind == "sandwich":
        label = "sandwich, by trial"
    return label + ", at least model-based" * cov_spec.at_least_model


def _ordinary_label(likelihood: Likelihood) -> str:
    return ("linear program" if isinstance(likelihood, QuantileLoss) else "Newton") + ", no penalty"


def _null_deviance(sample: Sample) -> float:
    """Of the intercept alone."""
    problem = sample.problem
    if problem.likelihood.has_jeffreys:
        problem = replace(problem, objective=problem.objective.plain)
    columns = np.flatnonzero(problem.intercept)
    fit = (
        problem.null
        if len(columns) == len(problem.free)
        else problem.fit_columns(columns, problem.null.coef * problem.intercept)
    )
    return float(problem.likelihood.deviance(np.asarray(fit.value)))


def values_of(
    data: ModelData, tuned: TunedFit, cov_spec: CovarianceSpec, uncertainty: Uncertainty, notes: list[str]
) -> FitValues:
    sample, fit, solver = data.sample, tuned.fit, tuned.solver
    problem, loss, z, lam = solver.problem, sample.loss, sample.standardized, float(fit.lams[0])
    params = np.zeros(len(data.coefficients.names))
    columns, values = sample.original(fit)
    params[columns] = values[0] + 0.0
    by_eta = params.reshape(-1, len(z.sd))
    at_means = np.outer(by_eta[:, z.intercept == 0] @ z.mean[z.intercept == 0], z.intercept)
    optimality = float(fit.violations[0] / problem.gradient_scale)
    return FitValues(
        params=params,
        params_standardized=np.where(z.intercept != 0, by_eta + at_means, by_eta * z.sd).ravel(),
        sd=np.tile(z.predictor_sd, len(by_eta)),
        covariance=uncertainty.covariance,
        cov_type=cov_spec.kind,
        cov_label=uncertainty.label,
        penalty=solver.penalty,
        lam=lam,
        how=tuned.how,
        method=solver.method,
        method_label=solver.label
        if lam > 0 or solver.penalty is None
        else _ordinary_label(problem.likelihood),
        converged=None if np.isnan(optimality) else optimality <= solver.tol and not len(tuned.diverging),
        optimality=optimality,
        n_iter=int(fit.steps[0]),
        edf=uncertainty.edf + problem.likelihood.absorbed_df,
        n_params=float(uncertainty.n_params + problem.likelihood.absorbed_df),
        nobs=loss.nobs,
        rows_dropped=data.rows.count - data.rows.used - data.rows.excluded,
        information_count=problem.likelihood.information_count(),
        llf=data.log_likelihood(params),
        deviance=float(loss.deviance(sample.problem.objective.plain.values(tuned.coef))),
        null_deviance=_null_deviance(sample) if sample.codes is None else total_deviance(data),
        scale=float(loss.scale or uncertainty.dispersion),
        use_t=cov_spec.use_t or (cov_spec.kind == "nonrobust" and isinstance(data.outcome, LinearOutcome)),
        notes=notes,
        extras=data.outcome.extras(sample, params),
        jeffreys=problem.likelihood.has_jeffreys,
        loadings=tuned.loadings,
        absorbed=absorbed_values_of(data, params),
        at_bound=None if (bounds := data.penalty_spec.bounds) is None else bounds.reached(params),
        nuisance=nuisance_of(sample, params, uncertainty.joint),
    )
