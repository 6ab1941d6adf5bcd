"""The penalized Cox model."""

from __future__ import annotations

from numpy.typing import ArrayLike

from penreg._messages import choose, flag, lists_its_arguments
from penreg._typing import Column, Frame
from penreg.models.base import PenalizedModel, PerColumn, Terms
from penreg.outcomes.cox import CoxOutcome
from penreg.penalties import Penalty
from penreg.results.cox import PenalizedCoxResults


class PenalizedCox(PenalizedModel[PenalizedCoxResults]):
    """The penalized Cox model; `endog` is the time, and there is no intercept.

    status : 1 or True for an event, 0 or False for a censored time. By default every time is an event.
    strata : a label for each row, or a list of columns; every stratum has its own baseline hazard.
    entry : the time after which a row is at risk, for delayed entry.
    ties : "efron" or "breslow".
    firth : True adds Jeffreys' term to every fit, so that a finite estimate exists. By default only `fit()`
        adds it, and only where the likelihood is monotone. False never does.

    """

    _outcome_class, _results_class = CoxOutcome, PenalizedCoxResults

    @lists_its_arguments()
    def __init__(
        self, endog: ArrayLike, exog: Frame = None, status: Column = None, *, strata: Column = None,
        entry: Column = None, ties: str = "efron", firth: bool | None = None,
        penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
        penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
        var_weights: Column = None, offset: Column = None, missing: str | None = None,
    ) -> None:  # fmt: skip
        ties, firth = (
            choose("ties", ties, ("efron", "breslow")),
            None if firth is None else flag("firth", firth),
        )
        outcome = CoxOutcome(ties, firth=firth)
        super().__init__(
            outcome, endog, exog, penalty, unpenalized, penalty_weights, penalty_groups, standardize, missing,
            freq_weights=freq_weights, var_weights=var_weights, offset=offset,
            status=status, strata=strata, entry=entry,
        )  # fmt: skip
