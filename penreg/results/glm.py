"""The results of a generalized linear model."""

from __future__ import annotations

import numpy as np

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Labelled
from penreg.losses.base import Loss
from penreg.outcomes.glm import GLMOutcome
from penreg.results.base import PenalizedResults
from penreg.results.lazy import lazy_in_partitions


@one_blas_thread_in_methods
@filled
class PenalizedGLMResults(PenalizedResults):
    """The results of a penalized generalized linear model.

    $results_guide

    A GLM also has `get_margeff`, for effects on the scale of the mean, and the residuals
    `resid_response`, `resid_pearson`, `resid_deviance` and `resid_working`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def _eta(self) -> Array:
        return np.asarray(self.predict(which="linear"))

    def _row_loss(self) -> Loss:
        return self._data.outcome.loss(self._data.observations)

    def _variances(self, loss: Loss) -> Array:
        assert isinstance(self._data.outcome, GLMOutcome)
        return self._data.outcome.variance(loss, self._eta)

    @property
    @lazy_in_partitions
    def resid_response(self) -> Labelled:
        """The response less the fitted mean; in counts where the response is successes and failures."""
        return self.resid * self._data.observations.arrays.get("trials", 1.0)

    @property
    @lazy_in_partitions
    def resid_working(self) -> Labelled:
        """The residuals on the scale of the linear predictor: `resid` times the link's derivative."""
        return self.resid / self._data.outcome.mean_slope(self._eta)

    @property
    @lazy_in_partitions
    def resid_pearson(self) -> Labelled:
        """The Pearson residuals: `resid` over the response's standard deviation at a dispersion of 1."""
        loss = self._row_loss()
        return self.resid * np.sqrt(loss.var_weights / self._variances(loss))

    @property
    @lazy_in_partitions
    def resid_deviance(self) -> Labelled:
        """The deviance residuals: the square root of each row's deviance, with the sign of `resid`."""
        loss = self._row_loss()
        return np.sign(self.resid) * np.sqrt(
            2 * loss.var_weights * np.maximum(loss.row_loss(self._eta)[0], 0.0)
        )
