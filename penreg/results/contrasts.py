"""The coefficients of a multinomial model, less those of a reference class."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from penreg._docstrings import filled
from penreg._messages import listing
from penreg._threads import one_blas_thread_in_methods
from penreg._typing import Array, Labelled, Labels
from penreg.report.estimates import MOST_ROWS, Estimates
from penreg.report.reportable import Reportable, Tested
from penreg.report.table import Table

# From the positions of the coefficients and of their references: estimates, errors and degrees of freedom.
Differences = Callable[[Array, Array], tuple[Array, Array, Array | None]]


@one_blas_thread_in_methods
class Contrasts(Tested):
    """Each class's coefficients less those of a reference class: effects on the log odds between the two.

    The ``contrasts`` method of multinomial results, or of their ``debiased()``, returns it. These
    are the coefficients that statsmodels' ``MNLogit`` and R's ``multinom`` report. Read it with
    `summary` or `plot`, or take `params`, `bse`, `pvalues` and `conf_int`.

    Attributes
    ----------
    reference : label
        The reference class.
    """

    def __init__(self, fit: Estimates, reference: object, differences: Differences) -> None:
        assert fit.index is not None
        classes = list(fit.index.unique(0))
        if reference not in classes:
            raise ValueError(f"reference must be one of the classes, {listing(classes)}, not {reference!r}.")
        places = np.arange(len(fit.index)).reshape(len(classes), -1)
        own = np.delete(places, classes.index(reference), axis=0).ravel()
        base = np.resize(places[classes.index(reference)], len(own))
        self.reference, self._numbers, frame = (
            classes[classes.index(reference)],
            differences(own, base),
            fit.frame,
        )
        facts = [*fit.facts, ("Reference", str(self.reference))]
        self._fit = replace(fit.of_terms(own), facts=facts, ratio="relative risk ratio")
        self._fit.frame["dropped"] = frame["dropped"].to_numpy()[own] & frame["dropped"].to_numpy()[base]
        if "selected" in frame:
            self._fit.frame["selected"] = (
                frame["selected"].to_numpy()[own] | frame["selected"].to_numpy()[base]
            )

    @property
    def params(self) -> Labelled:
        """The contrasts, with a row for each column of the model and a column for each other class."""
        return self._labelled(self._numbers[0])

    @property
    def bse(self) -> Labelled:
        """Their standard errors, in the same shape. A contrast of two dropped coefficients has NaN."""
        return self._labelled(self._tested()[1])

    def _labelled(self, values: Array) -> Labelled:
        return self._fit.labelled(values)

    def _tested(self) -> tuple[Array, Array, Array | None]:
        estimates, errors, df = self._numbers
        return estimates, np.where(self._fit.frame["dropped"], np.nan, errors), df

    def _estimates(self, alpha: float) -> Estimates:
        own = self._fit.frame
        frame = self._tidy(own["term"], alpha, own["dropped"])
        return replace(
            self._fit, frame=frame.assign(selected=own["selected"]) if "selected" in own else frame
        )


class WithReference(Reportable):
    """For estimates with a coefficient for each class."""

    def _differences(self, own: Array, base: Array) -> tuple[Array, Array, Array | None]:
        raise NotImplementedError

    def contrasts(self, reference: object = None) -> Contrasts:
        """Give each class's coefficients less those of a reference class, with their errors and tests.

        Parameters
        ----------
        reference : label, optional
            The reference class. The default is the first, as in statsmodels.

        Returns
        -------
        Contrasts
            With ``params``, ``bse``, ``pvalues``, ``conf_int()``, ``summary()`` and ``plot()``.
        """
        estimates = self._estimates(0.05)
        estimates = replace(estimates, caveat=estimates.caveat.partition("; adjusted")[0].rstrip(".") + ".")
        assert estimates.index is not None
        return Contrasts(
            estimates, estimates.index[0][0] if reference is None else reference, self._differences
        )

    @filled
    def summary(
        self, alpha: float = 0.05, *, exponentiate: bool | None = None, standardized: bool = False,
        labels: Labels = None, digits: int = 3, max_rows: int | None = MOST_ROWS, title: str | None = None,
        reference: object = None,
    ) -> Table:  # fmt: skip
        """Make a table of the estimates, with a row named "class:term" for each class and column.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have the level ``1 - alpha``, so the default gives 95%.
        $exponentiate
        $standardized
        $labels
        $digits_rows_and_title
        reference : label, optional
            A class whose coefficients are subtracted from the others', as in `contrasts`. By
            default every class has its own.

        Returns
        -------
        Table
            It prints as text, shows as HTML in a notebook, and exports to LaTeX and other forms.
        """
        return Reportable.summary(
            self if reference is None else self.contrasts(reference), alpha, exponentiate=exponentiate,
            standardized=standardized, labels=labels, digits=digits, max_rows=max_rows, title=title,
        )  # fmt: skip
