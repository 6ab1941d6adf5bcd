"""Writes pyfixest.json. It needs pyfixest, and not penreg: `PYTHONPATH=tests python <this file>`."""

import json
from pathlib import Path

import pyfixest
from panels import TERMS, panel

# The effects, the errors (a name, or the clusters), the weights, and the number of singletons.
CASES = [
    (["firm"], "nonrobust", None, 0),
    (["firm", "year"], "nonrobust", "w", 4),
    (["firm", "year"], "HC1", None, 4),
    (["firm"], ["firm"], None, 0),
    (["firm"], ["batch"], None, 4),
    (["firm", "year"], ["firm"], None, 4),
    (["firm", "year"], ["state"], "w", 4),
    (["firm", "year"], ["year"], None, 0),
    (["firm", "year"], ["batch"], None, 0),
    (["firm", "year", "shift"], ["firm"], None, 0),
    (["firm", "state:year"], ["firm"], None, 0),
    (["firm", "year"], ["firm", "batch"], None, 4),
    (["firm", "batch"], ["firm", "batch"], "w", 0),
]

if __name__ == "__main__":
    cases = []
    for absorb, errors, weights, singletons in CASES:
        vcov = {"CRV1": "+".join(errors)} if isinstance(errors, list) else errors.replace("nonrobust", "iid")
        formula = f"y ~ {TERMS} | {' + '.join(absorb).replace(':', '^')}"
        fit = pyfixest.feols(formula, panel(singletons=singletons), vcov, weights=weights, fixef_tol=1e-12)
        cases.append(
            {"absorb": absorb, "errors": errors, "weights": weights, "singletons": singletons}
            | {"params": fit.coef().tolist(), "bse": fit.se().tolist(), "within": fit._r2_within}
        )
    text = json.dumps({"pyfixest": pyfixest.__version__, "cases": cases}, indent=1)
    Path(__file__).with_name("pyfixest.json").write_text(text + "\n")
