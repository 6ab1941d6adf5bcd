"""Fan and Li (1999): Tables 3 to 10, and the analyses of Tables 1 and 2 on stand-in data."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

import penreg
from benchmarks.papers import fan_li_figures
from benchmarks.papers.settings import Settings, best_subset, fitted, printed
from penreg.simulation import DataSet, Study, fan_li

REPS = 500


@lru_cache(maxsize=1)
def scad(data: DataSet) -> Any:
    return data.model().fit("gcv")


def scad_with(cov_type: str) -> Callable[[DataSet], Any]:
    return lambda data: scad(data).path.at(scad(data).lam, cov_type)


OTHER_ERRORS = {"SCAD, HC3": scad_with("HC3"), "SCAD, nonrobust": scad_with("nonrobust")}
COMMON = {
    "SCAD": scad,
    **OTHER_ERRORS,
    "Lasso": fitted("lasso"),
    "Hard": fitted("hard"),
    "Best subset": best_subset("bic"),
    "SCAD, BIC": fitted("scad", "bic"),
}
LINEAR = {
    "SCAD, a by GCV": fitted(penreg.SCAD(a=(2.5, 3.7, 5, 8))),
    **COMMON,
    "Ridge": fitted("ridge"),
    "Garrote": fitted("garrote", "cv"),
}

# MRME in percent / the mean number of zeros, correct or not.
TABLE_3 = printed("""
    SCAD, a by GCV | 72.90 / 4.41 | 54.81 / 4.29 | 47.54 / 4.37
    SCAD           | 69.03 / 4.58 | 47.25 / 4.34 | 43.79 / 4.42
    Lasso          | 63.19 / 3.60 | 63.19 / 3.51 | 65.22 / 3.56
    Hard           | 73.82 / 4.28 | 69.72 / 3.93 | 71.11 / 4.02
    Ridge          | 83.28 / 0    | 95.21 / 0    | 97.36 / 0
    Best subset    | 68.26 / 4.85 | 53.60 / 4.54 | 46.11 / 4.73
    Garrote        | 76.90 / 2.89 | 56.55 / 3.35 | 55.90 / 3.38
""")
TABLES_5_7_9 = printed("""
    SCAD        | 35.52 / 4.71 | 26.48 / 5.02 | 48.00 / 3.61
    Lasso       | 52.80 / 4.29 | 53.14 / 3.76 | 60.93 / 3.60
    Hard        | 47.22 / 4.70 | 59.06 / 4.27 | 70.07 / 3.66
    Best subset | 41.53 / 5.03 | 31.63 / 4.85 | 33.96 / 4.71
