"""The fits of a quantile regression are exact: against R, a linear program, and the conditions themselves."""

import json

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog, lsq_linear
from support import QUIET, ROOT

import penreg
from penreg import PenalizedQuantReg, quantreg
from penreg.solvers.quantile.exact import EXACT

pytestmark = pytest.mark.filterwarnings(QUIET, "error::penreg.ConvergenceWarning")
FROM_R = json.loads((ROOT / "tests/reference/quantile.json").read_text())["fits"]


def sample(n=81, p=6, seed=0):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.standard_normal((n, p))])
    return 5 * (X[:, :4] @ [1, 2, -1, 0.4] + rng.standard_t(3, n)), X


def lasso_value(y, X, q, lam, params):
    residuals = y - X @ params
    return np.mean(residuals * (q - (residuals < 0))) + lam * np.abs(params[1:]).sum()


def by_highs(y, X, q, lam):
    """The least value, from the dual linear program."""
    limits = np.tile(np.r_[0, np.full(X.shape[1] - 1, lam * len(y))], 2)
    found = linprog(-y, np.vstack([X.T, -X.T]), limits, bounds=(q - 1, q))
    return -found.fun / len(y), np.subtract(*np.split(-found.ineqlin.marginals, 2))


@pytest.mark.parametrize("case", FROM_R, ids=lambda case: f"{case['data']}-{case['q']}")
def test_against_quantreg(case):
    data = penreg.datasets.load(case["data"])
    model = quantreg(f"{case['response']} ~ .", data, case["q"], penalty="lasso", standardize=False)
    res = model.fit(0)
    np.testing.assert_allclose(res.params, case["params"], atol=1e-7)
    np.testing.assert_allclose([res.llf, res.aic], [case["llf"], case["aic"]], rtol=1e-9)
    for lasso in case["lasso"]:
        np.testing.assert_allclose(model.fit(lasso["lam"]).params, lasso["params"], atol=1e-5)
    # R's two kinds of error are far apart here. test_quantile_inference.py compares with the true one.
    ratios = [np.median(res.bse / case[kind]) for kind in ("nid", "ker")]
    assert min(ratios) < 1.2 and max(ratios) > 1 / 1.2


@pytest.mark.parametrize("n, p, q", [(81, 6, 0.3), (30, 70, 0.5), (3301, 4, 0.9)])
def test_a_lasso_path_solves_the_linear_program(n, p, q):
    y, X = sample(n, p)
    path = PenalizedQuantReg(y, X, q, penalty="lasso", standardize=False).fit_path([0.15, 0.1, 0.07])
    for lam, params in zip(path.lams, np.asarray(path.params), strict=True):
        np.testing.assert_allclose(params, by_highs(y, X, q, lam)[1], atol=1e-7)


def awkward(kind):
    y, X = sample(60, 5)
    return {
        "discrete": (np.round(y / 10), np.round(X)),
        "mostly zero": (np.maximum(y - 12, 0), X),
        "duplicated": (np.tile(y[:20], 3), np.tile(X[:20], (3, 1))),
        "aliased": (y, np.column_stack([X, X[:, 1] + X[:, 2]])),
        "constant": (np.full(60, 3.0), X),
        "exact": (2 * X[:, 1], X),
    }[kind]


@pytest.mark.parametrize("q", [0.01, 0.5, 0.8])
@pytest.mark.parametrize("kind", ["discrete", "mostly zero", "duplicated", "aliased", "constant", "exact"])
def test_awkward_data_reach_the_least_value(kind, q):
    y, X = awkward(kind)
    far = {1: (-1e3, 1e3)}  # bounds take the fit from the simplex to the multipliers
    for lam, bounds in [(0, None), (0.005, None), (0.005, far)]:
        res = PenalizedQuantReg(y, X, q, penalty="lasso", standardize=False, bounds=bounds).fit(lam)
        assert res.converged
        assert lasso_value(y, X, q, lam, res.params) == pytest.approx(by_highs(y, X, q, lam)[0], abs=1e-9)


