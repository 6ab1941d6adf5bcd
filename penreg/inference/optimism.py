"""Internal validation: the whole procedure again in each resample, scored on rows that it has not seen."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from penreg._progress import parallel_map
from penreg._typing import Array
from penreg.inference.resampling import Population, Resampler, attempt, bootstrap_counts, is_unsettled
from penreg.objective.base import Dependence
from penreg.scoring.predictor import Forecast, Predictor
from penreg.scoring.scorer import Scored, Scorer, Scores
from penreg.tuning.cross_validation import Folds
from penreg.tuning.predictors import predictor_of
from penreg.tuning.sample import Sample
from penreg.tuning.search import Search

_UNBOUNDED = ("deviance", "calibration_slope", "calibration_intercept")


class Refit(NamedTuple):
    predictor: Predictor
    is_unsettled: bool


@dataclass(frozen=True, eq=False)
class Procedure:
    """From some counts of the rows to a forecast. `rows` has the columns with their gaps."""

    population: Population
    search: Search
    rows: Sample
    dependence: Dependence
    horizon: float | None
    is_within: bool  # absorbed effects are taken out of the scored rows, not predicted
    has_response: Array | None  # for each of the model's rows; an imputed response is not scored

    def refit(self, counts: Array, rng: np.random.Generator) -> Refit:
        part = self.population.part(counts, rng)
        tuned = self.search.run(part)
        (columns, coefs), codes = part.original(tuned.fit), self.rows.codes
        predictor = predictor_of(part, columns, coefs[0], self.horizon, codes, part.layout is not None)
        return Refit(predictor, is_unsettled(tuned))

    def scored(self, predictor: Predictor, rows: Sample, dependence: Dependence | None = None) -> Scored:
        forecast = predictor.forecast(rows.X, rows.raw_loss, None if self.is_within else rows.codes)
        if self.has_response is not None:
            forecast = forecast._replace(eta=np.where(self.has_response[rows.rows], forecast.eta, np.nan))
        return Scored(rows.raw_loss, forecast, dependence, rows.codes if self.is_within else None)


class Resamples(NamedTuple):
    """Of all the resamples. The scores have a further first axis, for the resamples or the rounds."""

    held_out: Scores
    own: Scores | None  # a bootstrap sample's fit on that sample
    fits: int
    unsettled: int
    known_rows: float  # how many were scored, on average


def _stacked(each: list[Scores]) -> Scores:
    return Scores(*map(np.array, zip(*each)))


def _scores(scorer: Scorer, scored: Scored, is_unsettled: bool) -> Scores:
    """Without the measures that would only show where a diverging fit was stopped."""
    scores = scorer(scored)
    is_lost = is_unsettled & np.isin(scorer.names, _UNBOUNDED)
    return scores._replace(
        **{name: np.where(is_lost, np.nan, getattr(scores, name)) for name in ("values", "errors")}
    )


def _twice_scored(
    procedure: Procedure, scorer: Scorer, counts: Array, rng: np.random.Generator
) -> tuple[Scores, Scores, bool, int]:
    refit, rows = procedure.refit(counts, rng), procedure.rows
    original = procedure.scored(refit.predictor, rows, procedure.dependence)
    own = procedure.scored(refit.predictor, rows.reweighted(counts, procedure.population.by_strata))
    known = int(original.forecast.is_known.sum())
    return _scores(scorer, original, refit.is_unsettled), scorer(own), refit.is_unsettled, known


def by_bootstrap(procedure: Procedure, scorer: Scorer, resampler: Resampler) -> Resamples:
    original, own, unsettled, known = zip(
        *resampler.each(bootstrap_counts, partial(_twice_scored, procedure, scorer))
    )
    return Resamples(
        _stacked(list(original)), _stacked(list(own)), len(own), sum(unsettled), float(np.mean(known))
    )


class _HeldOut(NamedTuple):
    rows: Array
    counts: Array
    seed: np.random.SeedSequence


def _folds_of(resampler: Resampler, count: int, seed: np.random.SeedSequence) -> list[_HeldOut]:
    rng, rows, by_row = np.random.default_rng(seed), resampler.sample, None
    if resampler.clusters is not None:
        by_row = np.zeros(rows.rows.max() + 1, dtype=int)
        by_row[rows.rows] = resampler.clusters
    freq, counts = rows.raw_loss.freq, np.zeros((len(rows.rows), count))
    if resampler.is_spread:
        counts = rng.multinomial(freq.astype(int), np.full(count, 1 / count)).astype(float)
    else:
        for fold, (_, test) in enumerate(Folds(count, "min", int(rng.integers(2**32)), by_row).splits(rows)):
            counts[test, fold] = freq[test]
    pairs = zip(counts.T, seed.spawn(count))
    return [_HeldOut(np.flatnonzero(each), each[each > 0], own) for each, own in pairs if each.any()]


def _held_out(procedure: Procedure, fold: _HeldOut) -> tuple[Forecast, bool] | ValueError:
    def forecast(counts: Array, rng: np.random.Generator) -> tuple[Forecast, bool]:
        refit = procedure.refit(counts, rng)
        return procedure.scored(refit.predictor, procedure.rows.take(fold.rows)).forecast, refit.is_unsettled

    counts = procedure.rows.raw_loss.freq.copy()
    counts[fold.rows] -= fold.counts
    return attempt(lambda _: counts, forecast, fold.seed)


def _round_of(procedure: Procedure, folds: Sequence[_HeldOut], forecasts: Sequence[Forecast]) -> Scored:
    rows, codes = np.concatenate([fold.rows for fold in folds]), procedure.rows.codes
    return Scored(
        procedure.rows.raw_loss.take(rows, np.concatenate([fold.counts for fold in folds])),
        Forecast(*(np.concatenate(parts, axis=-1) for parts in zip(*forecasts))),
        procedure.dependence.on_rows(rows),
        codes[rows] if procedure.is_within and codes is not None else None,
        np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds]),
    )


def by_cross_validation(procedure: Procedure, scorer: Scorer, resampler: Resampler, count: int) -> Resamples:
    """In as many whole rounds of `count` folds as it takes to make the resampler's `reps` fits."""
    seeds = np.random.SeedSequence(resampler.seed).spawn(-(-resampler.reps // count))
    rounds = [_folds_of(resampler, count, seed) for seed in seeds]
    tasks = [fold for folds in rounds for fold in folds]
    found = parallel_map(partial(_held_out, procedure), tasks, resampler.n_jobs, "folds")
    fits, outcomes, scores, known = resampler.successes(found, "folds"), iter(found), [], []
    for folds in rounds:
        done = [(fold, *each) for fold, each in zip(folds, outcomes) if not isinstance(each, ValueError)]
        if done:
            kept, forecasts, unsettled = zip(*done)
            scored = _round_of(procedure, kept, forecasts)
            scores.append(_scores(scorer, scored, any(unsettled)))
            known.append(len(np.unique(np.concatenate([x.rows for x in kept])[scored.forecast.is_known])))
    return Resamples(_stacked(scores), None, len(fits), sum(each[1] for each in fits), float(np.mean(known)))
