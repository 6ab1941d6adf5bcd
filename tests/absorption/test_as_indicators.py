"""A fit with `absorb` is the fit with the effects as unpenalized indicators."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import TERMS, indicators, panel
from scipy import sparse
from support import QUIET, ROOT

import penreg
from penreg.absorption import clusters, net_matrix, within
from penreg.design.formula import products
from penreg.inference.wide.clear_fit import design_effects
from penreg.objective.base import Dependence

DATA, BOTH = panel(), ["firm", "year"]
PYFIXEST = json.loads((ROOT / "tests/reference/pyfixest.json").read_text())["cases"]


def pair(data=DATA, effects=BOTH, terms=TERMS, unpenalized=(), **options):
    factors = [f"C({name})" for name in effects]
    return (
        penreg.ols(f"y ~ {terms}", data, absorb=effects, unpenalized=unpenalized, **options),
        penreg.ols(
            f"y ~ {terms} + {' + '.join(factors)}", data, unpenalized=[*factors, *unpenalized], **options
        ),
    )


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def assert_same(ours, theirs, names=("params", "bse")):
    for name in names:
        mine = getattr(ours, name)
        assert_allclose(mine, getattr(theirs, name)[mine.index], rtol=1e-6, atol=1e-8, err_msg=name)


def assert_same_fit(ours, theirs):
    assert_same(ours, theirs, ("params", "bse", "pvalues", "params_standardized", "fittedvalues", "resid"))
    for name in ("lam", "edf", "df_resid", "df_model", "scale", "llf", "aic", "bic", "rsquared", "nobs"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6), name


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "HC3", "HAC"])
@pytest.mark.parametrize("effects", [["firm"], ["year", "firm", "shift"]])
def test_every_covariance(cov_type, effects):
    models = pair(effects=effects, penalty="lasso", var_weights="w", offset="known")
    assert_same_fit(*(model.fit(0.08, cov_type=cov_type) for model in models))


@pytest.mark.parametrize(
    "options, fitting",
    [
        ({"freq_weights": "count"}, {"lam": 0.1, "cov_type": "HC3"}),
        ({"penalty": "mcp"}, {"lam": 0.05, "method": "cd"}),
        ({"penalty": "ridge", "standardize": False}, {"lam": 0.3}),
        ({"penalty": "adaptive_lasso", "unpenalized": ["c"]}, {"lam": 0.05, "method": "lqa"}),
        ({"penalty": penreg.Lq(0.5)}, {"lam": penreg.PriorRule("theta1")}),
        ({"penalty": "tcs"}, {"lam": 2.0, "method": "lqa"}),
        ({"penalty": penreg.TCS(threshold=True)}, {"lam": 2.0}),
        ({"penalty": "lasso"}, {"lam": "plugin"}),
        ({"penalty": "lasso"}, {"lam": penreg.Validation(DATA.assign(y=DATA["y"] + DATA["known"])[::2])}),
        ({"terms": "a * C(shift) + bs(b, 3)", "penalty": "lasso", "penalty_groups": "terms"}, {"lam": 0.03}),
    ],
)
def test_penalties_and_rules(options, fitting):
    ours, theirs = pair(**options)
    res = ours.fit(**fitting)
    assert res.selected
    assert_same_fit(res, theirs.fit(**fitting))


def test_paths_subsets_and_refits():
    models, lams = pair(penalty="lasso"), [0.4, 0.1, 0.02]
    ours, theirs = (model.fit_path(lams) for model in models)
    columns = ["edf", "deviance", "gcv", "aic", "bic", "ebic"]
    assert_allclose(ours.table[columns], theirs.table[columns], rtol=1e-5)
    assert_same_fit(ours.at(0.05).refit(), theirs.at(0.05).refit())
    assert_same_fit(*(model.fit_best_subset() for model in models))
    assert_same_fit(*(model.fit_stepwise("forward", "aic") for model in models))


def test_the_likelihood_has_the_effects_profiled_out():
    model, params = pair()[0], np.array([1.0, -1.0, 0.5, 0.0])
    D, X = indicators(DATA, BOTH), DATA[list("abcd")].to_numpy()
    X, y = (each - D @ np.linalg.lstsq(D, each)[0] for each in (X, DATA["y"].to_numpy()))
    for name in ("loglike", "score", "hessian"):
        assert_allclose(getattr(model, name)(params), getattr(penreg.PenalizedOLS(y, X), name)(params))


def test_rows_of_weight_zero_count_for_nothing():
    data = DATA.assign(w=DATA["w"] * (DATA["firm"] != 3) * (DATA.index != 0))
    res = pair(data, var_weights="w")[0].fit(0.05, cov_type="HC1")
    assert_same(res, pair(data[data["w"] > 0], var_weights="w")[1].fit(0.05, cov_type="HC1"))
    assert res.fittedvalues.isna().tolist() == (data["firm"] == 3).tolist()
    assert "firm (29)" in str(res.summary())


@pytest.mark.filterwarnings(QUIET)
def test_influence_and_a_row_of_leverage_one():
    data = panel(singletons=2).assign(lone=lambda d: 1.0 * (d.index == 5))
    ours, theirs = (m.fit(0, cov_type="HC3") for m in pair(data, terms=f"{TERMS} + lone", var_weights="w"))
    assert_same_fit(ours, theirs)
    assert_same(ours.debiased(), theirs.debiased())
    assert "passes through row 5 " in " ".join(ours.notes)
    table = ours.get_influence().summary_frame()
    assert_allclose(table, theirs.get_influence().summary_frame()[table.columns], atol=1e-7)


@pytest.mark.parametrize("case", PYFIXEST)
def test_against_pyfixest(case):
    data, errors = panel(singletons=case["singletons"]), case["errors"]
    model = penreg.ols(f"y ~ {TERMS}", data, absorb=case["absorb"], var_weights=case["weights"])
    res = model.fit(0, **(by(errors) if isinstance(errors, list) else {"cov_type": errors}))
    assert_allclose([res.params, res.bse], [case["params"], case["bse"]], rtol=1e-7)
    assert res.rsquared_within == pytest.approx(case["within"])
    assert res.nobs == len(data) and ("Singletons" in " ".join(res.notes)) == bool(case["singletons"])


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    "errors",
    [{}, {"cov_type": "HC3"}, {"cov_type": "nonrobust"}, {"cov_type": "HAC"}, by("firm"), by("batch")],
)
def test_debiased(errors):
    ours, theirs = (model.fit(0.1, **errors).debiased(list("abcd")) for model in pair(var_weights="w"))
    assert_same(ours, theirs, ("params", "bse", "df"))


@pytest.mark.filterwarnings(QUIET)
def test_debiased_in_two_ways():
    ours, theirs = (model.fit(0.1, **by(["firm", "batch"])).debiased(["a", "b"]) for model in pair())
    assert_same(ours, theirs, ("params", "bse", "df"))


@pytest.mark.parametrize("effects, tolerance", [(["firm"], 0.02), (BOTH, 0.03)])
def test_the_correction_for_many_effects_that_cross_the_clusters(effects, tolerance, monkeypatch):
    res = pair(panel(100, 3), effects)[0].fit(0.1, **by("batch"))
    exact = res.debiased().bse
    monkeypatch.setattr(clusters, "_MOST_LEVELS_IN_A_BASIS", 0)
    assert_allclose(res.debiased().bse, exact, rtol=tolerance)


@pytest.mark.filterwarnings(QUIET)
def test_double_selection():
    """The lassos know how much noise the effects hide, so they choose as from first differences."""
    data, terms = wide_panel(2), ["x1", "x2", "x3"]
    steps = data.groupby("firm").diff().dropna()
    ours, theirs = (
        model.fit(9.0).debiased(terms, "double_selection")
        for model in (penreg.ols("y ~ .", data, absorb="firm"), penreg.ols("y ~ 0 + .", steps))
    )
    assert ours.controls == theirs.controls
    assert_same(ours, theirs)


def test_a_column_of_one_cluster_has_no_clustered_error():
    data = DATA.assign(treated=1.0 * (DATA["firm"] == 4) * (DATA["year"] > 0))
    with pytest.warns(penreg.PenregWarning, match="No standard error exists for 'treated'"):
        res = pair(data, terms="a + treated")[0].fit(0, **by("firm"))
        assert res.bse.isna().tolist() == res.debiased().bse.isna().tolist() == [False, True]


@pytest.mark.parametrize("folds", ["shift", "state"])
def test_cross_validation_projects_each_fold_by_itself(folds):
    def rss(data, params):
        D, rest = indicators(data, BOTH), (data["y"] - data[list("abcd")] @ params[list("abcd")]).to_numpy()
        return ((rest - D @ np.linalg.lstsq(D, rest)[0]) ** 2).sum()

    total = 0.0
    for fold in DATA[folds].unique():
        train = DATA[DATA[folds] != fold]
        with penreg._messages.silenced():
            params = pair(train, penalty="lasso")[1].fit(0.05).params
        total += rss(DATA, params) - rss(train, params)
    res = pair(penalty="lasso")[0].fit(penreg.CV(DATA[folds]), lams=[5, 0.05, 0])
    assert res.path.table["cv"].iloc[1] == pytest.approx(total / len(DATA), rel=1e-6)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("groups", [None, "firm"])
def test_resamples_project_again(groups):
    ours, theirs = (model.fit(0.05) for model in pair(penalty="lasso"))
    draws = ours.bootstrap(4, groups=groups).draws
    assert_allclose(draws, theirs.bootstrap(4, groups=groups).draws[draws.columns], atol=1e-6)
    assert ours.stability_selection(6, size=1, groups=groups).frequency.idxmax() == "a"


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("is_coded", [False, True])
def test_large_sparse_and_coded_columns_are_not_expanded(is_coded, monkeypatch):
    terms, options = (
        "a + C(batch) + C(state) + b",
        {"absorb": BOTH, "penalty": "lasso", "var_weights": DATA["w"]},
    )
    dense = penreg.ols(f"y ~ {terms}", DATA, **options)
    expected = dense.fit("cv", cov_type="HC3")
    monkeypatch.setattr(within, "MOST_EXPANDED_CELLS", 0)
    monkeypatch.setattr(products, "LEAST_CODED_CELLS", 0)
    if is_coded:
        model = penreg.ols(f"y ~ {terms}", DATA, **options)
    else:
        model = penreg.PenalizedOLS(
            DATA["y"], sparse.csr_array(dense.exog), **options | {"absorb": DATA[BOTH]}
        )
    res = model.fit("cv", cov_type="HC3")
    assert isinstance(model._data.sample.within.X, net_matrix.NetMatrix)
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], atol=1e-7)
    assert_allclose(res.debiased().bse, expected.debiased().bse)
    monkeypatch.setattr(net_matrix, "MOST_CELLS", 100)
    with pytest.raises(ValueError, match="dense array of 35 by 18"):
        penreg.ols(f"y ~ {terms}", DATA, **options).fit()


def wide_panel(years, seed=0):
    rng, firm = np.random.default_rng(seed), np.repeat(np.arange(200 // years), years)
    level = rng.standard_normal(firm.max() + 1)[firm]
    X = pd.DataFrame(rng.standard_normal((200, 120)) + level[:, None]).add_prefix("x")
    return X.assign(y=X["x0"] + 3 * level + rng.standard_normal(200), firm=firm)


@pytest.mark.filterwarnings(QUIET)
def test_limits_count_the_absorbed_degrees_of_freedom():
    """120 columns are fewer than the 200 rows, but more than the 100 that the effects leave."""
    model = penreg.ols("y ~ .", wide_panel(2), absorb="firm", penalty="lasso")
    with pytest.raises(ValueError, match="200 rows, less 100 for the absorbed effects,"):
        model.fit(0)
    assert model.fit(lams=[1, 0.2, 0.1]).path.table["cv"].notna().all()
    assert len(model.fit("aic").selected) <= 100 / np.log(100)
    assert model.fit_path(np.geomspace(0.3, 1e-4, 20)).stop_reason is not None


@pytest.mark.parametrize("method", ["auto", "double_selection", "crossfit"])
@pytest.mark.parametrize("errors", [{}, {"cov_type": "nonrobust"}, by("firm")])
def test_wide_errors_allow_for_short_panels(method, errors):
    """They are near those of the first differences in the true model, and would otherwise be 30% less."""
    data, terms = wide_panel(2), ["x1", "x2", "x3"]
    steps, kind = data.groupby("firm").diff().dropna(), "nonrobust" if len(errors) == 1 else "HC1"
    known = [sm.OLS(steps["y"], steps[["x0", name]]).fit(cov_type=kind).bse[name] for name in terms]
    res = penreg.ols("y ~ .", data, absorb="firm", penalty="lasso").fit(0.5, **errors)
    assert 0.95 < (res.debiased(terms, method).bse / known).mean() < (1.4 if method == "auto" else 1.05)


def test_columns_are_narrow_by_the_rows_that_the_effects_leave():
    data = wide_panel(2)
    few, many = (
        penreg.ols("y ~ .", data.iloc[:, 120 - count :], absorb="firm").fit(9.0) for count in (50, 51)
    )
    assert (few.method, many.method) == ("lqa", "cd")
    assert ["fit of all columns" in str(res.debiased("x119").summary()) for res in (few, many)] == [
        True,
        False,
    ]


def test_the_two_net_rows_of_a_firm_are_no_sign_of_dependence():
    """They mirror each other, so a firm's score has twice the variance that its rows' scores add up to."""
    data = wide_panel(2)
    model = penreg.ols("y ~ x0 + x1 + x2", data, absorb="firm")
    assert "(GCV)" in str(model.fit(**by("firm")).summary())
    sample = model._data.sample
    changes, by_firm = sample.matrix.dense().T, Dependence(data["firm"].to_numpy())
    assert_allclose(design_effects(sample.objective, sample.problem.null, changes, by_firm), 1)


def test_wide_errors_allow_for_effects_that_cross_the_clusters():
    """Each firm has its rows in two clusters, and so its effect takes half of their noise."""
    data, terms = wide_panel(2), [f"x{j}" for j in range(1, 30)]
    model = penreg.ols("y ~ .", data, absorb="firm", penalty="lasso")
    by_rows, by_pairs = (model.fit(9.0, **errors).debiased(terms) for errors in ({}, by(data.index % 100)))
    assert (by_pairs.bse / by_rows.bse).mean() == pytest.approx(1, abs=0.05)
