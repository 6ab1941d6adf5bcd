"""From a formula and a Dask DataFrame to a model's data object."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd

from penreg.design import columns
from penreg.design.design import Design, Schema
from penreg.design.formula import outside
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.leaks import notes_on_leaks
from penreg.design.formula.read import (
    Formula,
    FormulaSource,
    RightSide,
    lay_out,
    response_columns,
    settle_levels,
)
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.rows import Rows
from penreg.fitting.reading import Missing, checked_missing
from penreg.outcomes.base import LinearOutcome, Outcome
from penreg.outcomes.glm import GLMOutcome
from penreg.outcomes.robust import RobustOutcome
from penreg.partitioned import debias  # noqa: F401  (it registers its forms of the sandwich and of debiasing)
from penreg.partitioned.data import CountedRows, PartitionedData
from penreg.partitioned.evaluation import Variables, not_a_column, refuse_known_mixing
from penreg.partitioned.first_sums import first_sums, intercept_of
from penreg.partitioned.frame import Columns
from penreg.partitioned.source import Builder, Source
from penreg.partitioned.survey import Seen, Survey
from penreg.penalties import Penalty

MOST_COLUMNS = 5000  # every partition sends a matrix of 8 bytes times their square
_IN_MEMORY = "Fit data.compute() if the rows fit in memory, or else a sample of them."


def is_partitioned(endog: Any) -> bool:
    return isinstance(endog, FormulaSource) and columns.is_dask(endog.data)


def _refuse_unless_summed(outcome: Outcome, missing: Missing, absorb: Any) -> None:
    if type(outcome) not in (LinearOutcome, GLMOutcome, RobustOutcome):
        raise ValueError(
            f"A Dask DataFrame cannot be fitted by this model: {outcome.needs_all_rows}, and so it needs "
            f"all the rows at once. ols, glm, logit, poisson and rlm need only sums. {_IN_MEMORY}"
        )
    if isinstance(outcome, RobustOutcome) and isinstance(outcome.M, str) and outcome.M == "lad":
        raise ValueError(
            "M='lad' rests on the few rows with the smallest residuals, which sums over a Dask DataFrame do "
            f"not show. Use M='huber'. {_IN_MEMORY}"
        )
    if missing not in (None, "drop", "raise"):
        raise ValueError(
            f"Imputation needs all the rows at once. With a Dask DataFrame, use missing='drop'. {_IN_MEMORY}"
        )
    if absorb is not None:
        raise ValueError(
            "absorb needs all the rows of a level at once. With a Dask DataFrame, add C(g) to the formula "
            "for each effect g, and list it in unpenalized."
        )


def _refuse_other_rows(factors: list[Factor], count: int | None) -> None:
    """The caller's own variables with a value for each row cannot be matched to the partitions."""
    for factor in factors:
        for name, value in factor.namespace.items():
            if columns.is_dask(value) or (count is not None and outside.as_rows(value, (count,)) is not None):
                raise ValueError(not_a_column(name))


def _learn_labels(outcome: Outcome, schema: Schema, response: list[Evaluated]) -> None:
    """The two labels of a binary response; any other text is refused here."""
    if not all(each.is_numeric for each in response):
        parts = response_columns(response)
        outcome.observe(Design(schema, np.zeros((0, 0)), parts, {}, Rows(len(parts[0]))), training=True)


def _subset_column(source: FormulaSource, data: Columns) -> Hashable | None:
    if (subset := source.subset) is None:
        return None
    subset = subset(source.data) if callable(subset) else subset
    if not (columns.is_dask(subset) and subset.ndim == 1 and pd.api.types.is_bool_dtype(subset.dtype)):
        raise ValueError(
            "With a Dask DataFrame, subset must be a Dask Series of True and False, as data.age > 40 is."
        )
    return data.name_of("subset", subset)


def _variables(
    source: FormulaSource, data: Columns, row_arguments: dict[str, Any], missing: str
) -> tuple[Variables, RightSide]:
    meta = columns.as_frame(source.data._meta)
    formula = Formula(source, meta)
    arguments = {what: data.name_of(what, given) for what, given in row_arguments.items()}
    right = formula.right_side([name for name in arguments.values() if name in meta], has_intercept=True)
    related = {given.name: what for what, given in row_arguments.items() if arguments[what] not in meta}
    right.notes.extend(notes_on_leaks(right.by_dot, related, None, meta))
    copied, subset = list(right.copied.values()), _subset_column(source, data)
    variables = Variables(formula.response, right.factors, copied, arguments, subset, missing)
    _refuse_other_rows(variables.all_factors, None)
    for factor in variables.all_factors:
        refuse_known_mixing(factor)
    return variables, right


def _schema(
    outcome: Outcome, variables: Variables, right: RightSide, seen: list[Seen]
) -> tuple[Schema, list[str]]:
    """As yet without its intercept. The result also holds what should be said about the factors."""
    count = len(variables.response)
    stand_ins = [each.stand_in(factor.name) for factor, each in zip(variables.all_factors, seen)]
    values, notes = dict(zip(variables.factors, stand_ins[count:])), []
    for (name, factor), each in zip(variables.factors.items(), seen[count:]):
        whole = None if each.whole is None else pd.Series(list(each.whole), dtype=object)
        notes += settle_levels(factor, values[name], whole, list((each.repeats or {}).values()))
    schema = lay_out(right.terms, right.copied, variables.factors, values, variables.response, True)
    if len(schema.names) > MOST_COLUMNS:
        raise ValueError(
            f"The formula has {len(schema.names):,} columns, and the limit for a Dask DataFrame is "
            f"{MOST_COLUMNS:,}. Merge rare levels, or use fewer terms."
        )
    assert schema.recipe is not None
    variables.copied, schema.formula = schema.recipe.copied, right.written
    _learn_labels(outcome, schema, stand_ins[:count])
    return schema, notes


def read_partitioned(
    outcome: Outcome, source: Any, exog: None, row_arguments: dict[str, Any], missing: Missing, absorb: Any,
    penalty: Penalty, spec_of: Callable[[Schema], PenaltySpec],
) -> PartitionedData:  # fmt: skip
    """As `read_model_data`. It takes a survey of any factors, and a pass for the moments."""
    _refuse_unless_summed(outcome, missing := checked_missing(missing), absorb)
    data = Columns(source.data)
    variables, right = _variables(source, data, row_arguments, str(missing or "drop"))
    survey = Survey(variables, source.data._meta)
    schema, of_factors = _schema(outcome, variables, right, survey.run(data.partitions(variables.columns)))
    schema.sources = {
        what: given if isinstance(given, str) else None for what, given in row_arguments.items()
    }

    builder = Builder(variables, schema, outcome)
    count, (totals, checks, saturated), of_rows = first_sums(builder, data.partitions(variables.columns))
    _refuse_other_rows(variables.all_factors, count.given)
    if survey.learned_from - {count.complete}:
        raise ValueError(
            "Which rows are complete depends on a transform in the formula, which itself learns from the "
            "complete rows. Drop the rows in which a term has no value from the Dask DataFrame first."
        )
    schema.intercept, rows = intercept_of(totals.columns, schema), Source(data, builder, checks)
    counted = CountedRows(
        count.given, excluded=count.given - count.in_subset, complete=count.complete, source=rows
    )
    notes = list(dict.fromkeys([*right.notes, *of_rows, *of_factors]))
    return PartitionedData(
        outcome, schema, spec_of(schema), penalty, None, counted, notes, source=rows, totals=totals,
        saturated=saturated,
    )  # fmt: skip
