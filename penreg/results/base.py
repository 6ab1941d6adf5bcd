"""The results of a fit, in statsmodels' manner."""

import copy
import os
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base import wrapper

from penreg._messages import choose, flag, number
from penreg._typing import Array
from penreg.fitting import error_notices, notices
from penreg.fitting.values import FitValues, uncertainty_of, values_of
from penreg.inference.covariance import CovarianceSpec
from penreg.report.estimates import Estimates, tidy
from penreg.results import neighbours
from penreg.results.bootstrap import Bootstrap, bootstrap
from penreg.results.debiased import Debiased, debias
from penreg.results.hypotheses import Hypotheses
from penreg.results.influence import Influence
from penreg.results.margins import Margins, margins
from penreg.results.path import Path
from penreg.results.prediction import (
    Prediction,
    linear_predictor,
    rows_to_predict,
    warn_of_unidentified,
    weights_to_predict,
)
from penreg.results.reporting import Reportable
from penreg.results.stability import StabilitySelection, stability_selection
from penreg.tuning.search import LambdaSearch, SubsetSearch
from penreg.tuning.tuned_fit import TunedFit

_CAVEAT = "Standard errors take the selection as given; debiased() allows for it."
_FROM_RECORD = (
    "params_standardized", "penalty", "lam", "method", "converged", "optimality", "n_iter", "edf", "nobs",
    "deviance", "null_deviance", "cov_type",
)  # fmt: skip


