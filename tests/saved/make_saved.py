"""Writes the files of the current format that are not there yet: `python tests/saved/make_saved.py`.

Files of an earlier format are never rewritten; they are what users have on their disks.
"""

import json
from pathlib import Path
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pandas as pd  # noqa: F401  (the formulas use it)
import patsy
import statsmodels.api as sm
from scipy import sparse

import penreg
from penreg.design.formula import products
from penreg.io.format2 import FORMAT

SPLINES = {
    "bs": "bs(lwt, knots=[110, 140], degree=2) + bs(center(age), 4)",
    "cr": "cr(lwt, df=4, constraints='center') + scale(age, ddof=1)",
    "cc": "cc(age, df=3, constraints='center')",
    "te": "te(cr(age, df=3), cr(lwt, df=3), constraints='center')",
}


def data_of(name):
    if name == "cox":
        return penreg.datasets.load("pbc")[:120].assign(dead=lambda d: d["status"] == 2)
    births = penreg.datasets.load("birthwt")
    if name == "sparse":
        return sparse.csr_array(births[["smoke", "ptl", "ht", "ui", "ftv"]].assign(one=1.0).to_numpy())
    return births.assign(outcome=lambda d: np.where(d["low"], "small", "normal"))


def coded_fit(births):
    """Its factors are stored as codes, as those of large data are."""
    with mock.patch.object(products, "LEAST_CODED_CELLS", 0):
        return penreg.ols("bwt ~ lwt + C(race, Sum) * smoke + C(pd.qcut(age, 4)) * lwt", births).fit("aic")


def fits_since_format_2():
    births = data_of("ols")
    separated = "I(ptl > 0) ~ age + I(lwt >= 200)"
    with penreg._messages.silenced():
        return {
            "ols-coded": coded_fit(births),
            "ols-absorbed": penreg.ols("bwt ~ lwt + ui + ht", births, absorb=["age", "race:smoke"]).fit(
                cov_type="cluster", cov_kwds={"groups": "age"}
            ),
            "glm-firth": penreg.logit(separated, births, firth=True).fit("aic"),
            "glm-remedied": penreg.logit(separated, births, unpenalized="I(lwt >= 200)").fit(),
            "glm-few-events": penreg.logit("ht ~ age + lwt + bwt + smoke + ftv", births).fit(),
            "ols-remembered": penreg.ols(
                "bwt ~ poly(age, 2) + C(pd.qcut(lwt, 3)) + I(ftv > ftv.median())", births
            ).fit(),
            "ols-nested": penreg.ols("bwt ~ lwt + C(race)", births).fit(
                0, cov_type="cluster", cov_kwds={"groups": "race"}
            ),
            "ols-two-way": penreg.ols("bwt ~ lwt + smoke + ui", births).fit(
                "cv", cov_type="cluster", cov_kwds={"groups": ["age", "ftv"]}
            ),
            "ols-plugin": penreg.ols("bwt ~ lwt + smoke + ui + low", births).fit(
                penreg.Plugin(rules="stata"), cov_type="cluster", cov_kwds={"groups": "age"}
            ),
            "cox-durations": penreg.cox(
                "pd.to_timedelta(time, 'D') ~ age + bili", data_of("cox"), "dead", strata=["sex", "hepato"]
            ).fit(),
        }


def fits_of_other_outcomes():
    births, terms = data_of("ols"), "age + lwt + smoke + ht"
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}
    with penreg._messages.silenced():
        return {
            "mnlogit": penreg.mnlogit(f"race ~ {terms}", births).fit("bic", **clustered),
            "mnlogit-ungrouped": penreg.mnlogit(
                f"race.map(str) ~ {terms}", births, penalty="lasso", grouped=False
            ).fit("cv"),
            "ordinal": penreg.ordinal(f"pd.qcut(bwt, 4) ~ {terms}", births, link="probit").fit("aic"),
            "negbin": penreg.negbin(f"ftv ~ {terms}", births, exposure="race").fit("aic"),
            "quantreg": penreg.quantreg(f"bwt ~ {terms}", births, 0.25).fit(),
            "ols-bounds": penreg.ols(f"bwt ~ {terms}", births, bounds={"smoke": (-100, 0)}).fit("aic"),
        }


def imputed_fits():
    formula, settings = "time ~ age + np.log(copper) + ascites + chol", penreg.Impute(m=3)
    births = data_of("ols").assign(lwt=lambda d: d["lwt"].mask(d.index % 5 == 0))
    frames = penreg.logit("low ~ lwt + smoke", births, missing=settings).imputed_frames()
    patients = data_of("cox").assign(ascites=lambda d: d["ascites"].mask(d.index % 7 == 0))
    return {
        "cox-imputed": penreg.cox(formula, patients, status="dead", missing=settings).fit("bic"),
        "glm-imputations": penreg.logit("low ~ lwt + smoke", penreg.Imputations(frames)).fit(
            penreg.CV(measure="brier")
        ),
    }


