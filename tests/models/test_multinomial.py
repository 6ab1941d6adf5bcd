import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from other_outcomes import AT_EDGE, MODELS, STORED, arrays, frame, model, worst_violation
from scipy import sparse
from support import QUIET, both_solvers

import penreg
from penreg.solvers.cd import walk

both_forms = pytest.mark.parametrize("kind", ["mnlogit", "ungrouped"])
STAGES = penreg.datasets.load("pbc").dropna(subset=["stage", "spiders"])
FORMULA = "stage ~ age + bili + spiders + albumin"


@pytest.mark.parametrize("grouped", [True, False])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.filterwarnings("ignore:Keyword arguments have been passed to the optimizer")
def test_the_ordinary_fit_is_statsmodels(grouped, cov_type):
    options = (
        {"groups": np.arange(len(STAGES)) % 40, "use_correction": False} if cov_type == "cluster" else None
    )
    fit = penreg.mnlogit(FORMULA, STAGES, grouped=grouped).fit(0, cov_type=cov_type, cov_kwds=options)
    theirs = smf.mnlogit(FORMULA, STAGES).fit(disp=0, cov_type=cov_type, cov_kwds=options)
    ours, margins = fit.contrasts(), theirs.get_margeff()
    assert_allclose([ours.params, ours.bse, ours.pvalues], [theirs.params, theirs.bse, theirs.pvalues], 1e-6)
    assert_allclose([fit.llf, fit.aic, fit.bic, fit.df_model], [theirs.llf, theirs.aic, theirs.bic, 12])
    assert_allclose(fit.predict(), theirs.predict(), atol=1e-9)
    assert_allclose(fit.get_margeff().margeff_se, margins.margeff_se, rtol=1e-6)
    assert_allclose(fit.params.sum(axis=1), 0, atol=1e-10)
    assert_allclose(fit.summary(reference=1).to_frame()["std_error"], theirs.bse.to_numpy().ravel("F"), 1e-6)
    assert fit.t_test("4:age = 1:age").pvalue == pytest.approx(theirs.pvalues.loc["age", 2])


@both_solvers
@pytest.mark.parametrize(
    "stored", STORED["multinomial"], ids=lambda each: f"{each['data']}-{each['grouped']}"
)
def test_the_lasso_is_glmnets(stored, method):
    data = penreg.datasets.load(stored["data"])
    weights = np.arange(1, len(data) + 1) % 3 + 1 if stored["weighted"] else None
    built = penreg.mnlogit(
        f"{stored['response']} ~ .", data, grouped=stored["grouped"], penalty="lasso", var_weights=weights
    )
    for lam, params, shares in zip(stored["lams"], stored["params"], stored["probabilities"]):
        fit = built.fit(lam, method=method)
        assert_allclose(fit.predict(data[::20]), shares, atol=1e-5)
        if stored["grouped"] or len(fit.classes) % 2:  # else a range of levels is equally good
            assert_allclose(fit.params, params, rtol=1e-5, atol=1e-5)


@both_forms
@both_solvers
@pytest.mark.parametrize("penalty", ["scad", "lasso"])
@pytest.mark.filterwarnings(QUIET)
def test_labels_and_their_order_change_no_probability(kind, method, penalty):
    glass, lams = penreg.datasets.load("glass"), [0.2, 0.1, 0.05]
    names = dict(zip([1, 2, 3, 5, 6, 7], ["f", "b", "<i>", "a", "e", "c_d"]))
    labels = glass["Type"].map(names)
    first, *others = (
        model(kind, glass.assign(Type=y), "Type ~ RI + Mg + Al + Na", penalty=penalty).fit("cv", lams, method)
        for y in (glass["Type"], labels, pd.Categorical(labels, ["e", "<i>", "f", "c_d", "b", "a"]))
    )
    for other in others:
        assert other.classes != list(names.values())
        assert_allclose(other.predict()[list(names.values())], first.predict(), atol=1e-12)
        assert_allclose(other.path.table["cv"], first.path.table["cv"], rtol=1e-10)
    assert_allclose(others[0].debiased().bse[list(names.values())], first.debiased().bse, rtol=1e-8)


def test_two_classes_are_a_logistic_model():
    """The length of (b / 2, -b / 2) is |b| over the root of 2."""
    births, formula = penreg.datasets.load("birthwt"), "low ~ age + lwt + smoke + ht"
    binary = penreg.logit(formula, births, penalty="lasso")
    for grouped, lam in ((True, 0.03 * np.sqrt(2)), (False, 0.03)):
        fit = penreg.mnlogit(formula, births, penalty="lasso", grouped=grouped).fit(lam)
        assert_allclose(fit.contrasts().params[1], binary.fit(0.03).params, rtol=1e-6)
        assert_allclose(fit.contrasts().bse[1], binary.fit(0.03).bse, rtol=1e-6)
    for options in ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "age"}}):
        ours = penreg.mnlogit(formula, births).fit(1.0, **options).debiased().contrasts()
        assert_allclose(ours.conf_int(), binary.fit(1.0, **options).debiased().conf_int(), rtol=1e-6)


def test_removing_the_bias_of_a_table_adds_about_a_half_to_each_count():
    counts = np.array([30, 20, 12])
    data = pd.DataFrame({"y": list("pqr"), "n": counts})
    debiased = penreg.mnlogit("y ~ 1", data, freq_weights="n").fit(0).debiased().contrasts()
    assert_allclose(debiased.params.iloc[0], np.log((counts[1:] + 0.5) / (counts[0] + 0.5)), atol=1e-3)


