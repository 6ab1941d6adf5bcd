"""The plugin lasso's loadings: the noise in each column's score, once the unpenalized columns are fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from penreg._typing import Array
from penreg.losses.quantile import QuantileLoss
from penreg.objective.base import Dependence, Point
from penreg.objective.matrix import Matrix
from penreg.objective.rows import rows_of
from penreg.solvers import linalg
from penreg.solvers.problem import Problem

_CHUNK_CELLS, _COX_CHUNK = 2**19, 64
# A refit can leave a column no residuals, as with an indicator for every cluster. Its loading stays above
# this share of the homoskedastic one, so that it is still penalized.
_LEAST_SHARE = 1e-3
EXPLAINED = 1e-10  # with less of its variance left, a column is a combination of the unpenalized ones


@dataclass(frozen=True, eq=False)
class Noise:
    """What is assumed of the rows' scores."""

    kind: str  # "robust", "homoskedastic", "cluster" or "HAC"
    dependence: Dependence = field(default_factory=Dependence)
    scale: str | float | None = None  # if homoskedastic: a dispersion, or a name that asks to estimate it
    copies: Array | None = None  # how often a bootstrap drew each row; the copies are independent
    share_seen: float = 1.0  # of the noise, in residuals that absorbed effects have shrunk

    def on_rows(self, rows: Array) -> "Noise":
        return replace(self, dependence=self.dependence.on_rows(rows))


class ScoreNoise:
    """The variance of the gradient at one fit. All columns are taken net of the unpenalized ones."""

    def __init__(self, problem: Problem, at: Point, noise: Noise) -> None:
        objective = rows_of(problem.objective, "The plugin lasso")
        self.problem, self.noise, self.X, self.loss = problem, noise, objective.X, objective.loss.plain
        loss, self.eta, self.free = self.loss, objective.eta(at), objective.X.dense(problem.free)
        self.slope = loss.evaluate(self.eta)[1]
        self.weights = loss.weights if loss.shifts_with_eta else loss.information(self.eta)
        among_free, cross, own = self._information()
        self.through = linalg.pseudo_inverse(among_free) @ cross if len(cross) else cross
        rest = own - np.einsum("ij,ij->j", cross, self.through)
        # A constant column keeps only rounding, which its own size cannot show.
        size = self.X.squared_norms(self.weights)
        self.information = np.where(rest > EXPLAINED * size, rest, 0.0)

    def _information(self) -> tuple[Array, Array, Array]:
        """Among the unpenalized columns, between those and all columns, and of each column."""
        X, free = self.X, self.problem.free
        if self.loss.has_row_terms:
            cross = X.transposed_times(self.free.T * self.weights)
            return cross[:, free], cross, X.squared_norms(self.weights)
        cross, own = np.zeros((len(free), X.p)), np.zeros(X.p)
        for some in self._chunks(np.arange(X.p), _COX_CHUNK):
            hessian = self.loss.hessian(X, self.eta, columns=np.concatenate([free, some]))
            cross[:, some], own[some] = hessian[: len(free), len(free) :], hessian.diagonal()[len(free) :]
        return cross[:, free], cross, own

    def _chunks(self, columns: Array, width: int | None = None) -> Iterator[Array]:
        width = width or max(16, _CHUNK_CELLS // self.X.n)
        return (columns[first : first + width] for first in range(0, len(columns), width))

    def _net(self, columns: Array) -> Array:
        return self.X.dense(columns) - self.free @ self.through[:, columns]

    def _scores(self, columns: Array) -> Array:
        scores = self.loss.scores(self._net(columns), self.eta)
        if self.noise.copies is not None and self.noise.kind != "robust":
            scores /= np.sqrt(self.noise.copies)[:, None]
        return scores

    def _model_factor(self) -> float:
        """Times the information, the model's variance of the gradient. Pearson's sum is divided by n."""
        loss, scale = self.loss, self.noise.scale
        if isinstance(scale, float):
            return scale / loss.total
        if isinstance(loss, QuantileLoss):
            return loss.q * (1 - loss.q) / loss.nobs
        if self.noise.kind == "homoskedastic" and scale is None and loss.knows_dispersion:
            return 1 / loss.total
        if not loss.has_row_terms:
            return loss.weight_scale / loss.total
        squares = np.divide(self.slope**2, self.weights, out=0 * self.slope, where=self.weights > 0)
        pearson = float(squares.sum()) / loss.nobs
        is_a_floor = self.noise.kind != "homoskedastic" and loss.knows_dispersion
        return min(pearson, loss.weight_scale / loss.total) if is_a_floor else pearson

    def _sandwich_variances(self) -> Array:
        if self.noise.kind == "robust" and self.loss.has_row_terms:  # expanded, so sparse columns stay so
            squares = self.slope**2 / self.loss.freq
            cross = self.X.transposed_times(self.free.T * squares)
            pushed = cross[:, self.problem.free] @ self.through - 2 * cross
            return self.X.squared_norms(squares) + np.einsum("ij,ij->j", self.through, pushed)
        variances = np.zeros(self.X.p)
        for some in self._chunks(self.problem.blocks.columns(self.problem.is_penalized)):
            variances[some] = self.noise.dependence.variances(self._scores(some), self.loss.freq)
        return variances

    def variances(self) -> Array:
        """For each block; for a group, in its noisiest direction. 0 where there is nothing to select."""
        problem, blocks, factor = self.problem, self.problem.blocks, self._model_factor()
        by_model = self.noise.kind == "homoskedastic"
        # Rows that share a rare value often share their outcome too, as when none of them has an event.
        # Their residuals are then all small, and only the model knows how much they could have varied.
        is_known = self.loss.can_separate or isinstance(self.loss, QuantileLoss)
        floor = factor * (1.0 if by_model or is_known else _LEAST_SHARE**2)
        variances = floor * self.information
        if not by_model:
            variances = np.maximum(variances, self._sandwich_variances())
        variances = blocks.sums(np.where(self.information > 0, variances, 0.0))
        for block in np.flatnonzero((blocks.widths > 1) & problem.is_penalized & (variances > 0)):
            columns = np.arange(*blocks.starts[block : block + 2])
            variances[block] = floor * np.linalg.eigvalsh(self._group_information(columns))[-1]
            if not by_model:
                rows = self.noise.dependence.independent_rows(self._scores(columns), self.loss.freq)
                variances[block] = np.linalg.svdvals(rows).max(initial=np.sqrt(variances[block])) ** 2
        return variances / self.noise.share_seen

    def _group_information(self, columns: Array) -> Array:
        net = Matrix(self._net(columns))
        return net.gram(self.weights) if self.loss.has_row_terms else self.loss.hessian(net, self.eta)
