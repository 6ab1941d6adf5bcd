"""A design matrix that is one of SciPy's sparse arrays."""

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.storage.base import Storage, is_allowed


class SparseStorage(Storage):
    is_sparse = True

    def __init__(self, values: DesignMatrix) -> None:
        self.values, self.shape = values, values.shape

    def _take(self, columns: Array | None) -> DesignMatrix:
        return self.values if columns is None else self.values[:, columns]

    @property
    def nbytes(self) -> int:
        return self.values.data.nbytes + self.values.indices.nbytes

    def times(self, coefs: Array) -> Array:
        return (self.values @ coefs.T).T

    def transposed_times(self, rows: Array) -> Array:
        return (self.values.T @ rows.T).T

    def dense(self, columns: Array | None = None) -> Array:
        return self._take(columns).toarray()

    def gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        values = self._take(columns)
        return (values.T @ (sparse.diags_array(weights) @ values)).toarray(), values.T @ weights

    def squares(self, weights: Array) -> Array:
        return self.values.power(2).T @ weights

    def finite_rows(self, allow_nan: bool = False) -> Array:
        entries = self.values.tocoo()
        return np.bincount(entries.row[~is_allowed(entries.data, allow_nan)], minlength=self.shape[0]) == 0

    def less(self, shifts: Array) -> DesignMatrix:
        ones = sparse.csc_array(np.ones((self.shape[0], 1)))
        return sparse.csc_array(self.values - ones @ sparse.csc_array(shifts[None]))

    def with_columns(self, more: Array) -> DesignMatrix:
        return sparse.hstack([self.values, more], format="csc")

    def by_rows(self) -> DesignMatrix:
        return sparse.csr_array(self.values)

    def by_columns(self) -> DesignMatrix:
        return sparse.csc_array(self.values)

    def standard(self) -> DesignMatrix:
        return self.values
