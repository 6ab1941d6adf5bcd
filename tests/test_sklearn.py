import numpy as np
import other_outcomes
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone, is_classifier
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import COLUMNS, QUIET, frame, model

from penreg.sklearn import (
    PenalizedClassifier,
    PenalizedCountRegressor,
    PenalizedOrdinalClassifier,
    PenalizedQuantileRegressor,
    PenalizedRegressor,
)


@pytest.mark.filterwarnings(QUIET)
@parametrize_with_checks([PenalizedRegressor(), PenalizedClassifier()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_in_a_pipeline_and_a_search():
    data = frame("logit")
    labels = np.where(data["y"], "yes", "no")
    pipeline = make_pipeline(StandardScaler(), PenalizedClassifier(lam="bic")).fit(data[COLUMNS], labels)
    assert_allclose(
        pipeline.predict_proba(data[COLUMNS])[:, 1], model("logit").fit("bic").fittedvalues, atol=1e-6
    )
    search = GridSearchCV(PenalizedRegressor(), {"lam": [5.0, 0.3]}).fit(frame()[COLUMNS], frame()["y"])
    assert search.best_estimator_.results_.selected == ["a", "b"]


@pytest.mark.parametrize(
    ("kind", "estimator"),
    [
        ("mnlogit", PenalizedClassifier(lam=0.05)),
        ("ungrouped", PenalizedClassifier(lam=0.05, grouped=False)),
        ("ordinal", PenalizedOrdinalClassifier(lam=0.05)),
        ("negbin", PenalizedCountRegressor(lam=0.05)),
        ("quantreg", PenalizedQuantileRegressor(lam=0.05)),
    ],
)
def test_the_other_outcomes_predict_as_their_models_do(kind, estimator):
    data = other_outcomes.frame(kind)
    estimator, fit = clone(estimator).fit(data[COLUMNS], data["y"]), other_outcomes.model(kind).fit(0.05)
    assert_allclose(
        getattr(estimator, "predict_proba", estimator.predict)(data[COLUMNS]), fit.predict(), atol=1e-8
    )
    if is_classifier(estimator):
        assert_allclose(estimator.predict(data[COLUMNS]), fit.predict(which="class"))


def test_a_bounds_position_counts_the_features():
    data = frame()
    assert PenalizedRegressor(bounds={0: (0, 1)}).fit(data[COLUMNS].to_numpy(), data["y"]).coef_[0] == 1


def test_grades_with_labels_are_scored_as_their_codes_are():
    data = other_outcomes.frame("ordinal")
    X, codes = data[COLUMNS], data["y"]
    labels = pd.Series(pd.Categorical.from_codes(codes, ["none", "low", "mid", "high"], ordered=True))
    score, estimator = get_scorer("neg_log_loss"), PenalizedOrdinalClassifier(lam=0.05)
    assert_allclose(*(score(clone(estimator).fit(X, y), X, y) for y in (labels, codes)))
    assert_allclose(clone(estimator).fit(X, pd.cut(codes, 4)).coef_, estimator.fit(X, codes).coef_)
