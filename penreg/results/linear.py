"""The results of least squares, plain and robust."""

from __future__ import annotations

import numpy as np

from penreg._typing import Labelled
from penreg.losses.robust import RobustLoss
from penreg.results.base import PenalizedResults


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


class PenalizedRLMResults(PenalizedResults):
    @property
    def sresid(self) -> Labelled:
        """The residuals over the scale."""
        return self.resid / self.scale

    @property
    def weights(self) -> Labelled:
        """psi(r / s) / (r / s): small for an outlier."""
        loss = self._data.sample.loss
        assert isinstance(loss, RobustLoss)
        return self._labelled(loss.norm.weights(np.asarray(self.sresid)), "rows")

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Scale", f"{self.scale:.4g}"), *super()._fit_facts()[1:]]
