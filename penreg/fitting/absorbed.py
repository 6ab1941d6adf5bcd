"""What a fit keeps of its absorbed effects, and what a user must be told about them."""

from dataclasses import dataclass

import numpy as np

from penreg._messages import listing, warn
from penreg._typing import Array
from penreg.absorption.other_rows import is_estimable, summed
from penreg.absorption.schur import NOT_CONVERGED
from penreg.design.rows import Rows
from penreg.fitting.data import ModelData
from penreg.fitting.notices import Notice
from penreg.inference.covariance import CovarianceSpec

_LEAST_SHARE_LEFT = 0.9  # of the noise; with less in the residuals, uncorrected errors are 5% too small


@dataclass(frozen=True, eq=False)
class AbsorbedValues:
    """Each list has an array for each effect, with an entry for each of its levels."""

    effects: list[Array]
    ambiguity: list[Array]
    df: int
    is_df_exact: bool
    within_deviance: float  # of the effects alone

    @property
    def level_counts(self) -> list[int]:
        """Of the levels that have rows of positive weight."""
        return [int(np.isfinite(each).sum()) for each in self.effects]

    def in_rows(self, codes: Array, rows: Rows | None = None) -> Array:
        """The sum of each row's effects, or NaN. Given the `rows`, it warns of those that have none."""
        is_known = is_estimable(self.ambiguity, codes)
        if len(lost := np.flatnonzero(~is_known & (codes >= 0).all(axis=1))):
            first = "" if rows is None else f" (the first is row {rows.label(int(lost[0]))!r})"
            warn(
                f"The absorbed effects of {len(lost)} of these rows{first} cannot be estimated, so their "
                "predictions are NaN: no fitted rows of positive weight link their levels to each other."
            )
        return np.where(is_known, summed(self.effects, codes), np.nan)


def absorbed_values_of(data: ModelData, params: Array) -> AbsorbedValues | None:
    sample = data.sample
    if sample.codes is None:
        return None
    effects, counts, loss = sample.effects, data.level_counts, sample.within.loss
    return AbsorbedValues(
        effects.by_code(effects.normalized(sample.effects_at(params[None])[:, 0]), counts),
        effects.by_code(effects.ambiguity(), counts),
        effects.rank,
        effects.is_rank_exact,
        float(loss.total * loss.weights @ loss.y**2),
    )


def total_deviance(data: ModelData) -> float:
    """Of an intercept alone."""
    loss = data.sample.loss
    y = loss.net_y - loss.net_y[0]
    return float(loss.total * loss.weights @ (y - loss.weights @ y) ** 2)


def about_absorbed(data: ModelData) -> list[Notice]:
    sample, notices = data.sample, []
    if sample.codes is None:
        return []
    effects, within, sd = sample.effects, sample.within, sample.standardized.sd
    names = listing(each.name for each in data.schema.absorbed or ())
    if len(columns := np.flatnonzero(within.is_absorbed & (sd > 0))):
        text = (
            f"The effects of {names} absorb some columns, which are constant within their levels or sums of "
            f"such. They are left out, with the coefficient 0: {data.named(columns)}."
        )
        notices.append(Notice(text))
    if not within.loss.y.any():
        notices.append(
            Notice(f"The effects of {names} fit the response exactly, and leave nothing to explain.")
        )
    elif count := int(np.count_nonzero(effects.singletons)):
        text = (
            f"Singletons: the effects fit {count} row{'s' * (count > 1)} exactly, as they do the only row of "
            "a level. Such rows are kept, but say nothing of the coefficients or their errors."
        )
        notices.append(Notice(text, None))
    if not effects.is_rank_exact:
        text = (
            f"The absorbed effects take at most {effects.rank} degrees of freedom. They have too many levels "
            "for an exact count, so this bound is used, and the errors may be a little too large."
        )
        notices.append(Notice(text, None))
    return notices + [Notice(NOT_CONVERGED, None)] * (not effects.has_converged)


def about_uncorrected(data: ModelData, cov_spec: CovarianceSpec) -> list[Notice]:
    is_uncorrected = cov_spec.kind in ("sandwich", "HC0", "HAC") and not cov_spec.use_correction
    if data.sample.codes is None or not is_uncorrected or data.sample.effects.share_left >= _LEAST_SHARE_LEFT:
        return []
    short = 1 - np.sqrt(data.sample.effects.share_left)
    text = (
        f"The absorbed effects shrink the residuals, so these errors are about {short:.0%} too small. "
        "cov_type='cluster' and 'HC1' allow for that, and so does debiased()."
    )
    return [Notice(text, None)]
