"""Weighted least squares on the indicators D of some fixed effects."""

from functools import cached_property

import numpy as np
from scipy import sparse

from penreg._typing import Array
from penreg.absorption import schur
from penreg.absorption.levels import connected_sets, indicators, is_nested, renumbered, singletons

WORK_CELLS = 2**23  # 64 MB: the most of a dense array that is worked on at once
# Random vectors that estimate the leverages where the system is not factored. With so many, the estimates
# move a standard error by well under 1%.
_PROBES = 100


class FixedEffects:
    """Of rows with these `codes` (n, m), positive `weights` that add up to 1, and frequencies.

    A vector of effects has an entry for each level that occurs, one effect after the other.
    """

    def __init__(self, codes: Array, weights: Array, freq: Array) -> None:
        self.weights, self.freq = weights, freq
        self.present = [np.flatnonzero(np.bincount(each)) for each in codes.T]  # the codes that occur
        self.codes = np.array([renumbered(each) for each in codes.T]).T
        self.counts = np.array([len(each) for each in self.present])
        self.starts = np.cumsum([0, *self.counts])
        # An effect whose levels are unions of another's adds nothing, and stays at 0.
        self.order: list[int] = []
        for j in np.argsort(-self.counts, kind="stable").tolist():
            if not any(is_nested(self.codes[:, finer], self.codes[:, j]) for finer in self.order):
                self.order.append(j)
        self.finest = self.codes[:, self.order[0]]

    def span(self, effect: int) -> slice:
        return slice(self.starts[effect], self.starts[effect + 1])

    @cached_property
    def indicators(self) -> sparse.csr_array:
        return indicators(self.codes + self.starts[:-1], self.starts[-1])

    @cached_property
    def _totals(self) -> Array:
        return np.bincount(self.finest, self.weights)

    @cached_property
    def _rest(self) -> Array:
        """(n, m - 1): the levels of all effects but the finest, numbered in one run."""
        others = self.order[1:]
        return self.codes[:, others] + np.cumsum([0, *self.counts[others[:-1]]])

    def _schur_with(self, weights: Array) -> schur.Schur:
        others = self.order[1:]
        return schur.Schur(self.finest, self._rest, np.repeat(others, self.counts[others]), weights)

    @cached_property
    def _schur(self) -> schur.Schur:
        return self._schur_with(self.weights)

    @cached_property
    def _unpinned(self) -> Array:
        """The other effects' levels, less one of each connected set, whose constant the finest one holds."""
        marks = []
        for j in self.order[1:]:
            sets = connected_sets(self.finest, self.codes[:, j])[1]
            heaviest_first = np.argsort(-np.bincount(self.codes[:, j], self.weights), kind="stable")
            marks.append(np.ones(len(sets), dtype=bool))
            marks[-1][heaviest_first[np.unique(sets[heaviest_first], return_index=True)[1]]] = False
        return np.flatnonzero(np.concatenate(marks))

    @property
    def is_factored(self) -> bool:
        return bool(self.counts[self.order[1:]].sum() <= schur.LARGEST_FACTORED)

    @cached_property
    def _independent(self) -> Array:
        """Among three effects or more, a relation can be hidden from every pair. Weights change none."""
        levels = self._unpinned
        if len(self.order) == 2:
            return levels
        return levels[schur.pivoted_factor(self._schur_with(np.ones(len(self.finest))).dense(levels))[0]]

    @cached_property
    def _system(self) -> schur.Factored | schur.Iterated:
        if not self.is_factored:
            return schur.Iterated(self._schur, self._unpinned)
        kept, factor = schur.pivoted_factor(self._schur.dense(self._independent), 1e-15)
        return schur.Factored(self._independent[kept], factor)

    @property
    def has_converged(self) -> bool:
        return len(self.order) == 1 or self._system.has_converged

    @property
    def is_rank_exact(self) -> bool:
        return len(self.order) <= 2 or self.is_factored

    @cached_property
    def rank(self) -> int:
        """The degrees of freedom that the effects take, or else an upper bound from the pairs of them."""
        codes, order = self.codes, self.order
        if self.is_rank_exact:
            return int(self.counts[order[0]]) + (len(self._independent) if len(order) > 1 else 0)
        redundant = sum(
            max(connected_sets(codes[:, i], codes[:, j])[1].max() + 1 for i in order[:place])
            for place, j in enumerate(order[1:], 1)
        )
        return min(int(self.counts[order].sum() - redundant), len(codes))

    def fit(self, values: Array) -> Array:
        """Effects (levels, k) that fit the columns `values` (n, k) best."""
        weighted = np.multiply(values, self.weights[:, None], order="C")
        sums = self.indicators.T @ weighted
        effects, finest = np.zeros_like(sums), self.span(self.order[0])
        effects[finest] = sums[finest] / self._totals[:, None]
        if len(self.order) > 1:
            rest = np.concatenate([np.arange(self.starts[j], self.starts[j + 1]) for j in self.order[1:]])
            right = sums[rest] - self._schur.cross.T @ effects[finest]
            effects[rest] = self._system.solve(right, np.einsum("ij,ij->j", weighted, values))
            effects[finest] -= self._schur.means @ effects[rest]
        return effects

    def residuals(self, values: Array) -> Array:
        """What the effects leave of the columns `values` (n, k)."""
        return values - self.indicators @ self.fit(values)

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """(n, count): noise whose variances are as the weights say."""
        return rng.standard_normal((len(self.weights), count)) / np.sqrt(self.weights)[:, None]

    @cached_property
    def singletons(self) -> Array:
        return singletons(self.codes, self.freq)

    @cached_property
    def share_left(self) -> float:
        """Of the noise, in the residuals of a typical row that is no singleton."""
        nobs, lone = self.freq.sum(), self.singletons
        return (
            float((nobs - self.rank) / self.freq[~lone].sum()) if nobs > self.rank and not lone.all() else 1.0
        )

    @cached_property
    def leverages(self) -> Array:
        """The diagonal of the hat matrix of D. It is estimated unless the system `is_factored`."""
        own = self.weights / self._totals[self.finest]
        if len(self.order) == 1:
            return own
        return np.minimum(own + (self._further_leverages() if self.is_factored else self._probed(own)), 1.0)

    def _further_leverages(self) -> Array:
        """w (r - m)' S^-1 (r - m), for a row's indicators r and their mean m in its finest level."""
        means, rest, size = self._schur.means, self._rest, len(self._schur.owner)
        inverse = self._system.solve(np.eye(size), np.ones(size))
        forms = sum(inverse[left, right] for left in rest.T for right in rest.T) + np.zeros(len(rest))
        step = max(1, WORK_CELLS // size)
        for first in range(0, means.shape[0], step):
            part = means[first : first + step]
            rows = np.flatnonzero((self.finest >= first) & (self.finest < first + step))
            pushed, level = part @ inverse, self.finest[rows] - first
            forms[rows] += (part * pushed).sum(axis=1)[level] - 2 * pushed[level[:, None], rest[rows]].sum(
                axis=1
            )
        return self.weights * forms

    def _probed(self, own: Array) -> Array:
        """From how the noise that the finest effect leaves is shared between the others and the residual."""
        finest, rng = FixedEffects(self.finest[:, None], self.weights, self.freq), np.random.default_rng(0)
        (taken, left), step = np.zeros((2, len(own))), max(1, WORK_CELLS // len(own))
        for done in range(0, _PROBES, step):
            noise = finest.residuals(self.noise(min(step, _PROBES - done), rng))
            residuals = self.residuals(noise)
            taken += ((noise - residuals) ** 2).sum(axis=1)
            left += (residuals**2).sum(axis=1)
        return (1 - own) * taken / np.maximum(taken + left, 1e-300)

    def ambiguity(self) -> Array:
        """A random change in the effects that moves no fitted value. It moves what cannot be estimated."""
        effects = np.random.default_rng(0).standard_normal((self.starts[-1], 1))
        return (effects - self.fit(self.indicators @ effects))[:, 0]

    def normalized(self, effects: Array) -> Array:
        """The same fit, with each later effect's mean 0 in every set that it forms with the first."""
        effects = effects.copy()
        for j in range(1, len(self.counts)):
            of_first, sets = connected_sets(self.codes[:, 0], self.codes[:, j])
            totals = np.bincount(self.codes[:, j], self.weights)
            means = np.bincount(sets, totals * effects[self.span(j)]) / np.bincount(sets, totals)
            effects[self.span(j)] -= means[sets]
            effects[self.span(0)] += means[of_first]
        return effects

    def by_code(self, effects: Array, counts: list[int]) -> list[Array]:
        """A table for each effect, with a row for each of its `counts` codes; NaN where a level is absent."""
        tables = [np.full((count, *effects.shape[1:]), np.nan) for count in counts]
        for j, table in enumerate(tables):
            table[self.present[j]] = effects[self.span(j)]
        return tables
