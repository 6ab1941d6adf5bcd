"""Writes one file of each model in the current format: `python tests/saved/make_saved.py`.

Files of an earlier format are never rewritten; they are what users have on their disks.
"""

import json
from pathlib import Path

import numpy as np
import statsmodels.api as sm

import penreg
from penreg.models.state import FORMAT


def data_of(name):
    if name == "cox":
        return penreg.datasets.load("pbc")[:120].assign(dead=lambda d: d["status"] == 2)
    return penreg.datasets.load("birthwt").assign(outcome=lambda d: np.where(d["low"], "small", "normal"))


def fits():
    births, probit = data_of("ols"), sm.families.Binomial(sm.families.links.Probit())
    return {
        "ols": penreg.ols(
            "bwt ~ bs(age, 3) + center(lwt) + C(race, Sum) * smoke", births, penalty_groups="terms"
        ).fit("cv"),
        "glm": penreg.glm(
            "outcome ~ np.log(lwt) + C(race) + ht", births, probit, penalty=penreg.MCP([2, 4])
        ).fit(cov_type="cluster", cov_kwds={"groups": "age"}),
        "rlm": penreg.rlm("bwt ~ standardize(lwt) + ui + ftv", births, M=sm.robust.norms.HuberT(1.5)).fit(
            penreg.Validation(births[::2])
        ),
        "cox": penreg.cox(
            "time ~ age + np.log(bili) + chol", data_of("cox"), status="dead", strata="sex"
        ).fit("bic"),
    }


if __name__ == "__main__":
    for name, fit in fits().items():
        path = Path(__file__).with_name(f"format{FORMAT}-{name}.penreg")
        if not path.exists():
            fit.save(path)
            expected = {
                "params": fit.params.to_dict(),
                "bse": list(fit.bse),
                "predictions": list(fit.predict(data_of(name)[:5])),
                "lam": fit.lam,
            }
            path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
