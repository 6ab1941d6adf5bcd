"""Test coefficient shrinkage: the penalized likelihood (1), and the coordinate-wise procedure of 3.1."""

from functools import lru_cache

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Surface
from penreg.penalties.tcs import conditional_mle, tcs_terms
from penreg.solvers.lqa.batch import multiply, solve_active
from penreg.solvers.problem import Problem

SWEEPS, FINAL_SWEEPS = 50, 10
_KNOTS = 1024


def maximize_likelihood(
    problem: Problem, surface: Surface, errors: Array, block_lams: Array, target: float, maxiter: int
) -> tuple[Array, Array, Array, Array]:
    """Newton's method from the ordinary fit, whose standard errors are `errors`; a row for each fit.

    The dispersion is profiled out. Returns coefficients, mean losses, violations and steps.
    """
    loss = problem.loss

    def assess(coefs: Array, level: Array) -> tuple[Array, Array, Array, Array]:
        """The objective, the mean loss, and the gradient and penalty curvature on the loss's scale."""
        values, gradients = surface.evaluate(coefs)
        penalty, slope, bend = tcs_terms(coefs / errors, level)
        finite = np.where(np.isfinite(values), values, 0.0)
        share = np.array([[loss.likelihood_scale(value) / loss.total] for value in finite])
        objective = loss.misfit(values) / 2 + penalty.sum(axis=1)
        return objective, values, gradients + share * slope / errors, share * bend / errors**2

    coefs = np.tile(problem.unpenalized.coef, (len(block_lams), 1))
    kept = np.broadcast_to(problem.unpenalized.coef != 0, coefs.shape)
    state = assess(coefs, block_lams)
    objective, values, gradients, bends = state
    steps, stalled = np.zeros(len(block_lams), dtype=int), np.zeros(len(block_lams), dtype=bool)
    while True:
        violations = np.abs(gradients * kept).max(axis=1)
        fits = np.flatnonzero((violations > target) & (steps < maxiter) & ~stalled)
        if len(fits) == 0:
            return coefs, values, violations, steps
        hessians = surface.hessians(coefs[fits], kept[fits])
        step, definite = solve_active(hessians, bends[fits], -gradients[fits], kept[fits])
        cautious, _ = solve_active(hessians, np.maximum(bends[fits], 0), -gradients[fits], kept[fits])
        step = np.where(definite[:, None], step, cautious)
        # The penalty changes shape within a standard error, so longer steps could leap over a minimum.
        step /= np.maximum(np.abs(step / errors).max(axis=1, keepdims=True), 1.0)
        gain = np.vecdot(step, multiply(hessians, step)) / np.maximum(values[fits], 1e-300)
        steps[fits] += 1
        for _ in range(40):
            trial = assess(coefs[fits] + step, block_lams[fits])
            better = (trial[0] <= objective[fits]) | (gain < 1e-12)
            coefs[fits[better]] += step[better]
            for array, new in zip(state, trial):
                array[fits[better]] = new[better]
            fits, step, gain = fits[~better], step[~better] / 2, gain[~better]
            if len(fits) == 0:
                break
        stalled[fits] = True


@lru_cache(maxsize=1024)
def _rule_table(level: float) -> Array:
    """z, the shrunk z and its derivative at even steps of z. From lam + 9 on, nothing is shrunk."""
    z = np.linspace(0, level + 9, _KNOTS)
    mu = conditional_mle(z, level)
    return np.array([z, mu, 1 / (1 + tcs_terms(mu, level)[2])])


def coordinate_wise(problem: Problem, lams: Array, thresholded: bool) -> Array:
    """Coefficients (a row for each lambda) from sweeps of the univariate rule over the partial residuals.

    The unpenalized columns are projected out first, as the paper centres for the intercept.
    """
    from penreg.solvers.tcs.kernel import sweep_until_done

    loss, free = problem.loss, problem.free
    shrunk = np.setdiff1d(problem.usable, free)
    root = np.sqrt(loss.weights)
    Z = problem.X.dense(shrunk) * root[:, None]
    fixed = problem.X.dense(free) * root[:, None]
    through_free = np.linalg.lstsq(fixed, Z)[0]
    columns = np.ascontiguousarray((Z - fixed @ through_free).T)
    response = -loss.evaluate(problem.null.eta)[1] / root
    penalty_weights, table_of = np.unique(problem.penalty_weights[shrunk], return_inverse=True)
    coefs = np.tile(problem.null.coef, (len(lams), 1))
    for coef, lam in zip(coefs, lams):
        block_lams = lam * penalty_weights
        tables = np.array([_rule_table(float(level)) for level in block_lams]).reshape(-1, 3, _KNOTS)
        cutoffs = block_lams if thresholded else np.zeros_like(block_lams)
        df = max(loss.nobs - len(free) - 1, 1.0)
        coef[shrunk] = sweep_until_done(
            columns, response, df, tables, cutoffs, table_of, SWEEPS, FINAL_SWEEPS
        )
        coef[free] -= through_free @ coef[shrunk]
    return coefs
