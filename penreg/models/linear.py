"""Penalized least squares."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from penreg._messages import lists_its_arguments
from penreg._typing import Array, Column, Frame
from penreg.models.base import PenalizedModel, PerColumn, Terms
from penreg.outcomes.base import LinearOutcome
from penreg.penalties import Penalty
from penreg.results.linear import PenalizedOLSResults


class PenalizedOLS(PenalizedModel[PenalizedOLSResults]):
    """Penalized least squares, with the loss r^2 / 2."""

    _outcome_class, _results_class = LinearOutcome, PenalizedOLSResults

    @lists_its_arguments()
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, *,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: str | None = None,
    ) -> None:  # fmt: skip
        outcome = LinearOutcome()
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset,
        )  # fmt: skip

    def hessian(self, params: ArrayLike) -> Array:
        """The second derivative of `loglike`; the last term comes from profiling."""
        score = self.score(params)
        return super().hessian(params) + 2 * np.outer(score, score) / self._data.sample.loss.nobs
