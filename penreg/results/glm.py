"""The results of a generalized linear model."""

from __future__ import annotations

import numpy as np

from penreg._typing import Array, Labelled
from penreg.outcomes.glm import GLMOutcome
from penreg.results.base import PenalizedResults


class PenalizedGLMResults(PenalizedResults):
    @property
    def _eta(self) -> Array:
        return self.model.predict(self._values.params, which="linear")

    @property
    def resid_response(self) -> Labelled:
        """y - mu; in counts where the response is successes and failures."""
        return self.resid * self._data.observations.arrays.get("trials", 1.0)

    @property
    def resid_working(self) -> Labelled:
        return self.resid / self._data.outcome.mean_slope(self._eta)

    @property
    def resid_pearson(self) -> Labelled:
        outcome = self._data.outcome
        assert isinstance(outcome, GLMOutcome)
        loss = outcome.loss(self._data.observations)
        return self.resid * np.sqrt(loss.var_weights / outcome.variance(loss, self._eta))

    @property
    def resid_deviance(self) -> Labelled:
        loss = self._data.outcome.loss(self._data.observations)
        return np.sign(self.resid) * np.sqrt(
            2 * loss.var_weights * np.maximum(loss.row_loss(self._eta)[0], 0.0)
        )
