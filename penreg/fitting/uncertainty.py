"""A fit's covariance, which takes the selection as given and allows for any imputation."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.inference.covariance import Covariance, CovarianceSpec, sandwich, wide_sandwich
from penreg.inference.nuisance import nuisance_at, with_nuisance
from penreg.inference.rubin import between_root
from penreg.objective.base import Objective
from penreg.objective.two_way import count_of
from penreg.solvers import linalg
from penreg.tuning.sample import Sample
from penreg.tuning.tuned_fit import TunedFit


class Uncertainty(NamedTuple):
    covariance: Covariance  # in the original columns
    label: str
    dispersion: float
    edf: float
    n_params: float
    exact: Array  # the clusters, or else the model's rows, that have a coefficient to themselves
    is_repaired: bool = False
    joint: Covariance | None = None  # with any nuisance parameters, as further columns after the last


class _Errors(NamedTuple):
    """The part of an `Uncertainty` that depends on the rows."""

    covariance: Covariance
    dispersion: float
    exact: Array
    is_repaired: bool
    joint: Covariance | None


class _Fit(NamedTuple):
    """The arrays are over the `active` ones of the solvers' columns, and so is each objective here."""

    data: ModelData
    sample: Sample
    cov_spec: CovarianceSpec
    active: Array
    coef: Array
    Sigma: Array
    n_params: float
    is_penalized: bool

    def errors(self, objective: Objective, in_model: Callable[[Array], Array]) -> _Errors:
        """`in_model` takes the objective's rows to the model's."""
        data, sample, cov_spec, active, coef, Sigma, n_params, _ = self
        at, back, exact = objective.point(coef), sample.to_original, np.zeros(0, dtype=int)
        if objective.is_wide(len(active)):
            root, is_repaired = wide_sandwich(objective, at, Sigma, cov_spec, n_params)
            covariance = Covariance(*back(root, active), is_root=True)
        else:
            matrix, unseen, exact, is_repaired = sandwich(objective, at, Sigma, cov_spec, n_params)
            columns, matrix = back(back(matrix, active)[1].T, active)
            unseen = back(unseen, active)[1]
            if not self.is_penalized:
                unseen = data.outcome.without_level(unseen, columns, len(data.schema.names))
            covariance = Covariance(columns, (matrix + matrix.T) / 2, False, unseen if len(unseen) else None)
        joint = with_nuisance(sample, objective, at, active, Sigma, cov_spec, n_params)
        exact = in_model(exact) if cov_spec.clusters is None else exact
        return _Errors(covariance, cov_spec.dispersion(objective, at, n_params), exact, is_repaired, joint)

    def moved(self, objective: Objective, gradient: Array) -> Array:
        """The coefficients, then any nuisance parameters, after one LQA step towards this objective's fit.

        `gradient` is that of the stack, which the penalty balances.
        """
        at = objective.point(self.coef)
        if objective.is_wide(len(self.active)):
            step = linalg.wide_solve(objective.hessian_root(at), self.Sigma, (at.gradient - gradient)[None])[
                0
            ]
        else:
            step = linalg.solve(objective.hessian(at, "true") + np.diag(self.Sigma), at.gradient - gradient)
        nuisance = nuisance_at(self.sample, objective, self.active, self.coef - step)
        return np.append(self.sample.to_original(-step[None], self.active)[1], nuisance)

    def pooled_errors(self, stacked: Objective) -> _Errors:
        """By Rubin's rules."""
        gradient, each, moves = stacked.point(self.coef).gradient, [], []
        for objective, rows in self.sample.in_each_imputation(stacked):
            each.append(self.errors(objective, rows.take))
            moves.append(self.moved(objective, gradient))
        covariances, dispersions, exact, are_repaired, joints = zip(*each)
        between = between_root(np.array(moves))
        return _Errors(
            _total(covariances, between[:, : len(covariances[0].columns)]),
            float(np.mean(dispersions)),
            np.unique(np.concatenate(exact)),
            any(are_repaired),
            joints[0] and _total(joints, between[:, -len(joints[0].columns) :]),
        )


def _total(within: tuple[Covariance, ...], between: Array) -> Covariance:
    """The mean of the covariances, and between' between."""
    first, scale = within[0], np.sqrt(len(within))
    unseen = [each.unseen / scale for each in within if each.unseen is not None]
    if first.is_root:
        array = np.vstack([*(each.array / scale for each in within), between])
    else:
        array = sum(each.array for each in within) / len(within) + between.T @ between
    return replace(first, array=array, unseen=np.vstack(unseen) if unseen else None)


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
        objective = objective.with_offset_from(held)
    objective, likelihood = objective.on_columns(active), objective.likelihood
    fit = _Fit(data, sample, cov_spec, active, coef[active], Sigma, n_params, lams[0] > 0)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        errors = (
            fit.errors(objective, sample.in_model) if sample.layout is None else fit.pooled_errors(objective)
        )
    covariance, dispersion, exact, is_repaired, joint = errors
    # A saturated table of counts still has errors, since their variance is known.
    has_room = n_params < likelihood.etas_per_row * likelihood.net_nobs + (
        likelihood.knows_dispersion and not likelihood.has_events
    )
    if len(tuned.diverging) or not has_room:
        covariance = replace(covariance, array=np.full_like(covariance.array, np.nan), unseen=None)
        exact, is_repaired = exact[:0], False
        joint = joint and replace(joint, array=np.nan * joint.array)
    label = _cov_label(cov_spec, dispersion, likelihood.has_row_terms)
    if cov_spec.clusters is None and len(exact):
        label += f"; model-based at leverage 1 ({len(exact)} row{'s' * (len(exact) > 1)})"
    return Uncertainty(covariance, label, dispersion, edf, n_params, exact, is_repaired, joint)


def _cov_label(cov_spec: CovarianceSpec, dispersion: float, has_dispersion: bool) -> str:
    label = cov_spec.kind
    if cov_spec.clusters is not None:
        counts = " and ".join(str(count_of(way)) for way in cov_spec.dependence.ways[:2])
        label = f"{'two-way ' * (cov_spec.crossed is not None)}cluster ({counts} groups)"
    elif cov_spec.kind == "HAC":
        label = f"HAC ({cov_spec.maxlags} lags)"
    elif cov_spec.scale is not None and has_dispersion:
        label = f"nonrobust, dispersion {dispersion:.3g}"
    elif cov_spec.by_trial and cov_spec.kind == "sandwich":
        label = "sandwich, by trial"
    return label + ", at least model-based" * cov_spec.at_least_model
