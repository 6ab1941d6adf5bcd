"""From a model's arguments, with a formula or without, to its `Design`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Column
from penreg.design import columns
from penreg.design.absorbed import Absorbing, doubts_about
from penreg.design.arrays import as_table, read_arrays
from penreg.design.design import Design
from penreg.design.formula.read import FormulaSource, read_formula


def read_design(
    endog: Any, exog: Any, row_arguments: dict[str, Column], missing: str | None, has_intercept: bool,
    absorb: Any,
) -> Design:  # fmt: skip
    """Absorbed effects take the place of the intercept."""
    if isinstance(endog, FormulaSource):
        frame = columns.as_frame(endog.data)
        absorbing = Absorbing(absorb, frame, len(frame))
        design = read_formula(
            replace(endog, data=frame), row_arguments | absorbing.row_arguments, missing or "drop",
            has_intercept and not absorbing.terms, absorbing.columns,
        )  # fmt: skip
    else:
        exog = as_table(exog)
        count = np.shape(exog)[0] if absorb is not None and np.ndim(exog) else 0
        absorbing = Absorbing(absorb, exog if isinstance(exog, pd.DataFrame) else None, count)
        design = read_arrays(
            endog, exog, row_arguments | absorbing.row_arguments, missing or "raise", absorbing.columns
        )
    schema = design.schema
    if absorbing.terms:
        schema.absorbed, design.codes = absorbing.coded(design.extras)
        design.notes += doubts_about(absorbing)
        for key in absorbing.row_arguments:
            del design.extras[key], schema.sources[key]
    if absorbing.terms or not has_intercept:
        schema.intercept = np.zeros_like(schema.intercept)
    return design
