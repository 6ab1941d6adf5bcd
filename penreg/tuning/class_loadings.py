"""The plugin lasso's loadings in a multinomial model: the noise in the score of each block."""

import numpy as np

from penreg._typing import Array
from penreg.objective.base import Dependence, Point
from penreg.objective.matrix import row_blocks
from penreg.objective.two_way import at_least_each_way
from penreg.solvers import linalg
from penreg.solvers.class_problem import ClassProblem
from penreg.tuning.loadings import EXPLAINED, Noise


class ClassScoreNoise:
    """As `ScoreNoise`: at one fit, and with every coefficient net of the unpenalized ones."""

    def __init__(self, problem: ClassProblem, at: Point, noise: Noise) -> None:
        self.problem, self.noise, objective = problem, noise, problem.objective
        self._at, self._loss = at._replace(eta=objective.eta(at)), objective.loss
        free = objective.on_columns(problem.free)
        self._free_root, self._free_scores = free.hessian_root(self._at), free.scores(self._at)
        self._inverse = (
            linalg.pseudo_inverse(self._free_root.T @ self._free_root) if free.p else np.zeros((0, 0))
        )
        self.information, self._variances = np.zeros(problem.p), np.zeros(problem.blocks.count)
        widths, rows = problem.blocks.widths, objective.n * self._loss.n_classes
        for width in np.unique(widths[problem.is_penalized]):
            alike = np.flatnonzero(problem.is_penalized & (widths == width))
            for some in row_blocks(len(alike), rows * width):
                self._add(alike[some], width)

    def _add(self, blocks: Array, width: int) -> None:
        coefficients = (self.problem.blocks.starts[blocks, None] + np.arange(width)).ravel()
        part, loss, noise = self.problem.objective.on_columns(coefficients), self._loss, self.noise
        root = part.hessian_root(self._at)
        through = self._inverse @ (self._free_root.T @ root)
        net = root - self._free_root @ through
        net *= (net**2).sum(axis=0) > EXPLAINED * (root**2).sum(axis=0)
        self.information[coefficients] = (net**2).sum(axis=0)
        by_model = _largest_variances(net, width) / loss.total
        if noise.kind == "homoskedastic":
            self._variances[blocks] = by_model
            return
        scores = part.scores(self._at) - self._free_scores @ through
        if noise.copies is not None and noise.kind != "robust":
            scores /= np.sqrt(noise.copies)[:, None]
        ways = [Dependence(way) for way in noise.dependence.ways] or [noise.dependence]
        by_way = [_largest_variances(way.independent_rows(scores, loss.freq), width) for way in ways]
        self._variances[blocks] = np.maximum(at_least_each_way(by_way), by_model * loss.weight_scale) * (
            by_model > 0
        )

    def variances(self) -> Array:
        """In each block's noisiest direction. The rule expects a weight of sqrt(width), which rows lack."""
        return self._variances * (1 if self.problem.is_by_class else self._loss.etas_per_row)


def _largest_variances(rows: Array, width: int) -> Array:
    """For each run of `width` columns of R, the largest eigenvalue of R'R."""
    blocks = rows.reshape(len(rows), -1, width).transpose(1, 0, 2)
    return np.linalg.eigvalsh(blocks.mT @ blocks)[:, -1]
