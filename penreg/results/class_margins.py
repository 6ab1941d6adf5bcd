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

    def effects_at(values: Array) -> Array:
        """(rows, K, p), with one row unless `at` is "all"."""
        etas, slopes = model.etas(X, points.shift, values), model.slopes(values)[:-1]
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
    effects = effects_at(model.values)
    if at == "all":
        return Margins(described, model.covariance, effects.mT, None)
    sizes = np.sqrt(points.weights @ model.with_ones(X) ** 2)[model.place_of]
    gradients = np.empty((len(frame), np.count_nonzero(model.has_error)))
    for place, c in enumerate(np.flatnonzero(model.has_error)):
        step = _PROBE / (sizes[c] or 1.0) * (np.arange(len(sizes)) == c)
        gradients[:, place] = np.ravel(effects_at(model.values + step) - effects_at(model.values - step)) / (
            2 * step[c]
        )
    return Margins(described, model.covariance, effects[0].T, gradients)
