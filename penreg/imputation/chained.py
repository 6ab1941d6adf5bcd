"""Imputation by chained equations, on arrays.

statsmodels' `MICEData` has no factors and no weights, and parses a formula at every step, which a validation
would repeat a million times. scikit-learn's imputer has no factors either, and is not a requirement.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from penreg._progress import Progress
from penreg._runs import runs
from penreg._typing import Array
from penreg.design.design import nothing_observed
from penreg.imputation import draws

# A variable is predicted from all the others, unless that leaves too few of its rows for each predictor. It
# then takes those that are most correlated with it, with its being missing, or with the response.
_ROWS_PER_PREDICTOR, _MOST_PREDICTORS = 3, 200
_CLEARLY_OFF = 0.01  # standard deviations
_BATCH_CELLS = 2**22  # chains go together while their features are no larger than this


@dataclass(frozen=True, eq=False)
class Variable:
    """One that has gaps."""

    name: Hashable
    is_missing: Array
    features: Array  # the positions of its own
    partners: Array  # those of what it interacts with in the model
    codes: Array | None  # its levels, if it is drawn from a logit model
    beyond: Array  # values outside the observed range that it may take too
    beyond_features: Array  # (width, values)

    def at(self, values: Array, donors: Array) -> Array:
        """From its `values` in the rows. A negative donor counts from the end of `beyond`."""
        return (np.append(values, self.beyond) if len(self.beyond) else values)[donors]


@dataclass(frozen=True, eq=False)
class Equations:
    features: Array  # (q, n), with NaN in the gaps
    responses: int  # so many of the first features stand for the response
    variables: list[Variable]
    groups: Array  # (ways, n): labels with too many levels for indicators
    cycles: int

    def take(self, rows: Array) -> "Equations":
        variables = [
            replace(
                each, is_missing=each.is_missing[rows], codes=None if each.codes is None else each.codes[rows]
            )
            for each in self.variables
        ]
        return replace(
            self, features=self.features[:, rows], variables=variables, groups=self.groups[:, rows]
        )

    def donors(self, count: int, counts: Array, rng: np.random.Generator) -> dict[Hashable, Array]:
        """For each variable, the donors (count, gaps) of its missing values. Row i occurs counts[i] times."""
        chains = _Chains(self, counts)
        batches = runs(count, max(1, _BATCH_CELLS // self.features.size))
        cycles = self.cycles if len(chains.steps) > 1 or len(self.groups) else 1  # alone, one draw is exact
        with Progress(len(batches) * cycles * len(chains.steps), "imputing") as progress:
            found = [chains.run(len(range(count)[batch]), cycles, rng, progress) for batch in batches]
        return {name: np.vstack([each[name] for each in found]) for name in found[0]}

    def never_seen(self, counts: Array) -> list[Hashable]:
        """The variables that are missing in all the rows of some level, or of some other kind."""
        chains = _Chains(self, counts)
        return [step.variable.name for step in chains.steps if chains.extrapolates(step)]


@dataclass(frozen=True, eq=False)
class _Step:
    variable: Variable
    observed: Array
    missing: Array
    predictors: Array
    partners: Array
    pool: Array  # the features of the observed rows, then of the values beyond them

    def donors(self, places: Array) -> Array:
        return np.append(self.observed, np.arange(-len(self.variable.beyond), 0))[places]


class _Chains:
    def __init__(self, equations: Equations, counts: Array) -> None:
        self.equations, self.counts = equations, counts / min(counts[counts > 0].mean(), 1.0)
        self.features = _standardized(equations.features, counts)
        steps = [self._step(each) for each in equations.variables if each.is_missing.any()]
        self.steps = sorted(steps, key=lambda step: len(step.missing))

    def _step(self, variable: Variable) -> _Step:
        observed = np.flatnonzero(~variable.is_missing & (self.counts > 0))
        if not len(observed):
            raise ValueError(nothing_observed(variable.name))
        equations, features = self.equations, self.features
        responses = equations.responses
        room = min(len(observed) // _ROWS_PER_PREDICTOR, _MOST_PREDICTORS) // (1 + len(equations.groups))
        partners = variable.partners[: room // (2 * responses)]
        others = np.setdiff1d(np.flatnonzero(self._varies), [*variable.features, *range(responses)])
        if len(others) > (room := max(room - responses * (1 + len(partners)), 0)):
            signs = np.vstack(
                [features[variable.features], _standardized(variable.is_missing[None], self.counts)]
            )
            strength = np.maximum(np.abs(features @ (signs * self.counts).T).max(axis=1), self._with_response)
            others = np.sort(others[np.argsort(-strength[others], kind="stable")[:room]])
        predictors = np.append(np.arange(responses), others)
        own = np.hstack([equations.features[variable.features][:, observed], variable.beyond_features])
        pool = _standardized(own, np.append(self.counts[observed], np.zeros(len(variable.beyond))))
        return _Step(variable, observed, np.flatnonzero(variable.is_missing), predictors, partners, pool)

    @cached_property
    def _varies(self) -> Array:
        return np.count_nonzero(self.features, axis=1) > 0

    @cached_property
    def _with_response(self) -> Array:
        return np.abs(self.features @ (self.features[: self.equations.responses] * self.counts).T).max(axis=1)

    def extrapolates(self, step: _Step) -> bool:
        """Whether the rows to fill break a relation that the complete predictors have in the others."""
        complete = step.predictors[~np.isnan(self.equations.features[step.predictors]).any(axis=1)]
        X = np.vstack([np.ones(len(self.counts)), self.features[complete]])
        spread, axes = np.linalg.eigh(X[:, step.observed] @ X[:, step.observed].T / len(step.observed))
        return bool((np.abs(axes[:, spread < draws.UNSEEN].T @ X[:, step.missing]) > _CLEARLY_OFF).any())

    def run(
        self, chains: int, cycles: int, rng: np.random.Generator, progress: Progress
    ) -> dict[Hashable, Array]:
        state, donors = np.tile(self.features, (chains, 1, 1)), {}
        for cycle in range(cycles + 1):
            for step in self.steps:
                if cycle == 0:
                    places = rng.integers(len(step.observed), size=(chains, len(step.missing)))
                else:
                    places = self._drawn(step, state, rng)
                    progress.advance()
                donors[step.variable.name] = step.donors(places)
                state[:, step.variable.features[:, None], step.missing] = step.pool[:, places].swapaxes(0, 1)
        return donors

    def _drawn(self, step: _Step, state: Array, rng: np.random.Generator) -> Array:
        variable, (chains, _, n) = step.variable, state.shape
        parts = [np.ones((chains, 1, n)), state[:, step.predictors]]
        parts += [state[:, : self.equations.responses] * state[:, j, None] for j in step.partners]
        for members in self._members:
            parts.append(_means_of_others(members, state[:, np.append(step.predictors, variable.features)]))
        X = np.concatenate(parts, axis=1)
        regression = draws.Regression(
            X.take(step.observed, axis=2), X.take(step.missing, axis=2), self.counts[step.observed], rng
        )
        if variable.codes is not None:
            return draws.by_logit(regression, variable.codes[step.observed])
        return draws.by_matching(regression, *np.split(step.pool, [len(step.observed)], axis=1))

    @cached_property
    def _members(self) -> list[sparse.csr_array]:
        n = len(self.counts)
        return [sparse.csr_array((np.ones(n), (codes, np.arange(n)))) for codes in self.equations.groups]


def _means_of_others(members: sparse.csr_array, values: Array) -> Array:
    """In each row's group. The overall mean, 0, counts as one more row, so that a lone row has one too."""
    flat = values.reshape(-1, values.shape[-1]).T
    sizes = members.T @ members.sum(axis=1)
    return ((members.T @ (members @ flat) - flat) / sizes[:, None]).T.reshape(values.shape)


def _standardized(features: Array, counts: Array) -> Array:
    """By their observed values, with 0 in the gaps and throughout a constant one."""
    weights = np.where(np.isnan(features), 0.0, counts)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    first = np.take_along_axis(features, weights.argmax(axis=1)[:, None], axis=1)
    centred = np.nan_to_num(features * 1.0 - first)  # exact where the mean is large
    centred = np.where(np.isnan(features), 0.0, centred - np.vecdot(weights, centred)[:, None])
    sd = np.sqrt(np.vecdot(weights, centred**2))[:, None]
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 0)
