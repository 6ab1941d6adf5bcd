"""Plots. Each draws on the matplotlib Axes that it is given, or on a new one, and returns it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array, Axes, Labels
from penreg.report.estimates import Estimates, exponential, relabelled

_GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}


def axes(ax: Axes | None, height: float = 4.4) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.8, height), layout="constrained")[1]


def _literal(text: object) -> str:
    """matplotlib reads $...$ as mathematics."""
    return str(text).replace("$", r"\$")


def _lambda_axis(ax: Axes, lams: Array, chosen: float | None) -> None:
    positive = lams[lams > 0]
    if len(positive) == len(lams):
        ax.set_xscale("log")
    elif len(positive):
        ax.set_xscale("symlog", linthresh=positive.min())
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    ax.set_xlabel("lambda")
    if chosen is not None:
        ax.axvline(chosen, linestyle="--", label=f"chosen lambda = {chosen:.3g}", **_GUIDE)
        ax.legend(frameon=False, fontsize="small", loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _spread_apart(heights: Array, gap: float) -> Array:
    """The nearest heights that are at least `gap` apart."""
    from scipy.optimize import isotonic_regression

    order, steps = np.argsort(heights), gap * np.arange(len(heights))
    spread = np.empty(len(heights))
    spread[order] = isotonic_regression(heights[order] - steps).x + steps
    return spread


def coefficient_path(
    ax: Axes | None, lams: Array, coefs: Array, names: Sequence[str], chosen: float | None, label: str,
    most_names: int,
) -> Axes:  # fmt: skip
    ax = axes(ax)
    ax.axhline(0, **_GUIDE)
    nearest = -1 if chosen is None else np.abs(lams - chosen).argmin()
    order = np.lexsort((-np.abs(coefs[-1]), -np.abs(coefs[nearest])))
    named, marker = order[:most_names], "o" if len(lams) == 1 else None
    if len(order) > most_names:
        ax.plot(lams, coefs[:, order[most_names:]], color="0.8", linewidth=0.6, marker=marker, zorder=1)
    lines = ax.plot(lams, coefs[:, named], marker=marker) if len(named) else []
    _lambda_axis(ax, lams, chosen)
    heights = _spread_apart(coefs[-1, named], 0.045 * np.ptp(ax.get_ylim())) if len(named) else np.zeros(0)
    ax.update_datalim([(lams[-1], height) for height in heights])
    ax.autoscale_view()
    for line, j, height in zip(lines, named, heights):
        line.set_label(_literal(names[j]))
        ax.text(
            1.01, height, _literal(names[j]), transform=ax.get_yaxis_transform(), color=line.get_color(),
            verticalalignment="center", fontsize="small",
        )  # fmt: skip
    ax.set_ylabel(label)
    return ax


def criterion_curve(
    ax: Axes | None, lams: Array, values: Array, errors: Array | None, chosen: float | None, label: str
) -> Axes:
    ax = axes(ax)
    values = np.where(np.isfinite(values), values, np.nan)
    (line,) = ax.plot(lams, values, marker=".", markersize=4)
    if errors is not None:
        ax.fill_between(
            lams, values - errors, values + errors, alpha=0.2, color=line.get_color(), linewidth=0
        )
    _lambda_axis(ax, lams, chosen)
    ax.set_ylabel(label)
    return ax


def _term_axis(ax: Axes | None, names: Sequence[str]) -> Axes:
    ax = axes(ax, 1.2 + 0.28 * max(len(names), 3))
    ax.set_yticks(np.arange(len(names)), [_literal(name) for name in names])
    ax.set_ylim(max(len(names), 1) - 0.4, -0.6)
    return ax


def forest(
    ax: Axes | None, estimates: Estimates, alpha: float, exponentiate: bool, standardized: bool,
    labels: Labels, most: int,
) -> Axes:  # fmt: skip
    scaled = estimates.standardized()
    frame = scaled.frame if standardized else estimates.frame[~np.isnan(estimates.sd)]
    if len(frame) > most:
        strength = frame["statistic"].abs().fillna(0)[~frame["dropped"]]
        frame = frame.loc[strength.nlargest(most).index.sort_values()]
    ax = _term_axis(ax, relabelled(frame["term"], labels, estimates.frame["term"]))
    name = estimates.ratio_name() if exponentiate else "coefficient"
    values = frame[["estimate", "conf_low", "conf_high"]].to_numpy()
    middle, low, high = (exponential(values) if exponentiate else values).T
    rows, dropped = np.arange(len(frame)), frame["dropped"].to_numpy(dtype=bool)
    ax.axvline(float(exponentiate), **_GUIDE)
    ax.hlines(rows, low, high, color="C0")
    held = frame["at_bound"].to_numpy(dtype=bool) if "at_bound" in frame else np.zeros_like(dropped)
    ax.plot(middle[~(dropped | held)], rows[~(dropped | held)], "o", color="C0")
    for marked, marker, label in ((dropped & ~held, "o", "dropped"), (held, "s", "at a bound")):
        if marked.any():
            ax.plot(middle[marked], rows[marked], marker, color="0.45", markerfacecolor="white", label=label)
    if (dropped | held).any():
        ax.legend(frameon=False, fontsize="small", loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
    if exponentiate:
        from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 4 else (1,)))
        ax.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(f"{name}{' per standard deviation' * standardized}, with {100 * (1 - alpha):g}% interval")
    return ax


def frequencies(
    ax: Axes | None, names: Sequence[str], shares: Array, threshold: float | None, most: int
) -> Axes:
    order = np.argsort(-shares, kind="stable")[:most]
    ax = _term_axis(ax, [names[j] for j in order])
    ax.barh(np.arange(len(order)), shares[order], height=0.65)
    if threshold is not None:
        ax.axvline(threshold, linestyle="--", color="black", linewidth=0.8, zorder=3)
    ax.set_xlim(0, 1)
    ax.set_xlabel("share of samples in which the term is selected")
    return ax


def influence(ax: Axes | None, across: pd.Series, residuals: pd.Series, cooks: pd.Series, label: str) -> Axes:
    """The three are Series by row; the five rows with the largest Cook's distances are named."""
    ax = axes(ax)
    ax.scatter(across, residuals, s=10 + 300 * cooks.fillna(0) / (cooks.max() or 1.0), alpha=0.6)
    ax.axhline(0, **_GUIDE)
    for j in np.argsort(-cooks.fillna(0).to_numpy())[:5]:
        ax.annotate(_literal(cooks.index[j]), (across.iloc[j], residuals.iloc[j]), fontsize="small")
    ax.set(xlabel=label, ylabel="studentized residual")
    return ax


