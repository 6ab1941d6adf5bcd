"""From a model's arguments to its data object, with any imputation on the way."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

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
from penreg.imputation.variables import Response
from penreg.outcomes.base import Outcome
from penreg.penalties import Penalty

Missing: TypeAlias = str | Impute | None


def checked_missing(missing: Missing) -> Missing:
    if missing is None or isinstance(missing, Impute):
        return missing
    missing = choose("missing", missing, ("drop", "raise", "impute"))
    return Impute() if missing == "impute" else missing


def read_model_data(
    outcome: Outcome, endog: Any, exog: Any, row_arguments: dict[str, Column], missing: Missing, absorb: Any,
    penalty: Penalty, spec_of: Callable[[Schema], PenaltySpec],
) -> ModelData:  # fmt: skip
    missing, has_formula = checked_missing(missing), isinstance(endog, FormulaSource)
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
    copies_all = outcome.separates_imputations or design.codes is not None
    if isinstance(frames, Imputations):
        observe = partial(outcome.observe, training=True)
        data.imputed = from_frames(design, frames, row_arguments, observe, copies_all)
        data.rows = replace(data.rows, frame=frames._as_observed())
        data.own_rows()
    elif isinstance(missing, Impute):
        response = Response(*outcome.for_imputing(observations), outcome.log_information(observations))
        data.imputed = by_chained_equations(design, observations, response, missing, copies_all)
        if data.imputed is not None:
            data.stored, data.fingerprint = data.stack.completed(0), None
    return data
