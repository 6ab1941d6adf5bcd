"""What is asked of a design matrix X, however it is stored.

Every kind has `X.shape`, `X[rows]`, `X[:, columns]`, `X @ b` and `X.T @ r` itself. For the rest, ask
`storage_of(X)`.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from penreg._typing import Array, DesignMatrix


class Storage(ABC):
    """`columns=None` means all of them."""

    is_dense = is_sparse = False
    shape: tuple[int, int]

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """About what a copy of the rows takes."""

    @abstractmethod
    def times(self, coefs: Array) -> Array:
        """X b, for `coefs` of shape (p,) or (fits, p)."""

    @abstractmethod
    def transposed_times(self, rows: Array) -> Array:
        """X' r, for `rows` of shape (n,) or (fits, n)."""

    @abstractmethod
    def dense(self, columns: Array | None = None) -> Array:
        """Some columns as a new array, or all of them as one that the caller must not write to."""

    @abstractmethod
    def gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        """X' diag(weights) X; and X' weights, at least if it is asked for."""

    @abstractmethod
    def squares(self, weights: Array) -> Array:
        """The diagonal of X' diag(weights) X."""

    @abstractmethod
    def finite_rows(self, allow_nan: bool = False) -> Array: ...

    @abstractmethod
    def less(self, shifts: Array) -> DesignMatrix:
        """With a constant taken from each column. Those that it changes become dense."""

    @abstractmethod
    def with_columns(self, more: Array) -> DesignMatrix:
        """With the dense columns `more` (n, k) after its own."""

    @abstractmethod
    def by_rows(self) -> DesignMatrix:
        """In a form from which rows are quickly cut."""

    @abstractmethod
    def by_columns(self) -> DesignMatrix:
        """As an array or a CSC matrix, for a loop over the entries of a column."""

    @abstractmethod
    def standard(self) -> DesignMatrix:
        """As an array or a sparse matrix, which other packages can read."""

    def extreme_rows(self) -> Array | slice:
        """Rows among which every column has its least and its greatest value."""
        return slice(None)

    def prefers_gram(self) -> bool:
        """Whether `by_columns` would have to be made, and would be larger than the Gram matrix."""
        return False


class _Transposed(NamedTuple):
    X: Storage

    def __matmul__(self, rows: Array) -> Array:
        return self.X.transposed_times(rows.T).T


class OwnMatrix(Storage):
    """A kind of matrix that is its own storage, and so must offer `X.T @ r` itself."""

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)


def is_allowed(values: Array, allow_nan: bool) -> Array:
    return ~np.isinf(values) if allow_nan else np.isfinite(values)
