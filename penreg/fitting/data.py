"""The data object: all that a fit and its results know of a model."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from penreg._messages import listing
from penreg._typing import Array, DesignMatrix, Frame
from penreg.absorption.other_rows import is_estimable, summed
from penreg.design.design import Observations, Schema, fingerprint_of
from penreg.design.new_data import other_rows
from penreg.design.penalty_spec import PenaltySpec
from penreg.design.rows import Rows
from penreg.imputation.imputed import Imputed
from penreg.imputation.stack import Layout, Stack
from penreg.inference.independence import Spread, spread_of_counts
from penreg.outcomes.base import Outcome
from penreg.penalties import Penalty
from penreg.solvers.problem import LARGEST_RANK_CHECK
from penreg.tuning.rules import CV, Validation
from penreg.tuning.sample import Sample
from penreg.tuning.validation import Holdout

NO_DATA = (
    "This needs the data, which remove_data() has removed, as saving does for a Dask DataFrame. Fit the "
    "model again."
)


@dataclass(eq=False)
class ModelData:
    outcome: Outcome
    schema: Schema
    penalty_spec: PenaltySpec
    penalty: Penalty
    stored: Observations | None  # None after remove_data()
    rows: Rows
    notes: list[str]
    fingerprint: Array | None = None  # set while X is the caller's own memory
    default_cv: CV | None = None  # penreg.sklearn sets the folds of "auto" and "cv"
    imputed: Imputed | None = None  # `stored` is then the first completed data set
    fills_gaps: bool = False  # of other rows; the model may have been asked to impute, and found nothing to

    def __getstate__(self) -> dict[str, object]:
        """Without what is worked out again when it is needed."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def observations(self) -> Observations:
        if self.stored is None:
            raise ValueError(NO_DATA)
        return self.stored

    @property
    def has_rows(self) -> bool:
        """Whether they can still be reached, in memory or not."""
        return self.stored is not None

    @cached_property
    def coefficients(self) -> Schema:
        """What the coefficients are. They are the columns, unless each class has its own."""
        return self.outcome.coefficients(self.schema)

    def in_every_eta(self, columns: Array) -> Array:
        """The coefficients of these columns."""
        return np.arange(len(self.coefficients.names)).reshape(-1, len(self.schema.names))[:, columns].ravel()

    @cached_property
    def sample(self) -> Sample:
        """The rows of positive weight; of imputed data, those of the stack."""
        if self.imputed is None:
            return self._sample_of(*self.observations.weighted())
        return self._stacked_sample(self.stack, self.observations.counts)

    @property
    def stack(self) -> Stack:
        if self.imputed is None or self.imputed.stack is None:
            raise ValueError(NO_DATA)
        return self.imputed.stack

    def _stacked_sample(self, stack: Stack, counts: Array) -> Sample:
        """`counts` says how often each of the model's rows occurs."""
        assert self.imputed is not None
        observations, layout = stack.weighted()
        sample = self._sample_of(observations, layout.rows, layout)
        sample.redrawing = self.imputed.redrawing(self.schema, counts)
        return sample

    def resampled(self, counts: Array, by_strata: bool, rng: np.random.Generator, one_frame: bool) -> Sample:
        """Imputed data in which the unstacked sample's rows occur `counts` times.

        What penreg imputed is imputed again. Frames from elsewhere are kept: all of them, or a random one,
        whose fit then varies as much as Rubin's rules say.
        """
        assert self.imputed is not None
        own, (by_row, times) = self.unstacked.sample, np.zeros((2, len(self.observations.y)))
        by_row[own.rows], times[own.rows] = counts, counts / own.raw_loss.freq
        if self.imputed.gaps is not None:
            stack = self.imputed.restacked(self.schema, self.observations, by_row, rng)
            whole = self._stacked_sample(stack, by_row)
        else:
            whole = self.completed(int(rng.integers(self.imputed.count))).sample if one_frame else self.sample
        part = whole.reweighted(whole.raw_loss.freq * times[whole.rows], by_strata)
        return part.by_trial() if self.spread.trials_are_independent else part

    def completed(self, number: int) -> "ModelData":
        """One imputation, as data without gaps."""
        return replace(self, stored=self.stack.completed(number) if number else self.stored, imputed=None)

    @property
    def unstacked(self) -> "ModelData":
        """With one row for each of the user's, as clusters and folds are given."""
        return self if self.imputed is None else self._first_completed

    @cached_property
    def _first_completed(self) -> "ModelData":
        return self.completed(0)

    @property
    def observed(self) -> DesignMatrix:
        """The design matrix, with NaN for what was imputed."""
        X = self.observations.X
        return X if self.imputed is None else self.imputed.observed

    @property
    def _drops_copies(self) -> bool:
        return not any(each._needs().shares_among_copies for each in self.penalty._candidates())

    def _has_firth(self, rows: int) -> bool:
        columns, firth = len(self.schema.names), bool(self.outcome.firth)
        if firth and columns > min(rows, LARGEST_RANK_CHECK):
            raise ValueError(
                f"firth=True needs the information of all {columns} columns, and so no more of them than "
                f"rows, and at most {LARGEST_RANK_CHECK}. Leave it out: where the selected columns separate "
                "the outcome, the default fit() adds Jeffreys' term for those alone."
            )
        return firth

    def _sample_of(self, observations: Observations, rows: Array, layout: Layout | None = None) -> Sample:
        count = len(rows) - (0 if layout is None else layout.repeats)
        firth = self._has_firth(count * (1 + ("trials" in observations.arrays)))
        loss, calibration = self.outcome.loss(observations), self.outcome.calibration()
        sample = self.outcome.sample_of(
            observations.X, loss, self.penalty_spec, rows, self._drops_copies, calibration, jeffreys=firth,
            codes=observations.arrays.get("absorb"), layout=layout, observed=layout and self.observed,
        )  # fmt: skip
        if sample.codes is not None and sample.effects.rank >= loss.nobs:
            raise ValueError(
                f"The effects of {listing(each.name for each in self.schema.absorbed or ())} take all the "
                f"degrees of freedom of the {loss.nobs:g} observations, as a level for each row does. Absorb "
                "fewer effects, or coarser ones."
            )
        return sample

    @property
    def level_counts(self) -> list[int]:
        """Of each absorbed effect."""
        return [len(each.levels) for each in self.schema.absorbed or ()]

    def own_effects(self, params: Array) -> Array:
        """The sum of each row's absorbed effects, fitted beside these coefficients; NaN if it has none."""
        effects, codes = self.sample.effects, self.observations.arrays["absorb"]
        total = summed(effects.by_code(self.sample.effects_at(params[None])[:, 0], self.level_counts), codes)
        if len(self.unstacked.sample.rows) < len(codes):
            total[~is_estimable(effects.by_code(effects.ambiguity(), self.level_counts), codes)] = np.nan
        return total

    @cached_property
    def spread(self) -> Spread:
        return (
            Spread(False) if self.sample.raw_loss.trials is None else spread_of_counts(self.unstacked.sample)
        )

    @cached_property
    def fitted_sample(self) -> Sample:
        """What the solvers are given: binomial counts in long form, unless they vary in some other way."""
        return self.sample.by_trial() if self.spread.trials_are_independent else self.sample

    def of_fitted_rows(self, clusters: Array) -> Array:
        """From those of the rows of positive weight."""
        return clusters[np.searchsorted(self.unstacked.sample.rows, self.fitted_sample.rows)]

    @property
    def may_add_jeffreys(self) -> bool:
        """Whether separation is left to the default fit to remedy."""
        return self.outcome.firth is None and self.outcome.has_jeffreys_term

    def require_single_rows(self, purpose: str, remedy: str) -> None:
        """Raise if they lie in partitions."""

    def check_unchanged(self) -> None:
        """A large exog is not copied for a path, so make sure that it is still what the model was given."""
        before = self.fingerprint
        if before is not None and not np.allclose(
            fingerprint_of(self.observations.X), before, 0, 1e-11 * np.abs(before).max()
        ):
            raise ValueError(
                "exog has been changed in place since the model was built. Build the model again."
            )

    def own_rows(self) -> None:
        """Copy a borrowed exog, so that nothing the caller does later can change a result."""
        if self.fingerprint is not None:
            self.check_unchanged()
            borrowed = self.observations.X
            self.observations.X, self.fingerprint = borrowed.copy(order="K"), None
            if "sample" in vars(self) and self.sample.X is borrowed:
                self.sample.adopt(self.observations.X)

    @property
    def can_be_saved(self) -> bool:
        """With its rows."""
        return True

    def without_rows(self) -> "ModelData":
        imputed = self.imputed and self.imputed.without_rows()
        return replace(self, stored=None, rows=Rows(0), fingerprint=None, imputed=imputed)

    def other_observations(self, given: Frame | Validation, fills_gaps: bool = False) -> Observations:
        """Validation or test data, read as the model's own were."""
        given = given if isinstance(given, Validation) else Validation(given)
        design = other_rows(self.schema, given.data, given.row_arguments, fills_gaps)
        design.X = self.sample.best_guess().filled(design.X) if fills_gaps else design.X
        return self.outcome.observe(design, training=False).weighted()[0]

    def holdout(self, other: Observations) -> Holdout:
        return Holdout(
            self.sample.objective_of(other.X, self.outcome.held_out_loss(other, self.sample)), other
        )

    def log_likelihood(self, params: Array) -> float:
        X, loss = self.sample.net
        return loss.log_likelihood(self.outcome.eta(X, params), int(np.count_nonzero(params)))

    def named(self, columns: Iterable[int]) -> str:
        """Of columns, or of the columns that some coefficients belong to."""
        names = self.schema.names
        return listing(names[j] for j in dict.fromkeys(j % len(names) for j in columns))

    def tested_terms(self) -> dict[Hashable, Array]:
        """The columns of each penalty group, and of each term outside the groups."""
        groups = {group.name: group.columns for group in self.penalty_spec.groups}
        grouped = {j for columns in groups.values() for j in columns}
        rest = {
            name: np.setdiff1d(columns, list(grouped)) if grouped else columns
            for name, columns in self.schema.term_columns().items()
        }
        terms = {name: columns for name, columns in rest.items() if len(columns)} | groups
        return dict(sorted(terms.items(), key=lambda item: item[1][0]))
