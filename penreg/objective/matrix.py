"""The standardized design matrix, dense or sparse, without a standardized copy."""

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix

_CHUNK_CELLS = 2**18


class Matrix:
    """Z = (values - centre) * gain. With `centre` None, the values are Z already."""

    def __init__(self, values: DesignMatrix, centre: Array | None = None, gain: Array | None = None) -> None:
        self.values, self.centre, self.gain = values, centre, np.ones(0) if gain is None else gain
        self.n, self.p = values.shape
        self.is_sparse = sparse.issparse(values)

    def times(self, coefs: Array) -> Array:
        """Z b, for `coefs` of shape (p,) or (fits, p)."""
        if self.centre is not None:
            coefs = coefs * self.gain
        eta = (self.values @ coefs.T).T if self.is_sparse else coefs @ self.values.T
        if self.centre is not None:
            eta -= (coefs @ self.centre)[..., None]
        return eta

    def transposed_times(self, rows: Array) -> Array:
        """Z' r, for `rows` of shape (n,) or (fits, n)."""
        product = (self.values.T @ rows.T).T if self.is_sparse else rows @ self.values
        if self.centre is not None:
            product -= rows.sum(axis=-1)[..., None] * self.centre
            product *= self.gain
        return product

    def dense(self, columns: Array | None = None) -> Array:
        """Some columns of Z as an array, which the caller must not write to."""
        index = slice(None) if columns is None else columns
        block = self.values[:, index]
        if self.is_sparse:
            block = block.toarray()
        if self.centre is None:
            return block
        block = np.subtract(block, self.centre[index], out=None if columns is None else block)
        block *= self.gain[index]
        return block

    def take(self, columns: Array) -> "Matrix":
        if len(columns) == self.p and (np.diff(columns) > 0).all():
            return self
        if not self.is_sparse:
            return Matrix(self.dense(columns))
        scaling = () if self.centre is None else (self.centre[columns], self.gain[columns])
        return Matrix(self.values[:, columns], *scaling)

    def rows(self, rows: Array) -> "Matrix":
        return Matrix(self.values[rows], self.centre, self.gain)

    def squared_row_norms(self, transform: Array) -> Array:
        """Of Z @ transform, which is made a few columns at a time."""
        step, squares = max(1, 8 * _CHUNK_CELLS // self.n), np.zeros(self.n)
        for first in range(0, transform.shape[1], step):
            block = self.times(transform.T[first : first + step])
            squares += np.einsum("ji,ji->i", block, block)
        return squares

    def gram(self, weights: Array, columns: Array | None = None) -> Array:
        """Z' diag(weights) Z over the given columns."""
        if columns is not None and (self.is_sparse or len(columns) == self.p):
            return self.take(columns).gram(weights)
        if self.is_sparse:
            gram = (self.values.T @ (sparse.diags_array(weights) @ self.values)).toarray()
            sums = self.values.T @ weights
        else:
            gram, sums = self._dense_gram(weights, columns)
        if self.centre is not None:
            index = slice(None) if columns is None else columns
            centre, gain = self.centre[index], self.gain[index]
            cross = np.outer(centre, sums - 0.5 * weights.sum() * centre)
            gram -= cross + cross.T
            gram *= np.outer(gain, gain)
        return gram

    def _dense_gram(self, weights: Array, columns: Array | None) -> tuple[Array, Array | None]:
        """Of the stored values; with their weighted sums where those are needed for centring."""
        centred = self.centre is None
        lowest = weights.min()
        if columns is None and lowest == weights.max():
            return lowest * (self.values.T @ self.values), None if centred else weights @ self.values
        width = self.p if columns is None else len(columns)
        step = max(256, _CHUNK_CELLS // max(width, 1))
        gram, sums = np.zeros((width, width)), np.zeros(width)
        for first in range(0, self.n, step):
            block, part = self.values[first : first + step], weights[first : first + step]
            if columns is not None:
                block = block[:, columns]
            if not centred:
                sums += part @ block
            if lowest >= 0:
                block = block * np.sqrt(part)[:, None]
                gram += block.T @ block  # NumPy sees the symmetry and does half the work
            else:
                gram += block.T @ (block * part[:, None])
        return gram, sums

    def squared_norms(self, weights: Array) -> Array:
        """The diagonal of `gram(weights)`."""
        if self.is_sparse:
            squares = self.values.power(2).T @ weights
        else:
            squares = np.einsum("ij,ij,i->j", self.values, self.values, weights)
        if self.centre is None:
            return squares
        sums = self.values.T @ weights
        return np.maximum(squares - self.centre * (2 * sums - weights.sum() * self.centre), 0) * self.gain**2
