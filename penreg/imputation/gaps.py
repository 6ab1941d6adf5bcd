"""A model's predictors as they were observed, and their completion by chained equations."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from penreg._typing import Array, DesignMatrix
from penreg.design.design import Observations, Schema
from penreg.imputation.chained import Equations, Variable
from penreg.imputation.ingredients import Ingredients, coded_at, copied_names, is_gap
from penreg.imputation.stack import Layout, Stack
from penreg.storage.kinds import storage_of

Donors = dict[Hashable, Array]  # for each variable, the donors (imputations, gaps) of its values


@dataclass(frozen=True, eq=False)
class Gaps:
    """All that it takes to impute again, as a resample does."""

    ingredients: Ingredients
    inputs: dict[Hashable, Array]  # the variables that the factors with gaps read
    equations: Equations
    count: int  # of imputations

    def take(self, rows: Array) -> "Gaps":
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Gaps(self.ingredients.take(rows), inputs, self.equations.take(rows), self.count)

    def stack(self, schema: Schema, observations: Observations, donors: Donors, copies_all: bool) -> Stack:
        """The `observations` give all but the design matrix."""
        layout = Layout.of(self.count, self.ingredients.has_gaps | copies_all)
        X = self.completed(schema, layout, donors)
        arrays = {name: values[layout.rows] for name, values in observations.arrays.items()}
        return Stack(Observations(X, observations.y[layout.rows], arrays), layout)

    def sources(self, layout: Layout, donors: Donors) -> dict[Hashable, tuple[Variable, Array]]:
        """For each variable with gaps, the donor from which each row of the stack takes it."""
        sources = {}
        for variable in self.equations.variables:
            if variable.name in donors:
                rows, places = layout.rows.copy(), np.cumsum(variable.is_missing) - 1
                lacks = variable.is_missing[rows]
                rows[lacks] = donors[variable.name][layout.imputations[lacks], places[rows[lacks]]]
                sources[variable.name] = variable, rows
        return sources

    def completed(self, schema: Schema, layout: Layout, donors: Donors) -> DesignMatrix:
        own, sources, names = self.ingredients, self.sources(layout, donors), copied_names(schema)

        def filled(name: Hashable, values: Array) -> Array:
            return sources[name][0].at(values, sources[name][1]) if name in sources else values[layout.rows]

        places, factors = [j for j, name in enumerate(names) if name in sources], {}
        numbers = np.array([filled(names[j], own.numbers[:, j]) for j in places]).reshape(
            -1, len(layout.rows)
        )
        for name, values in own.factors.items():
            if schema.recipe is not None and len(rows := np.flatnonzero(is_gap(values)[layout.rows])):
                inputs = {
                    x: filled(x, self.inputs[x])[rows] for x in schema.recipe.factors[name].columns_read
                }
                factors[name] = values[layout.rows]
                factors[name][rows] = coded_at(schema.recipe, name, inputs)
        X = own.matrix(schema, layout.rows, places, Ingredients(numbers.T, factors))
        _require_finite(X, schema)
        return X


def _require_finite(X: DesignMatrix, schema: Schema) -> None:
    if not storage_of(X).finite_rows().all():
        with np.errstate(all="ignore"):
            name = schema.names[int(np.argmin(np.isfinite(X.T @ np.ones(X.shape[0]))))]
        raise ValueError(
            f"{name} is not finite for some of the imputed values of its variables. Compute it as a "
            "column of the data, so that it is imputed itself."
        )
