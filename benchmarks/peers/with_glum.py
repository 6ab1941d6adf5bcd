"""glum's lasso path on a frame with categorical columns."""

import numpy as np
from glum import GeneralizedLinearRegressor


def path(data: dict, family: str) -> dict:
    frame = data["frame"]
    model = GeneralizedLinearRegressor(
        family=family, l1_ratio=1, alpha_search=True, alpha=list(data["lams"]), scale_predictors=True,
        drop_first=True,
    ).fit(frame.drop(columns="y"), frame["y"])  # fmt: skip
    return {"lams": data["lams"], "coefs": np.column_stack([model.intercept_path_, model.coef_path_])}
