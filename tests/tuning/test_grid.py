import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUIET, Notice, both_solvers, every_kind, every_method, model, wide

import penreg


@every_kind
@both_solvers
def test_the_edge_of_a_family_of_penalties(kind, method):
    at_zero, near = (
        model(kind, penalty=penreg.ElasticNet(ratio), penalty_weights=[0, 1, 1, 2, 1]).fit_path(method=method)
        for ratio in (0, 1e-9)
    )
    assert np.isfinite(at_zero.lams).all()
    assert_allclose(near.lams, at_zero.lams, rtol=1e-6)
    assert_allclose(near.params, at_zero.params, atol=2e-5)


@every_kind
@both_solvers
def test_a_users_grid(kind, method):
    built = model(kind, penalty="lasso")
    path = built.fit_path(method=method)
    for lams in (path.lams[::-1], np.repeat(path.lams[::9], 2), path.lams[50:]):
        other = built.fit_path(lams, method)
        assert_allclose(other.params, path.params.loc[other.lams], atol=5e-5)


@every_kind
@every_method
@pytest.mark.parametrize("penalty", ["lasso", "scad", "elastic_net"])
def test_the_top_of_the_grid(kind, method, penalty):
    built = model(kind, penalty=penalty, penalty_weights=[0, 0.1, 1, 1, 10])
    if (method, penalty) == ("onestep", "elastic_net"):
        assert built.fit_path(method=method).table["size"].iloc[0] == 1
        return
    path = built.fit_path(method=method)
    assert path.at(path.lams[0]).selected == ["a"] and len(path.at(0.99 * path.lams[0]).selected) > 1


def test_a_minimum_at_the_edge_of_the_grid_is_noticed():
    for lams in ([3, 2, 1], [1e-3, 1e-4, 1e-5]):
        with pytest.warns(Notice, match="edge of the grid"):
            model("ols", penalty="lasso").fit("cv", lams=lams)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("penalty", ["scad", "lasso", "mcp", "ridge"])
@pytest.mark.parametrize("lam", ["gcv", "aic", "bic", "ebic", "cv"])
def test_no_criterion_interpolates_wide_data(lam, penalty):
    fit = penreg.PenalizedOLS(*wide(), penalty=penalty).fit(lam)
    assert "x1" in fit.selected and fit.rsquared < 0.999 and fit.path.table["edf"].max() < 40
    assert penalty == "ridge" or lam == "cv" or len(fit.selected) <= 10
