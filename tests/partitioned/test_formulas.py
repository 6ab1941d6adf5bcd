"""A formula means the same in partitions as in memory, or is refused."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import patsy
import pytest
from in_parts import assert_same, both, cut, of_parts, rows
from numpy.testing import assert_allclose

import penreg
from penreg import logit, ols
from penreg.partitioned import quantiles
from penreg.partitioned.sums import added

ORDINARY = {"lam": 0}


def with_gaps():
    data = rows()
    data.loc[::7, "a"] = data.loc[200:449:3, "w"] = np.nan
    data.loc[:0, "g"] = None
    return data


@pytest.mark.parametrize(
    "terms",
    [
        "center(far) + scale(a, ddof=1) + I(center(b) ** 2)",
        "poly(far, 3) + poly(b, 2, raw=True)",
        "bs(a, df=6) + bs(t, 5, degree=1) + bs(b, knots=[0], lower_bound=-1)",
        "cr(a, df=4, constraints='center') + cc(t, df=3, constraints='center')",
        "te(cr(a, df=3), cr(b, df=3), constraints='center')",
        "bs(center(np.log(w)), 4) + C(scale(a) > 0)",
        "C(g, Sum) * a + g.str.upper().isin(['P']):b + pd.cut(c, [-9, 0, 9])",
        "np.log(a) + np.where(a.isna(), 0, 1) * b + w.fillna(1)",
        "C((a > 0).astype(int)) + I(a > 1)",
    ],
)
def test_transforms_learn_from_all_the_complete_rows(terms, monkeypatch):
    monkeypatch.setattr(quantiles, "_BINS", 16)  # so that knots take several passes
    ours, reference = both(ols, f"y ~ {terms}", with_gaps(), ORDINARY, var_weights="w", eval_env={"pd": pd})
    with penreg._messages.silenced():
        assert_allclose(ours.predict(rows(seed=1)), reference.predict(rows(seed=1)), 1e-6, 1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_quantiles_from_histograms_are_exact(seed, monkeypatch):
    monkeypatch.setattr(quantiles, "_BINS", 32)
    rng, search, found = np.random.default_rng(seed), quantiles.QuantileSearch(), None
    values = np.where(rng.random(5000) < 0.1 * seed, 0.0, rng.standard_cauchy(5000).round(6 - seed))
    repeats = rng.integers(1, 4, 5000)
    ranks = np.r_[1, rng.integers(1, repeats.sum(), 5), repeats.sum()]
    for _ in range(8):
        sums = None
        for part in np.array_split(np.argsort(values) if seed % 2 else np.arange(5000), 7):
            sums = added(sums, search.histograms(values[part], 1.0 * repeats[part]))
        if (found := search.narrow(sums, ranks)) is not None:
            break
    assert found.tolist() == np.sort(values.repeat(repeats))[ranks - 1].tolist()


def demeaned(x):
    return x - x.mean()


class _Largest:
    def memorize_chunk(self, x):
        self.largest = x.max()

    def memorize_finish(self):
        pass

    def transform(self, x):
        return x / self.largest


@pytest.mark.parametrize(
    "term",
    [
        "I(a > a.median())", "I(a - np.mean(a))", "pd.qcut(a, 3)", "pd.cut(a, 3)", "a.rank()", "a.shift()",
        "a.groupby(g).transform('mean')", "demeaned(a)", "I(a / len(a))", "np.sort(a)", "center(demeaned(a))",
        "bs(a, knots=[a.median()])", "own(a)", "g.astype('category').cat.codes",
    ],
)  # fmt: skip
@pytest.mark.parametrize("ends", [[], range(1, 12)], ids=["whole", "single rows"])
def test_a_term_that_reads_other_rows_is_refused(term, ends):
    names = {"pd": pd, "demeaned": demeaned, "own": patsy.stateful_transform(_Largest)}
    with pytest.raises(ValueError, match="depends on other rows.*Make it a column"):
        ols(f"y ~ b + {term}", cut(rows(12), ends), eval_env=names)


def test_dtypes_that_differ_between_partitions():
    data = rows().assign(
        k=lambda d: (d["t"] % 3).astype("Int64").mask(d.index == 500), flag=lambda d: d["b"] > 0
    )
    data["flag"] = data["flag"].astype("boolean").mask(data.index % 300 == 299)
    data = data.sort_values("g", ascending=False)
    parts = [data.iloc[rows].astype({"g": "category"}) for rows in np.array_split(np.arange(600), 3)]
    formula = "y ~ C(k) + C(k.astype(str)):a + g + flag + I(g.cat.codes * b)"
    both(ols, formula, data.astype({"g": "category"}), ORDINARY, of_parts(parts))


def test_a_categorical_keeps_its_order_and_a_response_its_labels():
    data = rows().assign(event=lambda d: np.where(d["event"], "yes", "no")).sort_values("event")
    data["g"] = pd.Categorical(data["g"], ["r", "unused", "p", "q"])
    ours, _ = both(logit, "event ~ g + a", data, ORDINARY, cut(data, [100]))
    assert list(ours.params.index[1:3]) == ["g[T.p]", "g[T.q]"] and "yes (against no)" in str(ours.summary())


def test_a_dot_a_subset_and_arguments_that_are_series():
    data = with_gaps()[["y", "a", "b", "w", "o", "id"]]
    ours, reference = (
        ols("y ~ . - id", d, var_weights=d["w"], offset=2 * d["o"].rename("x"), subset=d["b"] > -0.5).fit(
            "bic", cov_type="cluster", cov_kwds={"groups": d["id"] // 2}
        )
        for d in (cut(data), data)
    )
    assert_same(ours, reference)
    assert (
        ours.model.formula == "y ~ a + b + o" and ours._values.rows_dropped == reference._values.rows_dropped
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"a": np.inf}, {}, "'a' is inf in row 300.*partition 4"),
        ({"w": -1.0}, {"var_weights": "w"}, "var_weights is -1.0 in row 300"),
        ({"a": np.nan}, {"missing": "raise"}, "'a' is nan in row 300"),
        ({"event": 2}, {}, "is 2.0 in row 300"),
        ({"g": "p "}, {}, "holds both"),
        ({"a": 1e200}, {}, "'a' is too large"),
        ({}, {"offset": np.zeros(600)}, "offset must be the name of a column"),
        ({}, {"offset": "none"}, "Unknown column for offset"),
        ({}, {"subset": [1, 2]}, "subset must be a Dask Series"),
        ({}, {"subset": lambda d: d["a"] > 99}, "subset leaves no rows"),
        ({}, {"missing": "impute"}, "Imputation needs all the rows"),
    ],
)
def test_bad_input_is_named(change, options, message):
    data = rows()
    for name, value in change.items():
        data.loc[300, name] = value
    with pytest.raises(ValueError, match=message):
        logit("event ~ a + g", cut(data), **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.iloc[:0], "The data have no rows"),
        (lambda d: d.assign(a=np.nan), "'a' is missing most often"),
        (lambda d: d.assign(event=1), "only one class"),
        (lambda d: d.assign(g=[f"k{i}" for i in d.index]), "looks like an identifier"),
        (lambda d: d.assign(g=d["w"].astype(str)), "looks like numbers"),
    ],
)
def test_data_that_cannot_be_fitted(change, message):
    with pytest.raises(ValueError, match=message):
        logit("event ~ a + g", cut(change(rows())))


@pytest.mark.parametrize(("ends", "length"), [([], 600), ([300], 600), ([300], 300)])
@pytest.mark.parametrize("term", ["z", "I(a * z)"])
def test_values_in_memory_are_not_matched_to_partitions(term, ends, length):
    with pytest.raises(ValueError, match="'z' in the formula is not a column"):
        ols(f"y ~ {term}", cut(rows(), ends), eval_env={"z": np.arange(length) / 7})


@pytest.mark.parametrize("name", ["g", "t"])
def test_codes_are_refused_although_each_partition_has_one_level(name):
    parts = of_parts([part for _, part in rows().groupby(name)])
    with pytest.raises(ValueError, match="depends on other rows"):
        ols(f"y ~ pd.Categorical({name}).codes", parts, eval_env={"pd": pd})


def test_a_frame_that_dask_has_categorized():
    data = rows().assign(k=lambda d: (d["t"] % 3).astype("Int64").mask(d.index == 500))
    parts = dd.from_pandas(data, npartitions=3).categorize(["g"])
    ours, reference = both(ols, "y ~ a + g + C(k)", parts.compute(), ORDINARY, parts)
    assert_allclose(ours.predict(parts).compute(), reference.predict(data))


@pytest.mark.parametrize(
    ("model", "options", "reason"),
    [
        (penreg.cox, {"status": "event"}, "everyone still at risk"),
        (penreg.quantreg, {}, "single rows"),
        (penreg.negbin, {}, "alpha"),
        (penreg.ordinal, {}, "thresholds"),
        (penreg.mnlogit, {}, "linear predictors"),
        (penreg.rlm, {"M": "lad"}, "smallest residuals"),
        (ols, {"absorb": "g"}, "all the rows of a level"),
    ],
)
def test_a_model_that_needs_all_the_rows_is_refused_before_any_is_read(model, options, reason):
    reads = []
    with pytest.raises(ValueError, match=reason):
        model("count ~ a", cut(rows(), read=reads.append), **options)
    assert reads == []