def own_numbers(fit):
    """What only some kinds of fit have."""
    names = ("thresholds", "thresholds_se", "alpha", "alpha_se", "q", "at_bound")
    found = {name: np.asarray(getattr(fit, name, [])).tolist() for name in names}
    found["classes"] = [str(each) for each in getattr(fit, "classes", [])]
    return {name: values for name, values in found.items() if values != []}


def fits():
    """By name; the name's first word says which data the model predicts."""
    births, probit = data_of("ols"), sm.families.Binomial(sm.families.links.Probit())
    plain = "bwt ~ age + lwt + C(race) + smoke + ht + ui"
    stripped = {
        "ols-stripped": penreg.ols("bwt ~ bs(age, 3) + center(lwt) + smoke", births).fit(),
        "cox-stripped": penreg.cox("time ~ age + bili", data_of("cox"), status="dead", strata="sex").fit(),
    }
    for fit in stripped.values():
        fit.remove_data()
    parts = dd.from_pandas(births, npartitions=3)  # whose fits are always saved without the rows
    stripped["glm-dask-stripped"] = penreg.logit("outcome ~ poly(lwt, 2) + scale(age) + C(race)", parts).fit(
        "aic", cov_type="cluster", cov_kwds={"groups": "age"}
    )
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
        "ols-subset": penreg.ols(plain, births, subset=births["age"] > 18).fit(),
        "ols-best-subset": penreg.ols(plain, births).fit_best_subset(),
        "glm-stepwise": penreg.logit("low ~ lwt + smoke + ht + ftv", births).fit_stepwise("both", "aic"),
        "ols-refit": penreg.ols(plain, births, penalty="lasso").fit("bic", cov_type="HAC").refit(),
        "ols-prior-rule": penreg.ols(plain, births, penalty=penreg.Lq([0.1, 0.3])).fit(
            penreg.PriorRule("alpha1")
        ),
        "ols-tcs": penreg.ols(plain, births, penalty="tcs").fit(),
        "ols-tcs-thresholded": penreg.ols(plain, births, penalty=penreg.TCS(threshold=True)).fit(),
        "glm-counts": penreg.logit("ftv + I(7 - ftv) ~ age + lwt", births, var_weights="race").fit(),
        "ols-code": penreg.ols(
            "bwt ~ I(lwt - lwt.mean()) + I(age ** 2) + C(race, coding)",
            births,
            eval_env={"coding": patsy.Treatment(2)},
        ).fit(),
        "sparse": penreg.PenalizedOLS(births["bwt"].to_numpy(), data_of("sparse"), penalty="mcp").fit("aic"),
        **{f"ols-{name}": penreg.ols(f"bwt ~ {terms}", births).fit(0) for name, terms in SPLINES.items()},
        **stripped,
        **fits_since_format_2(),
        **fits_of_other_outcomes(),
        **imputed_fits(),
    }


def debiased_fits():
    """By name, with whether to leave out the rows."""
    births = data_of("ols")
    wide = penreg.ols("fat ~ . - water - protein", penreg.datasets.load("meats")[:60]).fit(1.0)
    narrow = penreg.logit("low ~ lwt + C(race) + smoke", births).fit(
        cov_type="cluster", cov_kwds={"groups": "age"}
    )
    return {
        "narrow": (narrow.debiased(), False),
        "wide-stripped": (wide.debiased(["x_010", "x_040", "x_090"]), True),
        "imputed": (imputed_fits()["cox-imputed"].debiased(), False),
        "mnlogit": (penreg.mnlogit("race ~ lwt + smoke", births).fit().debiased(), False),
        "double-selection": (
            penreg.ols("bwt ~ lwt + low + ui", births).fit().debiased("ui", "double_selection"),
            False,
        ),
    }


def debiased_numbers(debiased):
    parts = {"params": debiased.params, "limits": debiased.conf_int(), "cov": debiased.cov_params()}
    parts |= {} if debiased.fmi is None else {"fmi": debiased.fmi}
    return {
        name: np.asarray(each).tolist()
        for name, each in (parts | {"tests": debiased.wald_test_terms().table}).items()
    }


if __name__ == "__main__":
    for name, (debiased, strips) in debiased_fits().items():
        path = Path(__file__).parent / "debiased" / f"format{FORMAT}-{name}.penreg"
        if not path.exists():
            debiased.save(path, remove_data=strips)
            expected = {"controls": debiased.controls, "notes": debiased.notes, **debiased_numbers(debiased)}
            path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
    for name, fit in fits().items():
        path = Path(__file__).with_name(f"format{FORMAT}-{name}.penreg")
        if not path.exists():
            fit.save(path)
            expected = {
                "params": dict(zip(fit.model.exog_names, np.asarray(fit.params).tolist())),
                "bse": np.asarray(fit.bse).tolist(),
                "predictions": np.asarray(fit.predict(data_of(name.split("-")[0])[:5])).tolist(),
                "lam": fit.lam,
                "own": own_numbers(fit),
            }
            path.with_suffix(".json").write_text(json.dumps(expected, indent=1) + "\n")
