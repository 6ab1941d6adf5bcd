"""Coordinate descent down a path: screen, solve a few lambdas, then check every column at once."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from penreg._typing import Array
from penreg.objective.classes import ClassObjective
from penreg.objective.penalty_term import PenaltyTerm
from penreg.objective.rows import RowObjective
from penreg.solvers.cd.class_set import ClassRowSet
from penreg.solvers.cd.convex_set import ConvexSet, gains_together
from penreg.solvers.cd.row_set import RowSet
from penreg.solvers.cd.screen import Screen
from penreg.solvers.cd.working_set import ConvexGramSet, GramSet, LeastSquaresSet, WorkingSet
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions

_LARGEST_HESSIAN = 1200  # columns; beyond that the sweeps go over the rows
_LARGEST_CLASS_HESSIAN = 300  # but a multinomial model's do so sooner, unless the rows are many
_LONGEST_UNCHECKED_SPAN = 100  # lambdas at once, where no column is left out and so none needs a check


def walk(
    problem: Problem, penalty_term: PenaltyTerm, lams: Array, start: Array, target: float, maxiter: int
) -> Iterator[Solutions]:
    """Stationary points at the decreasing `lams`, each from the one before, a few at a time."""
    is_convex = problem.likelihood.convex and penalty_term.needs.convex
    screen = Screen(problem, penalty_term, start, is_convex and gains_together(problem))
    coef, work = start, None
    done, span, misses = 0, 4, 0
    while done < len(lams):
        ahead = lams[done : done + span]
        chosen = screen.choose(coef, ahead[-1], None if work is None else work.chosen)
        if work is None or chosen is not work.chosen:
            previous, work = work, _working_set(problem, penalty_term, chosen, is_convex)
            if previous is not None:
                work.follow(previous)
            del previous
        if screen.is_whole(chosen) and work.solves_together:
            ahead = lams[done : done + _LONGEST_UNCHECKED_SPAN]
        part, places = work.solve(ahead, coef[work.columns], target, maxiter)
        outside = screen.scan(part.lams, work, places, target)
        del places  # on tall data they are large
        good = len(outside)
        if good:
            yield replace(part.rows(slice(good)), violations=np.maximum(part.violations[:good], outside))
            coef = part.coef(good - 1, problem.p)
            done += good
        if good == len(part.lams):
            span, misses = min(2 * span, work.longest_span), 0
            continue
        span, misses = min(max(2, good + 1), work.longest_span), 1 if good else misses + 1
        # A fit that missed a column is made again, so that the screen does not decide on a local minimum.
        # But where one lambda lets in column after column, that would repeat the work many times over.
        if misses > 1 or is_convex:
            coef = part.coef(good, problem.p)


def _working_set(problem: Problem, penalty_term: PenaltyTerm, chosen: Array, is_convex: bool) -> WorkingSet:
    width = problem.blocks.widths[chosen].sum()
    rows = problem.objective if isinstance(problem.objective, RowObjective) else None
    if width > _LARGEST_HESSIAN and rows is not None and not rows.X.storage.prefers_gram():
        return RowSet(problem, penalty_term, chosen)
    is_large = width > min(_LARGEST_HESSIAN, max(_LARGEST_CLASS_HESSIAN, problem.n / 2))
    if (
        is_large
        and isinstance(problem.objective, ClassObjective)
        and not problem.objective.X.storage.prefers_gram()
    ):
        return ClassRowSet(problem, penalty_term, chosen)
    if problem.likelihood.quadratic:
        return LeastSquaresSet(problem, penalty_term, chosen)
    if not is_convex:
        return GramSet(problem, penalty_term, chosen)
    return (ConvexSet if gains_together(problem) else ConvexGramSet)(problem, penalty_term, chosen)
