"""penreg beside its peers, in one run: `make bench`. See docs/speed.md."""

import argparse
import os
import time

from benchmarks.pages import DOCS, publish
from benchmarks.speed import (
    absorb,
    busy,
    classes,
    cross_validation,
    factors,
    hard_cases,
    partitions,
    paths,
    quantiles,
    scale,
)
from benchmarks.speed.processes import Packages
from benchmarks.speed.settings import Settings
from benchmarks.workloads import WORKLOADS

PARTS = {
    "paths": paths,
    "cv": cross_validation,
    "hard": hard_cases,
    "factors": factors,
    "absorb": absorb,
    "classes": classes,
    "quantiles": quantiles,
    "busy": busy,
    "scale": scale,
    "dask": partitions,
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, help="these parts; the default is all")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, help="these workloads of paths and cv")
    parser.add_argument("--quick", action="store_true", help="small inputs, to check the benchmark itself")
    for name, packages in (("adelie", "adelie"), ("frames", "glum and pyfixest")):
        parser.add_argument(
            f"--{name}-python", type=os.path.abspath, help=f"the Python of an environment that has {packages}"
        )
    parser.add_argument("--write", action="store_true", help="put the parts' tables in the manual")
    options = parser.parse_args(arguments)
    if options.write and (options.only or options.quick):
        parser.error("--write publishes whole tables at full size; leave out --only and --quick.")
    pythons = {"adelie": options.adelie_python} | dict.fromkeys(("glum", "pyfixest"), options.frames_python)
    packages = Packages({name: python for name, python in pythons.items() if python})
    settings = Settings(packages, options.only, options.quick)
    for name in options.part or (["paths", "cv"] if options.only else PARTS):
        started = time.perf_counter()
        for marker, table in PARTS[name].tables(settings).items():
            page = DOCS / getattr(PARTS[name], "PAGE", "speed.md")
            publish(page if options.write else None, marker, table)
        print(f"\nThe part {name} took {time.perf_counter() - started:.0f} s.\n", flush=True)
    if packages.failures:
        raise SystemExit("\n".join(packages.failures))


if __name__ == "__main__":
    main()
