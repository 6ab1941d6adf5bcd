"""What the summary says of the method's assumptions, and of signs that they fail."""

import numpy as np

from penreg.inference.wide.pilot import Pilot
from penreg.solvers.problem import Problem

# The fewest in docs/coverage.md's designs are about 70 rows and 30 events.
_FEW_ROWS, _FEW_EVENTS = 40, 20
_LEAST_DEVIANCE_LEFT = 0.25  # of the empty model's; with less, most fitted risks are near 0 or 1
_LEAST_RETAINED = 0.75  # with less, the lasso has used up a quarter of the information


def about_widening(pilot: Pilot, widenings: list[float]) -> list[str]:
    count = len(pilot.span.components)
    text = "The columns are too many to fit them all, so the method assumes that few have large effects."
    if count:
        text += f" It adjusts for {count} common factor{'s' * (count > 1)} of the columns."
    if widenings and (percent := 100 * (np.sqrt(np.median(widenings)) - 1)) >= 0.5:
        text += f" To allow for effects that it missed, a typical error is widened by {percent:.0f}%."
    return [text]


def about_pilot(pilot: Pilot, problem: Problem) -> list[str]:
    likelihood, cautions = problem.likelihood, []
    events, rows = likelihood.event_count(), likelihood.net_nobs - len(problem.free)
    loss, eta = pilot.span.metric.loss, pilot.span.metric.eta
    if loss.shifts_with_eta and np.abs(loss.y - loss.with_offset(eta)).max() <= 1e-9 * np.ptp(loss.y):
        cautions.append(
            "Caution: the response is fitted exactly, so the errors and p-values are mere rounding."
        )
    elif rows < _FEW_ROWS or (events is not None and events < _FEW_EVENTS):
        what = f"{rows:g} spare rows" if rows < _FEW_ROWS else f"{events:g} events"
        cautions.append(
            f"Caution: {what} are too few to find the columns that matter among {problem.n_predictors}, so "
            "the intervals are only a rough guide."
        )
    elif loss.has_events and loss.plain.evaluate(eta)[0] < _LEAST_DEVIANCE_LEFT * problem.null.value:
        cautions.append(
            "Caution: a few columns predict the outcome almost perfectly. The estimates then rest on the few "
            "rows that are in doubt, and the intervals are only a rough guide."
        )
    elif pilot.is_crowded or pilot.retained_share < _LEAST_RETAINED:
        cautions.append(
            "Caution: the response seems to depend on more columns than these data can tell apart. Their "
            "effects may then bias the estimates by more than the intervals allow for."
        )
    return cautions
