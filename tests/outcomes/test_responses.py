import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import COLUMNS, Notice, every_method, frame, model

import penreg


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
