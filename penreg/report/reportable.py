"""The table and the forest plot, for every kind of result that has estimates with intervals."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.stats.contrast import WaldTestResults

from penreg._messages import number
from penreg._typing import Axes, Labels
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates
from penreg.report.summary import summary_table
from penreg.report.table import Table


class Reportable:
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
        labels: Labels = None,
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
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        exponentiate = estimates.exponentiate if exponentiate is None else exponentiate
        return summary_table(estimates, alpha, exponentiate, standardized, labels, digits, max_rows, title)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        alpha: float = 0.05,
        exponentiate: bool | None = None,
        standardized: bool = False,
        labels: Labels = None,
        max_rows: int = MOST_ROWS,
    ) -> Axes:
        """A forest plot of the estimates and their intervals, without the intercept."""
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        exponentiate = estimates.exponentiate if exponentiate is None else exponentiate
        return plots.forest(ax, estimates, alpha, exponentiate, standardized, labels, max_rows)


def term_tests(
    tests: dict[Hashable, tuple[float, int]], df_denom: float | list[float] | None
) -> WaldTestResults:
    """Chi-squared tests or, given denominator degrees of freedom, F tests."""
    table = pd.DataFrame(list(tests.values()), list(tests), ["statistic", "df_constraint"])
    if df_denom is None:
        table.insert(1, "pvalue", stats.chi2.sf(table["statistic"], table["df_constraint"]))
        return WaldTestResults(None, "chi2", None, table=table)
    table["statistic"] /= table["df_constraint"]
    pvalues = stats.f.sf(table["statistic"], table["df_constraint"], np.minimum(df_denom, 1e10))
    table.insert(1, "pvalue", pvalues)
    return WaldTestResults(None, "F", None, table=table.assign(df_denom=df_denom))
