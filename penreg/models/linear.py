"""Penalized least squares."""

from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.design.observations import Observations
from penreg.losses.base import Loss
from penreg.losses.squared import SquaredLoss
from penreg.models.base import PenalizedModel
from penreg.results.base import PenalizedResults


def gaussian_loglike(loss: Loss, eta: Array) -> float:
    """With the variance at its maximum likelihood estimate."""
    misfit = loss.misfit(loss.evaluate(eta)[0])
    return float(
        -0.5 * (misfit + loss.nobs * np.log(2 * np.pi * np.e) - loss.freq @ np.log(loss.var_weights))
    )


class PenalizedOLSResults(PenalizedResults):
    @property
    def ssr(self) -> float:
        """The weighted sum of squared residuals."""
        return self.deviance

    @property
    def rsquared(self) -> float:
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("R-squared", f"{self.rsquared:.3f}"), *super()._fit_facts()[1:]]


class PenalizedOLS(PenalizedModel):
    __doc__ = f"Penalized least squares, with the loss r^2 / 2.\n\n    {PenalizedModel.__doc__}"

    _results_class = PenalizedOLSResults
    _title = "Penalized least squares"

    def _loss(self, observations: Observations) -> Loss:
        return SquaredLoss(observations.y, **observations.loss_rows())

    def loglike(self, params: Any) -> float:
        """The Gaussian log-likelihood with the variance profiled out, and no penalty."""
        return gaussian_loglike(self._sample.loss, self._eta(params))

    def hessian(self, params: Any) -> Array:
        """The second derivative of `loglike`; the last term comes from profiling."""
        score = self.score(params)
        return super().hessian(params) + 2 * np.outer(score, score) / self._sample.loss.nobs
