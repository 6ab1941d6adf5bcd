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
from penreg.imputation.bands import bands_of, turns_of

# A variable is predicted from all the others, unless that leaves too few of its rows for each predictor. It
# then takes those that are most correlated with it, with its being missing, or with the response.
_ROWS_PER_PREDICTOR, _MOST_PREDICTORS = 3, 200
_ROWS_PER_PREDICTOR_IN_A_BAND = 10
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
    log_information: Array | None = None  # of each row's response, if it has a weight or an exposure

    def take(self, rows: Array) -> "Equations":
        variables = [
            replace(
                each, is_missing=each.is_missing[rows], codes=None if each.codes is None else each.codes[rows]
            )
            for each in self.variables
        ]
        information = None if self.log_information is None else self.log_information[rows]
        return replace(
            self, features=self.features[:, rows], variables=variables, groups=self.groups[:, rows],
            log_information=information,
        )  # fmt: skip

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
    pool: Array  # the features of the observed rows, then of the further values that may be drawn
    donors: Array  # for each of those

    def within(self, band: Array, wanted: Array) -> "_Step":
        """For the `wanted` rows, with a model of the band's observed ones. Any row may still be a donor."""
        own = band[self.observed]
        order = np.argsort(np.append(~own, np.ones(len(self.variable.beyond))), kind="stable")
        return replace(
            self, observed=self.observed[own], missing=self.missing[wanted[self.missing]],
            pool=self.pool[:, order], donors=self.donors[order],
        )  # fmt: skip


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
        donors = np.append(observed, np.arange(-len(variable.beyond), 0))
        return _Step(
            variable, observed, np.flatnonzero(variable.is_missing), predictors, partners, pool, donors
        )

    def _bands(self, step: _Step) -> list[Array]:
        equations, codes, support = self.equations, step.variable.codes, np.zeros(len(self.counts))
        support[step.observed] = 1.0
        if codes is not None:  # a logit model rests on its rarer levels
            support *= 2 * (codes != np.bincount(codes[step.observed]).argmax())
        width = (1 + len(step.predictors)) * (1 + len(equations.groups))
        width += equations.responses * len(step.partners)
        return bands_of(
            equations.log_information, equations.groups, support / (_ROWS_PER_PREDICTOR_IN_A_BAND * width)
        )

    def _turns(self, step: _Step) -> list[list[_Step]]:
        """For each turn, the step within each band that has rows to fill then."""
        is_missing, bands = step.variable.is_missing, self._bands(step)
        turns = turns_of(self.equations.groups, is_missing)
        wanted = [is_missing & (turns == turn) for turn in range(turns.max() + 1)]
        return [[step.within(band, band & rows) for band in bands if rows[band].any()] for rows in wanted]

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
        state, donors = np.tile(self.features, (chains, 1, 1)), dict[Hashable, Array]()

        def fill(step: _Step, places: Array, where: Array | slice) -> None:
            donors[step.variable.name][:, where] = step.donors[places]
            state[:, step.variable.features[:, None], step.missing] = step.pool[:, places].swapaxes(0, 1)

        for step in self.steps:
            places = rng.integers(len(step.observed), size=(chains, len(step.missing)))
            donors[step.variable.name] = np.empty_like(places)
            fill(step, places, slice(None))
        for step, turns in [(step, self._turns(step)) for step in self.steps] * cycles:
            for parts in turns:
                in_groups = self._in_groups(step, state)
                for part in parts:
                    places = self._drawn(part, state, in_groups, rng)
                    fill(part, places, np.searchsorted(step.missing, part.missing))
            progress.advance()
        return donors

    def _in_groups(self, step: _Step, state: Array) -> list[Array]:
        return [
            each
            for members in self._members
            for each in _from_others(members, state[:, step.predictors], state[:, step.variable.features])
        ]

    def _drawn(self, step: _Step, state: Array, in_groups: list[Array], rng: np.random.Generator) -> Array:
        def predictors(rows: Array) -> Array:
            own = state.take(rows, axis=2)
            parts = [np.ones((len(state), 1, len(rows))), own[:, step.predictors]]
            parts += [own[:, : self.equations.responses] * own[:, j, None] for j in step.partners]
            return np.concatenate(parts + [each.take(rows, axis=2) for each in in_groups], axis=1)

        regression = draws.Regression(
            predictors(step.observed), predictors(step.missing), self.counts[step.observed], rng
        )
        if in_groups or self.equations.log_information is not None:
            regression = regression.standardized()
        if step.variable.codes is not None:
            return draws.by_logit(regression, step.variable.codes[step.observed])
        return draws.by_matching(regression, *np.split(step.pool, [len(step.observed)], axis=1))

    @cached_property
    def _members(self) -> list[sparse.csr_array]:
        n = len(self.counts)
        return [sparse.csr_array((np.ones(n), (codes, np.arange(n)))) for codes in self.equations.groups]


def _from_others(members: sparse.csr_array, predictors: Array, own: Array) -> list[Array]:
    """What the other rows of its group say of a row's `own` features: their mean, and how far the row's
    `predictors` are from theirs. A lone row has 0 for both. The mean also comes shrunk, for a weak effect.
    """
    others = members.T @ members.sum(axis=1) - 1

    def means(values: Array) -> Array:
        flat = values.reshape(-1, values.shape[-1]).T
        return (members.T @ (members @ flat) - flat).T.reshape(values.shape) / np.maximum(others, 1)

    return [predictors * (others > 0) - means(predictors), (mean := means(own)), mean * others / (others + 1)]


def _standardized(features: Array, counts: Array) -> Array:
    """By their observed values, with 0 in the gaps and throughout a constant one."""
    weights = np.where(np.isnan(features), 0.0, counts)
    weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    first = np.take_along_axis(features, weights.argmax(axis=1)[:, None], axis=1)
    centred = np.nan_to_num(features * 1.0 - first)  # exact where the mean is large
    centred = np.where(np.isnan(features), 0.0, centred - np.vecdot(weights, centred)[:, None])
    sd = np.sqrt(np.vecdot(weights, centred**2))[:, None]
    return np.divide(centred, sd, out=np.zeros_like(centred), where=sd > 0)
