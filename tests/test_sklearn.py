import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import COLUMNS, QUIET, frame, model

from penreg.sklearn import PenalizedClassifier, PenalizedRegressor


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
