"""scikit-learn estimators. The full penreg result of a fit is in `results_`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from penreg._typing import Array
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.solvers.base import DEFAULT_TOL
from penreg.tuning.rules import CV, DEFAULT_FOLDS

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("penreg.sklearn needs scikit-learn 1.7 or later: pip install scikit-learn") from error

__all__ = ["PenalizedClassifier", "PenalizedRegressor"]


class _Estimator(BaseEstimator):
    def __init__(
        self, penalty: Any = "scad", *, lam: Any = "auto", cv: Any = DEFAULT_FOLDS, method: str = "auto",
        fit_intercept: bool = True, standardize: bool = True, penalty_weights: Any = None,
        penalty_groups: Any = None, tol: float = DEFAULT_TOL, n_jobs: int | None = None,
    ) -> None:  # fmt: skip
        self.penalty, self.lam, self.method, self.fit_intercept = penalty, lam, method, fit_intercept
        self.standardize, self.penalty_weights, self.penalty_groups = (
            standardize,
            penalty_weights,
            penalty_groups,
        )
        self.cv, self.tol, self.n_jobs = cv, tol, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _exog(self, X: Any) -> Any:
        ones = np.ones((X.shape[0], int(self.fit_intercept)))
        if sparse.issparse(X):
            return sparse.hstack([sparse.csc_array(ones), X], format="csc")
        names = list(getattr(self, "feature_names_in_", []))
        exog = np.hstack([ones, X])
        intercept = ["(Intercept)" if "Intercept" in names else "Intercept"] * self.fit_intercept
        return pd.DataFrame(exog, columns=intercept + names) if names else exog

    def _fit(
        self, kind: Callable[..., PenalizedOLS | PenalizedGLM], X: Any, y: Array, sample_weight: Any,
        **family: str,
    ) -> Array:  # fmt: skip
        weights: dict[str, Array] = {}
        if sample_weight is not None:
            given = _check_sample_weight(sample_weight, X, ensure_non_negative=True)
            if not given.any():
                raise ValueError("Sample weights must contain at least one non-zero number.")
            # Whole numbers mean repeated rows, as in scikit-learn; others must not change the sample size.
            weights["freq_weights" if (given == np.round(given)).all() else "var_weights"] = given
        model = kind(
            y, self._exog(X), penalty=self.penalty, standardize=self.standardize,
            penalty_weights=self.penalty_weights, penalty_groups=self.penalty_groups, **weights, **family,
        )  # fmt: skip
        if self.lam in ("auto", "cv"):
            model._data.default_cv = CV(min(self.cv, X.shape[0]) if isinstance(self.cv, int) else self.cv)
        self.results_ = model.fit(self.lam, method=self.method, tol=self.tol, n_jobs=self.n_jobs)
        self.lam_ = self.results_.lam
        return np.concatenate([[0.0] * (not self.fit_intercept), self.results_.params])

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse="csc", dtype=float)
        return X @ np.ravel(self.coef_) + self.intercept_


class PenalizedRegressor(RegressorMixin, _Estimator):
    """Penalized least squares. The arguments are those of `PenalizedOLS` and its `fit`; `cv` is `CV`'s
    folds."""

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        params = self._fit(PenalizedOLS, X, y, sample_weight)
        self.intercept_, self.coef_ = float(params[0]), params[1:]
        return self

    def predict(self, X: Any) -> Array:
        return self._linear(X)


class PenalizedClassifier(ClassifierMixin, _Estimator):
    """Penalized logistic regression for two classes; for more, wrap it in OneVsRestClassifier."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise ValueError(
                "Only binary classification is supported. For more classes use OneVsRestClassifier."
            )
        self.classes_, codes = np.unique(y, return_inverse=True)
        params = self._fit(PenalizedGLM, X, codes, sample_weight, family="binomial")
        self.intercept_, self.coef_ = params[:1], params[None, 1:]
        return self

    def decision_function(self, X: Any) -> Array:
        return self._linear(X)

    def predict_proba(self, X: Any) -> Array:
        return expit(np.outer(self._linear(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        second = self._linear(X) > 0
        return self.classes_[second.astype(int)]
