"""adelie's lasso path."""

import adelie as ad
import numpy as np


def path(data: dict, family: str, penalty: str) -> dict:
    y = data["y"]
    glm = ad.glm.cox(np.zeros(len(y)), y, data["status"]) if family == "cox" else getattr(ad.glm, family)(y)
    state = ad.grpnet(
        np.asfortranarray(data["X"]), glm, lmda_path=data["lams"], early_exit=False, progress_bar=False
    )
    coefs = np.column_stack([state.intercepts * (family != "cox"), state.betas.toarray()])
    return {"lams": data["lams"][: len(coefs)], "coefs": coefs}


def classes(data: dict, family: str, kind: str) -> dict:
    """Grouped. Its loss is divided by the number of classes, and so must lambda be."""
    (_, p), count = data["X"].shape, int(data["y"].max()) + 1
    state = ad.grpnet(
        np.asfortranarray(data["X"]), ad.glm.multinomial(np.eye(count)[data["y"].astype(int)]),
        groups=np.arange(p), penalty=np.ones(p), lmda_path=data["lams"] / count, early_exit=False,
        progress_bar=False,
    )  # fmt: skip
    coefs = np.column_stack([state.intercepts, state.betas.toarray()])
    return {"lams": data["lams"][: len(coefs)], "coefs": coefs}
