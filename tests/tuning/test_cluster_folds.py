import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection as splitters
from support import COLUMNS, QUIET, every_kind, frame, model, wide

import penreg
from penreg.sklearn import PenalizedClassifier, PenalizedRegressor
from penreg.tuning.cross_validation import Folds

GROUPS = np.random.default_rng(1).permutation(100) % 14
LAMS = [0.3, 0.1, 0.03]
pytestmark = pytest.mark.filterwarnings("ignore:The minimum of")


def by(groups):
    return {"cov_type": "cluster", "cov_kwds": {"groups": groups}}


def clustered_noise(seed, share=0.5):
    rng, groups = np.random.default_rng(seed), np.arange(200) // 10
    values = share**0.5 * rng.normal(size=(20, 31))[groups] + (1 - share) ** 0.5 * rng.normal(size=(200, 31))
    return penreg.PenalizedOLS(values[:, 0], np.column_stack([np.ones(200), values[:, 1:]])), groups


@pytest.fixture
def seen(monkeypatch):
    """The model's rows in the training and test sets of every cross-validation."""
    found, splits = [], Folds.splits

    def recorded(self, sample):
        made = splits(self, sample)
        found.append([(sample.rows[train], sample.rows[test]) for train, test in made])
        return made

    monkeypatch.setattr(Folds, "splits", recorded)
    return found


def are_whole(seen, groups):
    return bool(seen) and not any(set(groups[a]) & set(groups[b]) for splits in seen for a, b in splits)


def test_clustered_noise_is_not_selected():
    kept = []
    for seed in range(4):
        built, groups = clustered_noise(seed)
        default, named = built.fit(**by(groups)), built.fit("gcv", **by(groups))
        assert "5-fold CV of whole clusters" in str(default.summary()) and "GCV overfits" in default.notes[0]
        assert default.lam == built.fit("cv", **by(groups)).lam
        assert "takes the rows to be independent" in named.notes[-1]
        kept.append([len(default.selected), len(named.selected)])
    assert np.mean(kept, axis=0)[0] < 4 and np.mean(kept, axis=0)[1] > 12
    assert_array_equal(built.fit(0.1, **by(groups)).params, built.fit(0.1).params)
    assert "BIC takes" in built.fit_stepwise("forward", **by(groups)).notes[-1]


def test_harmless_clusters_leave_the_default_alone():
    built, groups = clustered_noise(0, share=0)
    fit = built.fit(**by(groups))
    assert fit.lam == built.fit().lam and not fit.notes


@pytest.mark.filterwarnings(QUIET)
@every_kind
def test_folds_are_whole_in_the_fit_and_in_its_bootstrap(kind, seen):
    fit = model(kind).fit(penreg.CV(3), LAMS, **by(GROUPS))
    fit.bootstrap(2), fit.refit().bootstrap(2), pickle.loads(pickle.dumps(fit)).bootstrap(2)
    assert are_whole(seen, GROUPS) and len(seen) >= 7
    plain = model(kind).fit(penreg.CV(3), LAMS)
    seen.clear()
    plain.bootstrap(2, groups=GROUPS), plain.refit().bootstrap(2, groups=GROUPS)
    assert are_whole(seen, GROUPS)


@pytest.mark.filterwarnings(QUIET)
@pytest.mark.parametrize(
    ("built", "rule"),
    [
        (lambda: penreg.PenalizedOLS(*wide(100, 110), penalty="lasso"), "auto"),
        (lambda: model("logit", frame().assign(y=lambda d: d["a"] + d["c"] > 2)), "auto"),
        (lambda: model("ols", penalty=penreg.Lq([0.1, 0.3])), penreg.PriorRule("alpha1")),
    ],
)
def test_the_other_rules_that_cross_validate(built, rule, seen):
    assert "CV of whole clusters" in str(built().fit(rule, **by(GROUPS)).summary())
    assert are_whole(seen, GROUPS)


