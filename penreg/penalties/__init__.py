"""Penalties: value, derivative and thresholding rule."""

from penreg.penalties.adaptive import AdaptiveLasso, Garrote
from penreg.penalties.base import Penalty
from penreg.penalties.lq import Lq
from penreg.penalties.piecewise import MCP, SCAD, ClippedL1, ElasticNet, Hard, Lasso, Ridge
from penreg.penalties.tcs import TCS

__all__ = [
    "MCP", "SCAD", "TCS", "AdaptiveLasso", "ClippedL1", "ElasticNet", "Garrote", "Hard", "Lasso", "Lq",
    "Penalty", "Ridge",
]  # fmt: skip
