"""The whole way from data to one fit, as an object that a bootstrap can run again."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.scoring.measures import HIGHER_IS_BETTER
from penreg.solvers import subsets
from penreg.solvers.base import PenalizedSolver, SolverSettings
from penreg.solvers.choose import solver_for
from penreg.solvers.problem import Problem
from penreg.tuning.criteria import Criteria, information_criterion, largest_size
from penreg.tuning.cross_validation import Curve, Folds, cross_validate
from penreg.tuning.fallback import Fallback, with_finite_estimate
from penreg.tuning.grid import default_lams
from penreg.tuning.overfitting import hopeless_below
from penreg.tuning.plugin import PluginRule
from penreg.tuning.rules import prior_lam
from penreg.tuning.sample import Sample
from penreg.tuning.tuned_fit import TunedFit
from penreg.tuning.validation import Holdout, validate

_TIE, _TIE_OF_FOLDS = 1e-10, 1e-7  # scores within this share of each other are equal


@dataclass(frozen=True, eq=False)
class PriorRules:
    rules: tuple[str, ...]
    folds: Folds


Rule = float | str | Folds | Holdout | PriorRules | PluginRule  # a lambda, a criterion's name, or another way


@dataclass(frozen=True, eq=False)
class LambdaSearch:
    settings: SolverSettings  # its penalty may hold several values of a parameter
    rule: Rule
    lams: Array | None = None
    fallback: Fallback | None = None  # only the default fit has one

    @property
    def remedies_separation(self) -> bool:
        return self.fallback is not None and self.fallback.remedies_separation

    @property
    def clusters(self) -> Array | None:
        """Those that its folds keep whole."""
        rule = self.rule.folds if isinstance(self.rule, PriorRules) else self.rule
        return rule.clusters if isinstance(rule, Folds) else None

    def keeping_whole(self, clusters: Array) -> "LambdaSearch":
        """The same search, with random folds of these clusters of the model's rows."""
        rule, fallback = self.rule, self.fallback
        if isinstance(rule, Folds):
            rule = rule.keeping_whole(clusters)
        elif isinstance(rule, PriorRules):
            rule = replace(rule, folds=rule.folds.keeping_whole(clusters))
        if fallback is not None and fallback.folds is not None:
            fallback = replace(fallback, folds=fallback.folds.keeping_whole(clusters))
        return replace(self, rule=rule, fallback=fallback)

    def run(self, sample: Sample, n_jobs: int | None = None) -> TunedFit:
        search = partial(_search, sample, self.lams, n_jobs)
        tuned = search(self.settings, self.rule)
        return tuned if self.fallback is None else self.fallback.checked(tuned, search, self.settings)


def _search(
    sample: Sample, lams: Array | None, n_jobs: int | None, settings: SolverSettings, rule: Rule
) -> TunedFit:
    if isinstance(rule, PluginRule):
        return rule.fit(sample, settings)
    candidates = [replace(settings, penalty=each) for each in settings.penalty._candidates()]
    if isinstance(rule, PriorRules):
        return _by_prior_rule(sample, candidates, rule, n_jobs)
    solvers = [solver_for(each, sample.problem) for each in candidates]
    if isinstance(rule, float):
        return TunedFit(solvers[0], solvers[0].at(rule), "given")
    grids = [default_lams(each) if lams is None else lams for each in solvers]
    if isinstance(rule, Folds):
        hopeless = hopeless_below(sample.problem) if lams is None else 0.0  # a user's grid is kept whole
        curves, how = cross_validate(sample, list(zip(candidates, grids)), rule, n_jobs, hopeless)
        scored = list(map(partial(_cross_validated, rule.measure), solvers, grids, curves))
        return _best(scored, how + ", one-SE rule" * (rule.rule == "1se"), rule)
    scored = [_scored(sample, solver, grid, rule) for solver, grid in zip(solvers, grids)]
    return _best(scored, rule.upper() if isinstance(rule, str) else "validation set")


class _Scored(NamedTuple):
    """A path, the scores that choose among its fits, and any held-out curves."""

    criteria: Criteria
    score: Array
    curves: dict[str, Array]
    failures: int = 0  # in the folds


def _scored(sample: Sample, solver: PenalizedSolver, lams: Array, rule: str | Holdout) -> _Scored:
    criteria = Criteria(solver, solver.path(lams))
    if isinstance(rule, str):
        return _Scored(criteria, criteria.eligible(rule), {})
    score = validate(sample, criteria.solutions, rule)
    return _Scored(criteria, score, {"validation": score})


def _cross_validated(measure: str, solver: PenalizedSolver, lams: Array, curve: Curve) -> _Scored:
    # A narrow path is cheap to finish, and its end tells which columns separate the outcome.
    path = solver.path(lams if solver.problem.is_narrow else lams[: curve.overfitted_from])
    if path.stop_reason is None and len(path.lams) < len(lams):
        why = f"at lambda {path.lams[-1]:.4g} the cross-validated deviance is far above its minimum"
        path = replace(path, stop_reason=why)
    mean, error = curve.mean[: len(path.lams)], curve.error[: len(path.lams)]
    shown = -mean if measure in HIGHER_IS_BETTER else mean
    return _Scored(Criteria(solver, path), mean, {"cv": shown, "cv_se": error}, curve.failures)


