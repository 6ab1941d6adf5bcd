"""The plugin lasso of Belloni, Chen, Chernozhukov and Hansen (2012): lambda and loadings from theory."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special
from statsmodels.robust.norms import HuberT

from penreg._typing import Array
from penreg.losses.robust import RobustLoss
from penreg.objective.base import Point
from penreg.objective.rows import rows_of
from penreg.penalties import Lasso, Penalty
from penreg.solvers import linalg
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import resolve_method, solver_for
from penreg.solvers.class_problem import ClassProblem
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import SATURATED_EVENTS
from penreg.tuning.class_loadings import ClassScoreNoise
from penreg.tuning.loadings import Noise, ScoreNoise
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.sample import Sample
from penreg.tuning.tuned_fit import TunedFit

# Each pass's share of lambda, as in R's hdm and in Stata's lassopack. Both start from five columns.
_PASSES = {"hdm": (0.5, *[1.0] * 14), "stata": (1.0, 1.0)}
_FIRST_COLUMNS = 5
_GAMMA_TIMES_LOG_N = 0.1
_EXACT_FIT = 1e-12  # a fit that leaves this share of the empty model's loss has only rounding for residuals


class PluginLasso(NamedTuple):
    lam: float
    loadings: Array  # for each block; 0 for one that is unpenalized or cannot be selected
    columns: Array  # those that the last pass selected, and the unpenalized ones
    fit: Point  # of those columns with no penalty or, where that has no finite estimate, the lasso's
    failures: int  # passes that did not converge


def loaded(problem: Problem, loadings: Array) -> Problem:
    """With each block penalized in proportion to its loading."""
    return replace(
        problem,
        penalty_weights=problem.penalty_weights * np.where(loadings > 0, loadings, 1.0),
        fixed_at_zero=problem.fixed_at_zero | (problem.is_penalized & (loadings == 0)),
    )


def independent_among(problem: Problem, columns: Array) -> Array:
    """Without those that are combinations of others; the unpenalized ones are kept first."""
    order = np.concatenate([np.intersect1d(columns, problem.free), np.setdiff1d(columns, problem.free)])
    aliased = linalg.combinations(problem.objective.identifying_gram(order)) if len(order) else {}
    return np.sort(np.delete(order, list(aliased)))


def _thresholds(problem: Problem, plugin: Plugin) -> tuple[float, Array]:
    """Lambda, and the factor that gives a group the same small chance to enter as a single column has."""
    n, widths = problem.likelihood.nobs, problem.blocks.widths
    gamma = plugin.gamma or _GAMMA_TIMES_LOG_N / np.log(max(n, 2))
    chance = gamma / max(int(problem.is_penalized.sum()), 1)
    z = -special.ndtri(chance / 2)
    for_groups = np.ones(len(widths))
    for_groups[widths > 1] = np.sqrt(special.chdtri(widths[widths > 1], chance) / widths[widths > 1]) / z
    return float(plugin.c * z / np.sqrt(n)), for_groups


def _refit(problem: Problem, columns: Array, start: Array) -> Point | None:
    """With no penalty; None if the penalized ones among the columns separate the outcome."""
    columns = independent_among(problem, columns)
    fit = problem.fit_columns(columns, start)
    if not fit.value <= problem.null.value:  # the start leant on a column that has been left out
        fit = problem.fit_columns(columns, problem.null.coef)
    if problem.likelihood.has_events and fit.value < SATURATED_EVENTS * problem.null.value:
        return None
    return None if len(np.setdiff1d(problem.diverging(fit.coef, columns), problem.free)) else fit


def _has_residuals(problem: Problem, fit: Point, size: int) -> bool:
    return size < problem.likelihood.net_nobs and fit.value > _EXACT_FIT * problem.null.value


def _score_noise(problem: Problem, at: Point, noise: Noise) -> ScoreNoise | ClassScoreNoise:
    return (
        ClassScoreNoise(problem, at, noise)
        if isinstance(problem, ClassProblem)
        else ScoreNoise(problem, at, noise)
    )


def _first_fit(problem: Problem, noise: Noise) -> Point:
    """Of the blocks most correlated with the response, in at most half of the spare rows."""
    blocks = problem.blocks
    information = blocks.sums(_score_noise(problem, problem.null, noise).information)
    strength = problem.null_pull / np.sqrt(np.where(information > 0, information, np.inf))
    best = np.argsort(-strength, kind="stable")[: min(_FIRST_COLUMNS, np.count_nonzero(strength))]
    best = best[np.cumsum(blocks.widths[best]) <= (problem.likelihood.net_nobs - len(problem.free)) / 2]
    columns = blocks.columns(np.isin(np.arange(blocks.count), best) | problem.is_free)
    fit = _refit(problem, columns, problem.null.coef)
    return fit if fit is not None and _has_residuals(problem, fit, len(columns)) else problem.null


def _convex(problem: Problem) -> Problem:
    """Huber's loss for one with several minima, whose gradient at the empty model says too little."""
    if (loss := problem.likelihood).convex or not isinstance(loss, RobustLoss):
        return problem
    objective = rows_of(problem.objective, "The plugin lasso")
    huber = RobustLoss(HuberT(), loss.scale, loss.y, **loss.row_arguments)
    return replace(problem, objective=objective.with_loss(huber))


