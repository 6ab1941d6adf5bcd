"""What the multinomial, ordinal and negative binomial models must all do."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from other_outcomes import AT_EDGE, MODELS, arrays, frame, model, nuisance, row_losses, worst_violation
from scipy import sparse
from support import COLUMNS, QUIET, both_solvers, factors_as_codes

import penreg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", AT_EDGE)
every_model = pytest.mark.parametrize("kind", MODELS)
LAMS = [0.2, 0.08, 0.03]
SLOPES = {
    "lasso": lambda lam: lambda size: lam + 0 * size,
    "scad": lambda lam: lambda size: np.clip((3.7 * lam - size) / 2.7, 0, lam),
    "ridge": lambda lam: lambda size: lam * size,
}


@every_model
@both_solvers
@pytest.mark.parametrize("penalty", SLOPES)
def test_the_conditions_for_a_minimum(kind, method, penalty):
    y, X = arrays(kind, p=8)
    X[:, -1] = 50 + 10 * (X[:, -1] + X[:, -2])
    fit = MODELS[kind](y, X, penalty=penalty).fit(0.04, method=method)
    assert fit.converged and worst_violation(kind, y, X, fit, SLOPES[penalty](0.04)) < 1e-6
    assert (penalty == "ridge") == np.asarray(fit.params).all()


@every_model
@pytest.mark.parametrize(("penalty", "lam"), [("lasso", 0.05), ("scad", 0.2), ("ridge", 30.0)])
def test_more_columns_than_rows(kind, penalty, lam):
    y, X = arrays(kind, 80, 600)
    lam = {"ridge": 100.0}.get(penalty, 0.35) if kind == "negbin" else lam  # below these, alpha falls to 0
    fit = MODELS[kind](y, X, penalty=penalty).fit(lam)
    assert fit.method == "cd" and worst_violation(kind, y, X, fit, SLOPES[penalty](lam)) < 2e-6
    assert (np.isfinite(fit.bse) == (fit.params != 0)).all() and len(fit.selected) > 0


@every_model
def test_frequency_weights_are_repeated_rows(kind):
    data = frame(kind).assign(w=np.arange(150) % 3)
    weighted, repeated = (
        each.fit("aic", LAMS, cov_type="HC1")
        for each in (model(kind, data, freq_weights="w"), model(kind, data.loc[data.index.repeat(data["w"])]))
    )
    for read in (lambda fit: fit.params, lambda fit: fit.bse, nuisance, lambda fit: [fit.llf, fit.bic]):
        assert_allclose(read(weighted), read(repeated), rtol=1e-6)
    assert_allclose(weighted.debiased().conf_int(), repeated.debiased().conf_int(), rtol=1e-6)


@every_model
def test_the_units_of_variance_weights_do_not_matter(kind):
    weights = np.random.default_rng(1).uniform(0.5, 2, 150)
    first, second = (model(kind, var_weights=size * weights).fit(lams=LAMS) for size in (1, 1000))
    assert first.lam == second.lam
    assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-6)
    assert_allclose(first.debiased().conf_int(), second.debiased().conf_int(), rtol=1e-6)


@every_model
def test_sparse_and_coded_columns_give_the_dense_fit(kind):
    y, X = arrays(kind)
    X[:, -3:] *= X[:, -3:] > 0.5
    dense, stored = (
        MODELS[kind](y, each, penalty="lasso").fit(0.02, method="cd") for each in (X, sparse.csr_array(X))
    )
    assert_allclose([stored.params, stored.bse], [dense.params, dense.bse], rtol=1e-6)
    data = frame(kind).assign(g=list("pqrrq") * 30)
    plain = model(kind, data, "y ~ a + b * g").fit(0.02)
    with factors_as_codes():
        coded = model(kind, data, "y ~ a + b * g").fit(0.02)
        assert_allclose([coded.params, coded.bse], [plain.params, plain.bse], rtol=1e-6)
        assert_allclose(coded.debiased().bse, plain.debiased().bse, rtol=1e-6)


@every_model
@both_solvers
def test_groups_and_unpenalized_terms(kind, method):
    data = frame(kind).assign(g=list("pqrrq") * 30)
    first, second = (
        model(kind, data, f"y ~ a + b + c + {g}", penalty="lasso", penalty_groups="terms", unpenalized="c")
        for g in ("g", "C(g, Sum)")
    )
    assert_allclose(
        first.fit(0.01, method=method).predict(), second.fit(0.01, method=method).predict(), atol=1e-6
    )
    assert len(first.fit(0.01, method=method).selected) == 5
    assert_allclose(
        first.fit(9, method=method).predict(), model(kind, data, "y ~ c").fit(0).predict(), atol=1e-6
    )


@every_model
def test_the_cross_validated_deviance_is_that_of_the_folds_own_fits(kind):
    data, folds = frame(kind), np.arange(150) % 3
    curve = model(kind, penalty="lasso").fit(penreg.CV(folds), LAMS).path.table["cv"]
    by_hand = np.zeros(len(LAMS))
    for fold in range(3):
        training, test = model(kind, data[folds != fold], penalty="lasso"), data[folds == fold]
        for i, fit in enumerate(map(training.fit, LAMS)):
            eta = np.asarray(fit.predict(test, which="linear"))
            by_hand[i] += 2 * row_losses(kind, test["y"].to_numpy(), eta, nuisance(fit)).sum() / 150
    assert np.ptp(curve - by_hand) < 1e-5  # the counts' deviance starts from a constant
    validated = training.fit(penreg.Validation(test), LAMS)
    assert validated.path.table["validation"].min() == pytest.approx(validated._test_error(test)[0])


@every_model
@pytest.mark.filterwarnings(QUIET)
def test_every_rule_finds_the_columns_that_matter(kind):
    built = model(kind, frame(kind, 400), penalty="lasso")
    for rule in ("auto", "bic", "ebic", "cv"):
        assert {"a", "b"} <= set(built.fit(rule, LAMS).selected)
    assert built.fit("plugin").selected == ["a", "b"] == built.fit("plugin").refit().selected
    if kind != "ungrouped":
        assert built.fit_best_subset().selected == ["a", "b"] == built.fit_stepwise("forward").selected


@every_model
def test_clusters_of_copies_give_the_errors_of_single_rows(kind):
    data, options = frame(kind), {"groups": np.arange(450) % 150, "use_correction": False}
    single = model(kind, data).fit(0.05)
    copied = model(kind, data.iloc[options["groups"]]).fit(0.05, cov_type="cluster", cov_kwds=options)
    assert_allclose(copied.bse, single.bse, rtol=1e-6)
    assert_allclose(
        copied.get_prediction(data[:3]).se_mean, single.get_prediction(data[:3]).se_mean, rtol=1e-6
    )
    assert_allclose(copied.debiased().bse, single.debiased().bse, rtol=0.08)


@every_model
def test_an_effect_of_one_cluster_has_no_error(kind):
    data = frame(kind).assign(site=np.arange(150) % 6, e=lambda d: 1.0 * (d["site"] == 0))
    with pytest.warns(penreg.PenregWarning, match="No standard error exists for .*'e'"):
        fit = model(kind, data).fit(0, cov_type="cluster", cov_kwds={"groups": "site"})
        debiased = fit.debiased()
    for each in (fit, debiased):
        assert np.isnan(each.bse.loc["e"]).all() and np.isfinite(each.bse.loc["a"]).all()


@every_model
def test_debiased_estimates_with_many_columns(kind):
    """They should be near those of a fit that knows which columns matter."""
    y, X = arrays(kind, 400, 150, seed=1)
    debiased = MODELS[kind](y, X).fit(9.0, method="cd").debiased(["x1", "x2", "x3"])
    knowing = MODELS[kind](y, X[:, :-147]).fit(0).debiased(["x1", "x2", "x3"])
    assert np.abs((debiased.params - knowing.params) / knowing.bse).max() < 1
    assert (debiased.bse / knowing.bse).min() > 0.9 and (debiased.bse / knowing.bse).max() < 1.35
    assert (debiased.wald_test_terms().table["pvalue"] < 1e-3).tolist() == [True, True, False]


@every_model
def test_resampling_tables_plots_and_saving(kind):
    data, fit = frame(kind), model(kind, penalty="lasso").fit("bic", LAMS)
    drawn = fit.bootstrap(12)
    assert (
        drawn.bse.shape == fit.params.shape
        and 0.4 < np.max(drawn.bse.loc["a"]) / np.max(fit.bse.loc["a"]) < 2.5
    )
    assert fit.plot().get_yticklabels() and fit.path.plot().lines and drawn.plot_frequency().patches
    assert "Test error" in str(penreg.compare([fit, fit.debiased()], test=data))
    for each in (fit, fit.debiased()):
        assert str(pickle.loads(pickle.dumps(each)).summary()) == str(each.summary())
    expected = fit.get_prediction(data[:4]).summary_frame()
    fit.remove_data()
    assert pickle.loads(pickle.dumps(fit)).get_prediction(data[:4]).summary_frame().equals(expected)


@pytest.mark.parametrize("kind", ["mnlogit", "ungrouped", "ordinal"])
def test_the_errors_of_probabilities_and_margins_match_their_spread(kind):
    """To first order, a row's influence is the change that a little more weight on it brings."""
    data, rows = frame(kind, 30), frame(kind)[:2]

    def numbers(weights):
        fit = model(kind, data, "y ~ a + b", var_weights=weights).fit(0)
        margins = fit.get_margeff("zero")
        return fit, margins, np.append(fit.predict(rows), margins.margeff)

    fit, margins, at_one = numbers(np.ones(30))
    influence = [(numbers(1 + 1e-4 * row)[2] - at_one) / 1e-4 for row in np.eye(30)]
    reported = np.append(fit.get_prediction(rows).se_mean, margins.margeff_se)
    assert_allclose(reported, np.linalg.norm(influence, axis=0), rtol=1e-3)


