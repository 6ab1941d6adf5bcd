"""How a formula's columns are built from a data frame; the same code serves fitting and prediction."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._messages import listing, silenced
from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.design import columns
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.products import Product, as_slice, matrix_of, to_be_coded
from penreg.design.formula.transforms import MOST_BYTES, MOST_COLUMNS

# One product of factors, each with its contrast matrix (levels, columns), or None if it is numeric.
Part = list[tuple[str, Array | None]]

_COPIED_ROWS = 2**15


@dataclass(eq=False)
class Recipe:
    """Plain numeric columns are copied in one step; every other term is a row of products."""

    names: list[str]
    copied: list[Hashable]
    copied_at: Array
    parts: list[tuple[int, Part]]  # the first column of each
    factors: dict[str, Factor]
    response: list[Factor]

    def variables(self) -> set[Hashable]:
        return {*self.copied, *(name for factor in self.factors.values() for name in factor.columns_read)}

    def coded(self, evaluated: dict[str, Evaluated]) -> dict[str, Array]:
        """Each factor's codes or numbers."""
        rows = {}
        for name, each in evaluated.items():
            values, is_numeric, levels = each.values, each.is_numeric, self.factors[name].levels
            if levels is not None:
                labels = pd.Series(values[:, 0]) if is_numeric else values
                rows[name] = columns.codes_of(labels, levels, repr(name)).astype(np.int32)
            else:
                rows[name] = values if is_numeric else columns.as_numbers(values, repr(name))[:, None]
        return rows

    def fill(
        self, frame: pd.DataFrame, rows: Array, evaluated: dict[str, Evaluated], is_fitted: bool
    ) -> DesignMatrix:
        """The design matrix of these rows, at which the factors were evaluated. Missing values give NaN."""
        return self.matrix(self._numbers(frame, rows), self.coded(evaluated), len(rows), is_fitted)

    def matrix(
        self, numbers: Iterable[tuple[slice, Array]], factors: dict[str, Array], count: int, is_fitted: bool
    ) -> DesignMatrix:
        """From the `copied` columns, in runs of rows, and what `coded` gives."""
        products = [
            Product(first, [(contrast, factors[name]) for name, contrast in part])
            for first, part in self.parts
        ]
        coded = to_be_coded(products, count, len(self.names), is_fitted)
        if is_fitted:
            self._refuse_if_too_large(set(products) - set(coded), count)
        return matrix_of(numbers, self.copied_at, products, coded, (count, len(self.names)))

    def _numbers(self, frame: pd.DataFrame, rows: Array) -> Iterator[tuple[slice, Array]]:
        """The `copied` columns in runs of rows, so that a large frame is not copied twice."""
        part = frame.iloc[:, frame.columns.get_indexer(self.copied)]
        if len(rows) <= _COPIED_ROWS or not _is_plain(part):  # what other columns hold shows only in all rows
            yield slice(None), as_floats(part)[as_slice(rows)]
            return
        for run in runs(len(rows), _COPIED_ROWS):
            yield run, as_floats(part.iloc[as_slice(rows[run])])

    def _refuse_if_too_large(self, dense: set[Product], count: int) -> None:
        if (size := 8 * count * sum(product.width for product in dense)) > MOST_BYTES:
            widest = max(dense, key=lambda product: (product.width, product.first))
            raise ValueError(
                f"The formula's dense columns, such as {self.names[widest.first]!r}, would take "
                f"{size / 2**30:.1f} GB for {count:,} rows, and the limit is {MOST_BYTES // 2**30} GB. "
                "Use fewer splines and products of numbers, or build the columns yourself and pass them "
                "as exog."
            )

    def evaluate(self, factors: list[Factor], frame: pd.DataFrame) -> list[Evaluated]:
        require_columns(frame, [name for factor in factors for name in factor.columns_read])
        return [factor.apply(frame) for factor in factors]

    def build(self, frame: pd.DataFrame) -> DesignMatrix:
        """The design matrix of new rows."""
        require_columns(frame, self.copied)
        evaluated = dict(zip(self.factors, self.evaluate(list(self.factors.values()), frame)))
        return self.fill(frame, np.arange(len(frame)), evaluated, is_fitted=False)

    def made_gaps(self, frame: pd.DataFrame) -> dict[str, Array]:
        """The rows in which a factor has no value though its variables have one, as the log of -99."""
        found = {}
        with silenced():  # building the rows has given any warnings
            for name, factor in self.factors.items():
                is_present = frame[list(factor.columns_read)].notna().all(axis=1).to_numpy()
                found[name] = factor.apply(frame).missing & is_present
        return {name: marks for name, marks in found.items() if marks.any()}


def require_columns(frame: pd.DataFrame, needed: list[Any]) -> None:
    present = set(frame.columns)
    if absent := [name for name in dict.fromkeys(needed) if name not in present]:
        raise ValueError(f"The new data lack the column {listing(absent)}, which the model uses.")


def numbers_of(frame: pd.DataFrame, names: list[Any]) -> Array:
    return as_floats(frame.iloc[:, frame.columns.get_indexer(names)])


def _is_plain(part: pd.DataFrame) -> bool:
    return all(map(columns.is_plain_number, set(part.dtypes)))


def as_floats(part: pd.DataFrame) -> Array:
    if _is_plain(part):
        return part.to_numpy(dtype=float)
    return np.column_stack([columns.as_numbers(part[name], f"Column {name!r}") for name in part.columns])


def code_terms(
    terms: list[tuple[str, ...]], factors: dict[str, Factor], evaluated: dict[str, Evaluated]
) -> dict[tuple[str, ...], list[tuple[list[str], Part]]]:
    """patsy's choice of contrasts and column names for these terms, from a stand-in for the data."""
    widths = {
        name: evaluated[name].values.shape[1] if factor.levels is None else len(factor.levels)
        for name, factor in factors.items()
    }
    _refuse_if_too_wide(terms, widths)
    stand_in: dict[str, Any] = {}
    for name, factor in factors.items():
        forced = evaluated[name].forced
        if factor.levels is None:
            stand_in[name] = np.zeros((1, widths[name]))
        else:
            stand_in[name] = patsy.builtins.C(factor.levels[:1], forced and forced.contrast, factor.levels)
    described = {term: patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms}
    try:
        info = patsy.design_matrix_builders([list(described.values())], lambda: iter([stand_in]), 0)[0]
    except patsy.PatsyError as error:
        raise ValueError(f"Cannot code the factors of the formula: {error.message}.") from None
    coded: dict[tuple[str, ...], list[tuple[list[str], Part]]] = {}
    all_names = info.column_names
    for term, description in described.items():
        first, coded[term] = info.term_slices[description].start, []
        for subterm in info.term_codings[description]:
            contrasts = {factor: coding.matrix for factor, coding in subterm.contrast_matrices.items()}
            part = [(factor.name(), contrasts.get(factor)) for factor in subterm.factors]
            coded[term].append((all_names[first : first + subterm.num_columns], part))
            first += subterm.num_columns
    return coded


def _refuse_if_too_wide(terms: list[tuple[str, ...]], widths: dict[str, int]) -> None:
    for term in terms:
        if (size := math.prod(widths[name] for name in term)) > MOST_COLUMNS:
            raise ValueError(
                f"The term {':'.join(term)!r} would expand to about {size:,} columns. The limit is "
                f"{MOST_COLUMNS:,} columns for one term. Merge levels, or pass a scipy.sparse exog."
            )
