"""Cross-validation in which all the folds share each pass."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.outcomes.base import Outcome
from penreg.partitioned.folds import PartitionedFolds
from penreg.partitioned.mean_loss import AnchoredLoss, LeastSquares
from penreg.partitioned.objective import PartitionedObjective
from penreg.partitioned.rehearsal import measure
from penreg.partitioned.sample import PartitionedSample
from penreg.partitioned.shares import Share, evaluated, in_one_pass
from penreg.partitioned.source import Block
from penreg.partitioned.sums import added
from penreg.partitioned.totals import Totals
from penreg.scoring.measures import Measures
from penreg.scoring.predictor import Forecast
from penreg.solvers.base import PenalizedSolver
from penreg.solvers.choose import solver_for
from penreg.solvers.problem import Problem
from penreg.solvers.solutions import Solutions
from penreg.tuning.cross_validation import TOO_FEW_FOLDS, Curve, cross_validate, curve_of
from penreg.tuning.held_out import FoldScores, Plan, require_both_outcomes

MOST_FOLDS = 100  # each has a Gram matrix in every partition's sums


def require_few_folds(count: int) -> None:
    if count > MOST_FOLDS:
        raise ValueError(f"A Dask DataFrame takes at most {MOST_FOLDS} folds; five or ten are enough.")


def _by_fold(outcome: Outcome, block: Block) -> dict[Any, Totals]:
    codes, labels = pd.factorize(block.folds)
    require_few_folds(len(labels))
    parts = (block.observations.take(np.flatnonzero(codes == code)) for code in range(len(labels)))
    return {label: Totals.of(part.X, outcome.loss(part)) for label, part in zip(labels.tolist(), parts)}


def _objective(problem: Problem) -> PartitionedObjective:
    assert isinstance(problem.objective, PartitionedObjective)
    return problem.objective


def _seed(whole: Problem, problems: list[Problem]) -> None:
    """One pass gives every fold its first anchors, where the whole sample's own fits began and ended."""
    requests: dict[Any, tuple[Array, int]] = {}
    for problem in problems:
        objective = _objective(problem)
        if isinstance(objective.loss, AnchoredLoss):
            coefs = [
                objective.mapping.to_base(
                    problem.intercept * np.nan_to_num(objective.initial_eta(), posinf=0, neginf=0)
                )
            ]
            coefs += [_objective(whole).mapping.to_base(whole.start.coef)] if "start" in vars(whole) else []
            requests[objective.loss] = np.array(coefs), len(coefs)
    measure(requests)


def _with_first_fits(problem: Problem, needs_ordinary_fit: bool) -> Problem:
    """A new problem, since one keeps its fits, and these may as yet rest on guesses."""
    problem = replace(problem, is_final=False)
    _ = problem.null, needs_ordinary_fit and not problem.can_interpolate and problem.unpenalized
    return problem


def _paths(solvers: list[list[PenalizedSolver]], plans: list[Plan]) -> list[list[Solutions]]:
    return [[solver.path(lams) for solver, (_, lams) in zip(own, plans)] for own in solvers]


def _score(outcome: Outcome, name: str, coefs: Array, share: Share) -> Array:
    objective, loss = share.objective, share.objective.loss
    if name == "deviance":
        return 2 * evaluated(objective, coefs)[0]

    def forecasts() -> Iterator[Forecast]:
        for eta in map(objective.eta, coefs):
            yield Forecast(eta, outcome.mean(loss.with_offset(eta)), np.zeros(0))

    return np.array([Measures(loss, forecast)[name].value for forecast in forecasts()])


def _held_out(trainings: list[PartitionedSample], tests: list[Totals], coefs: list[Array], name: str) -> Any:
    """Each fold's mean score on its test rows, at these coefficients of its base columns."""
    bases = [training.base for training in trainings]
    if bases[0].likelihood.quadratic and name in ("deviance", "mse"):
        losses = [LeastSquares(base.shares, base.bordered_gram(test)) for base, test in zip(bases, tests)]
        if not any(base.loss.is_refined for base in bases):  # type: ignore[attr-defined]
            return [2 * loss.evaluate(each)[0] for loss, each in zip(losses, coefs)]
    views = [
        replace(base.shares.view, is_held_out=True, total=test.moments.total)
        for base, test in zip(bases, tests)
    ]
    return in_one_pass([
        (replace(base.shares, view=view), partial(_score, base.outcome, name, each))
        for base, view, each in zip(bases, views, coefs)
    ])  # fmt: skip


@cross_validate.register
def _(
    sample: PartitionedSample, plans: list[Plan], folds: Any, n_jobs: int | None, hopeless: float = 0.0
) -> tuple[list[Curve], str]:
    assert isinstance(folds, PartitionedFolds)
    folding, stage = folds.folding(sample), sample.base.stage
    tests = sample.base.source.total(partial(_by_fold, sample.base.outcome), folding)
    require_few_folds(len(tests))
    if len(tests) < 2 or sample.base.totals.rows - max(each.rows for each in tests.values()) < 2:
        raise ValueError(TOO_FEW_FOLDS)
    others = {fold: reduce(added, (each for other, each in tests.items() if other != fold)) for fold in tests}
    trainings = [sample.without_fold(folding, fold, totals) for fold, totals in others.items()]
    for training in trainings:
        require_both_outcomes(training)

    _seed(sample.problem, [training.problem for training in trainings])
    needs_ordinary_fit = plans[0][0].method != "cd" or bool(plans[0][0].penalty._needs().first_fit_weights)
    problems = stage.together(
        lambda: [_with_first_fits(each.problem, needs_ordinary_fit) for each in trainings]
    )
    solvers = [[solver_for(settings, problem) for settings, _ in plans] for problem in problems]
    if solvers[0][0].ends_at_a_minimum:
        # The whole sample's path comes next, and finds its anchors ready.
        whole = [solver_for(settings, sample.problem) for settings, _ in plans]
        paths = stage.together(partial(_paths, [*solvers, whole], plans))[:-1]
    else:
        paths = _paths(solvers, plans)

    coefs = [
        _objective(problem).mapping.to_base(np.vstack([path.coef(slice(None), problem.p) for path in own]))
        for problem, own in zip(problems, paths)
    ]
    scored = [FoldScores(plans, test.moments.total) for test in tests.values()]
    for fold, own, found, scores in zip(
        scored, solvers, paths, _held_out(trainings, list(tests.values()), coefs, folds.measure)
    ):
        ends = np.cumsum([len(path.lams) for path in found])
        for plan, (solver, path, part) in enumerate(zip(own, found, np.split(scores, ends))):
            fold.record(plan, solver, path, part)
    hopeless *= folds.measure == "deviance"
    return [curve_of(scored, plan, hopeless) for plan in range(len(plans))], folds.name(sample, len(scored))
