"""How data sets are made, and how far an estimate is from their truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from penreg._messages import choose, flag, number, whole_number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.robust import PenalizedRLM
from penreg.tuning.rules import Validation

_MEANS: dict[str, Callable[[Array], Array]] = {
    "linear": np.asarray,
    "robust": np.asarray,
    "binomial": expit,
    "poisson": np.exp,
}


def correlated_normals(rng: np.random.Generator, n: int, p: int, rho: float) -> Array:
    """Standard normal columns with the correlation rho^|i - j|."""
    columns = rng.standard_normal((p, n))
    for j in range(1, p):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    return np.ascontiguousarray(columns.T)


@one_blas_thread_in_methods
@dataclass(frozen=True, eq=False)
class Design:
    """A recipe for simulated data sets, whose true coefficients are known.

    Each data set has `n` rows x, with the linear predictor ``x'beta``. Pass the design to `run`,
    or make one data set with `draw`. The arguments are kept as read-only attributes.

    Parameters
    ----------
    beta : sequence of float, or callable
        The true coefficients, or a function of a NumPy random generator that draws them anew
        for each data set.
    n : int
        The number of rows.
    model : {"linear", "robust", "binomial", "poisson"}, default "linear"
        How the response is drawn and fitted. "robust" draws it as "linear" does, but fits
        `penreg.PenalizedRLM`. The last two use the logit and the log link.
    sigma : float, default 1.0
        The factor on the errors of a linear or robust response.
    rho : float, default 0.5
        The columns are standard normal, and columns i and j have the correlation
        ``rho^|i - j|``.
    errors : callable, optional
        A function ``errors(rng, X)`` that gives an error for each row of X, for a linear or
        robust response. The default errors are standard normal.
    covariates : callable, optional
        A function ``covariates(rng, n)`` that gives an array of shape (n, p), in place of the
        normal columns.
    intercept : bool, default False
        Whether the fits get an intercept, whose true value is 0.
    test_size : int, default 1000
        The number of new rows from which a model error or test error is estimated, where it has
        no closed form.
    options : dict, optional
        Arguments for every model, such as ``{"M": "lad"}``.

    See Also
    --------
    fan_li, ghosh, kanba_naito : The designs of the three papers.

    Examples
    --------
    >>> from penreg import simulation
    >>> data = simulation.Design(beta=[2, 0, 0, 1, 0], n=80).draw(seed=1)
    >>> res = data.model(penalty="scad").fit("bic")
    >>> res.params.round(1).tolist()
    [2.0, 0.0, 0.0, 0.9, 0.0]
    """

    beta: Any
    n: int
    model: str = "linear"
    _: KW_ONLY
    sigma: float = 1.0
    rho: float = 0.5
    errors: Callable[[np.random.Generator, Array], Array] | None = None
    covariates: Callable[[np.random.Generator, int], Array] | None = None
    intercept: bool = False
    test_size: int = 1000
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "model", choose("model", self.model, _MEANS))
        (
            whole_number("n", self.n, 2),
            whole_number("test_size", self.test_size, 1),
            flag("intercept", self.intercept),
        )
        number("sigma", self.sigma, 0, closed=True), number("rho", self.rho, -1, 1)
        if not callable(self.beta) and (np.ndim(self.beta) != 1 or not np.isfinite(self.beta).all()):
            raise ValueError("beta must be a flat sequence of finite numbers, or a function that draws one.")

    def draw(self, seed: Any = 0) -> DataSet:
        """Draw one data set.

        Parameters
        ----------
        seed : int, SeedSequence or Generator, default 0
            Anything that ``numpy.random.default_rng`` takes.

        Returns
        -------
        DataSet
            The rows, with the true coefficients.
        """
        return DataSet(self, *np.random.default_rng(seed).integers(2**63, size=3))

    def _rows(self, rng: np.random.Generator, beta: Array, n: int) -> tuple[Array, Array]:
        X = (
            correlated_normals(rng, n, len(beta), self.rho)
            if self.covariates is None
            else self.covariates(rng, n)
        )
        if np.shape(X) != (n, len(beta)):
            raise ValueError(
                f"covariates gave the shape {np.shape(X)}, but n and beta call for {(n, len(beta))}."
            )
        mean = _MEANS[self.model](X @ beta)
        if self.model == "binomial":
            y: Array = rng.binomial(1, mean)
        elif self.model == "poisson":
            y = rng.poisson(mean)
        else:
            y = mean + self.sigma * (rng.standard_normal(n) if self.errors is None else self.errors(rng, X))
        return y.astype(float), np.column_stack([np.ones(n), X]) if self.intercept else X


@one_blas_thread_in_methods
class DataSet:
    """One simulated data set, with its true coefficients.

    `Design.draw` makes it, and `run` hands it to each method. Fit it through `model`, and score
    the estimates with `model_error` or `test_error`.

    Parameters
    ----------
    design : Design
        The design to draw from.
    seed : int
        The seed of the rows, and of the coefficients if they are random.
    validation_seed : int
        The seed of the rows in `validation`.
    test_seed : int
        The seed of the new rows from which errors are estimated.

    Attributes
    ----------
    y : ndarray of shape (n,)
        The response.
    X : ndarray of shape (n, p)
        The design matrix. Its first column is constant if the design has an intercept.
    beta : ndarray of shape (p,)
        The true coefficient of each column of `X`.
    """

    def __init__(self, design: Design, seed: int, validation_seed: int, test_seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.design, self._seeds = design, (validation_seed, test_seed)
        self._coefs = np.asarray(design.beta(rng) if callable(design.beta) else design.beta, dtype=float)
        self.y, self.X = design._rows(rng, self._coefs, design.n)
        self.beta = np.concatenate([[0.0] * design.intercept, self._coefs])

    def model(self, columns: Any = None, **options: Any) -> PenalizedOLS | PenalizedRLM | PenalizedGLM:
        """Build the design's kind of model for these data.

        Parameters
        ----------
        columns : array_like, optional
            The columns of ``X`` to use, as positions or as a boolean mask. The default is all.
        **options
            Arguments for the model, such as ``penalty="lasso"``. They override the design's.

        Returns
        -------
        PenalizedOLS, PenalizedRLM or PenalizedGLM
            The model, not yet fitted.
        """
        kind, X = self.design.model, self.X if columns is None else self.X[:, columns]
        options = {**self.design.options, **options}
        if kind in ("binomial", "poisson"):
            return PenalizedGLM(self.y, X, kind, **options)
        return (PenalizedOLS if kind == "linear" else PenalizedRLM)(self.y, X, **options)

    @cached_property
    def validation(self) -> Validation:
        """A `penreg.Validation` of n further rows from the same model, to pass to ``fit`` as ``lam``."""
        return Validation(
            self.design._rows(np.random.default_rng(self._seeds[0]), self._coefs, self.design.n)
        )

    @cached_property
    def _test(self) -> tuple[Array, Array]:
        return self.design._rows(np.random.default_rng(self._seeds[1]), self._coefs, self.design.test_size)

    def model_error(self, params: Any) -> float:
        """Compute the mean squared distance between the fitted and the true mean, over new rows.

        It is exact for a linear or robust model with the default normal columns. Otherwise it is
        estimated from the design's ``test_size`` new rows.

        Parameters
        ----------
        params : array_like of shape (p,)
            An estimate for each column of ``X``.

        Returns
        -------
        float
            The model error.
        """
        design, miss = self.design, np.asarray(params) - self.beta
        if design.model in ("linear", "robust") and design.covariates is None:
            in_predictors = miss[design.intercept :]
            lagged = np.correlate(in_predictors, in_predictors, "full")[len(in_predictors) :]
            return float(miss @ miss + 2 * lagged @ design.rho ** np.arange(1, len(in_predictors)))
        mean, X = _MEANS[design.model], self._test[1]
        with np.errstate(over="ignore"):
            return float(np.mean((mean(X @ params) - mean(X @ self.beta)) ** 2))

    def test_error(self, params: Any) -> float:
        """Compute how well some estimates predict the responses of new rows.

        Parameters
        ----------
        params : array_like of shape (p,)
            An estimate for each column of ``X``.

        Returns
        -------
        float
            The mean deviance or, for a linear or robust model, the mean squared error. With the
            default errors, the latter is `model_error` plus ``sigma^2``.
        """
        design = self.design
        if design.model in ("linear", "robust") and design.errors is None:
            return self.model_error(params) + design.sigma**2
        y, eta = self._test[0], self._test[1] @ params
        if design.model == "binomial":
            return float(2 * np.mean(np.logaddexp(0, eta) - y * eta))
        with np.errstate(over="ignore"):
            return float(
                np.mean(
                    2 * (np.exp(eta) - y * eta + xlogy(y, y) - y)
                    if design.model == "poisson"
                    else (y - eta) ** 2
                )
            )
