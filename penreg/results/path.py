"""The fits along a grid of lambdas."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._messages import choose, number, whole_number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Axes, Labelled, Labels
from penreg.fitting import options
from penreg.fitting.data import ModelData
from penreg.fitting.protocol import DataModel
from penreg.fitting.values import PathValues
from penreg.inference.covariance import CovarianceSpec
from penreg.report import plots
from penreg.report.estimates import relabelled
from penreg.solvers.choose import solver_for
from penreg.tuning.criteria import CRITERIA, INFORMATION_CRITERIA, Criteria
from penreg.tuning.search import LambdaSearch, Search
from penreg.tuning.tuned_fit import TunedFit

R = TypeVar("R", covariant=True)  # the class of results, which holds a path and so cannot be imported here


@one_blas_thread_in_methods
class Path(Generic[R]):
    """The fits of a model along a decreasing grid of lambdas.

    A model's ``fit_path`` returns it, and results keep the one that was searched as ``path``.
    `params` and `table` have a row for each lambda. `plot` and `plot_criterion` draw them, and
    `at` gives the full results at any lambda.

    Attributes
    ----------
    lams : ndarray
        The lambdas, from the largest down.
    optimality : ndarray
        For each fit, the relative violation of the conditions for a minimum.
    method : str
        The algorithm that made the fits.
    stop_reason : str or None
        Why the path ends before its grid does; None if it does not.
    model : model
        The model that was fitted.

    Examples
    --------
    >>> import penreg
    >>> model = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty="lasso")
    >>> path = model.fit_path(lams=[0.5, 0.2, 0.05])
    >>> print(path.table[["size", "edf", "bic"]].round(1))
          size  edf    bic
    lam
    0.50     1  1.4  269.5
    0.20     3  2.4  239.3
    0.05     6  4.7  235.9
    >>> path.at(0.3).selected
    ['lcavol', 'lweight', 'svi']
    """

    def __init__(
        self, model: DataModel, data: ModelData, values: PathValues,
        results_of: Callable[[DataModel, ModelData, Search, TunedFit, CovarianceSpec], R],
        criteria: Criteria | None = None, table: dict[str, Array] | None = None,
    ) -> None:  # fmt: skip
        self.model, self._data, self._values, self._results_of = model, data, values, results_of
        self.lams, self.optimality, self.stop_reason = values.lams, values.optimality, values.stop_reason
        self.method, self.lams.flags.writeable = values.settings.method, False
        if criteria is not None:
            self._criteria = criteria
        if table is not None:
            self._table = table

    @cached_property
    def _criteria(self) -> Criteria:
        """Only a loaded path gets here; it is solved again when `at` needs it."""
        solver = solver_for(self._values.settings, self._data.fitted_sample.problem)
        return Criteria(solver, solver.path(self.lams))

    def __getstate__(self) -> dict[str, object]:
        """The solver is left behind, so the table is computed now."""
        return {name: value for name, value in vars(self).items() if name != "_criteria"} | {
            "_table": self._table
        }

    @property
    def params(self) -> Labelled:
        """The coefficients on the data's own scale, with a row for each lambda.

        It is a DataFrame if the data had labels, and an array otherwise. In a multinomial model the
        frame's columns are the pairs (class, column), and the array has the shape (lambdas, p, K).
        """
        schema, index = self._data.coefficients, self._data.outcome.index(self._data.schema)
        params = np.zeros((len(self.lams), len(schema.names)))
        params[:, self._values.columns] = self._values.coefs + 0.0
        if not schema.labelled:
            return (
                params if index is None else params.reshape(len(params), -1, len(self._data.schema.names)).mT
            )
        columns = schema.names if index is None else index
        return pd.DataFrame(params, pd.Index(self.lams, name="lam"), columns, copy=False)

    def _sizes(self) -> Array:
        """A column counts once, however many classes have it."""
        values, p = self._values, len(self._data.schema.names)
        predictors = values.columns[is_predictor := ~np.isnan(values.sd)] % p
        return np.array([len(np.unique(predictors[coef[is_predictor] != 0])) for coef in values.coefs])

    @cached_property
    def _table(self) -> dict[str, Array]:
        self._data.check_unchanged()
        criteria, sample = self._criteria, self._data.sample
        first = np.zeros(len(self._data.coefficients.names))
        first[self._values.columns] = self._values.coefs[0]
        # This puts the criteria on the same footing as the results' aic and bic.
        loss = criteria.problem.likelihood
        llf = self._data.log_likelihood(first) / (loss.weight_scale if loss.knows_dispersion else 1.0)
        constant = -2 * llf - loss.misfit(criteria.values[0])
        constant = np.where(np.isfinite(constant), constant, 0.0)
        deviance = criteria.deviance
        if self._data.fitted_sample is not sample:  # the deviance of counts leaves out that within the cells
            deviance = deviance - deviance[0] + sample.loss.deviance(sample.unscaled.values(first))
        return {
            "size": self._sizes(),
            "edf": criteria.edf + loss.absorbed_df,
            "deviance": deviance,
            "gcv": criteria["gcv"],
            **{name: criteria[name] + constant for name in INFORMATION_CRITERIA},
            **self._values.curves,
            "optimality": self.optimality,
        }

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame that describes the fit at each lambda.

        Its columns are "size" (the number selected), "edf", "deviance", "gcv", "aic", "bic", "ebic"
        and "optimality". If held-out rows chose lambda, it also has their mean deviance: "cv" with
        its standard error "cv_se", or "validation". Under ``CV(measure=...)``, "cv" holds that measure.
        """
        return pd.DataFrame(self._table, pd.Index(self.lams, name="lam"))

    @filled
    def at(self, lam: float, cov_type: str = "sandwich", cov_kwds: Mapping[str, Any] | None = None) -> R:
        """Give the full results at one lambda. The fit is solved there, and not interpolated.

        Parameters
        ----------
        lam : float
            Lambda, 0 or more. It need not be on the grid.
        $covariance

        Returns
        -------
        PenalizedResults
            The results, of the same class as those of the model's ``fit``.
        """
        lam = number("lam", lam, 0, closed=True)
        self._data.own_rows()
        cov_spec, solver = options.cov_spec_of(self._data, cov_type, cov_kwds), self._criteria.solver
        tuned = TunedFit(solver, solver.at(lam, self._criteria.solutions), "given")
        return self._results_of(self.model, self._data, LambdaSearch(solver.settings, lam), tuned, cov_spec)

    @filled
    def plot(
        self, ax: Axes | None = None, *, standardized: bool = True, labels: Labels = None, max_names: int = 15
    ) -> Axes:
        """Plot the coefficients against lambda, with a line at the chosen lambda if there is one.

        Parameters
        ----------
        $ax
        standardized : bool, default True
            Whether to show each coefficient per standard deviation of its column.
        $labels
        max_names : int, default 15
            How many of the largest coefficients are coloured and named. The rest are grey.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        values, names = self._values, self._data.coefficients.names
        drawn = ~np.isnan(values.sd) & values.coefs.any(axis=0)
        shown = relabelled([names[j] for j in values.columns[drawn]], labels, names)
        coefs = values.coefs[:, drawn] * (values.sd[drawn] if standardized else 1.0)
        label = "standardized coefficient" if standardized else "coefficient"
        most, chosen = whole_number("max_names", max_names, 0), values.chosen[1] if values.chosen else None
        return plots.coefficient_path(ax, self.lams, coefs, shown, chosen, label, most)

    @filled
    def plot_criterion(self, criterion: str | None = None, ax: Axes | None = None) -> Axes:
        """Plot a criterion against lambda, with a line at the chosen lambda if there is one.

        Parameters
        ----------
        criterion : {"gcv", "aic", "bic", "ebic", "cv", "validation"}, optional
            The default is the one that chose lambda, or else "gcv". The last two exist only if
            they chose it, and "cv" has a band of one standard error.
        $ax

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        curves, (rule, chosen) = self._values.curves, self._values.chosen or ("gcv", None)
        held_out = [name for name in curves if name != "cv_se"]
        name = choose(
            "criterion", [*held_out, rule][0] if criterion is None else criterion, (*CRITERIA, *held_out)
        )
        values = curves[name] if name in held_out else self._table[name]
        measure = "mean deviance" if self._values.measure == "deviance" else self._values.measure
        label = {"cv": f"cross-validated {measure}", "validation": "mean deviance of the validation set"}
        errors = curves["cv_se"] if name == "cv" else None
        return plots.criterion_curve(ax, self.lams, values, errors, chosen, label.get(name, name.upper()))

    def __repr__(self) -> str:
        ends = f"{len(self.lams)} lambdas from {self.lams[0]:.4g} to {self.lams[-1]:.4g}"
        return f"<Path of {self._values.settings.penalty!r} by {self.method}: {ends}>"
