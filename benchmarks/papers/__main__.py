"""Regenerate the papers' pages in docs/: `python -m benchmarks.papers`."""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import penreg
from benchmarks.pages import DOCS
from benchmarks.papers import fan_li, ghosh, kanba_naito
from benchmarks.papers.settings import Settings

PAPERS = {"fan-li": fan_li, "ghosh": ghosh, "kanba-naito": kanba_naito}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="two data sets a design, written to build/papers"
    )
    parser.add_argument("--external", type=Path, help="the folder of data sets that do not ship with penreg")
    parser.add_argument("--out", type=Path, help="where the pages and figures go")
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", nargs="+", choices=PAPERS, default=list(PAPERS))
    options = parser.parse_args(arguments)
    if options.external is not None and not options.external.is_dir():
        parser.error(f"--external {options.external} is not a folder")
    out = options.out or (DOCS.parent / "build" / "papers" if options.quick else DOCS)
    out.mkdir(parents=True, exist_ok=True)
    settings = Settings(out, options.external, options.quick, options.jobs)
    for name in options.only:
        started = time.perf_counter()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", penreg.PenregWarning)  # the tables carry their own notes
            PAPERS[name].main(replace(settings, page=f"{name}.md"))
        print(f"\n{name} took {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
