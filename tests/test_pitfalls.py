"""Faults that users report of other packages. Each is tested in every model and method that it can touch."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COLUMNS, KINDS, METHODS, QUIET, frame, model, slopes, wide

import penreg

every_kind = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)
both_solvers = pytest.mark.parametrize("method", ["lqa", "cd"])
Notice = penreg.PenregWarning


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


@pytest.mark.parametrize("kind", KINDS)
@every_method
def test_stacking_the_data_changes_nothing_at_one_lambda(kind, method):
    data, options = frame(kind), {"ties": "breslow"} if kind == "cox" else {}
    once, twice = (
        model(kind, each, **options).fit(0.05, method=method) for each in (data, pd.concat([data, data]))
    )
    assert_allclose(twice.params, once.params, atol=1e-6)


@both_solvers
@pytest.mark.parametrize("seed", range(5))
def test_optimality_holds_over_all_columns(method, seed):
    rng = np.random.default_rng(seed)
    X = 4 * rng.standard_normal((100, 1)) + rng.standard_normal((100, 6))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    y = 2 * X[:, 0] - X[:, 1] + rng.standard_normal(100)
    b = penreg.PenalizedOLS(y, X, penalty="lasso").fit(0.02, method=method).params
    gradient = X.T @ (y - X @ b) / 100
    assert_allclose(gradient[b != 0], 0.02 * np.sign(b[b != 0]), atol=1e-8)
    assert np.abs(gradient).max() <= 0.02 + 1e-8


@pytest.mark.parametrize("method", ["auto", "cd"])
@every_kind
def test_an_iteration_cap_is_never_silent(kind, method):
    data = frame(kind).assign(c=lambda d: d["a"] + 0.1 * d["c"])
    with pytest.warns(penreg.ConvergenceWarning, match="did not converge"):
        fit = model(kind, data, penalty="lasso").fit(
            0.01, method=method, maxiter=1, tol=1e-6 if kind == "ols" else 1e-13
        )
    assert not fit.converged and "NO" in str(fit.summary())


@every_method
def test_poisson_far_from_the_origin_converges(method):
    data = frame("poisson")
    assert model("poisson", data.assign(**(data[COLUMNS] + 50))).fit(method=method).converged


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


@both_solvers
@pytest.mark.parametrize("lam", ["gcv", 0.01, 0])
def test_separation(method, lam):
    data = frame().assign(y=lambda d: d["a"] > 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = model("logit", data).fit(lam, method=method)
    assert any(each.category is penreg.SeparationWarning and "'a'" in str(each.message) for each in caught)
    assert fit.bse.isna().all() and "Separation" in str(fit.summary())


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_a_level_without_events_is_separation_too(kind):
    data = frame(kind).assign(rare=lambda d: ((d["y"] == 0) & (d.index < 20)).astype(float))
    with pytest.warns(penreg.SeparationWarning, match="along 'rare', so"):
        fit = model(kind, data, unpenalized="rare", firth=False).fit()
    with pytest.warns(Notice, match="No estimate exists for .*'rare'"):
        assert np.isnan(fit.debiased().pvalues["rare"])


def test_a_lasso_is_finite_under_separation():
    fit = model("logit", frame().assign(y=lambda d: d["a"] > 0), penalty="lasso").fit(0.02)
    assert fit.converged and np.isfinite(fit.bse["a"])


@both_solvers
def test_huge_counts_and_rare_events(method):
    data = frame(n=2000)
    counts = data[:100].assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(4 * d["a"] + 2 * d["b"])))
    fit = model("poisson", counts).fit("bic", method=method)
    assert_allclose(fit.params[["a", "b"]], [4, 2], atol=0.1)
    rare = model("logit", data.assign(y=data["y"].rank() > 1990)).fit(0.002, method=method)
    assert fit.converged and rare.converged and max(fit.n_iter, rare.n_iter) < 40


@every_method
@pytest.mark.parametrize("M", ["huber", "lad"])
def test_a_robust_scale_of_zero(M, method):
    with pytest.warns(Notice, match="no scale"):
        fit = model("rlm", frame().assign(y=lambda d: d["y"].where(d.index < 10, 1.0)), M=M).fit(
            method=method
        )
    assert np.isfinite(fit.params).all() and fit.converged


@every_method
@pytest.mark.parametrize(
    ("kind", "value", "intercept"), [("ols", 0.1, 0.1), ("rlm", 0.1, 0.1), ("poisson", 3, np.log(3))]
)
def test_a_constant_response_gives_the_intercept_alone(kind, value, intercept, method):
    fit = model(kind, frame().assign(y=value)).fit(method=method)
    assert (
        fit.selected == []
        and fit.params["Intercept"] == pytest.approx(intercept)
        and "0 of 5" in str(fit.summary())
    )


@pytest.mark.parametrize(("kind", "y", "message"), [
    ("logit", 1, "only one class"), ("logit", "yes", "two levels"), ("logit", 2, "is 2.0 in row 0"),
    ("poisson", 0, "0 in every row"), ("poisson", -1, "is -1.0 in row 0"), ("ols", np.inf, "is inf in row 0"),
    ("ols", "x", "must be numeric"),
])  # fmt: skip
def test_a_degenerate_response_is_a_plain_error(kind, y, message):
    with pytest.raises(ValueError, match=message):
        model(kind, frame().assign(y=y))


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


@pytest.mark.filterwarnings(QUIET)
@every_kind
@both_solvers
def test_a_dummy_with_a_single_one_under_cross_validation(kind, method):
    fit = model(kind, frame(kind).assign(once=lambda d: 1.0 * (d.index == 7)), penalty="lasso").fit(
        "cv", method=method
    )
    assert fit.converged and np.isfinite(fit.path.table["cv"]).all()


@every_kind
@every_method
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ a", {}), ("y ~ 1", {}), ("y ~ .", {"lams": [0.1]}), ("y ~ .", {"lams": [50.0]})],
)
def test_size_zero_or_one(kind, method, formula, options):
    if (kind, formula) == ("cox", "y ~ 1"):
        with pytest.raises(ValueError, match="no columns"):
            model(kind, formula=formula)
        return
    fit = model(kind, formula=formula).fit(method=method, **options)
    assert "Lambda" in str(fit.summary()) and len(fit.get_prediction(frame(kind)[:1]).summary_frame()) == 1
    assert len(fit.predict(frame(kind)[:0])) == 0 and np.isfinite(fit.refit().llf)
    if method == "lqa":
        assert all(ax.get_xlabel() for ax in (fit.path.plot(), fit.path.plot_criterion(), fit.plot()))


@every_kind
def test_no_rows(kind):
    with pytest.raises(ValueError, match="no rows"):
        model(kind, frame(kind)[:0])
    with pytest.raises(ValueError, match="'c' is missing most often"):
        model(kind, frame(kind).assign(c=np.nan))


@every_method
@pytest.mark.parametrize(
    "convert",
    [
        np.asfortranarray,
        lambda X: X.astype(int),
        lambda X: X.astype(np.float32),
        lambda X: np.repeat(X, 2, 1)[:, ::2],
    ],
)
@pytest.mark.parametrize("n", [100, 9000])
def test_the_callers_data_and_random_state_are_untouched(method, convert, n):
    data = frame(n=n)
    plain, y = np.round(4 * data[COLUMNS].assign(one=1).to_numpy()), data["y"].to_numpy()
    X, state = convert(plain.copy()), np.random.get_state()[1].copy()
    X.flags.writeable = False
    fit = penreg.PenalizedOLS(y, X).fit("cv", method=method)
    assert_allclose(fit.params, penreg.PenalizedOLS(y, plain).fit("cv", method=method).params, atol=1e-8)
    assert_array_equal(X, plain)
    assert_array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize("p", [50, 1000])
def test_changing_the_data_afterwards_changes_no_result(p):
    y, X = wide(60, p)
    fit, untouched = (penreg.PenalizedOLS(*each).fit("ebic") for each in ((y, X), (y.copy(), X.copy())))
    waiting = penreg.PenalizedOLS(y, X)
    X[:, 1], y[:] = 7.0, 0.0
    assert_array_equal([fit.resid, fit.refit().resid], [untouched.resid, untouched.refit().resid])
    assert_array_equal(fit.path.table, untouched.path.table)
    if p == 1000:  # a large exog is not copied until it is needed
        with pytest.raises(ValueError, match="changed in place"):
            waiting.fit_path()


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


@every_kind
@every_method
@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "HC1", "cluster"])
def test_frequency_weights_are_repeated_rows(kind, method, cov_type):
    data = frame(kind).assign(times=np.random.default_rng(1).integers(0, 4, 100), g=np.arange(100) // 4)
    fits = [
        model(kind, rows, "y ~ . - times - g", **weights).fit(
            method=method, cov_type=cov_type, cov_kwds={"groups": "g"} if cov_type == "cluster" else None
        )
        for rows, weights in (
            (data, {"freq_weights": "times"}),
            (data.loc[data.index.repeat(data["times"])], {}),
        )
    ]
    for read in (
        lambda fit: fit.path.table.drop(columns="optimality").reset_index(),
        lambda fit: [*fit.params, *fit.bse, fit.llf, fit.bic, fit.nobs],
        lambda fit: fit.debiased().conf_int(),
    ):
        assert_allclose(*map(read, fits), rtol=1e-4, atol=1e-7)


def test_grouped_and_expanded_binomial_data_agree():
    data = frame("poisson").assign(no=2)
    rows = pd.concat(
        [data.loc[data.index.repeat(data[count])].assign(y=y) for count, y in (("y", 1), ("no", 0))]
    )
    assert_allclose(
        penreg.logit("y + no ~ .", data).fit(0.02).params,
        penreg.logit("y ~ . - no", rows).fit(0.02).params,
        atol=1e-7,
    )


@pytest.mark.filterwarnings(QUIET)
def test_cross_validation_with_few_events_or_single_rows():
    data = frame(n=60).assign(y=lambda d: d.index < 3)
    assert all(model("logit", data).fit(penreg.CV(3, seed=seed)).params.notna().all() for seed in range(4))
    with pytest.raises(ValueError, match="only one kind of outcome"):
        model("logit", data).fit(penreg.CV(np.arange(60) // 20))
    fit = model("ols", frame(n=20)).fit(penreg.CV(20), lams=[0.0])
    hat = np.diag(fit.model.exog @ np.linalg.pinv(fit.model.exog))
    assert fit.path.table["cv"].item() == pytest.approx(((fit.resid / (1 - hat)) ** 2).mean())


@pytest.mark.filterwarnings(QUIET)
def test_only_lambdas_that_every_fold_reached_are_compared():
    y, X = wide(60, 100)
    fit = penreg.PenalizedGLM(y > 0, X, "binomial").fit()
    curve = fit.path.table["cv"]
    assert curve.isna().any() and fit.lam == curve.idxmin()


def test_a_minimum_at_the_edge_of_the_grid_is_noticed():
    for lams in ([3, 2, 1], [1e-3, 1e-4, 1e-5]):
        with pytest.warns(Notice, match="edge of the grid"):
            model("ols", penalty="lasso").fit("cv", lams=lams)


def test_no_leakage_between_folds():
    data, folds = frame(), np.arange(100) % 2
    data.loc[0, "a"] = 1000
    halves = [
        model("ols", data[folds != k], penalty="lasso").fit(0.3).predict(data[folds == k]) for k in (0, 1)
    ]
    fit = model("ols", data, penalty="lasso").fit(penreg.CV(folds), lams=[0.3])
    assert fit.path.table["cv"].item() == pytest.approx(
        ((data["y"] - pd.concat(halves)) ** 2).mean(), rel=1e-5
    )


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize("penalty", ["scad", "lasso", "mcp", "ridge"])
@pytest.mark.parametrize("lam", ["gcv", "aic", "bic", "ebic", "cv"])
def test_no_criterion_interpolates_wide_data(lam, penalty):
    fit = penreg.PenalizedOLS(*wide(), penalty=penalty).fit(lam)
    assert "x1" in fit.selected and fit.rsquared < 0.999 and fit.path.table["edf"].max() < 40
    assert penalty == "ridge" or lam == "cv" or len(fit.selected) <= 10


@every_kind
def test_a_second_fit_leaves_the_first_alone(kind):
    built = model(kind, penalty=penreg.SCAD([3, 5]))
    first = built.fit()
    before = str(first.summary()), first.path.table, first.resid.copy()
    built.fit("bic", method="cd", cov_type="HC1").remove_data()
    assert (
        str(first.summary()) == before[0]
        and first.path.table.equals(before[1])
        and first.resid.equals(before[2])
    )


@pytest.mark.parametrize(
    ("recode", "event"),
    [
        (lambda y: y == 1, "True"),
        (lambda y: y.map({0: "no", 1: "yes"}), "yes"),
        (lambda y: (y == 1).astype("boolean"), "True"),
        (lambda y: pd.Categorical(y.map({0: "well", 1: "ill"}), ["well", "unused", "ill"]), "ill"),
    ],
)
def test_the_event_of_a_labelled_response(recode, event):
    data = frame("logit").assign(y=lambda d: recode(d["y"]))
    for fit in (
        model("logit", data).fit(),
        penreg.PenalizedGLM(data["y"], data[COLUMNS].assign(one=1), "binomial").fit(),
    ):
        assert_allclose(fit.params[COLUMNS], model("logit").fit().params[COLUMNS], atol=1e-7)
        assert f"{event} (against" in str(fit.summary())


@every_kind
@pytest.mark.parametrize("index", [np.random.default_rng(0).permutation(100), np.arange(100) // 2])
def test_rows_stay_in_step(kind, index):
    data, rng = frame(kind).set_axis(index), np.random.default_rng(2)
    weights, offset = pd.Series(rng.uniform(1, 2, 100), index), rng.normal(0, 0.1, 100)
    data.iloc[3, 0], weights.iloc[5], offset[8] = np.nan, np.nan, np.nan
    groups, folds, kept = np.arange(100) // 5, np.arange(100) % 3, ~np.isin(np.arange(100), [3, 5, 8])

    def fitted(rows, weights, used):
        built = model(kind, rows, penalty="lasso", var_weights=weights, offset=offset[used])
        return built.fit(penreg.CV(folds[used]), cov_type="cluster", cov_kwds={"groups": groups[used]})

    fit = fitted(data, weights.sort_index(kind="stable"), slice(None))
    clean = fitted(data[kept].reset_index(drop=True), weights.to_numpy()[kept], kept)
    assert_allclose([fit.params, fit.bse], [clean.params, clean.bse])
    assert list(fit.resid.index) == list(index[kept]) and "3 with missing values" in str(fit.summary())


def test_an_index_that_cannot_be_matched_is_an_error():
    with pytest.raises(ValueError, match="offset.*index labels 0"):
        model("ols", offset=pd.Series(0.0, np.arange(1, 101)))


@every_kind
def test_prediction(kind):
    data = frame(kind).assign(g=list("uvw") * 33 + ["u"], shift=np.linspace(0, 0.5, 100))
    fit = model(kind, data, "y ~ a + center(b) + I(c > 0) + g", offset="shift").fit(0.01)
    new = data.iloc[[7, 2, 5, 1], ::-1].copy()
    new.loc[2, "b"], new.loc[5, "c"] = np.nan, np.nan
    pd.testing.assert_series_equal(
        fit.predict(new), fit.fittedvalues[[7, 2, 5, 1]].mask([False, True, True, False])
    )
    assert fit.predict(new[:1].astype({"g": "category"})).item() == pytest.approx(fit.fittedvalues[7])
    for bad, message in (
        (new.assign(g="z"), "level 'z'"),
        (new.drop(columns="shift"), "offset"),
        (new.drop(columns="a"), "column 'a'"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.predict(bad)


def test_an_array_model_matches_a_frames_columns_by_name():
    data = frame()
    fit = penreg.PenalizedOLS(data["y"], data[COLUMNS]).fit()
    assert_allclose(fit.predict(data.iloc[:, ::-1]), fit.fittedvalues)


def with_gaps():
    data = frame().assign(
        k=np.arange(100) % 7.0, flag=lambda d: (d["c"] > 0).astype(object), g=list("vuvw") * 25
    )
    data.loc[1, "k"], data.loc[2, "flag"], data.loc[3, "g"] = np.nan, np.nan, np.nan
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"k": "Int64", "flag": "boolean", "g": "string", "a": "Float64"}),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype({"g": pd.CategoricalDtype(["u", "v", "unused", "w"]), "k": object}),
        pl.from_pandas,
        lambda d: (
            pl.from_pandas(d)
            .with_columns(pl.col("g").cast(pl.Categorical), pl.col("k").cast(pl.Int32))
            .lazy()
        ),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ np.sqrt(k) + C(g) * a + flag"])
def test_every_dtype_is_as_the_plain_frame(convert, formula):
    expected, fit = (penreg.ols(formula, each).fit(0.01) for each in (with_gaps(), convert(with_gaps())))
    pd.testing.assert_series_equal(fit.params, expected.params)
    assert_allclose(fit.predict(convert(with_gaps())), expected.predict(with_gaps()))
    assert fit.nobs == 97


@pytest.mark.parametrize(
    "values",
    [pd.date_range("2020", periods=100), pd.date_range("2020", periods=100, tz="UTC"), np.arange(100) * 1j],
)
def test_other_dtypes_are_an_error_that_names_the_column(values):
    data = frame().assign(when=values)
    for build in (lambda: model("ols", data), lambda: penreg.PenalizedOLS(data["y"], data[["a", "when"]])):
        with pytest.raises(ValueError, match="'when'"):
            build()


@pytest.mark.parametrize("odd", ["1,5", "12 kg", "n/a", " 3"])
@pytest.mark.parametrize("levels", [3, 100])
def test_numbers_read_as_text(odd, levels):
    data = frame().assign(size=[odd, *(str(k % levels) for k in range(99))])
    with pytest.raises(ValueError, match=rf"'size'.*'{odd}'.*C\(\) forces a factor"):
        model("ols", data)
    assert len(model("ols", data, "y ~ . + C(size)").exog_names) == 5 + data["size"].nunique()


def test_identifiers_and_stray_spaces_are_not_silent_factors():
    with pytest.raises(ValueError, match=r"'id' looks like an identifier.*C\(\) forces"):
        model("ols", frame().assign(id=[f"p{k}" for k in range(100)]))
    with pytest.raises(ValueError, match="both 'u' and 'u '"):
        model("ols", frame().assign(g=["u"] * 60 + ["u "] * 5 + ["v"] * 35))


@pytest.mark.parametrize("typo", ["Low", "low.", "\uff4c\uff4f\uff57", "<b>low</b>", "low\tmore", "?", "-"])
def test_a_mistyped_label_is_not_a_silent_level(typo):
    data = frame().assign(g=[typo, *["low", "high", "high"] * 33])
    with pytest.warns(Notice, match="In column 'g'"):
        model("ols", data).fit()
    assert model("ols", data, "y ~ . + C(g)").fit("bic").notes == ()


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


@pytest.mark.parametrize(
    ("act", "choices"),
    [
        (lambda: model("ols").fit(cov_typ="HC1"), "'cov_type'"),
        (lambda: model("ols", penalty="scda"), "'scad', 'lasso'"),
        (lambda: model("ols", unpenalized=["aa"]), "'Intercept', 'a', 'b'"),
        (lambda: model("ols", weights=[1]), "'var_weights'"),
        (lambda: model("ols").fit("gvc"), "'gcv', 'aic'"),
        (lambda: model("ols").fit(method="lars"), "'lqa', 'cd'"),
        (lambda: model("ols").fit(cov_type="HC9"), "'HC1', 'HC3'"),
        (lambda: penreg.glm("y ~ a", frame(), "poison"), "'poisson'"),
        (lambda: model("ols").fit(cov_type="HAC", cov_kwds={"lags": 1}), "'maxlags'"),
        (lambda: model("rlm", M="l1"), "'huber', 'lad'"),
        (lambda: model("ols", formula="y ~ aa"), "'a', 'b'"),
        (lambda: model("ols", penalty_weights={"z": 1}), "'a', 'b'"),
        (lambda: penreg.datasets.load("iris"), "'prostate'"),
        (lambda: model("ols").fit_path(lam=1), "'lams'"),
    ],
)
def test_a_misspelt_option_lists_the_choices(act, choices):
    with pytest.raises((TypeError, ValueError), match=choices):
        act()


def test_too_large_is_refused_with_the_limit():
    with pytest.raises(ValueError, match="limited to 40 .* has 200"):
        penreg.PenalizedOLS(*wide(300)).fit_best_subset()
    with pytest.raises(ValueError, match="limit is 10,000 columns"):
        penreg.ols("y ~ C(id)", frame(n=50_000).assign(id=range(50_000)))
    with pytest.raises(ValueError, match="limit is 3000"):
        penreg.PenalizedOLS(*wide(10, 4000)).fit(method="lqa")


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
