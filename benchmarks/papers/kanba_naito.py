"""Kanba and Naito (2011): Tables 1 to 6."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm

import penreg
from benchmarks.papers.settings import Settings, best_subset, fitted, printed
from penreg import Lq, PriorRule, simulation

REPS = 200
RULES = [("theta1", 0.01), ("alpha1", 0.25), ("alpha1", 0.49), ("alpha2", 0.5), ("alpha2", 0.99)]
LOGISTIC_RULES = [("theta1", 0.01), ("alpha1", 0.01), ("alpha1", 0.49), ("alpha2", 0.01), ("alpha2", 0.99)]

# The selected variables, then PA, for ozone, diabetes, Parkinson, glass and wine.
TABLE_1 = printed("""
    EST1 | 2,5-9; 0.104 | 2-4,6,7,9,10; 0.211 | none; 1.39 | 1,2,5; 1.86 | 1,4; 1.01
    EST2 | 5,7-9; 0.101 | 2-7,9,10; 0.193 | none; 1.39 | 1,2,5; 1.43 | 1,4,7,8,13; 0.36
    OSE(CV) | 5-9; 0.102 | 3,9; 0.081 | 1-7,10,12-15,17-22; 1.39 | 1; 1.92 | 1-13; 0.44
    Lasso | 5,7,9; 0.096 | 3,9; 0.231 | 1-7,9,10,12-22; 1.39 | 1; 1.57 | 1-13; 0.39
    AIC | 2,3,6-8; 0.043 | 2-7; 0.051 | 1,4,6,7,11,13,17,20,22; 1.14 | 2-4,7; 1.88 | 1,4,7,13; 0.34
    BIC | 2,3,6-8; 0.043 | 2-7; 0.052 | 13,16,19,21; 1.10 | 2-4,7; 1.46 | 4,7; 0.33