@pytest.mark.filterwarnings(QUIET)
def test_counts_in_long_form_with_zero_weights_and_dropped_rows(seen, monkeypatch):
    data = frame().assign(g=GROUPS, w=1.0 * (GROUPS != 3), s=np.random.default_rng(0).binomial(6, 0.4, 100))
    data.loc[::9, "a"] = np.nan
    built = penreg.logit("s + I(6 - s) ~ a + b", data, freq_weights="w", subset=data.index > 4)
    groups, drawn = data[5:].dropna()["g"].to_numpy(), []
    sample = built._data.fitted_sample
    assert len(sample.rows) > len(groups)
    reweighted = type(sample).reweighted
    monkeypatch.setattr(
        type(sample), "reweighted", lambda *given: drawn.append(given[1]) or reweighted(*given)
    )
    fit = built.fit("cv", LAMS, **by("g"))
    fit.bootstrap(2), fit.stability_selection(2), fit.path.at(0.1, **by("g")).bootstrap(2)
    built.fit_best_subset(**by("g")).bootstrap(2)
    assert are_whole(seen, groups) and len(drawn) == 8
    for counts in drawn:
        assert (pd.Series(counts / sample.raw_loss.freq).groupby(groups[sample.rows]).nunique() == 1).all()


@pytest.mark.filterwarnings(QUIET)
def test_folds_are_balanced_and_follow_the_seed(seen):
    groups = np.repeat(np.arange(24), np.arange(1, 25))
    data = frame(n=300).assign(y=np.isin(groups, [3, 4, 5, 6, 7]))
    for seed in (0, 1):
        model("logit", data).fit(penreg.CV(seed=seed, groups=groups), [0.3])
        assert all(50 <= len(test) <= 70 and data["y"][test].any() for _, test in seen[-1])
    assert {tuple(test) for _, test in seen[0]} != {tuple(test) for _, test in seen[-1]}


@pytest.mark.filterwarnings("ignore:.*samples could not be fitted")
def test_few_clusters():
    for rule in ("cv", penreg.CV(rule="1se")):
        fit = model("ols").fit(rule, LAMS, **by(GROUPS % 4))
        assert "4-fold CV of whole clusters" in str(fit.summary())
    assert len(fit.bootstrap(6).draws) >= 5
    with pytest.raises(ValueError, match="folds=5 is more than the 4 clusters.*at most 4"):
        model("ols").fit(penreg.CV(5), **by(GROUPS % 4))


@pytest.mark.filterwarnings("error:The groups parameter")
@pytest.mark.parametrize(
    "folds",
    [
        np.arange(100) % 3,
        splitters.KFold(3),
        splitters.RepeatedKFold(n_splits=2, n_repeats=1, random_state=0),
    ],
)
def test_given_folds_are_respected_with_a_notice(folds):
    fit = model("ols").fit(penreg.CV(folds), LAMS, **by(GROUPS))
    assert "split clusters" in fit.notes[-1] and "of whole" not in str(fit.summary())
    assert_array_equal(fit.path.table["cv"], model("ols").fit(penreg.CV(folds), LAMS).path.table["cv"])


@pytest.mark.parametrize(
    "splitter",
    [
        splitters.GroupKFold(3),
        splitters.LeaveOneGroupOut(),
        splitters.GroupShuffleSplit(3, random_state=0),
        splitters.StratifiedGroupKFold(3),
    ],
)
def test_group_splitters_make_the_folds_that_they_would_by_themselves(splitter):
    data, labels = frame("logit"), np.array([f"site {each}" for each in GROUPS])
    built = model("logit", data.assign(g=labels), "y ~ a + b + c")
    expected = built.fit(penreg.CV(list(splitter.split(data, data["y"], labels))), LAMS)
    declared, alone = (
        built.fit(penreg.CV(splitter), LAMS, **by("g")),
        built.fit(penreg.CV(splitter, groups="g"), LAMS),
    )
    for fit in (declared, alone):
        assert_allclose(fit.path.table["cv"], expected.path.table["cv"])
        assert "of whole clusters" in str(fit.summary())
    assert_allclose(alone.bse, expected.bse)
    with pytest.raises(ValueError, match=r"needs groups. Write CV\("):
        built.fit(penreg.CV(splitter))


@pytest.mark.parametrize("estimator", [PenalizedRegressor, PenalizedClassifier])
def test_the_estimators_take_groups(estimator, seen):
    data = frame("logit")
    for cv in (5, splitters.GroupKFold(3)):
        fitted = estimator("lasso", lam="cv", cv=cv).fit(data[COLUMNS], data["y"], groups=GROUPS % 4)
        assert are_whole(seen, GROUPS % 4) and fitted.results_.cov_type == "cluster"
