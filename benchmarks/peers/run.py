"""Times one call in a process of its own: python -m benchmarks.peers.run PACKAGE CALL FOLDER [NAME=VALUE ...]

FOLDER holds the input, and gets the arrays that the call returns. Only NumPy and the package are imported,
so that this also runs in the environments of other packages.
"""

import importlib
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

from benchmarks.peers.timing import measure


def read_input(folder: Path) -> dict:
    data = {file.stem: np.fromfile(file) for file in folder.glob("*.bin")}
    if "X" in data:
        data["X"] = data["X"].reshape(len(data["y"]), -1)
    if (folder / "frame.pickle").exists():
        import pandas as pd

        columns, categorical = pickle.loads((folder / "frame.pickle").read_bytes())
        columns |= {name: pd.Categorical(columns[name]) for name in categorical}
        data["frame"] = pd.DataFrame(columns, copy=False)
    return data


def corner(data: dict) -> dict:
    """The first rows and columns of the arrays."""
    return {
        name: np.ascontiguousarray(values[:200, :30] if values.ndim == 2 else values[:200])
        for name, values in data.items()
    }


def main(package: str, name: str, folder: str, *settings: str) -> None:
    warnings.simplefilter("ignore")
    calls = importlib.import_module(f"benchmarks.peers.with_{package}")
    call, data = getattr(calls, name), read_input(Path(folder))
    options = dict(setting.split("=", 1) for setting in settings)
    if hasattr(calls, "prepare"):
        calls.prepare(data)
    elif "frame" not in data:
        call(corner(data), **options)  # compiles
    # What a call needs first, and is not timed for.
    before = getattr(calls, f"before_{name}", lambda data, **_: data)
    figures, arrays = measure(lambda: before(data, **options), lambda given: call(given, **options))
    for key, values in arrays.items():
        np.asarray(values, dtype=float).tofile(Path(folder) / "out" / f"{key}.bin")
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
