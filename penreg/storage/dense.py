"""A design matrix that is a NumPy array."""

import numpy as np

from penreg._threads import WIDE_GRAM, on_users_threads, threads_for_gram
from penreg._typing import Array
from penreg.storage.base import Storage, is_allowed

_CHUNK_CELLS = 2**18
# A tall Gram matrix of so many multiplications takes tens of milliseconds, and is shared among threads.
_LARGE_GRAM, _ROWS_PER_COLUMN, _PARTS = 5e8, 50, 8


class DenseStorage(Storage):
    is_dense = True

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def times(self, coefs: Array) -> Array:
        return coefs @ self.values.T

    def transposed_times(self, rows: Array) -> Array:
        return rows @ self.values

    def dense(self, columns: Array | None = None) -> Array:
        return self.values if columns is None else self.values[:, columns]

    def gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        n, width = self.shape[0], self.shape[1] if columns is None else len(columns)
        if n * width**2 < _LARGE_GRAM or n < _ROWS_PER_COLUMN * width or width >= WIDE_GRAM:
            with threads_for_gram(n, width):
                return self._gram(weights, columns, with_sums)
        # The parts do not depend on the number of threads, so neither does the rounding.
        step = -(-n // _PARTS)
        grams, sums = zip(*on_users_threads(
            lambda rows: DenseStorage(self.values[rows])._gram(weights[rows], columns, with_sums),
            [slice(first, first + step) for first in range(0, n, step)],
        ))  # fmt: skip
        return np.sum(grams, axis=0), np.sum(sums, axis=0) if with_sums else None

    def _gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        (n, p), lowest = self.shape, weights.min()
        if columns is None and lowest == weights.max():
            return lowest * (self.values.T @ self.values), weights @ self.values if with_sums else None
        width = p if columns is None else len(columns)
        step = max(256, _CHUNK_CELLS // max(width, 1))
        gram, sums = np.zeros((width, width)), np.zeros(width)
        for first in range(0, n, step):
            block, part = self.values[first : first + step], weights[first : first + step]
            if columns is not None:
                block = block[:, columns]
            if with_sums:
                sums += part @ block
            if lowest >= 0:
                block = block * np.sqrt(part)[:, None]
                gram += block.T @ block  # NumPy sees the symmetry and does half the work
            else:
                gram += block.T @ (block * part[:, None])
        return gram, sums if with_sums else None

    def squares(self, weights: Array) -> Array:
        if weights.min() == weights.max():
            return np.einsum("ij,ij->j", self.values, self.values) * weights[0]
        return np.einsum("ij,ij,i->j", self.values, self.values, weights)

    def finite_rows(self, allow_nan: bool = False) -> Array:
        return np.asarray(is_allowed(self.values, allow_nan).all(axis=1))

    def less(self, shifts: Array) -> Array:
        return self.values - shifts

    def with_columns(self, more: Array) -> Array:
        return np.hstack([self.values, more])

    def standard(self) -> Array:
        return self.values

    by_rows = by_columns = standard
