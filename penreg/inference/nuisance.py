"""The errors of what a loss profiles out, the thresholds or alpha, jointly with the coefficients."""

from dataclasses import dataclass

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import Covariance, CovarianceSpec, meat_of
from penreg.losses.profiled import ProfiledLoss
from penreg.objective.base import Objective, Point
from penreg.objective.rows import rows_of
from penreg.solvers import linalg
from penreg.tuning.sample import Sample

_MOST_COLUMNS = 3000  # the work is cubic in them


@dataclass(frozen=True, eq=False)
class Nuisance:
    estimates: Array
    covariance: Covariance  # its last columns are these parameters, numbered on from the model's p

    @property
    def errors(self) -> Array:
        return np.sqrt(np.maximum(self.covariance.variances()[-len(self.estimates) :], 0.0))


def _joint_sandwich(
    objective: Objective, at: Point, Sigma: Array, cov_spec: CovarianceSpec, n_params: float
) -> Array:
    objective = rows_of(objective, "A nuisance parameter's error")
    X, loss, eta = objective.X, objective.loss, objective.eta(at)
    assert isinstance(loss, ProfiledLoss)
    second = loss.settled(eta).second
    # A parameter that does not curve the loss, as alpha at 0, takes no part and has no error.
    is_curved = np.append(np.ones(X.p, dtype=bool), second.own.diagonal() > 0)
    cross = X.transposed_times(second.cross * is_curved[X.p :, None])
    hessian = np.block([[X.gram(second.curvature), cross.T], [cross, second.own]])
    bread = linalg.pseudo_inverse(hessian + np.diag(np.pad(Sigma, (0, len(cross)))))
    meat = hessian / loss.total
    if cov_spec.kind != "nonrobust":
        scores = np.hstack(loss.joint_scores(X.dense(), eta))
        scores -= np.outer(loss.weights, scores.sum(axis=0))
        meat = meat_of(
            lambda dependence: dependence.covariance(scores.__getitem__, loss.freq, len(hessian)),
            hessian, np.zeros((len(hessian), 0)), cov_spec, loss, n_params,
        )[0]  # fmt: skip
    return bread @ meat @ bread


def _taken_up(sample: Sample, active: Array) -> Array:
    """A baseline has taken up the centring of the columns, as an intercept would."""
    z = sample.standardized
    return (z.centre * z.gain)[active] * sample.raw_loss.has_baseline


def nuisance_at(sample: Sample, objective: Objective, active: Array, coef: Array) -> Array:
    """For the original columns, from an objective in the `active` ones; empty without such parameters."""
    if not isinstance(loss := objective.likelihood, ProfiledLoss):
        return np.zeros(0)
    eta = rows_of(objective, "A nuisance parameter").eta(coef)
    return loss.settled(eta).nuisance + _taken_up(sample, active) @ coef


def with_nuisance(
    sample: Sample, objective: Objective, at: Point, active: Array, Sigma: Array, cov_spec: CovarianceSpec,
    n_params: float,
) -> Covariance | None:  # fmt: skip
    """In the original columns, for an objective in the `active` ones; None without such parameters."""
    z, k = sample.standardized, objective.likelihood.nuisance_df
    if k == 0:
        return None
    own = len(z.source) + np.arange(k)
    if len(active) > _MOST_COLUMNS or not np.isfinite(at.value):
        return Covariance(own, np.full((k, k), np.nan))
    columns, back = z.to_original(np.eye(len(active)), active)
    moved = _taken_up(sample, active)
    back = np.block([[back, np.outer(moved, np.ones(k))], [np.zeros((k, len(columns))), np.eye(k)]])
    matrix = back.T @ _joint_sandwich(objective, at, Sigma, cov_spec, n_params) @ back
    return Covariance(np.append(columns, own), (matrix + matrix.T) / 2)


def nuisance_of(sample: Sample, params: Array, covariance: Covariance | None) -> Nuisance | None:
    if covariance is None:
        return None
    assert isinstance(sample.loss, ProfiledLoss)
    return Nuisance(sample.loss.settled(sample.X @ params).nuisance.copy(), covariance)
