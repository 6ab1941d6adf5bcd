"""The results of a negative binomial model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.inference.nuisance import Nuisance
from penreg.losses.base import Loss
from penreg.losses.negative_binomial import ProfiledNegativeBinomialLoss
from penreg.report.estimates import Estimates
from penreg.results.glm import PenalizedGLMResults


@one_blas_thread_in_methods
@filled
class PenalizedNegativeBinomialResults(PenalizedGLMResults):
    """The results of a penalized negative binomial model, whose coefficients are log rate ratios.

    $results_guide

    It also has `alpha` and `alpha_se`, and the marginal effects and residuals of a generalized
    linear model. Its ``deviance`` is measured from the Poisson model that reproduces the counts,
    so that fits with different alphas can be compared. AIC and BIC count alpha as a parameter.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def _nuisance(self) -> Nuisance:
        assert self._values.nuisance is not None
        return self._values.nuisance

    @property
    def alpha(self) -> float:
        """The overdispersion: a count with the mean mu has the variance ``mu + alpha * mu^2``.

        It maximizes the likelihood at these coefficients, and is 0 if the counts vary no more than
        Poisson ones. R's ``glm.nb`` reports ``theta = 1 / alpha``.
        """
        return float(self._nuisance.estimates[0])

    @property
    def alpha_se(self) -> float:
        """The standard error of `alpha`, which takes the selection as given; NaN if alpha is 0."""
        return float(self._nuisance.errors[0]) if self.alpha > 0 else np.nan

    def _row_loss(self) -> Loss:
        loss = super()._row_loss()
        assert isinstance(loss, ProfiledNegativeBinomialLoss)
        return loss.at_alpha(self.alpha)

    def _variances(self, loss: Loss) -> Array:
        mean = self._data.outcome.mean(self._eta)
        return mean + self.alpha * mean**2

    def _fit_facts(self) -> list[tuple[str, str]]:
        alpha = f"{self.alpha:.4g}" + (f" (std err {self.alpha_se:.3g})" if self.alpha_se > 0 else "")
        return [("Alpha", alpha), ("Log-likelihood", f"{self.llf:.6g}"), *super()._fit_facts()[1:]]

    def _estimates(self, alpha: float) -> Estimates:
        estimates = super()._estimates(alpha)
        return replace(estimates, footer=estimates.footer | {"Alpha": f"{self.alpha:.3g}"})
