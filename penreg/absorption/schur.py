"""The normal equations of the other effects, once the effect with most levels has been eliminated.

With indicators F for that effect and R for the rest, they have the matrix S = R'WR - R'WF (F'WF)^-1 F'WR.
The block of S that belongs to one effect is the Laplacian of a graph on its levels.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, lapack
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.sparse.linalg import SuperLU, splu

from penreg._messages import ConvergenceWarning, warn
from penreg._typing import Array
from penreg.absorption.levels import indicators

LARGEST_FACTORED = 3000  # levels; the factor then takes 72 MB and under a second
MOST_STEPS = 10_000
NOT_CONVERGED = (
    "The projection of the absorbed effects did not converge, so the estimates may be inexact. Their levels "
    "are barely connected, or the weights are extreme: absorb fewer effects, or merge levels."
)
_TOLERANCE = 1e-12  # of a column's length; far below what marks a column as absorbed
_DEPENDENT = 1e-10  # a level with less of its variance left, given the others, is their combination
_DENSE_SHARE = 0.1  # of nonzero entries, above which a product is faster by BLAS
_MOST_LINKS = 16  # an eliminated level that links more levels than this is no thin part of the graph


class Schur:
    """`rest` (n, m) numbers the other effects' levels in one run, and `owner` gives the effect of each."""

    def __init__(self, first: Array, rest: Array, owner: Array, weights: Array) -> None:
        self.owner, self.totals = owner, np.bincount(first, weights)
        R = indicators(rest, len(owner))
        weighted = sparse.csr_array((np.repeat(weights, rest.shape[1]), R.indices, R.indptr), shape=R.shape)
        self.own = sparse.csr_array(R.T @ weighted)
        self.cross = sparse.csr_array(indicators(first[:, None], len(self.totals)).T.tocsr() @ weighted)
        self.means = sparse.csr_array(sparse.diags_array(1 / self.totals) @ self.cross)

    def dense(self, levels: Array) -> Array:
        if self.cross.nnz > _DENSE_SHARE * np.prod(self.cross.shape):
            shared = self.cross.toarray().T @ self.means.toarray()
        else:
            shared = (self.cross.T.tocsr() @ self.means).toarray()
        S = self.own.toarray() - shared
        # A Laplacian's diagonal is minus the rest of its row. Found in that way, nothing cancels in it.
        np.fill_diagonal(S, 0.0)
        np.fill_diagonal(S, -S.sum(axis=1, where=self.owner == self.owner[:, None]))
        return S[np.ix_(levels, levels)]


def pivoted_factor(S: Array, tolerance: float = _DEPENDENT) -> tuple[Array, Array]:
    """The positions of a largest independent set, and the lower Cholesky factor of S in them."""
    if not len(S):
        return np.zeros(0, dtype=int), S
    lengths = np.sqrt(np.maximum(S.diagonal(), np.finfo(float).tiny))
    factor, order, rank, _ = lapack.dpstrf(S / lengths / lengths[:, None], tolerance, lower=True)
    kept = order[:rank] - 1
    return kept, np.tril(factor[:rank, :rank]) * lengths[kept, None]


class Factored:
    """Solves in the independent `levels`; all others get 0."""

    has_converged = True

    def __init__(self, levels: Array, factor: Array) -> None:
        self.levels, self._factor = levels, np.asfortranarray(factor)

    def solve(self, right: Array, squares: Array) -> Array:
        solution = np.zeros_like(right)
        if len(self.levels):
            solution[self.levels] = cho_solve((self._factor, True), right[self.levels], check_finite=False)
        return solution


class Iterated:
    """Conjugate gradients in the `levels`; all others get 0.

    The preconditioner is the diagonal of S, and its entries along a heaviest spanning tree. That solves a
    chain of levels at once, where the diagonal alone would take a step for each link.
    """

    def __init__(self, schur: Schur, levels: Array) -> None:
        self.levels, self.has_converged, self._owner = levels, True, schur.owner[levels]
        self._own = schur.own[levels][:, levels]
        self._cross, self._means = schur.cross[:, levels], schur.means[:, levels]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_preconditioner"}

    @cached_property
    def _preconditioner(self) -> SuperLU:
        cross, means, own = self._cross, self._means, self._own.diagonal()
        # The small addition keeps it definite where the difference is mostly rounding.
        diagonal = own * (1 + 1e-13) - (cross * means).sum(axis=0)
        trees = []
        for effect in dict.fromkeys(self._owner.tolist()):
            mine = np.flatnonzero(self._owner == effect)
            thin = np.flatnonzero(np.diff(cross[:, mine].indptr) <= _MOST_LINKS)
            links = sparse.triu(cross[thin][:, mine].T @ means[thin][:, mine], 1)
            trees.append(minimum_spanning_tree(-sparse.csr_matrix(links)))
        tree = sparse.block_diag(trees)
        matrix = sparse.csc_matrix(tree + tree.T + sparse.diags_array(diagonal))
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def solve(self, right: Array, squares: Array) -> Array:
        """`squares` are those of the columns that are being projected, against which the error is judged."""
        columns: Array = np.arange(right.shape[1])  # those that have not yet converged
        before: Array = np.ones(len(columns))
        solution, residual = np.zeros_like(right), right[self.levels]
        found, direction = np.zeros_like(residual), np.zeros_like(residual)
        for step in range(MOST_STEPS + 1):
            guess = self._preconditioner.solve(residual)
            size = np.einsum("ij,ij->j", residual, guess)
            is_open = ~(np.abs(size) <= _TOLERANCE**2 * squares[columns])
            if not is_open.all() or step == MOST_STEPS:
                solution[np.ix_(self.levels, columns)] = found
                if not is_open.any():
                    return solution
                columns, size, before, found, residual, direction, guess = (
                    each[..., is_open] for each in (columns, size, before, found, residual, direction, guess)
                )
            direction = guess + size / before * direction
            pushed = self._own @ direction - self._cross.T @ (self._means @ direction)
            length, before = size / np.einsum("ij,ij->j", direction, pushed), size
            found += length * direction
            residual -= length * pushed
        if self.has_converged:
            warn(NOT_CONVERGED, ConvergenceWarning)
        self.has_converged = False
        return solution
