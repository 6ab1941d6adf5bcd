"""Runs a method of debiasing on a fit, and labels what it finds."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy import stats

import penreg
from penreg.design.penalty_spec import columns_named
from penreg.fitting.debias_options import chosen_method
from penreg.report.reportable import term_tests


def debiased(res, terms=None, method="auto", plugin=None, folds=None, learner=None):
    data, names = res._data, pd.Index(res._data.schema.names)
    run = chosen_method(data, res._search, res._cov_spec, method, plugin, folds, learner)
    wanted = np.full(len(names), terms is None)
    for columns in [] if terms is None else columns_named(data.schema, terms, "terms"):
        wanted[columns] = True
    terms = {name: columns for name, columns in data.tested_terms().items() if wanted[columns].any()}
    found = run(data.sample.ungrouped(), terms, wanted, "never")
    for doubt in found.doubts:
        warnings.warn(doubt, penreg.PenregWarning, stacklevel=2)
    params, bse, df = (pd.Series(row, names)[wanted] for row in found.numbers)
    tests = {name: test[:2] for name, test in found.tests.items()}, [test[2] for test in found.tests.values()]
    return SimpleNamespace(
        params=params, bse=bse, df=df, tvalues=params / bse, notes=found.notes,
        pvalues=pd.Series(2 * stats.t.sf(abs(params / bse), df), params.index),
        controls={name: list(names[np.union1d(*both)]) for name, both in found.controls.items()},
        wald_test_terms=lambda: term_tests(*tests),
    )  # fmt: skip
