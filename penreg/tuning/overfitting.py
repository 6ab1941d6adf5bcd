"""Where a cross-validated path has gone so far into overfitting that nothing beyond could be chosen."""

import numpy as np

from penreg._typing import Array
from penreg.solvers.problem import Problem
from penreg.tuning.grid import is_known_to_have_no_ordinary_fit

_STANDARD_ERRORS, _SHARE_OF_FITTED, _LAMBDAS_IN_A_ROW = 3.0, 0.25, 4


def may_saturate(problem: Problem) -> bool:
    """Otherwise the path ends at the ordinary fit, and its last lambdas cost the least."""
    return not problem.is_narrow or is_known_to_have_no_ordinary_fit(problem)


def overfitted_from(held_out: Array, errors: Array, fitted: Array) -> int | None:
    """How many lambdas it takes to see it, from the folds' mean deviances on their test and training rows.

    To set a new minimum, the held-out deviance would have to fall by all that it has risen. That takes an
    effect which the fit has not yet found, and the training deviance shows how little is left to find.
    """
    lowest = np.fmin.accumulate(held_out)
    best = np.maximum.accumulate(np.where(held_out == lowest, np.arange(len(lowest)), 0))
    is_far = held_out - lowest > np.maximum(_STANDARD_ERRORS * errors[best], _SHARE_OF_FITTED * fitted)
    runs = np.flatnonzero(np.convolve(is_far, np.ones(_LAMBDAS_IN_A_ROW)) == _LAMBDAS_IN_A_ROW)
    return int(runs[0]) + 1 if len(runs) else None
