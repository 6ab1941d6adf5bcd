"""The numbers that a model is fitted to."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from penreg._typing import Array, DesignMatrix
from penreg.design.columns import as_numbers
from penreg.design.rows import Rows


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

    def weighted(self) -> tuple["Observations", Array]:
        """The rows of positive weight, and their positions."""
        positive = np.ones(len(self.y), dtype=bool)
        for name in self.arrays.keys() & {"freq_weights", "var_weights", "trials"}:
            positive &= self.arrays[name] > 0
        rows = np.flatnonzero(positive)
        if len(rows) == 0:
            raise ValueError("Every row has the weight 0; give at least one a positive weight.")
        if len(rows) == len(self.y):
            return self, rows
        return Observations(
            self.X[rows], self.y[rows], {name: each[rows] for name, each in self.arrays.items()}
        ), rows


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
