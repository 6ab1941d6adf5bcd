import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from other_outcomes import STORED, frame, model
from statsmodels.miscmodels.ordinal_model import OrderedModel

import penreg

STAGES = penreg.datasets.load("pbc")[["stage", "edema", "albumin", "bili"]].dropna()


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_ordinary_fit_is_statsmodels(link, cov_type):
    fit = penreg.ordinal("stage ~ .", STAGES, link).fit(0, cov_type=cov_type)
    built = OrderedModel(STAGES["stage"], STAGES.iloc[:, 1:], distr=link)
    theirs = built.fit(method="newton", disp=0, cov_type=cov_type)
    assert_allclose([fit.params, fit.bse], [theirs.params[:3], theirs.bse[:3]], rtol=1e-5)
    assert_allclose(
        [fit.llf, fit.aic, fit.bic, fit.df_resid], [theirs.llf, theirs.aic, theirs.bic, theirs.df_resid]
    )
    assert_allclose(fit.predict(), theirs.predict(), atol=1e-7)
    # Their parameters are the first threshold and the logs of the differences.
    to_thresholds = np.tril(np.ones((3, 3))) * np.r_[1, np.exp(theirs.params[4:])]
    variances = np.diag(to_thresholds @ theirs.cov_params().to_numpy()[3:, 3:] @ to_thresholds.T)
    assert_allclose(fit.thresholds, built.transform_threshold_params(theirs.params)[1:-1], rtol=1e-5)
    assert_allclose(fit.thresholds_se, np.sqrt(variances), rtol=1e-5)


@pytest.mark.parametrize("stored", STORED["polr"], ids=lambda each: each["link"])
def test_every_link_is_that_of_polr(stored):
    fit = penreg.ordinal("stage ~ .", STAGES, stored["link"]).fit(0, cov_type="nonrobust")
    table = fit.summary().to_frame()
    assert table["term"].tolist() == ["edema", "albumin", "bili", "1|2", "2|3", "3|4"]
    assert_allclose(table["estimate"], stored["estimates"], atol=1e-5)
    assert_allclose(table["std_error"], stored["errors"], rtol=1e-3)  # polr takes differences
    assert fit.llf == pytest.approx(stored["llf"]) == pytest.approx(-(fit.resid_deviance**2).sum() / 2)


def test_two_grades_are_a_logistic_model():
    births, formula = penreg.datasets.load("birthwt"), "low ~ age + lwt + smoke + ht"
    fit, binary = (build(formula, births, offset="ui").fit(0.03) for build in (penreg.ordinal, penreg.logit))
    assert_allclose(np.append(-fit.thresholds, fit.params), binary.params, rtol=1e-6)
    assert_allclose(np.append(fit.thresholds_se, fit.bse), binary.bse, rtol=1e-6)
    assert_allclose(fit.get_prediction().conf_int()[:, 1], binary.get_prediction().conf_int(), rtol=1e-6)
    assert_allclose(fit.debiased().params, binary.debiased().params[1:], rtol=1e-6)


def test_the_ways_to_give_the_order():
    data, words = frame("ordinal"), ["none", "mild", "bad", "awful"]
    named, expected = data.assign(y=np.array(words)[data["y"]]), model("ordinal").fit(0.05)
    for given, formula in (
        (named.assign(y=pd.Categorical(named["y"], ["unused", *words], ordered=True)), "y ~ ."),
        (named, f"C(y, levels={words}) ~ ."),
        (pl.DataFrame(named.to_dict("list")).cast({"y": pl.Enum(words)}), "y ~ ."),
    ):
        fit = model("ordinal", given, formula).fit(0.05)
        assert fit.classes == words and fit.thresholds.index[0] == "none|mild"
        assert_allclose(fit.predict(), expected.predict())
    reversed_ = model("ordinal", data.assign(y=-0.5 * data["y"])).fit(0.05)
    assert_allclose(reversed_.params, -expected.params, atol=1e-8)
    for unordered in (named, named.astype({"y": "category"})):
        with pytest.raises(ValueError, match="has no order.*ordered=True.*mnlogit"):
            model("ordinal", unordered)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
@pytest.mark.filterwarnings("error")
def test_far_columns_and_far_rows(link):
    data = frame("ordinal")
    near, far = (
        model("ordinal", each, link=link).fit(0.02) for each in (data, data.assign(a=data["a"] + 1e7))
    )
    assert_allclose([far.params, far.bse], [near.params, near.bse], rtol=1e-6)
    assert_allclose(far.predict(), near.predict(), atol=1e-6)
    assert_allclose(near.model.predict(near.params), near.predict(), atol=1e-9)
    extreme = near.get_prediction(data[:2].assign(a=[-1e4, 1e4]))
    assert_allclose(extreme.predicted_mean, [[1, 0, 0, 0], [0, 0, 0, 1]], atol=1e-100)
    assert np.isfinite(extreme.conf_int()).all()