def distance_from_stationarity(y, X, res, groups, lower=-np.inf, upper=np.inf):
    """With the dual values of the rows on the fit found anew, by bounded least squares."""
    b, residuals = res.params, y - X @ res.params
    sizes, widths = np.sqrt(np.bincount(groups, b**2))[groups], np.bincount(groups)[groups]
    slopes = res.penalty.derivative(sizes / res.scale, res.lam * np.sqrt(widths)) * (groups > 0)
    on_fit, is_inside = np.abs(residuals) < 1e-7, ((sizes > 0) | (groups == 0)) & (b > lower) & (b < upper)
    gradient = slopes * b / np.maximum(sizes, 1e-300) - (res.q - (residuals < 0))[~on_fit] @ X[~on_fit] / len(
        y
    )
    rows = X[on_fit].T / len(y)
    gradient -= rows @ lsq_linear(rows[is_inside], gradient[is_inside], (res.q - 1, res.q), "bvls", 1e-14).x
    gradient[((b <= lower) & (gradient > 0)) | ((b >= upper) & (gradient < 0))] = 0
    return (np.sqrt(np.bincount(groups, gradient**2))[groups] - slopes * (sizes == 0)).max()


PENALTIES = ["lasso", "scad", "mcp", "ridge", "elastic_net", penreg.SCAD(l1_ratio=0.6)]


@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("layout", ["plain", "groups", "bounds"])
@pytest.mark.parametrize("penalty", PENALTIES, ids=str)
def test_the_true_conditions_hold(penalty, layout, method):
    y, X = sample()
    X[:, 1:] = np.linalg.qr(X)[0][:, 1:] * np.sqrt(len(y))  # so that standardizing changes nothing
    groups, limits, options = np.arange(7), (), {}
    if layout == "groups":
        groups, options = np.array([0, 1, 1, 2, 2, 3, 3]), {"penalty_groups": [None, *"aabbcc"]}
    if layout == "bounds":
        limits = np.r_[-np.inf, -4, 0, 0, 0, 0, 0], np.r_[np.inf, 4, np.full(5, np.inf)]
        options = {"bounds": {1: (-4, 4)} | dict.fromkeys(range(2, 7), (0, None))}
    res = PenalizedQuantReg(y, X, 0.7, penalty=penalty, **options).fit(0.08, method=method)
    assert res.optimality < 1e-7 and res.selected and (layout != "bounds" or abs(res.params[1]) == 4)
    assert distance_from_stationarity(y, X, res, groups, *limits) < 1e-8


@pytest.mark.parametrize("penalty", ["ridge", "scad", penreg.Lq(1.5)], ids=str)
def test_the_true_conditions_hold_with_more_columns_than_rows(penalty):
    y, X = sample(25, 170 if penalty != penreg.Lq(1.5) else 30)
    res = PenalizedQuantReg(y, X, penalty=penalty, standardize=False).fit(0.2)
    assert res.selected and distance_from_stationarity(y, X, res, np.arange(X.shape[1])) < 1e-8


def test_an_unfinished_fit_is_not_certified(monkeypatch):
    monkeypatch.setattr("penreg.solvers.quantile.exact.converge", lambda *arguments: None)
    with pytest.warns(penreg.ConvergenceWarning):
        assert not PenalizedQuantReg(*sample(), penalty="ridge").fit(0.1).converged


def test_one_step_is_a_lasso_weighted_by_the_ordinary_fit():
    y, X = sample()
    model = PenalizedQuantReg(y, X, penalty="scad", standardize=False)
    res = model.fit(0.1, method="onestep")
    weights = penreg.SCAD().derivative(model.fit(0).params / res.scale, 0.1)
    lasso = PenalizedQuantReg(y, X, penalty="lasso", standardize=False, penalty_weights=[0, *weights[1:]])
    np.testing.assert_allclose(res.params, lasso.fit(1.0).params, atol=1e-9)


