"""penreg beside its peers, in one run: `make bench`. See docs/speed.md."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import scale
from benchmarks.pages import DOCS, publish
from benchmarks.workloads import WORKLOADS, generate, optimality

PEERS = Path(__file__).parent / "peers"
SOLVERS = {
    "scad": ["penreg_path", "pycasso", "skglm", "ncvreg"],
    "lasso": ["penreg_path", "pycasso", "glmnet", "adelie"],
}


def commands(adelie_python: str | None) -> dict[str, list[str]]:
    """How to start each solver that this machine has."""

    def works(command: list[str]) -> bool:
        try:
            return subprocess.run(command, capture_output=True).returncode == 0
        except OSError:
            return False

    found = {name: [sys.executable, str(PEERS / "run.py")] for name in ("penreg_path", "penreg_fit")}
    for name, python in (("pycasso", sys.executable), ("skglm", sys.executable), ("adelie", adelie_python)):
        if python and works([python, "-c", f"import {name}"]):
            found[name] = [python, str(PEERS / "run.py")]
    for name in ("glmnet", "ncvreg"):
        if works(["Rscript", "-e", f"library({name})"]):
            found[name] = ["Rscript", str(PEERS / "run.R")]
    return found


def applies(solver: str, family: str) -> bool:
    return (
        family == "gaussian" if solver == "skglm" else family != "cox" or solver not in ("pycasso", "ncvreg")
    )


def measure(name: str, available: dict[str, list[str]]) -> list[dict]:
    workload, rows = WORKLOADS[name], []
    data, family = generate(workload), workload.family
    runs = [(solver, penalty) for penalty, solvers in SOLVERS.items() for solver in solvers]
    runs += [("penreg_fit", "scad")] * (workload.p <= 100)
    with tempfile.TemporaryDirectory() as folder:
        for key, values in data.items():
            values.tofile(Path(folder) / f"{key}.bin")
        for solver, penalty in [run for run in runs if run[0] in available and applies(run[0], family)]:
            done = subprocess.run(
                [*available[solver], solver, penalty, family, folder], capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"{solver} failed on {name}:\n{done.stderr}")
            coefs = np.fromfile(Path(folder) / "coefs.bin").reshape(-1, workload.p + 1)
            row = json.loads(done.stdout.splitlines()[-1])
            row |= {
                "workload": name,
                "solver": solver,
                "penalty": penalty,
                "length": len(coefs),
                "peak": row["peak"] / data["X"].nbytes,
            }
            rows.append(row | {"optimality": optimality(family, penalty, data, coefs)})
            print(f"{name} {penalty} {solver}: {cell(rows[-1])}", flush=True)
    return rows


def cell(row: dict) -> str:
    milliseconds = 1000 * row["seconds"]
    time = f"{milliseconds:.1f}" if milliseconds < 100 else f"{milliseconds:.0f}"
    return f"{time} ({row['length']}, {row['optimality']:.0e}, {row['peak']:.1f})"


def table(rows: list[dict], penalty: str, ours: str, peers: list[str]) -> pd.DataFrame:
    lines = {}
    for name in dict.fromkeys(row["workload"] for row in rows if row["solver"] == ours):
        here = {row["solver"]: row for row in rows if (row["workload"], row["penalty"]) == (name, penalty)}
        fastest = min((here[peer]["seconds"] for peer in peers if peer in here), default=None)
        ratio = "" if fastest is None else f"**{here[ours]['seconds'] / fastest:.2f}**"
        lines[name] = {
            "Ratio": ratio,
            "penreg": cell(here[ours]),
            **{peer: cell(here[peer]) for peer in peers if peer in here},
        }
    return pd.DataFrame(lines).T.rename_axis("Workload")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=WORKLOADS, help="these workloads, and no other measurements"
    )
    parser.add_argument("--adelie-python", help="the Python of an environment that has adelie")
    parser.add_argument("--write", action="store_true", help="put the tables in docs/speed.md")
    options = parser.parse_args(arguments)
    available, page = commands(options.adelie_python), DOCS / "speed.md" if options.write else None
    print(
        "Not installed:", ", ".join(sorted({*SOLVERS["scad"], *SOLVERS["lasso"]} - set(available))) or "none"
    )
    rows = [row for name in options.only or WORKLOADS for row in measure(name, available)]
    for penalty, solvers in SOLVERS.items():
        publish(page, penalty, table(rows, penalty, "penreg_path", solvers[1:]))
    publish(page, "default fit", table(rows, "scad", "penreg_fit", ["pycasso"]))
    if not options.only:
        publish(page, "scale", scale.table())


if __name__ == "__main__":
    main()
