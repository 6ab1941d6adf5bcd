import pickle
from itertools import combinations

import numpy as np
import other_outcomes
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from support import COLUMNS, KINDS, QUIET, both_solvers, every_kind, frame, loss_gradient, model, wide

import penreg
from penreg.solvers.cd import walk

BOUNDS = {"a": (None, 0.2), "b": (0, None), "c": (-0.01, 0.01), "d": (None, 0)}
LOWER, UPPER = np.array([-np.inf, 0, -0.01, -np.inf, -np.inf]), np.array([0.2, np.inf, 0.01, 0, np.inf])


@both_solvers
@pytest.mark.parametrize("stored", other_outcomes.STORED["limits"], ids=lambda each: each["family"])
def test_the_lasso_is_glmnets(stored, method):
    bounds = dict(zip(stored["columns"], zip(stored["lower"], stored["upper"])))
    formula, data = f"{stored['response']} ~ {' + '.join(bounds)}", penreg.datasets.load(stored["data"])
    built = penreg.glm(formula, data, stored["family"], penalty="lasso", bounds=bounds)
    fits = [built.fit(lam, method=method) for lam in stored["lams"]]
    assert_allclose([fit.params for fit in fits], stored["params"], atol=1e-5)
    assert len(fits[-1].at_bound) >= 2


@every_kind
@both_solvers
@pytest.mark.parametrize(("penalty", "lam"), [("lasso", 0.02), ("scad", 0.02), ("ridge", 0.1), ("scad", 0.0)])
def test_the_conditions_for_a_minimum(kind, method, penalty, lam):
    data = frame(kind).assign(c=lambda d: 5 + 3 * d["c"] + d["a"])
    fit = model(kind, data, penalty=penalty, bounds=BOUNDS, unpenalized="d").fit(lam, method=method)
    b, sd = fit.params[COLUMNS].to_numpy(), data[COLUMNS].std(ddof=0).to_numpy()
    gradient, size = (
        loss_gradient(kind, data, fit, (data[COLUMNS] - data[COLUMNS].mean()).to_numpy() / sd),
        abs(b * sd),
    )
    slope = {"lasso": lam, "ridge": lam * size, "scad": np.clip((3.7 * lam - size) / 2.7, 0, lam)}[penalty]
    slope = slope * np.array([1, 1, 1, 0, 1])
    upwards, downwards = (
        gradient + np.where(b >= 0, slope, -slope),
        -gradient + np.where(b <= 0, slope, -slope),
    )
    assert np.array_equal(b, b.clip(LOWER, UPPER)) and fit.converged
    assert min(upwards[b < UPPER].min(), downwards[b > LOWER].min()) > -1e-6
    assert fit.params["a"] == 0.2 and fit.at_bound == [
        name for name, is_at in zip(COLUMNS, (b == LOWER) | (b == UPPER)) if is_at
    ]


@pytest.mark.parametrize("kind", [*KINDS, "ordinal", "negbin", "quantreg"])
def test_the_other_errors_are_those_with_the_bound_as_an_offset(kind):
    if kind in other_outcomes.MODELS:
        data, build = other_outcomes.frame(kind), other_outcomes.model
    else:
        data, build = frame(kind), model
    scale = {"scale": 1.0} if kind == "rlm" else {}
    fit = build(kind, data, "y ~ a + b + e", bounds={"a": (None, 0.2)}, **scale).fit(0)
    fixed = build(kind, data, "y ~ b + e", offset=0.2 * data["a"], **scale).fit(0)
    assert fit.at_bound == ["a"] and np.isnan(fit.bse["a"]) and fit.edf == fixed.edf
    assert_allclose(fit.params.drop("a"), fixed.params, rtol=1e-6)
    assert_allclose(fit.bse.drop("a"), fixed.bse, rtol=1e-5)
    assert fit.aic == pytest.approx(fixed.aic)


@pytest.mark.parametrize("limits", [(0, np.inf), (-50, 50)])
def test_least_squares_in_nearly_collinear_columns(limits):
    meats = penreg.datasets.load("meats")
    X = np.column_stack([np.ones(len(meats)), meats.iloc[:, :100:2]])
    fit = penreg.PenalizedOLS(meats["fat"].to_numpy(), X, bounds=limits).fit(0)
    box = [[side] + [limit] * 50 for side, limit in zip((-np.inf, np.inf), limits)]
    best = optimize.lsq_linear(X, meats["fat"], box, method="bvls", tol=1e-14, max_iter=2000)
    assert fit.converged and fit.deviance == pytest.approx(2 * best.cost, rel=1e-9)