class PenalizedResults(Reportable, Hypotheses):
    """statsmodels' usual members, and `lam`, `edf`, `selected`, `params_standardized`, `penalty`,
    `method`, `converged`, `optimality`, `path` and `notes`. A dropped coefficient is 0, with `bse` NaN."""

    model: Any

    def __init__(
        self,
        model: Any,
        fit: FitValues,
        procedure: LambdaSearch | SubsetSearch | None,
        cov_spec: CovarianceSpec | None,
        path: Path | None,
    ) -> None:
        super().__init__(model, fit.params, scale=fit.scale, use_t=fit.use_t)
        self._fit, self._procedure, self._cov_spec, self.path = fit, procedure, cov_spec, path
        self.__dict__.update({name: getattr(fit, name) for name in _FROM_RECORD})
        self.notes = tuple(fit.notes)
        self.df_model, self.df_resid = fit.n_params - model.k_constant, fit.nobs - fit.n_params
        self.aic = -2 * fit.llf + 2 * fit.n_params
        self.bic = -2 * fit.llf + np.log(fit.information_count) * fit.n_params
        self.cov_params_default = None  # statsmodels' tests look for the name, then call cov_params

    @staticmethod
    def _extras(model: Any, params: Array) -> dict[str, Any]:
        """What a kind of model must compute while the data are still there."""
        return {}

    @property
    def llf(self) -> float:
        return self._fit.llf

    @property
    def selected(self) -> list[Hashable]:
        """The names of the nonzero coefficients, the intercept aside."""
        schema = self.model._schema
        is_intercept = (schema.intercept != 0) & (np.count_nonzero(schema.intercept) == 1)
        return [schema.names[j] for j in np.flatnonzero((self.params != 0) & ~is_intercept)]

    # Prediction.

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """The mean (for Cox, the hazard ratio), or with which="linear" the linear predictor.

        A data frame's columns are matched by name, and a row with a missing value gives NaN. An offset or
        exposure comes from the column that the model took it from, or must be passed.
        """
        X, shift, rows = rows_to_predict(self.model, exog, transform, offset, exposure)
        eta = linear_predictor(X, self.params) + shift
        values = self.model._mean(eta) if choose("which", which, ("mean", "linear")) == "mean" else eta
        return values if rows.labels is None else pd.Series(values, index=rows.labels)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, offset: Any = None, exposure: Any = None,
        weights: Any = None,
    ) -> Prediction:  # fmt: skip
        """Predictions with their standard errors and intervals.

        Parameters
        ----------
        exog, transform, offset, exposure
            As in `predict`.
        weights : number, array_like or column name, optional
            The `var_weights` of the rows, for a linear model's interval for a new response. The fitted rows
            have their own by default, and other rows have 1.

        Returns
        -------
        Prediction
            With `predicted_mean`, `se_mean`, `conf_int()` and `summary_frame()`.
        """
        X, shift, rows = rows_to_predict(self.model, exog, transform, offset, exposure)
        if exog is not None:
            warn_of_unidentified(self.model, X, rows)
        return Prediction(self, X, shift, rows.labels, weights_to_predict(self.model, exog, weights, rows))

    @property
    def fittedvalues(self) -> Array:
        return self.model.predict(self.params)

    @property
    def resid(self) -> Array:
        return self.model._data.y - self.fittedvalues

    def _test_error(self, test: Any) -> tuple[float, float]:
        """The mean deviance of other rows (for a robust model too, the squared error), and its error."""
        observations = self.model._other_rows(test)
        loss, eta = self.model._loss(observations), observations.X @ self.params
        if not loss.has_row_terms:
            return 2 * float(loss.evaluate(eta)[0]), np.nan
        eta = loss.with_offset(eta)
        errors = (loss.y - eta) ** 2 if loss.shifts_with_eta else 2 * loss.row_loss(eta)[0]
        mean = loss.weights @ errors
        return mean, np.sqrt(
            loss.per_residual_df(loss.nobs * (loss.weights**2 / loss.freq) @ (errors - mean) ** 2, 1)
        )

    # Further analyses.

    def _needs_data(self) -> tuple[Any, CovarianceSpec]:
        if self._cov_spec is None:
            raise ValueError("This needs the data, which remove_data() has removed. Fit the model again.")
        return self._procedure, self._cov_spec

    def refit(self) -> "PenalizedResultsWrapper":
        """The unpenalized fit of the selected columns."""
        procedure, cov_spec = self._needs_data()
        refit = SubsetSearch("refit", "", procedure)
        return results_of(
            self.model,
            refit,
            refit.fit_columns(self.model._fitted_sample, self._fit.covariance.columns),
            cov_spec,
        )

    def debiased(self, terms: Any = None) -> Debiased:
        """Estimates, intervals and p-values that allow for the selection, for `terms` or for every
        coefficient."""
        return debias(self, *self._needs_data(), terms)

    def bootstrap(
        self, reps: int = 500, seed: int = 0, n_jobs: int | None = None, groups: Any = None
    ) -> Bootstrap:
        """Repeat the whole procedure, tuning included, on samples of the rows.

        With `groups`, or a fit with cov_type="cluster", whole clusters are drawn.
        """
        return bootstrap(self, *self._needs_data(), reps, seed, n_jobs, groups)

    def stability_selection(
        self, reps: int = 100, threshold: float = 0.75, size: int | None = None, seed: int = 0,
        n_jobs: int | None = None, groups: Any = None,
    ) -> StabilitySelection:  # fmt: skip
        """Keep the terms that are among the first `size` on the path in a `threshold` share of half samples.

        By default `size` is the largest for which at most one false selection is expected.
        """
        return stability_selection(self, *self._needs_data(), reps, threshold, size, seed, n_jobs, groups)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Any = None, dummy: bool = False,
        count: bool = False,
    ) -> Margins:  # fmt: skip
        """The marginal effect of each column on the mean, as in statsmodels.

        Each column is moved alone, so a variable that enters through several columns (a square, a spline, an
        interaction) needs the marginaleffects package. Averages use the model's weights and offsets.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}
            The average effect over the rows; the effect at the columns' means, medians or 0; or every row's.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or a semi-elasticity.
        atexog : dict, optional
            Values at which to hold some columns, by name or by position.
        dummy : bool
            For a 0/1 column, use the change from 0 to 1.
        count : bool
            For a column of counts, use half the change from one less to one more.

        Returns
        -------
        Margins
            With `margeff`, `margeff_se`, `conf_int()`, `summary()` and `summary_frame()`.
        """
        return margins(self, at, method, atexog, dummy, count)

    def get_influence(self, observed: bool = True) -> Influence:
        """How much each row moves the fit, with the selection and lambda held fixed.

        Parameters
        ----------
        observed : bool
            Use the observed information, not the expected. They differ under a link such as the probit.

        Returns
        -------
        Influence
            With `hat_matrix_diag`, `cooks_distance`, `dfbetas`, `summary_frame()` and `plot_influence()`.
        """
        return Influence(self, flag("observed", observed))

    # Reporting.

    def summary2(
        self, yname: str | None = None, xname: Any = None, title: str | None = None, alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> neighbours.Summary2:  # fmt: skip
        """The summary in statsmodels' second form, whose `tables` are data frames.

        Parameters
        ----------
        yname, xname, title : optional
            A name for the response, one for each coefficient, and a title.
        alpha : float
            1 less the level of the intervals.
        float_format : str
            How the text shows a number.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            `tables[0]` describes the fit, and `tables[1]` holds the estimates.
        """
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        return neighbours.Summary2(estimates, yname, xname, title, alpha, float_format)

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Deviance", f"{self.deviance:.6g}"), ("AIC, BIC", f"{self.aic:.6g}, {self.bic:.6g}")]

    def _data_facts(self) -> list[tuple[str, str]]:
        fit = self._fit
        counts = [
            ("Observations", f"{fit.nobs:.10g}"),
            ("Rows dropped", f"{fit.rows_dropped} with missing values"),
        ]
        return [
            ("Response", self.model._schema.response),
            *self.model._facts(),
            *counts[: 1 + bool(fit.rows_dropped)],
        ]

    def _estimates(self, alpha: float) -> Estimates:
        fit, schema = self._fit, self.model._schema
        selected = f"{len(self.selected)} of {len(schema.names) - (np.count_nonzero(schema.intercept) == 1)}"
        if fit.penalty is None:
            tuning = [("Chosen by", fit.how)] * bool(fit.how)
        else:
            grouped = "group " * bool(self.model._penalty_spec.groups)
            tuning = [
                ("Penalty", f"{grouped}{fit.penalty!r}".removesuffix("()")),
                ("Lambda", f"{fit.lam:.4g} ({fit.how})"),
            ]
        state = (
            "not iterated" if fit.method == "onestep" and fit.converged else "yes" if fit.converged else "NO"
        )
        converged = (
            "50 sweeps; no test" if fit.converged is None else f"{state} (optimality {fit.optimality:.0e})"
        )
        facts = [
            *self._data_facts(),
            *self._fit_facts(),
            ("Covariance", fit.cov_label),
            *tuning,
            *[("Finite estimate", "Jeffreys' term (Firth)")] * fit.jeffreys,
            ("Method", fit.method_label),
            ("Selected", f"{selected} (edf {fit.edf:.2f})"),
            ("Converged", converged),
        ]
        footer = {
            "Observations": f"{fit.nobs:.10g}",
            "Selected": str(len(self.selected)),
            "edf": f"{fit.edf:.2f}",
        }
        frame = tidy(
            schema.names,
            self.params,
            self.bse,
            self.tvalues,
            self.pvalues,
            *self.conf_int(alpha).T,
            dropped=self._dropped,
        )
        return Estimates(
            frame, fit.sd, self.model._title, "t" if self.use_t else "z", self.model._ratio, facts,
            footer | ({} if fit.penalty is None else {"Lambda": f"{fit.lam:.3g}"}), list(fit.notes), _CAVEAT,
        )  # fmt: skip

    # Saving.

    def remove_data(self) -> None:
        """Forget the rows. Summaries and predictions for new rows still work."""
        self.model, self._procedure, self._cov_spec = self.model._without_data(), None, None
        if self.path is not None:
            self.path = self.path._without_data(self.model)

    def save(self, fname: str | os.PathLike[str], remove_data: bool = False) -> None:
        """Write a file for `penreg.load`, atomically. `remove_data` leaves the rows out of the file only."""
        from penreg.io.archive import save

        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        save(saved, fname)

    @classmethod
    def load(cls, fname: Any) -> "PenalizedResultsWrapper":
        """The same as `penreg.load`."""
        from penreg.io.archive import load

        return load(fname)

    def __copy__(self) -> "PenalizedResults":
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        from penreg.io.archive import reduce

        return reduce(self)


class PenalizedResultsWrapper(neighbours.KnownToStargazer, wrapper.ResultsWrapper):
    """Gives pandas objects where the data had labels."""

    _wrap_attrs = {  # noqa: RUF012
        **dict.fromkeys(["params", "params_standardized", "bse", "tvalues", "pvalues"], "columns"),
        **dict.fromkeys(["fittedvalues", "resid", "sresid", "weights"], "rows"),
        **dict.fromkeys(["resid_response", "resid_working", "resid_pearson", "resid_deviance"], "rows"),
    }
    _wrap_methods = {"conf_int": "columns"}  # noqa: RUF012

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """The covariance, with zeros in the rows and columns of dropped coefficients."""
        matrix = self._results.cov_params(*args, **kwargs)
        return matrix if args or kwargs else self._results.model.data.wrap_output(matrix, "cov")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write a file for `penreg.load`, atomically. `remove_data` leaves the rows out of the file only."""
        self._results.save(fname, remove_data)

    load = PenalizedResults.load

    def __copy__(self) -> "PenalizedResultsWrapper":
        return type(self)(copy.copy(self._results))

    def __deepcopy__(self, memo: Any) -> "PenalizedResultsWrapper":
        return self.__copy__()  # nothing inside ever changes

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._results.__reduce__()

    def __repr__(self) -> str:
        return (
            f"<{type(self._results).__name__}: {len(self.selected)} selected at lambda {self.lam:.4g}; "
            f"see summary()>"
        )


wrapper.populate_wrapper(PenalizedResultsWrapper, PenalizedResults)


def results_of(
    model: Any,
    procedure: LambdaSearch | SubsetSearch,
    tuned: TunedFit,
    cov_spec: CovarianceSpec,
    asked_for_lqa: bool = False,
) -> PenalizedResultsWrapper:
    user_grid = isinstance(procedure, LambdaSearch) and procedure.lams is not None
    uncertainty = uncertainty_of(model, tuned, cov_spec)
    found = [
        *notices.about_data(model, True),
        *notices.about_fit(model, tuned, user_grid, asked_for_lqa),
        *error_notices.about_errors(model, tuned, cov_spec, uncertainty),
    ]
    record = values_of(model, tuned, cov_spec, uncertainty, [notice.text for notice in found])
    path = None if tuned.criteria is None else Path._of(model, tuned.settings, tuned.criteria, tuned)
    notices.announce(found)
    return PenalizedResultsWrapper(model._results_class(model, record, procedure, cov_spec, path))
