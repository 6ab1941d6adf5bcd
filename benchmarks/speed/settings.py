"""What every part of the benchmark is given."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from benchmarks.speed.processes import Packages
from benchmarks.workloads import WORKLOADS, Workload, generate

Tables = dict[str, pd.DataFrame]  # by the name of the marker in docs/speed.md


@dataclass
class Settings:
    packages: Packages = field(default_factory=Packages)
    only: list[str] | None = None
    quick: bool = False  # small inputs, to check the benchmark itself

    def data(self, workload: Workload) -> dict[str, np.ndarray]:
        if self.quick:
            workload = replace(workload, n=min(workload.n, 500), p=min(workload.p, 20))
        return generate(workload)

    def workloads(self) -> Iterator[tuple[str, str, dict[str, np.ndarray]]]:
        """The name, the family and the arrays of each."""
        for name in self.only or WORKLOADS:
            yield name, WORKLOADS[name].family, self.data(WORKLOADS[name])


def table_of(rows: dict[str, dict[str, str]], label: str = "Workload") -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=label))
