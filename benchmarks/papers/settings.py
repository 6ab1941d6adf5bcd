"""What every paper's script needs to know about the run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.pages import publish
from penreg import simulation


@dataclass(frozen=True)
class Settings:
    out: Path
    external: Path | None
    quick: bool
    jobs: int
    page: str = ""

    def study(self, design: simulation.Design, methods: Any, reps: int) -> simulation.Study:
        return simulation.run(design, methods, 2 if self.quick else reps, seed=2001, n_jobs=self.jobs)

    def publish(self, name: str, content: pd.DataFrame | str) -> None:
        publish(self.out / self.page, name, content)

    def save(self, figure: Any, name: str) -> None:
        (self.out / "figures").mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / "figures" / f"{name}.png", dpi=80)

    def read(self, name: str) -> pd.DataFrame | None:
        """An external data set, if its folder was given. What needs it is otherwise left as it is."""
        if self.external is None or not (self.external / name).exists():
            print(f"\nSkipping what needs {name}: give its folder with --external.")
            return None
        return pd.read_csv(self.external / name)


def fitted(penalty: Any, lam: Any = "gcv") -> Any:
    """A method for a study. `lam` may be a function of the data set."""
    return lambda data: data.model(penalty=penalty).fit(lam(data) if callable(lam) else lam)


def best_subset(criterion: str) -> Any:
    return lambda data: data.model().fit_best_subset(criterion)


def printed(text: str) -> dict[str, list[str]]:
    """A table typed as lines of 'name | cell | cell'."""
    rows = [[cell.strip() for cell in line.split("|")] for line in text.strip().splitlines()]
    return {name: cells for name, *cells in rows}
