"""SCAD and lasso paths at the same lambdas, and the default fit beside pycasso's path."""

from functools import partial

from benchmarks.speed.cells import length_and_optimality, milliseconds, ratio
from benchmarks.speed.processes import Packages, Run, in_turns, stored
from benchmarks.speed.settings import Settings, Tables, table_of

PEERS = {"scad": ["pycasso", "skglm", "ncvreg"], "lasso": ["pycasso", "glmnet", "adelie"]}
WITHOUT_COX = ("pycasso", "skglm", "ncvreg")
MOST_COLUMNS_FOR_GCV = 100


def peers_of(packages: Packages, penalty: str, family: str) -> list[str]:
    able = [peer for peer in PEERS[penalty] if family != "cox" or peer not in WITHOUT_COX]
    return [peer for peer in able if packages.has(peer)]


def row(ours: Run, peers: dict[str, Run], family: str, penalty: str, data: dict) -> dict[str, str]:
    cells = {
        package: run.problem
        or f"{milliseconds(run)} ({length_and_optimality(run, family, penalty, data)}, "
        f"{run.peak / data['X'].nbytes:.1f})"
        for package, run in {"penreg": ours, **peers}.items()
    }
    return {"Ratio": ratio(ours, *peers.values()), **cells}


def tables(settings: Settings) -> Tables:
    packages = settings.packages
    rows: dict[str, dict] = {"scad": {}, "lasso": {}, "default fit": {}}
    for name, family, data in settings.workloads():
        with stored(name, **data) as folder:
            for penalty in PEERS:
                run = partial(packages.run, folder=folder, family=family)
                calls = {
                    package: partial(run, package, "path", penalty=penalty)
                    for package in ["penreg", *peers_of(packages, penalty, family)]
                }
                if penalty == "scad" and family != "cox" and data["X"].shape[1] <= MOST_COLUMNS_FOR_GCV:
                    calls["fit"] = partial(run, "penreg", "fit", grid="given")
                peers = in_turns(calls)
                ours, fit = peers.pop("penreg"), peers.pop("fit", None)
                rows[penalty][name] = row(ours, peers, family, penalty, data)
                if fit is not None:
                    beside = {peer: peers[peer] for peer in peers if peer == "pycasso"}
                    rows["default fit"][name] = row(fit, beside, family, penalty, data)
    return {marker: table_of(lines) for marker, lines in rows.items()}