""")
# MRME, PA, C and IC for each of two models; the rows are the five rules, OSE(CV), lasso, AIC and BIC.
SIMULATIONS = {
    (2, 50, (1, 2)): """
        0.746 1.312 2 1.76     | 0.552 1.237 3 1.69
        0.597 1.523 2 2.39     | 0.848 1.339 3 0.93
        1.348 3.507 2 0.88     | 4.278 2.390 3 0.17
        6.740 2.145 1.996 0.11 | 1.873 1.660 3 0.40
        8.543 3.680 1.984 0.09 | 4.617 2.487 3 0.16
        0.544 1.254 2 4.05     | 0.554 1.250 3 2.99
        0.534 1.248 2 4.66     | 0.555 1.243 3 3.55
        0.619 1.289 2 2.04     | 0.670 1.054 3 1.83
        0.297 1.175 2 0.68     | 0.396 1.028 3 0.59""",
    (3, 200, (1, 2)): """
        2.30 1.15 2 0.25      | 1.33 1.094 3 0.513
        4.43 1.30 2 0.05      | 2.39 1.169 3 0.203
        55.22 4.28 2 0.00     | 27.73 2.740 3 0.001
        16.41 2.03 2 0.00     | 8.43 1.554 3 0.018
        61.44 4.63 1.999 0.00 | 30.71 2.923 3 0.001
        0.55 1.05 2 3.63      | 0.57 1.048 3 2.934
        0.84 1.04 2 8.62      | 0.56 1.046 3 3.483
        0.62 1.05 2 1.64      | 0.67 1.054 3 1.541
        0.18 1.02 2 0.20      | 0.28 1.028 3 0.197""",
    (4, 200, (3, 4)): """
        0.9991 1.334 0.95 0.01  | 1.0027 1.352 1.32 0.03
        0.9988 1.246 1.96 1.65  | 1.0007 1.246 2.49 1.75
        0.9998 1.386 0.00 0.00  | 1.0027 1.386 0.00 0.00
        0.9988 1.246 1.96 1.65  | 1.0007 1.246 2.49 1.76
        0.9998 1.386 0.00 0.00  | 1.0027 1.386 0.00 0.00
        0.9996 1.277 1.96 3.43  | 1.0004 1.236 2.67 3.31
        1.0000 1.280 2.00 10.00 | 1.0000 1.278 3.00 9.00
        1.0001 1.245 2.00 1.62  | 0.9997 1.253 2.70 1.60
        0.9993 1.217 1.94 0.20  | 0.9989 1.240 2.33 0.28""",
    (5, 100, (5, 6)): """
        0.704 1.206 2 0.643     | 0.863 1.33 3 0.34
        0.631 0.625 1.99 0.146  | 0.784 1.56 2.99 0.32
        0.459 0.717 0.90 0      | 0.546 3.75 2.79 0.03
        0.521 0.661 1.79 0.004  | 0.672 2.33 2.97 0.08
        0.457 0.722 0.81 0      | 0.535 3.91 2.76 0.03
        0.771 0.665 1.927 3.55  | 0.941 1.19 3 3.18
        0.488 1.639 1.559 0.033 | 0.31 8.51 1.57 0.01
        0.977 0.622 1.967 1.448 | 1.03 4.72 1.11 0.06
        0.966 0.613 1.967 0.295 | 1.03 4.71 1.11 0.01""",
    (6, 200, (5, 6)): """
        0.732 1.149 2 0.147     | 0.86 1.12 3 0.337
        0.685 0.620 2 0.037     | 0.82 1.24 3 0.096
        0.466 0.724 0.956 0.000 | 0.57 3.13 2.936 0.005
        0.544 0.653 1.94 0.000  | 0.70 1.80 2.999 0.009
        0.463 0.730 0.822 0.000 | 0.56 3.30 2.907 0.003
        0.837 0.722 1.995 3.213 | 0.94 1.04 3 3.186
        0.486 1.729 1.525 0.001 | 0.27 8.76 1.486 0.000
        0.988 0.618 1.921 1.380 | 1.04 4.88 1.002 0.002
        0.981 0.613 1.921 0.199 | 1.04 4.88 1.002 0.000""",
}


def paper_rows(key: tuple[int, int, tuple[int, int]]) -> list[list[list[str]]]:
    return [[half.split() for half in line.split("|")] for line in SIMULATIONS[key].strip().splitlines()]


def real_data(parkinsons: pd.DataFrame | None = None) -> dict[str, tuple[str, np.ndarray, np.ndarray]]:
    """The family, response and raw predictors of each data set; the paper fits no intercept."""
    ozone = penreg.datasets.load("ozone")
    x1, x2, x3 = ozone[["radiation", "temperature", "wind"]].to_numpy(dtype=float).T
    products = np.column_stack([x1, x2, x3, x1**2, x2**2, x3**2, x1 * x2, x1 * x3, x2 * x3])
    sets = {"ozone": ("gaussian", ozone["ozone"].to_numpy(), products)}
    for name, family, response in (
        ("diabetes", "gaussian", "y"),
        ("Parkinson", "binomial", "status"),
        ("glass", "poisson", "Type"),
        ("wine", "poisson", "cultivar"),
    ):
        frame = parkinsons if name == "Parkinson" else penreg.datasets.load(name)
        if frame is not None:
            sets[name] = (
                family,
                frame[response].to_numpy(),
                frame.drop(columns=response).select_dtypes("number").to_numpy(),
            )
    return sets


def runs(numbers: np.ndarray) -> str:
    """2, 3, 4, 7 as '2-4,7'."""
    parts = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return (
        ",".join(f"{part[0]}-{part[-1]}" if len(part) > 2 else ",".join(map(str, part)) for part in parts)
        or "none"
    )


def table_1(settings: Settings, parkinsons: pd.DataFrame | None) -> pd.DataFrame:
    def penalized(penalty: Any, lam: Any) -> Callable[..., Any]:
        return lambda family, y, X: penreg.PenalizedGLM(y, X, family, penalty=penalty, standardize=False).fit(
            lam
        )

    methods = {
        "EST1": penalized(Lq(0.01), PriorRule("theta1")),
        "EST2": penalized(Lq((0.01, 0.1, 0.25, 0.49, 0.75, 0.99)), PriorRule(("alpha1", "alpha2"))),
        "OSE(CV)": penalized(Lq(0.01), "cv"),
        "Lasso": penalized("lasso", "cv"),
        "AIC": lambda family, y, X: penreg.PenalizedGLM(y, X, family).fit_best_subset("aic"),
        "BIC": lambda family, y, X: penreg.PenalizedGLM(y, X, family).fit_best_subset("bic"),
    }
    families = {
        "gaussian": sm.families.Gaussian(),
        "binomial": sm.families.Binomial(),
        "poisson": sm.families.Poisson(),
    }
    sets, rows = real_data(parkinsons), {}
    for j, name in enumerate(("ozone", "diabetes", "Parkinson", "glass", "wine")):
        if name not in sets or (settings.quick and j):
            continue
        family, y, X = sets[name]
        folds = np.random.default_rng(0).permutation(len(y)) % 5
        for label, method in methods.items():
            held_out = np.empty(len(y))
            for fold in range(5):
                held_out[folds == fold] = method(family, y[folds != fold], X[folds != fold]).predict(
                    X[folds == fold]
                )
            selected = runs(np.flatnonzero(method(family, y, X).params) + 1)
            paper = TABLE_1[label][j].split("; ")
            rows[f"{name}, {label}"] = [
                selected,
                paper[0],
                f"{families[family].deviance(y, held_out) / len(y):.4g}",
                paper[1],
            ]
    return pd.DataFrame(rows, ["selected", "printed", "PA", "printed "]).T


def as_printed(rule: str, q: float) -> Callable[[simulation.DataSet], Any]:
    return lambda data: data.model(penalty=Lq(q), standardize=False).fit(PriorRule(rule))


def as_a_lasso(rule: str, q: float) -> Callable[[simulation.DataSet], Any]:
    """The same quadratic, with the weight sqrt(n) / theta on every coefficient."""

    def method(data: simulation.DataSet) -> Any:
        n, model = len(data.y), data.model(penalty="lasso", standardize=False)
        exponent = {"alpha1": q, "alpha2": q * (1 - q / 2)}
        theta = np.log(1 + n) / np.sqrt(n) if rule == "theta1" else n ** -exponent[rule]
        return model.fit(model.fit(0).ssr / n / (np.sqrt(n) * theta))

    return method


def two_readings(settings: Settings) -> pd.DataFrame:
    methods = {
        f"{make.__name__} {rule} {q}": make(rule, q) for rule, q in RULES for make in (as_printed, as_a_lasso)
    }
    summary = settings.study(simulation.kanba_naito(1, 200), methods, 1000).summary()
    cells = iter(
        f"{row.MRME:.2f} ± {row.MRME_se:.2f} / {10 - row.correct_zeros:.2f}" for row in summary.itertuples()
    )
    rows = {
        f"{rule}, q {q}": [next(cells), next(cells), f"{paper[0][0]} / {paper[0][3]}"]
        for (rule, q), paper in zip(RULES, paper_rows((3, 200, (1, 2))))
    }
    return pd.DataFrame(rows, ["formula (2.3)", "lasso, weight sqrt(n) / theta", "printed in Table 3"]).T


def simulation_table(settings: Settings, key: tuple[int, int, tuple[int, int]]) -> pd.DataFrame:
    number, n, models = key
    methods = {
        f"{rule}, q {q}": as_printed(rule, q) for rule, q in (LOGISTIC_RULES if number == 4 else RULES)
    }
    methods |= {
        "OSE(CV)": fitted(Lq(0.01), "cv"),
        "Lasso": lambda data: data.model(penalty="lasso").fit("cv", method="cd"),
    }
    methods |= {"AIC": best_subset("aic"), "BIC": best_subset("bic")}
    columns = {}
    for j, model in enumerate(models):
        design = simulation.kanba_naito(model, n)
        summary, true = (
            settings.study(design, methods, REPS).summary().loc[list(methods)],
            np.count_nonzero(design.beta),
        )
        columns[f"Model {model}"] = [
            f"{row.MRME:.2f} / {row.test_error:.2f} / {true - row.incorrect_zeros:.2f} / "
            f"{12 - true - row.correct_zeros:.2f}"
            for row in summary.itertuples()
        ]
        columns["printed" + " " * j] = [" / ".join(row[j]) for row in paper_rows(key)]
    return pd.DataFrame(columns, list(methods))


def main(settings: Settings) -> None:
    settings.publish("table 1", table_1(settings, settings.read("parkinsons.csv")))
    settings.publish("two readings", two_readings(settings))
    for key in SIMULATIONS:
        settings.publish(f"table {key[0]}", simulation_table(settings, key))
