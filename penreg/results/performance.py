"""What `results.evaluate()` and `results.validate()` return."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from penreg._docstrings import filled
from penreg._messages import number, whole_number
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Axes
from penreg.fitting.performance import Performance
from penreg.report import plots
from penreg.report.estimates import Estimates, written
from penreg.report.table import Table

_LABELS = {
    "deviance": "Mean deviance",
    "rmse": "RMSE",
    "r2": "R-squared",
    "c": "C statistic",
    "brier": "Brier score",
    "calibration_slope": "Calibration slope",
    "calibration_intercept": "Calibration intercept",
}
_PLOTTED = {
    "numbers": ("predicted {}", "observed mean"),
    "quantile": ("predicted quantile of {}", "observed quantile"),
    "binary": ("predicted probability", "observed share"),
    "classes": ("predicted probability", "observed share"),
    "survival": ("predicted risk by time {1:g}", "observed risk (Kaplan-Meier)"),
}


def _limits(name: str, value: float, half: float) -> Array:
    """On a scale where the measure is not bounded, so that the limits stay in its range."""
    both = np.array([-half, half])
    if name == "c" and 0 < value < 1:
        return special.expit(special.logit(value) + both / (value * (1 - value)))
    if name == "r2" and value < 1:
        return 1 - (1 - value) * np.exp(-both / (1 - value))
    return (
        value * np.exp(both / value) if name in ("deviance", "rmse", "brier") and value > 0 else value + both
    )


@one_blas_thread_in_methods
class _Measured:
    _title, _estimate, _caveat = "", "", ""

    def __init__(self, fit: Estimates, performance: Performance) -> None:
        self._fit_title, self._performance = fit.title, performance
        self._facts, self._names = [*fit.facts, *performance.facts], list(performance.names)
        self.notes, self.horizon = tuple(performance.notes), performance.horizon

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _columns(self) -> dict[str, Array]:
        raise NotImplementedError

    def _multiple(self, alpha: float, df: Array | float) -> Array:
        return -special.stdtrit(df, number("alpha", alpha, 0, 1) / 2)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the measures; after a validation, of the corrected ones."""
        scores = self._performance.scores
        return pd.Series(np.where(np.isfinite(scores.values), scores.errors, np.nan), self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give intervals for how well this fit predicts new rows.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        pandas.DataFrame
            A row for each measure, with the lower limit in column 0 and the upper in column 1.
        """
        halves = self._multiple(alpha, self._performance.df) * self.bse.to_numpy()
        with np.errstate(all="ignore"):
            return pd.DataFrame(
                map(_limits, self._names, self._performance.scores.values, halves), self._names
            )

    def summary(self, alpha: float = 0.05, *, digits: int = 3, title: str | None = None) -> Table:
        """Make a table of the measures, with their standard errors and intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        digits : int, default 3
            The number of decimals.
        title : str, optional
            A title in place of the model's.

        Returns
        -------
        Table
            It prints as text, shows as HTML in a notebook, and exports to LaTeX and other forms.
        """
        digits, columns, limits = whole_number("digits", digits, 0), self._columns(), self.conf_int(alpha)
        frame = pd.DataFrame(columns, self._names).assign(
            std_error=self.bse, conf_low=limits[0], conf_high=limits[1]
        )
        numbers = frame.to_numpy()
        # An intercept that is 0 by construction is so only to the solver's tolerance.
        numbers = np.where(np.abs(numbers) < 1e-5 * self.bse.to_numpy()[:, None], 0.0, numbers)
        body = [
            [_LABELS[name], *(written(x, digits) for x in row)] for name, row in zip(self._names, numbers)
        ]
        header = ["", *columns, "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        title = f"{self._fit_title}: {self._title}" if title is None else title
        frame = frame.rename_axis("measure").reset_index()
        return Table(title, header, body, frame, self._facts, [], [*self.notes, self._caveat])

    @filled
    def plot_calibration(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Plot what was observed against what was predicted, in up to ten groups of rows.

        The rows are grouped by their predictions, and a well calibrated model lies on the diagonal.
        A Cox model shows the risk of an event by the horizon. Classes and grades have a curve each.
        After a validation the curve is corrected for optimism, and the apparent one is grey.

        Parameters
        ----------
        $ax
        alpha : float, default 0.05
            The bars have the level ``1 - alpha``, so the default gives 95%.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        found = self._performance
        scores, apparent = found.scores, found.apparent
        if found.kind == "survival" and found.horizon is None:
            raise ValueError(
                "There are no predicted risks to plot, since new strata have no baseline hazard."
            )
        half = self._multiple(alpha, np.min(np.nan_to_num(found.df, nan=np.inf))) * scores.observed_errors
        curves = np.array([scores.predicted, scores.observed, scores.observed - half, scores.observed + half])
        if found.kind not in ("numbers", "quantile"):
            curves[1:] = curves[1:].clip(0, 1)
        names = [self._estimate] if found.classes is None else [str(each) for each in found.classes]
        grey = (
            None if apparent is None or found.classes else np.vstack([apparent.predicted, apparent.observed])
        )
        across, up = _PLOTTED[found.kind]
        across = across.format(dict(self._facts)["Response"], found.horizon)
        return plots.calibration(ax, list(zip(names, curves.swapaxes(0, 1))), grey, across, up)


@one_blas_thread_in_methods
class Evaluation(_Measured):
    """How well a fit predicts rows that it was not fitted to.

    The results' ``evaluate`` method returns it, and describes the measures. Read it with `summary`,
    `table` or `plot_calibration`.

    Attributes
    ----------
    horizon : float or None
        The time of a Cox model's Brier score and calibration plot.
    notes : tuple of str
        The warnings and remarks, which the summary also prints.
    """

    _title, _estimate = "evaluation on test rows", "test rows"
    _caveat = "The intervals allow for the sampling of the test rows, and take the fit as given."

    def _columns(self) -> dict[str, Array]:
        return {"estimate": self._performance.scores.values}

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each measure.

        Its columns are "estimate", "std_error", and the 95% limits "conf_low" and "conf_high".
        """
        return self.summary().to_frame().set_index("measure").rename_axis(None)


@one_blas_thread_in_methods
class InternalValidation(_Measured):
    """How well a fit can be expected to predict new rows, judged from its own data.

    The results' ``validate`` method returns it. Read it with `summary`, `table` or
    `plot_calibration`.

    Attributes
    ----------
    horizon : float or None
        The time of a Cox model's Brier score and calibration plot.
    notes : tuple of str
        The warnings and remarks, which the summary also prints.
    """

    _title, _estimate = "internal validation", "corrected"
    _caveat = (
        "The corrected values estimate how well new rows will be predicted; the intervals are for those."
    )

    def _columns(self) -> dict[str, Array]:
        apparent, corrected = self._performance.apparent, self._performance.scores.values
        assert apparent is not None
        with np.errstate(invalid="ignore"):
            return {
                "apparent": apparent.values,
                "optimism": apparent.values - corrected,
                "corrected": corrected,
            }

    @property
    def table(self) -> pd.DataFrame:
        """A DataFrame with a row for each measure, and the columns "apparent", "optimism" and "corrected".

        The apparent value is the fit's on its own rows, and the corrected one is that less the optimism.
        """
        return pd.DataFrame(self._columns(), self._names)
