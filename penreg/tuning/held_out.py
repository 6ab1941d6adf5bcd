"""One fold's fits, made only as far as they are asked for, and their scores on its test rows."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.losses.cox import CoxLoss
from penreg.objective.base import Objective
from penreg.objective.rows import RowObjective
from penreg.scoring.measures import HIGHER_IS_BETTER, Measures
from penreg.scoring.scorer import Scored
from penreg.solvers.base import PenalizedSolver, SolverSettings
from penreg.solvers.choose import solver_for
from penreg.solvers.lqa.stack import stacked_paths
from penreg.solvers.solutions import Solutions, join
from penreg.tuning.predictors import default_horizon, predictor_of
from penreg.tuning.sample import Sample
from penreg.tuning.shared_gram import training_gram

Plan = tuple[SolverSettings, Array]  # and the decreasing lambdas


class FoldScores:
    """Its arrays have an entry for each lambda of each plan. The scores are means, and NaN until known."""

    def __init__(self, plans: list[Plan], weight: float) -> None:
        self.plans, self.weight = plans, weight  # that of the test rows
        self.held_out, self.fitted = ([np.full(len(lams), np.nan) for _, lams in plans] for _ in range(2))
        self.failed = [np.zeros(len(lams), dtype=bool) for _, lams in plans]
        self.reached = np.zeros(len(plans), dtype=int)

    def record(self, plan: int, solver: PenalizedSolver, path: Solutions, scores: Array) -> None:
        """Take in the plan's next fits."""
        new = slice(self.reached[plan], self.reached[plan] + len(path.lams))
        self.held_out[plan][new] = np.where(np.isfinite(scores), scores, np.nan)
        self.fitted[plan][new], self.failed[plan][new] = 2 * path.values, solver.failures(path)
        self.reached[plan] = new.stop


def require_both_outcomes(training: Sample) -> None:
    if training.loss.event_count() == 0:
        raise ValueError(
            "A training fold holds only one kind of outcome, so it cannot be fitted. "
            "Use other folds, or a criterion such as lam='bic'."
        )


class Fold(FoldScores):
    def __init__(
        self, sample: Sample, plans: list[Plan], split: tuple[Array, Array], measure: str = "deviance",
        seed: np.random.SeedSequence | int = 0,
    ) -> None:  # fmt: skip
        self._measure, self._seed = measure, seed
        self._sample, (self._train, self._test) = sample, split
        super().__init__(plans, sample.loss.total * sample.loss.weights[self._test].sum())

    @cached_property
    def _training(self) -> Sample:
        require_both_outcomes(training := self._sample.take(self._train))
        return training.redrawn(np.random.default_rng(self._seed))

    @cached_property
    def solvers(self) -> list[PenalizedSolver]:
        training = self._training
        problem = replace(training.problem, is_final=False)
        if (gram := training_gram(self._sample, training, self._train)) is not None:
            problem.objective = RowObjective(training.objective.X, training.objective.loss, gram)
        return [solver_for(settings, problem) for settings, _ in self.plans]

    @cached_property
    def _walks(self) -> list[Iterator[Solutions]]:
        return [solver.stretches(lams) for solver, (_, lams) in zip(self.solvers, self.plans)]

    def advance(self, ends: Array) -> Self:
        """Fit at least so many lambdas of each plan, unless its path saturates before."""
        for plan, (stretches, end) in enumerate(zip(self._walks, ends)):
            parts, wanted = [], end - self.reached[plan]
            with Progress(wanted, "path") as progress:
                while wanted > 0 and (part := next(stretches, None)) is not None:
                    progress.advance(len(part.lams))
                    wanted -= len(part.lams)
                    parts.append(part)
            if any(len(part.lams) for part in parts):
                self.score(plan, join(parts))
        return self

    def score(self, plan: int, path: Solutions) -> None:
        columns, coefs = self._training.original(path)
        if self._measure == "deviance":
            scores = self._deviance(columns, coefs) / self.weight
        else:
            scores = self._other_measure(columns, coefs)
        self.record(plan, self.solvers[plan], path, scores)

    def finished(self) -> Self:
        """With every lambda fitted, and without the rows."""
        self.advance(np.array([len(lams) for _, lams in self.plans]))
        del self._sample, self._training, self.solvers, self._walks
        for name in ("_scored", "_testing"):
            vars(self).pop(name, None)
        return self

    @cached_property
    def _scored(self) -> Sample:
        """All the rows, with the test rows as new ones would be given."""
        if self._sample.observed is None:
            return self._sample
        return self._sample.with_guesses(self._test, self._training.best_guess())

    @cached_property
    def _testing(self) -> Sample:
        return self._scored.take(self._test)

    @property
    def has_a_score(self) -> bool:
        """Whether the measure exists for the test rows, as the concordance of one class does not."""
        return not np.isnan(self._other_measure(np.zeros(0, dtype=int), np.zeros((1, 0)))[0])

    def _other_measure(self, columns: Array, coefs: Array) -> Array:
        """With the sign that makes a lower one better."""
        whole, test, horizon, scores = self._sample.raw_loss, self._testing, None, np.full(len(coefs), np.nan)
        if isinstance(whole, CoxLoss) and self._measure == "brier":
            horizon = default_horizon(whole.y[whole.events()])
        for fit, coef in enumerate(coefs):
            predictor = predictor_of(self._training, columns, coef, horizon, test.codes)
            forecast = predictor.forecast(test.X, test.raw_loss, test.codes)
            if forecast.is_known.any():
                scored = Scored(test.raw_loss, forecast).known()
                scores[fit] = Measures(scored.loss, scored.forecast, horizon)[self._measure].value
        return -scores if self._measure in HIGHER_IS_BETTER else scores

    def _deviance(self, columns: Array, coefs: Array) -> Array:
        whole, train, test = self._scored.unscaled, self._train, self._test

        def deviance(rows: Array) -> Array:
            part = _cut(whole, rows, columns) if self._sample.codes is None else self._net(rows, columns)
            return part.likelihood.deviance(part.values(coefs))

        if not whole.likelihood.has_risk_sets and self._sample.codes is None:
            part = _cut(whole, test, columns)
            return part.likelihood.deviance(self._training.held_out(part, columns, coefs))
        # Verweij and van Houwelingen's difference, which keeps the risk sets whole in a small fold.
        # With absorbed effects it also scores the rows of a level that the training rows lack.
        with np.errstate(invalid="ignore"):
            return deviance(np.union1d(train, test)) - deviance(train)

    def _net(self, rows: Array, columns: Array) -> Objective:
        """Of these rows, with the effects fitted to them alone."""
        sample = self._training if rows is self._train and self._sample.redrawing is None else self._scored
        return (sample if len(rows) == len(sample.rows) else sample.take(rows)).unscaled.on_columns(columns)


def finished(folds: list[Fold]) -> list[Fold]:
    """With every lambda fitted, and without the rows. Several folds are fitted together where they can be."""
    for plan, (_, lams) in enumerate(folds[0].plans if len(folds) > 1 else ()):
        for fold, path in zip(folds, stacked_paths([fold.solvers[plan] for fold in folds], lams)):
            fold.score(plan, path)
    return [fold.finished() for fold in folds]


def _cut(objective: Objective, rows: Array, columns: Array) -> Objective:
    """In the order that copies less."""
    if len(rows) == objective.n:
        return objective.on_columns(columns)
    if len(columns) * objective.n < len(rows) * objective.p:
        return objective.on_columns(columns).on_rows(rows)
    return objective.on_rows(rows).on_columns(columns)