@pytest.mark.filterwarnings(QUIET)
def test_a_copy_or_a_sum_can_reach_what_a_bound_forbids():
    data = frame().assign(minus_b=lambda d: -d["b"], total=lambda d: d["a"] + d["c"])
    fit = model("ols", data, bounds={"b": (0, None), "a": (None, 0)}).fit(0)
    assert_allclose(fit.predict(), model("ols").fit(0).predict(), atol=1e-7)


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "adaptive_lasso", "garrote"])
def test_wide_data_by_hessians_and_by_rows(penalty, monkeypatch):
    y, X = wide(30, 90)
    lams = [3.0, 1.0, 0.3] if penalty == "ridge" else [0.3, 0.1, 0.03]
    options = {"penalty": penalty, "bounds": (-0.05, 0.5)}
    paths = [penreg.PenalizedOLS(y, X, **options).fit_path(lams, method) for method in ("lqa", "cd")]
    monkeypatch.setattr(walk, "_LARGEST_HESSIAN", 1)
    paths.append(penreg.PenalizedOLS(y, X, **options).fit_path(lams, "cd"))
    assert all(path.params[:, 1:].min() >= -0.05 and path.params[:, 1:].max() == 0.5 for path in paths)
    for path in paths[1:]:
        assert_allclose(path.params, paths[0].params, atol=1e-3)


@both_solvers
def test_the_grid_starts_where_a_column_may_enter(method):
    data = frame()
    X, y = data[COLUMNS] - data[COLUMNS].mean(), data["y"]
    path = model("ols", penalty="lasso", bounds={"a": (None, 0)}).fit_path(method=method)
    assert path.lams[0] == pytest.approx(abs(X["b"] @ y) / 100 / X["b"].std(ddof=0))
    assert path.table["size"].iloc[:2].tolist() == [0, 1]
    assert model("ols", formula="y ~ a", bounds=(None, 0)).fit(method=method).selected == []


def test_beside_groups_absorbed_effects_and_sparse_columns():
    data = frame().assign(g=list("pqrs") * 25, h=np.arange(100) // 10)
    options = {"penalty": "lasso", "bounds": {"a": (0, 1)}, "penalty_groups": "terms"}
    absorbed = model("ols", data, "y ~ g + a + b", absorb="h", **options).fit(0.02)
    expanded = model("ols", data, "y ~ g + a + b + C(h)", unpenalized="C(h)", **options).fit(0.02)
    assert_allclose(absorbed.params, expanded.params[absorbed.params.index], atol=1e-7)
    assert absorbed.params["a"] == 1 and absorbed.bse["b"] == pytest.approx(expanded.bse["b"])
    y, X = wide(60, 10)
    dense, stored = (
        penreg.PenalizedOLS(y, each, bounds={1: (0, 1)}).fit(0.1) for each in (X, sparse.csr_array(X))
    )
    assert_allclose([stored.params, stored.bse], [dense.params, dense.bse], rtol=1e-6)


def test_best_subset_keeps_to_them():
    def bic(columns):
        bounds = {name: BOUNDS[name] for name in columns if name in BOUNDS}
        fit = model("ols", formula=f"y ~ {' + '.join(['1', *columns])}", bounds=bounds).fit(0)
        return -2 * fit.llf + np.log(100) * len(columns)

    subsets = [list(each) for size in range(4) for each in combinations(COLUMNS, size)]
    assert model("ols", bounds=BOUNDS).fit_best_subset().selected == min(subsets, key=bic)


def test_a_coefficient_at_its_bound_is_marked_everywhere():
    fit = pickle.loads(pickle.dumps(model("ols", bounds={"a": (None, 0.2), "b": (0, None)}).fit(0)))
    lines = {line.split()[0]: line.split()[1:] for line in str(fit.summary()).splitlines()}
    assert lines["a"] == ["0.200", "at", "bound"] and lines["b"] == ["0.000", "at", "bound"]
    assert fit.summary().to_frame()["at_bound"].sum() == 2 and "0.20 (at bound)" in str(penreg.compare([fit]))
    assert "at a bound" in [text.get_text() for text in fit.plot().get_legend().get_texts()]
    assert fit.refit().params["a"] == 0.2 == fit.bootstrap(3).draws["a"].max()
    assert fit.get_margeff().margeff[0] == pytest.approx(0.2) and np.isnan(fit.get_margeff().margeff_se[0])
    with pytest.warns(penreg.PenregWarning, match="'a' is at a bound"):
        assert np.isnan(fit.t_test("a = 0").pvalue)
    assert fit.debiased().params.equals(model("ols").fit(0).debiased().params)
    assert "no use of the bounds" in fit.debiased().notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"a": (1, 2)}}, r"bounds\['a'\] is \(1, 2\), but it needs lower <= 0 <= upper.*offset="),
        ({"bounds": (None, -1)}, "lower <= 0 <= upper"),
        ({"bounds": {"a": (0, np.nan)}}, r"bounds\['a'\] must be a pair"),
        ({"bounds": {"a": 0}}, "must be a pair"),
        ({"bounds": {"z": (0, 1)}}, "term or column in bounds: 'z'"),
        ({"bounds": {"Intercept": (0, None)}}, "'Intercept' cannot have bounds"),
        ({"bounds": (0, None), "penalty_groups": {"a": 1, "b": 1}}, "'a', 'b' cannot have bounds"),
        ({"bounds": (0, None), "penalty": "tcs"}, "Leave out bounds"),
    ],
)
def test_bad_bounds_are_told_the_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        model("ols", **options).fit()
