"""Solvers, criteria and covariances reach the data only through an objective."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from support import KINDS, frame, model, numeric_gradient

import penreg
from penreg.inference.covariance import CovarianceSpec, sandwich
from penreg.losses.base import Likelihood
from penreg.objective.base import Objective, Point
from penreg.objective.matrix import Matrix
from penreg.objective.penalty_term import Blocks
from penreg.objective.rows import RowObjective
from penreg.solvers.base import SolverSettings
from penreg.solvers.problem import Problem
from penreg.tuning.search import LambdaSearch, SubsetSearch


class Sums(Objective):
    """Linear or logistic regression from its definition. It keeps its rows to itself, as a cluster would."""

    def __init__(self, Z, y, linear):
        self.__Z, self.__y, self.__linear, (self.n, self.p) = Z, y, linear, Z.shape
        self.likelihood = likelihood = Likelihood()
        likelihood.nobs, likelihood.total, likelihood.weight_scale = self.n, self.n, 1.0
        likelihood.quadratic = likelihood.estimates_dispersion = linear
        likelihood.can_separate = not linear
        likelihood.event_count = lambda: None if linear else min(y.sum(), (1 - y).sum())

    def __rows(self, at):
        eta, y = self.__Z @ getattr(at, "coef", at), self.__y
        if self.__linear:
            return (eta - y) ** 2 / 2, eta - y, np.ones(self.n)
        return np.logaddexp(0, eta) - y * eta, expit(eta) - y, expit(eta) * expit(-eta)

    def __gram(self, weights, columns=None):
        Z = self.__Z if columns is None else self.__Z[:, columns]
        return Z.T @ (weights[:, None] * Z) / self.n

    def point(self, coef, steps=0, ceiling=np.inf):
        loss, slope, _ = self.__rows(coef)
        return Point(coef, loss.mean() if loss.mean() < ceiling else np.inf, slope @ self.__Z / self.n, steps)

    def evaluate(self, coefs):
        points = list(map(self.point, coefs))
        return np.array([each.value for each in points]), np.array([each.gradient for each in points])

    def hessian(self, at, kind="working", columns=None):
        return self.__gram(self.__rows(at)[2], columns)

    def score_covariance(self, at, dependence, inflation=None):
        scores = self.__rows(at)[1][:, None] * self.__Z / self.n
        sums = dependence.independent_rows(scores - scores.mean(axis=0), np.ones(self.n))
        return sums.T @ sums

    def pearson(self, at, n_params):
        _, slope, curvature = self.__rows(at)
        return (slope**2 / curvature).sum() / (self.n - n_params)

    def on_columns(self, columns):
        return Sums(self.__Z[:, columns], self.__y, self.__linear)

    def on_rows(self, rows):
        return Sums(self.__Z[rows], self.__y[rows], self.__linear)

    def gram(self, columns=None):
        return self.__gram(np.ones(self.n), columns)

    def initial_eta(self):
        return 0.0

    def mean_curvature(self, at):
        return self.__rows(at)[2].mean()

    def gradient_size(self, at):
        return np.abs(self.__rows(at)[1]).mean()

    def reach(self, step):
        return np.abs(self.__Z @ step).max()


class Data:
    """Standardized columns, as a model with rows and as a problem without them."""

    def __init__(self, kind, p=8, penalty="scad"):
        data = penreg.simulation.Design([1.5, -1, 0, 0.5, *[0] * (p - 4)], 200, kind).draw(2)
        Z = np.column_stack([np.ones(200), (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)])
        self.model = penreg.PenalizedGLM(data.y, Z, "gaussian" if kind == "linear" else kind, penalty=penalty)
        intercept, objective = np.eye(p + 1)[0], Sums(Z, data.y, kind == "linear")
        self.problem = Problem(objective, Blocks(np.arange(p + 2)), 1 - intercept, intercept < 0, intercept)


both_kinds = pytest.mark.parametrize("kind", ["linear", "binomial"])


@both_kinds
@pytest.mark.parametrize("criterion", ["gcv", "bic"])
@pytest.mark.parametrize(
    ("penalty", "method", "p"),
    [
        ("scad", "lqa", 8), ("adaptive_lasso", "lqa", 8), ("mcp", "cd", 8), ("lasso", "cd", 600),
        (penreg.Lq(0.5), "onestep", 8), ("tcs", "tcs", 8),
    ],
    ids=str,
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:The minimum of")
def test_an_objective_without_rows_gives_the_same_tuned_fit(kind, criterion, penalty, method, p):
    data = Data(kind, p, penalty)
    expected = data.model.fit(criterion, method=method.replace("tcs", "auto"))
    tuned = LambdaSearch(SolverSettings(data.model.penalty, method), criterion).run(data)
    assert tuned.fit.lams[0] == pytest.approx(expected.lam)
    assert_allclose(tuned.coef, expected.params, atol=1e-6)
    assert_allclose(tuned.criteria["gcv"], expected.path.table["gcv"], rtol=1e-4)


@both_kinds
@pytest.mark.parametrize("search", ["best_subset", "forward"])
def test_and_the_same_subset(kind, search):
    data = Data(kind)
    expected = data.model.fit_best_subset() if search == "best_subset" else data.model.fit_stepwise(search)
    assert_allclose(SubsetSearch(search, "bic").run(data).coef, expected.params, atol=1e-8)


@both_kinds
@pytest.mark.parametrize(
    ("spec", "kwds"),
    [
        (CovarianceSpec("HC0"), None),
        (CovarianceSpec("nonrobust"), None),
        (
            CovarianceSpec("cluster", np.arange(200) // 4, use_correction=True),
            {"groups": np.arange(200) // 4},
        ),
        (CovarianceSpec("HAC", maxlags=3), {"maxlags": 3}),
    ],
)
def test_and_the_same_standard_errors(kind, spec, kwds):
    data = Data(kind, penalty="lasso")
    expected = data.model.fit(0.05, cov_type=spec.kind, cov_kwds=kwds)
    active = np.flatnonzero(expected.params)
    objective, coef = data.problem.objective.on_columns(active), expected.params[active]
    arguments = objective, objective.point(coef), 0.05 / np.abs(coef) * (active > 0)
    found = sandwich(*arguments, spec, len(active)).matrix
    assert_allclose(np.sqrt(found.diagonal()), expected.bse[active], rtol=1e-7)
    with pytest.raises(ValueError, match="HC3.* needs the single rows"):
        sandwich(*arguments, replace(spec, kind="HC3"), len(active))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
def test_the_objective_of_rows_agrees_with_itself(kind, store):
    rng = np.random.default_rng(0)
    sample = model(kind, frame(kind), var_weights=rng.uniform(1, 2, 100))._data.sample
    objective, columns = RowObjective(Matrix(store(sample.X)), sample.loss), np.array([1, 3])
    coef = np.zeros(objective.p)
    coef[columns] = 0.3, -0.2
    at, part = objective.point(coef), objective.on_columns(columns)
    assert_allclose(at.gradient, numeric_gradient(objective.values, coef), atol=1e-7)
    by_differences = numeric_gradient(lambda each: objective.point(each).gradient, coef)
    assert_allclose(objective.hessian(at, "true"), by_differences, atol=1e-6)
    assert_allclose(part.hessian(coef[columns]), objective.hessian(coef, columns=columns), atol=1e-12)
    for places in ([part.point(coef[columns])], coef[None, columns]):
        assert_allclose(objective.gradients_from(part, columns, places), [at.gradient], atol=1e-12)
    assert objective.point(coef, ceiling=at.value).value == np.inf
