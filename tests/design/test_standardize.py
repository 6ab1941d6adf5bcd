import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COLUMNS, Notice, every_kind, every_method, frame, model, slopes

import penreg


@every_kind
@every_method
def test_the_intercept_is_not_shrunk(kind, method):
    data = frame(kind)
    moved = data.assign(**(data[COLUMNS] + 3), y=data["y"] + 1000 * (kind in ("ols", "rlm", "cox")))
    assert_allclose(
        slopes(model(kind, moved).fit(method=method)), slopes(model(kind).fit(method=method)), atol=1e-6
    )


def test_an_implicit_intercept_is_not_shrunk_either():
    data = frame().assign(g=list("uv") * 50)
    moved = data.assign(**(data[COLUMNS] + 3), y=data["y"] + 1e9)
    assert_allclose(
        *(model("ols", each, "y ~ 0 + .").fit().params[COLUMNS] for each in (data, moved)), atol=1e-6
    )


@every_kind
@every_method
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_a_column_do_not_matter(kind, method, factor):
    data = frame(kind)
    fit, scaled = (model(kind, each).fit(method=method) for each in (data, data.assign(a=data["a"] * factor)))
    units = np.where(fit.params.index == "a", factor, 1)
    assert_allclose([scaled.params * units, scaled.bse * units], [fit.params, fit.bse], atol=1e-6)


@pytest.mark.parametrize("penalty", ["scad", "lasso", "hard", "ridge", "adaptive_lasso", "garrote", "tcs"])
@pytest.mark.parametrize("kind", ["ols", "rlm"])
def test_units_of_the_response_do_not_matter(kind, penalty):
    data = frame(kind)
    fit, scaled = (
        model(kind, each, penalty=penalty).fit() for each in (data, data.assign(y=1000 * data["y"]))
    )
    assert_allclose(scaled.params / 1000, fit.params, atol=1e-6)


@every_method
def test_poisson_far_from_the_origin_converges(method):
    data = frame("poisson")
    assert model("poisson", data.assign(**(data[COLUMNS] + 50))).fit(method=method).converged


@every_kind
@every_method
@pytest.mark.parametrize(
    ("column", "message"), [(0.1, "Constant columns.*'extra'"), (lambda d: -2 * d["a"], "'extra' of 'a'")]
)
def test_a_constant_or_copied_column(kind, method, column, message):
    data = frame(kind).assign(extra=column)
    with pytest.warns(Notice, match=message):
        fit = model(kind, data, "y ~ a + extra + .").fit(method=method)
    plain = model(kind).fit(method=method)
    assert_allclose([fit.params.drop("extra"), fit.bse.drop("extra")], [plain.params, plain.bse], atol=1e-6)
    assert fit.params["extra"] == 0


@every_kind
@every_method
def test_a_column_that_is_an_exact_sum(kind, method):
    built = model(kind, frame(kind).assign(total=lambda d: d["a"] + d["b"]))
    with pytest.warns(Notice, match="'total' of 'a', 'b'"):
        fit, ordinary = built.fit("bic", method=method), built.fit(0)
    assert fit.converged and len(fit.selected) == 2 and np.isfinite(fit.bse[fit.selected]).all()
    assert_allclose(ordinary.params.drop("total"), model(kind).fit(0).params, atol=1e-7)


@every_kind
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("penalty", ["scad", "lasso", "adaptive_lasso", penreg.Lq(0.5), "tcs"], ids=str)
def test_the_order_of_rows_and_columns_and_their_signs_do_not_matter(kind, penalty, seed):
    data, rng = frame(kind, seed=seed), np.random.default_rng(seed)
    signs = pd.Series(rng.choice([-1, 1], 5), COLUMNS)
    shuffled = data.assign(**(data[COLUMNS] * signs)).iloc[
        rng.permutation(100), rng.permutation(data.shape[1])
    ]
    fit, other = (model(kind, each, penalty=penalty).fit() for each in (data, shuffled))
    assert_allclose(
        [other.params[COLUMNS] * signs, other.bse[COLUMNS]],
        [fit.params[COLUMNS], fit.bse[COLUMNS]],
        atol=1e-6,
    )


@pytest.mark.parametrize("with_copy", [False, True])
def test_copies_in_tall_data_are_judged_on_all_the_rows(with_copy):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(2000), rng.standard_normal((2000, 4))])
    X[:, 2] = np.r_[X[:1000, 1], rng.permutation(X[1000:, 1])]  # the same at first, and in mean and SD
    X[:, 4] = 7 - 3 * X[:, 3] if with_copy else X[:, 4]
    copies = penreg.PenalizedOLS(rng.standard_normal(2000), X)._data.sample.standardized.copies
    assert copies == ({4: 3} if with_copy else {})
