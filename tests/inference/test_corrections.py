"""The small-sample corrections of `debiased()`, against R (make_corrections.R) and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import ROOT, frame, model

import penreg
from penreg.inference import bell_mccaffrey

R = json.loads((ROOT / "tests/reference/corrections.json").read_text())
PANEL = pd.DataFrame(R["panel"])
BIRTHS = penreg.datasets.load("birthwt").assign(w=lambda d: 1 + (d.index + 1) % 3)
PBC = penreg.datasets.load("pbc").assign(dead=lambda d: d["status"] == 2)
MODELS = {
    "weighted": lambda: penreg.ols("bwt ~ lwt + smoke + ht", BIRTHS, var_weights="w"),
    "logit": lambda: penreg.logit("low ~ lwt + smoke + ht", BIRTHS),
    "poisson": lambda: penreg.poisson("ftv ~ lwt + smoke + ht", BIRTHS),
}


def clustered(built, groups):
    return built.fit(0, cov_type="cluster", cov_kwds={"groups": groups}).debiased()


def agree(debiased, expected, terms=slice(None)):
    for name, values in expected.items():
        assert_allclose(getattr(debiased, name)[terms], values, rtol=1e-6, err_msg=name)


def test_cr2_with_unequal_clusters():
    agree(clustered(penreg.ols("bwt ~ lwt + smoke + ht", BIRTHS), "age"), R["linear"]["CR2"])


@pytest.mark.filterwarnings("ignore:No standard error exists")
def test_cr2_beside_the_clusters_fixed_effects():
    debiased = clustered(penreg.ols("bwt ~ lwt + smoke + ht + C(age)", BIRTHS), "age")
    agree(debiased, R["linear"]["fixed_effects"], ["lwt", "smoke", "ht"])


def test_cr2_with_600_clusters_of_which_few_are_treated():
    agree(clustered(penreg.ols("y ~ x + rare", PANEL), "firm"), R["firms"])


def test_a_sample_of_the_pairs_of_clusters_gives_nearly_the_same_df(monkeypatch):
    monkeypatch.setattr(bell_mccaffrey, "_MOST_WORK", 0)
    assert_allclose(clustered(penreg.ols("y ~ x + rare", PANEL), "firm").df, R["firms"]["df"], rtol=0.01)


def test_cr2_with_a_weight_for_each_cluster():
    built = penreg.ols("bwt ~ lwt + smoke + ht", BIRTHS, var_weights=1 + BIRTHS["age"] % 3)
    agree(clustered(built, "age"), R["weighted"]["by_cluster"])


@pytest.mark.parametrize("name", MODELS)
def test_cr2_is_that_of_the_rows_scaled_to_equal_variances(name):
    debiased = clustered(MODELS[name](), "age")
    agree(debiased, R[name]["scaled"])
    # Given the model itself, clubSandwich takes another square root of the same matrix, and keeps the bias.
    assert_allclose(debiased.df, R[name]["direct"]["df"], rtol=0.02)


def test_frequency_weights_are_repeated_rows():
    formula, repeated = "low ~ lwt + smoke", BIRTHS.loc[BIRTHS.index.repeat(BIRTHS["w"])]
    weighted, long = penreg.logit(formula, BIRTHS, freq_weights="w"), penreg.logit(formula, repeated)
    for debias in (lambda built: clustered(built, "age"), lambda built: built.fit(0).debiased()):
        agree(debias(weighted), {name: getattr(debias(long), name) for name in ("params", "bse", "df")})


@pytest.mark.parametrize("name", MODELS)
def test_hc2_and_hc3(name):
    assert_allclose(MODELS[name]().fit(0).debiased().bse, R[name]["HC2"], rtol=1e-6)
    assert_allclose(MODELS[name]().fit(0, cov_type="HC3").debiased().bse, R[name]["HC3"], rtol=1e-6)


@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_the_first_order_bias_is_removed(name):
    assert_allclose(MODELS[name]().fit(0).debiased().params, R[name]["params"], rtol=1e-6)


def test_satterthwaites_count_for_two_groups():
    """Each of a group's m rows carries 1 / m^2 of the variance of its mean."""
    debiased = model("ols", frame().assign(t=lambda d: 1.0 * (d.index < 6)), "y ~ t").fit(0).debiased()
    assert_allclose(debiased.df, [94, (1 / 6 + 1 / 94) ** 2 / (1 / 6**3 + 1 / 94**3)])


