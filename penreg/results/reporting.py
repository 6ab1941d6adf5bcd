"""The table and the forest plot, for every kind of result that has estimates with intervals."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import WaldTestResults

from penreg._messages import number
from penreg._typing import Array
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates
from penreg.report.summary import summary_table
from penreg.report.table import Table


class Reportable:
    _exponentiates = False

    def _estimates(self, alpha: float) -> Estimates:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.summary().as_text()

    def summary(
        self,
        alpha: float = 0.05,
        *,
        exponentiate: bool | None = None,
        standardized: bool = False,
        labels: Mapping[Hashable, Any] | None = None,
        digits: int = 3,
        max_rows: int | None = MOST_ROWS,
        title: str | None = None,
    ) -> Table:
        """The table of estimates, with 1 - alpha intervals.

        exponentiate : add odds, rate or hazard ratios, and give the intervals for them. On for Cox models.
        standardized : show coefficients per standard deviation of their columns.
        labels : new names for terms.
        max_rows : a model with more terms shows only those that matter. None shows all.
        """
        exponentiate = self._exponentiates if exponentiate is None else exponentiate
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        return summary_table(estimates, alpha, exponentiate, standardized, labels, digits, max_rows, title)

    def plot(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        exponentiate: bool | None = None,
        standardized: bool = False,
        labels: Mapping[Hashable, Any] | None = None,
        max_rows: int = MOST_ROWS,
    ) -> Any:
        """A forest plot of the estimates and their intervals, without the intercept."""
        exponentiate = self._exponentiates if exponentiate is None else exponentiate
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        return plots.forest(ax, estimates, alpha, exponentiate, standardized, labels, max_rows)


def wald_statistic(estimates: Array, covariance: Array) -> tuple[float, int]:
    """The statistic and its degrees of freedom; NaN where there is no variance to test against."""
    sd = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    if len(sd) == 0 or not (sd > 0).all():
        return np.nan, len(sd)
    spread, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
    kept = spread > 1e-10
    return float(((estimates / sd) @ axes[:, kept]) ** 2 @ (1 / spread[kept])), int(kept.sum())


def term_tests(tests: dict[Hashable, tuple[float, int]], df_denom: Any) -> WaldTestResults:
    """Chi-squared tests or, given denominator degrees of freedom, F tests."""
    table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df_constraint"])
    if df_denom is None:
        table.insert(1, "pvalue", stats.chi2.sf(table["statistic"], table["df_constraint"]))
        return WaldTestResults(None, "chi2", None, table=table)
    table["statistic"] /= table["df_constraint"]
    table.insert(
        1, "pvalue", stats.f.sf(table["statistic"], table["df_constraint"], np.minimum(df_denom, 1e10))
    )
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=df_denom))
