"""Cross-fitting, the double machine learning of Chernozhukov and others (2018).

The response and the target are predicted from the controls, each row by fits that have not seen it. One
estimate is then made from the residuals of all the folds together.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Controls, Findings
from penreg.inference.learners import learn, takes_weights
from penreg.inference.ordinary_fit import less_strata_means, strata_of
from penreg.inference.orthogonal_score import OrthogonalScore
from penreg.inference.plugin_controls import (
    LEAST_SHARE_LEFT,
    Remarks,
    TermLassos,
    is_crowded,
    noise_for_controls,
)
from penreg.losses.quantile import QuantileLoss
from penreg.objective.matrix import Matrix
from penreg.objective.two_way import cluster_sums
from penreg.tuning.cross_validation import Folds
from penreg.tuning.loadings import Noise
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.sample import Sample

# Errors of prediction that add half to the target's variance shrink the estimate by up to a third.
_MOST_SHARE_LEFT = 1.5
# A row or cluster with more of the target's residual variance is largely fitted, and its noise goes unseen.
_MOST_LEVERAGE = 0.5
_MOST_UNSEEN_ROWS = 0.1  # a few rows of rare levels are usual; fixed effects that the folds follow are not
# The net rows of a level add up to 0, so they give each other away. With so many that hardly matters.
_HARMLESS_ROWS_PER_LEVEL = 20


def _seen(sample: Sample, Z: Array) -> Array:
    """Beside a baseline, less each stratum's means, which do not cancel when folds differ in their slopes."""
    loss = sample.loss
    return less_strata_means(Z, loss.weights, strata_of(loss)) if loss.has_baseline else Z


class _Fold:
    """A training set, which standardizes itself, and the rows held out from it."""

    def __init__(self, sample: Sample, split: tuple[Array, Array], noise: Noise) -> None:
        self.split, (self.train, self.test) = split, split
        self.training, self.noise = sample.take(self.train), noise.on_rows(self.train)
        if self.training.loss.event_count() == 0:
            raise ValueError(
                "A training fold holds only one kind of outcome, so it cannot be fitted. Use other folds, or "
                "method='double_selection'."
            )
        self.sample, self.X = sample, sample.X[self.test]

    def held_out(self, columns: Array) -> Array:
        """These columns in the held-out rows, on the training set's scale."""
        z = self.training.standardized
        if self.sample.loss.has_baseline:
            return _seen(self.sample, Matrix(self.sample.X, z.centre, z.gain).dense(columns))[self.test]
        return Matrix(self.X, z.centre, z.gain).dense(columns)

    def unseen_rows(self, columns: Array) -> int:
        """How many held-out rows differ in one of these columns that is constant in the training set."""
        z = self.training.standardized
        constant = columns[z.sd[columns] == 0]
        rows = Matrix(self.X, z.mean, np.ones(len(z.mean))).take(constant)
        probe = np.random.default_rng(0).random(len(constant))  # so that no two differences cancel
        return int(np.count_nonzero(rows.times(probe)))


