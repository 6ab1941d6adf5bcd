"""Bell and McCaffrey's (2002) clustered errors, CR2, and their Satterthwaite degrees of freedom.

Let W be the weighted columns, turned so that W'W = I, and W_g its rows in cluster g. The fit absorbs a part
of the cluster's residuals, which A_g = (I - W_g W_g')^(-1/2) restores. All that is needed of W_g is
W_g'W_g = F_g'F_g, where F_g has at most k orthogonal rows, so a large cluster costs no large matrix.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.objective.matrix import row_blocks

# Beyond so many multiplications for one estimate, the sum over pairs of clusters is taken from a sample.
_MOST_WORK, _SAMPLED_CLUSTERS = 1e8, 300

# From some rows, and directions (k, m) in the columns, to an array with a row for each.
Along = Callable[[Array, Array], Array]


def _orthogonal_rows(
    weighted: Along, scores: Along, turn: Array, clusters: Array
) -> tuple[Array, Array, Array]:
    """The rows of every F_g, the cluster of each, and the clusters' summed scores, all times `turn`.

    Clusters of one size are done together, as many rows at a time as make a small array.
    """
    sizes, order, k = np.bincount(clusters), np.argsort(clusters, kind="stable"), len(turn)
    starts, count = np.cumsum(sizes) - sizes, int(np.minimum(sizes, k).sum())
    F, owners, sums, done = np.empty((count, k)), np.empty(count, dtype=int), np.zeros((len(sizes), k)), 0
    for size in np.unique(sizes[sizes > 0]):
        alike = np.flatnonzero(sizes == size)
        for some in (alike[block] for block in row_blocks(len(alike), size * k)):
            members = order[starts[some, None] + np.arange(size)]
            products = np.zeros((len(some), k, k) if size > k else 0)
            for part in row_blocks(size, k) if size > k else [slice(None)]:
                rows = members[:, part].ravel()
                blocks = weighted(rows, turn).reshape(len(some), len(rows) // len(some), k)
                sums[some] += scores(rows, turn).reshape(blocks.shape).sum(axis=1)
                if size > k:
                    products += blocks.mT @ blocks
            if size > k:
                spread, axes = np.linalg.eigh(products)
                turned = np.sqrt(np.maximum(spread, 0.0))[..., None] * axes.mT
            else:
                turned = np.linalg.eigh(blocks @ blocks.mT)[1].mT @ blocks
            end = done + len(some) * min(size, k)
            F[done:end], owners[done:end] = turned.reshape(end - done, k), np.repeat(some, min(size, k))
            done = end
    return F, owners, sums


def _between_clusters(Q: Array) -> float:
    """The sum of (q_g'q_h)^2 over the pairs of different rows of Q."""
    squares = np.vecdot(Q, Q)
    if Q.size * min(Q.shape) > _MOST_WORK and len(Q) > _SAMPLED_CLUSTERS and squares.any():
        # A systematic sample in proportion to size, with Horvitz and Thompson's weights.
        chance = np.minimum(_SAMPLED_CLUSTERS * squares / squares.sum(), 1.0)
        drawn = np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0.0) > 0
        Q, squares = Q[drawn] / np.sqrt(chance[drawn, None]), squares[drawn] / chance[drawn]
    products = Q @ Q.T if len(Q) < Q.shape[1] else Q.T @ Q
    return max(float((products**2).sum() - squares @ squares), 0.0)


class BellMcCaffrey:
    """For the `weighted` columns (n, k), whose Gram matrix is the `information`, and the rows' `scores`.

    `sums` (clusters, k) are the corrected sums of the scores. 1 - leverage counts as at least `least_room`.
    Absorbed effects that the `scores` already allow for have `left` a share of each cluster's noise, in
    which the columns' leverages weigh more.
    """

    def __init__(
        self, weighted: Along, information: Array, scores: Along, clusters: Array, least_room: float,
        left: Array | None = None,
    ) -> None:  # fmt: skip
        spread, axes = np.linalg.eigh(information)
        root = np.sqrt(np.maximum(spread, 1e-14 * spread.max(initial=0.0)))
        self._back = (axes * root).T
        self._F, self._owner, sums = _orthogonal_rows(weighted, scores, axes / root, clusters)
        leverage = np.vecdot(self._F, self._F)
        room = 1 - leverage if left is None else np.maximum(1 - leverage, 0.0) ** (1 / left[self._owner])
        self._gain = np.maximum(room, least_room) ** -0.5
        # Along a cluster's own effect there is no residual to restore.
        self._is_left = np.abs(1 - leverage) > 1e-8
        along = np.vecdot(self._F, sums[self._owner]) / np.maximum(leverage, 1e-12)
        self.sums = (sums + self._combined(along * (self._gain - 1))) @ self._back

    def _combined(self, factors: Array) -> Array:
        """For each cluster, the sum of the rows of F_g times their `factors`."""
        return sparse.csc_array((factors, self._owner, np.arange(len(factors) + 1))) @ self._F

    def df(self, directions: Array) -> Array:
        """For the estimates whose errors are `sums @ directions`, were the model's variances right.

        A variance is then a quadratic form in normal errors, and has tr(O)^2 / tr(O^2) degrees of freedom.
        For a direction u, O_gg = |W_g u|^2 and O_gh = -q_g'q_h, with q_g = W_g' A_g W_g u.
        A short direction is 0 in the last columns.
        """
        return self.df_from(self.df_sums(directions))

    def df_sums(self, directions: Array) -> Array:
        """(3, m): the trace of O, and the sums of squares on its diagonal and off it."""
        sums = np.empty((3, directions.shape[1]))
        for j, along in enumerate(
            (self._F @ (self._back[:, : len(directions)] @ directions)).T * self._is_left
        ):
            own = np.bincount(self._owner, along**2)
            sums[:, j] = own.sum(), own @ own, _between_clusters(self._combined(along * self._gain))
        return sums

    @staticmethod
    def df_from(sums: Array) -> Array:
        return sums[0] ** 2 / np.maximum(sums[1] + sums[2], 1e-300)
