"""scikit-learn estimators. The full penreg result of a fit is in `results_`."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, softmax

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.models.base import PenalizedModel
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.multinomial import PenalizedMNLogit
from penreg.models.negative_binomial import PenalizedNegativeBinomial
from penreg.models.ordinal import PenalizedOrdinal
from penreg.models.quantile import PenalizedQuantReg
from penreg.solvers.base import DEFAULT_TOL
from penreg.tuning.rules import CV, DEFAULT_FOLDS

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("penreg.sklearn needs scikit-learn 1.7 or later: pip install scikit-learn") from error

__all__ = [
    "PenalizedClassifier", "PenalizedCountRegressor", "PenalizedOrdinalClassifier",
    "PenalizedQuantileRegressor", "PenalizedRegressor",
]  # fmt: skip


class _Estimator(BaseEstimator):
    bounds = None  # a pickle of the first release has none

    def __init__(
        self, penalty: Any = "scad", *, lam: Any = "auto", cv: Any = DEFAULT_FOLDS, method: str = "auto",
        fit_intercept: bool = True, standardize: bool = True, penalty_weights: Any = None,
        penalty_groups: Any = None, tol: float = DEFAULT_TOL, n_jobs: int | None = None, bounds: Any = None,
    ) -> None:  # fmt: skip
        self.penalty, self.lam, self.method, self.fit_intercept = penalty, lam, method, fit_intercept
        self.standardize, self.penalty_weights, self.penalty_groups = (
            standardize,
            penalty_weights,
            penalty_groups,
        )
        self.cv, self.tol, self.n_jobs, self.bounds = cv, tol, n_jobs, bounds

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

    def _bounds(self) -> Any:
        """A position counts the features, and the model has the intercept before them."""
        if not isinstance(self.bounds, dict):
            return self.bounds
        moved = int(self.fit_intercept)
        return {key + moved if isinstance(key, Integral) else key: pair for key, pair in self.bounds.items()}

    def _fit(
        self, kind: Callable[..., PenalizedModel], X: Any, y: Any, sample_weight: Any, groups: Any, **own: Any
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
            penalty_weights=self.penalty_weights, penalty_groups=self.penalty_groups, bounds=self._bounds(),
            **weights, **own,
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
        params = np.asarray(self.results_.params)
        return params.copy() if self.fit_intercept else np.insert(params, 0, 0.0, axis=0)

    def _linear(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, accept_sparse="csc", dtype=float)
        linear = X @ np.atleast_2d(self.coef_).T + getattr(self, "intercept_", 0.0)
        return linear[:, 0] if linear.shape[1] == 1 else linear


@one_blas_thread_in_methods
class _Regressor(RegressorMixin, _Estimator):
    def _model(self, *arguments: Any, **options: Any) -> PenalizedModel:
        return PenalizedOLS(*arguments, **options)

    def _mean(self, linear: Array) -> Array:
        return linear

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
        estimator
            This estimator, now fitted.
        """
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=float, y_numeric=True, ensure_min_samples=2
        )
        params = self._fit(self._model, X, y, sample_weight, groups)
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
            The predicted mean of each row or, in a quantile regression, its quantile.
        """
        return self._mean(self._linear(X))


@one_blas_thread_in_methods
@filled
class PenalizedRegressor(_Regressor):
    """Penalized least squares, as a scikit-learn estimator.

    It fits `penreg.PenalizedOLS` and chooses lambda by itself, so it needs no grid search.

    Parameters
    ----------
    $estimator_options

    Attributes
    ----------
    $estimator_coefficients
    $estimator_attributes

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


