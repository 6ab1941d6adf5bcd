"""Running a design many times, and the papers' summaries with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from penreg._messages import silenced, whole_number
from penreg._progress import seeded_map
from penreg._typing import Array
from penreg.simulation.design import DataSet, Design

Methods = Mapping[str, Callable[[DataSet], Any]]
_Z = 1.96  # of a 95% interval
_MAD_ERROR = 1.167  # the scaled median absolute deviation of normal data has the variance 1.361 sd^2 / n


def _robust_sd(values: Array) -> float:
    """The median absolute deviation over 0.6745."""
    return float(np.median(np.abs(values - np.median(values))) / ndtri(0.75)) if len(values) else np.nan


def _median_error(values: Array) -> float:
    """The standard error of a median, from the order statistics of its 95% interval."""
    reach = min(0.5, _Z / 2 / np.sqrt(len(values)))
    return float(np.diff(np.quantile(values, [0.5 - reach, 0.5 + reach]))[0] / (2 * _Z))


class Study:
    """`records` has a row for each data set and method, with the model error and the zeros found."""

    def __init__(self, records: pd.DataFrame, params: Array, bse: Array, beta: Array) -> None:
        self.records, self._params, self._bse, self._beta = records, params, bse, beta

    def summary(self) -> pd.DataFrame:
        """For each method: MRME, the median model error relative to the full fit's; the mean model and
        test errors; the mean numbers of correct and incorrect zeros; and the Monte Carlo error of each."""
        by_method = self.records.groupby("method", sort=False)
        table = by_method["relative_error"].agg(MRME="median", MRME_se=_median_error)
        for name in ("model_error", "test_error", "correct_zeros", "incorrect_zeros"):
            table[name], table[f"{name}_se"] = by_method[name].mean(), by_method[name].sem()
        return table.assign(not_converged=by_method["not_converged"].sum())

    def standard_errors(self) -> pd.DataFrame:
        """For each method and nonzero coefficient (numbered from 1): SD, the robust spread of the estimates;
        SD_m and SD_mad, the median and the robust spread of their standard errors; and Monte Carlo errors."""
        if (self._beta != self._beta[0]).any():
            raise ValueError(
                "The design draws a new beta for each data set, so its estimates have no one spread."
            )
        rows = {}
        for method, positions in self.records.groupby("method", sort=False).indices.items():
            for j in np.flatnonzero(self._beta[0]):
                estimates, errors = self._params[positions, j], self._bse[positions, j]
                errors, spread = errors[~np.isnan(errors)], _robust_sd(estimates)
                median, median_error = (
                    (np.median(errors), _median_error(errors)) if len(errors) else (np.nan, np.nan)
                )
                rows[method, j + 1] = (
                    spread,
                    _MAD_ERROR * spread / np.sqrt(len(estimates)),
                    median,
                    median_error,
                    _robust_sd(errors),
                )
        index = pd.MultiIndex.from_tuples(list(rows), names=["method", "coefficient"])
        return pd.DataFrame(list(rows.values()), index, ["SD", "SD_se", "SD_m", "SD_m_se", "SD_mad"])


def _estimate(data: DataSet, name: str, fit: Any, columns: Any = slice(None)) -> tuple[Array, Array, bool]:
    params, bse = np.zeros(len(data.beta)), np.full(len(data.beta), np.nan)
    given = np.asarray(getattr(fit, "params", fit))
    if given.shape != params[columns].shape:
        raise ValueError(f"The method {name!r} must return a fit or {len(params)} coefficients, not {fit!r}.")
    params[columns], bse[columns] = given, getattr(fit, "bse", np.nan)
    return params, bse, getattr(fit, "converged", True) is False


def _baselines(data: DataSet) -> dict[str, tuple[Array, Array, bool]]:
    """The ordinary fits of all the columns and of the true ones, where there are rows enough."""
    true = data.beta != 0
    true[0] |= data.design.intercept
    found = {}
    for name, columns in (("full", np.ones_like(true)), ("oracle", true)):
        if columns.sum() < len(data.y):
            fit = data.model(columns).fit(0) if columns.any() else np.zeros(0)
            found[name] = _estimate(data, name, fit, columns)
    return found


def _one_data_set(design: Design, methods: Methods, seed: np.random.SeedSequence) -> list[tuple]:
    data = design.draw(seed)
    with silenced():
        estimates = {
            name: _estimate(data, name, method(data)) for name, method in methods.items()
        } | _baselines(data)
    errors = {name: data.model_error(params) for name, (params, _, _) in estimates.items()}
    predictors, rows = slice(design.intercept, None), []
    for name, (params, bse, failed) in estimates.items():
        dropped, null = params[predictors] == 0, data.beta[predictors] == 0
        record = {
            "method": name,
            "model_error": errors[name],
            "relative_error": errors[name] / (errors.get("full") or np.nan),
            "test_error": data.test_error(params),
            "correct_zeros": (dropped & null).sum(),
            "incorrect_zeros": (dropped & ~null).sum(),
            "not_converged": failed,
        }
        rows.append((record, params[predictors], bse[predictors], data.beta[predictors]))
    return rows


def run(design: Design, methods: Methods, reps: int = 100, seed: int = 0, n_jobs: int | None = None) -> Study:
    """Fit each method to `reps` data sets; a seed gives the same study for any `n_jobs`.

    A method is a function of a `DataSet` that returns a fit or its coefficients, such as
    `lambda data: data.model(penalty="scad").fit("bic")`. The "full" and "oracle" fits are added.
    """
    if (
        not isinstance(methods, Mapping)
        or not all(map(callable, methods.values()))
        or {"full", "oracle"} & set(methods)
    ):
        raise ValueError(
            "methods must map names, other than 'full' and 'oracle', to functions of a data set."
        )
    seed, reps = whole_number("seed", seed, 0), whole_number("reps", reps, 1)
    parts = seeded_map(partial(_one_data_set, design, dict(methods)), reps, seed, n_jobs, "data sets")
    records = pd.DataFrame([{"rep": rep, **row[0]} for rep, part in enumerate(parts) for row in part])
    return Study(records, *map(np.array, zip(*(row[1:] for part in parts for row in part))))
