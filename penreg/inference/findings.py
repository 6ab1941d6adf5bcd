"""What a method of debiasing finds, gathered term by term."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from penreg._typing import Array
from penreg.inference import estimable, joint
from penreg.inference.covariance import wald_statistic
from penreg.objective.base import Dependence
from penreg.tuning.sample import Sample

MOST_INFLUENCE_CELLS = 2**26  # half a gigabyte


class Inference(NamedTuple):
    """About m combinations of a fit's coefficients."""

    estimates: Array
    covariance: Array
    df: Array  # of each estimate's t distribution
    influence: Array  # (n, m): each row's share of each estimate's error; it links the estimates of two fits


class TermFit(Protocol):
    """The fit from which a term is estimated. Its columns are the standardized ones."""

    offered: Array  # the columns in it, sorted
    null: Array  # the changes in their coefficients that it cannot see
    without_estimate: Array  # those of them that have no finite estimate

    def infer(self, contrasts: Array) -> Inference:
        """For the combinations of the offered columns' coefficients in `contrasts` (k, m)."""


class Controls(NamedTuple):
    """The columns that a term was adjusted for, by why they were chosen."""

    for_response: Array
    for_term: Array


@dataclass(eq=False)
class Findings:
    how: str
    numbers: Array  # (3, p): estimates, errors and degrees of freedom; NaN where not wanted or not estimable
    cov_label: str = ""  # empty for the usual corrections of the fit's covariance
    tests: dict[Hashable, tuple[float, int, float]] = field(default_factory=dict)  # Wald's, with both df
    blocks: list[tuple[Array, Array]] = field(default_factory=list)  # a term's columns and covariance
    influence: dict[int, Array] | None = field(default_factory=dict)  # by column; None if it is not kept
    root: Array | None = None  # R'R is the correlation of the estimates `with_errors`
    shared_controls: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # of every term
    controls: dict[Hashable, Controls] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # how the method works here
    doubts: list[str] = field(default_factory=list)  # why it may not be trusted here
    # What the fits met: rows of leverage 1, rows at the edge of the link's range, and separating columns.
    exact: set[int] = field(default_factory=set)
    at_edge: set[int] = field(default_factory=set)
    separating: set[int] = field(default_factory=set)
    skipped: set[int] = field(default_factory=set)  # columns that the method does not try to estimate
    leaking: set[int] = field(default_factory=set)  # columns that too many others resemble
    fmi: Array | None = None  # each column's fraction of missing information, if imputations were pooled

    @classmethod
    def empty(cls, how: str, p: int) -> "Findings":
        return cls(how, np.full((3, p), np.nan))

    @property
    def with_errors(self) -> Array:
        return np.flatnonzero(np.isfinite(self.numbers[1]))

    def keep_influence(self, columns: Array, influence: Array) -> None:
        if self.influence is not None:
            self.influence.update(zip(columns.tolist(), influence.T))
            if len(self.influence) * len(influence) > MOST_INFLUENCE_CELLS:
                self.influence = None

    def link(self, dependence: Dependence, sample: Sample) -> None:
        """Settle `root`, once all the terms are in."""
        if self.influence is not None:
            columns, freq = self.with_errors, sample.raw_loss.freq
            influence = np.array([self.influence.pop(j) for j in columns]).reshape(len(columns), len(freq))
            self.root = root = joint.linked(influence.T, dependence, freq)
            for members, covariance in self.blocks:
                has_error = np.isin(members, columns)
                places = np.searchsorted(columns, members[has_error])
                root[:, places] = joint.with_correlation(
                    root[:, places], covariance[np.ix_(has_error, has_error)]
                )
        self.root = None if self.root is None else joint.completed(self.root)

    def add(self, sample: Sample, name: Hashable, columns: Array, fit: TermFit) -> None:
        """Estimate these columns, and test all that the data can tell about them together."""
        z = sample.standardized
        copied = [twin for copy, twin in z.copies.items() if not (copy in columns and twin in columns)]
        present = columns[np.isin(columns, fit.offered) & ~np.isin(columns, [*fit.without_estimate, *copied])]
        present = np.array([j for j in present if j not in z.copies or z.copies[j] in columns], dtype=int)
        contrasts = z.coefficients_of(present, fit.offered)
        shift = sample.shift * z.intercept[present]
        alone = estimable.is_identified(fit.null, contrasts) & ~np.isin(present, list(z.copies.values()))
        found = fit.infer(contrasts[:, alone])
        errors = np.sqrt(np.maximum(found.covariance.diagonal(), 0))
        self.numbers[:, present[alone]] = found.estimates + shift[alone], errors, found.df
        self.blocks += [(present[alone], found.covariance)] * (len(errors) > 1)
        self.keep_influence(present[alone], found.influence)
        mixtures = np.eye(len(present))
        if not alone.all():
            mixtures = estimable.identified_mixtures(fit.null, contrasts)
            found = fit.infer(contrasts @ mixtures)
        statistic, df = wald_statistic(found.estimates + shift @ mixtures, found.covariance)
        self.tests[name] = statistic, df or len(columns), found.df.min(initial=np.inf)
