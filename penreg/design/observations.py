"""The numbers that a model is fitted to, and statsmodels' view of them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.data import PandasData

from penreg._typing import Array
from penreg.design.columns import as_numbers
from penreg.design.design import Schema
from penreg.design.rows import Rows


@dataclass(eq=False)
class Observations:
    """`arrays` holds a value for each row under the name of the argument that gave it."""

    X: Any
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


class Data(PandasData):
    """`model.data`, without the checks and copies that the design has made needless."""

    def __init__(self, schema: Schema, observations: Observations | None, rows: Rows) -> None:
        self._cache: dict[str, Any] = {"row_labels": rows.labels}
        self.endog = self.orig_endog = observations and observations.y
        self.exog = self.orig_exog = observations and observations.X
        self.xnames, self.ynames = list(schema.names), schema.response
        constants = np.flatnonzero(schema.intercept)
        self.k_constant = int(len(constants) > 0)
        self.const_idx = int(constants[0]) if len(constants) == 1 else None
        self._labelled, self._recipe, self._rows = schema.labelled, schema.recipe, rows

    @property
    def frame(self) -> pd.DataFrame:
        """The rows in use, with text factors as categoricals, which is how marginaleffects wants them."""
        frame, kept = self._rows.frame, self._rows.kept
        if self._recipe is None or frame is None:
            raise AttributeError(
                "Only a formula model that has not been saved or stripped has its data frame."
            )
        frame = frame if kept is None else frame.iloc[kept]
        factors = [each for each in self._recipe.factors.values() if each.levels is not None]
        names = {name for each in factors for name in each.variables if name in frame}
        frame = frame.copy(deep=False)
        for name in [name for name in names if frame[name].dtype.kind in "OU"]:
            frame[name] = frame[name].astype("category").cat.remove_unused_categories()
        return frame

    def wrap_output(self, obj: Any, how: str = "columns", names: Any = None) -> Any:
        if not self._labelled:
            return obj
        if how == "rows":
            return pd.Series(obj, index=self.row_labels)
        return super().wrap_output(obj, how, names)
