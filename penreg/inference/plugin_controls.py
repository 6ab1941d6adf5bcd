"""What double selection and cross-fitting share: the two plugin lassos of a term, and when to doubt them."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.absorption.levels import is_nested
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.findings import Findings
from penreg.inference.ordinary_fit import less_strata_means, strata_of
from penreg.losses.base import Likelihood
from penreg.losses.squared import SquaredLoss
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective
from penreg.solvers import linalg
from penreg.solvers.problem import Problem
from penreg.tuning.loadings import Noise
from penreg.tuning.plugin import independent_among, plugin_lasso
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.sample import Sample

_LEAST_WEIGHT = 1e-12  # of the largest working weight, since a loss takes only positive ones
# Rules of thumb: two rows or five events for each coefficient, a variance inflation factor of at most 100,
# and twenty clusters.
_ROWS_PER_COLUMN, _EVENTS_PER_COLUMN, LEAST_SHARE_LEFT, FEW_CLUSTERS = 2, 5, 0.01, 20
_DOUBTS = {
    "crowded": "The controls of {} use up most of the rows, or of the events, so the errors may be far too "
    "small. This method needs a few controls to be enough.",
    "predicted": "The controls predict {} almost exactly (over 99% of the variance), so the estimate rests "
    "on very little, and a control that was left out can bias it badly.",
    "aliased": "Other columns determine {} exactly, so the estimate means something only if those that were "
    "left out have no effect.",
    "unconverged": "A lasso that chose the controls of {} did not converge.",
    "overfitted": "Out of fold, the prediction of {} from the controls is much worse than a constant, which "
    "biases the estimate. Use more folds, or a learner that overfits less.",
    "lone": "The estimate for {} rests mostly on one row or cluster, whose noise no residual shows, "
    "so its error may be far too small. Use method='auto'.",
    "separated": "In some training fold the outcome is separated by {}, so the estimate cannot be trusted. "
    "Use method='auto'.",
}


def noise_of(plugin: Plugin, cov_spec: CovarianceSpec) -> Noise:
    """What the loadings assume, given how the fit estimates its errors."""
    kind = plugin.loadings
    if kind == "cluster" and cov_spec.clusters is None:
        raise ValueError(
            "Plugin(loadings='cluster') needs the clusters: give fit cov_type='cluster' and "
            "cov_kwds={'groups': ...}."
        )
    if kind == "auto":
        by_errors = {"nonrobust": "homoskedastic", "cluster": "cluster", "HAC": "HAC"}
        kind = by_errors.get(cov_spec.kind, "robust")
    if kind in ("cluster", "HAC"):
        return Noise(kind, cov_spec.dependence)
    return Noise(kind, scale=cov_spec.scale if kind == "homoskedastic" else None)


def noise_for_controls(sample: Sample, plugin: Plugin, cov_spec: CovarianceSpec) -> Noise:
    """In a short panel the residuals understate the noise, and the lassos would choose controls by chance."""
    noise = noise_of(plugin, cov_spec)
    if sample.codes is None or isinstance(noise.scale, float):
        return noise
    is_seen = any(is_nested(sample.effects.finest, way) for way in noise.dependence.ways)
    return noise if is_seen else replace(noise, share_seen=sample.effects.share_left)


def _without_aliased_free(problem: Problem) -> Problem:
    aliased = np.setdiff1d(problem.free, independent_among(problem, problem.free))
    return replace(problem, fixed_at_zero=problem.fixed_at_zero | np.isin(np.arange(problem.p), aliased))


class TermLassos:
    """The lassos for one term, whose columns are `target`, in an ungrouped sample."""

    def __init__(self, sample: Sample, target: Array, plugin: Plugin, noise: Noise) -> None:
        self.problem, self.objective, self.loss = (
            sample.problem,
            sample.objective,
            sample.objective.loss.plain,
        )
        self.is_target = np.isin(np.arange(self.problem.p), target)
        self.plugin, self.noise, self.failures = plugin, noise, 0
        self.eta = np.zeros(self.problem.n)  # of the response's fit, which gives the working weights

    def for_response(self) -> tuple[Array, Array]:
        """The controls, with the intercept, and the coefficients of all columns.

        Only in a linear model can the target be left out without changing what the controls do. Elsewhere it
        stays in, unpenalized, as in Belloni, Chernozhukov and Wei (2016).
        """
        problem = self.problem
        if self.loss.quadratic:
            problem = replace(problem, fixed_at_zero=problem.fixed_at_zero | self.is_target)
        else:
            problem = replace(problem, penalty_weights=problem.penalty_weights * ~self.is_target)
        found = plugin_lasso(_without_aliased_free(problem), self.plugin, self.noise)
        self.eta, self.failures = self.objective.eta(found.fit), self.failures + found.failures
        return found.columns[~self.is_target[found.columns]], found.fit.coef

    def for_target(self, values: Array) -> Array:
        """The controls that predict one of the target's columns, under the working weights."""
        loss, X, noise = self.loss, self.objective.X, self.noise
        weights = loss.curvature(self.eta, "expected")
        weights = np.maximum(weights, _LEAST_WEIGHT * weights.max())
        if loss.has_baseline:
            X, values = _within_strata(X, values, weights, strata_of(loss))
        if noise.kind == "homoskedastic":  # the response's model says nothing of the target's variance
            noise = Noise("homoskedastic" if loss.quadratic else "robust", share_seen=noise.share_seen)
        squared = SquaredLoss(values, loss.freq, loss.var_weights if loss.quadratic else weights / loss.freq)
        squared.absorbed_df = loss.absorbed_df
        objective = self.objective.with_loss(squared) if loss.quadratic else RowObjective(X, squared)
        problem = replace(
            self.problem, objective=objective, fixed_at_zero=self.problem.fixed_at_zero | self.is_target,
            guess=None,
        )  # fmt: skip
        found = plugin_lasso(_without_aliased_free(problem), self.plugin, noise)
        self.failures += found.failures
        return found.columns

    def projection(self, values: Array, controls: Array) -> tuple[Array, Array, float]:
        """The fit of `values` that makes their score orthogonal to the controls'.

        It gives the independent controls, their coefficients, and the share of the variance that is left.
        """
        controls = independent_among(self.problem, controls)
        both = Matrix(np.column_stack([self.objective.X.dense(controls), values]))
        hessian = self.loss.hessian(both, self.eta, "expected")
        coef = linalg.solve(hessian[:-1, :-1], hessian[:-1, -1])
        left = hessian[-1, -1] - coef @ hessian[:-1, -1]
        return controls, coef, float(left / hessian[-1, -1]) if hessian[-1, -1] > 0 else 0.0


