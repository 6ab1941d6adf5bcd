"""When a fold, whose fits are only scored, may take its last step without checking it on the rows."""

import numpy as np

from penreg._typing import Array

_NEAR = 30  # times the target; this bounds the harm where convergence slows down
_SMALL_GAIN = 1e-4  # of the loss; a step that gains more may be leaving for another minimum


def will_converge(worst: Array | float, previous: Array | float, target: float) -> Array:
    """Whether a violation that fell from `previous` to `worst` will reach the target at the same rate."""
    return np.isfinite(previous) & (worst <= _NEAR * target) & (np.square(worst) <= target * previous)


def is_small(step: Array, coefs: Array, gradients: Array, typical: float) -> Array:
    """For one fit or a row each: whether a step keeps every sign and zero, and hardly moves the loss."""
    keeps_signs = (np.sign(coefs + step) == np.sign(coefs)).all(axis=-1)
    return keeps_signs & (np.vecdot(np.abs(gradients), np.abs(step)) <= _SMALL_GAIN * typical)
