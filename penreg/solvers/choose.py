"""Which solver fits which penalty."""

from penreg._messages import choose
from penreg.losses.quantile import QuantileLoss
from penreg.objective.rows import RowObjective
from penreg.penalties import Penalty
from penreg.penalties.base import Needs
from penreg.solvers.base import PenalizedSolver, SolverSettings, has_one_minimum
from penreg.solvers.cd.solver import CoordinateDescent
from penreg.solvers.lqa.solver import LQA, KStep
from penreg.solvers.onestep import OneStep
from penreg.solvers.problem import Problem
from penreg.solvers.quantile.solver import QuantileSolver
from penreg.solvers.tcs.coordinatewise import TCSCoordinatewise
from penreg.solvers.tcs.likelihood import TCSLikelihood

# LQA's steps are cubic in the columns: the default takes it while it is quick, and nothing beyond the limit.
_LARGEST_DEFAULT_LQA, _LARGEST_LQA = 200, 3000
# Up to these sizes, in columns for least squares and in rows times squared columns otherwise, LQA has
# cross-validated a lasso in about the time that it takes to load numba.
_LARGEST_SMALL_GRAM, _LARGEST_SMALL_HESSIAN = 80, 2e6
_SOLVERS: dict[str, type[PenalizedSolver]] = {
    "lqa": LQA,
    "cd": CoordinateDescent,
    "onestep": OneStep,
    "tcs": TCSLikelihood,
    "tcs_coordinatewise": TCSCoordinatewise,
}


def solver_for(settings: SolverSettings, problem: Problem) -> PenalizedSolver:
    if isinstance(problem.likelihood, QuantileLoss):
        return QuantileSolver(problem, settings)
    return (KStep if settings.is_k_step else _SOLVERS[settings.method])(problem, settings)


def resolve_method(
    method: str, penalty: Penalty, problem: Problem, by_prior_rule: bool = False, counts_steps: bool = False
) -> str:
    method = choose("method", method, ("auto", "lqa", "cd", "onestep"))
    needs = [each._needs() for each in penalty._candidates()]
    if needs[0].lam_is_critical_value:
        return _tcs_method(method, penalty, problem)
    has_kernel = needs[0].table is not None
    p = problem.n_predictors
    if method == "auto":
        if by_prior_rule or all(each.exponent is not None and each.selects for each in needs):
            method = "onestep"
        elif not has_kernel:
            method = "lqa"
        elif problem.is_narrow and p <= _LARGEST_DEFAULT_LQA:
            method = "lqa" if counts_steps or not _is_quicker_by_cd(needs, problem) else "cd"
        else:
            method = "cd"
    if method == "cd" and not has_kernel:
        raise ValueError(f"{penalty!r} has no coordinate descent; use method='lqa' or method='onestep'.")
    if method != "cd" and p > _LARGEST_LQA:
        raise ValueError(
            f"method={method!r} solves systems in all {p} columns, and its limit is {_LARGEST_LQA}. "
            "Use method='cd' with SCAD, MCP, the lasso or the adaptive lasso."
        )
    return method


def _is_quicker_by_cd(needs: list[Needs], problem: Problem) -> bool:
    """Whether both solvers must reach the same minimum, and the work repays the loading of compiled code."""
    likelihood, p = problem.likelihood, problem.n_predictors
    is_large = p > _LARGEST_SMALL_GRAM if likelihood.quadratic else problem.n * p**2 > _LARGEST_SMALL_HESSIAN
    return is_large and all(each.selects and has_one_minimum(each, problem) for each in needs)


def _tcs_method(method: str, penalty: Penalty, problem: Problem) -> str:
    if isinstance(problem.likelihood, QuantileLoss):
        raise ValueError(
            "TCS works on the curvature of a likelihood, and a quantile regression has none. "
            "Use another penalty, such as 'scad'."
        )
    if problem.bounds is not None:
        raise ValueError(
            "TCS corrects the z values of an ordinary fit, which bounds would distort. Leave out bounds, or "
            "use another penalty, such as 'scad'."
        )
    if method == "onestep" or (method == "lqa" and penalty._needs().selects):
        raise ValueError(f"{penalty!r} cannot be fitted by method={method!r}; use method='auto'.")
    if method == "lqa" or (method == "auto" and not penalty._needs().selects and not problem.can_interpolate):
        return "tcs"
    objective = problem.objective
    if not (problem.likelihood.quadratic and isinstance(objective, RowObjective)) or objective.X.is_sparse:
        raise ValueError(
            "Coordinate-wise TCS (thresholded, or with more columns than rows) is defined for linear "
            "models with a dense exog only. Use another penalty, such as 'scad'."
        )
    return "tcs_coordinatewise"