def _within_strata(X: Matrix, values: Array, weights: Array, strata: Array | None) -> tuple[Matrix, Array]:
    """Less their weighted means, which the baseline hazard or the thresholds take up."""
    if strata is None:
        shares = weights / weights.sum()
        centre, gain = (np.zeros(X.p), np.ones(X.p)) if X.centre is None else (X.centre, X.gain)
        moved = np.divide(X.transposed_times(shares), gain, out=np.zeros(X.p), where=gain != 0)
        return Matrix(X.values, centre + moved, gain), values - shares @ values
    centred = less_strata_means(values[:, None], weights, strata)[:, 0]
    return Matrix(less_strata_means(X.dense(), weights, strata)), centred


def is_crowded(likelihood: Likelihood, columns: int, free: int) -> bool:
    """Whether a fit of so many columns, of which `free` are not controls, is too large to trust."""
    events = likelihood.event_count()
    room = likelihood.net_nobs / _ROWS_PER_COLUMN if events is None else events / _EVENTS_PER_COLUMN
    return columns > max(room, free)


class Remarks:
    """Gathers the notes and doubts of all the terms, so that each is said once."""

    def __init__(self, sample: Sample, findings: Findings) -> None:
        self.sample, self.findings, problem = sample, findings, sample.problem
        self._terms: dict[str, list[Hashable]] = defaultdict(list)
        aliased = problem.aliased if problem.is_checked_for_rank else {}
        self._aliased = [j for column, others in aliased.items() for j in (column, *others)]

    def is_intercept(self, name: Hashable, columns: Array) -> bool:
        """Such a term is skipped."""
        if not self.sample.standardized.intercept[columns].any():
            return False
        self.findings.skipped.update(columns.tolist())
        self.findings.tests[name] = np.nan, len(columns), np.inf
        self.findings.notes.append(
            f"{listing([name])} is not estimated: this method gives the effects of columns, and not the "
            "level of the response. method='auto' estimates it."
        )
        return True

    def doubt(self, name: Hashable, columns: Array, **reasons: bool) -> None:
        if not np.isnan(self.findings.numbers[0, columns]).all():
            reasons["aliased"] = bool(np.isin(columns, self._aliased).any())
            for reason in filter(reasons.__getitem__, reasons):
                self._terms[reason].append(name)

    def finish(self, cov_spec: CovarianceSpec) -> None:
        doubts = self.findings.doubts
        doubts += [_DOUBTS[reason].format(listing(names, 5)) for reason, names in self._terms.items()]
        if (count := reference_df(cov_spec) + 1) < FEW_CLUSTERS:
            doubts.append(
                f"With only {count:g} clusters the errors may be too small; method='auto' corrects for that."
            )


def reference_df(cov_spec: CovarianceSpec) -> float:
    """Normal, as in hdm and Stata; with clusters, t with one less than their number."""
    counts = [len(np.unique(labels)) for labels in cov_spec.dependence.ways]
    return float(min(counts, default=np.inf) - 1)
