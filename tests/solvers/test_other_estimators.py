"""One-step estimation, TCS and the subset searches."""

import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import COLUMNS, KINDS, QUIET, frame, model, wide

import penreg
from benchmarks.papers import ghosh, kanba_naito


def weighted_lasso(H, centre, weights):
    """By a generic optimizer, on the positive and negative parts."""
    p = len(centre)

    def objective(parts):
        miss = parts[:p] - parts[p:] - centre
        return miss @ H @ miss / 2 + np.tile(weights, 2) @ parts, np.concatenate(
            [H @ miss, -H @ miss]
        ) + np.tile(weights, 2)

    parts = optimize.minimize(
        objective, np.zeros(2 * p), jac=True, bounds=[(0, None)] * (2 * p), options={"ftol": 0, "gtol": 1e-10}
    ).x
    return parts[:p] - parts[p:]


@pytest.mark.parametrize(("penalty", "rule", "theta"), [
    (penreg.Lq(0.01), "theta1", np.log(101) / 10), (penreg.Lq(0.25), "alpha1", 100**-0.25),
    (penreg.Lq(0.5), "alpha2", 100**-0.375), (penreg.SCAD(), "theta1", np.log(101) / 10),
])  # fmt: skip
@pytest.mark.parametrize("kind", ["ols", "logit", "poisson"])
def test_one_step_is_equation_2_3(kind, penalty, rule, theta):
    data = frame(kind).assign(y=lambda d: d["y"] * (3 if kind == "ols" else 1))
    theirs = {"ols": sm.OLS, "logit": sm.Logit, "poisson": sm.Poisson}[kind](
        data["y"].to_numpy(), data[COLUMNS].to_numpy()
    )
    first = theirs.fit(**({} if kind == "ols" else {"disp": 0}))
    H = theirs.exog.T @ theirs.exog / (first.ssr / 100) if kind == "ols" else -theirs.hessian(first.params)
    fit = model(kind, data, "y ~ 0 + .", penalty=penalty, standardize=False).fit(penreg.PriorRule(rule))
    assert fit.method == "onestep" and fit.lam == pytest.approx(1 / (100 * theta))
    assert_allclose(
        fit.params,
        weighted_lasso(H, first.params, 100 * penalty.derivative(first.params, fit.lam)),
        atol=1e-6,
    )


def test_est2_takes_the_best_rule_and_q_by_cross_validation():
    folds, data, errors = np.arange(100) % 5, frame(), {}
    for q, exponent in [(0.1, 0.1), (0.4, 0.4), (0.1, 0.095), (0.4, 0.32), (0.9, 0.495)]:
        fits = [model("ols", data[folds != k], penalty=penreg.Lq(q)) for k in range(5)]
        fits = [each.fit(100 ** (exponent - 1) * each.fit(0).ssr / 80) for each in fits]
        errors[q, 100 ** (exponent - 1)] = sum(
            ((data["y"] - each.predict(data))[folds == k] ** 2).sum() for k, each in enumerate(fits)
        )
    fit = model("ols", penalty=penreg.Lq([0.1, 0.4, 0.9])).fit(
        penreg.PriorRule(["alpha1", "alpha2"], penreg.CV(folds))
    )
    assert (fit.penalty.q, fit.lam) == pytest.approx(min(errors, key=errors.get))
    with pytest.raises(ValueError, match="q < 1/2"):
        model("ols", penalty=penreg.Lq(0.5)).fit(penreg.PriorRule("alpha1"))


@pytest.mark.parametrize("kind", KINDS)
def test_lq_iterates_to_a_stationary_point_on_request(kind):
    built = model(kind, penalty=penreg.Lq(0.5))
    fit = built.fit("bic", method="lqa")
    b, sd = fit.params_standardized[fit.selected], frame(kind)[fit.selected].std(ddof=0)
    dispersion = {"ols": fit.deviance / 100, "rlm": fit.scale**2}.get(kind, 1)
    score = built.score(fit.params)[fit.params.index.get_indexer(fit.selected)] * dispersion / 100 / sd
    assert_allclose(score, fit.lam * 0.5 * np.sign(b) / np.sqrt(np.abs(b)), atol=1e-6)
    assert {"a", "b"} <= set(fit.selected) and built.fit().method == "onestep"


def test_tcs_maximizes_its_likelihood():
    data = frame()
    X, first = sm.add_constant(data[COLUMNS]), sm.OLS(data["y"], sm.add_constant(data[COLUMNS])).fit()

    def objective(beta):
        mu = (beta / first.bse)[1:]
        return (
            50 * np.log(((data["y"] - X @ beta) ** 2).sum())
            + np.log(stats.norm.cdf(-2.5 - mu) + stats.norm.cdf(mu - 2.5)).sum()
        )

    fit = model("ols", penalty="tcs").fit(2.5)
    assert_allclose(fit.params, optimize.minimize(objective, first.params, method="BFGS").x, atol=1e-5)
    assert fit.converged and len(fit.selected) == 5


@pytest.mark.parametrize("kind", KINDS[1:])
def test_tcs_shrinks_noise_more_than_signal_in_every_model(kind):
    ratios = (model(kind, penalty="tcs").fit(2.0).params / model(kind).fit(0).params).abs()
    assert ratios["a"] > 0.85 and ratios[["c", "d", "e"]].median() < 0.5
    with pytest.raises(ValueError, match="linear models"):
        model(kind, penalty=penreg.TCS(threshold=True)).fit()


