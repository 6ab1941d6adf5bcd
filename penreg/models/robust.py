"""Penalized robust regression."""

import copy
from functools import partial
from typing import Any

import numpy as np
from statsmodels.robust import norms

from penreg._messages import choose, number
from penreg._typing import Array
from penreg.design.observations import Observations
from penreg.losses.base import Loss
from penreg.losses.robust import RobustLoss, SmoothedL1
from penreg.models.base import PenalizedModel
from penreg.outcomes.robust_scale import calibrate
from penreg.results.base import PenalizedResults
from penreg.tuning.sample import Calibration


class PenalizedRLMResults(PenalizedResults):
    @property
    def sresid(self) -> Array:
        """The residuals over the scale."""
        return self.resid / self.scale

    @property
    def weights(self) -> Array:
        """psi(r / s) / (r / s): small for an outlier."""
        return self.model._sample.loss.norm.weights(self.sresid)

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Scale", f"{self.scale:.4g}"), *super()._fit_facts()[1:]]


class PenalizedRLM(PenalizedModel):
    __doc__ = f"""Penalized robust regression, with the loss s^2 * rho(r / s).

    M : "huber", "lad" (Fan and Li's smoothed L1 loss) or a statsmodels norm.
    scale : s. By default, the median absolute residual of a Huber fit over 0.6745.

    {PenalizedModel.__doc__}"""

    _results_class = PenalizedRLMResults
    _own_arguments = ("M", "scale")
    _saved_settings = ("M", "scale")
    _title = "Penalized robust regression"

    def __init__(
        self, endog: Any, exog: Any = None, M: Any = "huber", *, scale: float | None = None, **options: Any
    ) -> None:
        if isinstance(M, type):
            raise TypeError(f"M must be an object, not a class: write {M.__name__}().")
        self.M = copy.copy(M) if isinstance(M, norms.RobustNorm) else choose("M", M, ("huber", "lad"))
        self.scale = None if scale is None else number("scale", scale, 0)
        super().__init__(endog, exog, **options)

    @property
    def _norm(self) -> Any:
        return {"huber": norms.HuberT, "lad": SmoothedL1}[self.M]() if isinstance(self.M, str) else self.M

    def _loss(self, observations: Observations) -> Loss:
        return RobustLoss(self._norm, self.scale or 1.0, observations.y, **observations.loss_rows())

    def _held_out_loss(self, observations: Observations) -> Loss:
        fitted: Any = self._sample.loss
        return RobustLoss(fitted.norm, fitted.scale, observations.y, **observations.loss_rows())

    def _calibration(self) -> Calibration:
        return partial(calibrate, self._norm, self.scale)

    def _facts(self) -> list[tuple[str, str]]:
        return [
            (
                "Loss",
                {"huber": "Huber", "lad": "smoothed L1"}[self.M]
                if isinstance(self.M, str)
                else type(self.M).__name__,
            )
        ]

    def loglike(self, params: Any) -> float:
        """Minus the sum of rho(r / s), without the penalty."""
        loss = self._sample.loss
        return float(-0.5 * np.asarray(loss.misfit(loss.evaluate(self._eta(params))[0])))
