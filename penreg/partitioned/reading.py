"""From a formula and a Dask DataFrame to a model's data object."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations, Schema
from penreg.design.formula import outside
from penreg.design.formula.evaluation import made_gaps_note
from penreg.design.formula.factors import Evaluated, Factor
from penreg.design.formula.leaks import notes_on_leaks
from penreg.design.formula.read import Formula, FormulaSource, lay_out, response_columns, settle_levels
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.rows import Rows
from penreg.fitting.reading import Missing, checked_missing
from penreg.outcomes.base import LinearOutcome, Outcome
from penreg.outcomes.glm import GLMOutcome
from penreg.outcomes.robust import RobustOutcome
from penreg.partitioned import debias as _registers_debiasing  # noqa: F401
from penreg.partitioned.data import CountedRows, PartitionedData, saturated_log_likelihood
from penreg.partitioned.evaluation import Evaluation, Variables, not_a_column, refuse_known_mixing
from penreg.partitioned.moments import Moments
from penreg.partitioned.source import Builder, Checks, Columns, Source
from penreg.partitioned.sums import First, added
from penreg.partitioned.survey import NO_ROWS, Count, Seen, Survey
from penreg.partitioned.totals import Totals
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


def _stand_in(factor: Factor, seen: Seen, is_predictor: bool) -> tuple[Evaluated, list[str]]:
    evaluated = seen.stand_in(factor.name)
    if evaluated.is_numeric or not is_predictor:
        return evaluated, []
    whole = None if seen.whole is None else pd.Series(list(seen.whole), dtype=object)
    return evaluated, settle_levels(factor, evaluated, whole, list((seen.repeats or {}).values()))


def _learn_labels(outcome: Outcome, schema: Schema, response: list[Evaluated]) -> None:
    """The two labels of a binary response; any other text is refused here."""
    if not all(each.is_numeric for each in response):
        parts = response_columns(response)
        outcome.observe(Design(schema, np.zeros((0, 0)), parts, {}, Rows(len(parts[0]))), training=True)


def _remarks(variables: Variables, found: Evaluation | None) -> dict[tuple[int, str], tuple[int, First]]:
    """For each factor, the rows in which it made a gap, or was extrapolated."""
    remarks = {}
    for place, value in enumerate(found.values if found else ()):
        assert found is not None
        beyond = value.extrapolated
        if beyond is not None:
            beyond = (
                beyond & np.isin(np.arange(len(beyond)), found.rows.positions, kind="table")
                if beyond.any()
                else None
            )
        for kind, marks in (("gaps", value.made_gaps), ("beyond", beyond)):
            if marks is not None and marks.any():
                remarks[place, kind] = (
                    int(marks.sum()),
                    First(found.frame.index[[marks.argmax()]].tolist()[0]),
                )
    return remarks


class _FirstSums(NamedTuple):
    rows: Count
    remarks: dict[tuple[int, str], tuple[int, First]]
    totals: Totals | None = None
    checks: Checks | None = None
    saturated: float = 0.0


def _first_sums(builder: Builder, frame: pd.DataFrame, number: int) -> _FirstSums | None:
    total = None
    for part, found, block in builder.parts(frame, number):
        sums = _FirstSums(Count.of(part, found), _remarks(builder.variables, found))
        if block is not None:
            loss = builder.outcome.loss(block.observations)
            totals, saturated = Totals.of(block.observations.X, loss), saturated_log_likelihood(loss)
            sums = _FirstSums(*sums[:2], totals, Checks.of(block), saturated)
        total = added(total, sums)
    return total


def _intercept(moments: Moments, schema: Schema) -> Array:
    """The intercept's own column, else a constant one, else a term whose columns add up to one."""
    intercept, (least, greatest) = np.zeros(len(schema.names)), (moments.range.least, moments.range.greatest)
    if len(constants := np.flatnonzero((least == greatest) & (least != 0))):
        first = constants[np.argmax(least[constants] == 1)]
        intercept[first] = 1 / least[first]
        return intercept
    for span in (slice(*each) for each in schema.terms.values() if each[1] - each[0] > 1):
        products = moments.products[span, span]
        if abs(moments.mean[span].sum() - 1) < 1e-12 and products.sum() <= 1e-13 * np.abs(products).sum():
            intercept[span] = 1.0
            break
    return intercept


