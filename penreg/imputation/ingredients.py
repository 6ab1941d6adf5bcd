"""What a design matrix is made of, so that it can be made again with other values in its gaps."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._messages import silenced
from penreg._runs import runs
from penreg._typing import Array, DesignMatrix
from penreg.design.design import Design, Schema
from penreg.design.formula.recipe import Recipe, numbers_of

_RUN = 2048  # rows that stay in the cache


def is_gap(values: Array) -> Array:
    """In a factor's codes or numbers."""
    return values < 0 if values.ndim == 1 else np.asarray(np.isnan(values).any(axis=1))


@dataclass(frozen=True, eq=False)
class Ingredients:
    """A gap is NaN, or the code -1."""

    numbers: Array  # the columns that are copied as they are
    factors: dict[str, Array]  # each one's codes (n,), or its numbers (n, width)

    @classmethod
    def of(cls, design: Design) -> "Ingredients":
        recipe, source = design.schema.recipe, design.formula_rows
        if recipe is not None and source is not None:
            return cls(numbers_of(source.frame, recipe.copied)[source.kept], recipe.coded(source.evaluated))
        if sparse.issparse(design.X):
            raise ValueError("A sparse exog cannot be imputed. Pass exog.toarray(), or use missing='drop'.")
        return cls(design.X.copy(), {})

    def take(self, rows: Array) -> "Ingredients":
        return Ingredients(self.numbers[rows], {name: each[rows] for name, each in self.factors.items()})

    @property
    def has_gaps(self) -> Array:
        return np.logical_or.reduce([is_gap(each) for each in (self.numbers, *self.factors.values())])

    def matrix(
        self, schema: Schema, rows: Array, places: list[int], others: "Ingredients", is_fitted: bool = True
    ) -> DesignMatrix:
        """Of these rows, for which `others` has the numbers at some `places`, and some of the factors."""

        def numbers() -> Iterator[tuple[slice, Array]]:
            for run in runs(len(rows), _RUN):
                block = self.numbers[rows[run]]
                block[:, places] = others.numbers[run]
                yield run, block

        if schema.recipe is None:
            return np.vstack([block for _, block in numbers()])
        own = {name: each[rows] for name, each in self.factors.items() if name not in others.factors}
        return schema.recipe.matrix(numbers(), own | others.factors, len(rows), is_fitted)


def copied_names(schema: Schema) -> list[Hashable]:
    """The variable in each column of the ingredients' numbers."""
    return schema.names if schema.recipe is None else schema.recipe.copied


def inputs_of(design: Design, factor: str) -> dict[Hashable, pd.Series]:
    """The columns that a factor read, in the rows of the subset; the caller's own variables too."""
    assert design.formula_rows is not None
    found: dict[Hashable, Any] = {}
    for name, values in design.formula_rows.inputs[factor].items():
        found |= dict(values.items()) if isinstance(values, pd.DataFrame) else {name: values}
    return found


def coded_at(recipe: Recipe, factor: str, inputs: dict[Hashable, Array]) -> Array:
    """A factor's codes or numbers at other values of its variables."""
    with silenced():  # its warnings are about rows to predict
        return recipe.coded({factor: recipe.factors[factor].apply(pd.DataFrame(inputs))})[factor]
