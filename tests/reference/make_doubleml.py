"""Writes doubleml.json: DoubleML's partially linear model on two of penreg's data sets.

Run it from the repository's root, with the package doubleml installed. It does not use penreg.
"""

import json
from pathlib import Path

import doubleml
import numpy as np
import pandas as pd
import sklearn
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor

FOLDS = 4  # row i is in fold i % FOLDS, so the folds differ in size
CASES = {
    "least squares": ("diabetes", "y", "bmi", LinearRegression(), LinearRegression()),
    "lasso": (
        "diabetes",
        "y",
        "bmi",
        Lasso(2.0, tol=1e-12, max_iter=10**5),
        Lasso(2.0, tol=1e-12, max_iter=10**5),
    ),
    "pair": ("diabetes", "y", "bp", KNeighborsRegressor(15), Ridge(50.0)),
    "classifier": (
        "prostate",
        "lpsa",
        "svi",
        Ridge(1.0),
        LogisticRegression(solver="newton-cholesky", tol=1e-12),
    ),
}

found = {"doubleml": doubleml.__version__, "scikit-learn": sklearn.__version__}
for name, (source, response, target, for_response, for_target) in CASES.items():
    data = pd.read_csv(f"datasets/{source}.csv")
    fold = np.arange(len(data)) % FOLDS
    model = doubleml.DoubleMLPLR(
        doubleml.DoubleMLData(data, response, target), for_response, for_target, draw_sample_splitting=False
    )
    model.set_sample_splitting([(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)])
    model.fit()
    found[name] = {"estimate": model.coef[0], "se": model.se[0], "pvalue": model.pval[0]}
Path(__file__).with_name("doubleml.json").write_text(json.dumps(found, indent=1) + "\n")
