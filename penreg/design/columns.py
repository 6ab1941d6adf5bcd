"""Single columns of any dtype, as plain numbers or as labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from penreg._messages import listing, warn
from penreg._typing import Array

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_NEVER_FRAMES = ("builtins", "numpy", "pandas", "scipy")


def is_dask(data: Any) -> bool:
    """Whether this is a Dask DataFrame or Series, found without importing Dask."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "map_partitions")


def to_pandas(data: Any) -> Any:
    """Another library's frame or column in pandas; anything else as it is."""
    if isinstance(data, pd.DataFrame | pd.Series) or type(data).__module__.startswith(_NEVER_FRAMES):
        return data
    if is_dask(data):
        warn(
            "A Dask collection is read into memory here. To fit its rows where they lie, pass the whole Dask "
            "DataFrame as data, with a formula."
        )
        return data.compute()
    import narwhals.stable.v2 as nw  # here, so that a pandas user never waits for it

    found = nw.from_native(data, allow_series=True, pass_through=True)
    if found is data and hasattr(data, "__arrow_c_stream__"):
        found = nw.from_arrow(data, backend="pyarrow")
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    if not isinstance(found, nw.DataFrame | nw.Series):
        return data
    if not found.implementation.is_polars():
        return found.to_pandas()
    # polars' own conversion needs pyarrow, and puts a Categorical's levels in the order that it met them.
    if isinstance(found, nw.DataFrame):
        return pd.DataFrame({column.name: to_pandas(column.to_native()) for column in found.iter_columns()})
    if isinstance(found.dtype, nw.Enum):
        return pd.Series(
            pd.Categorical(found.to_list(), found.dtype.categories, ordered=True), name=found.name
        )
    return pd.Series(found.to_numpy() if found.dtype.is_numeric() else found.to_list(), name=found.name)


def as_frame(data: Any, what: str = "data") -> pd.DataFrame:
    if is_dask(data):
        raise ValueError(
            f"{what} must be in memory here, but is a Dask DataFrame or Series. If its rows fit, call "
            "its compute()."
        )
    data = to_pandas(data)
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        if isinstance(data, Mapping):
            data = {name: to_pandas(each) if is_dask(each) else each for name, each in data.items()}
        one_row = isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values())
        data = pd.DataFrame([data] if one_row else data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{what} must be a data frame (pandas, polars, Arrow) or a dict, not {type(data).__name__}."
        )
    if not data.columns.is_unique:
        repeated = data.columns[data.columns.duplicated()].unique()
        raise ValueError(
            f"{what} has more than one column named {listing(repeated)}; rename or drop the extras."
        )
    return data


def is_plain_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu"


def plain(column: pd.Series) -> pd.Series:
    """The column with a NumPy or categorical dtype, so that every dtype behaves as the plain one."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (isinstance(dtype, np.dtype) and dtype.kind != "O"):
        return column
    if dtype.kind in "mM":
        return column
    values = column.to_numpy(dtype=object, na_value=np.nan)
    kind = types.infer_dtype(values, skipna=True)
    complete = not pd.isna(values).any()
    if kind in _NUMERIC_OBJECTS:
        values = values.astype(np.int64 if kind == "integer" and complete else float)
    elif kind == "boolean" and complete:
        values = values.astype(bool)
    return pd.Series(values, index=column.index, name=column.name, dtype=values.dtype)


def dtype_of(column: pd.Series) -> str | tuple[list[Any], bool]:
    """NumPy's letter for the dtype; of a categorical, the levels and whether they are ordered."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.categories.tolist(), bool(column.cat.ordered)
    return column.dtype.kind


def as_kind(column: pd.Series, kind: str) -> pd.Series:
    """Undo what gaps do to a dtype: whole numbers become floats, and so does text that is all gaps."""
    if kind == "O" and column.isna().all():
        return column.astype(object)
    if kind == "f" and column.dtype.kind in "iu":
        return column.astype(float)
    if kind in "iu" and column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**53)).all():
        return column.astype(np.int64)
    return column


def is_boolean(column: pd.Series) -> bool:
    return column.dtype == bool or (column.dtype == object and types.infer_dtype(column) == "boolean")


def first_non_number(column: pd.Series) -> Any:
    present = column.dropna()
    odd = present[pd.to_numeric(present.astype(object), errors="coerce").isna().to_numpy()]
    padded = [value for value in present if isinstance(value, str) and value != value.strip()]
    return odd.iloc[0] if len(odd) else padded[0] if padded else present.iloc[0]


def as_numbers(column: pd.Series, what: str) -> Array:
    """Floats, with NaN for missing values."""
    column = plain(column)
    if is_plain_number(column.dtype) or is_boolean(column):
        return column.to_numpy(dtype=float)
    if column.dtype == object:
        found = f"holds text such as {first_non_number(column)!r}. Convert it with pandas.to_numeric"
    else:
        found = f"has dtype {column.dtype}. Convert it to numbers"
    raise ValueError(f"{what} must be numeric, but it {found}.")


def levels_of(column: pd.Series) -> list[Any]:
    """The values present, in a categorical's own order and else sorted."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories.tolist()
    values = pd.Series(column.dropna().unique()).tolist()
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)


def codes_of(column: pd.Series, levels: list[Any], what: str) -> Array:
    """Each value's position in `levels`; -1 where it is missing."""
    found, values = pd.factorize(column)
    position = {level: code for code, level in enumerate(levels)}
    unseen = [value for value in values.tolist() if value not in position]
    if unseen:
        raise ValueError(
            f"{what} has the level {listing(unseen)}, which the model does not know; its levels are "
            f"{listing(levels)}. Recode or drop those rows."
        )
    return np.array([*(position[value] for value in values.tolist()), -1])[found]
