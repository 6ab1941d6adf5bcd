"""A model gives the same results with its factors as codes, and its rows in blocks, as with an array."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold
from support import QUIET, every_kind, factors_as_codes, model, with_factors

import penreg
from penreg.design.formula import products, recipe
from penreg.objective import matrix
from penreg.solvers.cd import walk
from penreg.storage import coded

pytestmark = pytest.mark.filterwarnings(QUIET)
FORMULA = "y ~ a + b + C(k) + g * c + C(h, Sum)"
LAMS = [0.2, 0.05, 0.02]


def is_coded(built):
    return isinstance(built._data.observations.X, coded.CodedMatrix)


def assert_same(numbers_of, kind="poisson", formula=FORMULA, data=None, **options):
    data = with_factors(kind) if data is None else data
    plain = model(kind, data, formula, **options)
    expected = numbers_of(plain)
    with factors_as_codes():
        built = model(kind, data, formula, **options)
        found = numbers_of(built)
    assert is_coded(built) and not is_coded(plain)
    for ours, theirs in zip(found, expected, strict=True):
        assert np.isfinite(np.asarray(theirs)).any()
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-8)


def estimates(fit):
    return fit.params, fit.cov_params(), fit.lam, fit.llf, fit.edf, fit.predict()


def debiased(fit, **options):
    found = fit.debiased(**options)
    return found.conf_int(), found.cov_params(), found.wald_test_terms().table


@every_kind
@pytest.mark.parametrize("method", ["lqa", "cd"])
def test_fits(kind, method):
    assert_same(lambda built: estimates(built.fit(lams=LAMS, method=method)), kind)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        ("poisson", FORMULA, {"freq_weights": "w", "offset": "e"}),
        ("ols", "y ~ 0 + g + a * h", {"var_weights": "w", "standardize": False}),
        ("ols", "y ~ 0 + a + b:g", {}),
        ("ols", "y ~ I(a + 1e7) + g", {}),
        ("logit", "y ~ a + g * h + C(k, Helmert)", {"penalty_groups": "terms"}),
        ("cox", "y ~ a * g + C(k)", {"penalty_groups": "terms", "strata": "h"}),
        ("logit", "y ~ a + g * h", {"firth": True}),
        ("ols", "y ~ a + C(k) + C(k // 3)", {"penalty": "ridge"}),
        ("ols", "y ~ a + C(k)", {"penalty": penreg.TCS(threshold=True)}),
    ],
)
def test_options(kind, formula, options):
    lam = 2.0 if isinstance(options.get("penalty"), penreg.TCS) else 0.03
    assert_same(
        lambda built: estimates(built.fit(lam))[: 1 if "1e7" in formula else None], kind, formula, **options
    )


def test_missing_rows_and_empty_cells_in_groups():
    data = with_factors("ols").query("not (g == 'r' and h == 'w')")
    data = data.assign(g=data["g"].mask(data["d"] > 1.5), a=data["a"].mask(data["e"] > 1.5))
    groups = {"g": 0, "a": 0, "g:h": 1}
    for penalty_groups in ("terms", groups):
        assert_same(
            lambda built: estimates(built.fit(0.02)), "ols", "y ~ a + g * h", data,
            penalty_groups=penalty_groups,
        )  # fmt: skip


def test_a_constant_column_adds_no_direction_to_its_group():
    data = with_factors()
    for constant in np.linspace(0.1, 2.9, 12):  # rounding leaves some of them a variance above 0
        with factors_as_codes():
            built = model("ols", data.assign(a=constant), "y ~ g + a", penalty_groups={"g": 0, "a": 0})
        assert_array_equal(built._data.sample.problem.blocks.widths, [1, 2, 1])


def test_folds_and_held_out_rows():
    class ByFirstColumn:
        def split(self, X, y):
            low = X[:, -1] < 0
            return [(np.flatnonzero(side), np.flatnonzero(~side)) for side in (low, ~low)]

    other = with_factors("poisson", 80, seed=5)
    other.loc[:4, "g"] = None
    rules = [penreg.CV(3), penreg.CV(KFold(2)), penreg.CV(ByFirstColumn()), penreg.Validation(other)]
    assert_same(lambda built: [built.fit(rule, LAMS).path.table.drop(columns="optimality") for rule in rules])


@pytest.mark.parametrize(
    ("kind", "cov_type", "cov_kwds"),
    [
        *((kind, name, None) for kind in ("poisson", "cox") for name in ("sandwich", "nonrobust")),
        ("logit", "HC3", None),
        ("poisson", "HAC", {"maxlags": 0}),
        ("ols", "HAC", {"maxlags": 45}),
        *(
            (kind, "cluster", {"groups": groups})
            for kind in ("poisson", "cox")
            for groups in ("site", "k", ["site", "w"])
        ),
    ],
)
def test_errors(kind, cov_type, cov_kwds):
    def numbers_of(built):
        fit = built.fit(0.01, cov_type=cov_type, cov_kwds=cov_kwds)
        return fit.bse, *debiased(fit)

    assert_same(numbers_of, kind)


def test_other_ways_to_debias():
    def numbers_of(built):
        fit = built.fit(0.05)
        return [
            *debiased(fit, terms="g", method="double_selection"),
            *debiased(fit, terms="a", method="crossfit", folds=2, learner=LinearRegression()),
        ]

    assert_same(numbers_of, "ols")


def test_debiasing_many_columns():
    data = with_factors("ols", 70).assign(m=np.arange(70) % 35)
    assert_same(lambda built: debiased(built.fit(0.3), terms=["a", "b"]), "ols", FORMULA + " + C(m)", data)


def test_what_a_result_offers():
    def numbers_of(built):
        fit = built.fit(0.01)
        margins = [
            fit.get_margeff(dummy=True, atexog={"a": 1.0}),
            fit.get_margeff("median", "eyex"),
            fit.get_margeff("mean"),
        ]
        return [
            *(numbers for each in margins for numbers in (each.margeff, each.margeff_se)),
            fit.get_influence().summary_frame(),
            fit.bootstrap(2, seed=0).draws,
            built.score(fit.params),
            built.hessian(fit.params),
        ]

    assert_same(numbers_of)


def test_sweeps_over_the_rows(monkeypatch):
    monkeypatch.setattr(walk, "_LARGEST_HESSIAN", 2)
    monkeypatch.setattr(coded.CodedMatrix, "prefers_gram", lambda self: False)
    assert_same(lambda built: [built.fit_path(LAMS, method="cd", tol=1e-10).params], penalty="lasso")


def test_new_rows():
    new = with_factors(n=90, seed=3)
    new.loc[0, "g"], new.loc[1, "c"], new.loc[2, "a"], new.loc[3, "h"] = None, np.nan, np.nan, np.nan

    def numbers_of(built):
        fit = built.fit(0.02)
        assert_array_equal(np.flatnonzero(fit.predict(new).isna()), range(4))
        with pytest.raises(ValueError, match="has the level 's', which the model does not know"):
            fit.predict(new.assign(g="s"))
        with pytest.raises(ValueError, match="Column 'b' is inf in row 0"):
            fit.predict(new[["g", "h", "k"]].ffill().bfill().assign(a=0.0, b=np.inf, c=0.0))
        return [each.get_prediction(new).summary_frame() for each in (fit, fit.debiased())]

    assert_same(numbers_of)


def test_exog_is_an_array_that_is_not_saved():
    data = with_factors("poisson", 2000)
    with factors_as_codes():
        built = model("poisson", data, FORMULA)
    fit = built.fit(0.02)
    size = len(pickle.dumps(built))
    assert type(built.exog) is np.ndarray and built.exog is built.exog
    assert_array_equal(built.exog, model("poisson", data, FORMULA).exog)
    assert len(pickle.dumps(built)) == size
    fit.save(buffer := io.BytesIO())
    for again in (penreg.load(buffer.getvalue()), pickle.loads(pickle.dumps(fit))):
        assert is_coded(again.model)
        assert_array_equal(again.predict(), fit.predict())


def test_later_changes_to_the_frame_change_nothing():
    data = with_factors()
    with factors_as_codes():
        built = model("ols", data, "y ~ a + g:b")
    X = built._data.observations.X
    for values in (X.numbers, *(term.values for term in X.terms)):
        assert not any(np.shares_memory(values, data[name].to_numpy()) for name in "ab")


@pytest.mark.parametrize(
    "damage",
    [
        lambda X: X.terms[0].codes.__setitem__(5, 3),
        lambda X: X.terms.__setitem__(0, X.terms[0].rows(slice(10))),
        lambda X: X.terms.pop(),
    ],
)
def test_a_file_whose_codes_do_not_fit_is_refused(damage):
    with factors_as_codes():
        fit = model("ols", with_factors(), "y ~ a + g").fit(0.1)
    damage(fit.model._data.observations.X)
    fit.save(buffer := io.BytesIO())
    with pytest.raises(ValueError, match=r"it is damaged .* do not fit"):
        penreg.load(buffer.getvalue())


def tall(n=8000, levels=150):
    return with_factors("poisson", n).assign(m=pd.Categorical(np.arange(n) % levels))


def test_only_large_data_with_many_levels_are_coded():
    data = tall()
    assert is_coded(model("poisson", data, "y ~ a + m"))
    assert not is_coded(model("poisson", data[:1000], "y ~ a + m"))
    assert not is_coded(model("poisson", data, "y ~ bs(a, 150) + C(k)"))


def test_the_limit_on_memory_counts_only_dense_columns(monkeypatch):
    monkeypatch.setattr(recipe, "MOST_BYTES", 8 * 8000 * 10)
    assert is_coded(model("poisson", tall(), "y ~ a + m"))
    with pytest.raises(ValueError, match=r"dense columns, such as 'bs\(a, 12\)\[0\]', would take"):
        model("poisson", tall(), "y ~ bs(a, 12) + m")


def test_nothing_makes_an_array_of_the_rows_times_the_columns(monkeypatch):
    monkeypatch.setattr(matrix, "BLOCK_CELLS", 2**15)
    monkeypatch.setattr(products, "LEAST_CODED_CELLS", 2**16)
    data = tall()

    def use(data):
        built = model("poisson", data, "y ~ a + b + m", penalty_groups="terms")
        for options in (
            {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
            {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
            {},
        ):
            fit = built.fit(0, **options)
        return fit.debiased(), fit.get_prediction(data), fit.get_margeff(), str(fit.summary())

    model("poisson", data, "y ~ a + m").fit(0).get_prediction()  # loads the compiled loops
    tracemalloc.start()
    try:
        use(data)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * len(data) * 152