@pytest.mark.parametrize("kind", ["mnlogit", "ordinal"])
def test_margins_are_changes_in_the_predictions(kind):
    data = frame(kind).assign(c=lambda d: 1.0 * (d["c"] > 0))
    fit = model(kind, data).fit(0)
    effects = fit.get_margeff(dummy=True).margeff
    moved = (fit.predict(data.assign(a=data["a"] + 1e-6)) - fit.predict(data)).mean() / 1e-6
    switched = (fit.predict(data.assign(c=1.0)) - fit.predict(data.assign(c=0.0))).mean()
    assert_allclose(effects[[0, 2]], [moved, switched], atol=1e-6)
    assert_allclose(fit.get_margeff("all", dummy=True).margeff.mean(axis=0), effects, atol=1e-12)


@pytest.mark.parametrize("kind", ["mnlogit", "ordinal"])
def test_a_class_that_a_fold_lacks(kind):
    data = frame(kind)
    data.loc[[0, 3], "y"] = 7
    fit = model(kind, data, penalty="lasso").fit(penreg.CV(np.arange(150) % 3), [*LAMS, 1e-3])
    assert np.isfinite(fit.path.table["cv"]).all() and fit.predict().shape[1] == data["y"].nunique()


@pytest.mark.parametrize("kind", ["mnlogit", "ordinal"])
@pytest.mark.filterwarnings(QUIET)
def test_separated_classes_get_a_finite_default_fit(kind):
    data = frame(kind, 40).assign(y=lambda d: np.searchsorted([-0.5, 0.5], d["a"]))
    built = model(kind, data, "y ~ a + b")
    with pytest.warns(penreg.SeparationWarning, match="along 'a'"):
        assert np.isnan(built.fit(0).bse).all(axis=None)
    fit = built.fit(lams=np.geomspace(1, 0.01, 8))
    assert fit.converged and np.isfinite(fit.bse.loc["a"]).all() and "ridge share" in " ".join(fit.notes)
    assert (fit.predict(which="class") == data["y"]).mean() > 0.85


