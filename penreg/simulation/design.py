"""How data sets are made, and how far an estimate is from their truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, xlogy

from penreg._messages import choose, flag, number, whole_number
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


@dataclass(frozen=True, eq=False)
class Design:
    """Data sets of `n` rows whose linear predictor is x'beta.

    beta : the coefficients, or a function of a random generator that draws them for each data set.
    model : "linear", "robust", "binomial" or "poisson".
    sigma, errors : a linear or robust response adds sigma * errors(rng, X); standard normal by default.
    rho, covariates : the columns are normal with correlation rho^|i - j|, or `covariates(rng, n)`.
    intercept : whether the fits get an intercept, whose true value is 0.
    test_size : the rows from which a model error is estimated where it has no closed form.
    options : arguments for every model, such as M="lad".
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
        """One data set."""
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


class DataSet:
    """`y`, `X` and the true `beta`; the last two begin with the intercept if the design has one."""

    def __init__(self, design: Design, seed: int, validation_seed: int, test_seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.design, self._seeds = design, (validation_seed, test_seed)
        self._coefs = np.asarray(design.beta(rng) if callable(design.beta) else design.beta, dtype=float)
        self.y, self.X = design._rows(rng, self._coefs, design.n)
        self.beta = np.concatenate([[0.0] * design.intercept, self._coefs])

    def model(self, columns: Any = None, **options: Any) -> PenalizedOLS | PenalizedRLM | PenalizedGLM:
        """The design's kind of model for these data, or for some of their columns."""
        kind, X = self.design.model, self.X if columns is None else self.X[:, columns]
        options = {**self.design.options, **options}
        if kind in ("binomial", "poisson"):
            return PenalizedGLM(self.y, X, kind, **options)
        return (PenalizedOLS if kind == "linear" else PenalizedRLM)(self.y, X, **options)

    @cached_property
    def validation(self) -> Validation:
        """As many rows again, to pass as `lam`."""
        return Validation(
            self.design._rows(np.random.default_rng(self._seeds[0]), self._coefs, self.design.n)
        )

    @cached_property
    def _test(self) -> tuple[Array, Array]:
        return self.design._rows(np.random.default_rng(self._seeds[1]), self._coefs, self.design.test_size)

    def model_error(self, params: Any) -> float:
        """E(fitted mean - true mean)^2 over new rows."""
        design, miss = self.design, np.asarray(params) - self.beta
        if design.model in ("linear", "robust") and design.covariates is None:
            in_predictors = miss[design.intercept :]
            lagged = np.correlate(in_predictors, in_predictors, "full")[len(in_predictors) :]
            return float(miss @ miss + 2 * lagged @ design.rho ** np.arange(1, len(in_predictors)))
        mean, X = _MEANS[design.model], self._test[1]
        with np.errstate(over="ignore"):
            return float(np.mean((mean(X @ params) - mean(X @ self.beta)) ** 2))

    def test_error(self, params: Any) -> float:
        """The mean deviance of new rows; for a linear or robust model, the squared error."""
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