def newey_west_shortfall(X, residuals, maxlags):
    """Under AR(1) noise, the true variance over the expected estimate, from whole (n, n) matrices."""
    n, weights = len(X), np.linalg.pinv(X)
    maker, lags = np.eye(n) - X @ weights, np.abs(np.subtract.outer(range(n), range(n)))

    def misses(rho):
        covariance = maker @ rho**lags @ maker
        return covariance.trace(1) / covariance.trace() - residuals[1:] @ residuals[:-1] / (
            residuals @ residuals
        )

    noise, used = brentq(misses, -0.95, 0.95) ** lags, weights / np.sqrt(maker.diagonal())
    expected = np.vecdot(used @ (np.maximum(1 - lags / (maxlags + 1), 0) * (maker @ noise @ maker)), used)
    return np.maximum(np.vecdot(weights @ noise, weights) / expected, 1)


def test_newey_west_and_the_df_of_its_kernel():
    fit = penreg.ols("bwt ~ lwt + smoke + ht", BIRTHS).fit(0, cov_type="HAC", cov_kwds={"maxlags": 9})
    debiased, kernel = fit.debiased(), np.bartlett(21)
    shortfall = newey_west_shortfall(fit.model.exog, fit.resid.to_numpy(), 9)
    assert_allclose(debiased.bse, R["linear"]["HAC"] * np.sqrt(shortfall), rtol=1e-5)
    # n over the kernel's sum of squares, of which 1.5 n / (lags + 1) is the limit for many lags.
    assert_allclose(debiased.df[["lwt", "smoke"]], len(BIRTHS) / (kernel @ kernel), rtol=0.01)


def test_two_ways():
    fit = penreg.ols("y ~ x", PANEL).fit(0, cov_type="cluster", cov_kwds={"groups": ["firm", "year"]})
    assert_allclose(fit.bse, R["two_way"]["HC1"], rtol=1e-6)
    agree(fit.debiased(), {"bse": R["two_way"]["CR2"], "df": R["two_way"]["df"]})
    assert_allclose(fit.debiased().bse, R["two_way"]["HC2"], rtol=1e-6)


@pytest.mark.parametrize(("name", "strata"), [("cox", None), ("cox_strata", "sex")])
def test_cox_errors_are_dfbetas_corrected_for_leverage(name, strata):
    built, expected = penreg.cox("time ~ age + bili + edema", PBC, "dead", strata=strata), R[name]
    assert_allclose(built.fit(0).bse, expected["plain"], rtol=1e-5)
    agree(built.fit(0).debiased(), {"params": expected["params"], "bse": expected["corrected"]})
    fit = built.fit(0, cov_type="cluster", cov_kwds={"groups": PBC["id"] // 4})
    assert_allclose(fit.bse, expected["clustered"], rtol=1e-5)
    agree(fit.debiased(), {"bse": expected["CR2"]})


def test_cox_errors_ignore_what_differs_only_between_strata():
    shifted = PBC.assign(age=PBC["age"] + 500 * (PBC["sex"] == PBC["sex"].iloc[0]))
    first, second = (penreg.cox("time ~ age + bili", data, "dead", strata="sex") for data in (PBC, shifted))
    for debias in (lambda built: clustered(built, PBC["id"] // 4), lambda built: built.fit(0).debiased()):
        agree(debias(second), {"bse": debias(first).bse, "df": debias(first).df})


@pytest.mark.filterwarnings("ignore:Separation")
def test_under_jeffreys_term_no_error_is_below_the_model_based_one():
    """A separated table, in which Firth's estimate adds a half to each cell and leaves tiny residuals."""
    table = pd.DataFrame({"t": np.repeat([0, 1], [12, 8])}).assign(y=lambda d: d["t"])
    debiased = penreg.logit("y ~ t", table, firth=True).fit(0).debiased()
    sizes, shares = np.array([12, 8]), np.array([0.5 / 13, 8.5 / 9])
    assert debiased.params["t"] == pytest.approx(np.log(8.5 * 12.5 / 0.25), rel=1e-5)
    assert debiased.bse["t"] ** 2 == pytest.approx((1 / (sizes * shares * (1 - shares))).sum(), rel=1e-5)


def test_overdispersed_counts_get_no_error_below_the_binomial_one():
    """The counts of one group vary widely, and those of the other not at all."""
    cells = pd.DataFrame({"t": np.repeat([0, 1], 8), "s": [1, 19] * 4 + [10] * 8})
    debiased = penreg.logit("s + I(20 - s) ~ 0 + C(t)", cells).fit(0).debiased()
    binomial = (8 * 20 * 0.25) ** -0.5
    assert debiased.bse.iloc[0] > 3 * binomial and debiased.bse.iloc[1] == pytest.approx(binomial)


@pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
def test_serial_errors_with_a_term_that_is_not_identified():
    data = frame().assign(total=lambda d: d["a"] + d["b"])
    fits = (penreg.ols(f"y ~ a + b + c{more}", data).fit(0.1, cov_type="HAC") for more in (" + total", ""))
    aliased, plain = (fit.debiased().bse for fit in fits)
    assert aliased[["a", "b", "total"]].isna().all()
    assert_allclose(aliased["c"], plain["c"])
