"""The object that users pass as `missing`."""

from __future__ import annotations

from typing import Any

from penreg._messages import whole_number


class Impute:
    """A value for a model's ``missing`` that fills the gaps in the predictors by multiple imputation.

    ``missing="impute"`` means ``missing=Impute()``. The data are completed `m` times by chained
    equations: each variable with gaps is drawn in turn, given the model's other variables and its
    response. A binary variable or a factor is drawn from a logistic model. Any other is drawn by
    predictive mean matching. It takes values that were observed or, if it is continuous, values
    beyond them; a positive variable stays positive. The formula's transforms and interactions
    are then worked out from the completed variables.

    One selection serves all the imputations, and every standard error allows for them. This
    assumes that the values are missing at random, given what was observed. A row whose response,
    weight, offset or stratum is missing is still dropped. The data frame is not changed.

    Parameters
    ----------
    m : int, default 10
        The number of imputations, at least 2. For final results, a common rule is to take as many
        as the percentage of incomplete rows.
    seed : int, default 0
        The seed of the random draws.
    auxiliary : str, list of str or data frame, optional
        Further variables that help to predict the missing values, or to explain why they are
        missing. They are not added to the model, and may have gaps themselves.
    groups : array_like or str, optional
        A cluster label for each row, or the column that holds them. A value is then also predicted
        from the other rows of its cluster. Absorbed effects and strata are always used in this way.
    cycles : int, default 10
        How many times each imputation goes through the variables.

    See Also
    --------
    Imputations : Frames that were completed elsewhere.

    Examples
    --------
    >>> import penreg
    >>> pbc = penreg.datasets.load("pbc")
    >>> formula, died = "time ~ age + np.log(bili) + np.log(copper)", pbc["status"] == 2
    >>> penreg.cox(formula, pbc, status=died).fit().nobs
    310.0
    >>> penreg.cox(formula, pbc, status=died, missing=penreg.Impute(m=5, seed=1)).fit().nobs
    418.0
    """

    def __init__(
        self, m: int = 10, seed: int = 0, auxiliary: Any = None, groups: Any = None, cycles: int = 10
    ) -> None:
        self.m, self.seed = whole_number("m", m, 2), whole_number("seed", seed, 0)
        self.auxiliary, self.groups, self.cycles = auxiliary, groups, whole_number("cycles", cycles, 1)

    def __repr__(self) -> str:
        given = {"auxiliary": self.auxiliary, "groups": self.groups}
        more = "".join(f", {name}=..." for name, value in given.items() if value is not None)
        return f"Impute(m={self.m}, seed={self.seed}{more}, cycles={self.cycles})"
