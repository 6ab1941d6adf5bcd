"""The standardized design matrix, however it is stored, without a standardized copy."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.storage.base import Storage
from penreg.storage.kinds import storage_of

BLOCK_CELLS = 2**21  # 16 MB: the most of a tall dense array that is made at once
_FEW_COLUMNS = 64
_MOST_EXPANDED_CELLS = 2**24  # of a matrix that is not dense; up to here its dense columns are faster


def row_blocks(n: int, width: int) -> list[slice]:
    """Runs of rows, each of which is small as a dense array of this width."""
    step = max(1, BLOCK_CELLS // max(width, 1))
    return runs(n, step)


class Matrix:
    """Z = (values - centre) * gain. With `centre` None, the values are Z already."""

    def __init__(self, values: DesignMatrix, centre: Array | None = None, gain: Array | None = None) -> None:
        self.values, self.centre, self.gain = values, centre, np.ones(0) if gain is None else gain
        self.n, self.p = values.shape
        self.is_sparse = self.storage.is_sparse

    @property
    def storage(self) -> Storage:
        return storage_of(self.values)

    def times(self, coefs: Array) -> Array:
        """Z b, for `coefs` of shape (p,) or (fits, p)."""
        if self.centre is None:
            return self.storage.times(coefs)
        coefs = coefs * self.gain
        eta = self.storage.times(coefs)
        eta -= (coefs @ self.centre)[..., None]
        return eta

    def transposed_times(self, rows: Array) -> Array:
        """Z' r, for `rows` of shape (n,) or (fits, n)."""
        product = self.storage.transposed_times(rows)
        if self.centre is not None:
            product -= rows.sum(axis=-1)[..., None] * self.centre
            product *= self.gain
        return product

    def _is_quicker_expanded(self, columns: Array) -> bool:
        """A search cuts a few columns many times, and with few rows a cut from codes is all overhead."""
        is_coded = not (self.storage.is_dense or self.is_sparse)
        return is_coded and self.n * self.p <= BLOCK_CELLS and len(columns) <= _FEW_COLUMNS

    @cached_property
    def _expanded(self) -> Array:
        return np.asfortranarray(self.dense())

    def dense(self, columns: Array | None = None) -> Array:
        """Some columns of Z as an array, which the caller must not write to."""
        if columns is not None and self._is_quicker_expanded(columns):
            return self._expanded[:, columns]
        block, index = self.storage.dense(columns), slice(None) if columns is None else columns
        if self.centre is None:
            return block
        block = np.subtract(block, self.centre[index], out=None if block is self.values else block)
        block *= self.gain[index]
        return block

    def take(self, columns: Array) -> "Matrix":
        if len(columns) == self.p and (np.diff(columns) > 0).all():
            return self
        if self.storage.is_dense or self._is_quicker_expanded(columns):
            return Matrix(self.dense(columns))
        scaling = () if self.centre is None else (self.centre[columns], self.gain[columns])
        return Matrix(self.values[:, columns], *scaling)

    def rows(self, rows: Array | slice) -> "Matrix":
        return Matrix(self.values[rows], self.centre, self.gain)

    def by_rows(self) -> "Matrix":
        """The same, in a form from which rows are quickly cut."""
        return Matrix(self.storage.by_rows(), self.centre, self.gain)

    def by_columns(self) -> "Matrix":
        """The same, with values that are an array or a CSC matrix."""
        return Matrix(self.storage.by_columns(), self.centre, self.gain)

    def with_columns(self, more: Array) -> "Matrix":
        """With the dense columns `more` (n, k), as they are, after its own."""
        zeros = np.zeros(more.shape[1])
        scaling = (
            () if self.centre is None else (np.append(self.centre, zeros), np.append(self.gain, zeros + 1))
        )
        return Matrix(self.storage.with_columns(more), *scaling)

    def in_blocks(self, width: int) -> Iterator[tuple[slice, "Matrix"]]:
        """Its `row_blocks`, from each of which the caller makes an array of this width."""
        blocks = row_blocks(self.n, width)
        if len(blocks) == 1:
            yield blocks[0], self
        else:
            whole = self.by_rows()
            yield from ((rows, whole.rows(rows)) for rows in blocks)

    def column_blocks(self, columns: Array | None = None) -> list[Array]:
        """The columns, a few at a time where all of them would be large to make dense."""
        columns = np.arange(self.p) if columns is None else columns
        if self.storage.is_dense or self.n * len(columns) <= _MOST_EXPANDED_CELLS:
            return [columns]
        return [columns[block] for block in row_blocks(len(columns), self.n)]

    def quadratic_form(self, times: Callable[[Array], Array], columns: Array | None = None) -> Array:
        """Z' A Z over the columns, for the symmetric (n, n) matrix A by which `times` multiplies rows."""
        Z = self if columns is None else self.take(columns)
        form = np.vstack([Z.transposed_times(times(Z.dense(some).T)) for some in Z.column_blocks()])
        return (form + form.T) / 2

    def squared_row_norms(self, transform: Array) -> Array:
        """Of Z @ transform."""
        squares = np.zeros(self.n)
        for rows, part in self.in_blocks(transform.shape[1]):
            block = part.times(transform.T)
            squares[rows] = np.einsum("ji,ji->i", block, block)
        return squares

    def gram(self, weights: Array, columns: Array | None = None) -> Array:
        """Z' diag(weights) Z over the given columns."""
        if columns is not None and len(columns) == self.p:
            return self.take(columns).gram(weights)
        gram, sums = self.storage.gram(weights, columns, with_sums=self.centre is not None)
        if self.centre is not None:
            index = slice(None) if columns is None else columns
            centre, gain = self.centre[index], self.gain[index]
            cross = np.outer(centre, sums - 0.5 * weights.sum() * centre)
            gram -= cross + cross.T
            gram *= np.outer(gain, gain)
        return gram

    def squared_norms(self, weights: Array) -> Array:
        """The diagonal of `gram(weights)`."""
        squares = self.storage.squares(weights)
        if self.centre is None:
            return squares
        sums = self.storage.transposed_times(weights)
        return np.maximum(squares - self.centre * (2 * sums - weights.sum() * self.centre), 0) * self.gain**2
