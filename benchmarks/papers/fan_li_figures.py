"""Fan and Li's Figures 1 to 5."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import penreg
from benchmarks.papers.settings import Settings
from penreg import theory
from penreg.simulation import Study

PENALTIES = {
    "hard": penreg.Hard(),
    "soft (lasso)": penreg.Lasso(),
    "mixture (clipped L1)": penreg.ClippedL1(),
    "SCAD": penreg.SCAD(),
}


def panels(rows: int, columns: int, height: float = 3.2) -> tuple[Figure, Any]:
    figure = Figure(figsize=(min(12, 5.5 * columns), height * rows), layout="constrained")
    return figure, np.ravel(figure.subplots(rows, columns))


def rules() -> Figure:
    figure, axes = panels(1, 4)
    for ax, (name, penalty) in zip(axes, PENALTIES.items()):
        theory.plot_rules({name: penalty}, 2.0, ax)
    return figure


def stationarity() -> Figure:
    figure, (ax,) = panels(1, 1, 3.8)
    theta = np.linspace(0.02, 8, 400)
    for name, penalty in {
        "SCAD: least at 0": penreg.SCAD(),
        "Lq(0.5): least inside": penreg.Lq(0.5),
        "ridge: least value 0": penreg.Ridge(),
    }.items():
        ax.plot(theta, theta + penalty.derivative(theta, 2.0), label=name)
    ax.set(xlabel="theta", ylabel="theta + p'(theta), lambda = 2", xlim=(0, 8), ylim=(0, 9))
    ax.legend(frameon=False)
    return figure


def matched_lam(penalty: penreg.Penalty) -> float:
    """The lambda at which the rule's risk at theta = 3 is that of hard thresholding at 2."""
    from scipy.optimize import brentq

    wanted = theory.risk("hard", 3.0, 2.0)
    return brentq(lambda lam: theory.risk(penalty, 3.0, lam) - wanted, 0.7, 3, xtol=1e-4)


def risks(settings: Settings, lams: dict[str, float]) -> Figure:
    figure, axes = panels(1, 3, 3.6)
    grid, rows = np.linspace(2.1, 8, 3 if settings.quick else 30), {}
    for ax, sizes in zip(axes, ((20, 40, 60, 100), (512, 1024, 2048, 4096))):
        for colour, d in enumerate(sizes):
            lam = np.sqrt(2 * np.log(d))
            for reading, power, style in (("variance", 1, "-"), ("SD", 2, "--")):
                curve = np.array([theory.bayes_risk(penreg.SCAD(a), lam, (a * lam) ** power) for a in grid])
                ax.plot(grid, curve, style, color=f"C{colour}", label=f"d = {d}" if power == 1 else None)
                shown = [
                    f"{theory.bayes_risk(penreg.SCAD(a), lam, (a * lam) ** power):.2f}" for a in (2.1, 3.7, 8)
                ]
                if d in (20, 4096):
                    rows[f"{reading} a lambda, d = {d}"] = [*shown, f"{grid[curve.argmin()]:.1f}"]
        ax.axvline(3.7, color="0.5", linestyle=":")
        ax.set(xlabel="a", ylabel="Bayes risk", title="prior variance (solid) or SD (dashed) a lambda")
        ax.legend(frameon=False, fontsize="small", ncols=2)
    settings.publish(
        "bayes risk", pd.DataFrame(rows, ["a = 2.1", "a = 3.7", "a = 8", "least at"]).T.rename_axis("Prior")
    )
    theta = np.linspace(-10, 10, 201)
    for name, penalty in PENALTIES.items():
        axes[2].plot(theta, theory.risk(penalty, theta, lams[name]), label=f"{name}, {lams[name]:.2f}")
    axes[2].set(xlabel="theta", ylabel="risk", ylim=(0, 4.2))
    axes[2].legend(frameon=False, fontsize="small", title="lambda", loc="upper left")
    return figure


def approximations(lams: dict[str, float]) -> Figure:
    figure, axes = panels(1, 4)
    theta = np.linspace(-6, 6, 601)
    for ax, (name, penalty) in zip(axes, PENALTIES.items()):
        values = penalty.value(theta, lams[name])
        ax.plot(theta, values, color="black")
        for start in (0.5, 1.5):
            Sigma = penalty.derivative(start, lams[name]) / start
            ax.plot(
                theta,
                penalty.value(start, lams[name]) + Sigma * (theta**2 - start**2) / 2,
                "--",
                label=f"LQA at {start}",
            )
        ax.set(title=name, xlabel="theta", ylim=(0, 1.5 * values.max()))
    axes[0].legend(frameon=False, fontsize="small", loc="lower left")
    return figure


def boxplots(studies: dict[str, Study]) -> Figure:
    figure, axes = panels(2, 3, 3.6)
    for ax, (name, study) in zip(axes, studies.items()):
        errors = (
            study.records.groupby("method", sort=False)["relative_error"]
            .apply(list)
            .drop(["full", "SCAD, HC3", "SCAD, nonrobust"])
        )
        ax.boxplot(errors.tolist(), showfliers=False)
        ax.set_xticks(1 + np.arange(len(errors)), errors.index, rotation=40, ha="right")
        ax.set(title=name, ylabel="relative model error")
    return figure


def main(settings: Settings, studies: dict[str, Study]) -> None:
    lams = {name: matched_lam(penalty) for name, penalty in PENALTIES.items()}
    figures = [rules(), stationarity(), risks(settings, lams), approximations(lams), boxplots(studies)]
    for number, figure in enumerate(figures, 1):
        settings.save(figure, f"fan-li-{number}")
