"""The whole way from data to one fit, as an object that a bootstrap can run again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.penalties import Lasso
from penreg.solvers import subsets
from penreg.solvers.base import ordinary_fit
from penreg.solvers.choose import SolverSettings
from penreg.solvers.problem import Problem
from penreg.tuning.criteria import Criteria, information_criterion, largest_size
from penreg.tuning.cross_validation import Folds, Holdout, Sample, cross_validate, validate
from penreg.tuning.fallback import Fallback, with_finite_estimate
from penreg.tuning.rules import prior_lam
from penreg.tuning.tuned_fit import TunedFit


@dataclass(frozen=True, eq=False)
class PriorRules:
    rules: tuple[str, ...]
    folds: Folds


@dataclass(frozen=True, eq=False)
class LambdaSearch:
    settings: SolverSettings  # its penalty may hold several values of a parameter
    rule: float | str | Folds | Holdout | PriorRules
    lams: Array | None = None
    fallback: Fallback | None = None  # only the default fit has one

    @property
    def remedies_separation(self) -> bool:
        return self.fallback is not None and self.fallback.remedies_separation

    def run(self, sample: Sample, n_jobs: int | None = None) -> TunedFit:
        tuned = self._search(sample, n_jobs)
        if self.fallback is None:
            return tuned
        return self.fallback.checked(
            tuned, lambda **changes: replace(self, **changes)._search(sample, n_jobs), self.settings
        )

    def _search(self, sample: Sample, n_jobs: int | None) -> TunedFit:
        candidates = [replace(self.settings, penalty=each) for each in self.settings.penalty._candidates()]
        if isinstance(self.rule, PriorRules):
            return _by_prior_rule(sample, candidates, self.rule, n_jobs)
        if isinstance(self.rule, float):
            method = candidates[0].on(sample.problem)
            return TunedFit(candidates[0], method, method.at(self.rule), "given")
        methods = [settings.on(sample.problem) for settings in candidates]
        paths = [method.path(method.default_lams() if self.lams is None else self.lams) for method in methods]
        criteria = [Criteria(method, path) for method, path in zip(methods, paths)]
        scores, curves, how, failures = self._score(sample, candidates, criteria, n_jobs)

        best, row = _minimum(scores)
        score, path, method = scores[best], paths[best], methods[best]
        last = np.flatnonzero(~np.isnan(score))[-1]
        at_edge = len(path.lams) > 1 and _minimum([score[last::-1]])[1] == 0
        if isinstance(self.rule, Folds) and self.rule.rule == "1se":
            row = int(np.argmax(score <= score[row] + curves[best]["cv_se"][row]))
        if not self.settings.is_k_step:
            failures += int((np.delete(path.violations, row) > method.target).sum())
        fit = method.at(path.lams[row], path)
        return TunedFit(
            candidates[best],
            method,
            fit,
            how,
            criteria[best],
            curves[best],
            at_edge,
            failures,
            last == len(score) - 1,
        )

    def _score(
        self, sample: Sample, candidates: list[SolverSettings], criteria: list[Criteria], n_jobs: int | None
    ) -> tuple[list[Array], list[dict[str, Array]], str, int]:
        rule: Any = self.rule
        if isinstance(rule, str):
            return [each.eligible(rule) for each in criteria], [{} for _ in criteria], rule.upper(), 0
        if isinstance(rule, Holdout):
            scores = [validate(sample, each.solutions, rule) for each in criteria]
            return scores, [{"validation": score} for score in scores], "validation set", 0
        plans = [(settings, each.solutions.lams) for settings, each in zip(candidates, criteria)]
        curves, count, failures = cross_validate(sample, plans, rule, n_jobs)
        how = f"{count}-fold CV" + (", one-SE rule" if rule.rule == "1se" else "")
        return [mean for mean, _ in curves], [{"cv": m, "cv_se": se} for m, se in curves], how, failures


def _minimum(scores: list[Array]) -> tuple[int, int]:
    """Which curve and where; of the scores that tie, the first."""
    joined = np.concatenate(scores)
    if np.isnan(joined).all():
        raise ValueError("No lambda could be scored on the held-out rows. Try larger lams, or lam='bic'.")
    lowest = np.nanmin(joined)
    position = int(np.argmax(joined <= lowest + 1e-10 * abs(lowest)))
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
    best, picked, failures = 0, "", 0
    if len(options) > 1:
        plans = [(settings, np.array([lam])) for settings, lam, _ in options]
        curves, count, failures = cross_validate(sample, plans, prior_rule.folds, n_jobs)
        best, picked = _minimum([mean for mean, _ in curves])[0], f" by {count}-fold CV"
    settings, lam, rule = options[best]
    method = settings.on(sample.problem)
    return TunedFit(settings, method, method.at(lam), f"prior rule {rule}{picked}", failures=failures)


@dataclass(frozen=True, eq=False)
class SubsetSearch:
    """An ordinary fit of the blocks that a search picks, or of those given."""

    search: str  # "best_subset", "backward", "forward", "both" or "refit"
    criterion: str
    selector: "LambdaSearch | SubsetSearch | None" = None  # for "refit": what selected the columns

    @property
    def remedies_separation(self) -> bool:
        return self.selector is not None and self.selector.remedies_separation

    def run(self, sample: Sample, n_jobs: int | None = None) -> TunedFit:
        if self.selector is None:
            return self._fit_blocks(sample.problem, self._search(sample.problem))
        columns, coefs = sample.original(self.selector.run(sample, n_jobs).fit)
        return self.fit_columns(sample, columns[coefs[0] != 0])

    def fit_columns(self, sample: Sample, columns: Array) -> TunedFit:
        tuned = self._fit_blocks(sample.problem, sample.blocks_holding(columns))
        return with_finite_estimate(tuned) if self.remedies_separation else tuned

    def _fit_blocks(self, problem: Problem, chosen: Array) -> TunedFit:
        kept = problem.restricted_to(chosen)
        name = self.search if self.search in ("best_subset", "refit") else "stepwise"
        settings = SolverSettings(Lasso(), name, None, 1e-6)
        how = self.criterion.upper() + (f", {self.search}" if name == "stepwise" else "")
        return TunedFit(settings, settings.on(kept), ordinary_fit(kept), how)

    def _search(self, problem: Problem) -> Array:
        def criterion(values: Array, sizes: Array) -> Array:
            return information_criterion(problem, self.criterion, values, sizes)

        count = len(subsets.candidates(problem))
        if self.search == "best_subset":
            linear = count <= subsets.LINEAR_LIMIT and subsets.has_linear_updates(problem)
            if not linear and count > subsets.GENERAL_LIMIT:
                raise ValueError(
                    f"Best subset is limited to {subsets.LINEAR_LIMIT} candidate terms in a linear model of "
                    f"full rank and {subsets.GENERAL_LIMIT} otherwise; this model has {count}. Use "
                    "fit_stepwise() or fit()."
                )
        if problem.can_interpolate and self.search in ("best_subset", "backward"):
            raise ValueError(
                f"This search starts from the full model, which needs more rows ({problem.X.n}) than columns "
                f"({len(problem.usable)}). Use fit_stepwise(direction='forward') or fit()."
            )
        if self.search == "best_subset":
            return subsets.best_subset(problem, criterion)
        return subsets.stepwise(problem, criterion, self.search, largest_size(problem))
