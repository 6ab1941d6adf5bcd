"""The results of least squares, plain and robust."""

from __future__ import annotations

import numpy as np

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Labelled
from penreg.losses.robust import RobustLoss
from penreg.results.base import PenalizedResults


@one_blas_thread_in_methods
@filled
class PenalizedOLSResults(PenalizedResults):
    """The results of a penalized linear model.

    $results_guide

    A linear model also has `rsquared`, `ssr` and `get_margeff`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def ssr(self) -> float:
        """The sum of the squared residuals, weighted by any row weights."""
        return self.deviance

    @property
    def rsquared(self) -> float:
        """The share of the response's variation that the fit explains, ``1 - ssr / null_deviance``.

        Without an intercept, the variation is measured about 0.
        """
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("R-squared", f"{self.rsquared:.3f}"), *super()._fit_facts()[1:]]


@one_blas_thread_in_methods
@filled
class PenalizedRLMResults(PenalizedResults):
    """The results of a penalized robust regression.

    $results_guide

    A robust model also has `sresid` and `weights`, which show the outliers, and `get_margeff`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def sresid(self) -> Labelled:
        """The standardized residuals: `resid` divided by the scale."""
        return self.resid / self.scale

    @property
    def weights(self) -> Labelled:
        """The weight that the robust loss gives each row, which is small for an outlier.

        For the standardized residual u, it is ``rho'(u) / u``.
        """
        loss = self._data.sample.loss
        assert isinstance(loss, RobustLoss)
        return self._labelled(loss.norm.weights(np.asarray(self.sresid)), "rows")

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Scale", f"{self.scale:.4g}"), *super()._fit_facts()[1:]]
