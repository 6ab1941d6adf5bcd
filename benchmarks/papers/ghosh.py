"""Ghosh, Nobel, Zou and Wright (2014): Tables 1, 3 and 4."""

from collections.abc import Callable
from operator import attrgetter

import numpy as np
import pandas as pd

import penreg
from benchmarks.papers.settings import Settings, fitted, printed
from penreg import simulation

VALIDATION = attrgetter("validation")
TERMS = [
    "Intercept",
    "lcavol",
    "lweight",
    "age",
    "lbph",
    "svi",
    "lcp",
    "gleason",
    "pgg45",
    "Test error",
    "Std error",
]
TABLE_1 = {
    "OLS": [2.480, 0.680, 0.305, -0.141, 0.210, 0.305, -0.288, -0.021, 0.267, 0.586, 0.184],
    "Ridge": [2.472, 0.337, 0.234, -0.016, 0.145, 0.205, 0.052, 0.051, 0.112, 0.552, 0.174],
    "Lasso": [2.477, 0.550, 0.205, 0, 0.059, 0.129, 0, 0, 0.034, 0.483, 0.155],
    "SCAD": [2.483, 0.810, 0.109, 0, 0.006, 0, 0, 0, 0, 0.473, 0.132],
    "Elastic net": [2.479, 0.607, 0.255, 0, 0.120, 0.185, 0, 0, 0.072, 0.478, 0.138],
    "TCS": [2.478, 0.800, 0.044, 0, 0.024, 0.019, -0.004, 0.005, 0.021, 0.461, 0.133],
}
TABLE_3 = printed("""
    Ridge       | 86.41 | 100.00 | 100.00
    Lasso       | 67.59 | 68.17  | 72.15
    SCAD        | 63.77 | 37.93  | 41.66
    Elastic net | 58.01 | 49.72  | 52.80
    TCS         | 64.02 | 35.56  | 41.45
    oracle      | 29.42 | 29.42  | 34.93
""")
# For 5, 10, 50, 100, 500 and 1,000 nonzero coefficients.
TABLE_4 = {
    2: printed("""
        TCS, thresholded | 1.11  | 1.19  | 147.90 | 383.04 | 2014.58 | 4032.96
        TCS              | 1.12  | 1.22  | 136.87 | 352.74 | 1843.06 | 3628.62
        Elastic net      | 1.29  | 1.87  | 117.11 | 319.62 | 1732.26 | 3446.90
        Lasso            | 1.50  | 2.24  | 117.50 | 335.24 | 1969.42 | 4019.68
        Ridge            | 17.16 | 32.69 | 168.85 | 335.88 | 1699.79 | 379.85
    """),
    1: printed("""
        TCS, thresholded | 1.17 | 1.37 | 39.64 | 96.15 | 511.40 | 1004.66
        TCS              | 1.19 | 1.41 | 36.39 | 88.17 | 460.77 | 906.27
        Elastic net      | 1.28 | 1.75 | 31.08 | 80.90 | 433.96 | 861.47
        Lasso            | 1.44 | 2.02 | 31.23 | 84.32 | 494.16 | 1006.20
        Ridge            | 5.14 | 9.03 | 43.06 | 84.85 | 425.84 | 845.80
    """),
    0.5: printed("""
        TCS, thresholded | 1.21 | 1.50 | 11.12 | 24.82 | 127.01 | 255.05
        TCS              | 1.22 | 1.52 | 10.53 | 22.85 | 115.30 | 227.68
        Elastic net      | 1.24 | 1.58 | 9.22  | 21.27 | 109.18 | 215.93
        Lasso            | 1.33 | 1.70 | 9.24  | 22.14 | 123.88 | 252.74
        Ridge            | 2.12 | 3.09 | 11.62 | 22.09 | 107.34 | 212.31
    """),
    0.1: printed("""
        TCS, thresholded | 1.05 | 1.09 | 1.49 | 1.99 | 6.04 | 11.06
        TCS              | 1.05 | 1.10 | 1.47 | 1.93 | 5.60 | 10.08
        Elastic net      | 1.06 | 1.10 | 1.51 | 1.99 | 5.53 | 9.83
        Lasso            | 1.06 | 1.11 | 1.50 | 1.98 | 6.00 | 11.12
        Ridge            | 1.15 | 1.19 | 1.53 | 1.96 | 5.39 | 9.59
    """),
}