@every_model
def test_a_row_with_a_gap_is_predicted_as_one(kind):
    rows = frame(kind)[:3].assign(e=[0.0, np.nan, 0.0])[COLUMNS]
    fit = model(kind).fit(0.2)
    for predicted in (fit.predict(rows), fit.get_prediction(rows).se_mean):
        assert np.isnan(np.reshape(predicted, (3, -1))).all(axis=1).tolist() == [False, True, False]


@every_model
def test_what_they_cannot_do_is_said(kind):
    with pytest.raises(ValueError, match="no leverages and no dispersion; use"):
        model(kind).fit(0, cov_type="HC3")
    for argument, remedy in (("absorb", "add C"), ("firth", "firth")):
        with pytest.raises(TypeError, match=remedy):
            model(kind, **{argument: "a"})


@pytest.mark.parametrize("kind", ["mnlogit", "ordinal"])
def test_the_errors_of_margins_do_not_depend_on_a_columns_origin(kind):
    data = frame(kind)
    near, far = (model(kind, each).fit(0).get_margeff() for each in (data, data.assign(a=data["a"] + 1e6)))
    assert_allclose(far.margeff_se, near.margeff_se, rtol=1e-2)


@pytest.mark.parametrize("kind", ["mnlogit", "ordinal"])
def test_labels_too_large_for_floats_are_not_merged(kind):
    data = frame(kind).assign(y=lambda rows: 2**53 + rows["y"])
    with pytest.raises(ValueError, match=r"too large .* C\(\.\.\.\)"):
        model(kind, data)
    assert model(kind, data, "C(y) ~ a").classes == sorted(set(data["y"]))
