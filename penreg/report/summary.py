"""The table of one fit."""

import numpy as np

from penreg._messages import whole_number
from penreg._typing import Labels
from penreg.report.estimates import (
    LEAST_SHOWN_FREQUENCY,
    Estimates,
    exponential,
    relabelled,
    rows_to_show,
    written,
    written_p,
)
from penreg.report.table import Table

_EXTRA_COLUMNS = {"adjusted_p_value": "adj. p", "frequency": "selected"}


def summary_table(
    estimates: Estimates,
    alpha: float,
    exponentiate: bool,
    standardized: bool,
    labels: Labels,
    digits: int,
    max_rows: int | None,
    title: str | None,
) -> Table:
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
        matters, hidden = (
            matters | (frame["frequency"] >= LEAST_SHOWN_FREQUENCY),
            "dropped terms selected in under 20% of the samples",
        )
    elif "selected" in frame:
        matters, hidden = (
            frame["selected"] | (frame["p_value"] < alpha),
            f"terms not selected and with p >= {alpha:g}",
        )
    shown, hidden_notes = rows_to_show(
        matters.to_numpy(), np.abs(frame.get("frequency", frame["statistic"]).to_numpy()), max_rows, hidden
    )
    names = relabelled(frame["term"], labels, everything)
    body = []
    for j, row in zip(shown, frame.iloc[shown].to_dict("records")):
        cells = [(written_p if "p_value" in name else written)(row[name], digits) for name in headers]
        if row["dropped"]:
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
