"""The response of a quantile regression."""

from dataclasses import dataclass, replace

from penreg._typing import Array
from penreg.design.design import Observations
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import Debiaser
from penreg.inference.quantile import QuantileDebiaser
from penreg.losses.quantile import QuantileLoss
from penreg.objective.quantile import QuantileObjective
from penreg.objective.rows import rows_of
from penreg.outcomes.base import Outcome
from penreg.outcomes.robust_scale import first_fit
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Calibration, Sample


def _calibrate(problem: Problem, anew: bool) -> tuple[Problem, list[str]]:
    """The scale is that of a robust regression, and so the same for every q."""
    objective = rows_of(problem.objective, "Quantile regression")
    loss = objective.loss
    assert isinstance(loss, QuantileLoss)
    if anew:
        loss = QuantileLoss(loss.q, first_fit(problem, None).scale, loss.y, **loss.row_arguments)
    return replace(problem, objective=QuantileObjective(objective.X, loss)), []


def _robustly_selected(problem: Problem) -> Array:
    return problem.active(first_fit(problem, None, selects=True).coef)


@dataclass(eq=False)
class QuantileOutcome(Outcome):
    q: float

    title, loss_class = "Penalized quantile regression", QuantileLoss
    needs_all_rows = "a quantile regression passes through single rows"

    def loss(self, observations: Observations) -> QuantileLoss:
        return QuantileLoss(self.q, 1.0, observations.y, **observations.loss_rows())

    def calibration(self) -> Calibration:
        return _calibrate

    def debiaser(self, sample: Sample, cov_spec: CovarianceSpec, remedies_separation: bool) -> Debiaser:
        return QuantileDebiaser(sample, cov_spec, _robustly_selected)

    def facts(self) -> list[tuple[str, str]]:
        return [("Quantile", f"{self.q:g}")]
