"""`get_margeff()` for classes and grades: how each probability changes with each column."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.fitting.data import ModelData
from penreg.report.estimates import Estimates, tidy
from penreg.results.class_model import ClassModel
from penreg.results.margins import HEADERS, Margins, checked_options, points_of, steps_in

_PROBE = 1e-5  # how far the difference that gives an effect's gradient moves a typical eta


def class_margins_of(
    data: ModelData, model: ClassModel, fit: Estimates, at: str, method: str,
    atexog: Mapping[Hashable, float] | None, dummy: bool, count: bool,
) -> Margins:  # fmt: skip
    at, method, dummy, count = checked_options(at, method, dummy, count)
    points, outcome, schema = points_of(data, model.columns, at, atexog), model.outcome, data.schema
    X = np.empty((points.X.n, len(model.columns)))
    for k in range(len(model.columns)):
        X[:, k] = points.column(k)
    steps = [steps_in(data, j, X[:, k], dummy, count) for k, j in enumerate(model.columns)]
    weights = None if at == "all" else points.weights

    def response(etas: Array) -> Array:
        return np.log(outcome.probabilities(etas)) if method.startswith("ey") else outcome.probabilities(etas)

    def effects_at(etas: Array, slopes: Array) -> Array:
        """(rows, K, p), with one row unless `at` is "all"."""
        slopes = slopes[:-1]
        rates = outcome.probability_slopes(etas)
        if method.startswith("ey"):
            rates = rates / outcome.probabilities(etas)[..., None]
        scale = X if method.endswith("ex") else np.ones_like(X)
        if weights is None:
            own = rates @ slopes.T * scale[:, None, :]
        else:
            own = np.einsum("jkm,jm->kj", np.tensordot(scale.T * weights, rates, 1), slopes)[None]
        for k, step in enumerate(steps):
            if step is not None:
                below, above = (response(etas + np.outer(end - X[:, k], slopes[k])) for end in step[:2])
                own[..., k] = (above - below if weights is None else weights @ (above - below)) / step[2]
        effects = np.zeros((*own.shape[:2], len(schema.names)))
        effects[..., model.columns] = own
        return effects[..., ~schema.is_intercept]

    shown = np.flatnonzero(~schema.is_intercept)
    levels = [
        pd.Index(each, tupleize_cols=False) for each in (outcome.classes, [schema.names[j] for j in shown])
    ]
    index = pd.MultiIndex.from_product(levels, names=["class", "term"])
    dropped = np.tile(~np.isin(shown, model.columns), len(outcome.classes))
    frame = tidy([f"{label}:{name}" for label, name in index], dropped=dropped)
    if "at_bound" in fit.frame:
        frame["at_bound"] = np.tile(fit.frame["at_bound"].to_numpy()[shown], len(outcome.classes))
    described = replace(
        fit, frame=frame, sd=np.tile(fit.sd[shown], len(outcome.classes)), index=index, ratio=None,
        title=f"{fit.title}: marginal effects", facts=[*fit.facts, ("Effect", HEADERS[method]), ("At", at)],
    )  # fmt: skip
    etas, slopes = model.etas(X, points.shift, model.values), model.slopes(model.values)
    effects = effects_at(etas, slopes)
    if at == "all":
        return Margins(described, model.covariance, effects.mT, None)

    def derivative(in_etas: Array, in_slopes: Array | float, step: float) -> Array:
        above, below = (effects_at(etas + h * in_etas, slopes + h * in_slopes) for h in (step, -step))
        return np.ravel(above - below) / (2 * step)

    # A column's mean moves every eta alike, and is taken apart so that one far from 0 loses no digits.
    in_levels = np.column_stack([derivative(each, 0.0, _PROBE) for each in np.eye(etas.shape[1])])
    X1, spreads = model.with_ones(X), np.nan_to_num(np.append(fit.sd[model.columns], 0.0))
    centres = np.append(points.weights @ X, 1.0)
    gradients = np.empty((len(frame), np.count_nonzero(model.has_error)))
    for place, c in enumerate(np.flatnonzero(model.has_error)):
        k, pattern = model.place_of[c], model.patterns[c]
        in_etas, in_slopes = (
            np.outer(X1[:, k] - centres[k], pattern),
            np.outer(np.arange(len(slopes)) == k, pattern),
        )
        gradients[:, place] = derivative(in_etas, in_slopes, _PROBE / (spreads[k] or 1.0))
        gradients[:, place] += centres[k] * in_levels @ pattern
    return Margins(described, model.covariance, effects[0].T, gradients)
