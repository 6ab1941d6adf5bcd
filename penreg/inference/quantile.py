"""Debiasing a quantile regression: the exact fit of a few columns, or `wide` on a smoothed loss."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cached_property

from penreg._typing import Array
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import Debiaser, FullFit, can_keep_all_columns
from penreg.inference.wide.method import WideMethod
from penreg.inference.wide.pilot import Pilot
from penreg.losses.quantile import QuantileLoss, SmoothedQuantileLoss
from penreg.objective.rows import RowObjective
from penreg.solvers.problem import Problem
from penreg.tuning.sample import Sample

# The width is this multiple of the scale times n^(-1/5), so its bias, of order n^(-4/5), vanishes faster than
# the errors do. In simulations with 400 rows, a narrower one covered less often in a tail.
_WIDTH = 2.0
_KERNEL_SQUARED = 0.476  # its integral, 27 / (32 sqrt(pi))


class _SmoothedPilot(Pilot):
    @cached_property
    def retained_share(self) -> float:
        """Only the rows near the fit have any curvature, so its coefficients use up a larger share."""
        metric, size = self.span.metric, len(self.span.basis) + len(self.shrunk)
        assert isinstance(metric.loss, SmoothedQuantileLoss)
        near = metric.loss.nobs * metric.weights.sum() * metric.loss.width / _KERNEL_SQUARED
        return float(near / (near + size))


def _smoothed(sample: Sample, columns: Array) -> Sample:
    """With the densities at the exact fit of these columns."""
    problem, loss = sample.problem, sample.objective.loss
    assert isinstance(loss, QuantileLoss)
    eta = sample.objective.eta(problem.fit_columns(columns, problem.null.coef))
    densities = loss.row_curvature(loss.with_offset(eta))[0]
    smooth = SmoothedQuantileLoss(loss, _WIDTH * loss.scale * loss.nobs**-0.2, densities)
    twin = replace(sample, raw_loss=sample.loss, recalibrates=False)
    twin.standardized, twin.shift = sample.standardized, sample.shift
    twin.problem = replace(problem, objective=RowObjective(sample.objective.X, smooth))
    return twin


class QuantileDebiaser(Debiaser):
    """`first_columns` picks a few columns that leave little but noise in the response."""

    def __init__(
        self, sample: Sample, cov_spec: CovarianceSpec, first_columns: Callable[[Problem], Array]
    ) -> None:
        super().__init__(sample, cov_spec, remedies_separation=False)
        self._first_columns = first_columns

    @cached_property
    def default(self) -> FullFit | WideMethod:
        if can_keep_all_columns(self.sample.problem, self.jeffreys):
            return super().default
        sample = _smoothed(self.sample, self._first_columns(self.sample.problem))
        method = WideMethod(sample, self.cov_spec, self.jeffreys)
        method.pilot = _SmoothedPilot(*(getattr(method.pilot, each.name) for each in fields(Pilot)))
        return method
