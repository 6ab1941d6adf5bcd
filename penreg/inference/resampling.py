"""The bootstrap and stability selection. Every sample has a seed of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from penreg._messages import whole_number
from penreg._progress import seeded_map
from penreg._typing import Array
from penreg.inference.independence import holds_whole_strata
from penreg.inference.unidentified import unidentified
from penreg.solvers.base import SolverSettings
from penreg.solvers.choose import solver_for
from penreg.tuning.grid import default_lams
from penreg.tuning.sample import Sample
from penreg.tuning.search import Search
from penreg.tuning.tuned_fit import TunedFit

T = TypeVar("T")
Counts = Callable[[Array, Array | None, np.random.Generator], Array]
Imputing = Callable[[Array, bool, np.random.Generator], Sample]  # as `Sample.reweighted`, for data with gaps


def bootstrap_counts(freq: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """How often each row is drawn. As counts, the copies of a row stay in one fold of an inner CV."""
    if clusters is None:
        return rng.multinomial(round(freq.sum()), freq / freq.sum()).astype(float)
    count = clusters.max() + 1
    return freq * np.bincount(rng.integers(count, size=count), minlength=count)[clusters]


def half_sample_counts(freq: Array, clusters: Array | None, rng: np.random.Generator) -> Array:
    """Half of the rows or clusters, without replacement."""
    if clusters is None and (freq == np.round(freq)).all():
        return rng.multivariate_hypergeometric(freq.astype(int), int(freq.sum()) // 2).astype(float)
    owner = np.arange(len(freq)) if clusters is None else clusters
    return freq * (rng.permutation(owner.max() + 1) < (owner.max() + 1) // 2)[owner]


def _in_two_ways(
    counts: Counts, crossed: Array, freq: Array, clusters: Array | None, rng: np.random.Generator
) -> Array:
    """Owen's (2007) pigeonhole scheme: a row counts as often as its two clusters' counts multiply to."""
    product = counts(counts(freq, clusters, rng), crossed, rng)
    if np.count_nonzero(product) < 2:
        raise ValueError("the clusters that were drawn in the two ways share fewer than two rows.")
    return product


class Draw(NamedTuple):
    """One bootstrap sample's fit."""

    columns: Array
    coefs: Array
    lam: float
    is_unsettled: bool  # it was separated, or did not converge
    unidentified: Array


@dataclass(frozen=True, eq=False)
class Population:
    """The rows that are drawn, and how those become the data of a fit."""

    sample: Sample
    by_strata: bool
    imputing: Imputing | None

    def part(self, counts: Array, rng: np.random.Generator) -> Sample:
        if self.imputing is None:
            return self.sample.reweighted(counts, self.by_strata)
        return self.imputing(counts, self.by_strata, rng)


def is_unsettled(tuned: TunedFit) -> bool:
    solver = tuned.solver
    return bool(solver.failures(tuned.fit)[0] or len(solver.diverging(tuned.fit.lams[0], tuned.coef)))


def _whole_search(population: Population, search: Search, counts: Array, rng: np.random.Generator) -> Draw:
    part = population.part(counts, rng)
    tuned = search.run(part)
    columns, coefs = part.original(tuned.fit)
    return Draw(columns, coefs[0], tuned.fit.lams[0], is_unsettled(tuned), unidentified(part))


def _first_on_path(
    population: Population, settings: SolverSettings, owner: Array, size: int, counts: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:  # fmt: skip
    part = population.part(counts, rng)
    solver, constant = solver_for(settings, part.problem), np.flatnonzero(part.standardized.sd == 0)
    entered = np.zeros(0, dtype=int)
    for solutions in solver.parts(default_lams(solver)):
        sources = owner[part.columns_of(solutions.columns)]
        for coef in solutions.coefs:
            more = np.union1d(entered, sources[(coef != 0) & (sources >= 0)])
            if len(more) > size:
                return entered, constant
            entered = more
    return entered, constant


def attempt(
    counts: Callable[[np.random.Generator], Array],
    statistic: Callable[[Array, np.random.Generator], T],
    seed: np.random.SeedSequence,
) -> T | ValueError:
    rng = np.random.default_rng(seed)
    try:
        return statistic(counts(rng), rng)
    except ValueError as error:  # a sample that cannot be fitted, such as one without events
        return error


@dataclass(eq=False)
class Resampler:
    """Draws rows, or whole `clusters` of them. `notes` collects what the user should hear."""

    sample: Sample
    clusters: Array | None
    reps: int
    seed: int
    n_jobs: int | None
    notes: list[str]
    crossed: Array | None = None  # a second way of clustering, which is drawn independently
    for_folds: Array | None = None  # clusters of the model's rows that the fit did not know of
    imputing: Imputing | None = None

    @property
    def population(self) -> Population:
        ways = [way for way in (self.clusters, self.crossed) if way is not None]
        by_strata = bool(ways) and all(holds_whole_strata(self.sample.raw_loss, way) for way in ways)
        # replace() leaves behind what the sample has worked out, which would be sent to every worker.
        return Population(replace(self.sample), by_strata, self.imputing)

    @property
    def is_spread(self) -> bool:
        """Whether the rows count several observations each, which go to their folds one by one."""
        freq = self.sample.raw_loss.freq
        return self.clusters is None and bool((freq == freq.round()).all() and freq.max() > 1)

    def repeatable(self, search: Search) -> Search:
        """With folds that keep whole what is drawn whole."""
        return search if self.for_folds is None else search.keeping_whole(self.for_folds)

    def bootstrap(self, search: Search) -> list[Draw]:
        return self.each(bootstrap_counts, partial(_whole_search, self.population, self.repeatable(search)))

    def first_on_paths(self, settings: SolverSettings, owner: Array, size: int) -> list[tuple[Array, Array]]:
        """For each half sample, the terms that enter the path before more than `size` have, and the
        constant columns. `owner` numbers each column's term, with -1 for an unpenalized one."""
        if settings.method == "lqa" and settings.penalty._needs().table is not None:
            # Half the rows may not give LQA its start.
            settings = replace(settings, method="cd", maxiter=None)
        population = replace(self.population, by_strata=False)  # nothing is drawn twice
        return self.each(half_sample_counts, partial(_first_on_path, population, settings, owner, size))

    def each(self, counts: Counts, statistic: Callable[[Array, np.random.Generator], T]) -> list[T]:
        reps, seed = whole_number("reps", self.reps, 2), whole_number("seed", self.seed, 0)
        counts = counts if self.crossed is None else partial(_in_two_ways, counts, self.crossed)
        task = partial(attempt, partial(counts, self.sample.raw_loss.freq, self.clusters), statistic)
        return self.successes(seeded_map(task, reps, seed, self.n_jobs, "samples"), "samples")

    def successes(self, outcomes: list[T | ValueError], what: str) -> list[T]:
        reps = len(outcomes)
        failures = [each for each in outcomes if isinstance(each, ValueError)]
        if len(failures) == reps:
            raise ValueError(f"None of the {reps} {what} could be fitted: {failures[0]}")
        if failures:
            self.notes.append(
                f"{len(failures)} of the {reps} {what} could not be fitted and are left out: {failures[0]}"
            )
        return [each for each in outcomes if not isinstance(each, ValueError)]
