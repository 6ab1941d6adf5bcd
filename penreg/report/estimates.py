"""What tables and plots need to know of a fit, and how its numbers are written."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from penreg._messages import unknown
from penreg._typing import Array, Labelled, Labels

MOST_ROWS = 40
LEAST_SHOWN_FREQUENCY = 0.2  # a long table leaves out the terms that resampling selects less often
_SCALED = ["estimate", "std_error", "conf_low", "conf_high"]

ABSORBED = "Absorbed: "  # how the key of a footer's line on one fixed effect starts
POOLED = ", Rubin's rules"  # how the label of a covariance that allows for imputation ends


@dataclass(frozen=True, eq=False)
class Estimates:
    """`frame` has the columns term, estimate, std_error, statistic, p_value, conf_low, conf_high, dropped."""

    frame: pd.DataFrame
    sd: Array  # of each term's column; NaN for the intercept
    title: str = ""
    statistic: str = "z"
    ratio: str | None = None  # what exp(estimate) is called, if it means anything
    facts: list[tuple[str, str]] = field(default_factory=list)
    footer: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    caveat: str = ""
    exponentiate: bool = False  # by default
    has_labels: bool = True  # whether the data had, so that numbers are given as pandas objects
    index: pd.MultiIndex | None = None  # the class and the column of each term, in a multinomial model

    def labelled(self, values: Array) -> Labelled:
        """A copy of values that have a row for each term."""
        if self.index is not None:
            return by_class(values.copy(), self.index, self.has_labels)
        kind = pd.Series if values.ndim == 1 else pd.DataFrame
        return kind(values.copy(), index=self.frame["term"].tolist()) if self.has_labels else values.copy()

    def of_terms(self, rows: Array) -> "Estimates":
        index = None if self.index is None else self.index[rows]
        return replace(
            self, frame=self.frame.iloc[rows].reset_index(drop=True), sd=self.sd[rows], index=index
        )

    def standardized(self) -> "Estimates":
        predictors = ~np.isnan(self.sd)
        frame = self.frame[predictors].reset_index(drop=True)
        frame[_SCALED] = frame[_SCALED].to_numpy() * self.sd[predictors, None]
        notes = [*self.notes, "Coefficients are per standard deviation of their columns."]
        return replace(self, frame=frame, sd=self.sd[predictors], notes=notes)

    def ratio_name(self) -> str:
        if self.ratio is None:
            raise ValueError(
                "exponentiate=True needs a log, logit or complementary log-log link, or a Cox model. Of the "
                "ordinal models, only that with the logit link has odds ratios."
            )
        return self.ratio


def by_class(values: Array, index: pd.MultiIndex, has_labels: bool) -> Labelled:
    """One value for each coefficient as a column for each class; a table of them keeps its rows."""
    if values.ndim == 2:
        return pd.DataFrame(values, index) if has_labels else values
    classes, columns = (list(index.unique(level)) for level in range(2))
    table = values.reshape(len(classes), -1).T
    return pd.DataFrame(table, columns, classes) if has_labels else table


def flat(values: Labelled) -> Array:
    """One value for each coefficient, in their own order, from what `Estimates.labelled` gives."""
    return np.ravel(np.asarray(values, dtype=float), "F")


def ratio_name(family: object, link: object) -> str | None:
    """What exp(coefficient) is called under a statsmodels family and link."""
    if (name := type(link).__name__.lower()) == "log":
        names = {"Binomial": "risk ratio", "Poisson": "rate ratio", "NegativeBinomial": "rate ratio"}
        return names.get(type(family).__name__, "mean ratio")
    return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(name)


def tidy(terms: Iterable[Hashable], *numbers: Labelled, dropped: Array | bool = False) -> pd.DataFrame:
    names = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"]
    columns = {name: flat(values) for name, values in zip(names, numbers)}
    return pd.DataFrame({"term": list(terms), **columns, "dropped": dropped})


def relabelled(terms: Iterable[Hashable], labels: Labels, others: Iterable[Hashable] = ()) -> list[str]:
    known = [*terms, *others]
    for name in set(labels or ()) - set(known):
        raise ValueError(unknown("term in labels:", name, known))
    return [str((labels or {}).get(term, term)) for term in terms]


def written(value: float, digits: int) -> str:
    """With `digits` decimals, unless that would show a nonzero number as 0 or run very long."""
    if math.isnan(value):
        return "-"
    if value != 0 and abs(value) < 10.0**-digits:
        return f"{value:#.2g}"
    return f"{value:.{digits}e}" if abs(value) >= 1e8 else f"{value + 0.0:.{digits}f}"


def written_p(value: float, digits: int) -> str:
    digits = max(digits, 3)
    return f"<{10.0**-digits:.{digits}f}" if value < 10.0**-digits else written(value, digits)


def exponential(values: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(values)


def rows_to_show(matters: Array, strength: Array, most: int | None, what: str) -> tuple[Array, list[str]]:
    """All the rows of a short table; of a long one, those that matter, with a count of the rest."""
    if most is None or len(matters) <= most:
        return np.arange(len(matters)), []
    shown = np.flatnonzero(matters)
    notes = [f"Not shown: {len(matters) - len(shown)} {what}."] if len(shown) < len(matters) else []
    if len(shown) > 5 * most:
        notes.append(
            f"Not shown either: the {len(shown) - 5 * most} weakest of the rest. max_rows=None shows all."
        )
        shown = np.sort(shown[np.argsort(-np.nan_to_num(strength[shown]), kind="stable")[: 5 * most]])
    return shown, notes
