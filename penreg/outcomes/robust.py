"""The response of a robust regression."""

from dataclasses import dataclass
from functools import partial

from statsmodels.robust.norms import HuberT, RobustNorm

from penreg.design.design import Observations
from penreg.losses.robust import RobustLoss, SmoothedL1
from penreg.outcomes.base import Outcome
from penreg.outcomes.robust_scale import calibrate
from penreg.tuning.sample import Calibration, Sample

NORMS = {"huber": (HuberT, "Huber"), "lad": (SmoothedL1, "smoothed L1")}


@dataclass(eq=False)
class RobustOutcome(Outcome):
    M: RobustNorm | str
    scale: float | None

    title, loss_class = "Penalized robust regression", RobustLoss

    @property
    def _norm(self) -> RobustNorm:
        return NORMS[self.M][0]() if isinstance(self.M, str) else self.M

    def loss(self, observations: Observations) -> RobustLoss:
        return RobustLoss(self._norm, self.scale or 1.0, observations.y, **observations.loss_rows())

    def calibration(self) -> Calibration:
        return partial(calibrate, self._norm, self.scale)

    def held_out_loss(self, observations: Observations, fitted: Sample) -> RobustLoss:
        assert isinstance(fitted.loss, RobustLoss)
        return RobustLoss(fitted.loss.norm, fitted.loss.scale, observations.y, **observations.loss_rows())

    def facts(self) -> list[tuple[str, str]]:
        return [("Loss", NORMS[self.M][1] if isinstance(self.M, str) else type(self.M).__name__)]
