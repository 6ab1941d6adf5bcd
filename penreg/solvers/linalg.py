"""Small symmetric systems, with a fallback for the singular ones."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from penreg._typing import Array

# A column whose variance, given the others, is below this share of its own is their combination.
ALIAS_TOLERANCE = 1e-12
# Sums of equal numbers, as a 0/1 column has, drift by up to about this share. A small pivot has that error
# times the squared weights of the columns that nearly make it up.
_GRAM_ROUNDING, _SMALL_PIVOT = 2e-13, 1e-6


def unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """D M D with ones on the diagonal, and the diagonal of D."""
    diagonal = np.abs(matrix.diagonal())
    gain = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix * gain * gain[:, None], gain


def pseudo_inverse(matrix: Array) -> Array:
    scaled, gain = unit_diagonal(matrix)
    return np.linalg.pinv(scaled, 1e-14, hermitian=True) * gain * gain[:, None]


def solve_definite(matrix: Array, right: Array) -> Array | None:
    """The solution, or None if the matrix is not positive definite."""
    _, solution, failed = lapack.dposv(matrix.T, right, lower=True)
    return None if failed else solution


def solve_many(systems: Array) -> tuple[Array, Array]:
    """As `solve_definite` for the augmented matrices `systems` (p, p + 1, count), which are overwritten.

    Gives the solutions (p, count), zero where there is none, and which there are. LAPACK would take the
    systems one by one, and for a few columns its calls cost more than this elimination in all at once.
    """
    is_definite = np.ones(systems.shape[2], dtype=bool)
    rounding = 1e-15 * np.abs(systems.diagonal()).T  # a smaller pivot would throw a step anywhere
    with np.errstate(all="ignore"):
        for j in range(len(systems)):
            is_definite &= systems[j, j] > rounding[j]
            row = systems[j, j + 1 :] / systems[j, j]
            systems[j + 1 :, j + 1 :] -= systems[j + 1 :, j, None] * row
            systems[j, j + 1 :] = row
        for j in range(len(systems) - 1, 0, -1):
            systems[:j, -1] -= systems[:j, j] * systems[j, -1]
    return np.where(is_definite, systems[:, -1], 0.0), is_definite


def solve(matrix: Array, right: Array) -> Array:
    solution = solve_definite(matrix, right) if len(matrix) else np.zeros(0)
    return pseudo_inverse(matrix) @ right if solution is None else solution


def _cholesky(matrix: Array) -> Array | None:
    """The upper factor, if the matrix is positive definite."""
    if len(matrix) == 0:
        return matrix
    upper, failed = lapack.dpotrf(matrix.T)
    return None if failed else upper


def _inverse_root(matrix: Array) -> Array | None:
    """R with R R' the inverse."""
    upper = _cholesky(matrix)
    return upper if upper is None or len(upper) == 0 else lapack.dtrtri(upper)[0]


def inverse(matrix: Array) -> Array:
    root = _inverse_root(matrix)
    return pseudo_inverse(matrix) if root is None else root @ root.T


def inverse_diagonal(matrix: Array) -> Array:
    root = _inverse_root(matrix)
    return pseudo_inverse(matrix).diagonal() if root is None else np.vecdot(root, root)


def wide_solve(root: Array, diagonal: Array, rows: Array) -> Array:
    """rows @ (root' root + diag(diagonal))^-1 for a `root` with few rows, by Woodbury's identity."""
    free = diagonal <= 1e-10 * np.einsum("ij,ij->j", root, root)
    fixed, scaled = root[:, free], root[:, ~free] / diagonal[~free]
    damp = inverse(np.eye(len(root)) + scaled @ root[:, ~free].T)
    through = rows[:, ~free] @ scaled.T
    solution = np.empty_like(rows)
    solution[:, free] = (rows[:, free] - through @ damp @ fixed) @ inverse(fixed.T @ damp @ fixed)
    fitted = (through + solution[:, free] @ fixed.T) @ damp
    solution[:, ~free] = rows[:, ~free] / diagonal[~free] - fitted @ scaled
    return solution


def _has_clear_pivots(scaled: Array) -> bool:
    if (factor := _cholesky(scaled)) is None or (least := factor.diagonal().min() ** 2) <= ALIAS_TOLERANCE:
        return False
    # A column of the inverse factor holds the weights, and 1, over the root of its pivot.
    return bool(
        least > _SMALL_PIVOT or (lapack.dtrtri(factor)[0] ** 2).sum(axis=0).max() * _GRAM_ROUNDING < 1
    )


def combinations(gram: Array) -> dict[int, Array]:
    """Each column that is a linear combination of earlier ones, with those earlier columns."""
    scaled, _ = unit_diagonal(gram)
    if len(gram) == 0:
        return {}
    if _has_clear_pivots(scaled):
        return {}
    lower = np.zeros_like(scaled)
    kept: list[int] = []
    found = {}
    for j in range(len(gram)):
        k = len(kept)
        rest = scaled[j:, j] - lower[j:, :k] @ lower[j, :k]
        weights = np.zeros(0)
        if k and rest[0] <= _SMALL_PIVOT:
            weights = solve_triangular(lower[kept, :k].T, lower[j, :k])
        if rest[0] > max(ALIAS_TOLERANCE, _GRAM_ROUNDING * (1 + weights @ weights)):
            lower[j:, k] = rest / np.sqrt(rest[0])
            kept.append(j)
        else:
            found[j] = np.array(kept, dtype=int)[np.abs(weights) > 1e-5]
    return found