""")
# SD / SD_m (SD_mad) for the first, second and fifth coefficients.
STANDARD_ERRORS = {
    4: printed("""
        SCAD, a by GCV | .166 / .161 (.021) | .170 / .160 (.024) | .148 / .145 (.022)
        SCAD           | .161 / .161 (.021) | .164 / .161 (.024) | .151 / .143 (.023)
        Lasso          | .164 / .154 (.019) | .173 / .150 (.022) | .153 / .142 (.021)
        Hard           | .169 / .161 (.022) | .174 / .162 (.025) | .178 / .148 (.021)
        Best subset    | .163 / .155 (.020) | .152 / .154 (.026) | .152 / .139 (.020)
    """),
    6: printed("""
        SCAD        | .167 / .171 (.018) | .185 / .176 (.022) | .165 / .155 (.020)
        Lasso       | .158 / .165 (.022) | .159 / .167 (.020) | .182 / .154 (.019)
        Hard        | .179 / .168 (.018) | .176 / .176 (.025) | .157 / .154 (.02)
        Best subset | .198 / .172 (.023) | .185 / .175 (.024) | .199 / .152 (.023)
    """),
    8: printed("""
        SCAD        | .571 / .538 (.107) | .383 / .372 (.061) | .432 / .398 (.065)
        Lasso       | .310 / .379 (.037) | .285 / .284 (.019) | .244 / .287 (.019)
        Hard        | .675 / .561 (.126) | .428 / .400 (.062) | .467 / .421 (.079)
        Best subset | .624 / .547 (.121) | .398 / .383 (.067) | .468 / .412 (.077)
    """),
    10: printed("""
        SCAD        | .080 / .079 (.014) | .093 / .084 (.016) | .079 / .072 (.016)
        Lasso       | .086 / .078 (.013) | .101 / .082 (.016) | .083 / .074 (.017)
        Hard        | .084 / .080 (.015) | .100 / .086 (.019) | .081 / .075 (.020)
        Best subset | .081 / .079 (.016) | .080 / .083 (.018) | .079 / .068 (.016)
    """),
}


def selection_table(studies: dict[str, Study], paper: dict[str, list[str]]) -> pd.DataFrame:
    columns = {}
    for j, (name, study) in enumerate(studies.items()):
        columns[name] = {
            method: f"{100 * row.MRME:.0f} ± {100 * row.MRME_se:.0f} / "
            f"{row.correct_zeros:.2f} + {row.incorrect_zeros:.2f}"
            for method, row in study.summary().drop(["full", *OTHER_ERRORS]).iterrows()
        }
        columns["printed" + " " * j] = {method: cells[j] for method, cells in paper.items()}
    return pd.DataFrame(columns)


def error_table(study: Study, paper: dict[str, list[str]]) -> pd.DataFrame:
    errors, columns = study.standard_errors(), {}
    for j, coefficient in enumerate((1, 2, 5)):
        ours = errors.xs(coefficient, level="coefficient").drop("full")
        columns[f"beta {coefficient}"] = {
            name: f"{row.SD:.3f} / {row.SD_m:.3f} ({row.SD_mad:.3f})" for name, row in ours.iterrows()
        }
        columns["printed" + " " * j] = {method: cells[j] for method, cells in paper.items()}
    return pd.DataFrame(columns).loc[[*paper, *OTHER_ERRORS, "oracle"]]


def standardized(frame: pd.DataFrame) -> pd.DataFrame:
    return (frame - frame.mean()) / frame.std()


def side_by_side(model_of: Callable[[str], Any], first: str) -> str:
    fits = {first: model_of("scad").fit(0), "best subset": model_of("scad").fit_best_subset()}
    fits |= {name: model_of(name.lower()).fit("gcv") for name in ("SCAD", "Lasso", "Hard")}
    return penreg.compare(fits).as_markdown().strip()


def hong_kong(days: pd.DataFrame) -> str:
    mondays = days[days["weekday"] == "Mon"]
    season = pd.to_datetime(mondays["date"]).dt.month % 12 // 3
    base = {
        "T": pd.Series(np.arange(len(mondays)), mondays.index),
        "X1": mondays["so2"],
        "X2": mondays["no2"],
        "X3": mondays["rsp"],
    }
    terms = {f"S{k}": (season == k).astype(float) for k in (1, 2, 3)} | base
    terms |= {f"{name}^2": column**2 for name, column in base.items()}
    terms |= {a + b: base[a] * base[b] for i, a in enumerate(base) for b in list(base)[i + 1 :]}
    data = standardized(pd.DataFrame(terms).assign(resp=mondays["resp"]))
    return side_by_side(lambda penalty: penreg.ols("resp ~ 0 + .", data, penalty=penalty), "LS")


def burns_data(patients: pd.DataFrame) -> pd.DataFrame:
    base = {
        "X1": patients["age"],
        "X2": (patients["gender"] == "Male").astype(float),
        "X3": np.log(patients["tbsa"] + 1),
        "X4": (patients["inh_inj"] == "Yes").astype(float),
    }
    terms = base | {"X1^2": base["X1"] ** 2, "X3^2": base["X3"] ** 2}
    terms |= {a + b: base[a] * base[b] for i, a in enumerate(base) for b in list(base)[i + 1 :]}
    return standardized(pd.DataFrame(terms)).assign(survived=patients["death"] == "Alive")


def main(settings: Settings) -> None:
    if (days := settings.read("hongkong.csv")) is not None:
        settings.publish("table 1", hong_kong(days))
    if (patients := settings.read("burn1000.csv")) is not None:
        burns = burns_data(patients)
        settings.publish(
            "table 2",
            side_by_side(lambda penalty: penreg.logit("survived ~ .", burns, penalty=penalty), "MLE"),
        )
    linear = {
        f"n {n}, sigma {sigma}": settings.study(fan_li("linear", n, sigma), LINEAR, REPS)
        for n, sigma in ((40, 3), (40, 1), (60, 1))
    }
    others = {name: settings.study(fan_li(name), COMMON, REPS) for name in ("robust", "logistic", "Poisson")}
    settings.publish("table 3", selection_table(linear, TABLE_3))
    settings.publish("tables 5, 7 and 9", selection_table(others, TABLES_5_7_9))
    for (number, paper), study in zip(STANDARD_ERRORS.items(), [linear["n 60, sigma 1"], *others.values()]):
        settings.publish(f"table {number}", error_table(study, paper))
    fan_li_figures.main(settings, linear | others)
