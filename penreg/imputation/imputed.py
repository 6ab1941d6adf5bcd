"""What a model keeps of its imputations, and the two ways to get there."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from penreg._messages import listing
from penreg._typing import Array, Column, DesignMatrix
from penreg.design.design import Design, Observations, Schema
from penreg.imputation.frames import Imputations
from penreg.imputation.gaps import Donors, Gaps
from penreg.imputation.given import given_of
from penreg.imputation.ingredients import copied_names
from penreg.imputation.redrawing import Redrawing
from penreg.imputation.settings import Impute
from penreg.imputation.stack import Stack
from penreg.imputation.variables import Response, gaps_of
from penreg.storage.kinds import storage_of

_MOST_VARIABLES_NAMED = 15
# A share of the values. Folds that shared their imputations raised the lasso's test error by 0.2% at this
# share, and by 8% at 0.3. Imputing each fold costs about as much again as the first imputation did.
_MANY_GAPS = 0.1
_UNEQUAL = 10  # the ratio of the 95th percentile to the 5th; docs/missing.md measures the bias
_MOST_MEAN_COUNT = 1.2  # of the incomplete rows; it multiplies the variance between the imputations


@dataclass(frozen=True, eq=False)
class Imputed:
    """The members after `notes` have rows, and are None once those are removed."""

    count: int  # of imputations
    filled: dict[Hashable, int]  # how many values of each variable
    how: str
    notes: list[str]  # for the summary
    stack: Stack | None = None
    observed: DesignMatrix | None = None  # with NaN for what was imputed
    has_response: Array | None = None  # marks the rows whose response was observed
    gaps: Gaps | None = None  # None for frames that were completed elsewhere
    donors: Donors | None = None

    def without_rows(self) -> "Imputed":
        return Imputed(self.count, self.filled, self.how, self.notes)

    def facts(self) -> list[tuple[str, str]]:
        total = sum(self.filled.values())
        return [
            ("Imputed", f"{total} value{'s' * (total != 1)}, {self.count} times"),
            ("Imputed by", self.how),
        ]

    def misleads_folds(self, schema: Schema, rows: int) -> bool:
        """Whether so much was imputed that a training fold learns of the held-out responses through it."""
        return sum(self.filled.values()) >= _MANY_GAPS * rows * len(schema.term_columns())

    def redrawing(self, schema: Schema, counts: Array) -> Redrawing | None:
        """None unless the folds of a cross-validation are to be imputed anew, and can be."""
        if self.gaps is None or not self.misleads_folds(schema, len(counts)):
            return None
        return Redrawing(self.gaps, schema, counts)

    def restacked(self, schema: Schema, own: Observations, counts: Array, rng: np.random.Generator) -> Stack:
        """The rows of a resample, in which row i occurs counts[i] times, imputed from those alone."""
        assert self.stack is not None and self.gaps is not None
        rows = np.flatnonzero(counts)
        gaps, copies_all = self.gaps.take(rows), self.stack.layout.copies_all
        stack = gaps.stack(
            schema, own.take(rows), gaps.equations.donors(self.count, counts[rows], rng), copies_all
        )
        return replace(stack, layout=replace(stack.layout, rows=rows[stack.layout.rows]))


def _counted(filled: dict[Hashable, int]) -> str:
    names = sorted(filled, key=lambda name: -filled[name])
    rest = len(names) - _MOST_VARIABLES_NAMED
    shown = ", ".join(f"{name} {filled[name]}" for name in names[:_MOST_VARIABLES_NAMED])
    return f"Imputed values: {shown}{f', and those of {rest} more variables' * (rest > 0)}."


def _about_equations(gaps: Gaps, filled: dict[Hashable, int], response: str, settings: Impute) -> list[str]:
    variables = [each for each in gaps.equations.variables if each.name in filled]
    methods = {"predictive mean matching" if each.codes is None else "logistic models" for each in variables}
    also = ", with the auxiliary ones" * (settings.auxiliary is not None)
    notes = [
        f"{_counted(filled)} They were drawn by {' and '.join(sorted(methods, reverse=True))} (seed "
        f"{settings.seed}), given {response} and the other variables{also}. That assumes them to be missing "
        "at random."
    ]
    if bent := [x.name for x in variables if len(x.partners) or (x.codes is None and len(x.features) > 1)]:
        notes.append(
            f"The model has curves or interactions in {listing(bent)}, which the imputation follows only in "
            "part. With many gaps, the estimates of those terms are somewhat biased."
        )
    information = gaps.equations.log_information
    if information is not None and np.ptp(np.quantile(information, [0.05, 0.95])) > np.log(_UNEQUAL):
        notes.append(
            "The rows differ much in their weights, trials or exposures. The imputation follows that only in "
            "part, which pulls the estimates of the variables with gaps somewhat towards 0."
        )
    return notes


def _doubts(gaps: Gaps, counts: Array) -> list[str]:
    doubts, own = [], counts[gaps.ingredients.has_gaps]
    if names := gaps.equations.never_seen(counts):
        doubts.append(
            f"No row of some level, site or similar kind has a value of {listing(names)}. The imputation "
            "assumes that such rows are like the others, which the data cannot check."
        )
    if own @ own > _MOST_MEAN_COUNT * own.sum():
        doubts.append(
            "The observations that an incomplete row stands for all get the same imputed value, so the "
            "errors are too large. Give each its own row, as data.loc[data.index.repeat(counts)] does."
        )
    return doubts


def by_chained_equations(
    design: Design,
    observations: Observations,
    response: Response,
    settings: Impute,
    copies_all: bool,
) -> Imputed | None:
    """None if nothing is missing."""
    if storage_of(design.X).finite_rows().all():
        return None
    schema, gaps = design.schema, gaps_of(design, observations, response, settings)
    in_model = {*gaps.inputs, *copied_names(schema)}
    filled = {x.name: int(x.is_missing.sum()) for x in gaps.equations.variables if x.name in in_model}
    counts = observations.counts
    design.notes += _doubts(gaps, counts)
    donors = gaps.equations.donors(settings.m, counts, np.random.default_rng(settings.seed))
    stack = gaps.stack(schema, observations, donors, copies_all)
    notes, has_response = (
        _about_equations(gaps, filled, response.name, settings),
        np.ones(len(counts), dtype=bool),
    )
    observed = design.X if schema.recipe else gaps.ingredients.numbers  # an exog may be the caller's memory
    return Imputed(
        settings.m, filled, "chained equations", notes, stack, observed, has_response, gaps, donors
    )


def from_frames(
    design: Design, frames: Imputations, row_arguments: dict[str, Column],
    observe: Callable[[Design], Observations], copies_all: bool,
) -> Imputed:  # fmt: skip
    stacked, layout, observed, has_response, filled = given_of(design, frames, row_arguments, copies_all)
    stack = Stack(observe(stacked), layout)
    weighted = np.bincount(layout.rows, stack.observations.has_weight / layout.copies).round(9)
    wanted = "it must be 0 in all the frames or in none, so that they hold the same rows"
    design.rows.require(weighted % 1 == 0, np.zeros(len(weighted)), "In some frames the weight", wanted)
    notes = [_counted(filled)] * bool(filled)
    return Imputed(len(frames), filled, "the frames given", notes, stack, observed, has_response)
