"""The first pass that builds the columns: it checks every row, and takes the totals."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.design import Observations, Schema
from penreg.design.formula.evaluation import made_gaps_note
from penreg.losses.base import Loss
from penreg.losses.glm import FamilyLoss
from penreg.partitioned.evaluation import Evaluation
from penreg.partitioned.moments import Moments
from penreg.partitioned.passes import Partitions
from penreg.partitioned.source import Builder, Checks
from penreg.partitioned.sums import First, added
from penreg.partitioned.survey import NO_ROWS, Count
from penreg.partitioned.totals import Totals

Remarks = dict[int, tuple[int, First]]  # by a factor's place: how many rows, and the label of the first


class OfBlocks(NamedTuple):
    totals: Totals
    checks: Checks
    saturated: float  # the log-likelihood of a perfect fit, if the family's dispersion is known


class FirstSums(NamedTuple):
    rows: Count
    made_gaps: Remarks
    extrapolated: Remarks
    of_blocks: OfBlocks | None


def _saturated(loss: Loss) -> float:
    if not (isinstance(loss, FamilyLoss) and loss.knows_dispersion):
        return 0.0
    eta = loss.link(np.full(len(loss.y), 0.5)) - loss.with_offset(np.zeros(len(loss.y)))  # any fit will do
    return loss.log_likelihood(eta, 0) + loss.total * float(loss.evaluate(eta)[0])


def _remarks(index: pd.Index, marks: list[Array | None]) -> Remarks:
    return {
        place: (int(each.sum()), First(index[[each.argmax()]].tolist()[0]))
        for place, each in enumerate(marks)
        if each is not None and each.any()
    }


def _remarks_on(found: Evaluation | None) -> tuple[Remarks, Remarks]:
    if found is None:
        return {}, {}
    index, kept = found.frame.index, found.rows.positions
    beyond = [None if each.extrapolated is None else each.extrapolated[kept] for each in found.values]
    return _remarks(index, [each.made_gaps for each in found.values]), _remarks(found.rows.labels, beyond)


def _of_partition(builder: Builder, frame: pd.DataFrame, number: int) -> FirstSums | None:
    total = None
    for part, found, block in builder.parts(frame, number):
        of_block = None
        if block is not None:
            loss = builder.outcome.loss(block.observations)
            of_block = OfBlocks(Totals.of(block.observations.X, loss), Checks.of(block), _saturated(loss))
        total = added(total, FirstSums(Count.of(part, found), *_remarks_on(found), of_block))
    return total


def first_sums(builder: Builder, partitions: Partitions) -> tuple[Count, OfBlocks, list[str]]:
    """With what should be said about the rows."""
    sums, schema = partitions.total(partial(_of_partition, builder)), builder.schema
    (NO_ROWS if sums is None else sums.rows).require_rows()
    if sums.of_blocks is None:
        raise ValueError("Every row has the weight 0; give at least one a positive weight.")
    totals, factors = sums.of_blocks.totals, builder.variables.all_factors
    if len(large := np.flatnonzero(~np.isfinite(totals.columns.products.diagonal()))):
        raise ValueError(
            f"Column {listing(schema.names[j] for j in large)} is too large to square; rescale it."
        )
    extremes = Observations(np.zeros((2, 0)), np.array([totals.y.least, totals.y.greatest]))
    builder.outcome.check(extremes, f"The response {schema.response!r}")
    notes = [
        made_gaps_note(factors[j].name, rows, first.value)
        for j, (rows, first) in sorted(sums.made_gaps.items())
    ]
    notes += [
        factors[j].extrapolation_note(rows, first.value)
        for j, (rows, first) in sorted(sums.extrapolated.items())
    ]
    return sums.rows, sums.of_blocks, notes


def intercept_of(moments: Moments, schema: Schema) -> Array:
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
