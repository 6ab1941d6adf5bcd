"""The results of a fit, in statsmodels' manner."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._messages import choose, flag, number
from penreg._threads import one_blas_thread, one_blas_thread_in_methods
from penreg._typing import Array, Column, DesignMatrix, Frame, Labelled
from penreg.design.new_data import invalid_rows
from penreg.design.rows import Rows
from penreg.fitting import error_notices, notices
from penreg.fitting.absorbed import about_absorbed, about_uncorrected
from penreg.fitting.cluster_notices import about_clusters
from penreg.fitting.data import NO_DATA, ModelData
from penreg.fitting.debias_options import chosen_method
from penreg.fitting.options import resampler_of
from penreg.fitting.protocol import DataModel, attached
from penreg.fitting.uncertainty import uncertainty_of
from penreg.fitting.values import FitValues, PathValues, path_values_of, values_of
from penreg.inference.covariance import CovarianceSpec
from penreg.io import archive
from penreg.io.archive import File
from penreg.io.format2 import Saved
from penreg.losses.base import Loss
from penreg.losses.profiled import ProfiledLoss
from penreg.outcomes.base import Outcome
from penreg.report.estimates import ABSORBED, POOLED, Estimates
from penreg.results.bootstrap import Bootstrap, bootstrap_of
from penreg.results.debiased import Debiased, Origin, debiased_numbers
from penreg.results.hypotheses import Hypotheses
from penreg.results.influence import Influence
from penreg.results.lazy import Lazy, is_lazy, lazy_in_partitions
from penreg.results.margins import Margins, margins_of
from penreg.results.neighbours import Summary2
from penreg.results.path import Path
from penreg.results.prediction import (
    Prediction,
    linear_predictor,
    prediction_of,
    rows_for_intervals,
    rows_to_predict,
)
from penreg.results.stability import StabilitySelection, stability_of
from penreg.results.validating import Validating
from penreg.solvers.base import SolverSettings
from penreg.solvers.tcs.coordinatewise import SWEEPS
from penreg.tuning.criteria import Criteria
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.rules import Validation
from penreg.tuning.search import LambdaSearch, Search, SubsetSearch
from penreg.tuning.tuned_fit import TunedFit

R = TypeVar("R", bound="PenalizedResults")
# The classes that `load` builds. A model enters its own when it is defined, since it cannot be imported here.
KINDS: dict[type[Outcome], tuple[type[DataModel], type[PenalizedResults]]] = {}
_CAVEAT = "Standard errors take the selection as given; debiased() allows for it."


@one_blas_thread_in_methods
@filled
class PenalizedResults(Validating, Hypotheses):
    """The results of a fit: the base class of every model's results.

    $results_guide

    Attributes
    ----------
    $results_attributes

    See Also
    --------
    penreg.results.linear.PenalizedOLSResults : The results of a linear model.
    penreg.results.glm.PenalizedGLMResults : The results of a generalized linear model.
    penreg.results.linear.PenalizedRLMResults : The results of a robust model.
    penreg.results.cox.PenalizedCoxResults : The results of a Cox model.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
    >>> res.selected
    ['lcavol', 'lweight', 'lbph', 'svi']
    >>> print(f"{res.params['svi']:.2f} with the standard error {res.bse['svi']:.2f}")
    0.68 with the standard error 0.21
    >>> print(res.params["age"], res.bse["age"])
    0.0 nan
    """

    _exponentiates, _debiased_class = False, Debiased
    # statsmodels looks for these names, then calls cov_params.
    normalized_cov_params = cov_params_default = None

    def __init__(
        self, model: DataModel, data: ModelData, values: FitValues, search: Search | None,
        cov_spec: CovarianceSpec | None, path: Path[Self] | None,
    ) -> None:  # fmt: skip
        self.model, self._data, self._values, self.path = model, data, values, path
        self._search, self._cov_spec = search, cov_spec
        self.lam, self.penalty, self.method = values.lam, values.penalty, values.method
        self.notes = tuple(values.notes)
        self.converged, self.optimality, self.n_iter = values.converged, values.optimality, values.n_iter
        self.nobs, self.edf, self.k_constant = values.nobs, values.edf, model.k_constant
        count = values.n_params + (0 if values.nuisance is None else len(values.nuisance.estimates))
        intercepts = model.k_constant * max(len(values.params) // len(data.schema.names) - 1, 1)
        self.df_model, self.df_resid = values.n_params - intercepts, values.nobs - count
        self.deviance, self.null_deviance, self.scale = values.deviance, values.null_deviance, values.scale
        self.cov_type, self.use_t = values.cov_type, values.use_t
        self.aic = -2 * values.llf + 2 * count
        self.bic = -2 * values.llf + np.log(values.information_count) * count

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
        """The log-likelihood at the estimates, without the penalty or Jeffreys' term.

        In a Cox model it is the partial one, and in a robust model minus the sum of ``rho(r / s)``.
        """
        return self._values.llf

    @property
    def params_standardized(self) -> Labelled:
        """The coefficients per standard deviation of their columns.

        The intercept is that of the centred columns.
        """
        return self._labelled(self._values.params_standardized)

    @property
    def selected(self) -> list[Hashable]:
        """A list of the names of the nonzero coefficients, without the intercept."""
        schema = self._data.schema
        is_nonzero = self._values.params.reshape(-1, len(schema.names)).any(axis=0)
        return [schema.names[j] for j in np.flatnonzero(is_nonzero & ~schema.is_intercept)]

    @property
    def at_bound(self) -> list[Hashable]:
        """A list of the names of the coefficients that equal one of their ``bounds``.

        They have no standard errors, and those of the others take them as fixed.
        """
        marks = self._values.at_bound
        return [] if marks is None else [self._data.schema.names[j] for j in np.flatnonzero(marks)]

    @property
    def loadings(self) -> Labelled | None:
        """After ``fit("plugin")``, the loading by which each column's lambda is multiplied; else None."""
        return None if self._values.loadings is None else self._labelled(self._values.loadings)

    # Prediction.

    @filled
    def predict(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        which: str = "mean",
    ) -> Labelled:  # fmt: skip
        """Predict the mean response of new rows, or of the fitted ones.

        A Cox model gives the hazard ratio ``exp(x'b)``, against a subject whose columns are all 0.

        Parameters
        ----------
        $new_rows
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor.

        Returns
        -------
        Series or ndarray
            A prediction for each row, labelled if the rows are. A row with a missing value gives
            NaN, even if that value is in a dropped column. But a model that imputes
            predicts a missing column from the row's other selected ones. The rows of a Dask
            DataFrame give a Dask Series, which is not computed until you ask.

        See Also
        --------
        get_prediction : Predictions with standard errors and intervals.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.logit("low ~ lwt + smoke", penreg.datasets.load("birthwt")).fit()
        >>> mothers = {"lwt": [110, 110], "smoke": [0, 1]}
        >>> res.predict(mothers).round(2).tolist()
        [0.3, 0.46]
        >>> res.predict(mothers, which="linear").round(2).tolist()
        [-0.84, -0.17]
        """
        if is_lazy(self._data, exog, transform):
            return self._lazy.predict(exog, which, offset=offset, exposure=exposure)
        return self._predicted(*self._to_predict(exog, transform, offset, exposure), which)

    @property
    def _lazy(self) -> Lazy:
        return Lazy(type(self), type(self.model), self._data, self._values)

    def _to_predict(
        self, exog: Frame, transform: bool, offset: Column, exposure: Column
    ) -> tuple[DesignMatrix, Array | float, Rows]:
        X, shift, rows = rows_to_predict(self._data, exog, transform, offset, exposure)
        if (guess := self._values.best_guess) is None:
            return X, shift, rows
        invalid = invalid_rows(self._data.schema, X, rows) if exog is not None and transform else None
        return guess.filled(X, invalid), shift, rows

    def _predicted(self, X: DesignMatrix, shift: Array | float, rows: Rows, which: str) -> Labelled:
        eta = linear_predictor(X, self._values.params) + shift
        values = self._data.outcome.mean(eta) if choose("which", which, ("mean", "linear")) == "mean" else eta
        return values if rows.labels is None else pd.Series(values, index=rows.labels)

    @filled
    def get_prediction(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        weights: Column = None,
    ) -> Prediction:  # fmt: skip
        """Predict with standard errors and intervals, which take the selection as given.

        A model with ``absorb`` raises a ValueError, since its effects have no standard errors.

        Parameters
        ----------
        $new_rows
        $new_weights

        Returns
        -------
        Prediction
            With ``predicted_mean``, ``se_mean``, ``conf_int()`` and ``summary_frame()``.

        Examples
        --------
        >>> import penreg
        >>> data = penreg.datasets.load("prostate")
        >>> res = penreg.ols("lpsa ~ .", data).fit("bic")
        >>> print(res.get_prediction(data.head(2)).summary_frame().round(2).to_string())
           mean  mean_se  mean_ci_lower  mean_ci_upper  obs_ci_lower  obs_ci_upper
        0  0.83     0.18           0.47           1.19         -0.62          2.28
        1  0.84     0.17           0.50           1.17         -0.60          2.28
        """
        X, shift, rows, known = rows_for_intervals(self._data, exog, transform, offset, exposure, weights)
        return prediction_of(self._data.outcome, self._values, X, shift, rows.labels, known)

    @property
    @lazy_in_partitions
    def fittedvalues(self) -> Labelled:
        """The fitted mean of each of the model's rows; in a Cox model, its hazard ratio."""
        if self._data.imputed is not None:
            return self.predict()
        return self._labelled(self.model.predict(self._values.params), "rows")

    @property
    @lazy_in_partitions
    def resid(self) -> Labelled:
        """The residuals: each row's response less its fitted mean."""
        return self._data.observations.y - self.fittedvalues

    def _test_error(self, test: Frame | Validation) -> tuple[float, float]:
        """The mean deviance of other rows (for a robust model too, the squared error), and its error."""
        observations = self._data.other_observations(test)
        loss, eta = (
            self._data.outcome.loss(observations),
            self._data.outcome.eta(observations.X, self._values.params),
        )
        if self._values.absorbed is not None:
            eta += self._values.absorbed.in_rows(observations.arrays["absorb"])
        if loss.has_risk_sets:
            return 2 * float(loss.evaluate(eta)[0]), np.nan
        errors = self._row_errors(loss, loss.with_offset(eta))
        mean = float(loss.weights @ errors)
        return mean, np.sqrt(
            loss.per_residual_df(float(loss.nobs * (loss.weights**2 / loss.freq) @ (errors - mean) ** 2), 1)
        )

    def _row_errors(self, loss: Loss, eta: Array) -> Array:
        if isinstance(loss, ProfiledLoss) and self._values.nuisance is not None:
            return 2 * loss.losses_under(self._values.nuisance.estimates, eta)
        return (loss.y - eta) ** 2 if loss.shifts_with_eta else 2 * loss.row_loss(eta)[0]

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
        """Fit the selected columns again with no penalty, to remove the shrinkage.

        The new standard errors still take the selection as given.

        Returns
        -------
        PenalizedResults
            New results of the same class, with 0 for the dropped coefficients.

        See Also
        --------
        debiased : Estimates whose intervals allow for the selection.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty="lasso").fit(0.2)
        >>> res.params[res.selected].round(2).to_dict()
        {'lcavol': 0.47, 'lweight': 0.17, 'svi': 0.35}
        >>> res.refit().params[res.selected].round(2).to_dict()
        {'lcavol': 0.55, 'lweight': 0.51, 'svi': 0.67}
        """
        search, cov_spec = self._how_fitted()
        search = SubsetSearch("refit", "", search)
        tuned = search.fit_columns(self._data.fitted_sample, np.flatnonzero(~self._values.dropped))
        return results_of(type(self), self.model, self._data, search, tuned, cov_spec)

    def debiased(
        self, terms: Hashable | Sequence[Hashable] = None, method: str = "auto", plugin: Plugin | None = None,
        folds: Any = None, learner: Any = None,
    ) -> Debiased:  # fmt: skip
        """Estimate every coefficient, with intervals and p-values that allow for the selection.

        These are the ones to publish. Dropped coefficients get them too, and they do not depend on
        the fit's penalty or lambda. The fit's weights, offset and ``cov_type`` carry over.

        With few columns (in a linear model, up to half as many as rows), the estimates come from
        the unpenalized fit of them all. With more, each column is adjusted for the columns that
        predict the response, for those that resemble it, and for the columns' common factors. Its
        error is then widened to allow for an effect too small to find. This assumes that few
        columns have large effects. The summary says where the data cast doubt on an interval.

        Parameters
        ----------
        terms : str or list, optional
            The terms or columns to estimate. The default is all of them.
        method : {"auto", "double_selection", "crossfit"}, default "auto"
            "auto" is the method above. "double_selection" chooses the controls by the plugin
            lasso, as R's hdm and Stata's pdslasso do. "crossfit" is double machine learning, as in
            DoubleML. Those two can cover too seldom where the columns are strongly correlated.
        plugin : Plugin, optional
            The rules of those two methods' lassos. The default is the fit's own `penreg.Plugin`,
            or else hdm's rules.
        folds : int, CV, array_like, str or splitter, optional
            The folds of "crossfit": anything that `penreg.CV` takes. The default is five random
            folds, which keep any clusters whole.
        learner : scikit-learn estimator or pair of them, optional
            What predicts the response and the term under "crossfit", in a linear model. The
            default is least squares on the columns that a plugin lasso selects.

        Returns
        -------
        Debiased
            The estimates, with their tests, intervals and ``summary()``.

        Examples
        --------
        The penalty dropped ``age``, but it still gets an interval:

        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> debiased = res.debiased()
        >>> debiased.conf_int().loc["age"].round(3).tolist()
        [-0.04, 0.001]
        >>> debiased.select(0.1)
        ['lcavol', 'svi']
        """
        search, cov_spec = self._how_fitted()
        chosen = chosen_method(self._data, search, cov_spec, method, plugin, folds, learner)
        return self._debiased_class(origin := self._origin(), debiased_numbers(origin, terms, chosen))

    def _origin(self) -> Origin:
        saved = Saved(self._data, self._values, self._search, self._cov_spec)
        return Origin(saved, self._described(), load)

    @filled
    def bootstrap(
        self, reps: int = 500, seed: int = 0, n_jobs: int | None = None, groups: Column = None
    ) -> Bootstrap:
        """Repeat the whole fit on samples that are drawn from the data with replacement.

        Each sample is standardized and chooses lambda anew, by the same rule, so the spread
        includes that of the selection. The percentile intervals show how the procedure varies.
        They are not tests; for those use `debiased`.

        With ``missing="impute"``, each sample is imputed anew. With `penreg.Imputations`, each is drawn
        from one of the frames, taken at random.

        Parameters
        ----------
        reps : int, default 500
            The number of samples, at least 2.
        $seed_and_n_jobs
        $groups

        Returns
        -------
        Bootstrap
            The draws, with their standard errors, intervals and selection frequencies.

        Examples
        --------
        How often two terms are selected (a real analysis needs hundreds of samples):

        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> res.bootstrap(reps=20).frequency[["lcavol", "gleason"]].round(2).to_dict()
        {'lcavol': 1.0, 'gleason': 0.05}
        """
        search, cov_spec = self._how_fitted()
        drawing = resampler_of(self._data, cov_spec, groups, reps, seed, n_jobs, one_frame=True)
        return bootstrap_of(self._data, self._described(), search, *drawing)

    @filled
    def stability_selection(
        self, reps: int = 100, threshold: float = 0.75, size: int | None = None, seed: int = 0,
        n_jobs: int | None = None, groups: Column = None,
    ) -> StabilitySelection:  # fmt: skip
        """Select the terms that enter the path early in most half samples of the data.

        This is Meinshausen and Buhlmann's method. It draws half of the rows many times, and notes
        the first `size` terms to enter each path. If the noise terms are exchangeable, then among p
        penalized terms::

            E(false selections) <= size^2 / ((2 * threshold - 1) * p)

        It needs a fit with a penalty that selects. So it raises a ValueError after ridge, best
        subset or stepwise selection, or `refit`.

        Parameters
        ----------
        reps : int, default 100
            The number of half samples, at least 2.
        threshold : float, default 0.75
            The share of the samples in which a term must appear; above 0.5 and at most 1.
        size : int, optional
            The most terms to take from each path. The default is the largest number for which at
            most one false selection is expected, but at least 1.
        $seed_and_n_jobs
        $groups

        Returns
        -------
        StabilitySelection
            Each term's frequency, the selected terms, and the bound.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("y ~ .", penreg.datasets.load("diabetes"), penalty="lasso").fit()
        >>> stable = res.stability_selection(reps=20)
        >>> stable.selected, round(stable.expected_false, 2)
        (['bmi', 's5'], 0.8)
        """
        resampler, _ = resampler_of(self._data, self._how_fitted()[1], groups, reps, seed, n_jobs)
        return stability_of(self._data, self._solver_settings(), resampler, threshold, size)

    def get_margeff(
        self, at: str = "overall", method: str = "dydx", atexog: Mapping[Hashable, float] | None = None,
        dummy: bool = False, count: bool = False,
    ) -> Margins:  # fmt: skip
        """Estimate how the mean response changes with each column.

        Each column is moved alone, so a variable that enters through several columns (a square, a
        spline or an interaction) needs the marginaleffects package instead. Averages use the
        model's weights and offsets. The standard errors take the selection and lambda as given.

        Parameters
        ----------
        at : {"overall", "mean", "median", "zero", "all"}, default "overall"
            "overall" averages the effects of the rows, and "all" gives each row's. The others give
            the effect where the columns are at their means, at their medians or at 0.
        method : {"dydx", "eyex", "dyex", "eydx"}, default "dydx"
            The derivative dy/dx, the elasticity d(log y)/d(log x), or one of the semi-elasticities
            dy/d(log x) and d(log y)/dx.
        atexog : dict, optional
            Values at which to hold some columns, by name or by position.
        dummy : bool, default False
            For a 0/1 column, whether to use the change from 0 to 1.
        count : bool, default False
            For a column of counts, whether to use half the change from one less to one more. Like
            `dummy`, it needs the method "dydx" or "eydx".

        Returns
        -------
        Margins
            With ``margeff``, ``margeff_se``, ``conf_int()``, ``summary()`` and ``summary_frame()``.

        Examples
        --------
        The average change in the probability of a low birth weight, for a pound of the mother's
        weight and for smoking:

        >>> import penreg
        >>> res = penreg.logit("low ~ lwt + smoke", penreg.datasets.load("birthwt")).fit()
        >>> res.get_margeff(dummy=True).margeff.round(3).tolist()
        [-0.003, 0.143]
        """
        return margins_of(self._data, self._values, self._described(), at, method, atexog, dummy, count)

    def get_influence(self, observed: bool = True) -> Influence:
        """Measure how much each row moves the fit, with the selection and lambda held fixed.

        It takes up to 3,000 selected columns, and no imputed data.

        Parameters
        ----------
        observed : bool, default True
            Whether to use the observed information rather than the expected. They differ under a
            link such as the probit.

        Returns
        -------
        Influence
            With ``hat_matrix_diag``, ``cooks_distance``, ``dfbetas``, ``summary_frame()`` and
            ``plot_influence()``.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("stack_loss ~ .", penreg.datasets.load("stackloss")).fit()
        >>> res.get_influence().summary_frame()["cooks_d"].nlargest(2).round(2).to_dict()
        {20: 0.95, 0: 0.23}
        """
        if self._data.imputed is not None:
            raise ValueError(
                "A row of imputed data has no single influence. Fit one completed frame at this lambda, "
                "such as model.imputed_frames()[0], and use its get_influence()."
            )
        settings, deviances = self._solver_settings(), getattr(self, "resid_deviance", None)
        return Influence(self._data, self._values, settings, deviances, flag("observed", observed))

    # Reporting.

    def summary2(
        self, yname: str | None = None, xname: Sequence[str] | None = None, title: str | None = None,
        alpha: float = 0.05, float_format: str = "%.4f",
    ) -> Summary2:  # fmt: skip
        """Make the summary in statsmodels' second form, whose tables are data frames.

        Parameters
        ----------
        yname : str, optional
            A name to show for the response.
        xname : list of str, optional
            A name to show for each coefficient.
        title : str, optional
            A title in place of the model's.
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        float_format : str, default "%.4f"
            How the text shows a number.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
            Its ``tables[0]`` describes the fit, and its ``tables[1]`` holds the estimates.

        See Also
        --------
        summary : The usual table, with more options.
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
        if (imputed := self._data.imputed) is not None:
            facts, footer = facts + imputed.facts(), footer | {"Imputations": str(imputed.count)}
        if values.absorbed is not None:
            names, counts = [each.name for each in schema.absorbed or ()], values.absorbed.level_counts
            facts += [("Absorbed", ", ".join(f"{name} ({count})" for name, count in zip(names, counts)))]
            facts += [
                ("Absorbed df", "at most " * (not values.absorbed.is_df_exact) + str(values.absorbed.df))
            ]
            footer |= {f"{ABSORBED}{name}": f"{count} levels" for name, count in zip(names, counts)}
        frame = self._tidy(self._data.coefficients.names, alpha, values.dropped)
        if values.at_bound is not None:
            frame["at_bound"] = values.at_bound
        return Estimates(
            frame, values.sd, outcome.title, "t" if self.use_t else "z", outcome.ratio, facts, footer,
            list(values.notes), _CAVEAT, self._exponentiates, schema.labelled, outcome.index(schema),
        )  # fmt: skip

    def _estimates(self, alpha: float) -> Estimates:
        values, schema, described = self._values, self._data.schema, self._described(alpha)
        selected = f"{len(self.selected)} of {np.count_nonzero(~schema.is_intercept)}"
        if values.penalty is None:
            tuning = [("Chosen by", values.how)] * bool(values.how)
        else:
            name = repr(values.penalty).removesuffix("()")
            penalty = f"group {name}" if self._data.penalty_spec.groups else name
            tuning = [("Penalty", penalty), ("Lambda", f"{values.lam:.4g} ({values.how})")]
        if values.converged is None:
            state = f"{SWEEPS} sweeps; no test"
        else:
            verdict = (
                "NO" if not values.converged else "not iterated" if values.method == "onestep" else "yes"
            )
            state = f"{verdict} (optimality {values.optimality:.0e})"
        covariance = values.cov_label + POOLED * (self._data.imputed is not None)
        facts = [*described.facts, *self._fit_facts(), ("Covariance", covariance), *tuning]
        facts += [("Finite estimate", "Jeffreys' term (Firth)")] * values.jeffreys
        facts += [("Method", values.method_label), ("Selected", f"{selected} (edf {values.edf:.2f})")]
        return replace(described, facts=[*facts, ("Converged", state)])

    # Saving.

    def remove_data(self) -> None:
        """Drop the data's rows from these results, in place, to save memory or to share them.

        Summaries, path plots and predictions for new rows still work. Residuals, `refit`,
        `debiased`, resampling and diagnostics then raise a ValueError. A Cox result keeps its event
        times, and a linear one its absorbed levels and their effects. The model object that you
        fitted keeps its rows.
        """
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
        saved = Saved(self._data, self._values, self._search, self._cov_spec, *path)
        return saved if self._data.can_be_saved else saved.without_rows()

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Write the results to a file that `penreg.load` reads.

        The file holds the design matrix and what the formula learned, so it does not need your data
        frame. Later releases will open it. A failed save leaves no partial file at the path. A
        function in the formula, or a penalty of your own, is saved by name and must be importable
        from a module. The rows of a Dask DataFrame are never saved.

        Parameters
        ----------
        fname : str, path or binary file
            Where to write. An existing file is replaced.
        remove_data : bool, default False
            Whether to leave the rows out of the file, as the method of that name would. The
            results in memory keep them.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import penreg
        >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     res.save(pathlib.Path(folder, "fit.penreg"))
        ...     loaded = penreg.load(pathlib.Path(folder, "fit.penreg"))
        >>> loaded.params.equals(res.params)
        True
        """
        twin = copy.copy(self)
        if remove_data:
            twin.remove_data()
        archive.save(twin._saved(), fname)

    @classmethod
    def load(cls, fname: File | bytes) -> PenalizedResults:
        """Read results that `save` wrote. This is the same as `penreg.load`.

        Parameters
        ----------
        fname : str, path, binary file or bytes
            What `save` wrote. Use only files from a source that you trust.

        Returns
        -------
        PenalizedResults
            The results that were saved, of their own class.
        """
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
    cov_spec: CovarianceSpec, named_method: bool = True,
) -> R:  # fmt: skip
    """The last step of every fit: its covariance, its notices, and its numbers."""
    uncertainty = uncertainty_of(data, tuned, cov_spec)
    user_grid = isinstance(search, LambdaSearch) and search.lams is not None
    found = notices.about_data(data, True) + about_absorbed(data)
    found += notices.about_fit(data, tuned, user_grid, named_method)
    found += error_notices.about_errors(data, tuned, cov_spec, uncertainty) + about_uncorrected(
        data, cov_spec
    )
    notes = notices.announce(found + about_clusters(data, tuned, cov_spec))
    values = values_of(data, tuned, cov_spec, uncertainty, notes)
    path = None
    if tuned.criteria is not None:
        path = path_of(kind, model, data, path_values_of(data, tuned.criteria, tuned), tuned.criteria)
    return kind(model, data, values, search, cov_spec, path)


