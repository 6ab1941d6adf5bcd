"""The results of a fit, in statsmodels' manner."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from penreg._messages import choose, flag, number
from penreg._typing import Array, Column, Frame, Labelled
from penreg.fitting import error_notices, notices
from penreg.fitting.data import NO_DATA, ModelData
from penreg.fitting.options import resampler_of
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.values import FitValues, PathValues, path_values_of, uncertainty_of, values_of
from penreg.inference.covariance import CovarianceSpec
from penreg.io import archive
from penreg.io.archive import File
from penreg.io.format2 import Saved
from penreg.outcomes.base import Outcome
from penreg.report.estimates import Estimates
from penreg.results.bootstrap import Bootstrap, bootstrap_of
from penreg.results.debiased import Debiased, debiased_of
from penreg.results.hypotheses import Hypotheses
from penreg.results.influence import Influence
from penreg.results.margins import Margins, margins_of
from penreg.results.neighbours import Summary2
from penreg.results.path import Path
from penreg.results.prediction import (
    Prediction,
    linear_predictor,
    rows_to_predict,
    warn_of_unidentified,
    weights_to_predict,
)
from penreg.results.stability import StabilitySelection, stability_of
from penreg.solvers.base import SolverSettings
from penreg.solvers.tcs.coordinatewise import SWEEPS
from penreg.tuning.criteria import Criteria
from penreg.tuning.rules import Validation
from penreg.tuning.search import LambdaSearch, Search, SubsetSearch
from penreg.tuning.tuned_fit import TunedFit

R = TypeVar("R", bound="PenalizedResults")
# The classes that `load` builds. A model enters its own when it is defined, since it cannot be imported here.
KINDS: dict[type[Outcome], tuple[type[DataModel], type[PenalizedResults]]] = {}
_CAVEAT = "Standard errors take the selection as given; debiased() allows for it."


class PenalizedResults(Hypotheses):
    """statsmodels' usual members, and `lam`, `edf`, `selected`, `params_standardized`, `penalty`,
    `method`, `converged`, `optimality`, `path` and `notes`. A dropped coefficient is 0, with `bse` NaN."""

    _exponentiates = False
    normalized_cov_params = cov_params_default = (
        None  # statsmodels looks for the names, then calls cov_params
    )

    def __init__(
        self, model: DataModel, data: ModelData, values: FitValues, search: Search | None,
        cov_spec: CovarianceSpec | None, path: Path[Self] | None,
    ) -> None:  # fmt: skip
        self.model, self._data, self._values, self.path = model, data, values, path
        self._search, self._cov_spec = search, cov_spec
        self.lam, self.penalty, self.method, self.notes = (
            values.lam,
            values.penalty,
            values.method,
            tuple(values.notes),
        )
        self.converged, self.optimality, self.n_iter = values.converged, values.optimality, values.n_iter
        self.nobs, self.edf, self.k_constant = values.nobs, values.edf, model.k_constant
        self.df_model, self.df_resid = values.n_params - model.k_constant, values.nobs - values.n_params
        self.deviance, self.null_deviance, self.scale = values.deviance, values.null_deviance, values.scale
        self.cov_type, self.use_t = values.cov_type, values.use_t
        self.aic = -2 * values.llf + 2 * values.n_params
        self.bic = -2 * values.llf + np.log(values.information_count) * values.n_params

    @property
    def _results(self) -> Self:
        """The name under which statsmodels' wrappers hold their results. These need no wrapper."""
        return self

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self.selected)} selected at lambda {self.lam:.4g}; see summary()>"
        )

    @property
    def llf(self) -> float:
        """The log-likelihood, without the penalty."""
        return self._values.llf

    @property
    def params_standardized(self) -> Labelled:
        """The coefficients per standard deviation of their columns."""
        return self._labelled(self._values.params_standardized)

    @property
    def selected(self) -> list[Hashable]:
        """The names of the nonzero coefficients, the intercept aside."""
        schema = self._data.schema
        is_intercept = (schema.intercept != 0) & (np.count_nonzero(schema.intercept) == 1)
        return [schema.names[j] for j in np.flatnonzero((self._values.params != 0) & ~is_intercept)]

    # Prediction.

    def predict(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        which: str = "mean",
    ) -> Labelled:  # fmt: skip
        """The mean (for Cox, the hazard ratio), or with which="linear" the linear predictor.

        A data frame's columns are matched by name, and a row with a missing value gives NaN. An offset or
        exposure comes from the column that the model took it from, or must be passed.
        """
        X, shift, rows = rows_to_predict(self._data, exog, transform, offset, exposure)
        eta = linear_predictor(X, self._values.params) + shift
        values = self._data.outcome.mean(eta) if choose("which", which, ("mean", "linear")) == "mean" else eta
        return values if rows.labels is None else pd.Series(values, index=rows.labels)

    def get_prediction(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        weights: Column = None,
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
        X, shift, rows = rows_to_predict(self._data, exog, transform, offset, exposure)
        if exog is not None:
            warn_of_unidentified(self._data, X, rows)
        known = weights_to_predict(self._data, exog, weights, rows)
        return Prediction(self._data.outcome, self._values, X, shift, rows.labels, known)

    @property
    def fittedvalues(self) -> Labelled:
        """The fitted means; in a Cox model, hazard ratios."""
        return self._labelled(self.model.predict(self._values.params), "rows")

    @property
    def resid(self) -> Labelled:
        """The response less the fitted mean."""
        return self._data.observations.y - self.fittedvalues

    def _test_error(self, test: Frame | Validation) -> tuple[float, float]:
        """The mean deviance of other rows (for a robust model too, the squared error), and its error."""
        observations = self._data.other_rows(test)
        loss, eta = self._data.outcome.loss(observations), observations.X @ self._values.params
        if not loss.has_row_terms:
            return 2 * float(loss.evaluate(eta)[0]), np.nan
        eta = loss.with_offset(eta)
        errors = (loss.y - eta) ** 2 if loss.shifts_with_eta else 2 * loss.row_loss(eta)[0]
        mean = loss.weights @ errors
        return mean, np.sqrt(
            loss.per_residual_df(loss.nobs * (loss.weights**2 / loss.freq) @ (errors - mean) ** 2, 1)
        )

    # Further analyses.

    def _how_fitted(self) -> tuple[Search, CovarianceSpec]:
        if self._search is None or self._cov_spec is None:
            raise ValueError(NO_DATA)
        return self._search, self._cov_spec

    def _solver_settings(self) -> SolverSettings | None:
        """With the penalty that the search chose; None after a search of subsets."""
        search, penalty = self._how_fitted()[0], self._values.penalty
        return (
            replace(search.settings, penalty=penalty)
            if isinstance(search, LambdaSearch) and penalty
            else None
        )

    def refit(self) -> Self:
        """The unpenalized fit of the selected columns."""
        search, cov_spec = self._how_fitted()
        search = SubsetSearch("refit", "", search)
        tuned = search.fit_columns(self._data.fitted_sample, self._values.covariance.columns)
        return results_of(type(self), self.model, self._data, search, tuned, cov_spec)

    def debiased(self, terms: Hashable | Sequence[Hashable] = None) -> Debiased:
        """Estimates, intervals and p-values that allow for the selection, for `terms` or for every
        coefficient."""
        search, cov_spec = self._how_fitted()
        return debiased_of(
            self._data, self._values, self._described(), cov_spec, search.remedies_separation, terms
        )

    def bootstrap(
        self, reps: int = 500, seed: int = 0, n_jobs: int | None = None, groups: Column = None
    ) -> Bootstrap:
        """Repeat the whole procedure, tuning included, on samples of the rows.

        With `groups`, or a fit with cov_type="cluster", whole clusters are drawn.
        """
        search, cov_spec = self._how_fitted()
        drawing = resampler_of(self._data, cov_spec, groups, reps, seed, n_jobs)
        return bootstrap_of(self._data, self._described(), search, *drawing)

    def stability_selection(
        self, reps: int = 100, threshold: float = 0.75, size: int | None = None, seed: int = 0,
        n_jobs: int | None = None, groups: Column = None,
    ) -> StabilitySelection:  # fmt: skip
        """Keep the terms that are among the first `size` on the path in a `threshold` share of half samples.

        By default `size` is the largest for which at most one false selection is expected.
        """
        resampler, _ = resampler_of(self._data, self._how_fitted()[1], groups, reps, seed, n_jobs)
        return stability_of(self._data, self._solver_settings(), resampler, threshold, size)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Frame = None, dummy: bool = False,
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
        return margins_of(self._data, self._values, self._described(), at, method, atexog, dummy, count)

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
        settings, deviances = self._solver_settings(), getattr(self, "resid_deviance", None)
        return Influence(self._data, self._values, settings, deviances, flag("observed", observed))

    # Reporting.

    def summary2(
        self, yname: str | None = None, xname: Sequence[str] | None = None, title: str | None = None,
        alpha: float = 0.05, float_format: str = "%.4f",
    ) -> Summary2:  # fmt: skip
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
        return Summary2(estimates, yname, xname, title, alpha, float_format)

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Deviance", f"{self.deviance:.6g}"), ("AIC, BIC", f"{self.aic:.6g}, {self.bic:.6g}")]

    def _described(self, alpha: float = 0.05) -> Estimates:
        """The estimates with the facts of the data alone, on which a further analysis builds its table."""
        values, outcome, schema = self._values, self._data.outcome, self._data.schema
        footer = {
            "Observations": f"{values.nobs:.10g}",
            "Selected": str(len(self.selected)),
            "edf": f"{values.edf:.2f}",
        }
        footer |= {} if values.penalty is None else {"Lambda": f"{values.lam:.3g}"}
        facts = [("Response", schema.response), *outcome.facts(), ("Observations", footer["Observations"])]
        facts += [("Rows dropped", f"{values.rows_dropped} with missing values")] * bool(values.rows_dropped)
        frame = self._tidy(schema.names, alpha, values.dropped)
        return Estimates(
            frame, values.sd, outcome.title, "t" if self.use_t else "z", outcome.ratio, facts, footer,
            list(values.notes), _CAVEAT, self._exponentiates, schema.labelled,
        )  # fmt: skip

    def _estimates(self, alpha: float) -> Estimates:
        values, schema, described = self._values, self._data.schema, self._described(alpha)
        selected = f"{len(self.selected)} of {len(schema.names) - (np.count_nonzero(schema.intercept) == 1)}"
        if values.penalty is None:
            tuning = [("Chosen by", values.how)] * bool(values.how)
        else:
            penalty = "group " * bool(self._data.penalty_spec.groups) + repr(values.penalty).removesuffix(
                "()"
            )
            tuning = [("Penalty", penalty), ("Lambda", f"{values.lam:.4g} ({values.how})")]
        state = "NO" if not values.converged else "not iterated" if values.method == "onestep" else "yes"
        state = (
            f"{SWEEPS} sweeps; no test"
            if values.converged is None
            else f"{state} (optimality {values.optimality:.0e})"
        )
        facts = [*described.facts, *self._fit_facts(), ("Covariance", values.cov_label), *tuning]
        facts += [("Finite estimate", "Jeffreys' term (Firth)")] * values.jeffreys
        facts += [("Method", values.method_label), ("Selected", f"{selected} (edf {values.edf:.2f})")]
        return replace(described, facts=[*facts, ("Converged", state)])

    # Saving.

    def remove_data(self) -> None:
        """Forget the rows. Summaries and predictions for new rows still work."""
        self._data, self._search, self._cov_spec = self._data.without_rows(), None, None
        self.model = attached(copy.copy(self.model), self._data)
        if self.path is not None:
            self.path = path_of(type(self), self.model, self._data, self.path._values, table=self.path._table)

    def _saved(self) -> Saved:
        if (type(self.model), type(self)) not in KINDS.values():
            name = type(self.model).__name__
            raise ValueError(
                f"The results of a subclass ({name}) cannot be saved; keep summary().to_frame()."
            )
        path = () if self.path is None else (self.path._values, self.path._table)
        return Saved(self._data, self._values, self._search, self._cov_spec, *path)

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write a file for `penreg.load`, atomically. `remove_data` leaves the rows out of the file only."""
        twin = copy.copy(self)
        if remove_data:
            twin.remove_data()
        archive.save(twin._saved(), fname)

    @classmethod
    def load(cls, fname: File | bytes) -> PenalizedResults:
        """The same as `penreg.load`."""
        return load(fname)

    def __reduce__(self) -> tuple[object, ...]:
        return load, (archive.pickled(self._saved()),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: object) -> Self:
        return self.__copy__()  # nothing inside ever changes


def results_of(
    kind: type[R], model: DataModel, data: ModelData, search: Search, tuned: TunedFit,
    cov_spec: CovarianceSpec, asked_for_lqa: bool = True,
) -> R:  # fmt: skip
    """The last step of every fit: its covariance, its notices, and its numbers."""
    uncertainty = uncertainty_of(data, tuned, cov_spec)
    user_grid = isinstance(search, LambdaSearch) and search.lams is not None
    found = notices.about_data(data, True) + notices.about_fit(data, tuned, user_grid, asked_for_lqa)
    notes = notices.announce(found + error_notices.about_errors(data, tuned, cov_spec, uncertainty))
    criteria, values = tuned.criteria, values_of(data, tuned, cov_spec, uncertainty, notes)
    path = (
        None
        if criteria is None
        else path_of(kind, model, data, path_values_of(data, criteria, tuned), criteria)
    )
    return kind(model, data, values, search, cov_spec, path)


def path_of(
    kind: type[R], model: DataModel, data: ModelData, values: PathValues, criteria: Criteria | None = None,
    table: dict[str, Array] | None = None,
) -> Path[R]:  # fmt: skip
    return Path(model, data, values, partial(results_of, kind), criteria, table)


def load(fname: File | bytes) -> PenalizedResults:
    """Open a result that `save` wrote.

    Loading runs no code from the file. But the formula in it is code, which `predict` runs, and a penalty
    of the user's own is imported when it is first used. So use only files from a source that you trust.

    Parameters
    ----------
    fname : path, binary file or bytes
        What `save` wrote, in this release or an earlier one.

    Returns
    -------
    results
        The same members as those of the fit that was saved.
    """
    data, values, search, cov_spec, path_values, table = archive.read(fname)
    model_class, kind = KINDS[type(data.outcome)]
    model = attached(object.__new__(model_class), data)
    path = None if path_values is None else path_of(kind, model, data, path_values, table=table)
    return kind(model, data, values, search, cov_spec, path)


load.__module__ = "penreg"  # a pickle names this function, so it must use the public address
