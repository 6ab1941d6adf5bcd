"""Jeffreys' term over partitions: one pass for the information, and one for the leverages under it."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg as dense

from penreg._typing import Array
from penreg.partitioned.anchors import Anchors, Measured
from penreg.partitioned.mean_loss import AnchoredLoss
from penreg.partitioned.shares import Share, hessians_of

HESSIAN_SLACK = 0.1  # the term's own curvature is exact only in a saturated model


def _informations(coefs: Array, share: Share) -> Array:
    return hessians_of(share.objective, coefs, "expected")


def _measure(coefs: Array, sites: int, roots: list[Array], weight: float, share: Share) -> Measured:
    """As `JeffreysLoss` has it. Each root R has R R' the inverse information."""
    objective, X, loss = share.objective, share.objective.X, share.objective.loss
    (values, gradients), hessians, facts = (
        objective.evaluate(coefs),
        np.empty((sites, X.p, X.p)),
        np.empty((2, sites)),
    )
    for fit, (coef, root) in enumerate(zip(coefs, roots)):
        eta = objective.eta(coef)
        leverage = weight * loss.information(eta) * X.squared_row_norms(root)
        first, second = loss.log_information_derivatives(eta)
        gradients[fit] -= X.transposed_times(leverage * first)
        if fit < sites:
            curvature = loss.curvature(eta) + leverage * np.maximum(-second, 0.0)
            hessians[fit], facts[:, fit] = X.gram(curvature), (curvature.sum(), objective.gradient_size(coef))
    return Measured(values, gradients, hessians, None, *facts)


class JeffreysMeanLoss(AnchoredLoss):
    """For the columns that the base columns times `basis` (p, k) are."""

    def __init__(self, plain: AnchoredLoss, anchors: Anchors, basis: Array, weight: float) -> None:
        super().__init__(plain.shares, plain.stage, plain.gram, anchors, plain.rows, False)
        self._basis, self._weight = basis, weight
        self._log_determinants, self._constant = np.zeros(0), np.nan

    def job(self, coefs: Array, sites: int) -> Callable[[Share], Any]:
        roots, self._log_determinants = [], np.full(len(coefs), -np.inf)
        for fit, information in enumerate(self.shares.total(partial(_informations, coefs))):
            try:
                lower = dense.cholesky(self._basis.T @ information @ self._basis, lower=True)
            except (dense.LinAlgError, ValueError):  # so far out that the information has vanished
                roots.append(np.zeros((len(information), 1)))
                continue
            roots.append(dense.solve_triangular(lower, self._basis.T, lower=True).T)
            self._log_determinants[fit] = 2 * np.log(lower.diagonal()).sum()
        return partial(_measure, coefs, sites, roots, self._weight)

    def measured(self, coefs: Array, sums: Measured) -> Measured:
        if not np.isfinite(
            self._constant
        ):  # it keeps the value well above 0, as the solvers' tolerances need
            self._constant = 1.0 + self._weight * self._log_determinants[0]
        with np.errstate(invalid="ignore"):
            return sums._replace(values=sums.values + self._constant - self._weight * self._log_determinants)
