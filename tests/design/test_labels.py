"""Text that is a factor, text that is not, and columns that `.` must leave out."""

import numpy as np
import pytest
from support import (
    Notice,
    frame,
    model,
)

import penreg

PBC = penreg.datasets.load("pbc")[["time", "status", "age", "bili"]]


def with_labels(labels):
    return frame().assign(g=[labels[i % len(labels)] for i in range(100)])


@pytest.mark.parametrize(
    "labels",
    [
        ["<65", ">=65"], ["0", "1", "2+"], ["<1", "1", "2", "3", "5 or more"], ["≤5", ">5"],
        [f"{age}-{age + 4}" for age in range(0, 95, 5)],
        [f"{age} to {age + 1} years" for age in range(0, 120, 2)],
        [f"({k}, {k + 1}]" for k in range(12)], [f"${k},000-${k},999" for k in range(1, 14)],
        [*map(str, range(15)), "15+"], [f"{k}{letter}" for k in (10, 20, 30, 40) for letter in "ABC"],
    ],
    ids=lambda labels: labels[-1],
)  # fmt: skip
def test_bands_and_codes_are_factors(labels):
    fit = penreg.ols("y ~ g", with_labels(labels)).fit(0, cov_type="nonrobust")
    assert len(fit.params) == len(labels) and fit.notes == ()


@pytest.mark.parametrize(
    "labels",
    [
        ["1,5", "2", "2,5"], ["1", "2", "12 kg"], ["1", "2", "12kg"], [f"{k} kg" for k in range(20)],
        ["1", "2", "."], ["1", "2", "unknown"], ["<0.5", "0.7", "1.2"], ["<5", *map(str, range(5, 40))],
        [f"2020-{month:02}" for month in range(1, 13)], [f"{day}Jan2020" for day in range(1, 20)],
        ["5%", "10%"], ["1", "2", "3+", "12 kg"],
    ],
    ids=lambda labels: labels[-1],
)  # fmt: skip
def test_numbers_and_dates_read_as_text_are_refused(labels):
    with pytest.raises(ValueError, match="'g' looks like numbers or dates"):
        penreg.ols("y ~ g", with_labels(labels))


def test_a_word_among_a_few_numbers_is_a_factor_with_a_warning():
    with pytest.warns(penreg.PenregWarning, match="holds 'rotary' and so is taken as a factor"):
        assert len(penreg.ols("y ~ g", with_labels(["4", "6", "8", "rotary"])).fit(0).params) == 4


def test_a_band_still_counts_when_its_rows_are_dropped():
    data = with_labels(["1", "2", "3+"]).assign(a=lambda d: d["a"].mask(d["g"] == "3+"))
    assert penreg.ols("y ~ a + g", data).exog_names == ["Intercept", "g[T.2]", "a"]


def test_the_column_behind_a_status_is_not_a_predictor():
    assert penreg.cox("time ~ .", PBC, status=PBC["status"] == 2).exog_names == ["age", "bili"]
    dead = (PBC["status"] == 2).to_numpy()
    for data, status in ((PBC, dead), (PBC.assign(dead=dead), "dead")):
        with pytest.warns(penreg.SeparationWarning, match="read off 'status'.*'- status'"):
            penreg.cox("time ~ .", data, status=status, penalty="lasso").fit(0.1)


def test_the_column_behind_a_weight_or_offset():
    data = frame().assign(w=np.linspace(1, 2, 100))
    assert "w" not in penreg.ols("y ~ .", data, var_weights=data["w"]).exog_names
    with pytest.warns(penreg.PenregWarning, match="makes 'w' a predictor, although the offset"):
        penreg.ols("y ~ .", data, offset=np.log(data["w"])).fit()
    assert penreg.ols("y ~ . + w", data, var_weights=1 / data["w"]).fit().notes == ()


@pytest.mark.parametrize("odd", ["1,5", "12 kg", "n/a", " 3"])
@pytest.mark.parametrize("levels", [3, 100])
def test_numbers_read_as_text(odd, levels):
    data = frame().assign(size=[odd, *(str(k % levels) for k in range(99))])
    with pytest.raises(ValueError, match=rf"'size'.*'{odd}'.*C\(\) forces a factor"):
        model("ols", data)
    assert len(model("ols", data, "y ~ . + C(size)").exog_names) == 5 + data["size"].nunique()


def test_identifiers_and_stray_spaces_are_not_silent_factors():
    with pytest.raises(ValueError, match=r"'id' looks like an identifier.*C\(\) forces"):
        model("ols", frame().assign(id=[f"p{k}" for k in range(100)]))
    with pytest.raises(ValueError, match="both 'u' and 'u '"):
        model("ols", frame().assign(g=["u"] * 60 + ["u "] * 5 + ["v"] * 35))


@pytest.mark.parametrize("typo", ["Low", "low.", "\uff4c\uff4f\uff57", "<b>low</b>", "low\tmore", "?", "-"])
def test_a_mistyped_label_is_not_a_silent_level(typo):
    data = frame().assign(g=[typo, *["low", "high", "high"] * 33])
    with pytest.warns(Notice, match="In column 'g'"):
        model("ols", data).fit()
    assert model("ols", data, "y ~ . + C(g)").fit("bic").notes == ()
