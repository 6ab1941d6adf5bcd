"""Which method fits which penalty."""

from dataclasses import dataclass

from penreg._messages import choose
from penreg.penalties import Penalty
from penreg.solvers import base as methods
from penreg.solvers.cd.solver import CoordinateDescent
from penreg.solvers.lqa.solver import LQA, KStep, OneStep
from penreg.solvers.problem import Problem
from penreg.solvers.tcs.coordinatewise import TCSCoordinatewise, TCSLikelihood

_LARGEST_LQA = 3000
_METHODS: dict[str, type[methods.Solver]] = {
    "lqa": LQA,
    "cd": CoordinateDescent,
    "onestep": OneStep,
    "tcs": TCSLikelihood,
    "tcs_coordinatewise": TCSCoordinatewise,
}


@dataclass(frozen=True)
class SolverSettings:
    """Everything about a fit except the data and lambda."""

    penalty: Penalty
    method: str
    maxiter: int | None
    tol: float
    on_likelihood_scale: bool = False

    @property
    def is_k_step(self) -> bool:
        return self.method == "lqa" and self.maxiter is not None and self.maxiter <= methods.LONGEST_K_STEP

    def on(self, problem: Problem) -> methods.Solver:
        kind = KStep if self.is_k_step else _METHODS.get(self.method, LQA)
        return kind(problem, self.penalty, self.maxiter, self.tol, self.on_likelihood_scale)


def resolve_method(method: str, penalty: Penalty, problem: Problem, by_prior_rule: bool = False) -> str:
    method = choose("method", method, ("auto", "lqa", "cd", "onestep"))
    needs = [each._needs() for each in penalty._candidates()]
    if needs[0].lam_is_critical_value:
        return _tcs_method(method, penalty, problem)
    has_kernel = needs[0].table is not None
    p = problem.n_predictors
    if method == "auto":
        if by_prior_rule or all(each.exponent is not None and each.selects for each in needs):
            method = "onestep"
        else:
            method = "lqa" if not has_kernel or p <= min(200, problem.loss.nobs / 2) else "cd"
    if method == "cd" and not has_kernel:
        raise ValueError(f"{penalty!r} has no coordinate descent; use method='lqa' or method='onestep'.")
    if method != "cd" and p > _LARGEST_LQA:
        raise ValueError(
            f"method={method!r} solves systems in all {p} columns, and its limit is {_LARGEST_LQA}. "
            "Use method='cd' with SCAD, MCP, the lasso or the adaptive lasso."
        )
    return method


def _tcs_method(method: str, penalty: Penalty, problem: Problem) -> str:
    if method == "onestep" or (method == "lqa" and penalty._needs().selects):
        raise ValueError(f"{penalty!r} cannot be fitted by method={method!r}; use method='auto'.")
    if method == "lqa" or (method == "auto" and not penalty._needs().selects and not problem.can_interpolate):
        return "tcs"
    if not problem.loss.quadratic or problem.X.is_sparse:
        raise ValueError(
            "Coordinate-wise TCS (thresholded, or with more columns than rows) is defined for linear "
            "models with a dense exog only. Use another penalty, such as 'scad'."
        )
    return "tcs_coordinatewise"
