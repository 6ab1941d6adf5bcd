"""A chosen fit and how it came about."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.base import Solver
from penreg.solvers.solutions import Solutions
from penreg.tuning.criteria import Criteria
from penreg.tuning.cross_validation import Folds


@dataclass(eq=False)
class TunedFit:
    solver: Solver
    fit: Solutions
    how: str
    criteria: Criteria | None = None
    curves: dict[str, Array] = field(default_factory=dict)  # held-out deviance along the path
    at_edge: bool = False
    failures: int = 0  # other fits, on the path or in folds, that did not converge
    reached_end: bool = True  # whether the last lambda of the path could be scored
    left_gcv: str = ""  # why the default fit did not keep GCV's choice
    remedied: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # what diverged before the remedy
    kept_finite: Array = field(default_factory=lambda: np.zeros(0, dtype=int))  # by the penalty alone
    folds: Folds | None = None  # those that chose the fit
    for_clusters: str = ""  # why the clusters made the default fit cross-validate
    loadings: Array | None = None  # the plugin rule's, for each of the original columns

    @property
    def coef(self) -> Array:
        return self.fit.coef(0, self.solver.problem.p)

    @cached_property
    def diverging(self) -> Array:
        """The columns that have no finite estimate."""
        problem = self.solver.problem
        diverging = self.solver.diverging(self.fit.lams[0], self.coef)
        if self.criteria is None or len(diverging) or not problem.likelihood.can_separate:
            return diverging
        # If the chosen columns separate the outcome, only a local minimum holds their coefficients back.
        beyond = self.criteria.solutions.diverging
        return beyond if np.isin(beyond, problem.active(self.coef)).all() else diverging
