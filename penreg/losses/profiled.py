"""A likelihood with a few nuisance parameters, which are set to their best values at every eta.

Solvers then see a function of eta alone, and its stationary points are those of the joint problem.
"""

from abc import abstractmethod
from typing import NamedTuple, Self

import numpy as np

from penreg._runs import runs
from penreg._typing import Array
from penreg.losses.base import Columns, Curvature, LogProbabilityLoss

_BATCH_CELLS, _COUPLED_CELLS = 2**14, 2**20
_MOST_TAKEN = (
    0.9  # of the curvature in any direction, by the nuisance parameters of a loss that is not convex
)


class SecondOrder(NamedTuple):
    """Weighted second derivatives with the k nuisance parameters held fixed; fits may lead each shape."""

    curvature: Array  # (n,), in eta
    cross: Array  # (k, n)
    own: Array  # (k, k)

    @property
    def whitening(self) -> Array:
        """R with R'R the inverse of `own`, over the directions in which that curves upwards."""
        spread, axes = np.linalg.eigh(np.nan_to_num(self.own))
        is_curved = spread > np.maximum(1e-15 * spread[..., -1:], 1e-200)
        return (axes * (is_curved / np.sqrt(np.where(is_curved, spread, 1.0)))[..., None, :]).mT


class Settled(NamedTuple):
    """At one eta, which includes the offset. The Hessian in eta is diag(curvature) - coupling' coupling."""

    eta: Array
    nuisance: Array
    second: SecondOrder
    coupling: Array


