import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET, every_kind, frame, model, wide

import penreg
from penreg.objective.base import Dependence

FIRM, YEAR = np.random.default_rng(0).integers([30, 12], size=(400, 2)).T


def by(groups, **more):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups, **more}}


def panel(kind="ols"):
    return frame(kind, 400).assign(firm=FIRM, year=YEAR)


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("kind", ["ols", "logit", "poisson"])
def test_against_statsmodels(kind, correct):
    options = by(np.column_stack([FIRM, YEAR]), use_correction=correct)
    family = {"ols": sm.families.Gaussian, "logit": sm.families.Binomial, "poisson": sm.families.Poisson}
    theirs = smf.glm("y ~ a + b", panel(kind), family=family[kind]()).fit(tol=1e-12, **options)
    fit = model(kind, panel(kind), "y ~ a + b").fit(0, **options)
    assert_allclose(fit.cov_params(), theirs.cov_params(), rtol=1e-5)
    assert "two-way cluster (12 and 30 groups)" in str(fit.summary()) and not fit.notes


@every_kind
def test_it_is_the_two_ways_less_their_cells_after_shrinkage_too(kind):
    data = frame(kind, 400)
    left = pd.qcut(data["b"], 20, labels=False)  # b is left out of the model, so these cluster its errors
    right = pd.qcut(data["a"] * data["b"], 12, labels=False)
    built = model(kind, data, "y ~ a", penalty="lasso", var_weights=1.0 + FIRM % 3)
    both, first, second, cells = (
        built.fit(0.02, **by(groups)).cov_params()
        for groups in ([left, right], left, right, left * 12 + right)
    )
    assert_allclose(both, first + second - cells, rtol=1e-8)


def test_every_spelling_agrees_and_others_are_refused():
    data = panel()
    data.loc[::7, "a"] = np.nan
    built = model("ols", data, "y ~ a + b")
    expected = built.fit(0, **by(["firm", "year"])).bse
    ways = data[["year", "firm"]]
    for groups in (
        (YEAR, FIRM),
        ["firm", data["year"]],
        ways[::-1],
        ways.to_numpy(),
        ways.to_numpy().tolist(),
    ):
        assert_allclose(built.fit(0, **by(groups)).bse, expected)
    assert_allclose(built.fit(0, **by(["firm"])).bse, built.fit(0, **by([f"f{j}" for j in FIRM])).bse)
    for groups, message in (
        (["firm", "year", "c"], "3 ways of clustering"),
        (["firm", "yaer"], "column for groups"),
        (["firm", np.ones(400)], "one cluster"),
        (["firm", YEAR[:9]], "lengths must match"),
    ):
        with pytest.raises(ValueError, match=message):
            built.fit(0, **by(groups))


def test_nested_ways_are_the_coarser_one():
    built = model("ols", panel(), "y ~ a + b")
    fit = built.fit(0, **by([FIRM, FIRM // 3]))
    assert_allclose(fit.bse, built.fit(0, **by(FIRM // 3)).bse)
    assert "nested" in fit.notes[0]


def test_a_negative_variance_is_repaired_whatever_the_units():
    data, options = panel(), by(np.column_stack([FIRM % 4, YEAR % 3]))
    theirs = smf.ols("y ~ a + b + c + d + e", data).fit(**options).cov_params()
    fit = model("ols", data, "y ~ a + b + c + d + e").fit(0, **options)
    assert np.linalg.eigvalsh(theirs)[0] < 0 and "not positive semi-definite" in fit.notes[0]
    assert (fit.bse > 0).all()
    assert min(np.linalg.eigvalsh(each)[0] for each in (fit.cov_params(), fit.cov_params() - theirs)) > -1e-12
    mixed = model("ols", data, "y ~ a + I(1000 * b + a + 5) + c + d + e").fit(0, **options)
    assert_allclose(mixed.bse[["c", "d", "e"]], fit.bse[["c", "d", "e"]])


@pytest.mark.filterwarnings("ignore:No standard error exists")
def test_fixed_effects_of_both_ways_have_no_errors_and_leave_the_rest_alone():
    formula, options = "y ~ a + b + C(firm) + C(year)", by(np.column_stack([FIRM, YEAR]))
    fit, theirs = model("ols", panel(), formula).fit(0, **options), smf.ols(formula, panel()).fit(**options)
    assert_allclose(fit.bse.dropna() ** 2, np.diag(theirs.cov_params())[-2:])
    assert list(fit.debiased().bse.dropna().index) == ["a", "b"]


def test_independent_rows_for_few_columns_and_for_many():
    rng, dependence = np.random.default_rng(0), Dependence(YEAR, None, FIRM)
    scores = rng.normal(size=(400, 3)) + rng.normal(size=(12, 3))[YEAR]
    related = (YEAR[:, None] == YEAR) | (FIRM[:, None] == FIRM)
    for columns in (scores, scores @ rng.normal(size=(3, 500))):
        rows = dependence.independent_rows(columns, np.ones(400))
        assert_allclose(rows.T @ rows, columns.T @ related @ columns, atol=1e-6)


@pytest.mark.filterwarnings(QUIET)
def test_a_ridge_on_wide_data():
    built, first, second = penreg.PenalizedOLS(*wide(), penalty="ridge"), FIRM[:40] % 8, YEAR[:40] % 5
    both, a, b, cells = (
        built.fit(1.0, **by(g)).bse ** 2 for g in ([first, second], first, second, first * 5 + second)
    )
    assert (both >= a + b - cells - 1e-12).all() and (both <= a + b + 1e-12).all()


def test_resampling_sees_both_ways_and_the_result_is_saved():
    rng = np.random.default_rng(0)
    firms, years = 3 * rng.normal(size=30), rng.normal(size=12)
    data = panel().assign(y=firms[FIRM] + years[YEAR])
    built = model("ols", data, "y ~ a")
    fit = built.fit(0, **by(["firm", "year"]))
    boot = fit.bootstrap(100)
    assert 0.8 < boot.bse["Intercept"] / fit.bse["Intercept"] < 1.4 and "two ways" in str(boot.summary())
    assert_array_equal(built.fit(0).bootstrap(3, groups=["year", "firm"]).draws, boot.draws[:3])
    tuned = model("ols", panel(), "y ~ a + b + c").fit("cv", **by(["firm", "year"]))
    assert "keep whole the 12 clusters" in tuned.notes[0]
    assert tuned.stability_selection(5, size=2).selected == ["a", "b"]
    loaded = pickle.loads(pickle.dumps(tuned))
    pd.testing.assert_frame_equal(loaded.bootstrap(2).draws, tuned.bootstrap(2).draws)
    assert_array_equal(loaded.debiased().bse, tuned.debiased().bse)
