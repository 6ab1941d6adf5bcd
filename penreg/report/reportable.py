"""The tests, the table and the forest plot, for every kind of result that has estimates with intervals."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.stats.contrast import WaldTestResults

from penreg._messages import number
from penreg._typing import Array, Axes, Frame, Labelled, Labels
from penreg.report import plots
from penreg.report.estimates import MOST_ROWS, Estimates, tidy
from penreg.report.summary import summary_table
from penreg.report.table import Table


class Reportable:
    def _estimates(self, alpha: float) -> Estimates:
        raise NotImplementedError

    def _test_error(self, test: Frame) -> tuple[float, float] | None:
        """The mean error on other rows and its standard error, for a result that predicts."""
        return None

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


class Tested(Reportable):
    """Estimates with standard errors, and the t or z tests that follow from them."""

    def _tested(self) -> tuple[Array, Array, Array | float | None]:
        """The estimates, their errors, and the degrees of freedom; None for the normal distribution."""
        raise NotImplementedError

    def _labelled(self, values: Array) -> Labelled:
        return values

    @property
    def tvalues(self) -> Labelled:
        """The estimates over their standard errors."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._labelled(np.divide(*self._tested()[:2]))

    @property
    def pvalues(self) -> Labelled:
        """Two-sided p-values."""
        lower, df = -np.abs(np.asarray(self.tvalues)), self._tested()[2]
        return self._labelled(2 * (special.ndtr(lower) if df is None else special.stdtr(df, lower)))

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """The limits of 1 - `alpha` intervals, a row for each estimate."""
        (estimates, errors, df), tail = self._tested(), number("alpha", alpha, 0, 1) / 2
        half = -(special.ndtri(tail) if df is None else special.stdtrit(df, tail)) * errors
        return self._labelled(np.column_stack([estimates - half, estimates + half]))

    def _tidy(self, terms: Iterable[Hashable], alpha: float, dropped: Array | bool = False) -> pd.DataFrame:
        limits = np.asarray(self.conf_int(alpha)).T
        return tidy(terms, *self._tested()[:2], self.tvalues, self.pvalues, *limits, dropped=dropped)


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
