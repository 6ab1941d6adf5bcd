"""The results of least squares, plain and robust."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._docstrings import filled
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Column, Frame, Labelled
from penreg.design.absorbed import codes_of_new_rows
from penreg.losses.robust import RobustLoss
from penreg.report.estimates import Estimates
from penreg.results.base import PenalizedResults
from penreg.results.lazy import is_lazy, lazy_in_partitions


@one_blas_thread_in_methods
@filled
class PenalizedOLSResults(PenalizedResults):
    """The results of a penalized linear model.

    $results_guide

    A linear model also has `rsquared`, `ssr` and `get_margeff`. With ``absorb``, see
    `absorbed_effects` and `rsquared_within`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def ssr(self) -> float:
        """The sum of the squared residuals, weighted by any row weights."""
        return self.deviance

    @property
    def rsquared(self) -> float:
        """The share of the response's variation that the fit explains, ``1 - ssr / null_deviance``.

        Without an intercept, the variation is measured about 0. What absorbed effects explain
        is included.
        """
        return 1 - self.deviance / self.null_deviance if self.null_deviance > 0 else np.nan

    @property
    def rsquared_within(self) -> float:
        """The share that the columns explain of what the absorbed effects leave; without any, `rsquared`."""
        if (absorbed := self._values.absorbed) is None:
            return self.rsquared
        return 1 - self.deviance / absorbed.within_deviance if absorbed.within_deviance > 0 else np.nan

    @property
    def absorbed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed effect, its estimates by level; an empty dict without ``absorb``.

        The first effect holds the constant. Each later one has the weighted mean 0 over the rows or,
        where its levels and the first's fall into unconnected sets, over the rows of each set. A level
        whose rows all have the weight 0 has NaN.
        """
        absorbed, found = self._values.absorbed, {}
        for each, values in zip(self._data.schema.absorbed or (), absorbed.effects if absorbed else ()):
            names = each.columns or [each.name]
            if len(names) > 1:
                index = pd.MultiIndex.from_tuples(each.levels, names=names)
            else:
                index = pd.Index(each.levels, name=names[0], tupleize_cols=False)
            found[each.name] = pd.Series(values, index, name=each.name, copy=True)
        return found

    @filled
    def predict(
        self, exog: Frame = None, transform: bool = True, offset: Column = None, exposure: Column = None,
        which: str = "mean", absorb: Any = None,
    ) -> Labelled:  # fmt: skip
        """Predict the mean response of new rows, or of the fitted ones, with any absorbed effects.

        Parameters
        ----------
        $new_rows
        which : {"mean", "linear"}, default "mean"
            The mean, or the linear predictor. In a linear model they are the same.
        absorb : str, array_like, data frame or list of them, optional
            The rows' labels for each absorbed effect. If the model took them from columns, the
            default is those columns of `exog`. A level that the model has not seen is an error.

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
        >>> res = penreg.ols("bwt ~ lwt + smoke", penreg.datasets.load("birthwt"), absorb="race").fit(0)
        >>> res.predict({"lwt": [110, 110], "smoke": [0, 0], "race": [1, 2]}).round().tolist()
        [3232.0, 2729.0]
        """
        if is_lazy(self._data, exog, transform):
            return self._lazy.predict(exog, which, offset=offset, exposure=exposure, absorb=absorb)
        data, absorbed = self._data, self._values.absorbed
        X, shift, rows = self._to_predict(exog, transform, offset, exposure)
        if absorb is not None and (absorbed is None or exog is None):
            raise ValueError("absorb gives the labels of the rows in exog, for a model that has absorb too.")
        if absorbed is not None and data.schema.absorbed:
            if exog is None:
                codes = data.observations.arrays["absorb"]
            else:
                codes = codes_of_new_rows(data.schema.absorbed, absorb, rows)
            shift = shift + absorbed.in_rows(codes, rows)
        return self._predicted(X, shift, rows, which)

    def _within_fact(self) -> dict[str, str]:
        return {"Within R-squared": f"{self.rsquared_within:.3f}"} if self._values.absorbed else {}

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [
            ("R-squared", f"{self.rsquared:.3f}"),
            *self._within_fact().items(),
            *super()._fit_facts()[1:],
        ]

    def _estimates(self, alpha: float) -> Estimates:
        estimates = super()._estimates(alpha)
        return replace(estimates, footer=estimates.footer | self._within_fact())


@one_blas_thread_in_methods
@filled
class PenalizedRLMResults(PenalizedResults):
    """The results of a penalized robust regression.

    $results_guide

    A robust model also has `sresid` and `weights`, which show the outliers, and `get_margeff`.

    Attributes
    ----------
    $results_attributes
    """

    @property
    def sresid(self) -> Labelled:
        """The standardized residuals: `resid` divided by the scale."""
        return self.resid / self.scale

    @property
    @lazy_in_partitions
    def weights(self) -> Labelled:
        """The weight that the robust loss gives each row, which is small for an outlier.

        For the standardized residual u, it is ``rho'(u) / u``.
        """
        data = self._data
        # Only the smoothed L1 loss learns its shape from the rows.
        loss = (
            data.sample.loss
            if getattr(data.outcome, "M", None) == "lad"
            else data.outcome.loss(data.observations)
        )
        assert isinstance(loss, RobustLoss)
        return self._labelled(loss.norm.weights(np.asarray(self.sresid)), "rows")

    def _fit_facts(self) -> list[tuple[str, str]]:
        return [("Scale", f"{self.scale:.4g}"), *super()._fit_facts()[1:]]
