"""Out-of-fold predictions from a scikit-learn estimator."""

from typing import Any

import numpy as np

from penreg._threads import users_threads
from penreg._typing import Array, DesignMatrix
from penreg.storage.kinds import storage_of


def _final_step(learner: Any) -> tuple[str, Any]:
    """A pipeline's last estimator, and the prefix of its arguments to `fit`."""
    prefix = ""
    while hasattr(learner, "steps"):
        name, learner = learner.steps[-1]
        prefix += f"{name}__"
    return prefix, learner


def takes_weights(learner: Any) -> bool:
    from sklearn.utils.validation import has_fit_parameter  # scikit-learn is optional

    return bool(has_fit_parameter(_final_step(learner)[1], "sample_weight"))


@users_threads()  # the learner is the user's own code
def learn(
    learner: Any, X: DesignMatrix, y: Array, weights: Array, split: tuple[Array, Array], what: str
) -> tuple[Array, Array]:
    """The mean of y in the test rows, from a clone fitted to the training rows; and the columns it used."""
    from sklearn.base import clone, is_classifier

    train, test = split
    X = storage_of(storage_of(X).by_rows()).standard()
    model, levels, arguments = clone(learner), np.unique(y), {}
    if np.ptp(weights) > 0 and takes_weights(learner):
        arguments[_final_step(learner)[0] + "sample_weight"] = weights[train]
    if not is_classifier(model):
        predicted = np.ravel(model.fit(X[train], y[train], **arguments).predict(X[test]))
    elif len(levels) > 2 or not hasattr(model, "predict_proba"):
        raise ValueError(
            f"learner {type(learner).__name__} is a classifier, which needs predict_proba and two values to "
            f"predict; {what} has {len(levels)}. Use a regressor, or a pair: (for response, for term)."
        )
    elif np.ptp(y[train]) == 0:
        return np.full(len(test), y[train[0]]), np.zeros(0, dtype=int)
    else:
        model.fit(X[train], np.searchsorted(levels, y[train]), **arguments)
        predicted = model.predict_proba(X[test]) @ levels
    if not np.isfinite(predicted).all():
        raise ValueError(
            f"learner {type(learner).__name__} predicted NaN or infinity for {what}; use another."
        )
    return predicted, _used_columns(model, X.shape[1])


def _used_columns(model: Any, p: int) -> Array:
    """All of them, unless the model shows a coefficient or an importance for each."""
    steps = [step for _, step in getattr(model, "steps", [])]
    # Only a scaler is known to leave each column in its place.
    if all(type(step).__name__.endswith("Scaler") for step in steps[:-1]):
        for name in ("coef_", "feature_importances_"):
            sizes = getattr(steps[-1] if steps else model, name, None)
            if isinstance(sizes, np.ndarray) and sizes.size == p:
                return np.flatnonzero(sizes)
    return np.arange(p)
