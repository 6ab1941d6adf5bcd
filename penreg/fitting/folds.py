"""From a `CV` object, and any declared clusters, to the folds of a search."""

import inspect
import warnings
from functools import singledispatch
from typing import Any

import numpy as np

from penreg._messages import listing
from penreg._typing import Array, DesignMatrix
from penreg.fitting.clusters import clusters_of
from penreg.fitting.data import ModelData
from penreg.losses.base import Loss
from penreg.losses.binomial import BinomialLoss
from penreg.objective.two_way import count_of
from penreg.scoring.measures import FOR_TUNING, kind_of
from penreg.storage.kinds import storage_of
from penreg.tuning.cross_validation import Folds
from penreg.tuning.rules import CV, DEFAULT_FOLDS


def default_folds(data: ModelData, clusters: Array | None) -> Folds:
    if data.default_cv is not None:
        return folds_of(data, data.default_cv, clusters)
    return folds_of(
        data, CV(min(DEFAULT_FOLDS, data.unstacked.sample.count)) if clusters is None else CV(), clusters
    )


@singledispatch
def folds_of(data: ModelData, cv: CV, clusters: Array | None) -> Folds:
    """`clusters` has a number for each of the model's rows."""
    if cv.groups is not None:
        clusters = clusters_of(data, cv.groups).by_label
    folds = cv.folds
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = _splits_of(data.unstacked, folds, clusters)
    if (
        isinstance(folds, list)
        and folds
        and all(isinstance(each, tuple) and np.ndim(each[0]) for each in folds)
    ):
        folds = [(np.asarray(train), np.asarray(test)) for train, test in folds]
    elif not isinstance(folds, int):
        folds = data.rows.codes("folds", folds)
    elif clusters is not None:
        require_enough_clusters(cv, count_of(clusters[data.sample.rows]))
    require_measure(cv.measure, data.sample.raw_loss)
    return Folds(folds, cv.rule, cv.seed, clusters, cv.measure)


def require_enough_clusters(cv: CV, count: int) -> None:
    if cv._is_counted and cv.folds > count:
        raise ValueError(
            f"folds={cv.folds} is more than the {count} clusters, which stay whole; use at most {count}."
        )


def require_measure(measure: str, loss: Loss) -> None:
    if measure not in (offered := FOR_TUNING[kind_of(loss)]):
        shares = ", or give the shares as successes + failures" * isinstance(loss, BinomialLoss)
        raise ValueError(
            f"measure={measure!r} does not apply to this model. Use one of {listing(offered)}{shares}."
        )


def _needs_groups(splitter: Any) -> bool:
    routing = getattr(splitter, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))


def _shown_to(splitter: Any, X: DesignMatrix) -> DesignMatrix:
    """scikit-learn's splitters only count the rows, while a user's own may read them."""
    return X if type(splitter).__module__.startswith("sklearn.") else storage_of(X).standard()


def _splits_of(data: ModelData, splitter: Any, clusters: Array | None) -> list[tuple[Array, Array]]:
    events = data.outcome.loss(data.observations).events()
    outcome = data.observations.y if events is None else events
    if _needs_groups(splitter):
        if clusters is None:
            name = type(splitter).__name__
            raise ValueError(
                f"{name} needs groups. Write CV({name}(), groups=...), or declare clusters with "
                "cov_type='cluster' and cov_kwds={'groups': ...}. A penreg.sklearn estimator takes "
                "fit(X, y, groups=...)."
            )
        rows = data.sample.rows  # a cluster without weight must not use up a fold
        splits = splitter.split(_shown_to(splitter, data.sample.X), outcome[rows], groups=clusters[rows])
        return [(rows[train], rows[test]) for train, test in splits]
    X = _shown_to(splitter, data.observations.X)
    if clusters is None or "groups" not in inspect.signature(splitter.split).parameters:
        return list(splitter.split(X, outcome))
    # A user's own splitter may use the groups without saying so.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The groups parameter is ignored")
        return list(splitter.split(X, outcome, groups=clusters))
