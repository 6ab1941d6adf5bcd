"""The sandwich for many estimates at once, each of which has controls of its own."""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.absorption.clusters import taken_from_clusters
from penreg.absorption.within import absorbed_leverages, effects_of
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.estimable import MOST_UNSEEN
from penreg.inference.serial import SerialNoise
from penreg.inference.wide.span import Span
from penreg.objective.two_way import at_least_each_way, cluster_sums

# A row or cluster with less of its noise left in the residuals than this says too little about that noise.
# A Cox model's residuals do not vanish as the leverage nears 1, so there it stops where an error is doubled.
_LEAST_ROOM, _LEAST_ROOM_IN_COX = 0.05, 0.25


class Variances(NamedTuple):
    variances: Array
    df: Array
    is_seen: Array  # whether the residuals show all of it


def sandwiches_of(span: Span, cov_spec: CovarianceSpec, influence: Array, z: Array, own: Array) -> Variances:
    """For m estimates with this `influence` (m, n), whose errors are z (m, n) times standardized noise.

    The residuals lack the noise in the span, and along each estimate's `own` direction. So a row's score is
    divided by the root of the share that is left, as in HC2, and so is a cluster's. Like Bell and McCaffrey's
    correction, that makes the variance unbiased if the rows are in fact independent.
    """
    least = _LEAST_ROOM if span.metric.loss.has_row_terms else _LEAST_ROOM_IN_COX
    if cov_spec.clusters is None:
        return _by_rows(span, cov_spec, influence, z, own, least)
    variances, df, unseen = [], [], []
    for way in cov_spec.dependence.ways:
        whole = cluster_sums(z.T**2, way)
        absorbed = sum(
            cluster_sums((z * each).T, way) ** 2 for each in (*span.metric.standardized(span.pushed), own)
        )
        if (effects := effects_of(span.metric.loss)) is not None:
            absorbed += taken_from_clusters(effects, way, z)
        room, shares = 1 - absorbed / np.maximum(whole, 1e-300), whole / np.maximum(whole.sum(axis=0), 1e-300)
        variances.append((cluster_sums(influence.T, way) ** 2 / np.maximum(room, least)).sum(axis=0))
        df.append(1 / np.maximum((shares**2).sum(axis=0), 1e-300) - 1)
        unseen.append((shares * (room < _LEAST_ROOM)).sum(axis=0))
    return Variances(at_least_each_way(variances), np.min(df, axis=0), np.max(unseen, axis=0) <= MOST_UNSEEN)


def _by_rows(
    span: Span, cov_spec: CovarianceSpec, influence: Array, z: Array, own: Array, least: float
) -> Variances:
    metric, loss, fitted = span.metric, span.metric.loss, span.metric.standardized(span.pushed)
    room = 1 - ((fitted**2).sum(axis=0) + own**2 + absorbed_leverages(loss)) / loss.freq
    shares = z**2 / np.maximum(np.vecdot(z, z), 1e-300)[:, None]
    gain = np.maximum(room, least) ** (-1 if cov_spec.kind == "HC3" else -0.5)
    variances = cov_spec.dependence.variances((influence * gain).T, loss.freq)
    if cov_spec.kind == "HAC":
        residuals = metric.standardized(loss.plain.evaluate(metric.eta)[1])
        variances *= SerialNoise(residuals, fitted, cov_spec.maxlags).shortfall(z, z * gain, own)
    df = 1 / np.maximum(shares**2 @ (1 / loss.freq), 1e-300)  # Satterthwaite's count of the rows
    is_seen = (shares * (room < _LEAST_ROOM)).sum(axis=1) <= MOST_UNSEEN
    return Variances(variances, np.minimum(df, cov_spec.most_df(loss.nobs)), is_seen)
