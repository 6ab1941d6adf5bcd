"""`debiased()` over partitions: the fit of all columns, with HC2 or CR2 errors."""

from collections.abc import Hashable
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from penreg._typing import Array
from penreg.inference.bell_mccaffrey import BellMcCaffrey
from penreg.inference.corrected_fit import CorrectedFit, Jeffreys, carrying_rows, of_both_ways
from penreg.inference.covariance import CovarianceSpec, from_scores, root_of
from penreg.inference.debias import FullFit, can_keep_all_columns, default_method
from penreg.inference.estimable import ExactFits
from penreg.inference.findings import Findings
from penreg.objective.base import Objective
from penreg.partitioned.clusters import Key, buckets_for, keys_of
from penreg.partitioned.objective import PartitionedObjective
from penreg.partitioned.sample import PartitionedSample
from penreg.partitioned.scores import AtFit
from penreg.partitioned.shares import Share
from penreg.partitioned.sums import ByKey, added, numbered
from penreg.solvers.problem import Problem


class _ClusterRows(ByKey):
    """Rows of weighted columns and of scores, side by side. Those of a cluster that has many are replaced
    by k rows with the same Gram matrix and the same sum of scores, which is all that CR2 needs."""

    @classmethod
    def of(cls, keys: pd.DataFrame, rows: Array) -> Self:
        (codes, distinct), k = numbered(keys), rows.shape[1] // 2
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        rows, is_kept = rows[order], np.ones(len(rows), dtype=bool)
        for end, size in zip(np.cumsum(sizes)[sizes > 2 * k], sizes[sizes > 2 * k]):
            own, short = rows[end - size : end], np.zeros((k, 2 * k))
            short[:, :k], short[0, k:] = np.linalg.qr(own[:, :k], "r"), own[:, k:].sum(axis=0)
            own[:k], is_kept[end - size + k : end] = short, False
        return cls(distinct.iloc[codes[order][is_kept]].reset_index(drop=True), rows[is_kept])


def _bias_pull(fit: AtFit, root: Array, share: Share) -> Array:
    objective = fit.mapping.objective_of(share)
    return objective.loss.bias_pull(objective.X, objective.eta(fit.coef), objective.X.squared_row_norms(root))


def _by_row(
    fit: AtFit, root: Array, least_room: float, power: int, directions: Array, share: Share
) -> tuple[Array, Array]:
    objective = fit.mapping.objective_of(share)
    X, loss, eta = objective.X, objective.loss, objective.eta(fit.coef)
    weights, is_inexact = fit.information(objective, eta), ~fit.is_exact(objective)
    room = np.maximum(1 - weights * X.squared_row_norms(root) / loss.freq, least_room)
    meat = X.gram(loss.evaluate(eta)[1] ** 2 * is_inexact / (room**power * loss.freq))
    return meat, carrying_rows(X, weights, loss.freq, is_inexact, directions)


def _cluster_rows(fit: AtFit, keys: list[Key], share: Share) -> tuple[None, dict[Key, ByKey]]:
    objective, tables = fit.mapping.objective_of(share), None
    eta, labels = objective.eta(fit.coef), {key: keys_of(share, key) for key in keys}
    roots, slopes = np.sqrt(fit.information(objective, eta)), objective.loss.evaluate(eta)[1]
    for rows, X in objective.X.in_blocks(2 * objective.p):
        values = np.hstack([each[rows, None] * X.dense() for each in (roots, slopes)])
        tables = added(tables, {key: _ClusterRows.of(labels[key].iloc[rows], values) for key in keys})
    assert tables is not None
    return None, tables


def _along(values: Array, rows: Array, directions: Array) -> Array:
    return values[rows] @ directions


def _corrected(
    information: Array, least_room: float, directions: Array, _: Hashable, table: ByKey
) -> tuple[Array, Array, int]:
    weighted, scores = (partial(_along, each) for each in np.hsplit(table.sums, 2))
    way = BellMcCaffrey(weighted, information, scores, numbered(table.keys)[0], least_room)
    return way.sums.T @ way.sums, way.df_sums(directions), 1


