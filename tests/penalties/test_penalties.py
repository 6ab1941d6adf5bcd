import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import frame

import penreg
from penreg.penalties.piecewise import PiecewiseQuadratic

PENALTIES = [
    penreg.SCAD(), penreg.SCAD(2.5, 0.6), penreg.MCP(), penreg.MCP(1.5, 0.8), penreg.Lasso(), penreg.Hard(),
    penreg.ClippedL1(), penreg.Ridge(), penreg.ElasticNet(0.3), penreg.Lq(0.5), penreg.Lq(1.5), penreg.TCS(),
]  # fmt: skip
Z = np.random.default_rng(0).uniform(-9, 9, 60)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_the_derivative_is_the_slope_of_the_value(penalty):
    t = np.abs(Z)
    assert_allclose(
        penalty.derivative(-t, 1.3),
        (penalty.value(t + 1e-6, 1.3) - penalty.value(t - 1e-6, 1.3)) / 2e-6,
        atol=1e-6,
    )


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_the_rule_is_the_global_minimum(penalty):
    grid = np.linspace(-10, 10, 40001)
    by_search = grid[((Z[:, None] - grid) ** 2 / 2 + penalty.value(grid, 1.3)).argmin(axis=1)]
    assert_allclose(penalty.threshold(Z, 1.3), by_search, atol=5e-4)


def test_the_rules_of_the_paper():
    soft = np.sign(Z) * np.maximum(np.abs(Z) - 2, 0)
    scad = np.select([np.abs(Z) <= 4, np.abs(Z) <= 7.4], [soft, (2.7 * Z - np.sign(Z) * 7.4) / 1.7], Z)
    assert_allclose(penreg.SCAD().threshold(Z, 2), scad)
    assert_allclose(penreg.Lasso().threshold(Z, 2), soft)
    assert_allclose(penreg.Hard().threshold(Z, 2), Z * (np.abs(Z) > 2))
    assert_allclose(penreg.ClippedL1().threshold(Z, 2), np.where(np.abs(Z) > 3, Z, soft))
    assert_allclose(penreg.Garrote().threshold(Z, 2), Z * np.maximum(1 - 2 / Z**2, 0))
    assert penreg.Hard().value(5, 2) == 2


def test_winners_curse_maximizes_the_conditional_likelihood():
    def minus_log(mu, z):
        return np.log(stats.norm.sf(5 - mu) + stats.norm.sf(5 + mu)) - stats.norm.logpdf(z - mu)

    z = pd.Series([5.1, -5.6, 8.0, 4.9, np.nan], index=list("vwxyz"))
    best = [
        optimize.minimize_scalar(minus_log, bounds=(-9, 9), args=(each,), options={"xatol": 1e-9}).x
        for each in z[:3]
    ]
    pd.testing.assert_series_equal(
        penreg.winners_curse(z, 5), pd.Series([*best, 0, np.nan], z.index), atol=1e-5
    )
    assert penreg.winners_curse(3, alpha=0.05) == pytest.approx(penreg.winners_curse(3, 1.959963985))
    assert np.isfinite(penreg.TCS().value(0.0, 60))


@pytest.mark.parametrize(
    "make",
    [
        lambda: penreg.SCAD(2),
        lambda: penreg.SCAD([]),
        lambda: penreg.MCP("3"),
        lambda: penreg.ElasticNet(1.1),
        lambda: penreg.Lq(0),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(ValueError, match="must be a finite number"):
        make()


def test_a_users_penalty_works_with_lqa():
    class MyMCP(penreg.Penalty):
        def value(self, theta, lam):
            t = np.minimum(np.abs(theta), 3 * float(lam))
            return lam * t - t**2 / 6

        def derivative(self, theta, lam):
            return np.maximum(float(lam) - np.abs(theta) / 3, 0)

    mine, ours = (penreg.ols("y ~ .", frame(), penalty=each) for each in (MyMCP(), "mcp"))
    assert_allclose(mine.fit(0.4).params, ours.fit(0.4).params, atol=1e-8)
    assert mine.fit("bic").selected == ["a", "b"]
    assert_allclose(MyMCP().threshold(Z, 1.3), penreg.MCP().threshold(Z, 1.3), atol=1e-9)
    with pytest.raises(ValueError, match="no coordinate descent"):
        mine.fit(method="cd")


def test_a_users_penalty_may_use_any_private_name_for_its_own_state():
    class Weighted(penreg.Penalty):
        def __init__(self):
            self._name, self._weights, self._exponent, self._table, self._selects = "mine", 2.0, 1, None, 0

        def value(self, theta, lam):
            return self._weights * lam * np.abs(theta)

        def derivative(self, theta, lam):
            return np.full(np.shape(theta), self._weights * lam)

    mine, lasso = (penreg.ols("y ~ .", frame(), penalty=each) for each in (Weighted(), "lasso"))
    assert_allclose(mine.fit(0.1).params, lasso.fit(0.2).params, atol=1e-8)
    with pytest.raises(ValueError, match="Unknown penalty 'mine'"):
        penreg.ols("y ~ .", frame(), penalty="mine")


class Pieces(PiecewiseQuadratic):
    _parameters = ("first", "later")

    def __init__(self, first, later):
        self.first, self.later = first, later

    def _pieces(self):
        return (0.0, self.first, 0.0), (1.0, self.later, 0.0)


def test_a_new_piecewise_penalty_gets_coordinate_descent():
    new, clipped = (penreg.ols("y ~ .", frame(), penalty=each) for each in (Pieces(1.0, 0.0), "clipped_l1"))
    assert_allclose(new.fit(method="cd").params, clipped.fit(method="cd").params)


@pytest.mark.parametrize("slopes", [(0.01, 0.0), (1.0, 2.0)])
def test_pieces_that_the_solvers_would_misread_are_refused(slopes):
    with pytest.raises(ValueError, match="slope 1, and p' may not jump upwards"):
        penreg.ols("y ~ .", frame(), penalty=Pieces(*slopes)).fit()
