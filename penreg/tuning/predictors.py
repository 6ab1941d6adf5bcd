"""From the coefficients that some rows gave to a rule that predicts other rows."""

import numpy as np

from penreg._typing import Array
from penreg.losses.cox import CoxLoss
from penreg.losses.profiled import ProfiledLoss
from penreg.scoring.predictor import Predictor
from penreg.tuning.sample import Sample


def predictor_of(
    sample: Sample, columns: Array, coefs: Array, horizon: float | None, other_codes: Array | None,
    fills_gaps: bool = False,
) -> Predictor:  # fmt: skip
    """`coefs` are those of these original columns. `other_codes` are the other rows' absorbed levels."""
    loss, params = sample.raw_loss, np.zeros(len(sample.in_every_eta(np.arange(sample.X.shape[1]))))
    params[columns] = coefs
    nuisance = baseline = effects = None
    seen = np.unique(loss.y) if loss.has_classes else None
    with np.errstate(all="ignore"):
        if isinstance(loss, ProfiledLoss):
            nuisance = loss.best_nuisance(loss.with_offset(sample.X @ params))
        if isinstance(loss, CoxLoss) and horizon is not None:
            baseline = loss.baseline(sample.X @ params)
            seen = None if loss.strata is None else np.unique(loss.strata)
    if other_codes is not None:
        own = sample.effects
        counts = [max(present[-1], other.max()) + 1 for present, other in zip(own.present, other_codes.T)]
        effects = (
            own.by_code(sample.effects_at(params[None])[:, 0], counts),
            own.by_code(own.ambiguity(), counts),
        )
    return Predictor(
        params, nuisance, baseline, horizon, effects, sample.best_guess(params) if fills_gaps else None, seen
    )


def default_horizon(event_times: Array) -> float:
    """The median of the distinct event times, by which about half of the events have happened."""
    return float(np.quantile(np.unique(event_times), 0.5, method="lower"))
