"""Several fits side by side, as in Fan and Li's Tables 1 and 2."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Results
from statsmodels.genmod import families

from penreg._docstrings import filled
from penreg._messages import whole_number
from penreg._typing import Array, Frame, Labels
from penreg.design.columns import to_pandas
from penreg.report import estimates as numbers
from penreg.report.estimates import Estimates, written
from penreg.report.reportable import Reportable
from penreg.report.table import Table

_STARS = {0.001: "***", 0.01: "**", 0.05: "*"}


def _of_statsmodels(fit: Results, name: str) -> Estimates:
    if (
        not all(hasattr(fit, member) for member in ("params", "bse", "conf_int", "model"))
        or np.ndim(fit.params) != 1
    ):
        raise TypeError(
            f"{name!r} is a {type(fit).__name__}; compare takes fitted results of penreg or statsmodels."
        )
    model, count = fit.model, len(fit.params)
    terms = fit.params.index if isinstance(fit.params, pd.Series) else model.exog_names
    sd = np.full(count, np.nan)
    if getattr(model, "exog", None) is not None:
        varies = np.ptp(model.exog, axis=0) > 0
        sd[: len(varies)] = np.where(varies, np.std(model.exog, axis=0), np.nan)
    frame = numbers.tidy(terms, fit.params, fit.bse, fit.tvalues, fit.pvalues, *np.asarray(fit.conf_int()).T)
    discrete = {
        "Logit": "odds ratio",
        "Poisson": "rate ratio",
        "NegativeBinomial": "rate ratio",
        "PHReg": "hazard ratio",
    }
    family = getattr(model, "family", None)
    ratio = discrete.get(type(model).__name__) or numbers.ratio_name(family, getattr(family, "link", None))
    nobs = getattr(fit, "nobs", None) or len(model.endog)
    return Estimates(frame, sd, ratio=ratio, footer={"Observations": f"{nobs:.10g}"})


def _statsmodels_test_errors(fit: Results, test: Frame, name: str) -> Array:
    model, test = fit.model, to_pandas(test)
    if isinstance(test, tuple):
        y, exog = map(to_pandas, test)
    elif model.endog_names in list(test.columns):
        y, exog = test[model.endog_names], test if hasattr(model, "formula") else test[model.exog_names]
    else:
        raise ValueError(f"The test data have no column {model.endog_names!r}, the response of {name!r}.")
    if any(getattr(model, shift, None) is not None for shift in ("offset", "exposure")):
        raise ValueError(
            f"{name!r} has an offset that statsmodels would leave out; fit it with penreg at lam=0."
        )
    discrete = {"Logit": families.Binomial, "Probit": families.Binomial, "Poisson": families.Poisson}
    family = getattr(model, "family", None) or discrete.get(type(model).__name__, families.Gaussian)()
    errors = family.resid_dev(np.asarray(y, dtype=float), np.asarray(fit.predict(exog), dtype=float)) ** 2
    return errors[~np.isnan(errors)]


def _test_rows(fit: Reportable | Results, test: Frame, name: str, digits: int) -> dict[str, str]:
    if isinstance(fit, Reportable):
        if (found := fit._test_error(test)) is None:
            return {}
        mean, error = found
    else:
        errors = _statsmodels_test_errors(fit, test, name)
        mean, error = errors.mean(), errors.std(ddof=1) / np.sqrt(len(errors))
    return {"Test error": written(mean, digits), "Std error": written(error, digits)}


def _cell(row: dict[str, Any], digits: int, exponentiate: bool, stars: bool) -> str:
    if row.get("at_bound") is True:
        return f"{written(row['ratio' if exponentiate else 'estimate'], digits)} (at bound)"
    if row["dropped"]:
        return "1 (-)" if exponentiate else "0 (-)"
    mark = next((mark for level, mark in _STARS.items() if row["p_value"] < level), "") if stars else ""
    if not exponentiate:
        return f"{written(row['estimate'], digits)}{mark} ({written(row['std_error'], digits)})"
    ratio, low, high = (written(row[name], digits) for name in ("ratio", "ratio_low", "ratio_high"))
    return f"{ratio}{mark} [{low}, {high}]"


@filled
def compare(
    fits: Mapping[Any, Reportable | Results] | Sequence[Reportable | Results], *, test: Frame = None,
    exponentiate: bool = False, standardized: bool = False, stars: bool = False, labels: Labels = None,
    digits: int = 2, max_rows: int | None = numbers.MOST_ROWS, title: str = "",
) -> Table:  # fmt: skip
    """Set several fits side by side, with "estimate (standard error)" in each cell.

    A term that a fit dropped is shown as ``0 (-)``, and one that its model lacks is left blank.

    Parameters
    ----------
    fits : dict or list
        The fits, by the names that head their columns; those in a list are numbered. Each may
        be penreg's results, debiased or bootstrap results, or statsmodels' results.
    test : data frame, tuple or Validation, optional
        Other rows, on which to add each fit's mean deviance with its standard error. For a
        linear or robust model that is the mean squared error. Give a data frame for formula
        models, and ``(endog, exog)`` for models that were built from arrays. Debiased and
        bootstrap results do not predict, so their cells stay blank.
    exponentiate : bool, default False
        Whether to show odds, rate or hazard ratios instead, with 95% intervals. Every fit then
        needs a log, logit or complementary log-log link, or to be a Cox model.
    $standardized
    stars : bool, default False
        Whether to mark p-values below 0.05, 0.01 and 0.001 with one, two and three stars.
    $labels
    digits : int, default 2
        The number of decimals. A small number is never rounded to 0.
    max_rows : int or None, default 40
        With more terms than this, those that every fit drops are counted and not shown. None
        shows them all.
    title : str, default ""
        A title for the table.

    Returns
    -------
    Table
        It prints as text, shows as HTML in a notebook, and exports to LaTeX and other forms.

    Examples
    --------
    >>> import penreg
    >>> model = penreg.ols("stack_loss ~ .", penreg.datasets.load("stackloss"))
    >>> print(penreg.compare({"OLS": model.fit(0), "SCAD": model.fit("bic")}))
    ============================================
                             OLS            SCAD
    --------------------------------------------
    Intercept      -39.92 (6.41)   -50.36 (4.01)
    air_flow         0.72 (0.16)     0.67 (0.17)
    water_temp       1.30 (0.45)     1.30 (0.46)
    acid_conc       -0.15 (0.09)           0 (-)
    --------------------------------------------
    Observations              21              21
    Selected                   3               2
    Lambda                     0            1.05
    edf                     4.00            3.00
    ============================================
    Standard errors are in parentheses.
    Standard errors take the selection as given; debiased() allows for it.
    """
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise TypeError("fits must be a dict or a list that holds at least one fitted result.")
    named = fits.items() if isinstance(fits, Mapping) else [(f"({j})", fit) for j, fit in enumerate(fits, 1)]
    digits = whole_number("digits", digits, 0)
    names, views, frames, footers = [], [], [], []
    for key, fit in named:
        view = fit._estimates(0.05) if isinstance(fit, Reportable) else _of_statsmodels(fit, key)
        view = view.standardized() if standardized else view
        frame = view.frame.copy()
        if exponentiate:
            view.ratio_name()
            logs = frame[["estimate", "conf_low", "conf_high"]].to_numpy()
            frame[["ratio", "ratio_low", "ratio_high"]] = numbers.exponential(logs)
        frame.insert(0, "model", [key] * len(frame))
        names.append(str(key))
        views.append(view)
        frames.append(frame)
        footers.append(view.footer | ({} if test is None else _test_rows(fit, test, key, digits)))
    if any((frame["term"] == "Intercept").any() for frame in frames):
        for frame, view in zip(frames, views):
            frame.loc[(frame["term"] == "const") & np.isnan(view.sd), "term"] = "Intercept"
    long = pd.concat(frames, ignore_index=True)
    by_term = long.assign(kept=~long["dropped"], strength=long["statistic"].abs()).groupby("term", sort=False)
    overall = by_term[["kept", "strength"]].max()
    shown, notes = numbers.rows_to_show(
        overall["kept"].to_numpy(), overall["strength"].to_numpy(), max_rows, "terms that every fit drops"
    )
    terms = overall.index[shown]
    written_terms = numbers.relabelled(overall.index, labels, ["Intercept", "const"])
    cells = [
        {
            row["term"]: _cell(row, digits, exponentiate, stars)
            for row in frame[frame["term"].isin(terms)].to_dict("records")
        }
        for frame in frames
    ]
    body = [[written_terms[j], *(column.get(term, "") for column in cells)] for j, term in zip(shown, terms)]
    absorbed = dict.fromkeys(key for each in footers for key in each if key.startswith(numbers.ABSORBED))
    order = [
        *absorbed,
        "Observations",
        "Imputations",
        "Selected",
        "Lambda",
        "edf",
        "Within R-squared",
        "Alpha",
    ]
    order += ["Test error", "Std error"]
    footer = [
        [key, *(each.get(key, "") for each in footers)]
        for key in order
        if any(key in each for each in footers)
    ]
    notes += _notes(names, views, exponentiate, stars)
    return Table(title, ["", *names], body, long, [], footer, notes)


def _notes(names: list[str], views: list[Estimates], exponentiate: bool, stars: bool) -> list[str]:
    kinds = " and ".join(dict.fromkeys(f"{view.ratio}s" for view in views))
    notes = [
        f"Cells are {kinds} with 95% intervals." if exponentiate else "Standard errors are in parentheses."
    ]
    notes += ["; ".join(f"{mark} p < {level}" for level, mark in reversed(_STARS.items())) + "."] * stars
    said_by: dict[str, list[str]] = {}
    for name, view in zip(names, views):
        for note in filter(None, [*view.notes, view.caveat]):
            said_by.setdefault(note, []).append(name)
    return notes + [
        note if len(who) == len(names) else f"{', '.join(who)}: {note}" for note, who in said_by.items()
    ]
