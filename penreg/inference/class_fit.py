"""The unpenalized multinomial fit of all columns, with the corrections that `OrdinaryFit` has for one eta."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.inference import joint
from penreg.inference.bell_mccaffrey import BellMcCaffrey
from penreg.inference.corrected_fit import MOST_MISFIT_FOR_BIAS
from penreg.inference.covariance import CovarianceSpec, wald_statistic
from penreg.inference.findings import Findings
from penreg.inference.unidentified import resting_on_one_unit, unidentified
from penreg.objective.classes import ClassObjective
from penreg.objective.matrix import row_blocks
from penreg.objective.two_way import difference_root
from penreg.solvers import linalg
from penreg.tuning.class_sample import ClassSample

_LEAST_ROOM = 0.05  # of 1 - leverage; a row with less would separate the classes


class ClassFit:
    """Of an `ungrouped` sample whose ordinary fit exists."""

    def __init__(self, sample: ClassSample, cov_spec: CovarianceSpec) -> None:
        self.sample, self.cov_spec, problem = sample, cov_spec, sample.problem
        self._kept = problem.independent
        part = problem.objective.on_columns(self._kept)
        self.objective, self.loss = ClassObjective(part.X.by_rows(), part.loss, part.layout), part.loss
        self._expand_at(problem.unpenalized.coef[self._kept])
        corrected, misfit = self.at.coef - self._bias(), self.loss.misfit
        worst = misfit(np.asarray(self.at.value)) + MOST_MISFIT_FOR_BIAS * part.p
        if misfit(self.objective.values(corrected)) < worst:
            self._expand_at(corrected)

    def _expand_at(self, coef: Array) -> None:
        objective = self.objective
        self.at = objective.point(coef)
        self.shares, self.hessian = objective.probabilities(self.at), objective.hessian(self.at)
        self.bread = linalg.inverse(self.hessian)
        # n times the covariance of each row's etas: (K, K, n).
        self._variances = np.empty((len(self.shares), *self.shares.shape))
        blocks = objective.layout.by_pattern(
            objective.layout.by_pattern(self.bread, objective.X.p).T, objective.X.p
        )
        for rows, part in objective.X.in_blocks(objective.p * len(self.shares)):
            Z, patterns = part.dense(), objective.layout.patterns
            along = np.einsum("iabk,ik->abi", np.tensordot(Z, blocks, 1), Z)
            self._variances[..., rows] = patterns.T @ np.tensordot(patterns.T, along, 1)

    def _spreads(self) -> Array:
        """n times the variance of each class's eta less the mean of them under the probabilities: (K, n)."""
        pushed = np.einsum("kli,li->ki", self._variances, self.shares)
        return np.einsum("kki->ki", self._variances) - 2 * pushed + (pushed * self.shares).sum(axis=0)

    def _bias(self) -> Array:
        """Of the first order, from the third cumulants of the classes (Bull, Mak and Greenwood, 2002)."""
        weighted, loss = self.shares * self._spreads(), self.loss
        pull = self.objective.gradient_of((weighted - self.shares * weighted.sum(axis=0)) * loss.weights)
        return -0.5 * loss.weight_scale / loss.total * self.bread @ pull

    def _by_rows(self, directions: Array) -> tuple[Array, Array]:
        """HC2 with each row's mean leverage, and Satterthwaite's count of the rows behind each estimate."""
        objective, loss, K = self.objective, self.loss, len(self.shares)
        leverage = (
            loss.weights * (self.shares * self._spreads()).sum(axis=0) / (loss.etas_per_row * loss.freq)
        )
        along = objective.layout.patterns @ objective.eta_gradients([self.at])[0]
        along /= np.sqrt(np.maximum(1 - leverage, _LEAST_ROOM))
        meat = self.cov_spec.dependence.covariance(
            lambda rows: objective.scores_of(along[:, rows], rows), loss.freq, objective.p
        )
        total, spread = np.zeros((2, directions.shape[1]))
        for block in row_blocks(objective.n, K * objective.p):
            rows = np.arange(objective.n)[block]
            roots = objective.weighted_rows(self.shares, rows.repeat(K), np.tile(np.arange(K), len(rows)))
            shares = ((roots @ directions) ** 2).reshape(len(rows), K, -1).sum(axis=1)
            total, spread = total + shares.sum(axis=0), spread + (1 / loss.freq[rows]) @ shares**2
        return directions.T @ meat @ directions, total**2 / np.maximum(spread, 1e-300)

    def _corrected(self, clusters: Array) -> BellMcCaffrey:
        """To it, each pair of a row and a class is a row."""
        objective, K, slope = (
            self.objective,
            len(self.shares),
            self.loss.evaluate(self.objective.eta(self.at))[1],
        )

        def weighted(cells: Array, directions: Array) -> Array:
            return objective.weighted_rows(self.shares, *np.divmod(cells, K)) @ directions

        def scores(cells: Array, directions: Array) -> Array:
            rows, classes = np.divmod(cells, K)
            return (
                objective.scores_of(objective.layout.patterns[:, classes] * slope[classes, rows], rows)
                @ directions
            )

        return BellMcCaffrey(weighted, self.hessian, scores, clusters.repeat(K), _LEAST_ROOM)

    def _by_clusters(self, directions: Array) -> tuple[Array, Array]:
        ways = [self._corrected(way) for way in self.cov_spec.dependence.ways]
        meats = [way.sums.T @ way.sums for way in ways]
        if len(ways) > 1:
            root = difference_root(meats[0] + meats[1], meats[2])[0]
            meats = [root.T @ root]
        return directions.T @ meats[0] @ directions, np.min([way.df(directions) for way in ways[:2]], axis=0)

    @cached_property
    def _inference(self) -> tuple[Array, Array, Array, Array]:
        """The coefficients that have estimates; those estimates; their covariance and degrees of freedom."""
        sample, cov_spec = self.sample, self.cov_spec
        columns, contrasts = sample.to_original(np.eye(len(self._kept)), self._kept)
        is_identified = ~np.isin(columns, unidentified(sample))
        columns, contrasts = columns[is_identified], contrasts[:, is_identified]
        directions = self.bread @ contrasts
        if cov_spec.kind == "nonrobust":
            covariance, df = contrasts.T @ directions / self.loss.total, np.full(len(columns), np.inf)
        else:
            covariance, df = (self._by_rows if cov_spec.clusters is None else self._by_clusters)(directions)
            residual_df = self.loss.nobs - self.objective.X.p
            df = np.maximum(np.minimum(df, min(residual_df, cov_spec.most_df(self.loss.nobs))), 1.0)
        if cov_spec.clusters is not None:
            lost = np.isin(columns, resting_on_one_unit(sample, cov_spec.clusters, cov_spec.crossed))
            covariance[lost] = covariance[:, lost] = np.nan
        return columns, self.at.coef @ contrasts, covariance, df

    def findings(self, terms: dict[Hashable, Array], wanted: Array) -> Findings:
        sample, (columns, estimates, covariance, df) = self.sample, self._inference
        findings = Findings.empty("fit of all columns", len(wanted) * len(self.shares))
        findings.influence, findings.shared_controls = None, np.unique(sample.columns_of(self._kept))
        is_wanted = wanted[columns % len(wanted)]
        findings.numbers[:, columns[is_wanted]] = np.array([estimates, np.sqrt(covariance.diagonal()), df])[
            :, is_wanted
        ]
        for name, members in terms.items():
            own = np.flatnonzero(np.isin(columns % len(wanted), members) & is_wanted)
            statistic, count = wald_statistic(estimates[own], covariance[np.ix_(own, own)])
            findings.tests[name] = statistic, count or len(members), df[own].min(initial=np.inf)
        has_error = np.isin(columns, findings.with_errors)
        findings.root = joint.correlation_root(covariance[np.ix_(has_error, has_error)])
        return findings