class _Predictions:
    """For one term, summed over the folds. The target is on the whole sample's standardized scale."""

    def __init__(self, sample: Sample, columns: Array, rule: Plugin, learners: tuple[Any, Any]) -> None:
        self.sample, self.columns, self.rule = sample, columns, rule
        z, self.target = sample.standardized, np.intersect1d(columns, sample.problem.usable)
        self.others = np.setdiff1d(np.flatnonzero((z.intercept == 0) | (z.sd > 0)), columns)
        self.learners = learners if len(self.others) else (None, None)
        self.D = _seen(sample, sample.objective.X.dense(self.target))
        self.rest, self.predicted = np.zeros(len(self.D)), np.zeros_like(self.D)
        self.slopes: list[Array] = []  # the target's coefficients in each training set
        self.separated_folds = np.zeros(len(self.target), dtype=int)  # by each of the target's columns
        self.for_response = self.for_term = self.target[:0]
        self.reasons = {"crowded": False, "unconverged": False, "separated": False}

    def add(self, fold: _Fold) -> None:
        lassos = TermLassos(fold.training, self.columns, self.rule, fold.noise)
        self._add_response(fold, lassos)
        for j in range(len(self.target)):
            self._add_target(fold, lassos, j)
        self.reasons["unconverged"] |= lassos.failures > 0

    def _learned(self, learner: Any, y: Array, fold: _Fold, what: str) -> tuple[Array, Array]:
        loss = self.sample.loss
        X, weights = self.sample.X[:, self.others], loss.freq * loss.var_weights
        predicted, used = learn(learner, X, y, weights, fold.split, what)
        return predicted, self.others[used]

    def _check_size(self, fold: _Fold, controls: Array) -> None:
        m = len(self.target)
        self.reasons["crowded"] |= is_crowded(fold.training.loss, len(controls) + m, m + 1)

    def _add_response(self, fold: _Fold, lassos: TermLassos) -> None:
        loss, training, target = self.sample.loss, fold.training, self.target
        slopes = np.zeros(len(target))
        if self.learners[0] is not None:
            y = loss.y - loss.with_offset(np.zeros(len(loss.y)))
            rest, controls = self._learned(self.learners[0], y, fold, "the response")
        else:
            controls, coef = lassos.for_response()
            used = np.flatnonzero(coef)
            slopes = coef[target] * training.standardized.gain[target] / self.sample.standardized.gain[target]
            rest = fold.held_out(used) @ coef[used] + training.shift - self.D[fold.test] @ slopes
            self._check_size(fold, controls)
            unshrunk = np.union1d(target, training.problem.free)
            separates = np.isin(target, training.problem.diverging(coef, unshrunk))
            self.reasons["separated"] |= any(separates)
            self.separated_folds += separates
        self.rest[fold.test] += rest
        self.slopes.append(slopes)
        self.for_response = np.union1d(self.for_response, controls)

    def _add_target(self, fold: _Fold, lassos: TermLassos, j: int) -> None:
        if self.learners[1] is not None:
            z, column = self.sample.standardized, self.target[j]
            own = Matrix(self.sample.X).dense(self.target[[j]])[:, 0]
            predicted, controls = self._learned(self.learners[1], own, fold, "the term")
            predicted = (predicted - z.centre[column]) * z.gain[column]
        else:
            values = self.D[fold.train, j]
            controls, coef, _ = lassos.projection(values, lassos.for_target(values))
            predicted = fold.held_out(controls) @ coef
            self._check_size(fold, controls)
        self.predicted[fold.test, j] += predicted
        self.for_term = np.union1d(self.for_term, controls)

    def score(self, times: Array, cov_spec: CovarianceSpec, absorbed: Array) -> OrthogonalScore:
        """`times` counts the folds that held each row out; their predictions are averaged.

        In a linear model the `absorbed` columns are projected out of the residuals.
        """
        rows = np.flatnonzero(times)
        loss, D = self.sample.loss.take(rows), self.D[rows]
        V, rest = D - self.predicted[rows] / times[rows, None], self.rest[rows] / times[rows]
        if len(absorbed):
            F, root = (
                self.sample.matrix.dense(np.setdiff1d(absorbed, self.columns))[rows],
                np.sqrt(loss.weights),
            )
            residuals = np.column_stack([loss.y - loss.with_offset(rest), V])
            fitted = F @ np.linalg.lstsq(F * root[:, None], residuals * root[:, None])[0]
            rest, V = rest + fitted[:, 0], V - fitted[:, 1:]
        start = np.mean(self.slopes, axis=0)
        weights = loss.curvature(rest + D @ start, "expected")
        whole, left = weights @ D**2, weights @ V**2
        self.reasons["predicted"] = bool((left < LEAST_SHARE_LEFT * whole).any())
        self.reasons["overfitted"] = bool((left > _MOST_SHARE_LEFT * whole).any())
        dependence = Noise(cov_spec.kind, cov_spec.dependence).on_rows(rows).dependence
        shares = weights[:, None] * V**2
        ways = [cluster_sums(shares, way) for way in dependence.ways] or [shares / loss.freq[:, None]]
        self.reasons["lone"] = any((way > _MOST_LEVERAGE * left).any() for way in ways)
        D = V if loss.quadratic else D
        score = OrthogonalScore(loss, self.target, D, V, rest, start, times > 0, cov_spec, dependence)
        # For a column that separates every fold, a root only tells where the folds' solvers stopped.
        always = self.target[self.separated_folds == len(self.slopes)]
        score.without_estimate = np.union1d(score.without_estimate, always)
        return score


