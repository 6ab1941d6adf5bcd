"""From a formula's products of factors to a design matrix: an array or, if that is large, codes."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from penreg._typing import Array, DesignMatrix
from penreg.storage.coded import CODE, Cells, CodedMatrix

# A fit uses codes from this much work for a dense Gram matrix, the rows times the squared columns. A GLM then
# saves more than the half second that it takes to load the compiled loops.
LEAST_CODED_WORK = 2**27
# From so many rows times columns (128 MB) codes are used for the sake of memory, also in rows to predict.
LEAST_CODED_CELLS = 2**24
COLUMNS_PER_CODE = 3  # in a Gram matrix, a term's codes cost as much as about so many dense columns
LEAST_SAVING = 1.5  # the columns, over their cost with codes; below it the array is as fast


@dataclass(frozen=True, eq=False)
class Product:
    """Each factor is a pair: its contrast matrix and codes (-1 if missing), or None and its values (n, w).

    The columns, from `first` on, are every product of a column of each factor. As in patsy, the first factor
    varies fastest.
    """

    first: int
    factors: list[tuple[Array | None, Array]]

    @property
    def widths(self) -> list[int]:
        return [(rows if contrast is None else contrast).shape[1] for contrast, rows in self.factors]

    @property
    def width(self) -> int:
        return math.prod(self.widths)

    @property
    def coded_cost(self) -> int:
        """In dense columns; each numeric column in the product needs the codes once."""
        numeric = [rows.shape[1] for contrast, rows in self.factors if contrast is None]
        return COLUMNS_PER_CODE * math.prod(numeric)

    def is_worth_coding(self, count: int) -> bool:
        """Not if it has few columns, or contrasts with more entries than its `count` dense rows."""
        contrasts = [contrast for contrast, _ in self.factors if contrast is not None]
        entries = math.prod(int(np.count_nonzero(contrast)) for contrast in contrasts)
        columns = math.prod(contrast.shape[1] for contrast in contrasts)
        return bool(contrasts) and self.width >= self.coded_cost and entries <= count * columns

    def dense(self, count: int) -> Array:
        pieces = [rows if contrast is None else _looked_up(contrast, rows) for contrast, rows in self.factors]
        return reduce(_interact, pieces, np.ones((count, 1)))

    def coded(self, count: int) -> tuple[list[Cells], DesignMatrix]:
        """A term of the basis for each numeric column, and the matrix from their cells to the columns."""
        cells, is_missing = np.zeros(count, dtype=np.int64), np.zeros(count, dtype=bool)
        contrasts, numeric = sparse.csr_array(np.ones((1, 1))), []
        for contrast, rows in self.factors:
            if contrast is None:
                numeric.append(rows)
            else:
                cells += np.int64(contrasts.shape[0]) * rows
                is_missing |= rows < 0
                contrasts = sparse.kron(sparse.csr_array(contrast), contrasts, format="csr")
        contrasts.eliminate_zeros()
        cells[is_missing] = 0
        codes = cells.astype(CODE)
        if not numeric and not is_missing.any():
            return [Cells(codes, contrasts.shape[0])], contrasts
        values = reduce(_interact, numeric, np.where(is_missing, np.nan, 1.0)[:, None])
        terms = [Cells(codes, contrasts.shape[0], np.ascontiguousarray(column)) for column in values.T]
        # Here the numeric factors vary slowest, wherever they stand in the product.
        order = np.argsort([contrast is None for contrast, _ in self.factors], kind="stable")
        places = np.arange(self.width).reshape(self.widths, order="F").transpose(order).ravel(order="F")
        return terms, sparse.block_diag([contrasts] * len(terms), format="csr")[:, np.argsort(places)]


def _looked_up(contrast: Array, codes: Array) -> Array:
    rows = contrast[codes].astype(float, copy=False)
    rows[codes < 0] = np.nan
    return rows


def _interact(left: Array, right: Array) -> Array:
    return (right[:, :, None] * left[:, None, :]).reshape(len(left), right.shape[1] * left.shape[1])


def as_slice(positions: Array) -> slice | Array:
    """A slice where the positions are one run, since it is much the faster index."""
    run = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if run else positions


def to_be_coded(products: list[Product], count: int, width: int, is_fitted: bool) -> list[Product]:
    """Those to keep as codes in a matrix of `count` rows and `width` columns; none, if it is better dense."""
    is_large = count * width >= LEAST_CODED_CELLS
    if not (is_large or (is_fitted and count * width**2 >= LEAST_CODED_WORK)):
        return []
    coded = [product for product in products if product.is_worth_coding(count)]
    cost = width - sum(product.width - product.coded_cost for product in coded)
    return coded if is_large or width >= LEAST_SAVING * cost else []


def matrix_of(
    numbers: Iterable[tuple[slice, Array]], numbers_at: Array, products: list[Product], coded: list[Product],
    shape: tuple[int, int],
) -> DesignMatrix:  # fmt: skip
    """The `numbers`, given for runs of rows, go to the columns `numbers_at`. The products fill the rest."""
    count, width = shape
    is_dense = np.ones(width, dtype=bool)
    for product in coded:
        is_dense[product.first : product.first + product.width] = False
    place = np.cumsum(is_dense) - 1
    X = np.empty((count, np.count_nonzero(is_dense)), order="F" if coded else "C")
    for rows, values in numbers:
        X[rows, as_slice(place[numbers_at])] = values
    for product in products:
        if product.width and is_dense[product.first]:
            X[:, place[product.first] : place[product.first] + product.width] = product.dense(count)
    if not coded:
        return X
    terms, codings = zip(*(product.coded(count) for product in coded))
    coding = sparse.block_diag([sparse.eye_array(X.shape[1]), *codings], format="csr")
    columns = [np.flatnonzero(is_dense), *(each.first + np.arange(each.width) for each in coded)]
    coding = coding[:, np.argsort(np.concatenate(columns))]
    # So few cells keep a cross-tabulation of two terms well below the length of the data.
    return CodedMatrix(X.T, [term for some in terms for term in some], coding).joined(math.sqrt(count) / 2)
