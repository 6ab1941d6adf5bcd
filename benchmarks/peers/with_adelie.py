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