class SummedFit(CorrectedFit):
    """Degrees of freedom take a pass, so those of many contrasts are worked out together, and kept."""

    gives_influence = False
    objective: PartitionedObjective

    def _offered(self, problem: Problem, columns: Array) -> Objective:
        self._meats: list[Array] = []
        self._df: dict[bytes, Array] = {}
        return problem.objective.on_columns(columns)

    def _expand_at(self, coef: Array) -> None:
        super()._expand_at(coef)
        self._fit = AtFit.of(self.objective, self.at, None)

    def _bias_pull(self) -> Array:
        if type(self.objective.likelihood.kind.link) is links.Identity:
            return np.zeros(self.objective.p)
        return self.objective.loss.shares.total(partial(_bias_pull, self._fit, root_of(self.model_bread)))

    def _exact_fits(self, gram: Array) -> ExactFits:
        self._fit = AtFit.of(self.objective, self.at, gram)
        return from_scores(self.objective, self.at, self.cov_spec, None, gram)[1]

    def influence(self, directions: Array) -> Array:
        return np.zeros((0, directions.shape[1]))

    def prepare(self, contrasts: Array) -> None:
        """For `contrasts` (k, m) of the offered columns."""
        if self.cov_spec.kind != "nonrobust":
            self._df_sums(contrasts[self._kept])

    def _df_sums(self, contrasts: Array) -> Array:
        """(ways, 3, m)."""
        names = [(each + 0.0).tobytes() for each in contrasts.T]
        new = [place for place, name in enumerate(names) if name not in self._df]
        if new or not self._meats:
            self._meats, sums = self._pass(self.bread @ contrasts[:, new])
            self._df |= {names[place]: each for place, each in zip(new, np.moveaxis(sums, 2, 0))}
        return np.moveaxis(
            np.reshape([self._df[name] for name in names], (len(names), len(self._meats), 3)), 0, 2
        )

    def _pass(self, directions: Array) -> tuple[list[Array], Array]:
        shares, k = self.objective.loss.shares, self.objective.p
        ways: list[Any] = self.cov_spec.dependence.ways
        if not ways:
            power = 2 if self.cov_spec.kind == "HC3" else 1
            job = partial(_by_row, self._fit, root_of(self.model_bread), self._least_room, power, directions)
            meat, sums = shares.total(job)
            return [meat], sums[None]
        keys, buckets = (
            [way.key for way in ways],
            buckets_for(min(self.objective.n, 2 * k * ways[-1].count), 2 * k),
        )
        finish = partial(_corrected, self.information, self._least_room, directions)
        _, found = shares.total(partial(_cluster_rows, self._fit, keys), keys[-1], finish, buckets)
        # The buckets are random, so the pairs of clusters within them stand for all the pairs.
        sums = [found[key][1] * np.array([[1], [1], [found[key][2]]]) for key in keys]
        return [found[key][0] for key in keys], np.array(sums)

    def _by_rows(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        (sums,) = self._df_sums(contrasts)
        return directions.T @ self._meats[0] @ directions, sums

    def _by_clusters(self, contrasts: Array, directions: Array) -> tuple[Array, Array]:
        df = [BellMcCaffrey.df_from(sums) for sums in self._df_sums(contrasts)[:2]]
        return of_both_ways([directions.T @ meat @ directions for meat in self._meats], df)


class _FullFit(FullFit):
    def findings(self, terms: dict[Hashable, Array], wanted: Array) -> Findings:
        fit = self.fit
        assert isinstance(fit, SummedFit)
        fit.prepare(self.sample.standardized.coefficients_of(fit.offered[wanted[fit.offered]], fit.offered))
        return super().findings(terms, wanted)


@default_method.register
def _(sample: PartitionedSample, cov_spec: CovarianceSpec, jeffreys: Jeffreys, is_alone: bool) -> FullFit:
    if not can_keep_all_columns(sample.problem, jeffreys):
        raise ValueError(
            "For a Dask DataFrame, debiased() is the fit of all columns, which these data do not support: "
            "they have too few rows or events for each column, or are separated. The method for such data "
            "needs the rows in memory. Use fewer columns, or a model of data.compute()."
        )
    return _FullFit(sample, cov_spec, jeffreys, SummedFit)
