"""Debiasing a quantile regression: the exact fit of a few columns, or `wide` on a smoothed loss."""

from dataclasses import replace
from functools import cached_property

from penreg.inference.debias import Debiaser, _FullFit, can_keep_all_columns
from penreg.inference.wide.method import WideMethod
from penreg.losses.quantile import QuantileLoss, SmoothedQuantileLoss
from penreg.objective.rows import RowObjective
from penreg.tuning.sample import Sample

# The width is this multiple of the scale times n^(-1/5), so its bias, of order n^(-4/5), vanishes faster than
# the errors do. In simulations with 400 rows, two thirds of it covered less often in a tail.
_WIDTH = 2.0


def _smoothed(sample: Sample) -> Sample:
    loss = sample.objective.loss
    assert isinstance(loss, QuantileLoss)
    smooth = SmoothedQuantileLoss(loss, _WIDTH * loss.scale * loss.nobs**-0.2)
    twin = replace(sample, raw_loss=sample.loss, recalibrates=False)
    twin.standardized, twin.shift = sample.standardized, sample.shift
    twin.problem = replace(sample.problem, objective=RowObjective(sample.objective.X, smooth))
    return twin


class QuantileDebiaser(Debiaser):
    @cached_property
    def default(self) -> _FullFit | WideMethod:
        if can_keep_all_columns(self.sample.problem, self.jeffreys):
            return super().default
        return WideMethod(_smoothed(self.sample), self.cov_spec, self.jeffreys)
