"""How `absorb` is given, what is refused, and what the results then offer."""

import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import TERMS, panel
from sklearn.linear_model import Ridge
from support import QUIET, ROOT, Notice

import penreg

DATA, BOTH, FORMULA = panel(), ["firm", "year"], f"y ~ {TERMS}"
X = DATA[list("abcd")]


@pytest.fixture(scope="module")
def res():
    return penreg.ols(FORMULA, DATA, absorb=BOTH).fit(0)


@pytest.mark.parametrize(
    "absorb",
    [
        ("year", "firm"),
        ["firm", "year", "state", "firm"],
        DATA[BOTH][::-1],
        DATA[BOTH].to_numpy(),
        DATA.columns[5:7],
        ["firm", DATA["year"].tolist()],
        [DATA["firm"].map("firm {}".format).tolist(), pd.to_datetime(DATA["year"], unit="D")],
        [
            pd.Categorical(DATA["firm"], range(99)),
            DATA["year"].map({0: "a", 1: 1, 2: 2.5, 3: (1, 2), 4: "b"}),
        ],
        [DATA["firm"].astype("Int64") + 2**62, list(zip(DATA["year"], DATA["year"]))],
    ],
)
def test_spellings_agree(res, absorb):
    other = penreg.ols(FORMULA, DATA, absorb=absorb).fit(0)
    assert_allclose([other.params, other.bse], [res.params, res.bse])
    assert other.df_resid == res.df_resid


def test_the_dot_and_a_frame_leave_the_labels_out(res):
    data = DATA[[*"abcdy", *BOTH]].astype({"firm": str})
    assert_allclose(penreg.ols("y ~ .", data, absorb=BOTH).fit(0).params, res.params)
    by_arrays = penreg.PenalizedOLS(data["y"], data.drop(columns="y").assign(const=1), absorb=BOTH).fit(0)
    assert_allclose(by_arrays.params, [*res.params, 0])
    assert_allclose(by_arrays.predict(data.assign(const=1)), res.fittedvalues)
    indexed = data.set_index(BOTH)
    assert_allclose(penreg.ols("y ~ .", indexed, absorb=BOTH).fit(0).predict(indexed), res.fittedvalues)
    assert penreg.ols("y ~ a", DATA, absorb=[]).exog_names == ["Intercept", "a"]


def test_an_interaction_has_a_level_for_each_pair():
    res = penreg.ols(FORMULA, DATA, absorb="state:year").fit(0.1)
    means = (DATA["y"] - X @ res.params).groupby([DATA["state"], DATA["year"]]).mean()
    pd.testing.assert_series_equal(res.absorbed_effects["state:year"], means, check_names=False)
    assert_allclose(res.predict(DATA[::-7]), res.fittedvalues[::-7])


def test_missing_labels():
    data = DATA.assign(firm=(DATA["firm"].astype("Int64") + 2**62).mask(DATA.index == 2))
    res = penreg.ols(FORMULA, data, absorb="firm", subset=data["year"] < 4).fit(0)
    expected = penreg.ols(FORMULA, DATA.drop(index=2).query("year < 4"), absorb="firm").fit(0)
    assert_allclose(res.params, expected.params)
    assert res.predict(data[:4]).isna().tolist() == [False, False, True, False]
    with pytest.raises(ValueError, match=r"absorb \(firm\) is nan in row 2"):
        penreg.PenalizedOLS(data["y"], X, absorb=data["firm"])


def test_labels_typed_in_two_ways_get_a_warning():
    with pytest.warns(Notice, match="'1', '1 ' look alike"):
        penreg.ols(FORMULA, DATA, absorb=DATA["year"].map({0: "1", 1: "1 ", 2: "2", 3: "3", 4: "4"})).fit(0)


@pytest.mark.parametrize(
    "absorb, message",
    [
        ("frim", "Did you mean 'firm'"),
        ("firm + year", "a list of those"),
        (3, "cannot be of the type int"),
        (np.arange(5), "5 rows"),
        (DATA["firm"].map(lambda firm: [firm]), "lists or records"),
    ],
)
def test_bad_effects(absorb, message):
    with pytest.raises((ValueError, TypeError), match=message):
        penreg.ols(FORMULA, DATA, absorb=absorb)


@pytest.mark.parametrize("name", ["glm", "logit", "poisson", "rlm", "cox"])
def test_other_models_name_the_remedy(name):
    with pytest.raises(TypeError, match=r"C\(g\).*unpenalized"):
        getattr(penreg, name)(FORMULA, DATA, absorb="firm")


@pytest.mark.parametrize("mean", [0, 1e9])
@pytest.mark.parametrize("groups", [None, {"a": "g", "both": "g"}])
def test_absorbed_columns_are_named(res, mean, groups):
    data = DATA.assign(both=mean + (np.sin(DATA["firm"]) + np.sqrt(DATA["year"])) / 100, b=DATA["b"] + mean)
    with pytest.warns(Notice, match="absorb some columns.*: 'both', 'state'"):
        other = penreg.ols(f"{FORMULA} + both + state", data, absorb=BOTH, penalty_groups=groups).fit(0)
    assert_allclose(other.params, [*res.params, 0, 0], atol=1e-6)
    assert other.bse.isna().tolist() == [False] * 4 + [True] * 2 and other.df_resid == res.df_resid
    for method in ("auto", "double_selection", "crossfit"):
        with pytest.warns(Notice, match="No estimate exists for 'both', 'state': such a column is absorbed"):
            assert other.debiased(method=method).params.isna().tolist() == other.bse.isna().tolist()


