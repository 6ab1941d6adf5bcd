"""Variance weights are relative, and grouped binomial counts are their trials."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import (
    KINDS,
    every_kind,
    every_method,
    frame,
    model,
)

import penreg

TABLE = pd.DataFrame(
    {"u": [0, 1, 0, 1], "v": [0, 0, 1, 1], "s": [100, 200, 150, 260], "f": [900, 800, 850, 740]}
)
FITS = {
    "default": lambda built: built.fit(),
    "bic": lambda built: built.fit("bic", method="cd", cov_type="HC1"),
    "ebic": lambda built: built.fit("ebic", cov_type="cluster", cov_kwds={"groups": np.arange(100) // 4}),
    "cv": lambda built: built.fit(penreg.CV(3, "1se"), cov_type="HAC"),
    "prior": lambda built: built.fit(penreg.PriorRule()),
    "subset": lambda built: built.fit_best_subset("aic"),
}


def numbers(fit):
    return [fit.lam, fit.edf, *fit.params, *fit.bse, *np.ravel(fit.debiased().conf_int())]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("how", [*FITS, "tcs", "firth"])
def test_the_scale_of_variance_weights_changes_nothing(kind, how):
    rng = np.random.default_rng(KINDS.index(kind))
    options = {"tcs": {"penalty": "tcs"}, "firth": {} if kind in ("ols", "rlm") else {"firth": True}}.get(
        how, {}
    )
    weights, fit = rng.uniform(0.3, 3, 100), FITS.get(how, FITS["default"])
    first, *others = (
        numbers(fit(model(kind, var_weights=weights * scale, **options)))
        for scale in (1, 1 / weights.sum(), 3000)
    )
    assert_allclose(others, [first, first], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_weight_is_no_weight_in_double_selection_and_the_bootstrap(kind):
    data = frame(kind).join(pd.DataFrame(np.random.default_rng(1).normal(size=(100, 55))).add_prefix("z"))
    plain, weighted = (
        model(kind, data, **given).fit("ebic") for given in ({}, {"var_weights": np.full(100, 0.01)})
    )
    assert_allclose(*(fit.debiased(["a", "c"]).conf_int() for fit in (plain, weighted)), rtol=1e-5)
    assert_allclose(
        *(model(kind, var_weights=np.full(100, w)).fit("bic").bootstrap(2).draws for w in (1, 50)), atol=1e-6
    )


def test_shares_weighted_by_their_trials_are_pointed_to_counts():
    shares = TABLE.assign(share=TABLE["s"] / 1000, n=1000)
    built = penreg.logit("share ~ u + v", shares, var_weights="n")
    with pytest.warns(penreg.PenregWarning, match=r"look like numbers of trials.*successes \+ failures"):
        built.fit("bic")
    assert_allclose(built.fit(0).debiased().params, built.fit(0).params, atol=2e-3)


def cells(count, seed, spread=0.0, trials=(20, 200)):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(count, 2)), columns=["u", "v"])
    n = rng.integers(*trials, count)
    s = rng.binomial(n, expit(0.5 * data["u"] - 1 + spread * rng.normal(size=count)))
    return data.assign(s=s, f=n - s)


def long_form(table):
    return pd.concat([table.loc[table.index.repeat(table[k])].assign(y=y) for k, y in (("s", 1), ("f", 0))])


@pytest.mark.parametrize("lam", ["auto", "bic", 0.01, 0])
@pytest.mark.parametrize("table", [TABLE, cells(7, 0), cells(40, 1), cells(60, 2, trials=(1, 6))], ids=len)
@pytest.mark.parametrize("options", [{}, {"penalty": "lasso"}, {"firth": True}], ids=str)
def test_grouped_counts_are_the_same_people_in_long_form(table, lam, options):
    if options.get("firth") and lam == "auto":
        lam = "aic"
    grouped = penreg.logit("s + f ~ u * v", table, **options).fit(lam)
    assert_allclose(
        numbers(grouped),
        numbers(penreg.logit("y ~ u * v", long_form(table), **options).fit(lam)),
        rtol=1e-5,
        atol=1e-7,
    )
    assert grouped.nobs == len(table) and "by trial" in str(grouped.summary())
    if grouped.path is not None:
        row = grouped.path.table.loc[grouped.lam]
        assert_allclose([row["deviance"], row["bic"]], [grouped.deviance, grouped.bic], atol=1e-4)


@pytest.mark.parametrize("terms", ["u + v", "u * v"])
def test_four_cells_get_the_errors_of_the_binomial_model(terms):
    theirs = smf.glm(f"s + f ~ {terms}", TABLE, family=sm.families.Binomial())
    fit = penreg.logit(f"s + f ~ {terms}", TABLE).fit(0)
    expected = np.sqrt(np.diag(np.linalg.inv(-theirs.hessian(fit.params.to_numpy(), scale=1.0))))
    assert_allclose([fit.bse, fit.debiased().bse], [expected, expected], rtol=0.015)
    assert_allclose(fit.bootstrap(200).bse, expected, rtol=0.15)


@pytest.mark.parametrize("spread", [0.0, 0.2, 0.8])
def test_a_test_keeps_its_size_in_forty_cells(spread):
    fits = [penreg.logit("s + f ~ u + v", cells(40, seed, spread)).fit(0) for seed in range(300)]
    sizes = np.mean(
        [[fit.pvalues["v"] < 0.05, fit.debiased("v").pvalues["v"] < 0.05] for fit in fits], axis=0
    )
    assert (sizes > 0.015).all() and (sizes < 0.08).all()  # 0.05, with 2.5 Monte Carlo errors
    assert ("times as much as binomial" in str(fits[0].summary())) == (spread > 0)


def test_too_few_cells_to_allow_for_a_poor_fit_is_said():
    with pytest.warns(penreg.PenregWarning, match="too few rows to allow"):
        penreg.logit("s + f ~ u + v", TABLE.assign(s=[100, 200, 200, 100])).fit(0)


def test_prediction_intervals_use_the_weights():
    data = frame().assign(w=np.linspace(1000, 5000, 100))
    fit = penreg.ols("y ~ a", data, var_weights="w").fit(0, cov_type="nonrobust")
    theirs = smf.wls("y ~ a", data, weights=data["w"]).fit().get_prediction().summary_frame()
    assert_allclose(fit.get_prediction().summary_frame(), theirs)
    for weights in ("w", data["w"][:5].to_numpy()):
        assert_allclose(fit.get_prediction(data[:5], weights=weights).summary_frame(), theirs[:5])
    with pytest.warns(penreg.PenregWarning, match="weight 1. Pass weights="):
        fit.get_prediction(data[:5]).summary_frame()


@every_kind
@every_method
@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "HC1", "cluster"])
def test_frequency_weights_are_repeated_rows(kind, method, cov_type):
    data = frame(kind).assign(times=np.random.default_rng(1).integers(0, 4, 100), g=np.arange(100) // 4)
    fits = [
        model(kind, rows, "y ~ . - times - g", **weights).fit(
            method=method, cov_type=cov_type, cov_kwds={"groups": "g"} if cov_type == "cluster" else None
        )
        for rows, weights in (
            (data, {"freq_weights": "times"}),
            (data.loc[data.index.repeat(data["times"])], {}),
        )
    ]
    for read in (
        lambda fit: fit.path.table.drop(columns="optimality").reset_index(),
        lambda fit: [*fit.params, *fit.bse, fit.llf, fit.bic, fit.nobs],
        lambda fit: fit.debiased().conf_int(),
    ):
        assert_allclose(*map(read, fits), rtol=1e-4, atol=1e-7)


def test_grouped_and_expanded_binomial_data_agree():
    data = frame("poisson").assign(no=2)
    rows = pd.concat(
        [data.loc[data.index.repeat(data[count])].assign(y=y) for count, y in (("y", 1), ("no", 0))]
    )
    assert_allclose(
        penreg.logit("y + no ~ .", data).fit(0.02).params,
        penreg.logit("y ~ . - no", rows).fit(0.02).params,
        atol=1e-7,
    )
