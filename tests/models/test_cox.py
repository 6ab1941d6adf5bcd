import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import REFERENCE, frame, model, row_losses

import penreg

PBC = penreg.datasets.load("pbc").dropna(subset="protime")
PBC = PBC.assign(
    dead=PBC["status"] == 2, months=np.ceil(PBC["time"] / 30), w=0.5 + PBC["id"] % 3, shift=PBC["id"] / 500
)
PBC["start"] = np.floor(PBC["months"] * (PBC["id"] % 4) / 5)
FORMULA = "months ~ age + edema + np.log(bili) + np.log(protime) + np.log(albumin)"
OPTIONS = {
    "plain": {},
    "strata": {"strata": "sex"},
    "entry": {"entry": "start"},
    "both": {"strata": "sex", "entry": "start"},
    "weighted": {"var_weights": "w", "offset": "shift"},
}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", OPTIONS)
def test_matches_coxph(ties, name):
    built, expected = (
        penreg.cox(FORMULA, PBC, status="dead", ties=ties, **OPTIONS[name]),
        REFERENCE["cox"][ties][name],
    )
    fit = built.fit(0)
    assert_allclose(fit.params, expected["params"], atol=1e-6)
    assert_allclose(fit.bse, expected["robust"], rtol=1e-6)
    assert_allclose(built.fit(0, cov_type="nonrobust").bse, expected["model"], rtol=1e-6)
    assert_allclose(
        built.fit(0, cov_type="cluster", cov_kwds={"groups": PBC["id"] // 4}).bse,
        expected["cluster"],
        rtol=1e-6,
    )
    assert_allclose([fit.llf, fit.concordance], [expected["llf"], expected["concordance"]], rtol=1e-8)
    assert_allclose(fit.resid[:10], expected["martingale"], atol=1e-6)
    if "survival" in expected:
        assert_allclose(
            fit.predict_survival(PBC.iloc[[1]], [24, 60, 120]).iloc[:, 0], expected["survival"], atol=1e-6
        )


@pytest.mark.parametrize("method", ["lqa", "cd"])
def test_lasso_matches_glmnet(method):
    expected = REFERENCE["lasso"]["cox"]
    built = penreg.cox(FORMULA, PBC, status="dead", ties="breslow", penalty="lasso")
    assert_allclose(
        [built.fit(lam, method=method).params for lam in expected["lams"]], expected["params"], atol=1e-5
    )


def test_cross_validated_partial_likelihood():
    data, folds = frame("cox"), np.arange(100) % 4
    curve = model("cox", data, penalty="lasso").fit(penreg.CV(folds), lams=[0.5, 0.04, 0.0]).path.table["cv"]

    def by_hand(lam):
        total = 0.0
        for fold in range(4):
            train = data[folds != fold]
            eta = model("cox", train, penalty="lasso").fit(lam).predict(data, which="linear").to_numpy()
            total += row_losses("cox", data, eta) - row_losses("cox", train, eta[folds != fold])
        return 2 * total / 100

    assert curve[0.5] - curve[0.04] == pytest.approx(by_hand(0.5) - by_hand(0.04), abs=1e-5)


@pytest.mark.parametrize("lam", ["gcv", "aic", "bic", "ebic", "cv", penreg.Validation(frame("cox", seed=1))])
def test_every_tuning_rule(lam):
    fit = model("cox").fit(lam)
    assert {"a", "b"} <= set(fit.selected)
    assert "hazard ratio" in str(fit.summary())


def test_baseline_hazard_without_covariates_is_nelson_aalen():
    data = frame("cox")
    table = model("cox", data, ties="breslow").fit(10.0).baseline_hazard
    expected = [(data["dead"] & (data["y"] == t)).sum() / (data["y"] >= t).sum() for t in table["time"]]
    assert_allclose(table["hazard"], expected)
    assert_allclose(table["cumulative_hazard"], np.cumsum(expected))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"status": "status"}, "status is 2.0 in row 0.*0/1 or bool"),
        ({"months": -1}, {"status": "dead"}, "'months' is -1.0 in row 0.*negative"),
        ({"dead": False}, {"status": "dead"}, "no events"),
        ({}, {"status": "dead", "entry": "months"}, "entry is .* before that row's time"),
        ({}, {"status": "sex"}, "status must be numeric"),
        ({}, {"status": "dead", "ties": "exact"}, "'efron', 'breslow'"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        penreg.cox(FORMULA, PBC.assign(**change), **options)


def test_a_monotone_likelihood_is_reported():
    data = frame("cox")
    data["never"] = (~data["dead"]).astype(float)
    with pytest.warns(penreg.SeparationWarning, match="'never'"):
        assert model("cox", data).fit(0).bse.isna().all()
