"""Section 3.1 of Ghosh et al.: sweeps of the univariate rule over the partial residuals."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from penreg._typing import Array
from penreg.objective.rows import rows_of
from penreg.penalties.tcs import conditional_mle, tcs_terms
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.solutions import Solutions
from penreg.solvers.tcs.likelihood import LEAST_TOP

SWEEPS, _FINAL_SWEEPS = 50, 10  # the paper's
_KNOTS = 1024  # of the table from which the kernel interpolates the rule
_GRID_LENGTH = 40  # no lambda can start from another's fit, so each costs all the sweeps
# The grid's last critical value. On wide data a lower one lets in so much noise that the fit interpolates.
_BOTTOM, _WIDE_BOTTOM = 0.2, 1.5


@lru_cache(maxsize=1024)
def _rule_table(lam: float) -> Array:
    """z, the shrunk z and its derivative at even steps of z. From lam + 9 on, nothing is shrunk."""
    z = np.linspace(0, lam + 9, _KNOTS)
    mu = conditional_mle(z, lam)
    return np.array([z, mu, 1 / (1 + tcs_terms(mu, lam)[2])])


class TCSCoordinatewise(PenalizedSolver):
    """A fixed recipe, not the minimum of an objective, so it has no optimality to report."""

    label = "coordinate-wise TCS"

    def own_grid(self, length: int) -> Array:
        problem, penalized = self.problem, self.problem.is_penalized
        squares = problem.objective.column_squares()[penalized]
        explained = problem.null_pull[penalized] ** 2 / (2 * problem.null.value * squares)
        z = np.sqrt(problem.likelihood.nobs * explained / np.maximum(1 - explained, 1e-4))
        top = max(1.01 * (z / problem.penalty_weights[penalized]).max(), LEAST_TOP)
        return np.geomspace(top, _WIDE_BOTTOM if problem.can_interpolate else _BOTTOM, _GRID_LENGTH)

    def parts(self, lams: Array) -> Iterator[Solutions]:
        """The unpenalized columns are projected out first, as the paper centres for the intercept."""
        from penreg.solvers.tcs.kernel import sweep_until_done  # only a fit that needs numba imports it

        problem, free = self.problem, self.problem.free
        objective = rows_of(problem.objective, self.label)
        shrunk, root = np.setdiff1d(problem.usable, free), np.sqrt(objective.loss.weights)
        Z, fixed = objective.X.dense(shrunk) * root[:, None], objective.X.dense(free) * root[:, None]
        through_free = np.linalg.lstsq(fixed, Z)[0]
        columns = np.ascontiguousarray((Z - fixed @ through_free).T)
        response = -objective.loss.evaluate(objective.eta(problem.null))[1] / root
        weights, table_of = np.unique(problem.penalty_weights[shrunk], return_inverse=True)
        df = max(objective.loss.net_nobs - len(free) - 1, 1.0)
        for lam in lams[:, None]:
            tables = np.array([_rule_table(float(each)) for each in lam * weights]).reshape(-1, 3, _KNOTS)
            coef, cutoffs = problem.null.coef.copy(), lam * weights * self.selects
            coef[shrunk] = sweep_until_done(
                columns, response, df, tables, cutoffs, table_of, SWEEPS, _FINAL_SWEEPS
            )
            coef[free] -= through_free @ coef[shrunk]
            values, unknown = objective.values(coef[None]), np.array([np.nan])
            yield Solutions(lam, np.arange(problem.p), coef[None], values, unknown, np.array([SWEEPS]))

    def sigma(self, lams: Array, coefs: Array) -> Array:
        """The ridge weights that would make these coefficients stationary."""
        gradients = self.problem.objective.evaluate(coefs)[1]
        implied = np.divide(-gradients, coefs, out=np.zeros_like(coefs), where=coefs != 0)
        return np.abs(implied) * (self.problem.penalty_weights > 0)
