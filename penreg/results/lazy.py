"""Predictions and residuals as Dask Series, from the same code as in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, wraps
from operator import attrgetter, methodcaller
from typing import Any

from penreg._messages import choose, listing
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Frame, Labelled
from penreg.design.columns import is_dask
from penreg.design.design import Observations
from penreg.design.rows import Rows
from penreg.fitting.data import ModelData
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.values import FitValues
from penreg.partitioned.data import PartitionedData
from penreg.partitioned.prediction import of_new_rows, of_own_rows


def is_lazy(data: ModelData, exog: Frame = None, transform: bool = True) -> bool:
    if exog is None:
        return isinstance(data, PartitionedData)
    return is_dask(exog) and exog.ndim == 2 and bool(transform) and data.schema.recipe is not None


@one_blas_thread_in_methods
@dataclass(frozen=True, eq=False)
class Lazy:
    """Results that a worker can make again, around some of the rows."""

    kind: Any
    model_class: type[DataModel]
    data: ModelData
    values: FitValues

    def _results(self, data: ModelData) -> Any:
        return self.kind(
            attached(object.__new__(self.model_class), data), data, self.values, None, None, None
        )

    def _predict(self, exog: Frame, **arguments: Any) -> Labelled:
        return self._results(self.data).predict(exog, **arguments)

    def _read(self, read: Callable[[Any], Labelled], observations: Observations, rows: Rows) -> Labelled:
        return read(self._results(replace(self.data, stored=observations, rows=rows)))

    @property
    def _for_workers(self) -> "Lazy":
        return replace(self, data=self.data.without_rows())

    def of_own_rows(self, read: Callable[[Any], Labelled]) -> Frame:
        """What `read` gives of results whose rows are in memory."""
        assert isinstance(self.data, PartitionedData)
        return of_own_rows(self.data, partial(self._for_workers._read, read))

    def predict(self, exog: Frame, which: str, **arguments: Any) -> Frame:
        which = choose("which", which, ("mean", "linear"))
        arguments = {name: given for name, given in arguments.items() if given is not None}
        if exog is not None:
            return of_new_rows(
                self.data.schema, exog, partial(self._for_workers._predict, which=which), arguments
            )
        if arguments:
            raise ValueError(f"With a Dask DataFrame, {listing(arguments)} needs exog: pass the frame too.")
        return self.of_own_rows(methodcaller("predict", which=which))


def lazy_in_partitions(getter: Callable[[Any], Labelled]) -> Callable[[Any], Labelled]:
    """For a property of results that has a value for each of the model's rows."""

    @wraps(getter)
    def either(results: Any) -> Labelled:
        if is_lazy(results._data):
            return results._lazy.of_own_rows(attrgetter(getter.__name__))
        return getter(results)

    return either
