"""From a model's arguments to its data object, with any imputation on the way."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from penreg._messages import choose
from penreg._typing import Column
from penreg.design.design import Schema
from penreg.design.formula.read import FormulaSource
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.reading import read_design
from penreg.fitting.data import ModelData
from penreg.imputation.frames import Imputations
from penreg.imputation.imputed import by_chained_equations, from_frames
from penreg.imputation.settings import Impute
from penreg.imputation.stack import Layout
from penreg.outcomes.base import Outcome
from penreg.penalties import Penalty

Missing: TypeAlias = str | Impute | None


def _checked(missing: Missing) -> Missing:
    if missing is None or isinstance(missing, Impute):
        return missing
    missing = choose("missing", missing, ("drop", "raise", "impute"))
    return Impute() if missing == "impute" else missing


def read_model_data(
    outcome: Outcome, endog: Any, exog: Any, row_arguments: dict[str, Column], missing: Missing, absorb: Any,
    penalty: Penalty, spec_of: Callable[[Schema], PenaltySpec],
) -> ModelData:  # fmt: skip
    missing, has_formula = _checked(missing), isinstance(endog, FormulaSource)
    if isinstance(frames := endog.data if has_formula else exog, Imputations):
        if isinstance(missing, Impute):
            raise ValueError("Imputations are already complete, so leave out missing='impute'.")
        first = frames.frames[0]
        endog, exog = (replace(endog, data=first), exog) if has_formula else (endog, first)
    elif has_formula and isinstance(frames, list | tuple) and frames and isinstance(frames[0], pd.DataFrame):
        raise TypeError("data is a list of frames. If they are imputations, pass penreg.Imputations(frames).")
    how = "impute" if isinstance(missing, Impute) else missing
    design = read_design(endog, exog, row_arguments, how, outcome.has_intercept, absorb)
    spec, observations = spec_of(design.schema), outcome.observe(design, training=True)
    outcome.check(observations.weighted()[0], design.response_label)
    data = ModelData(
        outcome, design.schema, spec, penalty, observations, design.rows, design.notes, design.fingerprint
    )
    data.fills_gaps = isinstance(frames, Imputations) or isinstance(missing, Impute)
    if isinstance(frames, Imputations):
        observe = partial(outcome.observe, training=True)
        data.imputed = from_frames(design, frames, row_arguments, observe, outcome.separates_imputations)
        data.rows = replace(data.rows, frame=frames._as_observed())
        data.own_rows()
    elif isinstance(missing, Impute):
        responses = outcome.for_imputing(observations)
        data.imputed = by_chained_equations(
            design, observations, responses, missing, outcome.separates_imputations
        )
        if data.imputed is not None:
            data.stored, data.fingerprint = data.stack.completed(0), None
    return data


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
    used, layout = (
        frame.iloc[data.rows.positions],
        Layout.of(imputed.count, np.ones(data.rows.used, dtype=bool)),
    )
    sources = imputed.gaps.sources(layout, imputed.donors)
    frames = [used.copy() for _ in range(imputed.count)]
    for name in [name for name in sources if name in used]:
        (variable, source), column = sources[name], used[name]
        pool = (
            pd.concat([column, pd.Series(variable.beyond).astype(column.dtype)])
            if len(variable.beyond)
            else column
        )
        for number, each in enumerate(frames):
            each[name] = pool.iloc[source[layout.in_imputation(number)]].set_axis(used.index)
    return frames
