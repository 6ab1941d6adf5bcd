"""The results of a Dask DataFrame's fit: lazy predictions, saving, and what they refuse."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from in_parts import CLUSTERED, TERMS, assert_same, cut, rows
from numpy.testing import assert_allclose

import penreg
from penreg import CV, logit, ols, poisson, rlm


def assert_lazily_equal(lazy, expected):
    assert isinstance(lazy, dd.Series)
    pd.testing.assert_series_equal(
        lazy.compute(), expected, check_names=False, check_index_type=False, rtol=1e-6
    )


def test_predictions_read_nothing_until_they_are_computed():
    data, new, reads = rows().assign(a=lambda d: d["a"].mask(d.index % 9 == 0)), rows(seed=1), []
    new.loc[5, "b"] = np.nan
    ours, reference = (
        poisson(f"count ~ center(o) + {TERMS}", each, exposure="w").fit(0.02)
        for each in (cut(data, [0, 300], reads.append), data)
    )
    parts, before = cut(new, read=reads.append), len(reads)
    pairs = [
        (ours.predict(parts), reference.predict(new)),
        (ours.predict(parts, True, 0.5, 2 * parts["w"]), reference.predict(new, True, 0.5, 2 * new["w"])),
        (reference.predict(parts, exposure="size"), reference.predict(new, exposure="size")),
        (ours.predict(which="linear"), reference.predict(which="linear")),
        (ours.fittedvalues, reference.fittedvalues),
        *((getattr(ours, name), getattr(reference, name)) for name in dir(ours) if name.startswith("resid")),
    ]  # fmt: skip
    assert len(reads) == before
    for lazy, expected in pairs:
        assert_lazily_equal(lazy, expected)


def test_the_weights_of_a_robust_fit():
    ours, reference = (rlm("y ~ a", each, scale=0.8).fit(0) for each in (cut(rows(), [300]), rows()))
    assert_lazily_equal(ours.weights, reference.weights)


def test_a_model_keeps_the_frame_as_it_was():
    parts = dd.from_pandas(rows(), npartitions=2)
    model, reference = ols("y ~ a", parts), ols("y ~ a", rows()).fit(0, **CLUSTERED)
    parts["a"] = 100 * parts["a"]
    assert_same(ours := model.fit(0, **CLUSTERED), reference)
    assert_lazily_equal(ours.resid, reference.resid)


def test_arrays_from_dask_are_collected_with_a_warning():
    parts = cut(rows(), [300])
    for build in (
        lambda: penreg.PenalizedOLS(parts["y"], parts[["a"]]),
        lambda: ols("y ~ 1", {"y": parts["y"]}),
    ):
        with pytest.warns(penreg.PenregWarning, match="read into memory"):
            assert len(build().endog) == 600


def test_a_fit_in_memory_predicts_partitions_unless_a_term_mixes_rows():
    fit = ols("y ~ I(a > a.median())", rows(), absorb="g").fit(0)
    assert_lazily_equal(fit.predict(cut(rows(seed=1))), fit.predict(rows(seed=1)))
    with pytest.raises(ValueError, match="depends on other rows"):
        ols("y ~ a.rank()", rows()).fit(0).predict(cut(rows()))
    with pytest.raises(ValueError, match="lack the column 'a'"):
        fit.predict(cut(rows().drop(columns="a")))


def test_intervals_and_measures_of_rows_in_memory():
    data, new = rows(), rows(100, seed=1)
    ours, reference = (ols(f"y ~ {TERMS}", each).fit(**CLUSTERED) for each in (cut(data), data))
    for table in (
        lambda fit: fit.get_prediction(new).summary_frame(),
        lambda fit: fit.debiased().get_prediction(new).summary_frame(),
        lambda fit: fit.debiased().wald_test_terms().table,
        lambda fit: fit.debiased(["b", "g"]).conf_int(joint=True),
        lambda fit: fit.evaluate(new).table,
    ):
        assert_allclose(table(ours).astype(float), table(reference).astype(float), 1e-6)


def saved(thing):
    thing.save(file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize("stored", [lambda x: penreg.load(saved(x)), lambda x: pickle.loads(pickle.dumps(x))])
def test_results_are_saved_without_the_rows(stored):
    small, large = (ols("y ~ bs(a, 4) + g", cut(rows(n), [9])).fit("cv", **CLUSTERED) for n in (600, 6000))
    loaded, debiased = stored(large), large.debiased()
    assert len(saved(large)) < 1.2 * len(saved(small))
    assert str(loaded.summary()) == str(large.summary()) and loaded.path.table.equals(large.path.table)
    assert_lazily_equal(loaded.predict(cut(rows(6000))), large.predict(rows(6000)))
    assert_same(stored(debiased), debiased, ("params", "bse", "df"))
    with pytest.raises(ValueError, match="as saving does for a Dask DataFrame"):
        loaded.debiased()


@pytest.mark.parametrize("model", [ols, logit, rlm])
def test_what_needs_single_rows_is_refused_and_reads_none(model):
    reads, response = [], "event" if model is logit else "y"
    fit = model(f"{response} ~ a + b", parts := cut(rows(), [], reads.append)).fit(0.01)
    calls = [
        fit.bootstrap, fit.stability_selection, fit.validate, fit.get_margeff, fit.get_influence,
        fit.get_prediction, lambda: fit.get_prediction(parts), lambda: fit.evaluate(parts),
        lambda: fit.debiased(method="double_selection"), lambda: fit.debiased(method="crossfit"),
        lambda: fit.model.fit("plugin"), lambda: fit.model.fit(cov_type="HAC"),
        lambda: fit.model.fit(penreg.Validation(parts)), lambda: fit.model.fit(CV(np.arange(600) % 3)),
        lambda: fit.model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(600)}),
    ]  # fmt: skip
    if model is logit:
        calls += [fit.model.fit_stepwise, lambda: fit.model.fit(CV(measure="auc"))]
    reads.clear()
    for call in calls:
        with pytest.raises(ValueError, match="Dask DataFrame"):
            call()
    assert reads == []


def test_debiasing_refuses_too_many_columns_for_the_events():
    data = rows().assign(event=lambda d: d.index % 60 == 0)
    with pytest.raises(ValueError, match="too few rows or events for each column"):
        logit(f"event ~ {TERMS}", cut(data, [])).fit(0.1).debiased()


def test_an_estimate_on_the_boundary_of_the_link_is_refused():
    reads, family = [], sm.families.Binomial(sm.families.links.Log())
    with pytest.raises(ValueError, match="boundary of what the link allows"):
        penreg.glm("I(y > 0) ~ a + b + g", cut(rows(), [], reads.append), family).fit()
    assert len(reads) < 100


def test_a_cluster_may_not_be_missing():
    with pytest.raises(ValueError, match="groups is nan in row 300"):
        ols("y ~ a", cut(rows().assign(id=lambda d: d["id"].mask(d.index == 300)))).fit(**CLUSTERED)
