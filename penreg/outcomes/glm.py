"""The response of a generalized linear model."""

from dataclasses import dataclass

import numpy as np
from statsmodels.genmod.families import Binomial, Family, links

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import columns
from penreg.design.design import Design, Observations, finite_numbers, row_numbers
from penreg.design.labels import check_spelling
from penreg.losses import families
from penreg.losses.base import NAMED, Loss
from penreg.outcomes.base import Outcome
from penreg.report.estimates import ratio_name


@dataclass(eq=False)
class GLMOutcome(Outcome):
    family: Family | str  # a text names one of the losses in `NAMED`, which have no statsmodels family
    outcomes: list[object] | None = None  # the two labels of a binary response; the second is the event
    firth: bool | None = None

    title = "Penalized generalized linear model"

    @property
    def link(self) -> links.Link:
        return NAMED[self.family].link if isinstance(self.family, str) else self.family.link

    @property
    def ratio(self) -> str | None:
        return ratio_name(self.family, self.link)

    @property
    def has_jeffreys_term(self) -> bool:
        return families.has_jeffreys_term(self.family)

    def loss(self, observations: Observations) -> Loss:
        return families.loss_of(self.family, observations.y, observations.loss_rows())

    def variance(self, loss: Loss, eta: Array) -> Array:
        """Of each row, for a dispersion and a weight of 1; here `eta` includes the offset."""
        if isinstance(self.family, str):
            return self.mean_slope(eta) ** 2 / loss.row_curvature(eta)[1]
        return self.family.variance(self.mean(eta))

    def observe(self, design: Design, training: bool) -> Observations:
        if isinstance(self.family, Binomial) and len(design.response) <= 2:
            y, trials = self._binomial_response(design, training)
            observations = Observations(design.X, y, row_numbers(design.extras, design.rows) | trials)
        else:
            observations = super().observe(design, training)
        valid, wanted = families.response_range(self.family, observations.y)
        design.rows.require(valid, observations.y, design.response_label, wanted)
        return observations

    def _binomial_response(self, design: Design, training: bool) -> tuple[Array, dict[str, Array]]:
        what, rows, column = design.response_label, design.rows, design.response[0]
        if len(design.response) == 2:
            counts = [finite_numbers(part, what, rows) for part in design.response]
            for each in counts:
                rows.require(each >= 0, each, what, "successes and failures must be 0 or more")
            trials = counts[0] + counts[1]
            return counts[0] / np.where(trials > 0, trials, 1.0), {"trials": trials}
        if columns.is_plain_number(column.dtype) and self.outcomes is None:
            return finite_numbers(column, what, rows), {}
        if training:
            self.outcomes = [False, True] if columns.is_boolean(column) else columns.levels_of(column)
            check_spelling([each for each in self.outcomes if isinstance(each, str)], what)
            if len(self.outcomes) != 2:
                raise ValueError(
                    f"{what} must have two levels, but it has {len(self.outcomes)}: "
                    f"{listing(self.outcomes)}. Name the event, as in I(y == 'level') ~ ..."
                )
        return columns.codes_of(column, self.outcomes or [0, 1], what).astype(float), {}

    def check(self, observations: Observations, response_label: str) -> None:
        y = observations.y
        if isinstance(self.family, Binomial) and y.min() == y.max() and y[0] in (0, 1):
            raise ValueError(f"{response_label} has only one class; a binomial model needs both.")
        if not y.any() and families.variance_power(self.family) != 0:
            raise ValueError(f"{response_label} is 0 in every row, so its mean has no finite estimate.")

    def facts(self) -> list[tuple[str, str]]:
        family = self.family
        shape = [
            f"{name} {getattr(family, name):g}" for name in ("alpha", "var_power") if hasattr(family, name)
        ]
        name = family if isinstance(family, str) else type(family).__name__
        event = [("Event", f"{self.outcomes[1]} (against {self.outcomes[0]})")] if self.outcomes else []
        return [("Family", ", ".join([name, *shape, f"{type(self.link).__name__.lower()} link"])), *event]
