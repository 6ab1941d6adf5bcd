"""Times one solver on one workload, in a process of its own: run.py SOLVER PENALTY FAMILY FOLDER.

It imports only NumPy and the solver, so that it also runs in adelie's environment.
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np

LONG_SECONDS = 5  # a run this long is not repeated


def penreg_model(data: dict, penalty: str, family: str) -> object:
    import penreg

    if family == "cox":
        return penreg.PenalizedCox(data["y"], data["X"], data["status"], penalty=penalty)
    if family == "gaussian":
        return penreg.PenalizedOLS(data["y"], data["X1"], penalty=penalty)
    return penreg.PenalizedGLM(data["y"], data["X1"], family, penalty=penalty)


def penreg_path(data: dict, penalty: str, family: str) -> tuple:
    params = penreg_model(data, penalty, family).fit_path(data["lams"], "cd").params
    return (np.zeros(len(params)), params) if family == "cox" else (params[:, 0], params[:, 1:])


def penreg_fit(data: dict, penalty: str, family: str) -> tuple:
    params = penreg_model(data, penalty, family).fit(lams=data["lams"]).path.params
    return params[:, 0], params[:, 1:]


def pycasso(data: dict, penalty: str, family: str) -> tuple:
    from pycasso import Solver

    kind = "l1" if penalty == "lasso" else penalty
    solver = Solver(data["X"], data["y"], lambdas=data["lams"], family=family, penalty=kind, gamma=3.7)
    solver.train()
    found = solver.coef()
    return found["intercept"], found["beta"]


def skglm(data: dict, penalty: str, family: str) -> tuple:
    from skglm.datafits import Quadratic
    from skglm.penalties import SCAD
    from skglm.solvers import AndersonCD
    from skglm.utils.jit_compilation import compiled_clone

    solver, lams = AndersonCD(tol=1e-6 * data["lams"][0], fit_intercept=True), data["lams"]
    path = solver.path(
        np.asfortranarray(data["X"]),
        data["y"],
        compiled_clone(Quadratic()),
        compiled_clone(SCAD(lams[0], 3.7)),
        lams,
    )
    return path[1][-1], path[1][:-1].T


def adelie(data: dict, penalty: str, family: str) -> tuple:
    import adelie as ad

    y = data["y"]
    glm = ad.glm.cox(np.zeros(len(y)), y, data["status"]) if family == "cox" else getattr(ad.glm, family)(y)
    state = ad.grpnet(
        np.asfortranarray(data["X"]), glm, lmda_path=data["lams"], early_exit=False, progress_bar=False
    )
    return state.intercepts * (family != "cox"), state.betas.toarray()


def kilobytes(name: str) -> int:
    return next(
        int(line.split()[1])
        for line in Path("/proc/self/status").read_text().splitlines()
        if line.startswith(name)
    )


def timed(solver: object, *arguments: object) -> tuple[float, tuple]:
    started = time.perf_counter()
    result = solver(*arguments)
    return time.perf_counter() - started, result


def main(name: str, penalty: str, family: str, folder: str) -> None:
    warnings.simplefilter("ignore")
    solver, here = globals()[name], Path(folder)
    data = {key: np.fromfile(here / f"{key}.bin") for key in ("X", "y", "status", "lams")}
    data["X"] = data["X"].reshape(len(data["y"]), -1)
    data["X1"] = np.column_stack([np.ones(len(data["y"])), data["X"]])
    few = {
        key: np.ascontiguousarray(values[:200, :30] if values.ndim == 2 else values[:200])
        for key, values in data.items()
    }
    solver(few, penalty, family)  # imports and compiles
    peak = float("nan")
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        before = kilobytes("VmRSS")
    seconds, (intercepts, slopes) = timed(solver, data, penalty, family)
    if sys.platform == "linux":
        peak = 1024 * (kilobytes("VmHWM") - before)
    repeats = 0 if seconds > LONG_SECONDS else 3 if seconds > 0.05 else 30
    seconds = min([seconds, *(timed(solver, data, penalty, family)[0] for _ in range(repeats))])
    np.column_stack([intercepts, slopes]).tofile(here / "coefs.bin")
    print(json.dumps({"seconds": seconds, "peak": peak}))


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[2]))  # for a checkout that is not installed
    main(*sys.argv[1:])
