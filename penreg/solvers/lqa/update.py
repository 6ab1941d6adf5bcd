"""Fan and Li's Newton-Raphson algorithm with a local quadratic approximation (LQA) of the penalty."""

from collections.abc import Callable

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Surface
from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.lqa.batch import Batch, solve_active, solve_roughly
from penreg.solvers.lqa.finish import finish

LinearSolve = Callable[[Array, Array, Array, Array], tuple[Array, Array]]

# The plain steps choose the local minimum; more of them only creep towards it.
_PLAIN_STEPS = 4
_VERY_CLOSE_TO_ZERO = 1e-8


def lqa_update(
    hessian: Array, gradient: Array, beta: Array, Sigma: Array, kept: Array, solve: LinearSolve
) -> Array:
    """Equation (3.6) divided through by n, over the `kept` coefficients; a row for each fit.

    beta_1 = beta_0 - (H + Sigma)^-1 (gradient + U),  U = Sigma beta_0,  Sigma = diag(p'(|beta_0|) / |beta_0|)
    """
    U = Sigma * beta
    step, _ = solve(hessian, Sigma, gradient + U, kept)
    return beta - step


def plain_steps(batch: Batch, steps: int, exact: bool = True) -> None:
    """Take damped steps (3.6). A coefficient that comes very close to zero is set to zero.

    Unless `exact`, a costly Hessian is not rebuilt and a large system is solved only roughly.
    """
    penalty_term, blocks = batch.penalty_term, batch.penalty_term.blocks
    unpenalized = (batch.block_lams == 0) & ~penalty_term.fixed_at_zero
    kinked = penalty_term.slope_at_zero(batch.block_lams) > 0
    negligible = _VERY_CLOSE_TO_ZERO * batch.sizes * kinked
    hessian, solve = batch.first_hessian, solve_active if exact else solve_roughly
    for step in range(steps):
        nonzero = batch.sizes > 0
        kept = blocks.spread(nonzero | unpenalized)
        if step and (exact or batch.surface.hessians_are_cheap):
            hessian = batch.surface.hessians(batch.coefs, kept)
        Sigma = blocks.spread(
            np.divide(batch.penalty_gradient, batch.sizes, out=0 * batch.sizes, where=nonzero)
        )
        trial = lqa_update(hessian, batch.gradients, batch.coefs, Sigma, kept, solve)
        fits = np.arange(len(trial))
        for _ in range(30):
            trial[blocks.spread(blocks.norms(trial) < negligible[fits])] = 0.0
            if penalty_term.signs is not None:
                trial[trial * penalty_term.signs < 0] = 0.0
            stuck = ~batch.move(fits, trial)
            if not stuck.any():
                break
            fits = fits[stuck]
            trial = (trial[stuck] + batch.coefs[fits]) / 2
        batch.steps += 1


def k_step(surface: Surface, penalty_term: PenaltyTerm, block_lams: Array, start: Array, k: int) -> Batch:
    """The k-step estimator."""
    batch = Batch(surface, penalty_term, block_lams, start)
    plain_steps(batch, k)
    return batch


def lqa(
    surface: Surface, penalty_term: PenaltyTerm, block_lams: Array, start: Array, target: float, maxiter: int
) -> Batch:
    """A stationary point for each row of `block_lams`, every one reached from `start`."""
    batch = Batch(surface, penalty_term, block_lams, start)
    plain_steps(batch, _PLAIN_STEPS, exact=False)
    finish(batch, target, maxiter)
    return batch
