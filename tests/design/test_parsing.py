"""The parser gives patsy's terms, except where it differs on purpose."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from support import frame

import penreg

DATA = frame(n=60).assign(g=list("uvw") * 20, h=np.arange(60) % 4 < 2, k=np.arange(60) % 5 // 2)
ATOMS = ["a", "b", "c", "g", "h", "C(k)", "np.abs( d )", "I(a-b)", "I(e > 1e-3)", "center(e)"]


def random_terms(rng, depth):
    if depth == 0 or rng.random() < 0.15:
        return rng.choice(["0", "1", "-1", "+1", "-0"] if rng.random() < 0.15 else ATOMS)
    operator = rng.choice(["+", "+", "+", "-", ":", "*", "/", "**"])
    parts = [random_terms(rng, depth - 1) for _ in range(2)]
    left, right = (f"({part})" if rng.random() < 0.5 else part for part in parts)
    space = " " * rng.integers(2)
    return space.join([left, operator, str(rng.integers(1, 4)) if operator == "**" else right])


@pytest.mark.parametrize("seed", range(8))
def test_generated_formulas_give_patsys_columns_or_are_refused_as_patsy_refuses_them(seed):
    rng, built = np.random.default_rng(seed), 0
    for _ in range(60):
        terms = random_terms(rng, rng.integers(1, 5))
        try:
            expected = patsy.dmatrix(terms, DATA)
        except patsy.PatsyError:
            expected = np.zeros((1, 0))
        if expected.shape[1] == 0:
            with pytest.raises(ValueError):
                penreg.ols(f"y ~ {terms}", DATA)
            continue
        ours, built = penreg.ols(f"y ~ {terms}", DATA), built + 1
        assert ours.exog_names == expected.design_info.column_names, terms
        assert_allclose(ours.exog, expected, atol=1e-12, err_msg=terms)
    assert built > 30


@pytest.mark.parametrize(
    ("ours", "patsys"),
    [
        ("a + Q('a')", "a"),  # one column under two spellings is one term
        ("alk.phos + my col", "Q('alk.phos') + Q('my col')"),  # an odd name needs no Q() in a sum
        ("I(h + (a > 0))", "I(1 * h + (a > 0))"),  # True + True is 2
        ("unused", "g"),  # a level that no row has gets no column
        ("I(small ** 2)", "I(small.astype(float) ** 2)"),  # integers do not overflow
        ("Q(7)", "c"),
    ],
)
def test_the_differences_that_are_meant(ours, patsys):
    data = DATA.assign(unused=pd.Categorical(DATA["g"], list("uvwx")), small=np.arange(60, dtype="int8"))
    data["alk.phos"], data["my col"], data[7] = data["a"], data["b"], data["c"]
    assert_allclose(penreg.ols(f"y ~ {ours}", data).exog, patsy.dmatrix(patsys, data))


@pytest.mark.parametrize(
    "response",
    ["y - a", "(y - a)", "-y", "y - 1", "y ** 2", "y * y", "y / a", "y:y", "k + (a - k)", "y - 1 > 0"],
)
def test_arithmetic_on_the_left_is_never_a_silent_loss(response):
    with pytest.raises(ValueError, match=r"inside I\(\.\.\.\)"):
        penreg.logit(f"{response} ~ b", DATA)


@pytest.mark.parametrize(
    "terms", ["I(k^2)", "k^2", "I(a^2)", "(a + b)^2", ".^2", "np.log(1 + k^3)", "I(2^k)"]
)
def test_a_caret_is_not_taken_for_a_power(terms):
    with pytest.raises(ValueError, match=r"'\^' is not a power.*\*\*") as caught:
        penreg.ols(f"y ~ {terms}", DATA)
    assert "_penreg" not in str(caught.value)


def test_a_caret_between_truth_values_is_still_exclusive_or():
    assert_allclose(penreg.ols("y ~ I(h ^ (a > 0))", DATA).exog[:, 1], DATA["h"] != (DATA["a"] > 0))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + a**2", r"I\(a \*\* 2\)"),
        ("b + a*a", r"I\(a \*\* 2\)"),
        ("b * (np.abs(a) ** 3)", r"I\(np.abs\(a\) \*\* 2\)"),
        ("a - b", r"I\(\.\.\. - b\)"),
        ("a + (b - 1)", "leaves the intercept in"),
        ("a + -1", "leaves the intercept in"),
    ],
)
def test_what_patsy_reads_otherwise_than_people_do_is_said(terms, message):
    with pytest.warns(penreg.PenregWarning, match=message):
        fit = penreg.ols(f"y ~ {terms}", DATA).fit(0)
    assert fit.model.exog_names == patsy.dmatrix(terms, DATA).design_info.column_names


@pytest.mark.parametrize("name", ["a*b", "a:b", "g/a", "np.abs(a)", "C(k)"])
def test_a_column_named_like_a_term_does_not_replace_it(name):
    data = DATA.assign(**{name: DATA["e"]})
    with pytest.warns(penreg.PenregWarning, match="although a column has that name"):
        assert_allclose(penreg.ols(f"y ~ {name}", data).fit(0).model.exog, patsy.dmatrix(name, data))
    assert_allclose(penreg.ols(f"y ~ Q({name!r})", data).exog[:, 1], DATA["e"])


@pytest.mark.parametrize("name", ["MDVP:Fo(Hz)", "a/m2", "log(a)", "a*2"])
def test_a_name_that_is_no_formula_stays_a_column(name):
    assert penreg.ols(f"y ~ {name}", DATA.assign(**{name: DATA["e"]})).fit(0).params.index[1] == name


@pytest.mark.parametrize("terms", [". + a*C(k)", "a:C(k) + .", "(. + C(k)) ** 2", ". * C(Q('k'), Sum)"])
def test_the_dot_leaves_out_a_column_that_is_made_a_factor(terms):
    assert "k" not in penreg.ols(f"y ~ {terms}", DATA[["y", "a", "k"]]).exog_names


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("Surv(y, h) ~ a", "status="),
        ("y ~ a + offset(log(k))", "offset="),
        ("y ~ a + strata(g)", "strata="),
        ("cbind(k, 5 - k) ~ a", r"successes \+ failures"),
        ("y ~ factor(k)", r"C\(x\)"),
        ("y ~ log(k)", "np.log"),
    ],
)
def test_rs_functions_get_penregs_way(formula, remedy):
    with pytest.raises(ValueError, match=f"is R's.*{remedy}"):
        penreg.cox(formula, DATA.assign(offset=1.0, strata=1))


@pytest.mark.parametrize("terms", [".**3", ".*.*.", "(.**2):(.**2)", ".**1000000", "bs(x1, df=10**9)"])
def test_a_formula_past_the_limit_is_refused(terms):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 301))).add_prefix("x")
    with pytest.raises(ValueError, match="limit of 100?,000"):
        penreg.ols(f"x0 ~ {terms}", data)


def test_a_wide_dot_can_be_crossed_with_a_column():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 602))).add_prefix("x")
    assert len(penreg.ols("x0 ~ . * x1", data).exog_names) == 1 + 601 + 600
