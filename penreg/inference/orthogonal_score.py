"""The last step of cross-fitting: the estimate that sets the pooled orthogonal score to zero."""

import numpy as np

from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Inference
from penreg.inference.plugin_controls import reference_df
from penreg.losses.base import Loss
from penreg.objective.base import Dependence
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective

_NOTHING_LEFT = 1e-10  # of a standardized target's variance
_MOST_STEPS, _MOST_HALVINGS, _SOLVED = 100, 40, 1e-9  # the last in standard errors


class OrthogonalScore:
    """Solves sum_i V_i l'(y_i, rest_i + D_i theta) = 0, where V is the target less its prediction.

    In a linear model D is V too, and `rest` is the prediction of y. With u = y - rest, theta is then
    sum(v u) / sum(v^2). Otherwise D is the target, and `rest` the controls' part of the linear predictor.
    `rows` marks the rows that were held out, which are those of the loss and of the arrays.
    """

    def __init__(
        self, loss: Loss, offered: Array, D: Array, V: Array, rest: Array, start: Array, rows: Array,
        cov_spec: CovarianceSpec, dependence: Dependence,
    ) -> None:  # fmt: skip
        self.loss, self.offered, self.rest, self.rows = loss, offered, rest, rows
        self.cov_spec, self.dependence = cov_spec, dependence
        spread, axes = np.linalg.eigh(loss.identifying_gram(Matrix(V)))
        self.null, self._basis = axes[:, spread <= _NOTHING_LEFT], axes[:, spread > _NOTHING_LEFT]
        self.D, self.V = D @ self._basis, V @ self._basis
        self.rest = rest + D @ self.null @ (start @ self.null)
        with np.errstate(all="ignore"):
            root = self._solve(start @ self._basis)
        self.without_estimate = offered if root is None else offered[:0]
        self.theta = np.zeros(0) if root is None else root

    def _scores(self, theta: Array) -> Array:
        return self.loss.scores(self.V, self.rest + self.D @ theta)

    def _jacobian(self, theta: Array) -> Array:
        both, m = Matrix(np.hstack([self.V, self.D])), len(theta)
        return self.loss.hessian(both, self.rest + self.D @ theta, "true")[:m, m:]

    def _solve(self, theta: Array) -> Array | None:
        """Newton's method, with steps that shrink the score. None if it finds no root."""
        scores = self._scores(theta)
        for _ in range(_MOST_STEPS):
            total, jacobian = scores.sum(axis=0), self._jacobian(theta)
            if not np.isfinite(jacobian).all() or not np.isfinite(total).all():
                return None
            step = -np.linalg.lstsq(jacobian, total)[0]
            if self.loss.quadratic or (np.abs(total) <= _SOLVED * np.linalg.norm(scores, axis=0)).all():
                return theta + step
            for _ in range(_MOST_HALVINGS):
                scores = self._scores(theta + step)
                if np.linalg.norm(scores.sum(axis=0)) < np.linalg.norm(total):
                    break
                step = step / 2
            else:
                return None
            theta = theta + step
        return None

    def infer(self, contrasts: Array) -> Inference:
        m, loss, cov_spec, theta = contrasts.shape[1], self.loss, self.cov_spec, self.theta
        influence, df = np.zeros((len(self.rows), m)), np.full(m, reference_df(cov_spec))
        if m == 0 or len(theta) == 0:
            return Inference(np.full(m, np.nan), np.full((m, m), np.nan), df, influence)
        contrasts, eta = self._basis.T @ contrasts, self.rest + self.D @ theta
        directions = np.linalg.lstsq(self._jacobian(theta).T, contrasts)[0]
        influence[self.rows] = self._scores(theta) @ directions
        if cov_spec.kind == "nonrobust":
            # With eta as a column, the objective can be asked for its information and dispersion there.
            objective = RowObjective(Matrix(np.column_stack([self.V @ directions, eta])), loss)
            at = objective.point(np.eye(m + 1)[m])
            dispersion = cov_spec.dispersion(objective, at, len(theta))
            covariance = objective.information(at, np.arange(m)) * dispersion / loss.total
        else:
            root = self.dependence.independent_rows(influence[self.rows], loss.freq)
            covariance = root.T @ root * cov_spec.correction(loss, len(theta))
        return Inference(theta @ contrasts, covariance, df, influence)
