"""What the default fit does where GCV fails: with few events, with clusters, or with no finite estimate.

docs/real-data.md measures the result on real data.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from penreg._typing import Array
from penreg.solvers.base import PenalizedSolver, SolverSettings
from penreg.solvers.problem import Problem
from penreg.tuning.criteria import Criteria
from penreg.tuning.cross_validation import Folds
from penreg.tuning.design_effect import HARMLESS_DESIGN_EFFECT
from penreg.tuning.tuned_fit import TunedFit

# The usual rules of thumb: five events for each column at the least, and ten to be safe. On real data GCV
# failed in about half of the fits that fell short of ten and had under three events for each candidate.
_LEAST_PER_SELECTED, _SAFE_PER_SELECTED, _LEAST_PER_CANDIDATE = 5, 10, 3
# For five folds; a row with a frequency weight stays in one of them.
_LEAST_OBSERVATIONS, _LEAST_ROWS = 20, 10
# SCAD and MCP stop shrinking a large coefficient, which with few events is often large by chance. Half a
# ridge keeps every estimate finite, and on real data did harm less often than a tenth.
_L1_RATIO = 0.5
_RETUNED = np.geomspace(1, 0.02, 12)  # shares of the lambda that GCV chose before Jeffreys' term


@dataclass(frozen=True, eq=False)
class Fallback:
    folds: Folds | None  # None unless events, classes or clusters may call for another search
    remedies_separation: bool
    design_effect: float = 1.0  # of the declared clusters

    def checked(
        self, tuned: TunedFit, search: Callable[[SolverSettings, Folds], TunedFit], settings: SolverSettings
    ) -> TunedFit:
        """`tuned`, or what replaces it; `search` tunes again."""
        problem = tuned.solver.problem
        # Classes and grades have no Jeffreys' term, so for them the ridge is the only remedy.
        if len(tuned.diverging) and not (self.remedies_separation or problem.likelihood.has_classes):
            return tuned
        can_leave = self.folds is not None and problem.likelihood.has_events and _suits_folds(problem)
        if not (why := _why_gcv_fails(tuned) if can_leave and tuned.folds is None else ""):
            if self.folds is not None and self.design_effect > HARMLESS_DESIGN_EFFECT:
                with suppress(ValueError):  # GCV's fit then stands, with a notice
                    tuned = search(settings, self.folds)
                    tuned.for_clusters = (
                        "GCV overfits here, since the clusters multiply the variance of a typical column's "
                        f"score by {self.design_effect:.1f}. So cross-validation chose lambda."
                    )
            finite = with_finite_estimate(tuned) if self.remedies_separation else tuned
            if not (can_leave and len(finite.diverging)):
                return finite
            why = "its fit predicts the outcome all but perfectly"
        assert self.folds is not None
        ridged = settings if tuned.solver.problem.likelihood.has_jeffreys else _with_ridge(settings)
        was_gcv = tuned.how == "GCV" or bool(tuned.for_clusters)
        with suppress(ValueError):  # the events may be too few to leave some in every training fold
            tuned = _unless_empty_is_as_good(search(ridged, self.folds))
            also = f", and the penalty has a ridge share of {1 - _L1_RATIO:g}" * (ridged is not settings)
            first = f"GCV overfits here, since {why}" if was_gcv else "The first fit had no finite estimate"
            tuned.left_gcv = f"{first}. So cross-validation chose lambda{also}."
            tuned.kept_finite = _separating(tuned)
        return with_finite_estimate(tuned) if self.remedies_separation else tuned


def _suits_folds(problem: Problem) -> bool:
    return problem.likelihood.nobs >= _LEAST_OBSERVATIONS and problem.data_rows >= _LEAST_ROWS


def _why_gcv_fails(tuned: TunedFit) -> str:
    """Empty if it does not."""
    problem, criteria = tuned.solver.problem, tuned.criteria
    events = problem.likelihood.event_count()
    if events is None or criteria is None:
        return ""
    size = criteria.parameters[np.argmax(criteria.solutions.lams == tuned.fit.lams[0])]
    selected = size - (len(problem.usable) - problem.n_predictors)
    is_crowded = events < _LEAST_PER_CANDIDATE * problem.n_predictors
    needed = selected * (_SAFE_PER_SELECTED if is_crowded else _LEAST_PER_SELECTED)
    if size > len(problem.free) and events < needed:
        return f"it kept {selected:.0f} of {problem.n_predictors} columns on only {events:g} events"
    if tuned.at_edge and criteria.solutions.stop_reason is not None and not len(tuned.diverging):
        return "it falls until the outcome is almost perfectly predicted"
    return ""


def _with_ridge(settings: SolverSettings) -> SolverSettings:
    penalty = settings.penalty
    if not all(each._needs().takes_a_ridge for each in penalty._candidates()):
        return settings
    return replace(settings, penalty=type(penalty)(**penalty._settings() | {"l1_ratio": _L1_RATIO}))


def _unless_empty_is_as_good(tuned: TunedFit) -> TunedFit:
    """With few events CV is noisy, so its minimum must beat the first lambda by a standard error."""
    assert tuned.criteria is not None
    path, curve = tuned.criteria.solutions, tuned.curves["cv"]
    best = int(np.nanargmin(curve))
    if best == 0 or curve[0] > curve[best] + tuned.curves["cv_se"][best]:
        return tuned
    first = tuned.solver.at(path.lams[0], path)
    return replace(tuned, fit=first, at_edge=False, how=f"{tuned.how}, one-SE rule")


def _separating(tuned: TunedFit) -> Array:
    """The selected columns that only the penalty keeps finite."""
    problem, active = tuned.solver.problem, tuned.solver.problem.active(tuned.coef)
    if len(tuned.diverging) or not problem.likelihood.can_separate or len(active) >= problem.data_rows:
        return np.zeros(0, dtype=int)
    return problem.diverging(problem.fit_columns(active, tuned.coef).coef, active)


def with_finite_estimate(tuned: TunedFit) -> TunedFit:
    """If the fit is separated, its columns are fitted again with Jeffreys' term."""
    if not len(tuned.diverging):
        return tuned
    problem, lam = tuned.solver.problem, tuned.fit.lams[0]
    selected = problem.restricted_to(problem.blocks.norms(tuned.coef) > 0)
    solver = tuned.solver.on(selected.with_dispersion_of(tuned.coef).with_jeffreys())
    if solver.problem.violation(solver.problem.unpenalized, solver.problem.independent) > solver.target:
        return tuned  # as with perfectly ordered times, the estimate lies too far out to be computed
    path = None
    if isinstance(solver, PenalizedSolver) and tuned.how == "GCV" and lam > 0:
        # A coefficient that had run off escaped the penalty, so GCV's lambda may be too large for it now.
        path = solver.path(lam * _RETUNED)
        scores = Criteria(solver, path)["gcv"]
        lam = path.lams[np.argmax(scores <= scores.min() * (1 + 1e-6))]
    return replace(tuned, solver=solver, fit=solver.at(lam, path), remedied=tuned.diverging)
