"""Penalties by name."""

import copy
from typing import Any

from penreg import penalties
from penreg._messages import choose
from penreg.penalties import Penalty

BY_NAME: dict[str, type[Penalty]] = {
    "scad": penalties.SCAD,
    "lasso": penalties.Lasso,
    "hard": penalties.Hard,
    "clipped_l1": penalties.ClippedL1,
    "mcp": penalties.MCP,
    "ridge": penalties.Ridge,
    "elastic_net": penalties.ElasticNet,
    "adaptive_lasso": penalties.AdaptiveLasso,
    "garrote": penalties.Garrote,
    "tcs": penalties.TCS,
}


def as_penalty(penalty: Any) -> Penalty:
    """A penalty of our own, so that later changes to the caller's object change no model."""
    if isinstance(penalty, Penalty):
        return copy.copy(penalty)
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"penalty must be an object, not a class: write {penalty.__name__}(...).")
    if isinstance(penalty, str) and penalty.lower() == "lq":
        raise ValueError("The Lq penalty needs its exponent: write penalty=penreg.Lq(0.5).")
    return BY_NAME[choose("penalty", penalty, BY_NAME)]()
