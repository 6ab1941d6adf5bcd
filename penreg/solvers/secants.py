"""Correcting a costly Hessian by what a step found, in place of working it out again."""

import numpy as np

from penreg._typing import Array

_MOST_SURPRISE = 10  # a step that finds a curvature so many times off says nothing that one update can mend


def corrected_hessians(
    hessians: Array, steps: Array, changes: Array, rescales: bool | Array = False
) -> Array:
    """By the BFGS formula, each Hessian (fits or 1, p, p) made to turn its step into its gradient's change.

    Where it `rescales`, the whole Hessian is first taken to be off by the factor found along the step.
    """
    pushed = (hessians @ steps[:, :, None])[:, :, 0]
    modelled, observed = np.vecdot(steps, pushed), np.vecdot(steps, changes)
    is_usable = (
        (modelled < _MOST_SURPRISE * observed) & (observed < _MOST_SURPRISE * modelled) & (modelled > 0)
    )
    modelled, observed = (np.where(is_usable, each, np.inf) for each in (modelled, observed))
    factor = np.divide(observed, modelled, out=np.ones(len(steps)), where=is_usable & rescales)
    left = np.stack([changes / observed[:, None], -pushed * (factor / modelled)[:, None]], axis=2)
    corrected = left @ np.stack([changes, pushed], axis=1)
    corrected += hessians * factor[:, None, None] if np.any(rescales) else hessians
    return corrected
