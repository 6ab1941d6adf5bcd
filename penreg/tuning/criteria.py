"""GCV, AIC, BIC and EBIC."""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.base import Solver
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

INFORMATION_CRITERIA = ("aic", "bic", "ebic")
CRITERIA = ("gcv", *INFORMATION_CRITERIA)


def information_criterion(problem: Problem, name: str, values: Array, sizes: Array) -> Array:
    """Up to a constant, for fits with these mean losses and numbers of coefficients."""
    misfit = problem.loss.misfit(np.maximum(values, 1e-24 * problem.null.value))
    if name == "aic":
        return misfit + 2 * sizes
    bic = misfit + np.log(problem.loss.information_count()) * sizes
    if name == "bic":
        return bic
    return bic + 2 * np.log(max(len(problem.usable) - len(problem.free), 1)) * (sizes - len(problem.free))


def largest_size(problem: Problem, selects: bool = True) -> float:
    """The most coefficients that a criterion may choose.

    Near saturation the deviance falls faster than any of the criteria charges for it.
    """
    n = problem.loss.nobs
    if not problem.can_interpolate:
        return max(0.75 * n, len(problem.free) + 1)
    return len(problem.free) + (n / np.log(max(n, 3)) if selects else n / 2)


class Criteria:
    """The criteria along one path, each computed when it is first asked for."""

    def __init__(self, method: Solver, solutions: Solutions) -> None:
        self.method, self.solutions, self.problem = method, solutions, method.problem

    @cached_property
    def edf(self) -> Array:
        return self.method.edf(self.solutions)

    @cached_property
    def parameters(self) -> Array:
        return self.solutions.sizes(self.problem) if self.method.selects else self.edf

    @cached_property
    def values(self) -> Array:
        """The mean loss of each fit, without Jeffreys' term."""
        problem = self.problem
        if not problem.has_jeffreys:
            return self.solutions.values
        return problem.loss.plain.evaluate(problem.X.times(self.solutions.coef(slice(None), problem.X.p)))[0]

    @property
    def deviance(self) -> Array:
        return self.problem.loss.deviance(self.values)

    def __getitem__(self, name: str) -> Array:
        if name != "gcv":
            return information_criterion(self.problem, name, self.values, self.parameters)
        n = self.problem.loss.nobs
        room = np.maximum(1 - self.edf / n, 0.0)
        return np.divide(self.deviance, n * room**2, out=np.full(len(room), np.inf), where=room > 0)

    def eligible(self, name: str) -> Array:
        """The criterion, with NaN for the fits that it may not choose."""
        small = self.parameters <= max(largest_size(self.problem, self.method.selects), self.parameters.min())
        return np.where(small, self[name], np.nan)
