"""Predictions as Dask Series, which compute nothing until they are asked to."""

import uuid
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import silenced
from penreg._threads import one_blas_thread
from penreg._typing import Frame
from penreg.design.columns import is_dask
from penreg.design.design import Observations, Schema
from penreg.design.formula.recipe import require_columns
from penreg.design.rows import Rows
from penreg.partitioned.data import PartitionedData
from penreg.partitioned.frame import Columns
from penreg.partitioned.source import Builder


def _empty(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(np.zeros(0), frame.index[:0])


class _Task:
    """Dask names a function by hashing all that it holds, and fails on patsy's objects."""

    def __init__(self, function: Callable[[pd.DataFrame], pd.Series]) -> None:
        self._function, self._token, self.__name__ = function, uuid.uuid4().hex, "penreg-predict"

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        return self._function(frame)

    def __dask_tokenize__(self) -> str:
        return self._token


@one_blas_thread
def _of_own(
    builder: Builder, of: Callable[[Observations, Rows], pd.Series], frame: pd.DataFrame
) -> pd.Series:
    with silenced():
        evaluations = (
            found for _, found in builder.evaluations(frame) if found is not None and found.rows.used
        )
        parts = [of(builder.observations(found), found.rows) for found in evaluations]
    return pd.concat(parts) if parts else _empty(frame)


def of_own_rows(data: PartitionedData, of: Callable[[Observations, Rows], pd.Series]) -> Frame:
    """A value for each row that the model uses, from a function of some of those rows."""
    builder = data.source.builder
    frame = data.source.columns.narrowed(builder.variables.columns)
    return frame.map_partitions(_Task(partial(_of_own, builder, of)), meta=_empty(frame._meta))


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
    frame = data.narrowed([name for name in data.frame.columns if name in read] or data.frame.columns[:1])
    return frame.map_partitions(_Task(partial(_of_new, partial(predict, **named))), meta=_empty(frame._meta))