def prostate_columns(split: pd.DataFrame) -> dict[str, list[float]]:
    """Table 1: the coefficients, the test error and its standard error, at the paper's lambdas."""
    predictors = split.drop(columns=["lpsa", "train"])
    data = ((predictors - predictors.mean()) / predictors.std()).assign(lpsa=split["lpsa"])
    train, test = data[split["train"] == 1], data[split["train"] == 0]
    settings = {
        "OLS": ("scad", 0, True),
        "Ridge": ("ridge", 0.6228, True),
        "Lasso": ("lasso", 0.1538, False),
        "SCAD": ("scad", 0.21, False),
        "Elastic net": (penreg.ElasticNet((0.25, 0.5, 0.75)), penreg.CV(10, "1se"), False),
        "TCS": ("tcs", 3.5, True),
    }
    columns = {}
    for name, (penalty, lam, standardize) in settings.items():
        fit = penreg.ols("lpsa ~ .", train, penalty=penalty, standardize=standardize).fit(lam)
        errors = (test["lpsa"] - fit.predict(test)) ** 2
        columns[name] = [*fit.params, errors.mean(), errors.sem()]
    return columns


def table_3(settings: Settings) -> pd.DataFrame:
    penalties = {
        "Ridge": "ridge",
        "Lasso": "lasso",
        "SCAD": "scad",
        "Elastic net": penreg.ElasticNet((0.5, 0.9, 0.99)),
        "TCS": "tcs",
    }
    methods, columns = {name: fitted(penalty, VALIDATION) for name, penalty in penalties.items()}, {}
    for j, (n, sigma) in enumerate(((40, 3), (40, 1), (60, 1))):
        summary = settings.study(simulation.fan_li("linear", n, sigma), methods, 500).summary()
        columns[f"n {n}, sigma {sigma}"] = {
            name: f"{100 * summary.MRME[name]:.0f} ± {100 * summary.MRME_se[name]:.0f} ({cells[j]})"
            for name, cells in TABLE_3.items()
        }
    return pd.DataFrame(columns)


def on_a_short_grid(
    *penalties: str | penreg.Penalty, lams: np.ndarray | None = None
) -> Callable[[simulation.DataSet], np.ndarray]:
    """Validation over 25 lambdas of the default range, or over `lams`; only the coefficients are needed."""

    def method(data: simulation.DataSet) -> np.ndarray:
        centred = data.X[:, 1:] - data.X[:, 1:].mean(axis=0)
        top = np.abs(data.y @ centred / centred.std(axis=0)).max() / len(data.y)
        grid = np.geomspace(top, top / 100, 25) if lams is None else lams
        params = np.vstack([data.model(penalty=each).fit_path(grid).params for each in penalties])
        y, X = data.validation.data
        return params[((y - params @ X.T) ** 2).mean(axis=1).argmin()]

    return method


def table_4(settings: Settings) -> pd.DataFrame:
    critical_values = np.array([8, 6, 5, 4.5, 4, 3.6, 3.3, 3, 2.7, 2.4, 2, 1.5])
    methods = {
        "TCS, thresholded": on_a_short_grid(penreg.TCS(threshold=True), lams=critical_values),
        "TCS": on_a_short_grid("tcs", lams=critical_values),
        "Elastic net": on_a_short_grid(*map(penreg.ElasticNet, (0.9, 0.99, 0.999))),
        "Lasso": on_a_short_grid("lasso"),
        "Ridge": on_a_short_grid("ridge", lams=np.geomspace(1e4, 0.1, 25)),
    }
    rows = {}
    for sigma_beta, paper in list(TABLE_4.items())[: 1 if settings.quick else None]:
        for j, nonzero in enumerate((5, 10) if settings.quick else (5, 10, 50, 100, 500, 1000)):
            errors = (
                settings.study(simulation.ghosh(nonzero, sigma_beta), methods, 100).summary().loc[list(paper)]
            )
            row = {
                name: f"{each.test_error:.2f} ± {each.test_error_se:.2f} ({paper[name][j]})"
                for name, each in errors.iterrows()
            }
            row[errors["test_error"].idxmin()] = f"**{row[errors['test_error'].idxmin()]}**"
            rows[f"{sigma_beta}, {nonzero}"] = row
    return pd.DataFrame(rows).T.rename_axis("sigma_beta, nonzero")


def main(settings: Settings) -> None:
    if (split := settings.read("prostate_split.csv")) is not None:
        ours = prostate_columns(split)
        cells = {name: [f"{a:.3f} ({b:.3f})" for a, b in zip(ours[name], TABLE_1[name])] for name in ours}
        settings.publish("table 1", pd.DataFrame(cells, TERMS))
    settings.publish("table 3", table_3(settings))
    settings.publish("table 4", table_4(settings))
