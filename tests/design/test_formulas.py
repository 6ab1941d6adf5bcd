import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import (
    frame,
)

import penreg
from penreg.design.formula import recipe

DATA = frame().assign(g=list("uvw") * 33 + ["u"], h=np.arange(100) % 2 == 0, k=np.arange(100) % 4)


@pytest.mark.parametrize(
    "terms",
    [
        "a + g + b",
        "a * g + h + b",
        "0 + g + a",
        "a:b + c + a + g:h + g",
        "-1 + a + C(k, Sum):b",
        "(a + b + g) ** 2 - a:b",
        "g / a + e",
        "bs(a, 4) + np.log(b + 9):g + standardize(c)",
        "a + 0 + 1",
        "a - 1",
        "cr(a, df=3) * h + I(b - c)",
        "C(k, Treatment(2), levels=[3, 2, 1, 0]) + Q('a')",
        "a + b + a - b",
        "a - 0",
        "center(a):center(b) + C(g, Poly)",
    ],
)
def test_columns_and_names_are_patsys(terms):
    expected, built = patsy.dmatrix(terms, DATA), penreg.ols(f"y ~ {terms}", DATA, penalty="ridge")
    assert built.exog_names == expected.design_info.column_names
    assert_allclose(built.exog, expected)
    with penreg._messages.silenced():
        fit = built.fit(0.1)
    assert_allclose(fit.predict(DATA[5:7]), fit.fittedvalues[5:7])


@pytest.mark.parametrize(
    ("formula", "options", "expanded"),
    [
        ("y ~ .", {"offset": "e"}, "a + b + c + d + k"),
        ("I(y - a) ~ . - k - 1", {}, "0 + b + c + d + e"),
        ("y ~ . + C(k) + I(a * 0.5)", {}, "a + b + c + d + e + C(k) + I(a * 0.5)"),
        ("y ~ (. - c - d - e - k) ** 2", {}, "a * b"),
    ],
)
def test_the_dot(formula, options, expanded):
    built = penreg.ols(formula, DATA.drop(columns=["g", "h"]), **options)
    assert built.exog_names == patsy.dmatrix(expanded, DATA).design_info.column_names


def test_thousands_of_terms():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((20, 2001))).add_prefix("x")
    spelt_out, dot = (penreg.ols(f"x0 ~ {terms}", data) for terms in (" + ".join(data.columns[1:]), "."))
    assert_allclose(spelt_out.exog[:, 1:], data.iloc[:, 1:])
    assert spelt_out.exog_names == dot.exog_names
    assert (
        len(
            penreg.ols(
                "x0 ~ " + " + ".join(f"I({name} ** 2)" for name in data.columns[1:600]), data
            ).exog_names
        )
        == 600
    )


def test_the_callers_names_are_seen():
    def half(x):
        return x / 2

    outside, C = DATA["b"].to_numpy(), np.eye(2)  # noqa: F841
    for built in (
        penreg.ols("y ~ half(a) + outside + C(h)", DATA),
        penreg.PenalizedOLS.from_formula("y ~ half(a) + outside + C(h)", DATA),
    ):
        assert_allclose(built.exog[:, 2:], DATA[["a", "b"]] * [0.5, 1])


def test_missing_values_inside_transforms():
    data = DATA.assign(a=DATA["a"].mask(DATA.index == 4))
    assert penreg.ols("y ~ bs(a, 4)", data).fit(0).nobs == 99
    assert penreg.ols("y ~ I(a > 0)", data).fit(0).nobs == 99
    assert penreg.ols("y ~ a.fillna(0)", data).fit(0).nobs == 100
    assert_allclose(penreg.ols("y ~ a + b.shift(1)", data).exog[:, 2], DATA["b"].shift(1).drop([0, 4]))
    with pytest.warns(penreg.PenregWarning, match=r"np.log\(b\) is NaN in \d+ rows"):
        penreg.ols("y ~ np.log(b)", data).fit(0)
    with pytest.raises(ValueError, match="'a' is nan in row 4"):
        penreg.ols("y ~ a", data, missing="raise")


