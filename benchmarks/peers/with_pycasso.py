"""pycasso's SCAD or lasso path."""

import numpy as np
from pycasso import Solver


def path(data: dict, family: str, penalty: str) -> dict:
    kind = "l1" if penalty == "lasso" else penalty
    solver = Solver(data["X"], data["y"], lambdas=data["lams"], family=family, penalty=kind, gamma=3.7)
    solver.train()
    found = solver.coef()
    coefs = np.column_stack([found["intercept"], found["beta"]])
    return {"lams": data["lams"][: len(coefs)], "coefs": coefs}
