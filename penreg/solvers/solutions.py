"""What every solver returns for a list of lambdas."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Objective, Smooth
from penreg.solvers.problem import Problem

# A path ends once so little of the empty model's deviance is left, as in ncvreg and in glmnet. Beyond
# that a fit only reproduces the data, and costs the most.
SATURATED_EVENTS, _SATURATED = 1e-2, 1e-3
_STUCK = 1e-6  # the default tolerance; a fit within it needs no second look


@dataclass(frozen=True, eq=False)
class Solutions:
    """Row i of `coefs` holds the given `columns` at lams[i]; all other coefficients are zero."""

    lams: Array
    columns: Array
    coefs: Array
    values: Array  # the mean loss
    violations: Array
    steps: Array
    stop_reason: str | None = None
    diverging: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # columns that ended the path

    def coef(self, row: int | slice, p: int) -> Array:
        """All p coefficients of one fit, or a row of them for each fit of a slice."""
        stored = self.coefs[row]
        full = np.zeros((*stored.shape[:-1], p))
        full[..., self.columns] = stored
        return full

    def sizes(self, problem: Problem) -> Array:
        """The number of coefficients in each fit; an unpenalized one counts even where it is 0."""
        penalized = problem.blocks.spread(problem.penalty_weights > 0)[self.columns]
        return np.count_nonzero(self.coefs[:, penalized], axis=1) + len(problem.free)

    def parameters(self, problem: Problem) -> Array:
        """`sizes`, less those that use up no degree of freedom, such as one at a bound."""
        if problem.bounds is None and not (problem.likelihood.has_classes and 0 in self.lams):
            return self.sizes(problem)
        return problem.parameters(self.coef(slice(None), problem.p))

    def rows(self, index: slice) -> "Solutions":
        names = ("lams", "coefs", "values", "violations", "steps")
        return replace(self, **{name: getattr(self, name)[index] for name in names})


def join(parts: Sequence[Solutions]) -> Solutions:
    used = [part.coefs.any(axis=0) for part in parts]
    columns = np.unique(np.concatenate([part.columns[mask] for part, mask in zip(parts, used)]))
    coefs = np.zeros((sum(len(part.lams) for part in parts), len(columns)))
    first = 0
    for part, mask in zip(parts, used):
        coefs[first : first + len(part.lams), np.searchsorted(columns, part.columns[mask])] = part.coefs[
            :, mask
        ]
        first += len(part.lams)
    lams, values, violations, steps = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("lams", "values", "violations", "steps")
    )
    return Solutions(lams, columns, coefs, values, violations, steps)


def is_out_of_range(objective: Smooth, coefs: Array) -> Array:
    """Which fits have hazard ratios that can grow no further in floating point."""
    if not isinstance(objective, Objective) or not objective.likelihood.has_risk_sets:
        return np.zeros(len(coefs), dtype=bool)
    return ~np.isfinite(objective.values(1.01 * coefs))


def _stopped_short(problem: Problem, part: Solutions) -> Array:
    """Which fits did not converge because they are out of range."""
    stuck = part.violations > _STUCK * problem.gradient_scale
    if stuck.any():
        stuck[stuck] = is_out_of_range(problem.objective.on_columns(part.columns), part.coefs[stuck])
    return stuck


def saturation(problem: Problem, part: Solutions, selects: bool) -> tuple[int, str] | None:
    """The first fit that all but reproduces the data, and the reason to end a path there."""
    null, n = problem.null.value, problem.net_n
    tests = []
    if problem.likelihood.has_events:
        is_predicted = (part.values < SATURATED_EVENTS * null) | _stopped_short(problem, part)
        tests.append((is_predicted, "the outcome is almost perfectly predicted"))
    if problem.can_interpolate:
        size = part.parameters(problem)
        # The size tells an interpolating fit from one that has found a strong, sparse signal.
        is_explained = (part.values < _SATURATED * null) & (size > n / 2)
        tests.append((is_explained, "99.9% of the deviance is explained"))
        if selects and problem.likelihood.etas_per_row == 1:  # classes selected together can have far more
            tests.append((size >= n, "there are as many coefficients as rows"))
    return min(((int(failed.argmax()), why) for failed, why in tests if failed.any()), default=None)