def test_a_factor_with_one_level_is_noticed():
    with pytest.warns(penreg.PenregWarning, match="'g' is constant"):
        assert penreg.ols("y ~ a + g", DATA[DATA["g"] == "u"]).fit().selected == ["a"]


def test_a_subset():
    fit = penreg.ols("y ~ a + g", DATA, subset=DATA["g"] != "v").fit(0)
    assert_allclose(fit.params, penreg.ols("y ~ a + g", DATA[DATA["g"] != "v"]).fit(0).params)
    assert "Rows dropped" not in str(fit.summary())


def test_terms_are_named_by_term_column_or_variable():
    for name in ("C(k)", "k", "C( k )"):
        assert len(penreg.ols("y ~ a + C(k)", DATA, unpenalized=[name]).fit(9.0).selected) == 3
    assert penreg.ols("y ~ a + C(k)", DATA, penalty_weights={"C(k)[T.2]": 0}).fit(9.0).selected == [
        "C(k)[T.2]"
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y", "response ~ terms"),
        ("y ~ a +", "no term after"),
        ("y ~ . - aa", "removes 'aa'"),
        ("y ~ np.log(.)", "function call"),
        ("y ~ my col", r"Q\("),
        ("y + a ~ b", "2 columns"),
        ("y ~ np.log(g)", "'g' holds text"),
        ("y ~ I(1 / k)", "is inf in row 0"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        penreg.ols(formula, DATA)


def test_bad_arrays():
    y, X = DATA["y"].to_numpy(), DATA[["a", "b"]].to_numpy().copy()
    X[7, 1] = np.nan
    with pytest.raises(ValueError, match="'x2' is nan in row 7"):
        penreg.PenalizedOLS(y, X)
    assert penreg.PenalizedOLS(y, X, missing="drop").fit().nobs == 99
    with pytest.raises(ValueError, match="endog has 99 rows but exog has 100"):
        penreg.PenalizedOLS(y[1:], X)
    with pytest.raises(ValueError, match="var_weights is -1.0 in row 0"):
        penreg.PenalizedOLS(y, X[:, 0], var_weights=-np.ones(100))
    with pytest.raises(ValueError, match="'Unnamed: 0'"):
        penreg.ols("y ~ .", frame().rename(columns={"e": "Unnamed: 0"}))


NAMES = ["my col", "alk.phos", "MDVP:Fo(Hz)", "class", "体重", "1/0 + open('x')", "<b>&_%$|*", "=1+1", "C"]


def test_any_name_works_and_prints_as_written():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((100, 9)), columns=NAMES).assign(
        y=frame()["y"]
    )
    data["class"] = list("uv") * 50
    fit = penreg.ols("y ~ .", data).fit(0)
    assert list(fit.params.index) == ["Intercept", "class[T.v]", *(name for name in NAMES if name != "class")]
    assert_allclose(fit.predict(data), fit.fittedvalues)
    assert len(penreg.ols("y ~ (. - Q('my col')) ** 2", data).exog_names) == 1 + 8 + 28
    table = fit.summary()
    assert all(name in str(table) for name in NAMES)
    assert (
        "&lt;b&gt;&amp;_%$|*" in table.as_html()
        and r"\textless{}b\textgreater{}\&\_\%\$\textbar{}" in table.as_latex()
    )
    assert r"&lt;b&gt;&amp;\_%\$\|\*" in table.as_markdown() and "\n'=1+1," in table.as_csv()


@pytest.mark.filterwarnings("ignore::penreg.PenregWarning")
@pytest.mark.parametrize("dtype", [float, "Float64"])
def test_numbers_copied_in_runs_stay_in_their_rows(dtype, monkeypatch):
    monkeypatch.setattr(recipe, "_COPIED_ROWS", 16)
    data = DATA.assign(b=DATA["b"].mask(DATA.index.isin([3, 40, 41, 99])))
    expected = patsy.dmatrix("a + g + b + k", data)
    assert_allclose(penreg.ols("y ~ a + g + b + k", data.astype({"b": dtype})).exog, expected)
