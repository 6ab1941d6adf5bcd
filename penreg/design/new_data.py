"""Reading rows that a model was not fitted to."""

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._messages import reject_unknown, warn
from penreg._typing import Array, Column, DesignMatrix, Frame
from penreg.design import columns
from penreg.design.absorbed import codes_of_new_rows
from penreg.design.arrays import as_matrix, as_table, column_label, read_response
from penreg.design.design import Design, Schema, fingerprint_of, require_finite, require_rows
from penreg.design.formula.read import response_columns
from penreg.design.formula.recipe import numbers_of, require_columns
from penreg.design.rows import Rows
from penreg.storage.kinds import storage_of


def new_rows(schema: Schema, exog: Frame, transform: bool = True) -> tuple[DesignMatrix, Rows]:
    """The design matrix of rows to predict. A frame's columns are matched by name."""
    if not (columns.is_dask(exog) and schema.recipe is not None and transform):  # which is refused below
        exog = columns.to_pandas(exog)
    p = len(schema.names)
    if isinstance(exog, pd.Series):
        is_one_row = schema.recipe is not None and exog.name not in schema.recipe.variables()
        is_one_row = is_one_row or (schema.recipe is None and p > 1)
        exog = exog.to_frame().T.infer_objects() if is_one_row else as_table(exog)
    if schema.recipe is not None and transform:
        frame = columns.as_frame(exog, "The data to predict from a formula model")
        X = schema.recipe.build(frame)
    elif sparse.issparse(exog):
        frame, X = None, as_matrix(exog.reshape(1, -1) if exog.ndim == 1 and p > 1 else exog)
    elif isinstance(exog, pd.DataFrame | dict):
        frame = columns.as_frame(exog, "exog")
        if schema.by_name:
            frame = frame.set_axis([column_label(name) for name in frame.columns], axis=1)
            require_columns(frame, schema.names)
        X = numbers_of(frame, schema.names if schema.by_name else list(frame.columns))
    else:
        frame, X = None, as_matrix(np.atleast_2d(exog) if p > 1 else exog)
    if X.shape[1] != p:
        raise ValueError(f"exog has {X.shape[1]} columns but the model has {p}; include any constant column.")
    rows = Rows(X.shape[0], None if frame is None else frame.index, frame)
    if not storage_of(X).finite_rows(allow_nan=True).all():
        require_finite(X, schema.names, rows, fingerprint_of(X))
    return X, rows


def invalid_rows(schema: Schema, X: DesignMatrix, rows: Rows) -> Array:
    """Marks the new rows with a gap that is no missing value, and so may not be filled. It warns of them."""
    marks = np.zeros(rows.count, dtype=bool)
    if schema.recipe is None or rows.frame is None or storage_of(X).finite_rows().all():
        return marks
    for name, own in schema.recipe.made_gaps(rows.frame).items():
        marks |= own
        warn(
            f"{name} is NaN in {own.sum()} rows whose inputs are present (the first is row "
            f"{rows.label(int(own.argmax()))!r}), so they are not predicted. Make those inputs NaN if they "
            "are unknown."
        )
    return marks


def any_rows(schema: Schema, exog: Frame) -> DesignMatrix:
    """The design matrix of `exog`, which may already be one. A frame with none of the model's names is
    taken by position."""
    exog = columns.to_pandas(exog)
    if isinstance(exog, pd.DataFrame):
        given = set(map(column_label, exog.columns))
        if (
            schema.recipe is not None
            and not given >= set(schema.names)
            and given >= schema.recipe.variables()
        ):
            return new_rows(schema, exog)[0]
        if given.isdisjoint(schema.names):
            exog = as_matrix(exog)
    return new_rows(schema, exog, transform=False)[0]


def row_argument(schema: Schema, name: str, given: Column, rows: Rows) -> pd.Series | None:
    """An offset or the like for new rows: as given, or else from the column that the model took it from."""
    if given is None and name in schema.sources:
        given = schema.sources[name]
        if given is None or rows.frame is None or not set(np.atleast_1d(given)) <= set(rows.frame):
            column = "" if given is None else f", or include the column {given!r}"
            raise ValueError(
                f"The model was fitted with {name}, so the new rows need it too: pass {name}={column}."
            )
    elif given is not None and np.ndim(given) == 0 and not (rows.frame is not None and given in rows.frame):
        given = np.full(rows.count, given)
    return None if given is None else rows.argument(name, given)


def other_rows(
    schema: Schema, data: Frame, row_arguments: dict[str, Column], keeps_gaps: bool = False
) -> Design:
    """The complete rows of validation or test data; with `keeps_gaps`, also those that lack only columns."""
    known = list({"freq_weights": None, "var_weights": None, **schema.sources})
    reject_unknown(row_arguments, known + ["absorb"] * bool(schema.absorbed), "row argument")
    if schema.recipe is not None:
        frame = columns.as_frame(data, "The validation or test data of a formula model")
        X, rows = new_rows(schema, frame)
        response = response_columns(schema.recipe.evaluate(schema.recipe.response, frame))
    elif isinstance(data, tuple | list) and len(data) == 2:
        X, rows = new_rows(schema, data[1])
        response = read_response(columns.to_pandas(data[0]), rows)[0]
    else:
        raise TypeError("The validation or test data of an array model must be the pair (endog, exog).")
    found = {
        name: row_argument(schema, name, row_arguments.get(name), rows)
        for name in {**schema.sources, **row_arguments}
        if name != "absorb"
    }
    extras = {name: part for name, part in found.items() if part is not None}
    complete = np.logical_and.reduce(
        [
            storage_of(X).finite_rows(keeps_gaps),
            *(part.notna().to_numpy() for part in [*response, *extras.values()]),
        ]
    )
    if keeps_gaps:
        complete &= ~invalid_rows(schema, X, rows)
    codes = None
    if schema.absorbed:
        codes = codes_of_new_rows(schema.absorbed, row_arguments.get("absorb"), rows)
        complete &= (codes >= 0).all(axis=1)
        codes = codes[complete]
    rows.keep(complete)
    require_rows(rows)
    if not complete.all():
        warn(
            f"{rows.count - rows.used} of the {rows.count} validation or test rows have missing "
            f"values and are left out."
        )
    kept = np.flatnonzero(complete)
    extras = {name: part.iloc[kept] for name, part in extras.items()}
    return Design(schema, X[kept], [part.iloc[kept] for part in response], extras, rows, codes=codes)
