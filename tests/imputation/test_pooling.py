"""One fit of the stacked frames, and Rubin's rules."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from support import QUIET, factors_as_codes, row_losses, with_factors
from with_gaps import FEW, FROM_R, MODELS, frame, gapped, model, pbc

import penreg
from penreg.inference import rubin
from penreg.losses import cox
from penreg.report.estimates import flat


def frames_of_mice():
    frames = [pbc() for _ in range(5)]
    for name, imputations in FROM_R["imputed"].items():
        for each, values in zip(frames, imputations):
            each.loc[each[name].isna(), name] = values
    return penreg.Imputations(frames, original=pbc())


def test_the_rounding_of_a_text_file_is_not_taken_for_imputation():
    frames = frames_of_mice().frames
    frames[2]["age"] = np.nextafter(frames[2]["age"], 0)
    summary = penreg.ols("albumin ~ age + copper", penreg.Imputations(frames)).fit(0).summary()
    assert "Imputed values: copper 108." in str(summary)


def test_a_linear_model_is_pooled_as_by_mice():
    res = penreg.ols("albumin ~ C(stage) + age + np.log(copper) + ascites", frames_of_mice())
    debiased = res.fit("bic", cov_type="nonrobust").debiased()
    for name in ("params", "bse", "df", "fmi"):
        assert_allclose(getattr(debiased, name), FROM_R["pooled"]["ols"][name], rtol=1e-6, err_msg=name)
    tests = debiased.wald_test_terms().table
    assert_allclose(tests.loc["C(stage)", "statistic"], FROM_R["stage_f"], rtol=1e-6)
    assert_allclose(tests.loc["age", "pvalue"], debiased.pvalues["age"])
    assert "FMI" in str(debiased.summary()) and "copper 108" in str(debiased.summary())


@pytest.mark.parametrize("kind", ["logit", "cox"])
def test_other_models_are_pooled_as_by_mice(kind):
    """mice pools the ordinary estimates, and debiased() those with the bias removed."""
    stored, frames = FROM_R["pooled"][kind], frames_of_mice()
    found = rubin.pooled(np.array(stored["estimates"]), np.array(stored["errors"]), stored["complete_df"])
    assert_allclose(found, [stored[name] for name in ("params", "bse", "df", "fmi")], rtol=1e-6)

    def debiased(data):
        formula = f"{'time' if kind == 'cox' else 'dead'} ~ age + np.log(copper) + ascites"
        return model(kind, data, formula).fit(0, cov_type="nonrobust").debiased()

    each, pooled = [debiased(data) for data in frames], debiased(frames)
    numbers = np.array([[one.params, one.bse] for one in each])
    expected = rubin.pooled(numbers[:, 0], numbers[:, 1], stored["complete_df"])
    assert_allclose([pooled.params, pooled.bse, pooled.df, pooled.fmi], expected, rtol=1e-9)
    total = np.mean([one.cov_params() for one in each], axis=0) + 1.2 * np.cov(numbers[:, 0].T)
    assert_allclose(pooled.cov_params(), total, rtol=1e-8)


@pytest.mark.parametrize("kind", ["ols", "logit", "cox"])
def test_the_fit_minimizes_the_mean_of_the_frames_objectives(kind, monkeypatch):
    built = model(kind, gapped(frame(kind, 60)), penalty="ridge", standardize=False, missing=FEW)
    res, frames = built.fit(0.1), built.imputed_frames()

    def objective(b):
        losses = [row_losses(kind, x, x[list("abc")].to_numpy() @ b[-3:] + b[:-3].sum()) for x in frames]
        return np.mean(losses) / 60 + res.penalty.value(b[-3:], 0.1).sum()

    assert_allclose(res.params, optimize.minimize(objective, res.params + 0.1, tol=1e-9).x, atol=2e-5)
    assert res.nobs == 60
    assert_allclose(res.llf, model(kind, penreg.Imputations(frames)).loglike(res.params))
    if kind == "cox":
        assert_allclose(res.llf, np.mean([model(kind, x).loglike(res.params) for x in frames]))
        monkeypatch.setattr(cox, "_LEAST_ROWS_APART", 1)
        apart = model(kind, penreg.Imputations(frames), penalty="ridge", standardize=False, offset="d")
        together = apart.fit(0.1).params
        monkeypatch.undo()
        options = {"penalty": "ridge", "standardize": False, "offset": "d"}
        assert_allclose(
            together, model(kind, penreg.Imputations(frames), **options).fit(0.1).params, rtol=1e-6
        )


def nearly_the_same(data, lam):
    """Frames that differ in half of the rows by next to nothing. Folds would take those values as unknown."""
    nudge = 1e-10 * (np.arange(len(data)) % 2) * (not isinstance(lam, penreg.CV))
    return penreg.Imputations([data.assign(a=data["a"] + k * nudge) for k in range(3)])


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}
CASES = [
    *((kind, {}, {"lam": "bic", "lams": [0.3, 0.1, 0.03, 0.01]}) for kind in MODELS),
    ("ols", {"freq_weights": "w", "var_weights": "v", "offset": "d"}, {"lam": "gcv", **CLUSTERED}),
    ("ols", {"absorb": "k", "bounds": {"b": (-0.5, 0)}}, {"cov_type": "HC1"}),
    ("ols", {"penalty": "lasso"}, {"lam": "plugin"}),
    ("ols", {"penalty": "ridge"}, {"cov_type": "HAC"}),
    ("logit", {"firth": True}, {"lam": 0.02}),
    ("cox", {"strata": "g", "freq_weights": "w"}, {"lam": penreg.CV(3), "lams": [0.2, 0.05, 0.01]}),
]


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(("kind", "options", "how"), CASES)
def test_frames_that_all_but_agree_give_the_fit_of_one(kind, options, how):
    data = frame(kind).join(with_factors(n=120)[["g", "k", "w", "site"]]).assign(v=lambda d: 1 + d["k"] % 3)
    one, many = (
        model(kind, each, **options).fit(**how) for each in (data, nearly_the_same(data, how.get("lam")))
    )
    assert many.nobs == one.nobs and many.selected == one.selected
    for name in ("params", "bse", "llf", "bic", "lam", "thresholds_se", "alpha_se"):
        if hasattr(one, name):
            assert_allclose(getattr(many, name), getattr(one, name), rtol=2e-5, atol=1e-7, err_msg=name)
    assert_allclose(many.predict(data), one.predict(data), rtol=1e-4, atol=1e-6)
    assert_allclose(many.debiased().bse, one.debiased().bse, rtol=1e-4)
    if kind == "cox":
        assert_allclose(many.predict_survival(data[:3]), one.predict_survival(data[:3]), atol=1e-6)
        assert_allclose(many.resid, one.resid, atol=1e-5)


@pytest.mark.parametrize("kind", ["ols", "cox", "mnlogit", "ordinal"])
def test_the_fits_own_errors_allow_for_the_imputation(kind):
    built = model(kind, gapped(frame(kind, 400)), missing=penreg.Impute(m=4, cycles=2))

    def numbers(res, names):
        return np.concatenate([flat(getattr(res, name, [])) for name in names])

    each = [model(kind, data).fit(0) for data in built.imputed_frames()]
    estimates, errors = (
        np.array([numbers(res, names) for res in each])
        for names in (("params", "thresholds"), ("bse", "thresholds_se"))
    )
    found = numbers(res := built.fit(0), ("bse", "thresholds_se"))
    assert_allclose(found, np.sqrt((errors**2).mean(0) + 1.25 * estimates.var(0, ddof=1)), rtol=0.025)
    assert (found / errors.mean(axis=0)).max() > 1.07 and "Rubin's rules" in str(res.summary())


def test_debiased_predictions_are_pooled():
    built, new = model("ols", gapped(frame("ols")), missing=FEW), frame("ols", 2, seed=1)
    each = [model("ols", data).fit().debiased().get_prediction(new) for data in built.imputed_frames()]
    means, errors = np.array([[one.predicted_mean, one.se_mean] for one in each]).swapaxes(0, 1)
    found = built.fit().debiased().get_prediction(new)
    assert_allclose(found.predicted_mean, means.mean(axis=0))
    assert_allclose(found.se_mean**2, (errors**2).mean(axis=0) + 4 / 3 * means.var(axis=0, ddof=1))


@pytest.mark.filterwarnings(QUIET)
def test_wide_data_count_their_rows_once():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((40, 60))
    y, X[:15, 0] = 3 * X[:, 1] + rng.standard_normal(40), np.nan
    built = penreg.PenalizedOLS(y, X, missing=FEW)
    with pytest.raises(ValueError, match="40 rows cannot give for 60 columns"):
        built.fit(0)
    debiased = built.fit(0.3).debiased([0, 1])
    assert debiased.fmi[0] > 0.05 and abs(debiased.params[1] - 3) < 3 * debiased.bse[1]
    assert np.isnan(X[:15, 0]).all()


def test_a_rows_copies_share_a_fold():
    sample = model("ols", gapped(frame("ols")), missing=FEW)._data.sample
    for train, test in penreg.tuning.cross_validation.Folds(5, "min", 0).splits(sample):
        assert len(set(sample.rows[test])) == 24 and not set(sample.rows[test]) & set(sample.rows[train])


def test_a_new_rows_gap_is_predicted_from_its_other_columns():
    data = frame("ols", 4000).assign(a=lambda d: d["a"] + 2 * d["b"])
    built = model("ols", gapped(data, ["a"]), "y ~ a + b", missing=FEW)
    res, new = built.fit(0), pd.DataFrame({"a": np.nan, "b": [-1.0, 2.0, np.nan]})
    stack = pd.concat(built.imputed_frames())
    guesses, means = new.fillna({"b": stack["b"].mean()}), stack[["a", "b"]].mean()
    slope = smf.ols("a ~ b", stack).fit().params["b"] / (1 + 3 / 4000)  # under a ridge of k / n
    guesses["a"] = means["a"] + slope * (guesses["b"] - means["b"])
    assert_allclose(res.predict(new), res.predict(guesses), rtol=1e-9)
    assert_allclose(res.predict(new[1:2]), res.predict(new)[1:2])
    assert_allclose(res.fittedvalues, res.predict(gapped(data, ["a"])))
    with pytest.warns(penreg.PenregWarning, match="3 of these rows have missing values.*no interval"):
        assert np.isnan(res.get_prediction(new).se_mean).all()


def test_factors_stored_as_codes_change_nothing():
    data = gapped(with_factors(), ["a", "g"])

    def fitted():
        res = model("ols", data, "y ~ a * g + C(k) + b", missing=FEW).fit(0.05)
        return [res.params, res.bse, res.predict(data), res.validate(2).table]

    dense = fitted()
    with factors_as_codes():
        for coded, expected in zip(fitted(), dense):
            assert_allclose(coded, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("is_given", [False, True])
def test_results_save_and_load_whole(is_given):
    data = gapped(with_factors("cox", 80), ["a", "h"])
    formula = "y ~ bs(a, 3) + h + np.exp(b)"
    built = model("cox", data, formula, missing=FEW)
    with penreg._messages.silenced():
        res = (model("cox", penreg.Imputations(built.imputed_frames()), formula) if is_given else built).fit(
            0.05
        )
        res.save(file := io.BytesIO())
        loaded = penreg.load(file.getvalue())
        assert str(loaded.summary()) == str(res.summary())
        assert loaded.validate(2).table.equals(res.validate(2).table)
        assert str(pickle.loads(pickle.dumps(loaded.debiased()))) == str(res.debiased())
        res.save(file := io.BytesIO(), remove_data=True)
        stripped = penreg.load(file.getvalue())
        assert stripped.evaluate(data).table.equals(res.evaluate(data).table)
    assert str(stripped.summary()) == str(res.summary()) and stripped._data.imputed.stack is None


def test_the_bootstrap_shows_what_the_gaps_cost():
    data = frame("ols", 150).assign(y=lambda d: d["y"] - 2 * d["a"], a=lambda d: d["a"].mask(d.index >= 40))
    built = model("ols", data, "y ~ a + b", missing=penreg.Impute(m=6))
    frames, complete = built.imputed_frames(), model("ols", frame("ols", 150), "y ~ a + b").fit(0).bse["a"]
    for each in (built, model("ols", penreg.Imputations(frames), "y ~ a + b")):
        assert each.fit(0).bootstrap(40).bse["a"] > 1.35 * complete
    with pytest.raises(ValueError, match="no single influence"):
        built.fit(0).get_influence()


@pytest.mark.filterwarnings(QUIET)
def test_a_fold_is_scored_without_its_imputed_values():
    data, folds = gapped(frame("ols")), np.arange(120) % 3
    frames, errors = model("ols", data, missing=FEW).imputed_frames(), []
    res = model("ols", penreg.Imputations(frames), penalty="ridge").fit(penreg.CV(folds), [0.2, 0.1])
    unknown = data.mask(data.isna() & sum(each != frames[0] for each in frames).eq(0), frames[0])
    for fold in range(3):
        training = penreg.Imputations(each[folds != fold] for each in frames)
        fit, test = model("ols", training, penalty="ridge").fit(0.1), unknown[folds == fold]
        errors += list(test["y"] - fit.predict(test))
    assert_allclose(res.path.table["cv"][0.1], np.mean(np.square(errors)))
    assert "cross-validation therefore keeps noise columns" in str(res.summary())
