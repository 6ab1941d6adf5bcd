"""A model's imputations as data frames again."""

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.imputation.stack import Layout


def _followed_by(column: pd.Series, values: Array) -> pd.Series:
    """In the column's dtype, unless that is of integers too small for them."""
    if column.dtype.kind in "iu":
        limits = np.iinfo(getattr(column.dtype, "numpy_dtype", np.int64))
        column = (
            column if limits.min <= values.min() and values.max() <= limits.max else column.astype("Int64")
        )
    return pd.concat([column, pd.Series(values).astype(column.dtype)])


def imputed_frames(data: ModelData) -> list[pd.DataFrame]:
    imputed, frame = data.imputed, data.rows.frame
    if imputed is None:
        why = "its predictors have no gaps to fill" if data.fills_gaps else "it lacks missing='impute'"
        raise ValueError(f"The model imputed nothing, since {why}.")
    if data.schema.recipe is None:
        stack, names, labels = data.stack, data.schema.names, data.rows.labels
        return [pd.DataFrame(stack.completed(k).X, labels, names) for k in range(imputed.count)]
    if frame is None:
        raise ValueError("A saved or stripped model has no data frame to complete. Build the model again.")
    if imputed.gaps is None or imputed.donors is None:
        raise ValueError("The model was given its frames; they are the attribute frames of that Imputations.")
    used = frame.iloc[data.rows.positions]
    layout = Layout.of(imputed.count, np.ones(len(used), dtype=bool))
    frames = [used.copy() for _ in range(imputed.count)]
    for name, (variable, source) in imputed.gaps.sources(layout, imputed.donors).items():
        if name in used:  # and not one of the caller's own variables
            pool = _followed_by(used[name], variable.beyond) if len(variable.beyond) else used[name]
            for number, each in enumerate(frames):
                each[name] = pool.iloc[source[layout.in_imputation(number)]].set_axis(used.index)
    return frames
