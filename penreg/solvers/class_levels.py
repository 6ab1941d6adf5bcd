"""One answer where a multinomial fit has many.

With an even number of classes selected one by one, the lasso is the same for any level of a column between
its two middle coefficients. So are SCAD and MCP where they are straight. No probability changes in that
range, but the number of zeros does, and with it every criterion.
"""

from dataclasses import replace

import numpy as np

from penreg.objective.penalty_term import PenaltyTerm
from penreg.solvers.class_problem import ClassProblem, middle
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions


def at_middle_levels(solutions: Solutions, problem: Problem, term: PenaltyTerm) -> Solutions:
    """Each column is moved to its `middle` if that changes neither its penalty nor any of its slopes."""
    if not (isinstance(problem, ClassProblem) and problem.is_by_class):
        return solutions
    layout, blocks = problem.objective.layout, problem.blocks
    if len(layout.patterns) % 2 or not term.needs.selects:
        return solutions
    in_use = np.bincount(layout.column_of[solutions.columns[solutions.coefs.any(axis=0)]])
    if not len(used := np.flatnonzero(2 * in_use >= len(layout.patterns))):  # the others' middle is 0
        return solutions
    places = layout.by_pattern(np.arange(problem.p), problem.objective.X.p)[:, used]
    places = places[:, blocks.spread(term.penalized & (blocks.widths == 1))[places].all(axis=0)]
    columns = np.union1d(solutions.columns, places)
    coefs = np.zeros((len(solutions.lams), len(columns)))
    coefs[:, np.searchsorted(columns, solutions.columns)] = solutions.coefs
    weights, at = blocks.spread(term.penalty_weights)[places], np.searchsorted(columns, places)
    for coef, lam in zip(coefs, solutions.lams):
        given = coef[at]
        if not (level := middle(given)).any():
            continue
        moved = given - level
        before, after = (term.terms(np.abs(each), lam * weights) for each in (given, moved))
        is_flat = np.isclose(before[0].sum(axis=0), after[0].sum(axis=0), rtol=1e-10, atol=0)
        coef[at] = np.where(is_flat & (before[1] == after[1]).all(axis=0), moved, given)
    return replace(solutions, columns=columns, coefs=coefs)