def test_debiased_contrasts_of_wide_data_are_those_of_the_pairs():
    y, X = arrays("mnlogit", 200, 60)
    debiased = penreg.PenalizedMNLogit(y, X).fit(9.0, method="cd").debiased(["x1", "x2"])
    largest, contrasts = np.bincount(y).argmax(), None
    for place, other in enumerate(np.delete(range(3), largest)):
        rows, contrasts = np.isin(y, [largest, other]), debiased.contrasts(largest)
        pair = (
            penreg.PenalizedGLM(y[rows] == other, X[rows], "binomial").fit(lams=[9.0]).debiased(["x1", "x2"])
        )
        assert_allclose([contrasts.params[:, place], contrasts.bse[:, place]], [pair.params, pair.bse], 1e-6)
    assert_allclose(debiased.params.sum(axis=1), 0, atol=1e-12)


@both_forms
@pytest.mark.parametrize("stored", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("groups", [None, [0, 0, 1, 1, 1, *range(2, 37)]])
def test_sweeping_the_rows_finds_the_same_minimum(kind, stored, groups, monkeypatch):
    y, X = arrays(kind, 100, 40)
    X[:, 10:] *= X[:, 10:] > 0
    built = MODELS[kind](y, stored(X), penalty="lasso", penalty_groups=groups, unpenalized=7)
    by_hessian = built.fit_path([0.2, 0.15, 0.1, 0.05, 0.03], "cd")
    monkeypatch.setattr(walk, "_LARGEST_HESSIAN", 1)
    by_rows = built.fit_path(by_hessian.lams, "cd")
    assert by_rows.optimality.max() <= 1e-6 and not np.array_equal(by_rows.params, by_hessian.params)
    assert_allclose(by_rows.params, by_hessian.params, atol=1e-4)
    assert by_rows._criteria.solutions.steps.max() <= 8  # a wrong model would get there too, but slowly


@both_forms
def test_a_path_screened_in_single_precision(kind):
    y, X = arrays(kind, 120, 4500)
    fit = MODELS[kind](y, X, penalty="lasso").fit_path(np.geomspace(0.25, 0.1, 12)).at(0.1)
    assert len(fit.selected) > 10 and worst_violation(kind, y, X, fit, lambda size: 0.1 + 0 * size) < 1e-6


@pytest.mark.filterwarnings(AT_EDGE)
def test_the_shapes_and_labels():
    data = frame("mnlogit").assign(y=lambda d: d["y"].map({0: "z", 1: "x", 2: "y"}))
    fit = model("mnlogit", data, penalty="lasso").fit("bic", [0.2, 0.1])
    assert list(fit.params) == list(fit.predict()) == fit.classes == ["x", "y", "z"]
    assert fit.selected == ["a", "b"] and fit.path.table["size"].tolist() == [2, 2]
    assert fit.conf_int().loc[("y", "b")].mean() == pytest.approx(fit.params.loc["b", "y"])
    assert fit.cov_params().loc[("z", "a"), ("z", "a")] == pytest.approx(fit.bse.loc["a", "z"] ** 2)
    assert fit.path.params.loc[fit.lam, ("x", "a")] == pytest.approx(fit.params.loc["a", "x"], abs=1e-5)
    assert list(fit.contrasts("y").params) == ["x", "z"] and "Reference:" in str(fit.summary(reference="y"))
    assert fit.predict(which="class").equals(fit.predict().idxmax(axis=1))
    assert fit.model.loglike(fit.params[::-1]) == pytest.approx(fit.llf)
    assert fit.wald_test_terms().table.loc["a", "df_constraint"] == 2
    assert fit.stability_selection(8, size=2).selected == ["a", "b"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda d: model("mnlogit", d.assign(y=d["y"].where(d.index > 0, 9))),
            "one row of the class 9.*Merge",
        ),
        (lambda d: model("mnlogit", d.assign(y="k")), "only one class, 'k'"),
        (
            lambda d: model("mnlogit", d.loc[d.index.repeat(2)].assign(y=np.arange(300) / 7)),
            "300 different values",
        ),
        (lambda d: model("mnlogit", d, "y + e ~ a"), "2 columns.*freq_weights"),
        (lambda d: model("mnlogit", d, bounds=(0, None)), "bounds need one linear predictor"),
        (lambda d: model("mnlogit", d, offset="a"), "takes no offset"),
        (lambda d: model("mnlogit", d, penalty="garrote").fit(), "grouped=False"),
        (lambda d: model("ungrouped", d, penalty="tcs").fit(), "depend on the reference class"),
        (lambda d: model("ungrouped", d).fit_stepwise(), "use grouped=True"),
        (lambda d: model("mnlogit", d).fit(0).summary(reference="1"), "one of the classes, 0, 1, 2"),
        (lambda d: model("mnlogit", d).fit(0).debiased(method="crossfit"), "only by method='auto'"),
        (lambda d: model("mnlogit", d).fit(0).debiased().get_prediction(), "no debiased intervals"),
    ],
)
def test_bad_input_is_told_the_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(frame("mnlogit"))


@both_solvers
def test_an_even_number_of_classes_has_one_lasso_fit(method):
    y, X = arrays("mnlogit", 200, seed=7)
    two = MODELS["ungrouped"](y > 0, X, penalty="lasso").fit("bic", method=method)
    logit = penreg.PenalizedGLM(y > 0, X, family="binomial", penalty="lasso").fit("bic")
    assert_allclose([two.lam, two.bic], [logit.lam, logit.bic])
    four = MODELS["ungrouped"](y + (y == 2) * (X[:, 1] > 0), X, penalty="lasso")
    fit = four.fit(0.02, method=method)
    assert (fit.params[1:] == 0).any(axis=1).all()
    assert_allclose(fit.params, four.fit_path([0.1, 0.05, 0.02]).at(0.02).params, atol=1e-6)
