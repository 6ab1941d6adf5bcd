import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import TimeSeriesSplit
from support import COLUMNS, KINDS, QUIET, frame, model, wide

import penreg


def test_edf_gcv_and_the_sandwich_by_their_formulas():
    data = penreg.datasets.load("prostate")
    fit = penreg.ols("lpsa ~ .", data).fit()
    X, b = data[fit.selected], fit.params_standardized[fit.selected].to_numpy()
    Z = np.column_stack([np.ones(97), (X - X.mean()) / X.std(ddof=0)])
    bread = np.linalg.inv(Z.T @ Z + 97 * np.diag([0, *(penreg.SCAD().derivative(b, fit.lam) / np.abs(b))]))
    covariance = bread @ (97 * np.cov((Z * fit.resid.to_numpy()[:, None]).T, ddof=0)) @ bread
    edf, table = np.trace(bread @ Z.T @ Z), fit.path.table
    assert_allclose(fit.bse[fit.selected], np.sqrt(np.diag(covariance))[1:] / X.std(ddof=0))
    assert_allclose(
        [fit.edf, table["gcv"].min()], [edf, (fit.resid**2).mean() / (1 - edf / 97) ** 2], rtol=1e-6
    )
    assert fit.bse.drop(["Intercept", *fit.selected]).isna().all()


@pytest.mark.parametrize("criterion", ["gcv", "aic", "bic", "ebic"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_criterion_picks_its_minimum_and_agrees_with_the_results(kind, criterion):
    fit = model(kind).fit(criterion)
    row = fit.path.table.loc[fit.lam]
    assert row[criterion] == pytest.approx(fit.path.table[criterion].min())
    assert_allclose(
        row[["aic", "bic", "deviance", "size", "edf"]],
        [fit.aic, fit.bic, fit.deviance, len(fit.selected), fit.edf],
        rtol=1e-5,
    )
    assert_allclose(fit.path.params.loc[fit.lam], fit.params, atol=1e-5)


def test_cross_validation_by_hand():
    data, folds, lams = frame(), np.arange(100) % 4, np.geomspace(1, 0.001, 12)
    data.loc[3, "a"] = 1000  # it must not set the scale of the fold that leaves it out
    errors = np.array(
        [
            [
                (
                    (data["y"] - model("ols", data[folds != k], penalty="lasso").fit(lam).predict(data))[
                        folds == k
                    ]
                    ** 2
                ).mean()
                for lam in lams
            ]
            for k in range(4)
        ]
    )
    with pytest.warns(penreg.PenregWarning, match="edge"):
        table = model("ols", data, penalty="lasso").fit(penreg.CV(folds), lams=lams[1:]).path.table
    assert_allclose(table["cv"], errors.mean(axis=0)[1:], rtol=1e-5)
    assert_allclose(table["cv_se"], errors.std(axis=0, ddof=1)[1:] / 2, rtol=1e-5)


def test_the_one_standard_error_rule():
    fit = model("ols", penalty="lasso").fit(penreg.CV(10, "1se"))
    table = fit.path.table
    best = table["cv"].idxmin()
    assert best < fit.lam == table.index[table["cv"] <= table["cv"][best] + table["cv_se"][best]].max()


@pytest.mark.filterwarnings(QUIET)
def test_folds_from_a_column_a_splitter_or_a_seed():
    data = frame().assign(fold=list("vwxyz") * 20)
    built = model("ols", data, "y ~ . - fold")
    assert_array_equal(
        built.fit(penreg.CV("fold")).path.table["cv"],
        built.fit(penreg.CV(np.arange(100) % 5)).path.table["cv"],
    )
    forward = built.fit(penreg.CV(TimeSeriesSplit(2, test_size=25)), lams=[0.1]).path.table["cv"].item()
    errors = [
        (data["y"] - model("ols", data[:k], "y ~ . - fold").fit(0.1).predict(data))[k : k + 25] ** 2
        for k in (50, 75)
    ]
    assert forward == pytest.approx(np.mean(errors))
    assert not np.array_equal(*(built.fit(penreg.CV(seed=seed)).path.table["cv"] for seed in (0, 1)))


def test_any_number_of_jobs_gives_the_same_answer():
    one, two = (penreg.PenalizedOLS(*wide()).fit(n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(one.path.table["cv"], two.path.table["cv"])
    assert_array_equal(one.params, two.params)
    assert one.method == "cd" and "5-fold CV" in str(one.summary())


def test_a_validation_set():
    train, test = (frame("poisson", seed=seed).assign(years=np.linspace(1, 2, 100)) for seed in (0, 1))
    fit = model("poisson", train, exposure="years").fit(penreg.Validation(test))
    mean = fit.predict(test)
    deviance = fit.model.family.deviance(test["y"], mean) / 100
    assert fit.path.table["validation"].min() == pytest.approx(deviance, rel=1e-5)
    arrays = penreg.PenalizedGLM(train["y"], train[COLUMNS].assign(one=1), "poisson", exposure=train["years"])
    pair = (test["y"], test[COLUMNS].assign(one=1))
    assert arrays.fit(penreg.Validation(pair, exposure=test["years"])).lam == pytest.approx(fit.lam)
    with pytest.raises(ValueError, match="pass exposure="):
        arrays.fit(penreg.Validation(pair))


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        (penreg.SCAD, (2.1, 3.7, 20)),
        (penreg.MCP, (1.2, 10)),
        (penreg.ElasticNet, (0.1, 0.9)),
        (penreg.Lq, (0.2, 0.9)),
        (penreg.AdaptiveLasso, (0.5, 2)),
    ],
)
def test_a_parameter_is_tuned_along_with_lambda(kind, values):
    separate = {
        kind(value): model("ols", penalty=kind(value)).fit().path.table["gcv"].min() for value in values
    }
    fit = model("ols", penalty=kind(values)).fit()
    assert separate[fit.penalty] == pytest.approx(min(separate.values()), rel=1e-9)
    with pytest.raises(ValueError, match="lams="):
        model("ols", penalty=kind(values)).fit(0.1)


@pytest.mark.parametrize("method", ["lqa", "cd"])
def test_a_path_is_solved_exactly_between_its_lambdas(method):
    built = model("logit", penalty="lasso")
    path = built.fit_path(method=method)
    assert (np.diff(path.lams) < 0).all() and path.params.shape == (100, 6)
    assert_allclose(path.at(0.0321).params, built.fit(0.0321).params, atol=1e-8)
    assert_allclose(path.params.iloc[-1], built.fit(0).params, atol=0.01)


def test_the_grid_reaches_a_weak_signal_beside_a_huge_one():
    data = frame()
    assert model("ols", data.assign(y=data["y"] + 1e4 * data["a"])).fit("bic").selected == ["a", "b"]


def test_refit_is_the_ordinary_fit_of_the_selection():
    fit = model("logit", penalty="lasso").fit("bic")
    expected = model("logit", formula="y ~ " + " + ".join(fit.selected)).fit(0)
    refit = fit.refit()
    assert_allclose(
        [refit.params[expected.params.index], refit.bse.dropna()], [expected.params, expected.bse]
    )
