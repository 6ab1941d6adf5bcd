"""Inputs at the edge of what a model takes: links at their boundary, durations, sparse forms, limits."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.special import expit, xlogy
from support import COLUMNS, KINDS, ROOT, frame, model, wide

import penreg

F, L = sm.families, sm.families.links
Notice = penreg.PenregWarning
PBC = penreg.datasets.load("pbc").assign(dead=lambda d: d["status"] == 2)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", ["risk ratio", "complement", "risk difference", "rate difference"])
def test_an_optimum_on_the_boundary_of_the_link(name):
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=(300, 2)))
    y = (
        rng.poisson(np.exp(1.2 * X[:, 1]))
        if name == "rate difference"
        else rng.binomial(1, expit(2 * X[:, 1]))
    )
    family, start, limits = {
        "risk ratio": (F.Binomial(L.Log()), -1, (-np.inf, -1e-9)),
        "complement": (F.Binomial(L.LogC()), -1, (-np.inf, -1e-9)),
        "risk difference": (F.Binomial(L.Identity()), 0.5, (1e-9, 1 - 1e-9)),
        "rate difference": (F.Poisson(L.Identity()), 2, (1e-9, np.inf)),
    }[name]

    def loss(b):
        mean = family.link.inverse(np.clip(X @ b, *limits))
        return np.mean((mean if name == "rate difference" else -xlogy(1 - y, 1 - mean)) - xlogy(y, mean))

    inside = optimize.LinearConstraint(X, *limits)
    expected = optimize.minimize(loss, [start, 0, 0], method="SLSQP", constraints=inside, tol=1e-13)
    built = penreg.PenalizedGLM(y, X, family)
    with pytest.warns(Notice, match="on the boundary"):
        fits = [built.fit(0), built.fit(), built.fit("bic", method="cd")]
        assert np.isfinite(fits[0].debiased().bse).all()
    assert expected.fun - 1e-4 < loss(fits[0].params) < expected.fun + 1e-6  # SLSQP may stop a little short
    for fit in fits:
        assert fit.converged and np.isfinite([fit.llf, fit.bse[1]]).all()
        assert ((X @ fit.params > limits[0]) & (X @ fit.params < limits[1])).all()


def test_a_variance_that_is_not_the_familys_own_is_refused():
    replaced, reshaped = F.Poisson(), F.NegativeBinomial(alpha=1.0)
    replaced.variance, reshaped.alpha = F.varfuncs.mu_squared, 2.0
    for family in (replaced, reshaped):
        with pytest.raises(ValueError, match="variance function.*Tweedie"):
            penreg.glm("y ~ a", frame("poisson"), family)


@pytest.mark.parametrize("unit", [1e-9, 0.1, 1e6 / 7])
def test_times_that_differ_by_rounding_are_ties(unit):
    data = frame("cox").assign(start=np.arange(100) % 3 * 0.5)
    data["y"] += np.ceil(data["start"])
    age = np.random.default_rng(0).uniform(40, 800, 100) * unit
    rounded = data.assign(**{name: (age + data[name] * unit) - age for name in ("y", "start")})
    assert rounded["y"].nunique() > data["y"].nunique()
    assert_allclose(*(model("cox", each, entry="start").fit(0).params for each in (rounded, data)))


def test_clock_readings_are_not_taken_for_ties():
    data = frame("cox")
    assert_allclose(
        model("cox", data.assign(y=1.7e9 + data["y"] / 4)).fit(0).params, model("cox", data).fit(0).params
    )


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.convert_dtypes(dtype_backend="pyarrow"), pl.from_pandas]
)
def test_durations_are_times_in_days(convert):
    days = PBC.assign(start=PBC["time"] // 4)[["time", "start", "dead", "age"]]
    durations = days.assign(**{name: pd.to_timedelta(days[name], "D") for name in ("time", "start")})
    fit, expected = (
        penreg.cox("time ~ .", each, "dead", entry="start").fit(0) for each in (convert(durations), days)
    )
    assert_allclose(fit.params, expected.params)
    for times in (pd.to_timedelta([365, 1826], "D"), [365, 1826]):
        assert_allclose(
            fit.predict_survival(days[:2], times), expected.predict_survival(days[:2], [365, 1826])
        )
    assert "Time unit:" in str(fit.summary())


def test_dates_and_mixed_units():
    data = PBC.assign(
        begin=pd.Timestamp("1980"), end=pd.Timestamp("1980") + pd.to_timedelta(PBC["time"], "D")
    )
    assert_allclose(
        *(penreg.cox(f"{time} ~ age", data, "dead").fit(0).params for time in ("I(end - begin)", "time"))
    )
    with pytest.raises(ValueError, match=r"holds dates.*I\(end - start\)"):
        penreg.cox("end ~ age", data, "dead")
    with pytest.raises(ValueError, match="entry must be one too"):
        penreg.cox("I(end - begin) ~ age", data, "dead", entry="edema")
    with pytest.raises(ValueError, match="times is a duration"):
        penreg.cox("time ~ age", data, "dead").fit(0).predict_survival(data[:1], pd.Timedelta(days=9))


@pytest.mark.parametrize(
    "strata",
    [
        ["sex", "edema"],
        PBC[["sex", "edema"]],
        (PBC["sex"], PBC["edema"].to_numpy()),
        PBC[["sex", "edema"]].to_numpy(),
    ],
    ids=type,
)
def test_strata_of_several_columns_are_coxphs(strata):
    expected = json.loads((ROOT / "tests/reference/real_data.json").read_text())["two_strata"]
    fit = penreg.cox("time ~ age + np.log(bili)", PBC, "dead", strata=strata).fit(0, cov_type="nonrobust")
    assert_allclose([fit.params, fit.bse], [expected["params"], expected["bse"]], rtol=1e-6)
    joined = PBC.assign(both=PBC["sex"] + PBC["edema"].astype(str))
    one = penreg.cox("time ~ age + np.log(bili)", joined, "dead", strata="both").fit(0)
    given = None if isinstance(strata, list) else PBC[["sex", "edema"]][:4]
    assert_allclose(fit.predict_survival(PBC[:4], [999], given), one.predict_survival(joined[:4], [999]))


def test_strata_of_several_columns_leave_the_dot_and_drop_their_gaps():
    built = penreg.cox("time ~ .", PBC[["time", "dead", "age", "sex", "trt"]], "dead", strata=["sex", "trt"])
    assert built.exog_names == ["age"] and len(built.endog) == 312
    with pytest.raises(ValueError, match="Unknown column for strata: 'sx'"):
        penreg.cox("time ~ age", PBC, "dead", strata=["sx", "trt"])


def test_hazards_beyond_the_range_of_floats_are_not_silent():
    fit = model("cox", frame("cox").assign(a=lambda d: d["a"] + 2018)).fit(0)
    for read in (fit.predict, lambda: fit.baseline_hazard):
        with pytest.warns(Notice, match=r"center\(year\)"):
            read()
    assert_allclose(fit.predict_survival(), model("cox").fit(0).predict_survival(), atol=1e-7)


def of_arrays(kind, data, X, **options):
    if kind == "cox":
        return penreg.PenalizedCox(data["y"], X, data["dead"], **options)
    if kind in ("ols", "rlm"):
        return {"ols": penreg.PenalizedOLS, "rlm": penreg.PenalizedRLM}[kind](data["y"], X, **options)
    return penreg.PenalizedGLM(data["y"], X, {"logit": "binomial"}.get(kind, kind), **options)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(4))
def test_sparse_and_dense_columns_give_the_same_fit(kind, seed):
    data, rng = frame(kind, 150, seed), np.random.default_rng(seed)
    X = data[COLUMNS].to_numpy() * (rng.random((150, 5)) < [1, 1, 0.5, 0.3, 1]) * [10, 1, 1, 1, 0.1] + [
        1.7e9,
        0,
        0,
        0,
        -5e4,
    ]
    X = X if kind == "cox" else np.column_stack([X, np.ones(150)])
    options = {"penalty_groups": ["u", "v", "v", None, "u"]} if seed % 2 else {}
    form = [sparse.csc_array, sparse.dok_array, sparse.coo_matrix, sparse.lil_array][seed]
    dense, thin = (
        of_arrays(kind, data, each, **options).fit("bic", method=["lqa", "cd"][seed // 2])
        for each in (X, form(X))
    )
    assert thin.converged and thin.notes == dense.notes
    for read in (lambda fit: [fit.params, fit.bse], lambda fit: fit.debiased().conf_int()):
        assert_allclose(read(thin), read(dense), rtol=1e-4)
    for rows, expected in ((form(X[:3]), X[:3]), (sparse.coo_array(X[0]), X[:1])):
        assert_allclose(thin.predict(rows, which="linear"), expected @ thin.params, rtol=1e-6, atol=1e-6)


def test_more_lags_than_rows_are_capped():
    with pytest.warns(Notice, match="so 99 is used"):
        capped = model("ols").fit(0, cov_type="HAC", cov_kwds={"maxlags": 10**12})
    assert_allclose(capped.bse, model("ols").fit(0, cov_type="HAC", cov_kwds={"maxlags": 99}).bse)


@pytest.mark.parametrize("direction", ["forward", "both"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_stepwise_selection_keeps_no_fit_for_each_candidate(family, direction):
    y, X = wide(40, 600)
    built = penreg.PenalizedGLM(
        y if family == "gaussian" else y + 2 * X[:, 0] * np.sin(np.arange(40)) > 0, X, family
    )
    assert built.fit_stepwise(direction, "ebic").selected == ["x1"]


def test_forward_selection_takes_the_best_column_at_each_step():
    y, X = wide(40, 60, seed=3)
    X[:, 5] = X[:, 1] + X[:, 2]
    chosen, best = [0], np.inf
    while len(chosen) < 9:
        scores = {j: sm.OLS(y, X[:, [*chosen, j]]).fit().bic for j in range(61) if j not in chosen and j != 5}
        if min(scores.values()) >= best:
            break
        chosen, best = [*chosen, min(scores, key=scores.get)], min(scores.values())
    assert penreg.PenalizedOLS(y, X).fit_stepwise("forward").bic <= best + 1e-8


def test_no_word_of_the_grids_edge_when_the_full_model_is_the_best():
    data = frame(n=30).assign(y=lambda d: d[COLUMNS].sum(axis=1) + 0.01 * np.sin(np.arange(30)))
    for penalty in ("scad", "lasso"):
        for options in ({}, {"lam": "bic"}, {"lam": "cv"}, {"lams": [1, 0.1, 1e-6]}):
            assert model("ols", data, penalty=penalty).fit(**options).notes == ()