@pytest.mark.parametrize("thresholded", [True, False])
def test_coordinate_wise_tcs_follows_section_3_1(thresholded):
    y, X = wide(20, 24)
    Z, centred, rule = (
        (X[:, 1:] - X[:, 1:].mean(axis=0)) / X[:, 1:].std(axis=0),
        y - y.mean(),
        penreg.TCS(thresholded),
    )
    grid = np.linspace(0, 60, 120001)
    table = penreg.TCS().threshold(grid, 2.5)

    def univariate(response, x):
        slope = x @ response / 20
        error = np.sqrt(((response - slope * x) ** 2).sum() / 18 / 20)
        return (
            0.0
            if thresholded and abs(slope) <= 2.5 * error
            else np.sign(slope) * np.interp(abs(slope) / error, grid, table) * error
        )

    b, history = np.array([univariate(centred, x) for x in Z.T]), []
    for _ in range(50):
        for j in np.argsort(-np.abs(b), kind="stable"):
            b[j] = univariate(centred - Z @ b + Z[:, j] * b[j], Z[:, j])
        history.append(b.copy())
    expected = min(history[-10:], key=lambda each: ((centred - Z @ each) ** 2).sum())
    fit = penreg.PenalizedOLS(y, X, penalty=rule).fit(2.5)
    assert_allclose(fit.params_standardized[1:], expected, atol=1e-5)
    assert fit.converged is None and "coordinate-wise TCS" in str(fit.summary())


@pytest.mark.filterwarnings(QUIET)
def test_table_1_of_ghosh(external):
    ours = ghosh.prostate_columns(external("prostate_split"))
    for name, tolerance in {
        "OLS": 0.0005,
        "Ridge": 0.001,
        "Lasso": 0.001,
        "SCAD": 0.001,
        "TCS": 0.006,
    }.items():
        assert_allclose(ours[name], ghosh.TABLE_1[name], atol=tolerance)


@pytest.mark.parametrize("groups", [None, "terms"])
@pytest.mark.parametrize("kind", KINDS)
def test_best_subset_equals_brute_force(kind, groups):
    for seed in range(2):
        data = frame(kind, 60, seed)
        data = data.assign(
            c=data["c"] + 2 * data["a"], d=data["d"] + data["b"], a=data["a"] + data["e"], g=np.arange(60) % 3
        )
        terms = [*COLUMNS[:4], *(["C(g)"] if groups else ["I(1.0 * (g == 1))"])]
        full = model(kind, data, "y ~ e + " + " + ".join(terms), unpenalized="e", penalty_groups=groups)
        fixed = {"scale": full.fit(0).scale} if kind == "rlm" else {}
        subsets = [each for k in range(6) for each in itertools.combinations(terms, k)]
        fits = [model(kind, data, " + ".join(["y ~ e", *each]), **fixed).fit(0) for each in subsets]
        for criterion in ("aic", "bic"):
            best, found = min(fits, key=lambda fit: getattr(fit, criterion)), full.fit_best_subset(criterion)
            assert sorted(found.selected) == sorted(best.selected)
            assert_allclose([found.bic, *found.bse[best.params.index]], [best.bic, *best.bse], rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_best_subset_on_correlated_weak_signals(seed):
    data = penreg.simulation.Design(np.random.default_rng(seed).normal(0, 0.4, 10), 30, rho=0.9).draw(seed)

    def aic(mask):
        X = data.X[:, np.array(mask)]
        return 30 * np.log(((data.y - X @ np.linalg.lstsq(X, data.y)[0]) ** 2).sum()) + 2 * sum(mask)

    assert tuple(data.model().fit_best_subset("aic").params != 0) == min(
        itertools.product([False, True], repeat=10), key=aic
    )


@pytest.mark.parametrize(("name", "column"), [("ozone", 0), ("diabetes", 1), ("glass", 3), ("wine", 4)])
def test_the_subsets_of_kanba_and_naito(name, column):
    family, y, X = kanba_naito.real_data()[name]
    for criterion in ("AIC", "BIC"):
        found = np.flatnonzero(penreg.PenalizedGLM(y, X, family).fit_best_subset(criterion).params) + 1
        assert kanba_naito.runs(found) == kanba_naito.TABLE_1[criterion][column].split(";")[0]


@pytest.mark.parametrize("direction", ["backward", "forward", "both"])
@pytest.mark.parametrize("kind", ["ols", "logit"])
def test_stepwise_stops_where_no_single_change_helps(kind, direction):
    data = frame(kind, 200)
    fit = model(kind, data).fit_stepwise(direction, "aic")
    chosen = set(fit.selected)
    moves = {"backward": chosen, "forward": set(COLUMNS) - chosen, "both": set(COLUMNS)}[direction]
    assert {"a", "b"} <= chosen
    assert all(
        model(kind, data, " + ".join(["y ~ 1", *(chosen ^ {move})])).fit(0).aic > fit.aic for move in moves
    )


def test_forward_selection_works_on_wide_data():
    assert penreg.PenalizedOLS(*wide()).fit_stepwise("forward", "ebic").selected == ["x1"]
    with pytest.raises(ValueError, match="direction='forward'"):
        penreg.PenalizedOLS(*wide()).fit_stepwise()
