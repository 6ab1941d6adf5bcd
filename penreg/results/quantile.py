"""The results of a quantile regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.outcomes.quantile import QuantileOutcome
from penreg.report.estimates import Estimates
from penreg.results.base import PenalizedResults
from penreg.tuning.criteria import CRITERIA

_GROSS_LOSS = 8  # times the scale: twenty times the mean loss of normal errors at their median


@one_blas_thread_in_methods
@filled
class PenalizedQuantRegResults(PenalizedResults):
    """The results of a penalized quantile regression.

    $results_guide

    Its predictions and fitted values are quantiles of the response, not means. ``deviance`` is
    twice the summed check loss, ``llf`` the asymmetric Laplace log-likelihood, and ``scale`` the
    robust spread by which the penalty measures coefficients. It also has `q` and `prsquared`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def q(self) -> float:
        """The quantile that was fitted."""
        outcome = self._data.outcome
        assert isinstance(outcome, QuantileOutcome)
        return outcome.q

    @property
    def prsquared(self) -> float:
        """Koenker and Machado's pseudo R-squared: the share of the check loss that the columns remove."""
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan

    def _row_errors(self, loss: Loss, eta: Array) -> Array:
        return 2 * loss.row_loss(eta)[0]

    def _fit_facts(self) -> list[tuple[str, str]]:
        facts = [("Pseudo R-squared", f"{self.prsquared:.3f}"), ("Scale", f"{self.scale:.4g}")]
        return facts + super()._fit_facts()[1:]

    def _about_criterion(self) -> list[str]:
        rule, size = self._values.how.partition(",")[0], self._values.n_params
        if rule.lower() not in CRITERIA:
            return []
        # The likelihood gives about the mean loss, whatever the units of the weights.
        if self.q * (1 - self.q) * np.exp(-1 - self.llf / self.nobs) > _GROSS_LOSS * self.scale:
            return [
                f"Gross outliers make up most of the check loss, so {rule} may select too little. lam='cv' "
                "and lam='plugin' ignore their size."
            ]
        if rule == "GCV" or not self.selected or size <= min(self.q, 1 - self.q) * self.nobs:
            return []
        return [
            f"{rule} kept {size:.0f} coefficients, more than the observations beyond this quantile. It "
            "charges too little for a column in a tail; compare with lam='cv' or lam='plugin'."
        ]

    def _estimates(self, alpha: float) -> Estimates:
        estimates = super()._estimates(alpha)
        return replace(estimates, notes=[*estimates.notes, *self._about_criterion()])
