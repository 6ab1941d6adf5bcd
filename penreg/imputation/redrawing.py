"""Imputing a training fold from its own rows."""

from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array, DesignMatrix
from penreg.design.design import Schema
from penreg.imputation.gaps import Gaps
from penreg.imputation.stack import Layout

_MOST_CYCLES = 2  # a third changed neither the number of columns selected nor the test error


@dataclass(frozen=True, eq=False)
class Redrawing:
    """Values that were drawn from all the rows carry the held-out responses into the training rows.

    A noise column with gaps would then seem to predict those responses.
    """

    gaps: Gaps
    schema: Schema
    counts: Array  # how often each of the model's rows occurs

    def matrix(self, layout: Layout, rng: np.random.Generator) -> DesignMatrix:
        """Of some rows of a stack."""
        rows, places = np.unique(layout.rows, return_inverse=True)
        gaps = self.gaps.take(rows)
        equations = replace(gaps.equations, cycles=min(gaps.equations.cycles, _MOST_CYCLES))
        donors = equations.donors(gaps.count, self.counts[rows], rng)
        return gaps.completed(self.schema, replace(layout, rows=places), donors)