def _variables(
    source: FormulaSource, data: Columns, row_arguments: dict[str, Any], missing: str, formula: Formula
) -> tuple[Variables, Any, list[str]]:
    meta, subset = source.data._meta, source.subset
    arguments = {what: data.name_of(what, given) for what, given in row_arguments.items()}
    if subset is not None:
        subset = subset(source.data) if callable(subset) else subset
        if not (columns.is_dask(subset) and subset.ndim == 1 and pd.api.types.is_bool_dtype(subset.dtype)):
            raise ValueError(
                "With a Dask DataFrame, subset must be a Dask Series of True and False, as data.age > 40 is."
            )
        subset = data.name_of("subset", subset)
    right = formula.right_side([name for name in arguments.values() if name in meta], has_intercept=True)
    related: dict[Hashable, str] = {
        given.name: what for what, given in row_arguments.items() if arguments[what] not in meta
    }
    notes = [*right.notes, *notes_on_leaks(right.by_dot, related, None, meta)]
    return (
        Variables(formula.response, right.factors, list(right.copied.values()), arguments, subset, missing),
        right,
        notes,
    )


def read_partitioned(
    outcome: Outcome, source: Any, exog: None, row_arguments: dict[str, Any], missing: Missing, absorb: Any,
    penalty: Penalty, spec_of: Callable[[Schema], PenaltySpec],
) -> PartitionedData:  # fmt: skip
    """As `read_model_data`. It takes a survey of any factors, and a pass for the moments."""
    _refuse_unless_summed(outcome, missing := checked_missing(missing), absorb)
    meta, data = columns.as_frame(source.data._meta), Columns(source.data)
    variables, right, notes = _variables(
        source, data, row_arguments, str(missing or "drop"), Formula(source, meta)
    )
    factors, first = variables.all_factors, len(variables.response)
    _refuse_other_rows(factors, None)
    for factor in factors:
        refuse_known_mixing(factor)

    survey, stand_ins = Survey(variables, meta), []
    for place, (factor, seen) in enumerate(zip(factors, survey.run(data.partitions(variables.columns)))):
        evaluated, said = _stand_in(factor, seen, place >= first)
        stand_ins.append(evaluated)
        notes += said
    values = dict(zip(variables.factors, stand_ins[first:]))
    schema = lay_out(right.terms, right.copied, variables.factors, values, variables.response, True)
    assert schema.recipe is not None
    if len(schema.names) > MOST_COLUMNS:
        raise ValueError(
            f"The formula has {len(schema.names):,} columns, and the limit for a Dask DataFrame is "
            f"{MOST_COLUMNS:,}. Merge rare levels, or use fewer terms."
        )
    variables.copied, schema.formula = schema.recipe.copied, right.written
    schema.sources = {
        what: given if isinstance(given, str) else None for what, given in row_arguments.items()
    }
    _learn_labels(outcome, schema, stand_ins[:first])

    builder = Builder(variables, schema, outcome)
    sums = data.partitions(variables.columns).total(partial(_first_sums, builder))
    (NO_ROWS if sums is None else sums[0]).require_rows()
    count, remarks, totals, checks, saturated = sums
    _check(count, totals, survey, schema)
    _refuse_other_rows(factors, count.given)
    y = np.array([totals.y.least, totals.y.greatest])
    outcome.check(Observations(np.zeros((2, 0)), y), f"The response {schema.response!r}")
    for (place, kind), (rows, label) in sorted(
        remarks.items(), key=lambda item: (item[0][1] != "gaps", item[0][0])
    ):
        factor = factors[place]
        notes.append(
            (partial(made_gaps_note, factor.name) if kind == "gaps" else factor.extrapolation_note)(
                rows, label.value
            )
        )
    schema.intercept, rows = _intercept(totals.columns, schema), Source(data, builder, checks)
    counted = CountedRows(
        count.given, excluded=count.given - count.in_subset, complete=count.complete, source=rows
    )
    return PartitionedData(
        outcome,
        schema,
        spec_of(schema),
        penalty,
        None,
        counted,
        list(dict.fromkeys(notes)),
        source=rows,
        totals=totals,
        saturated=saturated,
    )


def _check(count: Count, totals: Totals | None, survey: Survey, schema: Schema) -> None:
    if totals is None:
        raise ValueError("Every row has the weight 0; give at least one a positive weight.")
    if survey.learned_from - {count.complete}:
        raise ValueError(
            "Which rows are complete depends on a transform in the formula, which itself learns from the "
            "complete rows. Drop the rows in which a term has no value from the Dask DataFrame first."
        )
    if len(large := np.flatnonzero(~np.isfinite(totals.columns.products.diagonal()))):
        raise ValueError(
            f"Column {listing(schema.names[j] for j in large)} is too large to square; rescale it."
        )
