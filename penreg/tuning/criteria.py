"""GCV, AIC, BIC and EBIC."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

INFORMATION_CRITERIA = ("aic", "bic", "ebic")
CRITERIA = ("gcv", *INFORMATION_CRITERIA)
# Near saturation the deviance falls faster than any criterion charges for it, so a quarter of the degrees of
# freedom are kept back. On wide data the limit is n / log n, as in Fan and Lv's (2008) screening.
_LARGEST_SHARE, _LARGEST_WIDE_EDF_SHARE = 0.75, 0.5


def information_criterion(problem: Problem, name: str, values: Array, sizes: Array) -> Array:
    """Up to a constant, for fits with these mean losses and numbers of coefficients."""
    misfit = problem.likelihood.misfit(np.maximum(values, 1e-24 * problem.null.value))
    counted = sizes + problem.likelihood.absorbed_df + problem.likelihood.nuisance_df
    if name == "aic":
        return misfit + 2 * counted
    bic = misfit + np.log(problem.likelihood.information_count()) * counted
    if name == "bic":
        return bic
    return bic + 2 * np.log(max(len(problem.usable) - len(problem.free), 1)) * (sizes - len(problem.free))


def largest_size(problem: Problem, selects: bool = True) -> float:
    """The most coefficients that a criterion may choose."""
    n = problem.likelihood.net_nobs
    if not problem.can_interpolate:
        return max(_LARGEST_SHARE * n, len(problem.free) + 1)
    return len(problem.free) + (n / np.log(max(n, 3)) if selects else _LARGEST_WIDE_EDF_SHARE * n)


class Criteria:
    """The criteria along one path, each computed when it is first asked for."""

    def __init__(self, solver: PenalizedSolver, solutions: Solutions) -> None:
        self.solver, self.solutions, self.problem = solver, solutions, solver.problem

    @cached_property
    def edf(self) -> Array:
        return self.solver.edf(self.solutions)

    @cached_property
    def parameters(self) -> Array:
        return self.solutions.parameters(self.problem) if self.solver.selects else self.edf

    @cached_property
    def values(self) -> Array:
        """The mean loss of each fit, without Jeffreys' term."""
        problem = self.problem
        if not problem.likelihood.has_jeffreys:
            return self.solutions.values
        return problem.objective.plain.values(self.solutions.coef(slice(None), problem.p))

    @property
    def deviance(self) -> Array:
        return self.problem.likelihood.deviance(self.values)

    def __getitem__(self, name: str) -> Array:
        if name != "gcv":
            return information_criterion(self.problem, name, self.values, self.parameters)
        likelihood = self.problem.likelihood
        room = np.maximum(1 - (self.edf + likelihood.absorbed_df) / likelihood.nobs, 0.0)
        error = likelihood.apparent_error(self.values)
        return np.divide(error, room**2, out=np.full(len(room), np.inf), where=room > 0)

    def eligible(self, name: str) -> Array:
        """The criterion, with NaN for the fits that it may not choose."""
        small = self.parameters <= max(largest_size(self.problem, self.solver.selects), self.parameters.min())
        return np.where(small, self[name], np.nan)
