"""What `missing="impute"` draws, and what `Imputations` accepts."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import Notice
from with_gaps import FEW, MODELS, frame, gapped, model, pbc

import penreg


def with_every_dtype(n=150):
    rng, data = np.random.default_rng(1), frame("ols", n)
    data = data.assign(
        text=rng.choice(list("pqr"), n),
        grade=pd.Categorical(rng.choice(["low", "mid", "high"], n), ["low", "mid", "high"], ordered=True),
        yes=pd.array(rng.random(n) < 0.4, "boolean"),
        count=pd.array(rng.poisson(40, n), "Int64"),
        size=np.exp(data["d"]).astype("float32"),
        share=expit(3 * data["e"]),
    )
    return gapped(data, ["a", "text", "grade", "yes", "count", "size", "share"]).set_axis(np.arange(n) // 2)


def test_every_kind_of_variable_gets_possible_values():
    data = with_every_dtype()
    before, formula = data.copy(), "y ~ a * text + I(grade > 'low') + yes + count + np.log(size) + share"
    built = model("ols", data, formula, missing=FEW)
    frames, res = built.imputed_frames(), built.fit(0.01)
    pd.testing.assert_frame_equal(data, before)
    for each in frames:
        assert not each.isna().any().any() and each.dtypes.equals(data.dtypes)
        pd.testing.assert_frame_equal(each.mask(data.isna().to_numpy()), data)
        assert (each["size"] > 0).all() and each["share"].between(0, 1).all()
    again = model("ols", penreg.Imputations(frames, data), formula).fit(0.01)
    assert_allclose([again.params, again.bse], [res.params, res.bse], rtol=1e-5)
    total = data.isna().sum().sum()
    assert res.nobs == 150 and f"{total} values, 3 times" in str(res.summary())
    assert (
        f"size {data['size'].isna().sum()}" in res.notes[0] and "matching and logistic models" in res.notes[0]
    )


def test_the_seed_settles_the_draws():
    def drawn(seed):
        return model("ols", gapped(frame("ols")), missing=penreg.Impute(2, seed)).imputed_frames()[1]

    assert drawn(1).equals(drawn(1)) and not drawn(1).equals(drawn(2))


def confounded(kind, n=3000):
    """z is missing mostly where the response is high."""
    rng = np.random.default_rng(0)
    z, w = rng.standard_normal((2, n))
    level = np.digitize(z, [-0.5, 0.5])
    effect = {"factor": np.array([0, 2.0, 1.0])[level], "square": z**2}.get(kind, z)
    x = 0.5 * effect + w
    eta = 0.5 * x + effect
    data = pd.DataFrame({"x": x, "y": eta + rng.standard_normal(n), "z": z})
    if kind == "cox":
        data = data.assign(y=rng.exponential(np.exp(-eta)), dead=rng.random(n) < 0.8)
    data["z"] = {"factor": np.array(list("abc"))[level], "log": np.exp(2 * z)}.get(kind, z)
    return data, data.assign(z=data["z"].mask(rng.random(n) < data["y"].rank(pct=True) ** 2))


@pytest.mark.parametrize(
    ("kind", "term"),
    [("number", "z"), ("factor", "z"), ("log", "np.log(z)"), ("square", "z + I(z ** 2)"), ("cox", "z")],
)
def test_imputation_recovers_the_fit_of_the_complete_data(kind, term):
    (complete, data), name = confounded(kind), "cox" if kind == "cox" else "ols"
    full, dropped = (model(name, each, f"y ~ x + {term}").fit(0) for each in (complete, data))
    imputed = model(name, data, f"y ~ x + {term}", missing=penreg.Impute(m=5)).fit(0)
    assert (np.abs(imputed.params - full.params) < 2.5 * imputed.bse).all()
    assert (np.abs(dropped.params - full.params) / dropped.bse).max() > 3 or kind == "cox"


@pytest.mark.parametrize("how", ["auxiliary", "groups", "absorb"])
def test_further_knowledge_of_a_row_is_used(how):
    rng = np.random.default_rng(0)
    site = np.arange(400) // 4
    a = rng.standard_normal(100)[site] + 0.1 * rng.standard_normal(400)
    data = pd.DataFrame(
        {"y": rng.standard_normal(400), "a": a, "site": site, "proxy": a + rng.normal(0, 0.1, 400)}
    )
    settings = {"auxiliary": {"auxiliary": "proxy"}, "groups": {"groups": "site"}}.get(how, {})
    options = {"absorb": "site"} if how == "absorb" else {}
    built = model("ols", gapped(data, ["a"]), "y ~ a", missing=penreg.Impute(2, **settings), **options)
    is_gap = gapped(data, ["a"])["a"].isna()
    assert np.corrcoef(built.imputed_frames()[0]["a"][is_gap], a[is_gap])[0, 1] > 0.8
    assert "proxy" not in built.exog_names


def test_what_is_not_imputed():
    data = gapped(frame("ols"), ["a", "y", "d"])
    with pytest.warns(Notice, match="No row of some level"):
        res = model("ols", data, "y ~ a + a.isna() + d.fillna(0)", missing=FEW).fit(0)
    assert res.nobs == data["y"].count() and "Rows dropped" in str(res.summary())
    used, exog = data.dropna(subset="y"), pd.DataFrame(res.model.exog, columns=res.model.exog_names)
    assert_allclose(exog[["a.isna()[T.True]", "d.fillna(0)"]].T, [used["a"].isna(), used["d"].fillna(0)])
    with pytest.warns(Notice, match=r"a.shift\(\) is not worked out from its own row"):
        assert model("ols", data, "b ~ a.shift()", missing=FEW).fit(0).nobs == data["a"][:-1].count()
    assert "Imputed" not in str(model("ols", frame("ols"), missing="impute").fit().summary())


def test_rows_without_weight_give_no_values():
    data = gapped(frame("ols"), ["a"]).assign(w=lambda d: 1.0 * (d.index >= 20))
    data.loc[:19, "a"] *= 1000
    built = model("ols", data, freq_weights="w", subset=data.index != 5, missing=FEW)
    assert all(each["a"][20:].abs().max() < 10 for each in built.imputed_frames())
    assert built.fit().nobs == 100


@pytest.mark.parametrize("term", ["a", "np.log(a)", "bs(a, 4)", "C(a)"])
def test_a_column_with_nothing_observed(term):
    with pytest.raises(ValueError, match="'a' is missing in every row that is used.*Leave it out"):
        model("ols", frame("ols").assign(a=np.nan), f"y ~ b + {term}", missing="impute")


def test_other_bad_input():
    data = gapped(frame("ols").assign(top=lambda d: d["a"] + 0.01))
    with pytest.raises(ValueError, match="not finite for some of the imputed values"):
        model("ols", data.assign(y=data["c"].fillna(0)), "y ~ np.log(top - a)", missing=FEW)
    with pytest.raises(ValueError, match="'b' is inf in row 0"):
        model("ols", data.assign(b=data["b"].mask(data.index == 0, np.inf)), missing=FEW)
    with pytest.raises(ValueError, match="m must be a whole number of at least 2"):
        penreg.Impute(1)
    with pytest.raises(ValueError, match="column for auxiliary: 'f'"):
        model("ols", data, missing=penreg.Impute(auxiliary="f"))
    with pytest.raises(ValueError, match="no order in time"):
        model("ols", data, missing=FEW).fit("plugin", cov_type="HAC")


@pytest.fixture(scope="module")
def frames():
    return model("ols", gapped(frame("ols")), missing=penreg.Impute(m=6, cycles=1)).imputed_frames()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[1:], r"frames\[1\] has 119 rows but frames\[0\] has 120"),
        (lambda d: d.set_axis(d.index + 1), r"index of frames\[1\] differs"),
        (lambda d: d.drop(columns="e"), r"Only one of frames\[0\] and frames\[1\] has 'e'"),
        (lambda d: d.assign(y=d["y"] + 1), "differ in 'y' in every row"),
        (lambda d: d.iloc[[0, *range(119, 0, -1)]].set_axis(d.index), "'b' in the order of its values"),
        (lambda d: d.assign(b=d["b"].mask(d.index == 7)), "'b' is missing in row 7 of only one"),
    ],
)
def test_frames_that_do_not_belong_together(frames, change, message):
    with pytest.raises(ValueError, match=message):
        model("ols", penreg.Imputations([frames[0], change(frames[1])]))


def test_an_observed_value_that_was_changed(frames):
    changed = [*frames[:-1], frames[-1].assign(b=lambda d: d["b"].mask(d.index == 7, 0.0))]
    with pytest.warns(Notice, match="differs from all the others in 'b', in row 7"):
        model("ols", penreg.Imputations(changed)).fit()
    with pytest.raises(ValueError, match=r"frames\[5\] differs from the original.*'b' in row 7"):
        model("ols", penreg.Imputations(changed, original=gapped(frame("ols"))))
    signs = [
        each.assign(b=np.sign(each["b"]) * np.where(each.index < 5 * (k == 2), -1, 1))
        for k, each in enumerate(frames)
    ]
    with pytest.warns(Notice, match="differs from all the others in 'b', in rows 0, 1, 2 and 2 more"):
        model("ols", penreg.Imputations(signs)).fit()
    with pytest.warns(Notice, match="The frames are the same"):
        model("ols", penreg.Imputations([frames[0]] * 2)).fit()
    with pytest.raises(ValueError, match="at least two frames"):
        penreg.Imputations(frames[:1])


def test_frames_are_matched_by_label_and_may_be_an_exog(frames):
    expected = model("ols", penreg.Imputations(frames)).fit().params
    shuffled = [frames[0], *(each.iloc[::-1, ::-1] for each in frames[1:])]
    assert_allclose(model("ols", penreg.Imputations(iter(shuffled))).fit().params, expected)
    exog = penreg.Imputations(each[list("abc")].assign(const=1.0) for each in frames)
    assert_allclose(penreg.PenalizedOLS(frames[0]["y"], exog).fit().params, np.roll(expected, -1), atol=1e-8)


def test_frames_with_an_imputed_response():
    data = pbc()
    frames = penreg.ols("age ~ copper + chol", data, missing=FEW).imputed_frames()
    res = penreg.ols("np.log(copper) ~ age + chol", penreg.Imputations(frames, data)).fit(0)
    each = [penreg.ols("np.log(copper) ~ age + chol", one).fit(0).params for one in frames]
    assert_allclose(res.debiased().params, np.mean(each, axis=0))
    observed = res.evaluate(data.dropna(subset="copper").assign(chol=res.model.data.frame["chol"]))
    assert_allclose(res.validate(2).table["apparent"], observed.table["estimate"], rtol=0.01)


@pytest.mark.parametrize("absent", [0, 3])
def test_a_variable_that_one_site_never_measured(absent):
    complete = frame("ols", 400).assign(site=lambda d: d.index % 4)
    data = complete.assign(a=complete["a"].mask(complete["site"] == absent))
    with pytest.warns(Notice, match="No row of some level, site or similar kind has a value of 'a'"):
        res = model("ols", data, "y ~ a + b + C(site)", missing="impute").fit(0)
    full = model("ols", complete, "y ~ a + b + C(site)").fit(0)
    assert abs(res.params["a"] - full.params["a"]) < 2 * res.bse["a"] < 3 * full.bse["a"]


def test_counts_of_incomplete_rows_get_a_warning():
    with pytest.warns(Notice, match="all get the same imputed value.*index.repeat"):
        model("ols", gapped(frame("ols")), freq_weights=np.full(120, 3), missing=FEW).fit()


@pytest.mark.parametrize("has_gaps", [False, True])
def test_a_model_that_imputes_uses_every_other_row(has_gaps):
    data, other = gapped(frame("ols")) if has_gaps else frame("ols"), gapped(frame("ols", seed=1))
    res = model("ols", data, penalty="ridge", missing=FEW).fit(penreg.Validation(other), [0.1, 0.0])
    errors = other["y"] - res.path.at(0.0).predict(other)
    assert errors.notna().all()
    assert_allclose(res.path.table["validation"][0.0], np.mean(errors**2))


@pytest.mark.parametrize("is_capped", [False, True])
def test_values_go_beyond_the_observed_ones_unless_those_pile_up(is_capped):
    a = np.random.default_rng(0).lognormal(0, 0.6, 300)
    data = pd.DataFrame(
        {"y": a + np.random.default_rng(1).normal(0, 0.1, 300), "a": np.minimum(a, 2 if is_capped else 99)}
    )
    data["a"] = data["a"].mask(data["y"] > 2.5)
    imputed = model("ols", data, "y ~ a", missing=FEW).imputed_frames()[0]["a"][data["a"].isna()]
    assert imputed.max() == 2 if is_capped else abs(imputed.mean() - a[data["a"].isna()].mean()) < 0.4


@pytest.mark.parametrize("is_binary", [False, True])
def test_the_imputations_vary_as_the_posterior_of_the_regression_does(is_binary):
    data = frame("ols", 1500).assign(c=lambda d: 1.0 * (d["c"] > 0) if is_binary else d["c"] + d["d"])
    seen = smf.ols("c ~ y + d + e", data[:100]).fit()
    data["c"] = data["c"].mask(data.index >= 100)
    built = model("ols", data, "y ~ c + d + e", missing=penreg.Impute(m=100))
    draws = np.array([built._data.stack.completed(k).X[100:, 1] for k in range(100)])
    coefs = np.linalg.lstsq(data[["y", "d", "e"]][100:].assign(one=1).iloc[:, [3, 0, 1, 2]], draws.T)[0]
    assert_allclose(coefs.std(axis=1), seen.bse, rtol=0.3)


def test_a_skewed_confounder_is_followed_where_it_bends():
    rng = np.random.default_rng(0)
    z = rng.lognormal(0.3, 0.6, 8000)
    x = 0.7 * z + 0.8 * rng.standard_normal(8000)
    data = pd.DataFrame({"x": x, "z": z, "y": 0.5 * x + 0.7 * z + rng.standard_normal(8000)})
    data["z"] = data["z"].mask(rng.random(8000) < expit(data["y"] - 3.3))
    assert abs(model("ols", data, "y ~ x + z", missing=FEW).fit(0).params["x"] - 0.5) < 0.05


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("term", ["np.log(c + 9)", "pd.cut(c, [-9, 0, 9])"])
def test_a_value_that_the_formula_cannot_take_is_not_filled_as_a_gap(kind, term):
    res = model(kind, gapped(frame(kind)), f"y ~ a + {term}", missing=FEW).fit(0)
    new = frame(kind, seed=1).assign(c=lambda d: np.append([-99, np.nan], d["c"][2:]))
    with pytest.warns(Notice, match=r"is NaN in 1 rows whose inputs are present \(the first is row 0\)"):
        predicted = pd.DataFrame(res.predict(new))
    assert predicted.isna().any(axis=1).tolist() == [True] + [False] * 119
    with pytest.warns(Notice):
        pd.testing.assert_frame_equal(res.evaluate(new).table, res.evaluate(new[1:]).table)


@pytest.mark.parametrize("dtype", ["UInt8", "uint8[pyarrow]"])
def test_small_integers_make_room_for_what_is_drawn(dtype):
    births = gapped(penreg.datasets.load("birthwt").astype({"lwt": dtype}), ["lwt"])
    wide = births.astype({"lwt": "Int64"})
    found, expected = (penreg.ols("bwt ~ lwt", x, missing=FEW).imputed_frames()[0] for x in (births, wide))
    pd.testing.assert_frame_equal(found, expected)


def test_the_original_may_hold_rows_that_the_model_dropped():
    built = penreg.ols("chol ~ age + copper", pbc(), missing=FEW)
    again = penreg.ols("chol ~ age + copper", penreg.Imputations(built.imputed_frames(), original=pbc()))
    assert_allclose(again.fit(0).params, built.fit(0).params)
