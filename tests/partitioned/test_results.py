"""The results of a Dask DataFrame's fit: lazy predictions, saving, and what they refuse."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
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
        (ours.predict(parts, exposure=2 * parts["w"], offset=0.5), reference.predict(new, True, 0.5, 2 * new["w"])),
        (reference.predict(parts, exposure="size", which="linear"), reference.predict(new, True, None, "size", "linear")),
        (ours.predict(which="linear"), reference.predict(which="linear")),
        (ours.fittedvalues, reference.fittedvalues),
        (ours.resid, reference.resid),
    ]  # fmt: skip
    assert len(reads) == before
    for lazy, expected in pairs:
        assert_lazily_equal(lazy, expected)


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
        calls += [lambda: fit.resid_deviance, lambda: fit.resid_pearson, lambda: fit.resid_working]
        calls += [fit.model.fit_stepwise, lambda: fit.model.fit(CV(measure="auc"))]
    calls += [lambda: fit.weights] * (model is rlm)
    reads.clear()
    for call in calls:
        with pytest.raises(ValueError, match="Dask DataFrame"):
            call()
    assert reads == []


def test_debiasing_refuses_too_many_columns_for_the_events():
    data = rows().assign(event=lambda d: d.index % 60 == 0)
    with pytest.raises(ValueError, match="too few rows or events for each column"):
        logit(f"event ~ {TERMS}", cut(data, [])).fit(0.1).debiased()


def test_a_cluster_may_not_be_missing():
    with pytest.raises(ValueError, match="groups is nan in row 300"):
        ols("y ~ a", cut(rows().assign(id=lambda d: d["id"].mask(d.index == 300)))).fit(**CLUSTERED)
