"""Keeping the status, the weights and the like from also entering as predictors under `.`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from penreg.design import columns
from penreg.design.formula.terms import Expression
from penreg.design.rows import Rows, parts_of

_MOST_STATUS_CODES = 10  # a column with more values could match the status just by being so fine
_LEAST_ROWS = 20  # in fewer, some column may well match the status by chance


def columns_behind(row_arguments: dict[str, Any], rows: Rows) -> tuple[list[Hashable], dict[Hashable, str]]:
    """The columns that the arguments are, and the ones that they were only computed from.

    A Series keeps its column's name through a comparison or a log. Whatever a status was computed
    from gives the outcome away, while a weight such as 1 / x is no reason to leave x out.
    """
    assert rows.frame is not None
    same, related = [], {}
    for what, given in row_arguments.items():
        for part in map(columns.to_pandas, parts_of(what, given, rows)):
            name = part if isinstance(part, str) else getattr(part, "name", None)
            if name is None or name not in rows.frame:
                continue
            if (
                what == "status"
                or isinstance(part, str)
                or _is_the_column(what, part, rows.frame[name], rows)
            ):
                same.append(name)
            else:
                related[name] = what
    return same, related


def _is_the_column(what: str, given: pd.Series, column: pd.Series, rows: Rows) -> bool:
    return np.array_equal(rows.column(what, given).dropna(), rows.column(what, column).dropna())


def notes_on_leaks(
    by_dot: list[Hashable], related: dict[Hashable, str], status: pd.Series | None, frame: pd.DataFrame
) -> list[str]:
    def remedy(name: Hashable) -> str:
        code = Expression(str(name), name).code
        return f"Remove it with '- {code}', or name it in the formula if it is meant."

    sources = [] if status is None else _status_sources(status, frame, by_dot)
    return [
        *(
            f"Separation: the status can be read off {x!r}, which '.' makes a predictor. {remedy(x)}"
            for x in sources
        ),
        *(
            f"'.' makes {x!r} a predictor, although the {related[x]} seems to be computed from it. "
            f"{remedy(x)}"
            for x in by_dot
            if x in related
        ),
    ]


def _status_sources(status: pd.Series, frame: pd.DataFrame, names: list[Hashable]) -> list[Hashable]:
    """The columns of a few codes from which the status can be read off."""
    events = pd.factorize(status)[0]
    if len(events) < _LEAST_ROWS or events.max() < 1:
        return []
    found = []
    for name, head in zip(names, frame.iloc[:_LEAST_ROWS][names].to_numpy().T):
        if len(pd.unique(head)) <= _MOST_STATUS_CODES:
            codes, levels = pd.factorize(frame[name], use_na_sentinel=False)
            pairs = np.unique(codes * (events.max() + 2) + events)
            found += [name] * (len(pairs) == len(levels) <= _MOST_STATUS_CODES)
    return found
