"""Penalized robust regression."""

from __future__ import annotations

import copy

from numpy.typing import ArrayLike
from statsmodels.robust.norms import RobustNorm

from penreg._messages import choose, lists_its_arguments, number
from penreg._typing import Column, Frame
from penreg.models.base import PenalizedModel, PerColumn, Terms
from penreg.outcomes.robust import NORMS, RobustOutcome
from penreg.penalties import Penalty
from penreg.results.linear import PenalizedRLMResults


class PenalizedRLM(PenalizedModel[PenalizedRLMResults]):
    """Penalized robust regression, with the loss s^2 * rho(r / s).

    M : "huber", "lad" (Fan and Li's smoothed L1 loss) or a statsmodels norm.
    scale : s. By default, the median absolute residual of a Huber fit over 0.6745.

    """

    _outcome_class, _results_class = RobustOutcome, PenalizedRLMResults

    @lists_its_arguments()
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, M: str | RobustNorm = "huber", *,
        scale: float | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: str | None = None,
    ) -> None:  # fmt: skip
        if isinstance(M, type):
            raise TypeError(f"M must be an object, not a class: write {M.__name__}().")
        norm = copy.copy(M) if isinstance(M, RobustNorm) else choose("M", M, NORMS)
        outcome = RobustOutcome(norm, None if scale is None else number("scale", scale, 0))
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset,
        )  # fmt: skip
