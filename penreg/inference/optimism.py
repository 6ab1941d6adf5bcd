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
_MOST_PAIRS_IN_CLUSTERS = 0.02  # which moves C by at most 0.01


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


class _Predicted(NamedTuple):
    forecast: Forecast  # of a fold's rows
    level: Array  # the mean of its fit's eta over all the rows
    is_unsettled: bool


def _level(forecast: Forecast, weights: Array) -> Array:
    if not (known := forecast.is_known).any():
        return np.zeros((*forecast.eta.shape[:-1], 1))
    eta, weights = forecast.eta[..., known], weights[known]
    return eta[..., :1] + ((eta - eta[..., :1]) @ weights / weights.sum())[..., None]  # exact for a constant


def _held_out(procedure: Procedure, fold: _HeldOut) -> _Predicted | ValueError:
    def predicted(counts: Array, rng: np.random.Generator) -> _Predicted:
        refit, rows = procedure.refit(counts, rng), procedure.rows
        whole = procedure.scored(refit.predictor, rows).forecast
        return _Predicted(whole.take(fold.rows), _level(whole, rows.raw_loss.weights), refit.is_unsettled)

    counts = procedure.rows.raw_loss.freq.copy()
    counts[fold.rows] -= fold.counts
    return attempt(lambda _: counts, predicted, fold.seed)


def _levelled(each: Sequence[_Predicted]) -> Forecast:
    """As if all the fits had one mean, since a fit without a fold leans away from that fold's outcomes.

    The folds' own means still differ, as they should where a predictor varies between clusters.
    """
    common = np.mean([own.level for own in each], axis=0)
    parts = [own.forecast._replace(eta=own.forecast.eta - own.level + common) for own in each]
    return Forecast(*(np.concatenate(part, axis=-1) for part in zip(*parts)))


def _mostly_other_clusters(folds: Array, clusters: Array, counts: Array) -> bool:
    """Whether the pairs of rows within a fold stand for all pairs, of which few share a cluster."""
    in_clusters, in_folds = (np.sum(np.bincount(x, counts) ** 2) - counts @ counts for x in (clusters, folds))
    return bool(in_clusters < _MOST_PAIRS_IN_CLUSTERS * in_folds)


def _round_of(
    procedure: Procedure, folds: Sequence[_HeldOut], each: Sequence[_Predicted], clusters: Array | None
) -> Scored:
    rows, codes = np.concatenate([fold.rows for fold in folds]), procedure.rows.codes
    counts = np.concatenate([fold.counts for fold in folds])
    labels = np.repeat(np.arange(len(folds)), [len(fold.rows) for fold in folds])
    return Scored(
        procedure.rows.raw_loss.take(rows, counts),
        _levelled(each),
        procedure.dependence.on_rows(rows),
        codes[rows] if procedure.is_within and codes is not None else None,
        labels if clusters is None or _mostly_other_clusters(labels, clusters[rows], counts) else None,
    )


def by_cross_validation(procedure: Procedure, scorer: Scorer, resampler: Resampler, count: int) -> Resamples:
    """In as many whole rounds of `count` folds as it takes to make the resampler's `reps` fits."""
    seeds = np.random.SeedSequence(resampler.seed).spawn(-(-resampler.reps // count))
    rounds = [_folds_of(resampler, count, seed) for seed in seeds]
    tasks = [fold for folds in rounds for fold in folds]
    found = parallel_map(partial(_held_out, procedure), tasks, resampler.n_jobs, "folds")
    fits, outcomes, scores, known = resampler.successes(found, "folds"), iter(found), [], []
    for folds in rounds:
        done = [(fold, each) for fold, each in zip(folds, outcomes) if not isinstance(each, ValueError)]
        if done:
            kept, predicted = zip(*done)
            scored = _round_of(procedure, kept, predicted, resampler.clusters)
            scores.append(_scores(scorer, scored, any(each.is_unsettled for each in predicted)))
            known.append(len(np.unique(np.concatenate([x.rows for x in kept])[scored.forecast.is_known])))
    unsettled = sum(each.is_unsettled for each in fits)
    return Resamples(_stacked(scores), None, len(fits), unsettled, float(np.mean(known)))
