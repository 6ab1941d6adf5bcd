"""Small folds that are solved together score as they would alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import QUIET, every_kind, frame, model

import penreg
from penreg.solvers import linalg
from penreg.solvers.lqa import stack
from penreg.solvers.lqa.solver import LQA


@pytest.fixture
def compare(monkeypatch):
    """Checks a cross-validation against one without stacks, and gives the sizes of its batches."""

    def compare(built, rule="cv", lams=np.geomspace(1, 0.005, 25), **options):  # noqa: B008
        sizes, solve = [], LQA.solve
        with monkeypatch.context() as patch:
            patch.setattr(stack, "_MOST_ROWS", 0)
            alone = built.fit(rule, lams, **options).path.table
        monkeypatch.setattr(
            LQA, "solve", lambda s, batch, *rest: sizes.append(len(batch.coefs)) or solve(s, batch, *rest)
        )
        together = built.fit(rule, lams, **options).path.table
        assert_allclose(together[["cv", "cv_se"]], alone[["cv", "cv_se"]], rtol=2e-5)
        return sizes

    return compare


@pytest.mark.filterwarnings(QUIET)
@every_kind
@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": "adaptive_lasso", "unpenalized": "e"}, {"penalty_groups": {"a": 1, "b": 1}}],
    ids=["scad", "adaptive", "groups"],
)
def test_every_model_is_stacked(kind, options, compare):
    data = frame(kind, 150).assign(w=1 + np.arange(150) % 3)
    assert compare(model(kind, data, freq_weights="w", **options))[0] == 5 * 25


@pytest.mark.filterwarnings(QUIET)
def test_many_folds_make_several_stacks(compare):
    sizes = compare(model("ols", frame(n=50)), penreg.CV(50), n_jobs=2)
    assert sorted(sizes) == [25, 250, 1000]


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("rows", [[0], [0, 1, 5]], ids=["constant", "separated"])
def test_a_fold_unlike_the_others_is_fitted_alone(rows, compare):
    data = frame("logit").assign(rare=lambda d: d.index.isin(rows) * 1.0)
    data.loc[[0, 1, 5], "y"] = 1, 0, 1
    if len(rows) == 1:  # with both outcomes, so that only the fold without it differs
        data.loc[5, ["rare", "y"]] = 1.0, 0
    assert max(compare(model("logit", data, firth=False), penreg.CV(np.arange(100) % 5))) <= 25


@pytest.mark.parametrize("p", [1, 2, 9])
def test_many_systems_are_solved_as_one_by_one(p):
    rng = np.random.default_rng(p)
    roots, rights = rng.standard_normal((60, p, p + 2)), rng.standard_normal((60, p, 1))
    matrices = roots @ roots.mT - np.eye(p)
    found, is_definite = linalg.solve_many(np.concatenate([matrices, rights], axis=2).transpose(1, 2, 0))
    assert (is_definite == (np.linalg.eigvalsh(matrices)[:, 0] > 0)).all() and 0 < is_definite.mean() < 1
    assert_allclose(found.T, np.linalg.solve(matrices, rights)[:, :, 0] * is_definite[:, None], rtol=1e-7)


def test_a_pivot_that_is_all_rounding_gives_no_solution():
    assert not linalg.solve_many(np.array([[1, 1, 1], [1, 1 + 3e-16, 2]])[:, :, None])[1][0]


def test_a_fit_that_starts_stationary_takes_no_step():
    built = model("logit")
    fit = built.fit(1e-4)
    assert fit.n_iter == 0
    assert_allclose(fit.params, built.fit(0).params)
