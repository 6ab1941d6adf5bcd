"""A model's data once they have been read and checked."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._typing import Array, DesignMatrix
from penreg.design.absorbed import Absorbed
from penreg.design.columns import as_numbers
from penreg.design.formula.factors import Evaluated, Inputs
from penreg.design.formula.recipe import Recipe
from penreg.design.rows import Rows
from penreg.storage.base import is_allowed
from penreg.storage.kinds import storage_of


@dataclass(eq=False)
class Schema:
    """What the columns are; a result still needs this when the data are gone."""

    response: str
    names: list[Hashable]
    intercept: Array  # X @ intercept is a column of ones; all zeros without an intercept
    labelled: bool  # whether results are pandas objects
    terms: dict[str, tuple[int, int]] = field(default_factory=dict)  # a formula's, as ranges of columns
    margins: dict[str, list[str]] = field(default_factory=dict)  # what an interaction's coding mixes in
    recipe: Recipe | None = None
    formula: str | None = None
    # Each row argument given, and the column or columns that it named.
    sources: dict[str, str | list[str] | None] = field(default_factory=dict)
    by_name: bool = False  # whether the names are the user's, so that a frame can be matched by them
    absorbed: list[Absorbed] | None = None

    @property
    def is_intercept(self) -> Array:
        """Marks the intercept's own column; there is none where several columns only add up to a constant."""
        return (self.intercept != 0) & (np.count_nonzero(self.intercept) == 1)

    def term_columns(self) -> dict[Hashable, Array]:
        if self.recipe is None:
            return {name: np.array([j]) for j, name in enumerate(self.names)}
        return {name: np.arange(*span) for name, span in self.terms.items()}


class FormulaRows(NamedTuple):
    """What a formula's columns came from, so that they can be made again from other values."""

    frame: pd.DataFrame  # the rows of the subset
    in_data: Array  # their positions in the data
    kept: Array  # the positions in `frame` of those that are used
    inputs: dict[str, Inputs]  # what each factor read in `frame`
    evaluated: dict[str, Evaluated]  # the predictors' factors, in the rows that are used


@dataclass(eq=False)
class Design:
    schema: Schema
    X: DesignMatrix
    response: list[pd.Series]
    extras: dict[str, pd.Series]  # weights, offset and the like
    rows: Rows
    notes: list[str] = field(default_factory=list)
    fingerprint: Array | None = None  # set while X is the caller's own memory
    codes: Array | None = None  # (n, m): the levels of the absorbed effects
    formula_rows: FormulaRows | None = None

    @property
    def response_label(self) -> str:
        return f"The response {self.schema.response!r}"


@dataclass(eq=False)
class Observations:
    """`arrays` holds a value for each row under the name of the argument that gave it."""

    X: DesignMatrix
    y: Array
    arrays: dict[str, Array] = field(default_factory=dict)

    @property
    def shift(self) -> Array | None:
        """What the offset and the exposure add to eta."""
        offset, exposure = self.arrays.get("offset"), self.arrays.get("exposure")
        if exposure is None:
            return offset
        return np.log(exposure) + (0.0 if offset is None else offset)

    def loss_rows(self) -> dict[str, Array | None]:
        weights, trials = self.arrays.get("var_weights"), self.arrays.get("trials")
        if trials is not None:
            weights = trials if weights is None else trials * weights
        return {
            "freq": self.arrays.get("freq_weights"),
            "var_weights": weights,
            "offset": self.shift,
            "trials": trials,
        }

    @property
    def has_weight(self) -> Array:
        positive = np.ones(len(self.y), dtype=bool)
        for name in self.arrays.keys() & {"freq_weights", "var_weights", "trials"}:
            positive &= self.arrays[name] > 0
        return positive

    @property
    def counts(self) -> Array:
        """How often each row occurs; 0 for one without weight."""
        return self.arrays.get("freq_weights", 1.0) * self.has_weight

    def weighted(self) -> tuple["Observations", Array]:
        """The rows of positive weight, and their positions."""
        rows = np.flatnonzero(self.has_weight)
        if len(rows) == 0:
            raise ValueError("Every row has the weight 0; give at least one a positive weight.")
        return self if len(rows) == len(self.y) else self.take(rows), rows

    def take(self, rows: Array) -> "Observations":
        return Observations(
            self.X[rows], self.y[rows], {name: each[rows] for name, each in self.arrays.items()}
        )


def finite_numbers(column: pd.Series, what: str, rows: Rows) -> Array:
    values = np.array(as_numbers(column, what))
    rows.require(np.isfinite(values), values, what, "it must be finite; fix or remove that row")
    return values


def row_numbers(extras: dict[str, pd.Series], rows: Rows) -> dict[str, Array]:
    """The weights, offset and exposure, checked."""
    arrays = {}
    for name in [name for name in extras if name in ("freq_weights", "var_weights", "offset", "exposure")]:
        arrays[name] = values = finite_numbers(extras[name], name, rows)
        if name != "offset":
            valid, wanted = (values > 0, "positive") if name == "exposure" else (values >= 0, "0 or more")
            rows.require(valid, values, name, f"it must be {wanted}; fix or remove that row")
    return arrays


def fingerprint_of(X: DesignMatrix) -> Array:
    """Changes when X does, and is not finite where X is not."""
    with np.errstate(all="ignore"):
        return X.T @ np.linspace(1.0, 2.0, X.shape[0])


def require_finite(
    X: DesignMatrix, names: list[Any], rows: Rows, fingerprint: Array, allow_nan: bool = False
) -> None:
    for j in np.flatnonzero(~np.isfinite(fingerprint)):
        values = storage_of(X).dense(np.array([j]))[:, 0]
        rows.require(is_allowed(values, allow_nan), values, f"Column {names[j]!r}", FINITE)


FINITE = "it must be finite: fix or remove such rows (missing='drop' removes those with NaN, not inf)"


def constant_column(X: DesignMatrix) -> Array:
    """The `intercept` vector of the first constant, nonzero column; a column of ones is preferred."""
    n, p = X.shape
    probe = storage_of(X[np.linspace(0, n - 1, 8).astype(int)]).dense()
    suspects = np.flatnonzero((probe == probe[0]).all(axis=0) & (probe[0] != 0))
    intercept = np.zeros(p)
    for j in suspects[np.argsort(probe[0, suspects] != 1, kind="stable")]:
        if (storage_of(X).dense(np.array([j])) == probe[0, j]).all():
            intercept[j] = 1 / probe[0, j]
            break
    return intercept


def nothing_observed(name: Hashable) -> str:
    return (
        f"{name!r} is missing in every row that is used, so it cannot be imputed. Leave it out of the model."
    )


def require_rows(rows: Rows, mostly_missing: Any = None) -> None:
    if rows.count == 0:
        raise ValueError("The data have no rows.")
    if rows.used == 0:
        culprit = "" if mostly_missing is None else f"; {mostly_missing!r} is missing most often"
        raise ValueError(f"No rows are left once those with missing values are dropped{culprit}.")
