"""Deviance on a validation set."""

from dataclasses import dataclass

import numpy as np

from penreg._typing import Array
from penreg.absorption.other_rows import is_estimable, summed
from penreg.design.design import Observations
from penreg.objective.base import Objective
from penreg.objective.matrix import row_blocks
from penreg.objective.rows import rows_of
from penreg.solvers.solutions import Solutions
from penreg.tuning.sample import Sample


@dataclass(frozen=True, eq=False)
class Holdout:
    objective: Objective  # in the data's own columns
    source: Observations  # for saving


def validate(sample: Sample, solutions: Solutions, holdout: Holdout) -> Array:
    columns, coefs = sample.original(solutions)
    if sample.codes is None:
        values = sample.held_out(holdout.objective.on_columns(columns), columns, coefs)
    else:
        values = _with_effects(sample, holdout, columns, coefs)
    return np.where(np.isfinite(values), 2 * values, np.nan)


def _with_effects(sample: Sample, holdout: Holdout, columns: Array, coefs: Array) -> Array:
    """The mean loss of the rows whose absorbed effects the sample can estimate."""
    effects, codes = sample.effects, holdout.source.arrays["absorb"]
    counts = [max(own[-1], other.max()) + 1 for own, other in zip(effects.present, codes.T)]
    known = np.flatnonzero(is_estimable(effects.by_code(effects.ambiguity(), counts), codes))
    if not len(known):
        raise ValueError("The fitted rows link the absorbed levels of no validation row. Use lam='cv'.")
    objective = rows_of(holdout.objective, "Validation").on_rows(known)
    params, values = np.zeros((len(coefs), objective.p)), np.empty(len(coefs))
    params[:, columns] = coefs
    for fits in row_blocks(len(coefs), max(len(sample.rows), len(known))):
        shifts = summed(effects.by_code(sample.effects_at(params[fits]), counts), codes[known])
        values[fits] = objective.loss.evaluate(objective.eta(params[fits]) + shifts.T)[0]
    return values
