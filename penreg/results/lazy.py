"""When `predict` gives a Dask Series, and how a worker gets results to predict with."""

from functools import partial
from typing import Any

from penreg._messages import choose, listing
from penreg._typing import Frame, Labelled
from penreg.design.columns import is_dask
from penreg.fitting.data import ModelData
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.values import FitValues
from penreg.partitioned.data import PartitionedData
from penreg.partitioned.prediction import of_new_rows, of_own_rows


def is_lazy(data: ModelData, exog: Frame = None, transform: bool = True) -> bool:
    if exog is None:
        return isinstance(data, PartitionedData)
    return is_dask(exog) and exog.ndim == 2 and bool(transform) and data.schema.recipe is not None


def _predict(
    kind: Any, model_class: type[DataModel], data: ModelData, values: FitValues, exog: Frame, **arguments: Any
) -> Labelled:
    model = attached(object.__new__(model_class), data)
    return kind(model, data, values, None, None, None).predict(exog, **arguments)


def lazy_predictions(
    classes: tuple[type, type], data: ModelData, values: FitValues, exog: Frame, which: str, **arguments: Any
) -> Frame:
    """The `classes` are those of the results and of their model."""
    which = choose("which", which, ("mean", "linear"))
    arguments = {name: given for name, given in arguments.items() if given is not None}
    if exog is not None:
        predict = partial(_predict, *classes, data.without_rows(), values, which=which)
        return of_new_rows(data.schema, exog, predict, arguments)
    if arguments:
        raise ValueError(f"With a Dask DataFrame, {listing(arguments)} needs exog: pass the frame too.")
    assert isinstance(data, PartitionedData)
    return of_own_rows(data, values.params, which)


def lazy_residuals(data: ModelData, values: FitValues) -> Frame:
    assert isinstance(data, PartitionedData)
    return of_own_rows(data, values.params, "resid")
