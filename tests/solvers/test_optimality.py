import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from support import COLUMNS, KINDS, QUIET, REFERENCE, frame, loss_gradient, model, wide

import penreg
from penreg.solvers.cd import walk as cd
from penreg.solvers.cd import working_set

PENALTIES = ["scad", "lasso", "hard", "clipped_l1", "mcp", "ridge", "elastic_net", penreg.SCAD(l1_ratio=0.7)]


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_the_optimality_conditions_recomputed(kind, penalty, method):
    data, weights = frame(kind), np.array([1, 2, 0.5, 0, 1])
    data[COLUMNS] = data[COLUMNS].add(data["e"], axis=0) * [1, 10, 0.1, 1, 3] + 5
    built = model(kind, data, penalty=penalty, penalty_weights=weights)
    Z = ((data[COLUMNS] - data[COLUMNS].mean()) / data[COLUMNS].std(ddof=0)).to_numpy()
    for lam in (0.2, 0.03):
        fit = built.fit(lam, method=method)
        b, gradient = (
            fit.params_standardized[COLUMNS].to_numpy(),
            loss_gradient(kind, data, fit, np.column_stack([Z, np.ones(100)])),
        )
        slope = built.penalty.derivative(b, lam * weights)
        violations = np.where(b == 0, np.abs(gradient[:5]) - slope, np.abs(gradient[:5] + slope * np.sign(b)))
        assert max(violations.max(), abs(gradient[5])) < 1e-7
        assert fit.converged and fit.optimality < 1e-6 and fit.method == method


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize(
    "penalty", [penreg.SCAD(), penreg.Lasso(), penreg.Hard(), penreg.MCP(), penreg.Garrote()], ids=repr
)
def test_the_orthonormal_design_of_section_3_4(penalty, method):
    rng = np.random.default_rng(3)
    X = 10 * np.linalg.qr(rng.standard_normal((100, 100)))[0]
    y = X @ np.concatenate([np.zeros(50), rng.normal(0, 5, 50)]) + 10 * rng.standard_normal(100)
    if isinstance(penalty, penreg.Garrote):  # it needs the ordinary fit
        X = X[:, 40:80]
    for lam in (0.5, 2.0):
        fit = penreg.PenalizedOLS(y, X, penalty=penalty, standardize=False).fit(lam, method=method)
        assert_allclose(fit.params, penalty.threshold(X.T @ y / 100, lam), atol=1e-8)


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("name", ["linear", "logistic", "poisson", "weighted"])
def test_the_lasso_matches_glmnet(name, method):
    births, terms = penreg.datasets.load("birthwt"), " ~ age + lwt + smoke + ptl + ht + ui"
    rows = {"var_weights": 1 + np.arange(1, 190) % 3, "offset": births["race"] / 10}
    built = {
        "linear": penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty="lasso"),
        "logistic": penreg.logit("low" + terms, births, penalty="lasso"),
        "poisson": penreg.poisson("ftv" + terms, births, penalty="lasso"),
        "weighted": penreg.poisson("ftv" + terms, births, penalty="lasso", **rows),
    }[name]
    expected = REFERENCE["lasso"][name]
    assert_allclose(
        [built.fit(lam, method=method).params for lam in expected["lams"]], expected["params"], atol=1e-5
    )


def plain_lqa(Z, y, lam, steps):
    beta = np.linalg.lstsq(Z, y)[0]
    for _ in range(steps):
        Sigma = penreg.SCAD().derivative(beta, lam) / np.maximum(np.abs(beta), 1e-30)
        beta = np.linalg.solve(Z.T @ Z + len(y) * np.diag(Sigma), Z.T @ y)
    return beta


@pytest.mark.parametrize("seed", range(5))
def test_k_steps_and_their_limit_are_those_of_equation_3_6(seed):
    data = penreg.simulation.fan_li("linear", 40, 3).draw(seed)
    built = data.model(standardize=False)
    for k in (1, 5):
        fit = built.fit(0.5, method="lqa", maxiter=k)
        assert_allclose(fit.params, plain_lqa(data.X, data.y, 0.5, k), atol=1e-7)
        assert f"{k}-step estimator" in str(fit.summary())
    assert_allclose(built.fit(0.5).params, plain_lqa(data.X, data.y, 0.5, 3000), atol=1e-5)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_the_methods_agree_where_the_objective_is_convex(penalty):
    data = penreg.simulation.Design([2, -1, 0.5, 0.2, *[0] * 26], 2000, rho=0.2, intercept=True).draw()
    assert np.linalg.eigvalsh(np.corrcoef(data.X[:, 1:].T))[0] > 1 / 2.7
    by_lqa, by_cd = (data.model(penalty=penalty).fit_path(method=each) for each in ("lqa", "cd"))
    assert_allclose(by_lqa.lams, by_cd.lams)
    assert_allclose(by_lqa.params, by_cd.params, atol=2e-5)


def hard_problem(kind, n, p):
    data = penreg.simulation.Design([1, -0.7, 0, 0.5, *[0] * (p - 4)], n, kind, intercept=True).draw(1)
    return data.y, data.X


