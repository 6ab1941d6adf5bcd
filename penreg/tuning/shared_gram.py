"""A training fold's Gram matrix, as that of all the rows less that of the few which it leaves out."""

import numpy as np

from penreg._typing import Array
from penreg.tuning.sample import Sample

_LEAST_WORK, _MOST_COLUMNS = 2**22, 500  # in rows times squared columns; wider paths need no whole matrix
_LARGEST_SD_RATIO = 4  # where a column varies mostly in the rows left out, the difference would lose digits


def training_gram(sample: Sample, training: Sample, train: Array) -> Array | None:
    """In the training rows' own standardized columns; None where it is better made from those rows."""
    problem, whole, own = sample.problem, sample.standardized, training.standardized
    is_worth_it = problem.n * problem.p**2 >= _LEAST_WORK and problem.p <= _MOST_COLUMNS
    is_plain = problem.likelihood.quadratic and sample.codes is None and whole.transform is None
    if not (is_worth_it and is_plain and problem.is_narrow and sample.redrawing is None):
        return None
    if ((whole.sd > _LARGEST_SD_RATIO * own.sd) & (own.sd > 0)).any():
        return None
    objective, rest = sample.objective, np.delete(np.arange(problem.n), train)
    weights = objective.loss.weights
    share = weights[train].sum()
    if share < 0.5:
        return None
    gram = (objective.gram() - objective.X.rows(rest).gram(weights[rest])) / share
    # The fold's own columns are scale * (the sample's) + shift.
    scale = np.divide(own.gain, whole.gain, out=np.zeros(problem.p), where=whole.gain != 0)
    shift = (whole.centre - own.centre) * own.gain
    own_means = training.objective.X.transposed_times(training.objective.loss.weights)
    cross = np.outer(own_means - shift / 2, shift)
    return gram * np.outer(scale, scale) + cross + cross.T
