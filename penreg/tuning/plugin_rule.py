"""The object that users pass to ask for the plugin lasso."""

from __future__ import annotations

from dataclasses import dataclass

from penreg._messages import choose, number


@dataclass(frozen=True)
class Plugin:
    """A rule for ``fit`` that takes lambda from theory, with no search.

    Column j is penalized at ``lam * psi_j``. Its loading ``psi_j`` measures the noise in its
    score, and lambda is so large that noise alone is unlikely to select any column. For n
    observations, p penalized columns x and the residuals e of a linear model::

        lam   = c * Phi^-1(1 - gamma / (2 p)) / sqrt(n)
        psi_j = sqrt(mean(x_j^2 e^2))

    Other models use their scores in place of ``x_j e``. The first residuals come from the five
    columns that are most correlated with the response. Each pass then fits a lasso, and takes
    new residuals from the unpenalized fit of the columns that it selected. The model's own
    penalty is fitted with the loadings of the last pass. ``fit("plugin")`` means
    ``fit(Plugin())``, and ``debiased`` takes this object as its ``plugin``.

    Parameters
    ----------
    loadings : {"auto", "robust", "homoskedastic", "cluster"}, default "auto"
        "robust" is the formula above. "homoskedastic" is ``sd(x_j) sd(e)``. "cluster" sums the
        scores within the fit's clusters before it squares them. "auto" follows the fit's
        ``cov_type``: it allows for clusters or for serial correlation where the errors do, is
        homoskedastic for "nonrobust", and otherwise robust.
    rules : {"hdm", "stata"}, default "hdm"
        "hdm" follows R's package of that name: up to 15 passes, the first at half of lambda.
        "stata" follows Stata's ``rlasso`` and ``pdslasso``: two passes, both at lambda.
    c : float, default 1.1
        The margin by which lambda exceeds the noise. The theory needs more than 1.
    gamma : float, optional
        About the chance that noise exceeds ``lam / c`` in some column. The default is
        ``0.1 / log(n)``.

    See Also
    --------
    CV : Cross-validation, which selects more columns and often predicts better.

    Examples
    --------
    >>> import penreg
    >>> model = penreg.ols("y ~ .", penreg.datasets.load("diabetes"), penalty="lasso")
    >>> res = model.fit(penreg.Plugin(rules="stata"))
    >>> print(res.selected, f"{res.lam:.3f}")
    ['bmi', 'bp', 's3', 's5'] 0.165
    """

    loadings: str = "auto"
    rules: str = "hdm"
    c: float = 1.1  # Belloni, Chen, Chernozhukov and Hansen's (2012), as is the default gamma
    gamma: float | None = None

    def __post_init__(self) -> None:
        vars(self).update(
            loadings=choose("loadings", self.loadings, ("auto", "robust", "homoskedastic", "cluster")),
            rules=choose("rules", self.rules, ("hdm", "stata")),
            c=number("c", self.c, 0),
            gamma=None if self.gamma is None else number("gamma", self.gamma, 0, 1),
        )
