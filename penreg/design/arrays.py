"""Reading `endog` and `exog`."""

from collections.abc import Hashable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._typing import Array, DesignMatrix, Frame
from penreg.design import columns
from penreg.design.design import (
    FINITE,
    Design,
    Schema,
    constant_column,
    fingerprint_of,
    require_finite,
    require_rows,
)
from penreg.design.formula.recipe import numbers_of
from penreg.design.rows import Rows, source_of
from penreg.storage.kinds import storage_of

# Below this many cells a private copy of exog costs nothing worth saving.
_ALWAYS_COPY = 2**15


def as_matrix(exog: Frame) -> DesignMatrix:
    """A two-dimensional float array or CSC matrix, which may be the caller's own memory."""
    if sparse.issparse(exog):
        matrix = sparse.csc_array(exog.reshape(-1, 1) if exog.ndim == 1 else exog, dtype=float, copy=True)
        matrix.sum_duplicates()
        return matrix
    if isinstance(exog, pd.DataFrame):
        return numbers_of(exog, list(exog.columns))
    X = np.ma.filled(exog.astype(float), np.nan) if np.ma.isMaskedArray(exog) else np.asarray(exog)
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2:
        raise ValueError(f"exog must have two dimensions (rows, columns), not the shape {X.shape}.")
    if X.dtype.kind not in "fiub":
        return as_matrix(pd.DataFrame(X))
    X = X.astype(float, copy=False)
    return X if X.flags.forc else np.ascontiguousarray(X)


def as_table(given: Any) -> Any:
    given = columns.to_pandas(given)
    if sparse.issparse(given):  # one kind of which is a dict
        return given
    if isinstance(given, pd.Series):
        given = given.to_frame("x1" if given.name is None else given.name)
    return columns.as_frame(given, "exog") if isinstance(given, pd.DataFrame | dict) else given


@lru_cache(maxsize=4)
def _numbered(count: int) -> tuple[str, ...]:
    return tuple(f"x{j}" for j in range(1, count + 1))


def _default_names(intercept: Array) -> list[Any]:
    """statsmodels' names: const, x1, x2, ..."""
    names = list(_numbered(len(intercept) - bool(intercept.any())))
    if intercept.any():
        names.insert(int(np.argmax(intercept != 0)), "const")
    return names


def read_response(endog: Any, rows: Rows) -> tuple[list[pd.Series], str]:
    if isinstance(endog, pd.DataFrame):
        parts = [endog.iloc[:, j] for j in range(endog.shape[1])]
    elif np.ndim(endog) == 2:
        parts = list(np.asanyarray(endog).T)
    else:
        parts = [endog]
    names = [str(part.name) for part in parts if getattr(part, "name", None) is not None]
    return [rows.column("endog", part) for part in parts], " + ".join(names) or "y"


def read_arrays(
    endog: Any, exog: Any, row_arguments: dict[str, Any], missing: str, label_columns: Sequence[Hashable] = ()
) -> Design:
    """The `label_columns` of a frame are no part of the design matrix."""
    if exog is None:
        raise TypeError(
            "exog is required. For a formula, use from_formula or a short form such as penreg.ols."
        )
    endog, exog = columns.to_pandas(endog), as_table(exog)
    frame = exog if isinstance(exog, pd.DataFrame) else None
    exog = exog.drop(columns=label_columns, errors="ignore") if label_columns else exog
    X = as_matrix(exog)
    index = next((item.index for item in (exog, endog) if isinstance(item, pd.Series | pd.DataFrame)), None)
    if np.ndim(endog) and len(endog) != X.shape[0]:
        raise ValueError(f"endog has {len(endog)} rows but exog has {X.shape[0]}; the lengths must match.")
    rows = Rows(X.shape[0], index, frame)
    require_rows(rows)
    if X.shape[1] == 0:
        raise ValueError("exog has no columns; for an intercept alone, pass a column of ones.")
    response, response_name = read_response(endog, rows)
    extras = {name: rows.argument(name, given) for name, given in row_arguments.items()}

    fingerprint = fingerprint_of(X)
    per_row = [*(("endog", part) for part in response), *extras.items()]
    if missing != "raise":
        complete = np.logical_and.reduce([part.notna().to_numpy() for _, part in per_row])
        if missing == "drop" and not np.isfinite(fingerprint).all():
            complete &= storage_of(X).finite_rows() | ~storage_of(X).finite_rows(allow_nan=True)
        rows.keep(complete)
        require_rows(rows)
    else:
        for what, part in per_row:
            rows.require(~pd.isna(part.array), part, what, FINITE)
    if rows.kept is not None:
        X, response = X[rows.kept], [part.iloc[rows.kept] for part in response]
        extras = {name: part.iloc[rows.kept] for name, part in extras.items()}
        fingerprint = fingerprint_of(X)

    intercept = constant_column(X)
    names = _default_names(intercept) if frame is None else [column_label(name) for name in exog.columns]
    require_finite(X, names, rows, fingerprint, allow_nan=missing == "impute")
    borrowed = storage_of(X).is_dense and (X is exog or X.base is not None)
    if borrowed and X.size <= _ALWAYS_COPY:
        X, borrowed = X.copy(order="K"), False
    sources = {name: source_of(name, given, rows) for name, given in row_arguments.items()}
    schema = Schema(
        response_name, names, intercept, index is not None, sources=sources, by_name=frame is not None
    )
    return Design(schema, X, response, extras, rows, fingerprint=fingerprint if borrowed else None)


def column_label(name: Any) -> Any:
    return name if isinstance(name, str | int) else str(name)
