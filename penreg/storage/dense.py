"""A design matrix that is a NumPy array."""

import numpy as np

from penreg._runs import runs
from penreg._threads import WIDE_GRAM, on_users_threads, threads_for_gram
from penreg._typing import Array
from penreg.storage.base import Storage, is_allowed

_CHUNK_CELLS = 2**18
# A tall Gram matrix of so many multiplications takes tens of milliseconds, and is shared among threads.
_LARGE_GRAM, _ROWS_PER_COLUMN, _PARTS = 5e8, 50, 8
_LEAST_TILED_ROWS, _TILED_COLUMNS, _TILED_FITS = 2**10, range(32, 256), range(1, 38)
_TILED_CUT_FITS, _LARGEST_UNPACKED = range(2, 9), 1e6  # the second counts multiplications
_SHORT_TILE, _LONG_TILE = 32, 256  # rows; OpenBLAS does not repack for such small products


def _by_tile(rows: Array, length: int) -> Array:
    """(fits, n) as a view (tiles, fits, length)."""
    return rows.reshape(len(rows), -1, length).swapaxes(0, 1)


class DenseStorage(Storage):
    is_dense = True

    def __init__(self, values: Array) -> None:
        self.values, self.shape = values, values.shape

    @property
    def nbytes(self) -> int:
        return self.values.nbytes

    def times(self, coefs: Array) -> Array:
        if not self._is_tiled(coefs):
            return coefs @ self.values.T
        tiles, end = self._tiles(_SHORT_TILE)
        product = np.empty((len(coefs), self.shape[0]), np.result_type(coefs, self.values))
        np.matmul(coefs, tiles.mT, out=_by_tile(product[:, :end], _SHORT_TILE))
        product[:, end:] = coefs @ self.values[end:].T
        return product

    def transposed_times(self, rows: Array) -> Array:
        if not (self._is_tiled(rows) or self._is_tiled_by_columns(rows)):
            return rows @ self.values
        tiles, end = self._tiles(_LONG_TILE)
        by_tile = _by_tile(rows[:, :end], _LONG_TILE) @ tiles
        return by_tile.sum(axis=0, dtype=float) + rows[:, end:] @ self.values[end:]

    def _is_tiled(self, fits: Array) -> bool:
        """BLAS repacks a large matrix before a product, which with few fits takes longer than the product."""
        is_tall = self.shape[0] >= _LEAST_TILED_ROWS and self.shape[1] in _TILED_COLUMNS
        return is_tall and fits.ndim == 2 and len(fits) in _TILED_FITS and self.values.flags.c_contiguous

    def _is_tiled_by_columns(self, fits: Array) -> bool:
        """Columns that were cut from a matrix lie one after another. Only sums over their rows gain."""
        (n, p), is_few = self.shape, fits.ndim == 2 and len(fits) in _TILED_CUT_FITS
        is_repacked = n >= _LEAST_TILED_ROWS and fits.size * p > _LARGEST_UNPACKED
        return is_few and is_repacked and p < _TILED_COLUMNS.stop and self.values.flags.f_contiguous

    def _tiles(self, length: int) -> tuple[Array, int]:
        """The rows in tiles of this length, and how many rows those hold."""
        end = self.shape[0] // length * length
        return self.values[:end].reshape(-1, length, self.shape[1]), end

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
            runs(n, step),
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
                # `take` is the faster, but would first copy an array in any other order.
                block = block.take(columns, axis=1) if block.flags.c_contiguous else block[:, columns]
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
