"""scikit-learn estimators. The full penreg result of a fit is in `results_`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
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
        groups: Any, **family: str,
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
            is_count = isinstance(self.cv, int)
            if not (
                is_count and self.cv == DEFAULT_FOLDS and groups is not None
            ):  # that adapts to few groups
                model._data.default_cv = CV(min(self.cv, X.shape[0]) if is_count else self.cv)
        clustered: dict[str, Any] = {}
        if groups is not None:  # by position, as scikit-learn matches everything
            clustered = {"cov_type": "cluster", "cov_kwds": {"groups": np.asarray(groups)}}
        self.results_ = model.fit(self.lam, method=self.method, tol=self.tol, n_jobs=self.n_jobs, **clustered)
        self.lam_ = self.results_.lam
        return np.concatenate([[0.0] * (not self.fit_intercept), self.results_.params])

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse="csc", dtype=float)
        return X @ np.ravel(self.coef_) + self.intercept_


@one_blas_thread_in_methods
@filled
class PenalizedRegressor(RegressorMixin, _Estimator):
    """Penalized least squares, as a scikit-learn estimator.

    It fits `penreg.PenalizedOLS` and chooses lambda by itself, so it needs no grid search.

    Parameters
    ----------
    $estimator_options

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
        The coefficients, with exactly 0 for a dropped feature.
    intercept_ : float
        The intercept; 0 if none was fitted.
    lam_ : float
        The lambda of the fit.
    results_ : PenalizedOLSResults
        penreg's full results, with ``summary()`` and ``debiased()``.
    n_features_in_ : int
        The number of features, p.
    feature_names_in_ : ndarray
        Their names, if the fit was given a data frame with named columns.

    Examples
    --------
    >>> import penreg
    >>> from penreg.sklearn import PenalizedRegressor
    >>> data = penreg.datasets.load("prostate")
    >>> X, y = data.drop(columns="lpsa"), data["lpsa"]
    >>> regressor = PenalizedRegressor("mcp", lam="bic").fit(X, y)
    >>> regressor.coef_.round(2).tolist()
    [0.61, 0.37, 0.0, 0.0, 0.43, 0.0, 0.0, 0.0]
    >>> regressor.results_.selected
    ['lcavol', 'lweight', 'svi']
    """

    @filled
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose lambda and estimate the coefficients.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, with no missing values.
        y : array_like of shape (n,)
            The response.
        $sample_weight
        $estimator_groups

        Returns
        -------
        PenalizedRegressor
            This estimator, now fitted.
        """
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        params = self._fit(PenalizedOLS, X, y, sample_weight, groups)
        self.intercept_, self.coef_ = float(params[0]), params[1:]
        return self

    def predict(self, X: Any) -> Array:
        """Predict the response.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,)
            The predicted mean of each row.
        """
        return self._linear(X)


@one_blas_thread_in_methods
@filled
class PenalizedClassifier(ClassifierMixin, _Estimator):
    """Penalized logistic regression for two classes, as a scikit-learn estimator.

    It fits a binomial `penreg.PenalizedGLM` and chooses lambda by itself, so it needs no grid
    search. For more classes, wrap it in scikit-learn's ``OneVsRestClassifier``.

    Parameters
    ----------
    $estimator_options

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two labels, in order. The model is for the probability of the second.
    coef_ : ndarray of shape (1, p)
        The coefficients, with exactly 0 for a dropped feature.
    intercept_ : ndarray of shape (1,)
        The intercept; 0 if none was fitted.
    lam_ : float
        The lambda of the fit.
    results_ : PenalizedGLMResults
        penreg's full results, with ``summary()`` and ``debiased()``.
    n_features_in_ : int
        The number of features, p.
    feature_names_in_ : ndarray
        Their names, if the fit was given a data frame with named columns.

    Examples
    --------
    >>> import penreg
    >>> from penreg.sklearn import PenalizedClassifier
    >>> births = penreg.datasets.load("birthwt")
    >>> X, y = births[["age", "lwt", "smoke", "ht", "ui", "ftv"]], births["low"]
    >>> classifier = PenalizedClassifier(lam="aic").fit(X, y)
    >>> classifier.results_.selected
    ['lwt', 'smoke', 'ht', 'ui']
    >>> classifier.predict_proba(X.head(2)).round(2).tolist()
    [[0.79, 0.21], [0.86, 0.14]]
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    @filled
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose lambda and estimate the coefficients.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, with no missing values.
        y : array_like of shape (n,)
            The class labels, of which there must be two.
        $sample_weight
        $estimator_groups

        Returns
        -------
        PenalizedClassifier
            This estimator, now fitted.
        """
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        if type_of_target(y) != "binary":
            raise ValueError(
                "Only binary classification is supported. For more classes use OneVsRestClassifier."
            )
        self.classes_, codes = np.unique(y, return_inverse=True)
        params = self._fit(PenalizedGLM, X, codes, sample_weight, groups, family="binomial")
        self.intercept_, self.coef_ = params[:1], params[None, 1:]
        return self

    def decision_function(self, X: Any) -> Array:
        """Predict the log odds of the second class.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,)
            The log odds, which are positive where the second class is the more probable.
        """
        return self._linear(X)

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n, 2)
            A column for each class, in the order of ``classes_``.
        """
        return expit(np.outer(self._linear(X), [-1, 1]))

    def predict(self, X: Any) -> Array:
        """Predict the more probable class.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,)
            A label from ``classes_`` for each row.
        """
        second = self._linear(X) > 0
        return self.classes_[second.astype(int)]