def _best(scored: list[_Scored], how: str, folds: Folds | None = None) -> TunedFit:
    # Where SCAD has let every selected coefficient go, a fold's score is flat but for its solver's tolerance.
    tie = _TIE_OF_FOLDS if folds is not None and not scored[0].criteria.solver.needs.convex else _TIE
    best, row = _minimum([each.score for each in scored], tie)
    criteria, score, curves, _ = scored[best]
    path, solver = criteria.solutions, criteria.solver
    last = np.flatnonzero(~np.isnan(score))[-1]
    at_edge = len(path.lams) > 1 and _minimum([score[last::-1]], tie)[1] == 0
    if folds is not None and folds.rule == "1se":
        row = int(np.argmax(score <= score[row] + curves["cv_se"][row]))
    failures = sum(each.failures for each in scored) + int(np.delete(solver.failures(path), row).sum())
    fit = solver.at(path.lams[row], path)
    return TunedFit(
        solver, fit, how, criteria, curves, at_edge, failures, last == len(score) - 1, folds=folds
    )


def _minimum(scores: list[Array], tie: float = _TIE) -> tuple[int, int]:
    """Which curve and where; of the scores that tie, the first."""
    joined = np.concatenate(scores)
    if np.isnan(joined).all():
        raise ValueError("No lambda could be scored on the held-out rows. Try larger lams, or lam='bic'.")
    lowest = np.nanmin(joined)
    position = int(np.argmax(joined <= lowest + tie * abs(lowest)))
    starts = np.cumsum([0, *map(len, scores)])
    which = int(np.searchsorted(starts, position, side="right")) - 1
    return which, position - int(starts[which])


def _by_prior_rule(
    sample: Sample, candidates: list[SolverSettings], prior_rule: PriorRules, n_jobs: int | None
) -> TunedFit:
    options = [
        (settings, lam, rule)
        for rule in prior_rule.rules
        for settings in candidates
        if (lam := prior_lam(rule, settings.penalty, sample.loss.nobs)) is not None
    ]
    if not options:
        raise ValueError(
            "PriorRule 'alpha1' needs q < 1/2 and 'alpha2' needs q < 1; lower q or use 'theta1'."
        )
    best, picked, failures, folds = 0, "", 0, None
    if len(options) > 1:
        plans = [(settings, np.array([lam])) for settings, lam, _ in options]
        folds = prior_rule.folds
        curves, name = cross_validate(sample, plans, folds, n_jobs)
        best, picked = _minimum([curve.mean for curve in curves])[0], f" by {name}"
        failures = sum(curve.failures for curve in curves)
    settings, lam, rule = options[best]
    solver = solver_for(settings, sample.problem)
    return TunedFit(solver, solver.at(lam), f"prior rule {rule}{picked}", failures=failures, folds=folds)


@dataclass(frozen=True, eq=False)
class SubsetSearch:
    """An ordinary fit of the blocks that a search picks, or of those given."""

    kind: str  # "best_subset", "backward", "forward", "both" or "refit"
    criterion: str
    selector: "Search | None" = None  # for "refit": what selected the columns

    @property
    def remedies_separation(self) -> bool:
        return self.selector is not None and self.selector.remedies_separation

    @property
    def clusters(self) -> Array | None:
        return None if self.selector is None else self.selector.clusters

    def keeping_whole(self, clusters: Array) -> "SubsetSearch":
        return replace(self, selector=self.selector and self.selector.keeping_whole(clusters))

    def run(self, sample: Sample, n_jobs: int | None = None) -> TunedFit:
        if self.selector is not None:
            columns, coefs = sample.original(self.selector.run(sample, n_jobs).fit)
            return self.fit_columns(sample, columns[coefs[0] != 0])
        problem = sample.problem
        criterion = partial(information_criterion, problem, self.criterion)
        if self.kind == "best_subset":
            return self._fit_blocks(problem, subsets.best_subset(problem, criterion))
        return self._fit_blocks(
            problem, subsets.stepwise(problem, criterion, self.kind, largest_size(problem))
        )

    def fit_columns(self, sample: Sample, columns: Array) -> TunedFit:
        tuned = self._fit_blocks(sample.problem, sample.blocks_holding(columns))
        return with_finite_estimate(tuned) if self.remedies_separation else tuned

    def _fit_blocks(self, problem: Problem, chosen: Array) -> TunedFit:
        method = self.kind if self.kind in ("best_subset", "refit") else "stepwise"
        solver = subsets.SubsetSolver(problem.restricted_to(chosen), method)
        return TunedFit(
            solver, solver.at(0.0), self.criterion.upper() + f", {self.kind}" * (method == "stepwise")
        )


Search = LambdaSearch | SubsetSearch
