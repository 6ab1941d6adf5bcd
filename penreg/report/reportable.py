"""The tests, the table and the forest plot, for every kind of result that has estimates with intervals."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.stats.contrast import WaldTestResults

from penreg._docstrings import filled
from penreg._messages import number, whole_number
from penreg._typing import Array, Axes, Frame, Labelled, Labels
from penreg.report import plots
from penreg.report.estimates import (
    LEAST_SHOWN_FREQUENCY,
    MOST_ROWS,
    Estimates,
    exponential,
    flat,
    relabelled,
    rows_to_show,
    tidy,
    written,
    written_p,
)
from penreg.report.table import Table

_EXTRA_COLUMNS = {"adjusted_p_value": "adj. p", "fmi": "FMI", "frequency": "selected"}


def summary_table(
    estimates: Estimates, alpha: float, exponentiate: bool, standardized: bool, labels: Labels, digits: int,
    max_rows: int | None, title: str | None,
) -> Table:  # fmt: skip
    digits, everything = whole_number("digits", digits, 0), estimates.frame["term"]
    if standardized:
        estimates = estimates.standardized()
    frame, letter = estimates.frame.copy(), estimates.statistic
    headers = {"estimate": "coef", "std_error": "std err"}
    if letter:
        headers |= {"statistic": letter, "p_value": f"P>|{letter}|"}
    headers |= {name: header for name, header in _EXTRA_COLUMNS.items() if name in frame}
    bounds = ["conf_low", "conf_high"]
    if exponentiate:
        headers["ratio"] = estimates.ratio_name()
        frame[["ratio", "ratio_low", "ratio_high"]] = exponential(frame[["estimate", *bounds]].to_numpy())
        bounds = ["ratio_low", "ratio_high"]
    headers |= dict(zip(bounds, (f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")))

    matters, hidden = ~frame["dropped"], "dropped terms"
    if "frequency" in frame:
        matters = matters | (frame["frequency"] >= LEAST_SHOWN_FREQUENCY)
        hidden = "dropped terms selected in under 20% of the samples"
    elif "selected" in frame:
        matters = frame["selected"] | (frame["p_value"] < alpha)
        hidden = f"terms not selected and with p >= {alpha:g}"
    shown, hidden_notes = rows_to_show(
        matters.to_numpy(), np.abs(frame.get("frequency", frame["statistic"]).to_numpy()), max_rows, hidden
    )
    names = relabelled(frame["term"], labels, everything)
    body = []
    for j, row in zip(shown, frame.iloc[shown].to_dict("records")):
        cells = [(written_p if "p_value" in name else written)(row[name], digits) for name in headers]
        if row.get("at_bound"):
            cells = [cells[0], "at bound", *(cell if cell != "-" else "" for cell in cells[2:])]
        elif row["dropped"]:
            cells = ["0 (-)", *("" if cell == "-" or "frequency" not in row else cell for cell in cells[1:])]
        body.append([names[j], *cells])
    notes = [*hidden_notes, *estimates.notes, *filter(None, [estimates.caveat])]
    return Table(
        estimates.title if title is None else title,
        ["", *headers.values()],
        body,
        frame,
        estimates.facts,
        [],
        notes,
    )


class Reportable:
    def _estimates(self, alpha: float) -> Estimates:
        raise NotImplementedError

    def _test_error(self, test: Frame) -> tuple[float, float] | None:
        """The mean error on other rows and its standard error, for a result that predicts."""
        return None

    def __repr__(self) -> str:
        return self.summary().as_text()

    @filled
    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool | None = None, standardized: bool = False,
        labels: Labels = None, digits: int = 3, max_rows: int | None = MOST_ROWS, title: str | None = None,
    ) -> Table:  # fmt: skip
        """Make a table of the estimates, with their standard errors and intervals.

        Facts about the fit stand above the table. The notes below it say how to read the intervals,
        and repeat any warnings. A dropped coefficient is shown as ``0 (-)``, except in a table of
        debiased estimates.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        $exponentiate
        $standardized
        $labels
        $digits_rows_and_title

        Returns
        -------
        Table
            It prints as text, shows as HTML in a notebook, and exports to LaTeX and other forms.

        See Also
        --------
        penreg.compare : Several fits side by side.

        Examples
        --------
        >>> import penreg
        >>> res = penreg.ols("stack_loss ~ .", penreg.datasets.load("stackloss")).fit("bic")
        >>> print(res.summary(digits=2))
        Penalized least squares
        ===================================================================
        Response:      stack_loss        Penalty:    SCAD(a=3.7)
        Observations:  21                Lambda:     1.05 (BIC)
        R-squared:     0.909             Method:     LQA
        AIC, BIC:      111.714, 114.848  Selected:   2 of 3 (edf 3.00)
        Covariance:    sandwich          Converged:  yes (optimality ...)
        -------------------------------------------------------------------
                       coef   std err        z    P>|z|   [0.025   0.975]
        -------------------------------------------------------------------
        Intercept    -50.36      4.01   -12.55   <0.001   -58.22   -42.49
        air_flow       0.67      0.17     4.03   <0.001     0.34     1.00
        water_temp     1.30      0.46     2.79    0.005     0.39     2.20
        acid_conc     0 (-)
        ===================================================================
        Standard errors take the selection as given; debiased() allows for it.
        """
        estimates = self._estimates(number("alpha", alpha, 0, 1))
        exponentiate = estimates.exponentiate if exponentiate is None else exponentiate
        return summary_table(estimates, alpha, exponentiate, standardized, labels, digits, max_rows, title)

    @filled
    def plot(
        self, ax: Axes | None = None, *, alpha: float = 0.05, exponentiate: bool | None = None,
        standardized: bool = False, labels: Labels = None, max_rows: int = MOST_ROWS,
    ) -> Axes:  # fmt: skip
        """Draw a forest plot of the estimates and their intervals, without the intercept.

        Parameters
        ----------
        $ax
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        $exponentiate
        $standardized
        $labels
        max_rows : int, default 40
            The most terms to draw. A larger model leaves out its dropped terms and then, where
            there are tests, the least significant.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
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
        """The test statistics: each estimate divided by its standard error."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._labelled(np.divide(*self._tested()[:2]))

    @property
    def pvalues(self) -> Labelled:
        """The two-sided p-values for the hypotheses that each true value is 0.

        Only those of ``debiased()`` allow for the selection. All others take it as given, and are
        NaN for a dropped coefficient.
        """
        lower, df = -np.abs(flat(self.tvalues)), self._tested()[2]
        return self._labelled(2 * (special.ndtr(lower) if df is None else special.stdtr(df, lower)))

    def conf_int(self, alpha: float = 0.05) -> Labelled:
        """Give confidence intervals: each estimate plus or minus a multiple of its standard error.

        Only those of ``debiased()`` allow for the selection. All others take it as given, and are
        NaN for a dropped coefficient.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        DataFrame or ndarray
            A row for each estimate, with the lower limit in column 0 and the upper in column 1.
        """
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
