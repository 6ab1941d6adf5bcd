"""The numbers of one fit, computed once and never changed."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.fitting.absorbed import AbsorbedValues, absorbed_values_of, total_deviance
from penreg.fitting.data import ModelData
from penreg.fitting.uncertainty import Uncertainty
from penreg.imputation.best_guess import BestGuess
from penreg.inference.covariance import Covariance, CovarianceSpec
from penreg.inference.nuisance import Nuisance, nuisance_of
from penreg.losses.base import Likelihood
from penreg.losses.cox import Baseline
from penreg.losses.quantile import QuantileLoss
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
    best_guess: BestGuess | None = None  # for the gaps of rows to predict, if the model imputes
    # What the independent units are, for test rows.
    clusters_named: str | list[str] | None = None
    by_trial: bool = False

    def __post_init__(self) -> None:
        self.params.flags.writeable = self.params_standardized.flags.writeable = False

    @property
    def is_empty(self) -> bool:
        return not self.params[~np.isnan(self.sd)].any()

    @property
    def baseline(self) -> Baseline:
        """Of a Cox model."""
        return Baseline(*(self.extras[name] for name in Baseline._fields))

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
    curves: dict[str, Array]  # held-out scores
    chosen: tuple[str, float] | None  # the rule, and its lambda
    measure: str = "deviance"  # of the curves


def path_values_of(data: ModelData, criteria: Criteria, tuned: TunedFit | None = None) -> PathValues:
    solutions, z = criteria.solutions, data.sample.standardized
    columns, coefs = data.sample.original(solutions)
    return PathValues(
        criteria.solver.settings, solutions.lams.copy(), columns, coefs, z.predictor_sd[columns % len(z.sd)],
        solutions.violations / criteria.problem.gradient_scale, solutions.stop_reason,
        tuned.curves if tuned else {}, (tuned.how, float(tuned.fit.lams[0])) if tuned else None,
        tuned.folds.measure if tuned and tuned.folds else "deviance",
    )  # fmt: skip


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
        best_guess=sample.best_guess(params) if data.fills_gaps else None,
        clusters_named=cov_spec.named,
        by_trial=cov_spec.by_trial,
    )