def _times_held_out(n: int, splits: list[tuple[Array, Array]]) -> Array:
    if any(np.isin(test, train).any() for train, test in splits):
        raise ValueError(
            "folds trains on some of the rows that it holds out, which defeats cross-fitting. Give a number "
            "of folds, or a label for each row."
        )
    return np.bincount(np.concatenate([test for _, test in splits]), minlength=n)


def _about_folds(
    findings: Findings, splits: list[tuple[Array, Array]], times: Array, clusters: Array | None
) -> None:
    if unused := np.count_nonzero(times == 0):
        findings.notes.append(f"No fold holds out {unused} of the rows, so they serve only for training.")
    if times.max() > 1:
        findings.notes.append("A row that several folds hold out gets the mean of their predictions.")
    if clusters is not None and any(np.isin(clusters[test], clusters[train]).any() for train, test in splits):
        findings.doubts.append(
            "The folds split some clusters, so the predictions have seen part of the noise that they are "
            "judged on. Leave out folds, or give folds that keep each cluster whole."
        )


def _absorbs(findings: Findings, sample: Sample, unseen: Array, cov_spec: CovarianceSpec) -> bool:
    """Whether the unpenalized columns must be fitted in the held-out rows themselves.

    `unseen` has the share of those rows that no training set could adjust for: in these columns, and in all.
    """
    in_free, in_any = unseen > _MOST_UNSEEN_ROWS
    if in_free and sample.loss.quadratic:
        findings.notes.append(
            "Some unpenalized columns, such as a cluster's own effect, cannot be learned from other folds. "
            "So the unpenalized columns are also projected out of the pooled residuals."
        )
        return True
    if in_free or (in_any and cov_spec.clusters is not None):
        findings.doubts.append(
            "Some columns, such as a cluster's own effect, vary only within one fold, so no other fold can "
            "adjust for them. Use method='double_selection', or in a linear model make them unpenalized."
        )
    return False


def _about_learners(sample: Sample, learners: tuple[Any, Any], rule: Plugin, noise: Noise) -> list[str]:
    built_in = f"least squares after a plugin lasso ({rule.rules} rules, {noise.kind} loadings)"
    if not sample.loss.quadratic:
        built_in = built_in.replace("least squares", "an unpenalized fit")
    first, second = (built_in if each is None else type(each).__name__ for each in learners)
    by = f"the response and the term by {first}"
    by = by if first == second else f"the response by {first}, and the term by {second}"
    notes = [f"Each fold predicted {by}. The controls are those used in any fold; other folds give "
             "somewhat other estimates."]  # fmt: skip
    if np.ptp(sample.loss.weights) > 0 and not all(each is None or takes_weights(each) for each in learners):
        notes.append("The learner takes no sample_weight, so only the final estimate is weighted.")
    return notes


def levels_to_keep_whole(sample: Sample) -> Array | None:
    """Those of the finest absorbed effect, if they are small."""
    if sample.codes is None:
        return None
    levels = sample.effects.finest
    return levels if len(levels) < _HARMLESS_ROWS_PER_LEVEL * (levels.max() + 1) else None