class ProfiledLoss(LogProbabilityLoss):
    """In the abstract methods `eta` includes the offset, and may have a leading axis of fits."""

    has_row_terms = False
    _latest: Settled | None = None

    @abstractmethod
    def best_nuisance(self, eta: Array, roughly: bool = False) -> Array:
        """`roughly` is enough for a working Hessian."""

    @abstractmethod
    def row_terms(self, eta: Array, nuisance: Array) -> tuple[Array, Array]:
        """Each row's loss and its derivative in eta, unweighted."""

    @abstractmethod
    def second_order(self, eta: Array, nuisance: Array) -> SecondOrder: ...

    @abstractmethod
    def nuisance_scores(self, eta: Array, nuisance: Array) -> Array:
        """Each row's share of the gradient in the nuisance parameters, for one fit: (k, n)."""

    def _prepare(self) -> None:
        super()._prepare()
        self._latest = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_latest": None}

    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        return self.row_terms(eta, self.best_nuisance(eta))

    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        curvature = self.second_order(eta, self.best_nuisance(eta)).curvature / self.weights
        return curvature, curvature

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        value, gradient = super().evaluate(eta)
        return np.where(np.isfinite(value + gradient.sum(axis=-1)), value, np.inf), gradient

    def settled(self, eta: Array) -> Settled:
        """Much is asked at one eta, so the latest answer is kept."""
        eta, latest = self.with_offset(eta), self._latest
        if latest is None or not np.array_equal(latest.eta, eta):
            with np.errstate(all="ignore"):
                nuisance = self.best_nuisance(eta)
                second = self.second_order(eta, nuisance)
            self._latest = latest = Settled(eta.copy(), nuisance, second, second.whitening @ second.cross)
        return latest

    def _coupling(self, eta: Array, kind: Curvature) -> Array:
        """Unless the loss is convex, the true Hessian in eta is not positive, so the others are diagonal."""
        return self.settled(eta).coupling[: None if self.convex or kind == "true" else 0]

    def curvature(self, eta: Array, kind: Curvature = "working") -> Array:
        """With the nuisance parameters held fixed: a diagonal that bounds the Hessian in eta."""
        return self.settled(eta).second.curvature if eta.ndim == 1 else super().curvature(eta, kind)

    def hessian(
        self, X: Columns, eta: Array, kind: Curvature = "working", columns: Array | None = None
    ) -> Array:
        X = X if columns is None else X.take(columns)
        gram = X.gram(self.curvature(eta, kind))
        if kind == "working":
            return self._working(gram, X.transposed_times(self.settled(eta).coupling))
        coupled = X.transposed_times(self._coupling(eta, kind))
        return gram - coupled.T @ coupled

    def _working(self, gram: Array, coupled: Array) -> Array:
        """gram - coupled' coupled, with only as much taken away as leaves it well positive."""
        taken = coupled.mT @ coupled
        if self.convex or not (taken.size and np.isfinite(gram + taken).all()):
            return gram - taken
        diagonal = np.einsum("...ii->...i", gram)[..., None] * np.eye(gram.shape[-1])
        damped = gram + 1e-10 * diagonal + 1e-300 * np.eye(gram.shape[-1])
        share = (np.linalg.solve(damped, coupled.mT) * coupled.mT).sum(axis=(-2, -1), keepdims=True)
        return gram - taken * (_MOST_TAKEN / np.maximum(share, _MOST_TAKEN))

    def hessians(self, Z: Array, products: Array, eta: Array) -> Array:
        hessians, eta = np.empty((len(eta), Z.shape[1], Z.shape[1])), self.with_offset(eta)
        step = min(_BATCH_CELLS, _COUPLED_CELLS // self.nuisance_df) // len(Z)
        for fits in runs(len(eta), max(1, step)):
            with np.errstate(all="ignore"):
                second = self.second_order(eta[fits], self.best_nuisance(eta[fits], roughly=True))
            grams = (second.curvature @ products).reshape(hessians[fits].shape)
            hessians[fits] = self._working(grams, second.whitening @ (second.cross @ Z))
        return hessians

    def hessian_root(self, Z: Array, eta: Array) -> Array:
        root = np.sqrt(np.maximum(self.curvature(eta), 1e-300))
        _, lengths, axes = np.linalg.svd(self._coupling(eta, "working") / root, full_matrices=False)
        Z, lost = Z * root[:, None], 1 - np.sqrt(np.maximum(1 - lengths**2, 0.0))
        return Z - (axes.T * lost) @ (axes @ Z)

    def information_times(self, changes: Array, eta: Array) -> Array:
        coupling = self._coupling(eta, "expected")
        return changes * self.information(eta) - changes @ coupling.T @ coupling

    def joint_scores(self, Z: Array, eta: Array) -> tuple[Array, Array]:
        """Each row's share of the gradient in b (n, p), and in the nuisance parameters (n, k)."""
        at = self.settled(eta)
        with np.errstate(all="ignore"):
            slope = self.row_terms(at.eta, at.nuisance)[1] * self.weights
            return slope[:, None] * Z, self.nuisance_scores(at.eta, at.nuisance).T

    def scores(self, Z: Array, eta: Array) -> Array:
        """The efficient ones: less what the nuisance parameters take up."""
        at, (in_b, in_nuisance) = self.settled(eta), self.joint_scores(Z, eta)
        return in_b - in_nuisance @ (at.second.whitening.T @ (at.coupling @ Z))

    def held_out(self, eta: Array, other: Self, other_eta: Array) -> Array:
        """The mean loss of other rows, under the nuisance parameters that suit these."""
        values = np.empty(len(eta))
        for fits in runs(len(eta), max(1, _BATCH_CELLS // eta.shape[1])):
            with np.errstate(all="ignore"):
                nuisance = self.best_nuisance(self.with_offset(eta[fits]))
                values[fits] = (
                    other.losses_under(nuisance, other.with_offset(other_eta[fits]), self) @ other.weights
                )
        return values

    def losses_under(self, nuisance: Array, eta: Array, fitted: Self | None = None) -> Array:
        """Each row's loss under the nuisance parameters of the model's rows, or of those `fitted`."""
        with np.errstate(all="ignore"):
            return self.row_terms(eta, nuisance)[0]