def plugin_lasso(problem: Problem, plugin: Plugin, noise: Noise, method: str = "cd") -> PluginLasso:
    """Alternate between loadings from the residuals and a lasso with those loadings."""
    problem, settings = _convex(problem), SolverSettings(Lasso(), method)
    lam, for_groups = _thresholds(problem, plugin)
    if not problem.null_pull.any():  # there is nothing to select, or nothing left to explain
        return PluginLasso(lam, np.zeros(problem.blocks.count), problem.free, problem.null, 0)
    fit, columns, failures = _first_fit(problem, noise), None, 0
    for share in _PASSES[plugin.rules]:
        variances = _score_noise(problem, fit, noise).variances()
        loadings = np.sqrt(problem.likelihood.nobs * variances) * for_groups * problem.is_penalized
        # The lasso's own dispersion would be larger than the one that the loadings were made for.
        solver = solver_for(settings, loaded(problem.with_dispersion_of(fit), loadings))
        for this_share in (share, 1.0):
            lasso = solver.at(this_share * lam)
            coef = lasso.coef(0, problem.p)
            selected = problem.active(coef)
            refit = _refit(problem, selected, coef)
            is_exact = refit is not None and not _has_residuals(problem, refit, len(selected))
            if not is_exact or this_share == 1:  # else no pass can follow, so this one must be at lambda
                break
        failures += int(solver.failures(lasso)[0])
        is_settled = columns is not None and np.array_equal(selected, columns)
        fit, columns = refit or problem.objective.point(coef), selected
        if is_exact or is_settled or len(selected) == len(problem.free):
            break
    return PluginLasso(lam, loadings, selected, fit, failures)


def threshold_of(penalty: Penalty) -> float:
    """p'(0) / lam. The plugin rule sets p'(0), which is what keeps a column of noise out."""
    if len(penalty._candidates()) > 1:
        raise ValueError(
            f"The plugin rule searches nothing, so give one value of each parameter of {penalty!r}."
        )
    needs = penalty._needs()
    if needs.selects and not (needs.lam_is_critical_value or needs.first_fit_weights):
        at_one, at_two = (float(penalty.derivative(np.zeros(1), lam)[0]) for lam in (1.0, 2.0))
        if np.isfinite(at_one) and np.isclose(at_two, 2 * at_one):
            return at_one
    raise ValueError(
        f"The plugin rule sets the threshold that a column's score must pass, and the lambda of {penalty!r} "
        "is no such threshold. Use 'lasso', 'scad' or 'mcp' as the penalty, or another rule, such as 'cv'."
    )


@dataclass(frozen=True, eq=False)
class PluginRule:
    """A fit's `Plugin`, with what its loadings assume of the model's `rows` of positive weight."""

    plugin: Plugin
    noise: Noise
    rows: Array

    def fit(self, sample: Sample, settings: SolverSettings) -> TunedFit:
        """The lasso's passes find the loadings, and the model's own penalty is then fitted with them."""
        problem = sample.problem
        noise = replace(self.noise.on_rows(np.searchsorted(self.rows, sample.rows)), copies=sample.copies)
        found = plugin_lasso(problem, self.plugin, noise, resolve_method("auto", Lasso(), problem))
        solver = solver_for(settings, loaded(problem.with_dispersion_of(found.fit), found.loadings))
        fit, loadings = solver.at(found.lam / threshold_of(settings.penalty)), np.zeros(sample.X.shape[1])
        np.maximum.at(
            loadings, sample.columns_of(np.arange(problem.p)), problem.blocks.spread(found.loadings)
        )
        how = f"plugin, {noise.kind} loadings" + ", Stata's rules" * (self.plugin.rules == "stata")
        return TunedFit(solver, fit, how, failures=found.failures, loadings=loadings)