@pytest.mark.filterwarnings(QUIET)
def test_an_absorbed_margin_gets_no_coefficient():
    data = DATA.assign(big=DATA["firm"] % 2, late=DATA["year"] > 1)
    fits = [
        penreg.ols("y ~ a + C(big) * late", data, absorb=BOTH, penalty_groups=groups).fit(0)
        for groups in (None, "terms")
    ]
    assert_allclose(fits[1].params, fits[0].params)
    assert len(fits[1].selected) == 2


def test_nothing_left():
    with pytest.warns(Notice, match="absorb some columns"):
        res = penreg.ols("y ~ state", DATA, absorb=BOTH).fit(cov_type="cluster", cov_kwds={"groups": "firm"})
    with pytest.warns(Notice, match="No estimate exists"):
        assert res.selected == [] and res.debiased().params.isna().all()
    with pytest.raises(ValueError, match="'firm:year' take all the degrees of freedom"):
        penreg.ols(FORMULA, DATA, absorb="firm:year").fit()
    with pytest.warns(Notice, match="fit the response exactly"):
        assert penreg.ols("I(firm / 7 + year) ~ a + b", DATA, absorb=BOTH).fit().selected == []


def test_effects_and_predictions(res):
    firm, year = res.absorbed_effects.values()
    by_hand = X @ res.params + firm[DATA["firm"]].to_numpy() + year[DATA["year"]].to_numpy()
    assert_allclose([res.predict(), res.predict(DATA), res.fittedvalues], [by_hand] * 3)
    assert year[DATA["year"]].mean() == pytest.approx(0, abs=1e-12)
    assert penreg.ols(FORMULA, DATA).fit(0).absorbed_effects == {}
    with pytest.raises(ValueError, match="'firm' has the level 99, which the model does not know"):
        res.predict(DATA.assign(firm=99))
    with pytest.raises(ValueError, match="include 'year' among the columns"):
        res.predict(DATA.drop(columns="year"))
    by_arrays = penreg.PenalizedOLS(DATA["y"].to_numpy(), X.to_numpy(), absorb=DATA[BOTH].to_numpy()).fit(0)
    assert_allclose(by_arrays.predict(X.to_numpy()[:3], absorb=DATA[BOTH].to_numpy()[:3]), by_hand[:3])


def test_levels_that_no_rows_link_have_no_prediction():
    data = DATA.assign(year=DATA["year"] + 10 * (DATA["firm"] >= 15))
    res = penreg.ols(FORMULA, data, absorb=BOTH).fit(0)
    with pytest.warns(Notice, match="1 of these rows .the first is row 1."):
        assert res.predict(data[:2].assign(year=[1, 11])).isna().tolist() == [False, True]


def test_what_needs_the_errors_of_the_effects_is_refused(res):
    for call in (res.get_prediction, res.debiased().get_prediction, lambda: res.get_margeff(method="eyex")):
        with pytest.raises(ValueError, match="absorbed effects, which"):
            call()
    with pytest.raises(ValueError, match="results' predict"):
        res.model.predict(res.params, DATA)
    with pytest.raises(ValueError, match="learner does not work with absorb"):
        res.debiased("a", "crossfit", learner=Ridge())
    with pytest.warns(Notice, match="split the levels of an absorbed effect"):
        res.debiased("a", "crossfit", folds=DATA["shift"])
    assert_allclose(res.get_margeff().margeff_se, res.bse)


def test_a_small_fit_does_not_import_numba():
    code = (
        "import penreg, sys; penreg.ols('bwt ~ lwt + smoke', penreg.datasets.load('birthwt'), "
        "absorb=['race', 'age']).fit().debiased(); print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, cwd=ROOT).strip() == "False"


def test_tables(res):
    text = str(res.summary())
    assert "firm (30), year (5)" in text and "Within R-squared" in text and "% too small" in text
    table = penreg.compare({"FE": res, "pooled": penreg.ols(FORMULA, DATA).fit(0)}, test=DATA)
    lines = [line.split() for line in str(table).splitlines()]
    assert ["Absorbed:", "firm", "30", "levels"] in lines
    assert f"{(res.resid**2).mean():.2f}" in next(line for line in lines if line[:2] == ["Test", "error"])


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(remove_data):
    data = DATA.assign(firm=DATA["firm"].map("f{}".format), year=pd.to_datetime(DATA["year"], unit="D"))
    model = penreg.ols(FORMULA, data, absorb=["firm", "year:state"])
    res, file = model.fit(penreg.Validation(data[::2]), cov_type="HC1"), io.BytesIO()
    res.save(file, remove_data)
    loaded = pickle.loads(pickle.dumps(penreg.load(file.getvalue())))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(data), res.fittedvalues)
    assert loaded.absorbed_effects["year:state"].equals(res.absorbed_effects["year:state"])
    if not remove_data:
        assert_allclose(loaded.refit().bse, res.refit().bse)
        assert_allclose(pickle.loads(pickle.dumps(model)).fit(res.lam).params, res.params, atol=1e-6)