def path_of(
    kind: type[R], model: DataModel, data: ModelData, values: PathValues, criteria: Criteria | None = None,
    table: dict[str, Array] | None = None,
) -> Path[R]:  # fmt: skip
    return Path(model, data, values, partial(results_of, kind), criteria, table)


@one_blas_thread
def load(fname: File | bytes) -> Any:
    """Read results that their ``save`` method wrote.

    Loading runs no code from the file. But the formula in it is code, which ``predict`` runs,
    and a custom penalty is imported when it is first used. So use only files from a source that
    you trust.

    Parameters
    ----------
    fname : str, path, binary file or bytes
        What ``save`` wrote, in this release or an earlier one.

    Returns
    -------
    PenalizedResults or Debiased
        The results that were saved, of their own class. The data frame's other columns are not
        kept, so pass any ``groups`` as values and not as a column's name.

    Raises
    ------
    ValueError
        If the file is damaged, or would unpack to an implausible size.

    Examples
    --------
    Here the file is in memory; a path works in the same way.

    >>> import io
    >>> import penreg
    >>> res = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate")).fit("bic")
    >>> file = io.BytesIO()
    >>> res.save(file)
    >>> penreg.load(file.getvalue()).selected
    ['lcavol', 'lweight', 'lbph', 'svi']
    """
    data, values, search, cov_spec, path_values, table, debiased = archive.read(fname)
    model_class, kind = KINDS[type(data.outcome)]
    model = attached(object.__new__(model_class), data)
    path = None if path_values is None else path_of(kind, model, data, path_values, table=table)
    results = kind(model, data, values, search, cov_spec, path)
    return results if debiased is None else kind._debiased_class(results._origin(), debiased)


load.__module__ = "penreg"  # a pickle names this function, so it must use the public address