def curves(
    ax: Axes | None, x: Array, named: dict[str, Array], xlabel: str, ylabel: str, diagonal: bool = False
) -> Axes:
    """One line for each name, broken where it jumps."""
    ax = axes(ax)
    if diagonal:
        ax.plot(x, x, linestyle=":", **_GUIDE)
    for j, (name, y) in enumerate(named.items()):
        jumps = (
            np.flatnonzero(np.abs(np.diff(y)) > 0.03 * np.ptp(x)) + 1 if diagonal else np.zeros(0, dtype=int)
        )
        style = ("-", "--", "-.", ":")[j % 4]
        ax.plot(
            np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan), linestyle=style, label=_literal(name)
        )
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.legend(frameon=False, fontsize="small")
    return ax


def calibration(
    ax: Axes | None, curves: list[tuple[str, Array]], apparent: Array | None, predicted: str, observed: str
) -> Axes:
    """Each curve has the rows predicted, observed, lower and upper limit, and a column for each group."""
    ax = axes(ax, 5.0)
    if apparent is not None:
        shown = apparent[:, ~np.isnan(apparent).any(axis=0)]
        ax.plot(*shown, "o--", color="0.55", markerfacecolor="white", linewidth=0.9, label="apparent")
    for name, curve in curves:
        x, y, low, high = curve[:, ~np.isnan(curve[:2]).any(axis=0)]
        (line,) = ax.plot(x, y, "o-", markersize=5, label=_literal(name))
        ax.vlines(x, low, high, color=line.get_color(), linewidth=1)
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, linestyle=":", label="ideal", **_GUIDE)
    ax.set(xlim=ends, ylim=ends, xlabel=_literal(predicted), ylabel=_literal(observed), aspect="equal")
    # Given as lists, since matplotlib would leave out a label that starts with an underscore.
    lines = ax.get_lines()[-len(curves) - 1 - (apparent is not None) :]
    ax.legend(
        lines, [str(line.get_label()) for line in lines], frameon=False, fontsize="small", loc="upper left"
    )
    return ax
