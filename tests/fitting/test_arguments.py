import numpy as np
import pytest
from support import (
    every_kind,
    every_method,
    frame,
    model,
    wide,
)

import penreg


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
