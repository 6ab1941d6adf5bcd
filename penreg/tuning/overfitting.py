"""Where a cross-validated path has gone so far into overfitting that nothing beyond would be chosen.

A rising curve can fall again, when columns that matter only together enter late. So a rise ends the search
only in two kinds of data, which are also those whose last lambdas cost the most.
"""

import numpy as np

from penreg._typing import Array
from penreg.solvers.problem import Problem
from penreg.tuning.grid import is_known_to_have_no_ordinary_fit

# benchmarks/early_stop.py tries these on real data, and on designs that hide an effect until late. With two
# standard errors, or with 1.5 columns for each row, the search missed a lower minimum more often.
_STANDARD_ERRORS, _SHARE_OF_FITTED, _LAMBDAS_IN_A_ROW, _COLUMNS_PER_ROW = 3.0, 0.25, 4, 3


def hopeless_below(problem: Problem) -> float:
    """The mean training deviance below which a fit will find no large effect any more; 0 if none is known."""
    if problem.n_predictors >= _COLUMNS_PER_ROW * problem.net_n:
        return np.inf  # once noise columns can explain the response, they always do so at a lower penalty
    if problem.is_narrow and is_known_to_have_no_ordinary_fit(problem):
        return 2 * problem.unpenalized.value / (1 - _SHARE_OF_FITTED)  # so little is left to explain
    return 0.0


def overfitted_from(held_out: Array, errors: Array, fitted: Array, hopeless: float) -> int | None:
    """How many lambdas it takes to see it, from the folds' mean deviances on their test and training rows."""
    lowest = np.fmin.accumulate(held_out)
    best = np.maximum.accumulate(np.where(held_out == lowest, np.arange(len(lowest)), 0))
    is_far = held_out - lowest > np.maximum(_STANDARD_ERRORS * errors[best], _SHARE_OF_FITTED * fitted)
    in_a_row = np.convolve(is_far & (fitted < hopeless), np.ones(_LAMBDAS_IN_A_ROW))
    runs = np.flatnonzero(in_a_row == _LAMBDAS_IN_A_ROW)
    return int(runs[0]) + 1 if len(runs) else None
