"""What the data cannot estimate: coefficients that no fit can tell apart, and noise that no residual shows.

Every fit, test and resample asks here, so that all of them leave out the same things.
"""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.absorption.effects import FixedEffects
from penreg.absorption.levels import is_nested
from penreg.absorption.within import effects_of, net_columns
from penreg.losses.squared import SquaredLoss
from penreg.objective.base import Objective, Point
from penreg.objective.classes import ClassObjective
from penreg.objective.matrix import Matrix
from penreg.objective.rows import RowObjective
from penreg.solvers import linalg

EXACT = 1e-8  # a leverage this close to 1 is 1
_INVOLVED = 1e-5  # the cosine above which a contrast counts as reaching into the null space
# An error is withheld once this share of its variance cannot be seen; below that it is at most 0.5% short.
MOST_UNSEEN = 0.01
# Absorbed effects spread a cluster's own column over other clusters. With two rows to a level or more, about
# half of it stays, unless the weights are very unequal.
_LEAST_SHARE_INSIDE = 0.4


def null_space(gram: Array) -> Array:
    """An orthonormal basis (k, m) of the changes in the coefficients that change no fitted value."""
    count = len(linalg.combinations(gram))
    if count == 0:
        return np.zeros((len(gram), 0))
    scaled, gain = linalg.unit_diagonal(gram)
    return np.linalg.qr(gain[:, None] * np.linalg.eigh(scaled)[1][:, :count])[0]


def _reach(null: Array, contrasts: Array) -> Array:
    return null.T @ contrasts / np.maximum(np.linalg.norm(contrasts, axis=0), 1e-300)


def is_identified(null: Array, contrasts: Array) -> Array:
    """For each column of `contrasts` (k, m), whether all the best fits agree on it."""
    return np.linalg.norm(_reach(null, contrasts), axis=0) < _INVOLVED


def identified_mixtures(null: Array, contrasts: Array) -> Array:
    """Weights (m, r) that span the identified combinations of the contrasts: what a term's test can test."""
    if is_identified(null, contrasts).all():
        return np.eye(contrasts.shape[1])
    _, lengths, turn = np.linalg.svd(_reach(null, contrasts))
    mixtures = turn[np.count_nonzero(lengths > _INVOLVED) :].T
    return mixtures / np.maximum(np.linalg.norm(contrasts, axis=0), 1e-300)[:, None]


class ExactFits(NamedTuple):
    """The rows (or clusters) that have a coefficient to themselves, and so leave no residual along it."""

    members: Array
    directions: Array  # (k, m): X @ direction is zero outside one of the members
    size: float = 1.0  # their mean number of rows, all of whose noise may move together
    are_rows: bool = False  # X @ direction is one row's noise, less what absorbed effects take of it

    def beside(self, other: "ExactFits") -> "ExactFits":
        """With those of a second way of clustering."""
        members, size = np.concatenate([self.members, other.members]), max(self.size, other.size)
        return ExactFits(members, np.hstack([self.directions, other.directions]), size)

    def unseen_root(self, information: Array, bread: Array) -> Array:
        """R such that R'R, times the dispersion over n, is the variance that this unseen noise could add."""
        pushed = information @ self.directions
        if self.are_rows:
            return (bread @ pushed).T
        spread, axes = np.linalg.eigh(self.directions.T @ pushed)
        kept = spread > 1e-12 * spread.max(initial=0.0)
        return (bread @ pushed @ (axes[:, kept] / np.sqrt(spread[kept] / self.size))).T


def whitening(gram: Array) -> Array:
    """W (k, rank) with W' gram W = I."""
    scaled, gain = linalg.unit_diagonal(gram)
    spread, axes = np.linalg.eigh(scaled)
    kept = spread > linalg.ALIAS_TOLERANCE * 100
    return gain[:, None] * axes[:, kept] / np.sqrt(spread[kept])


