"""The results of a quantile regression."""

from __future__ import annotations

import numpy as np

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.outcomes.quantile import QuantileOutcome
from penreg.results.base import PenalizedResults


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
