"""Predictions as Dask Series, which compute nothing until they are asked to."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import silenced
from penreg._threads import one_blas_thread
from penreg._typing import Array, Frame
from penreg.design.columns import is_dask
from penreg.design.design import Schema
from penreg.design.formula.recipe import require_columns
from penreg.partitioned.data import PartitionedData
from penreg.partitioned.source import Builder, Columns


def _empty(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(np.zeros(0), frame.index[:0])


@one_blas_thread
def _of_own(builder: Builder, params: Array, which: str, frame: pd.DataFrame) -> pd.Series:
    parts = []
    with silenced():
        for _, found in builder.evaluations(frame):
            if found is not None and found.rows.used:
                rows = builder.observations(found)
                eta = rows.X @ params + (0.0 if rows.shift is None else rows.shift)
                values = eta if which == "linear" else builder.outcome.mean(eta)
                parts.append(pd.Series(rows.y - values if which == "resid" else values, found.rows.labels))
    return pd.concat(parts) if parts else _empty(frame)


def of_own_rows(data: PartitionedData, params: Array, which: str) -> Frame:
    """The "mean", "linear" predictor or "resid" of each row that the model uses."""
    builder = data.source.builder
    frame = data.source.columns.frame[builder.variables.columns]
    return frame.map_partitions(partial(_of_own, builder, params, which), meta=_empty(frame._meta))


def _of_new(predict: Callable[..., Any], frame: pd.DataFrame) -> pd.Series:
    return predict(frame) if len(frame) else _empty(frame)


def of_new_rows(schema: Schema, exog: Frame, predict: Callable[..., Any], arguments: dict[str, Any]) -> Frame:
    """`predict` of each partition. The row `arguments` are numbers, names of columns, or Dask Series."""
    assert schema.recipe is not None
    for factor in schema.recipe.factors.values():
        if factor.mixes_rows:
            raise ValueError(
                f"{factor.name} depends on other rows than its own, so it would differ from one partition "
                "to the next. Predict data.compute(), or make it a column and fit again."
            )
    require_columns(exog._meta, list(schema.recipe.variables()))
    data = Columns(exog)
    named = {
        what: data.name_of(what, given)
        if is_dask(given) or np.ndim(given) or isinstance(given, str)
        else given
        for what, given in arguments.items()
    }
    read: set[Hashable] = schema.recipe.variables() | {
        each for each in named.values() if isinstance(each, str)
    }
    read |= {
        name for each in schema.sources.values() if each is not None for name in np.atleast_1d(each).tolist()
    }
    read |= {name for each in schema.absorbed or () for name in each.columns or ()}
    frame = data.frame[[name for name in data.frame.columns if name in read] or list(data.frame.columns[:1])]
    return frame.map_partitions(partial(_of_new, partial(predict, **named)), meta=_empty(frame._meta))