def exact_fits(
    objective: RowObjective, gram: Array, clusters: Array | None, crossed: Array | None = None
) -> ExactFits:
    """Rows of leverage 1 or, given clusters, the effects nested in them. `gram` is the identifying one."""
    if crossed is not None:
        return exact_fits(objective, gram, clusters).beside(exact_fits(objective, gram, crossed))
    X, loss = objective.X.by_rows(), objective.loss
    whiten = whitening(objective.gram() if loss.has_risk_sets else gram)
    hidden_intercept = float(loss.has_baseline)  # the columns are then centred
    leverage = loss.weights * (X.squared_row_norms(whiten) + hidden_intercept)
    effects = effects_of(loss)
    if clusters is None:
        is_exact = leverage / loss.freq > 1 - EXACT
        if effects is not None:  # a singleton adds nothing to any estimate
            is_exact = _has_no_residual(effects, X, whiten) & (leverage > EXACT**2) & (loss.freq <= 1)
        rows = np.flatnonzero(is_exact)
        along = X.rows(rows).dense() @ whiten * np.sqrt(loss.weights[rows, None])
        return ExactFits(rows, whiten @ along.T, are_rows=effects is not None)
    if effects is not None and all(is_nested(codes, clusters) for codes in effects.codes.T):
        effects = None
    least = 1 - EXACT if effects is None else _LEAST_SHARE_INSIDE
    members, directions = [], [np.zeros((X.p, 0))]
    for cluster in np.flatnonzero(np.bincount(clusters, leverage) > least):
        rows = np.flatnonzero(clusters == cluster)
        shares, axes = _shares_inside(X.rows(rows), loss.weights[rows], whiten, hidden_intercept)
        if effects is not None and shares.max() > least:
            shares, axes = _shares_lost_without(effects, X, whiten, np.flatnonzero(clusters != cluster))
        if shares.max() > 1 - EXACT:
            members.append(cluster)
            directions.append(whiten @ axes[:-1, shares > 1 - EXACT])
    size = np.bincount(clusters, loss.freq)[members].mean() if members else 1.0
    return ExactFits(np.array(members, dtype=int), np.hstack(directions), size)


def nested_in_each_eta(objective: ClassObjective, clusters: Array, crossed: Array | None) -> ExactFits:
    """`exact_fits` in clusters, among the columns of each class or contrast."""
    (_, column_of, pattern_of), loss = objective.layout, objective.loss
    found = ExactFits(np.zeros(0, dtype=int), np.zeros((objective.p, 0)))
    for own in (np.flatnonzero(pattern_of == pattern) for pattern in np.unique(pattern_of)):
        linear = RowObjective(
            objective.X.take(column_of[own]), SquaredLoss(loss.y, loss.freq, loss.var_weights)
        )
        fits = exact_fits(linear, linear.gram(), clusters, crossed)
        directions = np.zeros((objective.p, fits.directions.shape[1]))
        directions[own] = fits.directions
        found = ExactFits(
            np.union1d(found.members, fits.members), np.hstack([found.directions, directions]),
            max(found.size, fits.size),
        )  # fmt: skip
    return found


def _has_no_residual(effects: FixedEffects, X: Matrix, whiten: Array) -> Array:
    """Whatever the response: three of noise show it, at less cost than the effects' leverages would."""
    noise = effects.residuals(effects.noise(3, np.random.default_rng(0))).T
    noise -= X.times(X.transposed_times(noise * effects.weights) @ whiten @ whiten.T)
    return effects.weights * (noise**2).mean(axis=0) < EXACT / 100


def _shares_lost_without(
    effects: FixedEffects, X: Matrix, whiten: Array, others: Array
) -> tuple[Array, Array]:
    """As `_shares_inside`: how much of each direction is gone once the effects are fitted to the `others`."""
    weights = effects.weights[others]
    rest = FixedEffects(effects.codes[others], weights / weights.sum(), effects.freq[others])
    net = Matrix(net_columns(rest, X.values[others])[0], X.centre, X.gain)
    left, axes = np.linalg.eigh(whiten.T @ net.gram(weights) @ whiten)
    return 1 - left, np.pad(axes, ((0, 1), (0, 0)))


def _shares_inside(X: Matrix, weights: Array, whiten: Array, intercept: float) -> tuple[Array, Array]:
    """How much of some whitened directions lies in these rows, and the directions, intercept last."""
    width = whiten.shape[1] + 1
    blocks = (
        np.column_stack([part.times(whiten.T).T, np.full(part.n, intercept)]) * np.sqrt(weights[rows, None])
        for rows, part in X.in_blocks(width)
    )
    if X.n < width:
        _, lengths, turn = np.linalg.svd(np.vstack(list(blocks)), full_matrices=False)
        return lengths**2, turn.T
    return np.linalg.eigh(sum((block.T @ block for block in blocks), np.zeros((width, width))))


def pooled_dispersion(objective: Objective, at: Point, n_params: float) -> float:
    """What the other rows say of a row's noise; NaN if there is nothing to go by."""
    pearson, likelihood = objective.pearson(at, n_params), objective.likelihood
    return float(np.fmax(pearson, likelihood.weight_scale)) if likelihood.knows_dispersion else pearson


def is_unseen(variances: Array, unseen_root: Array) -> Array:
    """Which of some estimates, with these variances, lack too much of their noise for an error."""
    unseen = np.einsum("ij,ij->j", unseen_root, unseen_root)
    return ~(unseen <= MOST_UNSEEN * np.maximum(variances, 0.0))
