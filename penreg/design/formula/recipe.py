"""How a formula's columns are built from a data frame; the same code serves fitting and prediction."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.transforms import MOST_BYTES, MOST_COLUMNS

# One product of factors, each with its contrast matrix (levels, columns), or None if it is numeric.
Part = list[tuple[str, Array | None]]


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

    def fill(self, numbers: Array, evaluated: dict[str, Evaluated]) -> Array:
        """The design matrix, from the `copied` columns and the factors' values. Missing values give NaN."""
        X = np.empty((len(numbers), len(self.names)))
        X[:, as_slice(self.copied_at)] = numbers
        codes = {}
        for name, factor in self.factors.items():
            values = evaluated[name].values
            if factor.levels is not None:
                labels = pd.Series(values[:, 0]) if evaluated[name].is_numeric else values
                codes[name] = columns.codes_of(labels, factor.levels, repr(name))
            elif not evaluated[name].is_numeric:
                evaluated = {**evaluated, name: Evaluated(columns.as_numbers(values, repr(name))[:, None])}
        for first, part in self.parts:
            pieces = [
                evaluated[name].values if contrast is None else _coded(contrast, codes[name])
                for name, contrast in part
            ]
            block = reduce(_interact, pieces, np.ones((len(X), 1)))
            X[:, first : first + block.shape[1]] = block
        return X

    def evaluate(self, factors: list[Factor], frame: pd.DataFrame) -> list[Evaluated]:
        require_columns(frame, [name for factor in factors for name in factor.columns_read])
        return [factor.apply(frame) for factor in factors]

    def build(self, frame: pd.DataFrame) -> Array:
        """The design matrix of new rows."""
        require_columns(frame, self.copied)
        evaluated = dict(zip(self.factors, self.evaluate(list(self.factors.values()), frame)))
        return self.fill(numbers_of(frame, self.copied), evaluated)


def as_slice(positions: Array) -> slice | Array:
    """A slice where the positions are one run, since it is much the faster index."""
    run = len(positions) and positions[-1] - positions[0] == len(positions) - 1
    return slice(positions[0], positions[-1] + 1) if run else positions


def require_columns(frame: pd.DataFrame, needed: list[Any]) -> None:
    present = set(frame.columns)
    if absent := [name for name in dict.fromkeys(needed) if name not in present]:
        raise ValueError(f"The new data lack the column {listing(absent)}, which the model uses.")


def numbers_of(frame: pd.DataFrame, names: list[Any]) -> Array:
    part = frame.iloc[:, frame.columns.get_indexer(names)]
    if all(map(columns.is_plain_number, set(part.dtypes))):
        return part.to_numpy(dtype=float)
    return np.column_stack([columns.as_numbers(part[name], f"Column {name!r}") for name in names])


def _coded(contrast: Array, codes: Array) -> Array:
    return np.vstack([contrast, np.full(contrast.shape[1], np.nan)])[codes]


def _interact(left: Array, right: Array) -> Array:
    """Every product of a column of each; as in patsy, the left factor varies fastest."""
    return (right[:, :, None] * left[:, None, :]).reshape(len(left), right.shape[1] * left.shape[1])


def code_terms(
    terms: list[tuple[str, ...]], factors: dict[str, Factor], evaluated: dict[str, Evaluated], count: int
) -> dict[tuple[str, ...], list[tuple[list[str], Part]]]:
    """patsy's choice of contrasts and column names for these terms, from a stand-in for the data."""
    widths = {
        name: evaluated[name].values.shape[1] if factor.levels is None else len(factor.levels)
        for name, factor in factors.items()
    }
    _refuse_if_too_large(terms, widths, count)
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


def _refuse_if_too_large(terms: list[tuple[str, ...]], widths: dict[str, int], count: int) -> None:
    sizes = {":".join(term): math.prod(widths[name] for name in term) for term in terms}
    largest = max(sizes, key=sizes.__getitem__, default="")
    if sizes and (sizes[largest] > MOST_COLUMNS or 8 * count * sum(sizes.values()) > MOST_BYTES):
        raise ValueError(
            f"The term {largest!r} would expand to about {sizes[largest]:,} columns of {count:,} rows. The "
            f"limit is {MOST_COLUMNS:,} columns for one term and {MOST_BYTES // 2**30} GB for all "
            "expanded terms. Merge levels, or pass a scipy.sparse exog."
        )
