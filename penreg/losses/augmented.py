"""A loss with a term added for the solvers: Jeffreys' term, or a wall at the edge of a link's range."""

import numpy as np
from scipy.linalg import blas, lapack

from penreg._typing import Array
from penreg.losses.base import Columns, Curvature, Loss

# The wall stands this share of a typical eta inside the edge, and is stiff enough that no fit passes the
# edge: the loss pushes with a slope of about 1 at the most.
_WALL_MARGIN, _WALL_STIFFNESS = 2e-7, 1e7
_CURVATURE_MARGIN = 0.1  # nearer the edge the expected curvature is unbounded, and the true one all rounding


class AugmentedLoss(Loss):
    """It serves one set of rows. Deviances, errors and parts of the rows come from `plain`."""

    def __init__(self, plain: Loss) -> None:
        self._plain = plain
        self.has_row_terms, self.estimates_dispersion = plain.has_row_terms, plain.estimates_dispersion
        self.has_baseline, self.has_risk_sets = plain.has_baseline, plain.has_risk_sets
        super().__init__(plain.y, plain.freq, plain.var_weights, plain.offset, plain.trials)

    @property
    def plain(self) -> Loss:
        return self._plain

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        return self.plain.row_loss(eta)

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        return self.plain.row_curvature(eta)

    def initial_eta(self) -> float:
        return self.plain.initial_eta()

    def information_count(self) -> float:
        return self.plain.information_count()

    def events(self) -> Array | None:
        return self.plain.events()


class WalledLoss(AugmentedLoss):
    """For a link whose range has an edge at which some rows' loss stays finite, as with risk ratios.

    The optimum can lie on that edge, where Newton's steps would jam. Past `low` and `high` a row's loss
    goes on as a steep parabola, which the solvers can press against.
    """

    has_walls = True

    def __init__(self, plain: Loss, low: Array, high: Array, typical: float) -> None:
        super().__init__(plain)
        self._low, self._high = low + _WALL_MARGIN * typical, high - _WALL_MARGIN * typical
        self._far_low, self._far_high = low + _CURVATURE_MARGIN * typical, high - _CURVATURE_MARGIN * typical
        self._stiffness = _WALL_STIFFNESS * max(float(self.weights @ self.y), 1.0) / typical**2 / self.weights

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        inside = np.clip(eta, self._low, self._high)
        value, slope = self.plain.row_loss(inside)
        past = eta - inside
        return value + past * (slope + 0.5 * self._stiffness * past), slope + self._stiffness * past

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        inside = np.clip(eta, self._low, self._high)
        wall = self._stiffness * (eta != inside)
        true, expected = self.plain.row_curvature(np.clip(eta, self._far_low, self._far_high))
        return true + wall, expected

    def rows_at_edge(self, eta: Array) -> Array:
        eta = self.with_offset(eta)
        return np.flatnonzero((eta <= self._low) | (eta >= self._high))


class JeffreysLoss(AugmentedLoss):
    """The loss less log det(information) / (2 n), Firth's (1993) penalty, for the columns of `X`.

    The information vanishes far out in every direction, so the minimum is always finite.
    """

    can_separate = has_exact_hessian = False
    has_jeffreys = True
    _latest: tuple[Array, Array, float] | None = None

    def __init__(self, plain: Loss, X: Columns) -> None:
        super().__init__(plain)
        self._X, self._Z = X, np.ascontiguousarray(X.dense())
        self._share = 0.5 * plain.weight_scale / plain.total
        flat = np.full(len(self.y), plain.initial_eta())
        # The solvers measure their tolerances against the value, so a constant keeps it well above 0.
        self._constant = 1.0 + self._share * np.linalg.slogdet(plain.hessian(X, flat, "expected"))[1]

    def _whitened(self, eta: Array) -> tuple[Array, float]:
        """Z in the coordinates in which the information is the identity, and its log-determinant."""
        latest = self._latest  # the Hessian is asked for where the value has just been
        if latest is not None and np.array_equal(latest[0], eta):
            return latest[1:]
        lower, failed = lapack.dpotrf(self.plain.hessian(self._X, eta, "expected"), lower=True)
        if failed or not np.isfinite(lower.diagonal()).all():
            return 0 * self._Z, -np.inf
        U = (
            blas.dtrmm(1.0, lapack.dtrtri(lower, lower=True)[0], self._Z.T, lower=True).T
            if len(lower)
            else self._Z
        )
        self._latest = latest = eta.copy(), U, 2 * float(np.log(lower.diagonal()).sum())
        return latest[1:]

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        if eta.ndim > 1:
            values, gradients = zip(*map(self.evaluate, eta))
            return np.array(values), np.array(gradients)
        value, gradient = self.plain.evaluate(eta)
        with np.errstate(all="ignore"):
            U, log_determinant = self._whitened(eta)
            if not np.isfinite(value + log_determinant):
                return np.asarray(np.inf), gradient
            value = value + self._constant - self._share * log_determinant
            return np.asarray(value), gradient - self._share * self.plain.fisher_gradient(U, eta)

    def _own_curvature(self, eta: Array) -> Array:
        """Exact in a saturated model, and close enough elsewhere for Newton's steps to converge."""
        if eta.ndim > 1:
            return np.array([self._own_curvature(each) for each in eta])
        if not self.has_row_terms:
            return np.zeros_like(eta)
        with np.errstate(all="ignore"):
            U = self._whitened(eta)[0]
            leverage = self.plain.information(eta) * np.vecdot(U, U)
            return self._share * leverage * np.maximum(-self.plain.log_information_derivatives(eta)[1], 0.0)

    def curvature(self, eta: Array, kind: Curvature = "working") -> Array:
        return self.plain.curvature(eta, kind) + self._own_curvature(eta)

    def hessian(
        self, X: Columns, eta: Array, kind: Curvature = "working", columns: Array | None = None
    ) -> Array:
        if self.has_row_terms:
            return super().hessian(X, eta, kind, columns)
        return self.plain.hessian(X, eta, kind, columns)

    def hessians(self, Z: Array, products: Array, eta: Array) -> Array:
        return (
            super().hessians(Z, products, eta)
            if self.has_row_terms
            else self.plain.hessians(Z, products, eta)
        )

    def hessian_root(self, Z: Array, eta: Array) -> Array:
        return self.plain.hessian_root(Z, eta)