@pytest.mark.parametrize("kind", ["binomial", "poisson"])
def test_no_step_of_coordinate_descent_raises_the_objective(kind, monkeypatch):
    rises, take = [], working_set.WorkingSet._try

    def watched(self, trial, penalty_change):
        before = self.point.value
        if taken := take(self, trial, penalty_change):
            rises.append(self.point.value - before + penalty_change)
        return taken

    monkeypatch.setattr(working_set.WorkingSet, "_try", watched)
    path = penreg.PenalizedGLM(*hard_problem(kind, 80, 300), kind).fit_path()
    assert len(rises) > 50 and max(rises) < 1e-10
    assert path.optimality.max() <= 1e-6


@pytest.mark.parametrize("hessian_limit", [1200, 0])
@pytest.mark.parametrize("groups", [None, np.arange(300) // 3])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_screening_misses_nothing_and_sparse_equals_dense(family, groups, hessian_limit, monkeypatch):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(120), rng.standard_normal((120, 300)) * (rng.random((120, 300)) < 0.2)])
    y, lams = rng.poisson(np.exp(X[:, 1] - 0.5 * X[:, 5])), np.geomspace(0.5, 0.12, 8)
    options = {"family": family, "penalty": "lasso", "penalty_groups": groups}
    expected = penreg.PenalizedGLM(y, X, **options).fit(lams[-1], method="lqa")
    monkeypatch.setattr(cd, "_LARGEST_HESSIAN", hessian_limit)
    for exog in (X, sparse.csr_matrix(X)):
        fit = penreg.PenalizedGLM(y, exog, **options).fit_path(lams, "cd").at(lams[-1])
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], atol=1e-5)
        assert_allclose(fit.predict(exog), expected.fittedvalues, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_sparse_exog_in_every_model(kind):
    data = frame(kind)
    X = (
        data[COLUMNS]
        .where(data[COLUMNS].abs() > 0.6, 0.0)
        .assign(**({} if kind == "cox" else {"one": 1.0}))
        .to_numpy()
    )
    make = {
        "ols": penreg.PenalizedOLS,
        "rlm": penreg.PenalizedRLM,
        "cox": lambda y, X: penreg.PenalizedCox(y, X, data["dead"]),
        "logit": lambda y, X: penreg.PenalizedGLM(y, X, "binomial"),
        "poisson": lambda y, X: penreg.PenalizedGLM(y, X, "poisson"),
    }[kind]
    for lam in ("gcv", "cv"):
        dense, thin = (make(data["y"], each).fit(lam, cov_type="HC1") for each in (X, sparse.coo_array(X)))
        assert_allclose(
            [thin.params, thin.bse, thin.debiased().bse],
            [dense.params, dense.bse, dense.debiased().bse],
            atol=1e-6,
        )


@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "HC3"])
def test_wide_ridge_is_its_closed_form(cov_type):
    y, X = wide()
    fit = penreg.PenalizedOLS(y, X, penalty="ridge", standardize=False).fit(2.0, cov_type=cov_type)
    bread = np.linalg.inv(X.T @ X + 80 * np.diag(np.arange(201) > 0))
    hat = X @ bread @ X.T
    assert_allclose(fit.params, bread @ X.T @ y, atol=1e-8)
    assert fit.edf == pytest.approx(np.trace(hat))
    scores = X * fit.resid[:, None]
    scores = (scores - scores.mean(axis=0)) / (1 - np.diag(hat)[:, None] * (cov_type == "HC3"))
    meat = X.T @ X * fit.scale if cov_type == "nonrobust" else scores.T @ scores
    assert_allclose(fit.cov_params(), bread @ meat @ bread, atol=1e-9)


@pytest.mark.parametrize("method", ["lqa", "cd"])
def test_the_garrote_is_a_nonnegative_fit(method):
    data = penreg.datasets.load("diabetes")
    X, y = data.drop(columns="y") - data.drop(columns="y").mean(), data["y"] - data["y"].mean()
    first = np.linalg.lstsq(X, y)[0]
    Z = (X * first).to_numpy()
    for lam in (0.5, 20):
        shifted = y - Z @ np.linalg.solve(Z.T @ Z, np.full(10, len(y) * lam))
        fit = penreg.ols("y ~ .", data, penalty="garrote").fit(lam, method=method)
        assert_allclose(fit.params[1:], optimize.nnls(Z, shifted)[0] * first, atol=1e-6)


def test_the_adaptive_lasso_is_a_weighted_lasso():
    first = model("logit").fit(0).params_standardized[COLUMNS]
    expected = model("logit", penalty="lasso", penalty_weights=first**-2).fit(0.01)
    assert_allclose(
        model("logit", penalty=penreg.AdaptiveLasso(2)).fit(0.01).params, expected.params, atol=1e-7
    )


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("method", ["auto", "cd"])
@pytest.mark.parametrize("penalty", ["scad", "lasso"])
def test_the_nearly_collinear_meats_converge(penalty, method):
    fit = penreg.ols("fat ~ . - water - protein", penreg.datasets.load("meats"), penalty=penalty).fit(
        method=method
    )
    assert fit.converged and fit.path.optimality.max() <= 1e-6 and fit.rsquared > 0.97


@pytest.mark.filterwarnings(QUIET)
def test_the_lasso_needs_few_sweeps_among_nearly_collinear_columns():
    built = penreg.ols("fat ~ . - water - protein", penreg.datasets.load("meats"), penalty="lasso")
    assert built.fit(method="cd", maxiter=100).path.optimality.max() <= 1e-6


def test_the_eye_data_converge(external):
    fit = penreg.ols("trim32 ~ .", external("eyedata")).fit()
    assert fit.converged and fit.method == "cd" and 0 < len(fit.selected) < 40
