"""Running a design many times, and the papers' summaries with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from penreg._docstrings import filled
from penreg._messages import silenced, whole_number
from penreg._progress import seeded_map
from penreg._threads import one_blas_thread, one_blas_thread_in_methods, users_threads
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


@one_blas_thread_in_methods
class Study:
    """The outcome of a simulation, as `run` returns it.

    `summary` compares the methods' accuracy and selection, and `standard_errors` checks the
    standard errors that they report.

    Parameters
    ----------
    records : pandas.DataFrame
        A row for each data set and method.
    params : ndarray
        The estimates, with a row for each record and no intercept.
    bse : ndarray
        Their standard errors, in the same shape.
    beta : ndarray
        The true coefficients, in the same shape.

    Attributes
    ----------
    records : pandas.DataFrame
        Its columns are "rep", "method", "model_error", "relative_error" (the model error over
        the full fit's), "test_error", "correct_zeros", "incorrect_zeros" and "not_converged".
    """

    def __init__(self, records: pd.DataFrame, params: Array, bse: Array, beta: Array) -> None:
        self.records, self._params, self._bse, self._beta = records, params, bse, beta

    def summary(self) -> pd.DataFrame:
        """Compare the methods' accuracy and selection over the data sets.

        Returns
        -------
        pandas.DataFrame
            A row for each method, with these columns. Each but the last has its Monte Carlo error
            beside it, under a name that ends in ``_se``.

            - "MRME": the median of the model error relative to the full fit's; NaN if there are too
              few rows for a full fit.
            - "model_error" and "test_error": their means, as `DataSet` defines them.
            - "correct_zeros": the mean number of dropped coefficients that are truly 0.
            - "incorrect_zeros": the mean number of real effects that were dropped.
            - "not_converged": the number of fits that did not converge.
        """
        by_method = self.records.groupby("method", sort=False)
        table = by_method["relative_error"].agg(MRME="median", MRME_se=_median_error)
        for name in ("model_error", "test_error", "correct_zeros", "incorrect_zeros"):
            table[name], table[f"{name}_se"] = by_method[name].mean(), by_method[name].sem()
        return table.assign(not_converged=by_method["not_converged"].sum())

    def standard_errors(self) -> pd.DataFrame:
        """Compare the reported standard errors with the actual spread of the estimates.

        A spread here is the median absolute deviation divided by 0.6745.

        Returns
        -------
        pandas.DataFrame
            A row for each method and truly nonzero coefficient, numbered from 1. "SD" is the spread
            of the estimates. "SD_m" and "SD_mad" are the median and the spread of their standard
            errors, in the fits that have one. "SD_se" and "SD_m_se" are Monte Carlo errors.

        Raises
        ------
        ValueError
            If the design draws new coefficients for each data set.
        """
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
        with users_threads():  # a method is the user's own code
            estimates = {name: _estimate(data, name, method(data)) for name, method in methods.items()}
        estimates |= _baselines(data)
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


@one_blas_thread
@filled
def run(design: Design, methods: Methods, reps: int = 100, seed: int = 0, n_jobs: int | None = None) -> Study:
    """Fit several methods to many simulated data sets.

    Two unpenalized fits are added, where there are enough rows for them: "full" uses every
    column, and "oracle" only the true ones. penreg's warnings are silenced meanwhile.

    Parameters
    ----------
    design : Design
        How the data sets are drawn.
    methods : dict
        The methods by name. Each is a function of a `DataSet` that returns a fit, or just its
        coefficients. The names "full" and "oracle" are taken.
    reps : int, default 100
        The number of data sets.
    $seed_and_n_jobs

    Returns
    -------
    Study
        The errors and the zeros found, for each data set and method.

    Examples
    --------
    >>> from penreg import simulation
    >>> methods = {"scad": lambda data: data.model(penalty="scad").fit("bic")}
    >>> study = simulation.run(simulation.fan_li("linear"), methods, reps=20)
    >>> print(study.summary()[["MRME", "correct_zeros", "incorrect_zeros"]].round(2))
            MRME  correct_zeros  incorrect_zeros
    method
    scad    0.46            4.9              0.0
    full    1.00            0.0              0.0
    oracle  0.44            5.0              0.0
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
