"""Code in a formula: its dtypes, its missing rows, and what it remembers for new rows."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import KINDS, ROOT, frame, model

import penreg

R = json.loads((ROOT / "tests/reference/real_data.json").read_text())
BIRTHS = penreg.datasets.load("birthwt")


def cubed(x):
    return np.log(x * x * x * x * x * x * x * x * x * x * x)


def last_digit(x):
    return x.astype(str).str[-1].astype(int)


@pytest.mark.parametrize(
    "dtype", ["int8", "uint8", "int16", "int32", "int64", "uint64", "Int8", "int8[pyarrow]"]
)
@pytest.mark.parametrize(
    "code",
    ["I(m ** 2)", "I(m * n)", "I(n - m)", "I(m ** 12)", "I(m ** -1)", "np.power(m, 11)", "np.square(m)",
     "m.pow(13)", "cubed(m)", "I(m ** 11 > 1e21)", "center(m * m)", "poly(m, 2)", "I(-m)", "m:n"],
)  # fmt: skip
def test_integer_columns_give_what_float_columns_do(code, dtype):
    whole = pd.DataFrame(np.random.default_rng(0).integers(18, 100, (50, 2)), columns=["m", "n"])
    floats, integers = (whole.astype(kind).assign(y=frame(n=50)["y"]) for kind in (float, dtype))
    fit = penreg.ols(f"y ~ {code}", floats).fit(0)
    assert_allclose(penreg.ols(f"y ~ {code}", integers).exog, fit.model.exog, rtol=1e-12)
    assert_allclose(fit.predict(integers[:4]), fit.fittedvalues[:4])


def test_integers_stay_integers_where_the_code_needs_them():
    data, table = frame().assign(m=np.arange(100, dtype="int8")), np.linspace(0, 1, 200) ** 2
    built = penreg.ols("y ~ C(m // 50 + 1) + last_digit(m) + table[m] + I(m & 1)", data)
    assert built.exog_names[1] == "C(m // 50 + 1)[T.2]"
    assert_allclose(built.exog[:, 2:], np.column_stack([data["m"] % 10, table[:100], data["m"] % 2]))


def dose(smokes, cigs):
    return np.where(smokes, cigs, 0)


def heavy(cigs):
    return 1.0 * (cigs > 10)


def filled(cigs):
    return cigs.fillna(0)


@pytest.mark.parametrize(
    ("code", "rows"),
    [
        *((code, 99) for code in (
            "np.where(smokes, cigs, 0)", "np.where(~smokes, 0, np.log(cigs))", "cigs.where(smokes, 0)",
            "cigs.mask(~smokes, 0)", "I(smokes & (cigs > 10))", "I(~smokes | (cigs > 10))",
            "dose(smokes, cigs)", "np.select([~smokes, cigs > 10], [0, 2], 1)",
            "bs(np.where(smokes, cigs, -a), 4)",
        )),
        *((code, 100) for code in (
            "np.fmax(cigs, 0)", "filled(cigs)", "cigs.replace(np.nan, 0)", "cigs.add(a, fill_value=0)",
            "np.where(cigs.isna(), 0, cigs)", "cigs.apply(lambda v: 0 if pd.isna(v) else v)",
        )),
        *((code, 49) for code in (
            "I(cigs > 10)", "np.where(cigs > 10, 1, 0)", "heavy(cigs)", "I(a.fillna(0) * (cigs > 10))",
        )),
        ("I(a.shift(1) > 0)", 99),
    ],
)  # fmt: skip
def test_a_row_is_missing_only_if_its_gap_matters(code, rows):
    data = frame().assign(smokes=np.arange(100) % 2 == 0, cigs=1.0 + np.arange(100) % 23)
    data.loc[~data["smokes"] | (data.index == 4), "cigs"] = np.nan  # one smoker did not say
    fit = penreg.ols(f"y ~ {code}", data).fit(0)
    assert fit.nobs == rows
    if "shift" not in code:
        pd.testing.assert_series_equal(fit.predict(data).dropna(), fit.fittedvalues, check_index_type=False)


@pytest.mark.parametrize("subset", [lambda d: d["a"] > -0.3, lambda d: [7, 7, 3, 3, *range(90, 20, -1)]])
@pytest.mark.parametrize(
    "terms", ["I(b > b.median())", "b.shift(1)", "I(b - b.mean()) + b.rank()", "center(b)"]
)
def test_a_subset_comes_before_the_code(terms, subset):
    data = frame().assign(w=np.linspace(1, 2, 100))
    fit = penreg.ols(f"y ~ {terms}", data, subset=subset(data), var_weights=data["w"].to_numpy()).fit(0)
    rows = data.loc[subset(data)].reset_index(drop=True)
    expected = smf.wls(f"y ~ {terms}", rows, weights=rows["w"]).fit()
    assert_allclose([*fit.params, fit.nobs], [*expected.params, expected.nobs])


def test_the_callers_variables_under_a_subset():
    data = frame()
    keep, other, labels, table = data["a"] > 0, data["b"].to_numpy() + 5, data.index, {"v": data["c"]}  # noqa: F841
    fit = penreg.ols(
        "y ~ I(a - other.mean()) + I(b > data.b.median()) + labels + table['v']", data, subset=keep
    ).fit(0)
    expected = [data["b"] > data["b"].median(), data["a"] - other.mean(), labels, data["c"]]
    assert_allclose(fit.model.exog[:, 1:], np.column_stack(expected)[keep])
    assert_allclose(fit.predict(data.assign(labels=labels, v=data["c"]))[keep], fit.fittedvalues)
    with pytest.raises(ValueError, match=r"astype\(bool\)"):
        penreg.ols("y ~ a", data, subset=1 * keep)


@pytest.mark.parametrize(
    ("terms", "rows"),
    [
        ("I(~flag)", 99), ("I(~flag.fillna(False))", 100), ("C(k.astype(str))", 99), ("g.str.upper()", 99),
        ("data[['a', 'k']].mean(axis=1)", 100),
    ],
)  # fmt: skip
def test_a_gap_does_not_change_how_the_other_rows_are_read(terms, rows):
    data = frame().assign(flag=lambda d: d["a"] > 0, k=np.arange(100) % 3, g=list("uv") * 50).convert_dtypes()
    data.loc[0, ["flag", "k", "g"]] = pd.NA
    fit = penreg.ols(f"y ~ {terms}", data).fit(0)
    assert fit.nobs == rows and fit.predict(data[:1]).isna().item() == (rows == 99)
    assert_allclose(fit.predict(data[1:4]), fit.fittedvalues.loc[1:3])


def test_a_rare_gap_that_is_filled_from_other_rows_warns_too():
    data = frame(n=3000).assign(a=lambda d: d["a"].mask(d.index == 7))
    fit = penreg.ols("y ~ a.ffill()", data).fit(0)
    with pytest.warns(penreg.PenregWarning, match="depends on the others"):
        fit.predict(data[:9])


def test_a_long_sum_in_code():
    assert_allclose(penreg.ols(f"y ~ I({' + '.join(['a'] * 1200)})", frame()).exog[:, 1], 1200 * frame()["a"])


def summed(values):
    return patsy.builtins.C(values, patsy.Sum)


@pytest.mark.parametrize(
    "terms", ["Q(name)", "data['a'] + data.b", "data[name]", "summed(g)", "C(C(g, Sum))"]
)
def test_patsys_other_forms(terms):
    data, name = frame().assign(g=list("uvvw") * 25, unused=np.nan), "c"  # noqa: F841
    fit = penreg.ols(f"y ~ {terms}", data).fit(0)
    assert_allclose(fit.model.exog, patsy.dmatrix(terms, data))
    assert_allclose(fit.predict(data[5:8].drop(columns=["y", "unused"])), fit.fittedvalues[5:8])


REMEMBERED = [
    "I(a - a.mean())", "I(a / np.std(a))", "I(a > a.quantile(0.3))", "I(a - a.iloc[0])",
    "pd.qcut(a, 4, labels=False)", "C(pd.qcut(a, 3))", "pd.cut(a, 3, right=False, labels=['l', 'm', 'h'])",
    "np.digitize(a, np.percentile(a, [25, 75]))", "g.map(b.groupby(g).mean())", "I(o > 'low')", "o.cat.codes",
    "I((day - day.min()).dt.days)", "patsy.center(a)", "poly(a, 3)", "poly(a, 2, raw=True)", "bs(a, 5):g",
    "pd.cut(x=a, bins=3, labels=['u', 'v', 'u'], ordered=False)", "pd.cut(a.values, 3).codes",
    "cr(a, df=4, constraints='center')", "scale(np.exp(center(a)))",
]  # fmt: skip


@pytest.mark.parametrize("terms", REMEMBERED)
@pytest.mark.parametrize("seed", range(2))
def test_a_rows_prediction_is_the_same_whatever_rows_come_with_it(terms, seed):
    rng, kind = np.random.default_rng(seed), KINDS[(REMEMBERED.index(terms) + seed) % 5]
    data = frame(kind, 200, seed).assign(
        g=rng.choice(list("uvw"), 200),
        o=pd.Categorical(rng.choice(["low", "mid", "high"], 200), ["low", "mid", "high"], ordered=True),
        day=pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 99, 200), "D"),
    )
    fit = model(kind, data, f"y ~ {terms}", penalty="ridge", eval_env={"pd": pd, "patsy": patsy}).fit(0.01)
    fit.save(saved := io.BytesIO())
    for each in (fit, penreg.load(saved), pickle.loads(pickle.dumps(fit.model)).fit(0.01)):
        for size in (1, 2, 3, 40):
            rows = rng.choice(200, size)
            new = data.iloc[rows].astype({"o": rng.choice(["str", "category"]), "g": "category"})
            assert_allclose(each.predict(new), fit.fittedvalues.iloc[rows])


@pytest.mark.parametrize(
    "terms", ["a.rank()", "a.cumsum()", "a.shift(1)", "(lambda v: v - v.mean())(a)", "I(a / len(a))",
              "a.groupby(b > 0).transform('mean')", "pd.factorize(a.round())[0]"]
)  # fmt: skip
def test_code_that_mixes_rows_warns_when_it_predicts(terms):
    fit = penreg.ols(f"y ~ I({terms})", frame()).fit(0)
    with pytest.warns(penreg.PenregWarning, match="depends on the others"):
        fit.predict(frame()[:5])


def test_poly_and_a_b_spline_beyond_its_knots_are_rs():
    new = pd.DataFrame({"age": [10, 20, 33, 50]})
    fit = penreg.ols("bwt ~ poly(age, 3)", BIRTHS).fit(0)
    assert_allclose(fit.predict(new), fit.params.iloc[0] + np.array(R["poly"]) @ fit.params[1:])
    fit = penreg.ols("bwt ~ bs(age, df=5)", BIRTHS).fit(0)
    with pytest.warns(penreg.PenregWarning, match="extrapolated in 2 rows .*row 0.*upper_bound="):
        assert_allclose(fit.predict(new), fit.params.iloc[0] + np.array(R["bs"]) @ fit.params[1:])
    with pytest.raises(ValueError, match="below the 2 distinct values"):
        penreg.ols("bwt ~ poly(smoke, 2)", BIRTHS)


def test_knots_come_from_the_complete_rows():
    data = frame().assign(y=lambda d: d["y"].mask(d["a"] > 1))
    assert_allclose(penreg.ols("y ~ bs(a, 5)", data).exog, patsy.dmatrix("bs(a, 5)", data.dropna()))


def test_the_models_own_predict_matches_by_name():
    data = frame()
    by_arrays, by_formula = (
        penreg.PenalizedOLS(data["y"], data[["a", "b"]]),
        penreg.ols("y ~ a + I(b**2)", data),
    )
    for built in (by_arrays, by_formula):
        fit = built.fit(0)
        assert_allclose(built.predict(fit.params[::-1], data[["b", "a"]]), fit.fittedvalues)
        assert_allclose(built.predict(fit.params, pd.DataFrame(built.exog)), fit.fittedvalues)
    with pytest.raises(ValueError, match="lack the column 'a'"):
        by_arrays.predict([1, 1], data[["b", "c"]])
