"""A design matrix whose factors are kept as codes.

X = B @ coding. The basis B has some dense `numbers`, and then an indicator column for each cell of each
term, such as a level of a factor or a pair of levels. A row is in one cell of a term, so B needs a code for
each row and term. The small matrix `coding` holds the contrasts, and takes up any later choice or mixture of
the columns. A Gram matrix is coding' (B'WB) coding, where B'WB is a set of cross-tabulations.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.storage.base import OwnMatrix, is_allowed
from penreg.storage.dense import DenseStorage

CODE = np.uint32  # without a sign, compiled loops need not allow for an index from the end
_CHUNK_ROWS = 2**13  # they stay in the cache, and sums by chunks round less than one running sum
_DENSE_SHARE = 0.05  # of nonzero entries, above which a product with `coding` is faster by BLAS
_MOST_LOOPED_NUMBERS = 32  # dense columns; the products among more of them are faster by BLAS
_ONES = np.zeros(0)  # as the kernels take them


def _kernels() -> ModuleType:
    from penreg.storage import kernels  # here, so that only large data import numba

    return kernels


@dataclass(frozen=True, eq=False)
class Cells:
    """One term of the basis: row i has values[i], or else 1, in column codes[i] of `count`."""

    codes: Array
    count: int
    values: Array | None = None

    def rows(self, rows: Array | slice) -> "Cells":
        values = None if self.values is None else np.ascontiguousarray(self.values[rows])
        return Cells(np.ascontiguousarray(self.codes[rows]), self.count, values)

    @property
    def for_kernels(self) -> tuple[Array, Array]:
        return self.codes, _ONES if self.values is None else self.values


class CodedMatrix(OwnMatrix):
    """`numbers` (d, n) has a row for each dense column of the basis. Nothing here is ever written to."""

    def __init__(self, numbers: Array, terms: list[Cells], coding: DesignMatrix) -> None:
        self.numbers, self.terms = np.ascontiguousarray(numbers), terms
        self.coding = coding if isinstance(coding, sparse.csr_array) else sparse.csr_array(coding)
        self.coding.sum_duplicates()  # SciPy would sort it at some later step, and so change the rounding
        self.shape = numbers.shape[1], coding.shape[1]
        self._starts = np.cumsum([len(numbers), *(term.count for term in terms)])

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Without the dense copy that `standard` keeps."""
        return CodedMatrix, (self.numbers, self.terms, self.coding)

    def _spans(self) -> Iterator[tuple[Cells, slice]]:
        """Each term, with its columns of the basis."""
        return zip(self.terms, map(slice, self._starts[:-1], self._starts[1:]))

    # The operators that arrays and sparse matrices have.

    def __getitem__(self, index: Any) -> "CodedMatrix":
        rows, columns = index if isinstance(index, tuple) else (index, None)
        X = self if columns is None else self._recoded(self.coding[:, columns])
        if isinstance(rows, slice):
            if rows == slice(None):
                return X
            numbers = X.numbers[:, rows]
        else:
            rows = np.flatnonzero(rows) if rows.dtype == bool else rows
            numbers = X.numbers.take(rows, axis=1)
        return CodedMatrix(numbers, [term.rows(rows) for term in X.terms], X.coding)

    def __matmul__(self, right: Any) -> Any:
        if sparse.issparse(right):
            return self._recoded(self.coding @ right)
        return self.times(np.asarray(right).T).T

    def _recoded(self, coding: DesignMatrix) -> "CodedMatrix":
        """Other columns from the same basis, less the parts of it that they do not use."""
        is_used, numbers = np.diff(coding.indptr) > 0, self.numbers
        is_kept, terms = np.ones(len(is_used), dtype=bool), []
        if 4 * np.count_nonzero(used := is_used[: len(numbers)]) <= len(numbers):  # else not worth a copy
            numbers, is_kept[: len(used)] = numbers[used], used
        for term, span in self._spans():
            is_kept[span] = is_needed = bool(is_used[span].any())
            terms += [term] * is_needed
        return CodedMatrix(numbers, terms, coding if is_kept.all() else coding[np.flatnonzero(is_kept)])

    @property
    def nbytes(self) -> int:
        return self.numbers.nbytes + sum(each.nbytes for term in self.terms for each in term.for_kernels)

    def joined(self, most_cells: float) -> "CodedMatrix":
        """The same matrix in fewer terms, and so fewer passes: small ones share a code for their cells."""
        spans = sorted(self._spans(), key=lambda pair: -pair[0].count)
        found: list[tuple[Cells, DesignMatrix]] = []
        for term, coding in ((term, self.coding[span]) for term, span in spans):
            for i, (other, others_coding) in enumerate(found):
                count = term.count * other.count
                if term.values is None and other.values is None and count <= most_cells:
                    own, others = np.divmod(np.arange(count), other.count)
                    codes = term.codes * CODE(other.count) + other.codes
                    found[i] = Cells(codes, count), coding[own] + others_coding[others]
                    break
            else:
                found.append((term, coding))
        codings = [self.coding[: len(self.numbers)], *(coding for _, coding in found)]
        return CodedMatrix(self.numbers, [term for term, _ in found], sparse.vstack(codings, format="csr"))

    def times(self, coefs: Array) -> Array:
        effects = (self.coding @ np.atleast_2d(coefs).T).T
        totals = np.ascontiguousarray(effects[:, : len(self.numbers)]) @ self.numbers
        for term, span in self._spans():
            _kernels().add_effects(totals, np.ascontiguousarray(effects[:, span]), *term.for_kernels)
        return totals[0] if coefs.ndim == 1 else totals

    def transposed_times(self, rows: Array) -> Array:
        stacked = np.ascontiguousarray(np.atleast_2d(rows), dtype=float)
        if stacked.shape[1] != self.shape[0]:
            raise ValueError(f"{stacked.shape[1]} values cannot multiply {self.shape[0]} rows.")
        sums = [stacked @ self.numbers.T, *(np.zeros((len(stacked), term.count)) for term in self.terms)]
        for term, by_cell in zip(self.terms, sums[1:]):
            _kernels().sum_by_cell(by_cell, stacked, *term.for_kernels)
        product = (self._decoding @ np.hstack(sums).T).T
        return product[0] if rows.ndim == 1 else product

    @cached_property
    def _decoding(self) -> DesignMatrix:
        return self.coding.T

    def dense(self, columns: Array | None = None) -> Array:
        coding = self.coding if columns is None else self.coding[:, columns]
        block = coding[: len(self.numbers)].T @ self.numbers  # sparse, so a NaN stays in its own columns
        column = np.empty(self.shape[0])
        for term, span in self._spans():
            contrasts = coding[span]
            reached = np.unique(contrasts.indices)
            for j, by_cell in zip(reached, contrasts[:, reached].T.toarray(order="C")):
                _kernels().look_up(column, by_cell, term.codes)
                with np.errstate(invalid="ignore"):
                    block[j] += column if term.values is None else column * term.values
        return block.T

    def gram(self, weights: Array, columns: Array | None, with_sums: bool) -> tuple[Array, Array | None]:
        coding = self.coding if columns is None else self.coding[:, columns]
        used = np.flatnonzero(np.diff(coding.indptr))
        table, coding = self._basis_gram(weights, used), coding[used].T
        if coding.nnz > _DENSE_SHARE * np.prod(coding.shape):
            coding = coding.toarray()
        gram = coding @ (coding @ table[1:, 1:]).T
        return (gram + gram.T) / 2, coding @ table[1:, 0]

    def _basis_gram(self, weights: Array, used: Array) -> Array:
        """Of a column of ones and the `used` columns of the basis."""
        dense = used[used < len(self.numbers)]
        width = size = 1 + len(dense)
        wanted, lookups = [np.arange(width)], []
        for term, span in self._spans():
            if len(cells := used[(used >= span.start) & (used < span.stop)] - span.start):
                wanted.append(size + np.arange(len(cells)))
                lookup = np.full(term.count, size + len(cells), CODE)  # one spare column takes all the others
                lookup[cells], size = wanted[-1], size + len(cells) + 1
                lookups.append((term, lookup))
        # Counts are exact, where a long sum of one fraction drifts enough to hide a collinearity.
        unit = weights[0] if weights.min() == weights.max() != 0 else 1.0
        table, step = np.zeros((size, size)), min(max(_CHUNK_ROWS, size**2 // 16), self.shape[0])
        places, values = np.empty((len(lookups), step), CODE), np.ones((len(lookups), step))
        is_looped = len(dense) <= _MOST_LOOPED_NUMBERS
        for first in range(0, self.shape[0], step):
            rows = slice(first, first + step)
            part = weights[rows] / unit
            for t, (term, lookup) in enumerate(lookups):
                _kernels().look_up(places[t], lookup, term.codes[rows])
                if term.values is not None:
                    values[t, : len(part)] = term.values[rows]
            added = np.zeros_like(table) if first else table
            _kernels().cross_tabulate(added, part, self.numbers, dense, first, places, values, is_looped)
            if first:
                table += added
        table *= unit
        if not is_looped:
            table[1:width, 1:width] = DenseStorage(self.numbers.T).gram(weights, dense, False)[0]
        kept = np.concatenate(wanted)
        table = np.tril(table.take(kept, 0).take(kept, 1))
        return table + np.tril(table, -1).T

    def _mixed_columns(self) -> Array:
        """Those that are not within one term, or one column of numbers."""
        d, entries = len(self.numbers), self.coding.tocoo()
        owners = np.where(
            entries.row < d, entries.row, d + np.searchsorted(self._starts, entries.row, "right")
        )
        any_owner = np.zeros(self.shape[1], dtype=int)
        any_owner[entries.col] = owners
        return np.unique(entries.col[owners != any_owner[entries.col]])

    def extreme_rows(self) -> Array | slice:
        if len(self._mixed_columns()):
            return slice(None)
        rows = [self.numbers.argmin(axis=1), self.numbers.argmax(axis=1)]
        for term in self.terms:
            if term.values is None:
                orders = [np.arange(self.shape[0])]
            else:
                orders = [rising := np.argsort(term.values), rising[::-1]]
            rows += [order[np.unique(term.codes[order], return_index=True)[1]] for order in orders]
        return np.unique(np.concatenate(rows))

    def squares(self, weights: Array) -> Array:
        """Only mixed columns need a cross-tabulation."""
        of_basis = [DenseStorage(self.numbers.T).squares(weights)]
        for term in self.terms:
            squared = weights if term.values is None else weights * term.values**2
            of_basis.append(np.bincount(term.codes, squared, term.count))
        squares = self.coding.power(2).T @ np.concatenate(of_basis)
        if len(mixed := self._mixed_columns()):
            squares[mixed] = self.gram(weights, mixed, False)[0].diagonal()
        return squares

    def finite_rows(self, allow_nan: bool = False) -> Array:
        finite = np.ones(self.shape[0], dtype=bool)
        for values in [*self.numbers, *(term.values for term in self.terms if term.values is not None)]:
            finite &= is_allowed(values, allow_nan)
        return finite

    def less(self, shifts: Array) -> "CodedMatrix":
        moved, order = np.flatnonzero(shifts), np.arange(self.shape[1])
        order[moved] = self.shape[1] + np.arange(len(moved))
        return self.with_columns(self.dense(moved) - shifts[moved])[:, order]

    def with_columns(self, more: Array) -> "CodedMatrix":
        coding = sparse.block_array([[None, sparse.eye_array(more.shape[1])], [self.coding, None]])
        return CodedMatrix(np.vstack([more.T, self.numbers]), self.terms, coding)

    def by_rows(self) -> "CodedMatrix":
        return self

    def by_columns(self) -> DesignMatrix:
        n, parts = self.shape[0], [sparse.csr_array(self.numbers.T)]
        for term in self.terms:
            values = np.ones(n) if term.values is None else term.values
            parts.append(sparse.csr_array((values, term.codes, np.arange(n + 1)), shape=(n, term.count)))
        return sparse.csc_array(sparse.hstack(parts, format="csr") @ self.coding)

    def prefers_gram(self) -> bool:
        reach = np.diff(self.coding.indptr)  # the columns in which each column of the basis has a part
        in_a_row = reach[: len(self.numbers)].sum() + sum(reach[span].mean() for _, span in self._spans())
        return bool(in_a_row * self.shape[0] > self.shape[1] ** 2)

    def standard(self) -> Array:
        return self._whole

    @cached_property
    def _whole(self) -> Array:
        return self.dense()


def checked(numbers: Array, terms: list[Cells], coding: DesignMatrix) -> CodedMatrix:
    """From the parts in a file. The kernels would follow a code that is out of range."""
    for term in terms:
        is_whole = (
            term.codes.shape
            == numbers.shape[1:]
            == np.shape(term.codes if term.values is None else term.values)
        )
        if not (is_whole and term.codes.dtype == CODE and term.codes.max(initial=0) < term.count):
            raise ValueError("the codes of a factor do not fit its levels or the rows")
    if numbers.ndim != 2 or coding.shape[0] != len(numbers) + sum(term.count for term in terms):
        raise ValueError("the contrasts do not fit the factors")
    return CodedMatrix(numbers, terms, coding)
