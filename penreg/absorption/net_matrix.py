"""A large sparse or coded design matrix less its fixed effects, X - D A, without the dense difference."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.absorption.effects import WORK_CELLS
from penreg.storage.base import OwnMatrix
from penreg.storage.dense import DenseStorage
from penreg.storage.kinds import storage_of

MOST_CELLS = 2**29  # 4 GB


def refuse_if_too_large(rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise ValueError(
            f"Absorbing the effects would make a dense array of {rows:,} by {columns:,}, which takes "
            f"{rows * columns / 2**27:.1f} GB; the limit is {MOST_CELLS / 2**27:g} GB. Use fewer columns, "
            "absorb the factors that need no coefficients, or put the effects' indicators in a sparse exog "
            "and list them in unpenalized."
        )


class NetMatrix(OwnMatrix):
    """Sums of squares are taken from dense runs of rows: a difference of two such sums would lose digits."""

    def __init__(self, X: DesignMatrix, indicators: sparse.csr_array, effects: Array) -> None:
        self.X, self.indicators, self.effects, self.shape = X, indicators, effects, X.shape

    def __getitem__(self, index: Any) -> "NetMatrix":
        rows, columns = index if isinstance(index, tuple) else (index, None)
        X, effects = (
            (self.X, self.effects) if columns is None else (self.X[:, columns], self.effects[:, columns])
        )
        if isinstance(rows, slice) and rows == slice(None):
            return NetMatrix(X, self.indicators, effects)
        return NetMatrix(X[rows], self.indicators[rows], effects)

    def __matmul__(self, right: Any) -> Any:
        if sparse.issparse(right):
            return NetMatrix(self.X @ right, self.indicators, np.ascontiguousarray(self.effects @ right))
        return self.times(np.asarray(right).T).T

    @property
    def nbytes(self) -> int:
        return storage_of(self.X).nbytes + self.effects.nbytes

    def times(self, coefs: Array) -> Array:
        if coefs.size // max(self.shape[1], 1) * self.effects.shape[0] > self.shape[0] * self.shape[1]:
            return coefs @ self.dense().T  # a short run of rows has few of the levels
        return storage_of(self.X).times(coefs) - (self.indicators @ (self.effects @ coefs.T)).T

    def transposed_times(self, rows: Array) -> Array:
        return storage_of(self.X).transposed_times(rows) - (self.indicators.T @ rows.T).T @ self.effects

    def dense(self, columns: Array | None = None) -> Array:
        effects = self.effects if columns is None else self.effects[:, columns]
        refuse_if_too_large(self.shape[0], effects.shape[1])
        fitted = self.indicators @ effects
        return np.subtract(storage_of(self.X).dense(columns), fitted, out=fitted)

    def _runs(self) -> Iterator[tuple[slice, DenseStorage]]:
        whole, step = self.by_rows(), max(1, WORK_CELLS // max(self.shape[1], 1))
        for rows in runs(self.shape[0], step):
            yield rows, DenseStorage(whole[rows].dense())

    def gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        X = self if columns is None else self[:, columns]
        refuse_if_too_large(X.shape[1], X.shape[1])
        gram = np.zeros((X.shape[1],) * 2)
        for rows, run in X._runs():
            gram += run.gram(weights[rows], None, False)[0]
        return gram, X.transposed_times(weights) if with_sums else None

    def squares(self, weights: Array) -> Array:
        return np.sum([run.squares(weights[rows]) for rows, run in self._runs()], axis=0)

    def finite_rows(self, allow_nan: bool = False) -> Array:
        return storage_of(self.X).finite_rows(allow_nan)

    def less(self, shifts: Array) -> "NetMatrix":
        return NetMatrix(storage_of(self.X).less(shifts), self.indicators, self.effects)

    def with_columns(self, more: Array) -> "NetMatrix":
        effects = np.pad(self.effects, ((0, 0), (0, more.shape[1])))
        return NetMatrix(storage_of(self.X).with_columns(more), self.indicators, effects)

    def by_rows(self) -> "NetMatrix":
        return NetMatrix(storage_of(self.X).by_rows(), self.indicators, self.effects)

    def standard(self) -> Array:
        return self.dense()

    by_columns = standard

    def prefers_gram(self) -> bool:
        return self.shape[0] > self.shape[1]