@pytest.mark.parametrize(
    "penalty, rule, shift",
    [
        ("scad", "gcv", 1e7),
        ("lasso", "cv", 7),
        ("mcp", "plugin", 7),
        ("ridge", "aic", 7),
        ("adaptive_lasso", "bic", 7),
        ("elastic_net", "ebic", 7),
        (penreg.Lq(0.5), penreg.PriorRule("theta1"), 7),
    ],
    ids=str,
)
def test_nothing_depends_on_the_units_of_y(penalty, rule, shift):
    y, X = sample()
    res, other = (PenalizedQuantReg(each, X, 0.7, penalty=penalty).fit(rule) for each in (y, 300 * y + shift))
    assert other.lam == pytest.approx(res.lam, rel=1e-6) and other.scale == pytest.approx(300 * res.scale)
    np.testing.assert_allclose(other.params - shift * np.eye(7)[0], 300 * res.params, rtol=1e-6)
    np.testing.assert_allclose(other.bse, 300 * res.bse, rtol=1e-6)


@pytest.mark.parametrize("penalty", ["scad", "elastic_net"])
def test_frequency_weights_are_repeated_rows(penalty):
    y, X = sample(50)
    counts = np.random.default_rng(1).integers(0, 4, 50)
    weighted = PenalizedQuantReg(y, X, 0.37, penalty=penalty, freq_weights=counts).fit("bic")
    repeated = PenalizedQuantReg(y.repeat(counts), X.repeat(counts, 0), 0.37, penalty=penalty).fit("bic")
    for name in ("lam", "params", "bse", "llf", "scale"):
        np.testing.assert_allclose(getattr(weighted, name), getattr(repeated, name), rtol=1e-6)


def test_variance_weights_offsets_and_sparse_columns():
    y, X = sample()
    weights, offset = np.random.default_rng(1).uniform(0.2, 3, (2, len(y)))
    res = PenalizedQuantReg(y + offset, sparse.csr_array(X), 0.3, var_weights=weights, offset=offset).fit(0)
    np.testing.assert_allclose(res.params, by_highs(y * weights, X * weights[:, None], 0.3, 0)[1], atol=1e-8)


def test_the_best_subset_has_the_lowest_bic_of_all():
    y, X = sample(41, 4)
    masks = [np.array([1, *map(int, f"{number:04b}")], dtype=bool) for number in range(16)]
    bics = [82 * np.log(by_highs(y, X[:, mask], 0.5, 0)[0]) + np.log(41) * mask.sum() for mask in masks]
    model = PenalizedQuantReg(y, X)
    for res in (model.fit_best_subset(), model.fit_stepwise("forward"), model.fit_stepwise().refit()):
        assert res.converged and np.array_equal(res.params != 0, masks[np.argmin(bics)])


@pytest.mark.parametrize("q", [0, 1, 50, np.nan, [0.1, 0.9]])
def test_q_must_be_one_number_between_0_and_1(q):
    with pytest.raises((ValueError, TypeError), match="q must be"):
        PenalizedQuantReg(*sample(), q)


def test_tcs_is_refused():
    with pytest.raises(ValueError, match="Use another penalty"):
        PenalizedQuantReg(*sample(), penalty="tcs").fit()


def test_rough_fits_in_the_folds_score_as_exact_ones_do(monkeypatch):
    model, lams = PenalizedQuantReg(*sample(301), penalty="elastic_net"), np.geomspace(0.3, 0.003, 8)
    rough = model.fit("cv", lams).path.table["cv"]
    monkeypatch.setattr("penreg.solvers.quantile.solver._PRECISION_IN_FOLDS", EXACT)
    np.testing.assert_allclose(rough, model.fit("cv", lams).path.table["cv"], rtol=0.005)


def test_the_simplex_needs_no_rescue_by_the_multipliers(monkeypatch):
    """They would repair a wrong vertex unseen, at many times the cost."""
    model = PenalizedQuantReg(*sample(30, 70), 0.3, penalty="lasso")
    model.fit(1.0)  # the empty model is theirs
    monkeypatch.delattr("penreg.solvers.quantile.exact.ExactFits._by_multipliers")
    assert model.fit(0.05).converged
