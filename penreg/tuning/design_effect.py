"""How far clusters mislead a criterion that takes the rows to be independent."""

from functools import singledispatch

import numpy as np

from penreg._typing import Array
from penreg.absorption.within import share_left
from penreg.objective.two_way import cluster_sums
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Sample

# A design effect d multiplies what a noise column gains in fit by d, so AIC keeps a share P(chi2 > 2 / d) of
# such columns: 16% at 1, and 25% at this limit. GCV is much like AIC. docs/choosing.md measures the rule.
HARMLESS_DESIGN_EFFECT = 1.5
_MOST_COLUMNS = 50  # enough for a median


def probed_columns(problem: Problem) -> Array:
    columns = np.setdiff1d(problem.usable, problem.free)
    return columns[:: max(1, -(-len(columns) // _MOST_COLUMNS))]


def median_ratio(by_cluster: Array, by_row: Array) -> float:
    return float(np.median(by_cluster[by_row > 0] / by_row[by_row > 0])) if (by_row > 0).any() else 1.0


@singledispatch
def design_effect(sample: Sample, clusters: Array) -> float:
    """The variance of a penalized column's score with these clusters, over that with independent rows.

    It is the median over the columns, at the fit without them: a fit with them has absorbed the clusters'
    noise. `clusters` has a number for each of the sample's rows.
    """
    problem, objective = sample.with_one_eta.problem, sample.with_one_eta.objective.plain
    if not len(columns := probed_columns(problem)):
        return 1.0
    loss = objective.loss
    scores = loss.scores(objective.X.dense(columns), objective.eta(problem.null.coef))
    scores -= np.outer(loss.weights, scores.sum(axis=0))
    by_row, by_cluster = (1 / loss.freq) @ scores**2, (cluster_sums(scores, clusters) ** 2).sum(axis=0)
    return median_ratio(by_cluster, by_row / share_left(loss))