@one_blas_thread_in_methods
@filled
class PenalizedCountRegressor(_Regressor):
    """Penalized negative binomial regression for counts, as a scikit-learn estimator.

    It fits `penreg.PenalizedNegativeBinomial` and chooses lambda by itself. The coefficients are on the
    scale of the log of the mean, and ``results_.alpha`` is the overdispersion.

    Parameters
    ----------
    $estimator_options

    Attributes
    ----------
    $estimator_coefficients
    $estimator_attributes

    Examples
    --------
    >>> import penreg
    >>> from penreg.sklearn import PenalizedCountRegressor
    >>> data = penreg.datasets.load("ozone")
    >>> X, y = data.drop(columns="ozone"), data["ozone"]
    >>> PenalizedCountRegressor().fit(X, y).predict(X.head(2)).round().tolist()
    [25.0, 26.0]
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _model(self, *arguments: Any, **options: Any) -> PenalizedModel:
        return PenalizedNegativeBinomial(*arguments, **options)

    def _mean(self, linear: Array) -> Array:
        return np.exp(linear)


@one_blas_thread_in_methods
@filled
class PenalizedQuantileRegressor(_Regressor):
    """Penalized quantile regression, as a scikit-learn estimator.

    It fits `penreg.PenalizedQuantReg` and chooses lambda by itself, so it needs no grid search.

    Parameters
    ----------
    $estimator_options
    q : float, default 0.5
        The quantile, above 0 and below 1. The default is the median.

    Attributes
    ----------
    $estimator_coefficients
    $estimator_attributes

    Examples
    --------
    >>> import penreg
    >>> from penreg.sklearn import PenalizedQuantileRegressor
    >>> data = penreg.datasets.load("ozone")
    >>> X, y = data.drop(columns="ozone"), data["ozone"]
    >>> upper = PenalizedQuantileRegressor(q=0.9).fit(X, y).predict(X)
    >>> print(f"{(y < upper).mean():.1f} of the days lie below")
    0.9 of the days lie below
    """

    def __init__(
        self, penalty: Any = "scad", *, lam: Any = "auto", cv: Any = DEFAULT_FOLDS, method: str = "auto",
        fit_intercept: bool = True, standardize: bool = True, penalty_weights: Any = None,
        penalty_groups: Any = None, tol: float = DEFAULT_TOL, n_jobs: int | None = None, bounds: Any = None,
        q: float = 0.5,
    ) -> None:  # fmt: skip
        super().__init__(
            penalty, lam=lam, cv=cv, method=method, fit_intercept=fit_intercept, standardize=standardize,
            penalty_weights=penalty_weights, penalty_groups=penalty_groups, tol=tol, n_jobs=n_jobs,
            bounds=bounds,
        )  # fmt: skip
        self.q = q

    def _model(self, *arguments: Any, **options: Any) -> PenalizedModel:
        options["q"] = self.q
        return PenalizedQuantReg(*arguments, **options)


@one_blas_thread_in_methods
@filled
class PenalizedClassifier(ClassifierMixin, _Estimator):
    """Penalized logistic regression for two or more classes, as a scikit-learn estimator.

    It fits a binomial `penreg.PenalizedGLM` to two classes, and `penreg.PenalizedMNLogit` to more. It
    chooses lambda by itself, so it needs no grid search.

    Parameters
    ----------
    $estimator_options
    $grouped

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The labels, in order. With two, the model is for the probability of the second.
    coef_ : ndarray of shape (1, p) or (K, p)
        The coefficients, with exactly 0 for a dropped feature. With more than two classes, each has a row.
    intercept_ : ndarray of shape (1,) or (K,)
        The intercepts; 0 if none was fitted.
    $estimator_attributes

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

    grouped = True  # a pickle of the first release has none

    def __init__(
        self, penalty: Any = "scad", *, lam: Any = "auto", cv: Any = DEFAULT_FOLDS, method: str = "auto",
        fit_intercept: bool = True, standardize: bool = True, penalty_weights: Any = None,
        penalty_groups: Any = None, tol: float = DEFAULT_TOL, n_jobs: int | None = None, bounds: Any = None,
        grouped: bool = True,
    ) -> None:  # fmt: skip
        super().__init__(
            penalty, lam=lam, cv=cv, method=method, fit_intercept=fit_intercept, standardize=standardize,
            penalty_weights=penalty_weights, penalty_groups=penalty_groups, tol=tol, n_jobs=n_jobs,
            bounds=bounds,
        )  # fmt: skip
        self.grouped = grouped

    @filled
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose lambda and estimate the coefficients.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, with no missing values.
        y : array_like of shape (n,)
            The class labels.
        $sample_weight
        $estimator_groups

        Returns
        -------
        PenalizedClassifier
            This estimator, now fitted.
        """
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=float, ensure_min_samples=2)
        check_classification_targets(y)
        is_used = _check_sample_weight(sample_weight, X) > 0
        self.classes_ = np.unique(y[is_used] if len(np.unique(y[is_used])) > 1 else y)
        if len(self.classes_) > 2:
            params = self._fit(PenalizedMNLogit, X, y, sample_weight, groups, grouped=self.grouped)
        else:
            is_second = 1 * (y == self.classes_[-1])
            params = self._fit(PenalizedGLM, X, is_second, sample_weight, groups, family="binomial")[:, None]
        self.intercept_, self.coef_ = params[0], params[1:].T
        return self

    def decision_function(self, X: Any) -> Array:
        """Predict the log odds of the second of two classes, or the linear predictor of each of more.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,) or (n, K)
            The log odds are positive where the second class is the more probable.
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
        ndarray of shape (n, K)
            A column for each class, in the order of ``classes_``.
        """
        linear = self._linear(X)
        return softmax(linear, axis=1) if linear.ndim == 2 else expit(np.outer(linear, [-1, 1]))

    def predict(self, X: Any) -> Array:
        """Predict the most probable class.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,)
            A label from ``classes_`` for each row.
        """
        linear = self._linear(X)
        return self.classes_[linear.argmax(axis=1) if linear.ndim == 2 else (linear > 0).astype(int)]


@one_blas_thread_in_methods
@filled
class PenalizedOrdinalClassifier(ClassifierMixin, _Estimator):
    """Penalized regression for ordered grades, as a scikit-learn estimator.

    It fits `penreg.PenalizedOrdinal` and chooses lambda by itself, so it needs no grid search. The
    thresholds take the place of an intercept.

    Whole numbers are the safest grades. Some of scikit-learn's tools, such as stacking and
    ``cross_val_predict`` for probabilities, number text labels alphabetically before they call `fit`, and
    the order of a categorical is then lost. Give those ``y.cat.codes``.

    Parameters
    ----------
    $estimator_options_without_intercept
    $link

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The grades' labels, sorted as scikit-learn expects. ``results_.classes`` has them from the lowest
        grade up.
    coef_ : ndarray of shape (p,)
        The coefficients, with exactly 0 for a dropped feature. A positive one favours the higher grades.
    thresholds_ : ndarray of shape (K - 1,)
        The thresholds between the grades.
    $estimator_attributes

    Examples
    --------
    >>> import penreg
    >>> from penreg.sklearn import PenalizedOrdinalClassifier
    >>> pbc = penreg.datasets.load("pbc").dropna(subset="stage")
    >>> X, y = pbc[["age", "edema", "bili", "albumin"]], pbc["stage"].astype(int)
    >>> PenalizedOrdinalClassifier().fit(X, y).predict(X.head(3)).tolist()
    [4, 3, 4]
    """

    def __init__(
        self, penalty: Any = "scad", *, lam: Any = "auto", cv: Any = DEFAULT_FOLDS, method: str = "auto",
        standardize: bool = True, penalty_weights: Any = None, penalty_groups: Any = None,
        tol: float = DEFAULT_TOL, n_jobs: int | None = None, bounds: Any = None, link: str = "logit",
    ) -> None:  # fmt: skip
        self.penalty, self.lam, self.cv, self.method, self.standardize = penalty, lam, cv, method, standardize
        self.penalty_weights, self.penalty_groups = penalty_weights, penalty_groups
        self.tol, self.n_jobs, self.bounds, self.link = tol, n_jobs, bounds, link

    fit_intercept = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags

    @filled
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Choose lambda and estimate the coefficients.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, with no missing values.
        y : array_like of shape (n,)
            The grades: whole numbers, or an ordered categorical.
        $sample_weight
        $estimator_groups

        Returns
        -------
        PenalizedOrdinalClassifier
            This estimator, now fitted.
        """
        is_one_column = isinstance(y, pd.DataFrame) and y.shape[1] == 1
        dtype = y.dtypes.iloc[0] if is_one_column else getattr(y, "dtype", None)
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=float, ensure_min_samples=2)
        if isinstance(dtype, pd.CategoricalDtype):
            grades = pd.Categorical(y, dtype=dtype)
        else:
            check_classification_targets(grades := y)
        self.coef_ = self._fit(PenalizedOrdinal, X, grades, sample_weight, groups, link=self.link)[1:]
        self.classes_ = np.sort(np.array(self.results_.classes, dtype=y.dtype))  # as the scorers assume
        self.thresholds_ = np.array(self.results_.thresholds)
        return self

    def predict_proba(self, X: Any) -> Array:
        """Predict the probability of each grade.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n, K)
            A column for each grade, in the order of ``classes_``.
        """
        linear = self._linear(X)
        order = np.argsort(np.array(self.results_.classes, dtype=self.classes_.dtype))
        return self.results_._probabilities(linear)[:, order]

    def predict(self, X: Any) -> Array:
        """Predict the most probable grade.

        Parameters
        ----------
        X : array_like, data frame or sparse matrix of shape (n, p)
            The features, in the same order as in `fit`.

        Returns
        -------
        ndarray of shape (n,)
            A label from ``classes_`` for each row.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]
