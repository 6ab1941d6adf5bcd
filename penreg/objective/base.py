"""The loss as a function of the coefficients, for a batch of fits (one a row) at once."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.newton import Point, loss_change
from penreg.solvers.problem import Problem

_CHUNK_CELLS = 2**19


class Surface(ABC):
    hessians_are_cheap = True

    @abstractmethod
    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        """Values (fits,) and gradients (fits, p)."""

    @abstractmethod
    def hessians(self, coefs: Array, wanted: Array) -> Array:
        """One (p, p) matrix for all fits, or (fits, p, p) that is right where `wanted` (fits, p) is."""

    def change(self, measured: Array, by_gradients: Array) -> Array:
        return by_gradients


class QuadraticSurface(Surface):
    """The second-order expansion at `centre`; for least squares, the loss itself from one Gram matrix."""

    def __init__(self, hessian: Array, centre: Point) -> None:
        self.hessian, self.centre = hessian, centre

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        shift = coefs - self.centre.coef
        gradient = shift @ self.hessian
        value = self.centre.value + shift @ self.centre.gradient + 0.5 * np.vecdot(shift, gradient)
        gradient += self.centre.gradient
        return value, gradient

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        return self.hessian


class DataSurface(Surface):
    """Any loss, evaluated on the rows."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.X, self.loss = problem, problem.X, problem.loss
        self.hessians_are_cheap = self.X.n * self.X.p**2 <= _CHUNK_CELLS
        self._step = max(4, _CHUNK_CELLS // self.X.n)

    def evaluate(self, coefs: Array) -> tuple[Array, Array]:
        values, gradients = np.empty(len(coefs)), np.empty_like(coefs)
        for first in range(0, len(coefs), self._step):
            part = slice(first, first + self._step)
            values[part], eta_gradient = self.loss.evaluate(self.X.times(coefs[part]))
            outside = ~np.isfinite(values[part])
            eta_gradient[outside], values[part][outside] = 0.0, np.inf
            with np.errstate(over="ignore", invalid="ignore"):
                gradients[part] = self.X.transposed_times(eta_gradient)
        return values, gradients

    @cached_property
    def _row_products(self) -> Array:
        Z = self.X.dense()
        return (Z[:, :, None] * Z[:, None, :]).reshape(len(Z), -1)

    def hessians(self, coefs: Array, wanted: Array) -> Array:
        p = self.X.p
        if self.hessians_are_cheap and self.loss.has_row_terms and not self.X.is_sparse:
            return (self.loss.curvature(self.X.times(coefs)) @ self._row_products).reshape(-1, p, p)
        hessians = np.zeros((len(coefs), p, p))
        for hessian, coef, mask in zip(hessians, coefs, wanted):
            columns = np.flatnonzero(mask)
            hessian[np.ix_(columns, columns)] = self.loss.hessian(self.X, self.X.times(coef), columns=columns)
        return hessians

    def change(self, measured: Array, by_gradients: Array) -> Array:
        return loss_change(measured, by_gradients, self.problem.null.value)


def surface_of(problem: Problem) -> Surface:
    return QuadraticSurface(problem.gram, problem.start) if problem.loss.quadratic else DataSurface(problem)
