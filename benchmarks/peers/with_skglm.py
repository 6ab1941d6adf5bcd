"""skglm's SCAD path."""

import numpy as np
from skglm.datafits import Logistic, Poisson, Quadratic
from skglm.penalties import SCAD
from skglm.solvers import AndersonCD, ProxNewton
from skglm.utils.jit_compilation import compiled_clone

DATAFITS = {"gaussian": Quadratic, "binomial": Logistic, "poisson": Poisson}
# AndersonCD cannot fit Poisson models, and is several times slower than ProxNewton on logistic ones. Neither
# converges on those, and ProxNewton's default of 1,000 steps for each working set only makes it slower.
NEWTON_STEPS = 2


def path(data: dict, family: str, penalty: str) -> dict:
    X, lams = np.asfortranarray(data["X"]), data["lams"]
    y = 2 * data["y"] - 1 if family == "binomial" else data["y"]
    datafit, scad = compiled_clone(DATAFITS[family]()), compiled_clone(SCAD(lams[0], 3.7))
    settings = {"tol": 1e-6 * lams[0], "fit_intercept": True}
    if family == "gaussian":
        coefs = AndersonCD(**settings).path(X, y, datafit, scad, lams)[1].T
    else:  # it has no path of its own, so each fit starts here from the last
        coefs, coef, eta = [], np.zeros(X.shape[1] + 1), np.zeros(len(y))
        solver = ProxNewton(max_pn_iter=NEWTON_STEPS, **settings)
        for lam in lams:
            scad.alpha = lam
            solver.solve(X, y, datafit, scad, coef, eta)  # updates both in place
            coefs.append(coef.copy())
    return {"lams": lams, "coefs": np.roll(coefs, 1, axis=1)}  # its intercept comes last
