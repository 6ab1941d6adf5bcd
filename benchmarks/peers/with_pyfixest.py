"""pyfixest's least squares with absorbed effects."""

import pyfixest


def absorbed(data: dict, formula: str, absorb: str, cluster: str | None = None) -> dict:
    vcov = None if cluster is None else {"CRV1": cluster}
    res = pyfixest.feols(f"{formula} | {absorb}", data["frame"], vcov=vcov)
    terms = formula.partition(" ~ ")[2].split(" + ")
    return {"params": res.coef()[terms], "bse": res.se()[terms]}
