"""Monte Carlo studies: the papers' designs, your own, and a seeded, parallel runner."""

from penreg.simulation.design import DataSet, Design
from penreg.simulation.papers import fan_li, ghosh, kanba_naito
from penreg.simulation.study import Study, run

__all__ = ["DataSet", "Design", "Study", "fan_li", "ghosh", "kanba_naito", "run"]