def _net_of_effects(
    findings: Findings, sample: Sample, splits: list[tuple[Array, Array]], cov_spec: CovarianceSpec
) -> tuple[Sample, CovarianceSpec]:
    """No other fold can learn a held-out level's effect, so all rows are made net of the effects first."""
    findings.notes.append("The absorbed effects were projected out of all rows before the folds were made.")
    levels = levels_to_keep_whole(sample)
    if levels is not None and any(np.isin(levels[test], levels[train]).any() for train, test in splits):
        findings.doubts.append(
            "The folds split the levels of an absorbed effect, so the predictions have seen part of the "
            "noise that they are judged on. Use folds that keep those levels whole, or method='auto'."
        )
    if cov_spec.clusters is None and cov_spec.kind != "nonrobust":  # the effects do shrink the residuals
        findings.cov_label = f"HAC ({cov_spec.maxlags} lags), corrected" if cov_spec.kind == "HAC" else "HC1"
        cov_spec = replace(cov_spec, use_correction=True)
    return replace(sample, X=sample.within.X, raw_loss=sample.within.loss, codes=None), cov_spec


def crossfit(
    sample: Sample, terms: dict[Hashable, Array], wanted: Array, cov_spec: CovarianceSpec, rule: Plugin,
    folds: Folds, learner: Any,
) -> Findings:  # fmt: skip
    """`learner` is None for the plugin lasso, an estimator, or a pair of those for response and target."""
    learners = tuple(learner) if isinstance(learner, tuple | list) else (learner, learner)
    if isinstance(sample.loss, QuantileLoss):
        raise ValueError(
            "Cross-fitting solves a smooth score equation, and the score of a quantile regression has jumps. "
            "Use method='auto' or method='double_selection'."
        )
    if not sample.loss.quadratic and any(each is not None for each in learners):
        raise ValueError(
            "learner works only in a linear model, since it predicts a mean and not the controls' part of "
            "a linear predictor. Leave it out to use the plugin lasso, or fit penreg.ols."
        )
    if sample.codes is not None and any(each is not None for each in learners):
        raise ValueError(
            "learner does not work with absorb, since a nonlinear function of the columns is not one of the "
            "columns net of the effects. Leave it out, and put splines or interactions in the formula."
        )
    noise, splits = noise_for_controls(sample, rule, cov_spec), folds.splits(sample)
    times = _times_held_out(len(sample.rows), splits)
    findings = Findings.empty(f"cross-fitting, {len(splits)} folds", len(wanted))
    # Held-out residuals are not shrunken by a fit, so HC3 has nothing to correct.
    labels = {"sandwich": "HC0", "HC3": "HC0", "cluster": "", "HAC": ""}
    findings.cov_label = labels.get(cov_spec.kind, cov_spec.kind)
    findings.notes += _about_learners(sample, learners, rule, noise)
    _about_folds(findings, splits, times, cov_spec.clusters)
    if sample.codes is not None:
        sample, cov_spec = _net_of_effects(findings, sample, splits, cov_spec)
    remarks = Remarks(sample, findings)
    predictions = {
        name: _Predictions(sample, columns, rule, learners)
        for name, columns in terms.items()
        if not remarks.is_intercept(name, columns)
    }
    free, unseen = sample.problem.free, np.zeros(2)
    with Progress(len(splits) * len(predictions), "cross-fitting") as progress:
        for split in splits:
            fold = _Fold(sample, split, noise)
            unseen += fold.unseen_rows(free), fold.unseen_rows(sample.problem.usable)
            for each in predictions.values():
                progress.advance()
                each.add(fold)
    absorbed = free if _absorbs(findings, sample, unseen / times.sum(), cov_spec) else free[:0]
    for name, each in predictions.items():
        findings.add(sample, name, each.columns[wanted[each.columns]], each.score(times, cov_spec, absorbed))
        findings.controls[name] = Controls(each.for_response, each.for_term)
        remarks.doubt(name, each.columns, **each.reasons)
    remarks.finish(cov_spec)
    return findings
