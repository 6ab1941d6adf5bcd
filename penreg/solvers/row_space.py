"""A ridge solution is a combination of the rows, so a wide problem has a narrow twin."""

import numpy as np

from penreg._typing import Array
from penreg.objective.matrix import Matrix


class RowSpace:
    """`X` has the `free` columns, then at most n that stand for the `shrunk` ones, each with a ridge of 1."""

    def __init__(self, X: Matrix, free: Array, shrunk: Array, ridge: Array) -> None:
        self._free, self._shrunk, self._p, self._root = free, shrunk, X.p, np.sqrt(ridge[shrunk])
        self._Z = X.dense(shrunk) / self._root
        squares, basis = np.linalg.eigh(self._Z @ self._Z.T)
        kept = squares > 1e-13 * squares[-1]
        self._lengths, self._basis = np.sqrt(squares[kept]), basis[:, kept]
        self.X = Matrix(np.hstack([X.dense(free), self._basis * self._lengths]))
        self.penalty_weights = (np.arange(self.X.p) >= len(free)).astype(float)

    def intercept(self, own: Array) -> Array:
        return np.concatenate([own[self._free], np.zeros(len(self._lengths))])

    def restore(self, coefs: Array) -> Array:
        """The coefficients of the wide columns."""
        full, k = np.zeros((*coefs.shape[:-1], self._p)), len(self._free)
        full[..., self._free] = coefs[..., :k]
        full[..., self._shrunk] = (coefs[..., k:] / self._lengths) @ self._basis.T @ self._Z / self._root
        return full
