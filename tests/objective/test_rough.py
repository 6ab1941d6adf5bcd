"""Single precision on tall data saves work, and changes no answer."""

import gc

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit

import penreg
from penreg.objective import rough
from penreg.objective.rough import Rough
from penreg.objective.rows import RowObjective
from penreg.solvers.cd import convex_set
from penreg.storage.dense import DenseStorage

N, LAMS = 1200, np.geomspace(1, 0.01, 20)
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@pytest.fixture(autouse=True)
def small_data_count_as_tall(monkeypatch):
    monkeypatch.setattr(rough, "_LEAST_ROWS", 0)
    monkeypatch.setattr(convex_set, "_SMALL_CELLS", np.inf)


def draw(family, strength=1.0, intercept=0.0, p=10):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(N), rng.standard_normal((N, p))])
    mean = FAMILIES[family].fitted(intercept + strength * X[:, 1:4] @ [0.8, -0.5, 0.3])
    return rng.binomial(1, mean) if family == "binomial" else rng.poisson(mean), X


@pytest.fixture
def passes(monkeypatch):
    """How many fits have been evaluated, by the bytes of a number."""
    counts, evaluate = {4: 0, 8: 0}, RowObjective.evaluate

    def counted(self, coefs):
        counts[self.X.values.itemsize] += len(coefs)
        return evaluate(self, coefs)

    monkeypatch.setattr(RowObjective, "evaluate", counted)
    return counts


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("method", ["lqa", "cd"])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_a_reported_path_is_checked_in_double_precision(family, method, tol, passes):
    (y, X), rng = draw(family), np.random.default_rng(1)
    weights, offset = rng.uniform(0.5, 2, N), rng.normal(0, 0.3, N)
    built = penreg.PenalizedGLM(
        y, X, family, penalty="lasso", var_weights=weights, offset=offset, standardize=False
    )
    path = built.fit_path(0.1 * LAMS, method, tol=tol)
    assert passes[4] >= len(LAMS)
    residuals = (FAMILIES[family].fitted(path.params @ X.T + offset) - y) * weights / weights.sum()
    gradient = residuals @ (X[:, 1:] - np.average(X[:, 1:], 0, weights))
    b, lams = path.params[:, 1:], path.lams[:, None]
    worst = np.where(b == 0, np.abs(gradient) - lams, np.abs(gradient + lams * np.sign(b))).max(axis=1)
    scale = built.fit_path().lams[0]  # the largest gradient at the empty model
    assert_allclose(path.optimality, np.maximum(worst, np.abs(residuals.sum(axis=1))) / scale, atol=1e-13)
    assert path.optimality.max() <= tol


@pytest.mark.parametrize(
    "family, strength, intercept, stays_rough",
    [("binomial", 1, 0, True), ("poisson", 1, 0, True), ("poisson", 0.03, 8, False)],
)
@pytest.mark.parametrize("penalty, method", [("lasso", "cd"), ("scad", "lqa")])
def test_folds_stay_rough_only_where_the_tolerance_can_be_told(
    family, strength, intercept, stays_rough, penalty, method, passes, monkeypatch
):
    built = penreg.PenalizedGLM(*draw(family, strength, intercept), family, penalty=penalty)
    lams = built.fit_path().lams[0] * LAMS
    monkeypatch.setattr("penreg.solvers.lqa.stack._MOST_ROWS", 0)
    passes.update({4: 0, 8: 0})
    found = built.fit("cv", lams, method).path.table["cv"]
    assert passes[4] > 5 * len(lams) and (passes[8] < 4 * len(lams)) == stays_rough
    monkeypatch.setattr(rough, "_LEAST_ROWS", np.inf)
    tight, plain = (built.fit("cv", lams, method, tol=tol).path.table["cv"] for tol in (1e-10, 1e-6))
    assert np.abs(found / tight - 1).max() < 1e-6 + 2 * np.abs(plain / tight - 1).max()


@pytest.mark.parametrize("units", [1e-45, 1e45])
@pytest.mark.parametrize("method", ["lqa", "cd"])
def test_a_response_beyond_the_range_of_single_precision(units, method):
    y, X = draw("poisson", intercept=1)
    plain, scaled = (
        penreg.PenalizedGLM((y + 1.0) * each, X, sm.families.Gamma(sm.families.links.Log()), penalty="lasso")
        .fit_path(0.3 * LAMS, method)
        .params
        for each in (1, units)
    )
    assert_allclose(scaled[:, 1:], plain[:, 1:], atol=1e-5)


def test_large_counts_take_no_more_steps_than_in_double_precision(monkeypatch):
    built = penreg.PenalizedGLM(*draw("poisson", 0.05, 9), "poisson")
    steps = built.fit_path(maxiter=25)._criteria.solutions.steps
    monkeypatch.setattr(rough, "_LEAST_ROWS", np.inf)
    assert steps.sum() <= built.fit_path()._criteria.solutions.steps.sum() + len(steps)


def test_a_result_keeps_no_copy_in_single_precision():
    fit = penreg.PenalizedGLM(*draw("binomial"), "binomial").fit()
    gc.collect()
    assert fit.converged and not any(type(each) is Rough for each in gc.get_objects())


@pytest.mark.parametrize("gap, error", [(1, 1e-5), (1e-4, 1e-12)])
def test_a_nearly_singular_hessian_is_made_exactly(gap, error):
    y, X = draw("binomial")
    X[:, 5] = X[:, 4] + gap * X[:, 5]
    objective = penreg.PenalizedGLM(y, X, "binomial")._data.sample.problem.objective
    Z, coef = objective.X.dense(), np.linspace(-0.3, 0.3, 11)
    expected = Z.T * expit(Z @ coef) * expit(-Z @ coef) @ Z / N
    assert error / 1e5 * (gap == 1) <= np.abs(Rough(objective).hessian(coef) - expected).max() < error


@pytest.mark.parametrize("n", [1024, 1100, 1279])
@pytest.mark.parametrize("fits", [1, 5, 37, 38])
def test_products_in_tiles_take_every_row(n, fits):
    rng = np.random.default_rng(n)
    X, coefs, rows = (rng.standard_normal(shape) for shape in ((n, 33), (fits, 33), (fits, n)))
    assert_allclose(DenseStorage(X).times(coefs), coefs @ X.T, atol=1e-12)
    assert_allclose(DenseStorage(X).transposed_times(rows), rows @ X, atol=1e-11)


def test_tiles_of_columns_that_were_cut_give_the_whole_product():
    rng = np.random.default_rng(0)
    X, rows = np.asfortranarray(rng.standard_normal((9001, 40))), rng.standard_normal((4, 9001))
    assert DenseStorage(X)._is_tiled_by_columns(rows)
    assert_allclose(DenseStorage(X).transposed_times(rows), rows @ X, atol=1e-10)
