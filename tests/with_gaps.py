"""Small data for every model, with gaps or without, and R's numbers for validation and imputation."""

import json

import numpy as np
import other_outcomes
import support

import penreg

FROM_R = json.loads((support.ROOT / "tests/reference/validation.json").read_text())
MODELS = [*support.KINDS, "mnlogit", "ordinal", "negbin", "quantreg"]
FEW = penreg.Impute(m=3, cycles=2)


def frame(kind, n=120, seed=0):
    if kind in other_outcomes.MODELS:
        return other_outcomes.frame(kind, n, seed)
    return support.frame("ols" if kind == "quantreg" else kind, n, seed)


def gapped(data, columns=("a", "c"), seed=0):
    rng = np.random.default_rng(seed)
    return data.assign(**{name: data[name].mask(rng.random(len(data)) < 0.25) for name in columns})


def model(kind, data, formula="y ~ a + b + c", **options):
    return support.model(kind, data, formula, **options)


def pbc():
    return penreg.datasets.load("pbc").assign(dead=lambda d: d["status"] == 2)
