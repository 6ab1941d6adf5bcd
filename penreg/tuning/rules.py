"""The objects that users pass as `lam`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

from penreg._messages import choose, whole_number
from penreg.penalties import Penalty
from penreg.scoring.measures import FOR_TUNING

DEFAULT_FOLDS = 5  # as in Fan and Li, and in scikit-learn


class _Unspecified(int):
    """A number of folds that the user did not ask for, and that may shrink to the number of clusters."""


_FIVE_FOLDS = _Unspecified(DEFAULT_FOLDS)


class CV:
    """A rule for ``fit`` that chooses lambda by cross-validation.

    Each fold is held out in turn, and scored under the fit of the other rows: by default by its
    deviance, which in a linear model is its squared error. Each training set is standardized by itself.
    ``fit("cv")`` means ``fit(CV())``.

    Random folds keep clusters whole: those of `groups`, or else those of a fit with
    ``cov_type="cluster"``. With fewer than five clusters, the default is a fold for each.

    Parameters
    ----------
    folds : int, array_like, str, splitter or list, default 5
        A number of random folds, at least 2, which are stratified for a binary or survival
        outcome. Or your own folds: a label for each row, the name of a column of labels, a
        scikit-learn splitter, or a list of (train, test) pairs of row positions. A group
        splitter, such as ``GroupKFold``, is given the clusters. Your own folds are used as they
        are, with a note in the summary if they split clusters.
    rule : {"min", "1se"}, default "min"
        "min" takes the lambda with the best mean score. "1se" takes the largest lambda whose
        score is within one standard error of that, and so gives a simpler model.
    seed : int, default 0
        The seed of the random folds.
    groups : array_like or str, optional
        A cluster label for each row, or the column that holds them. It sets the folds, and
        leaves the standard errors alone.
    measure : {"deviance", "mse", "mae", "auc", "brier", "c", "error"}, default "deviance"
        What scores a fold. The deviance is the least noisy, and suits every model.

        - "mse" and "mae" are the mean squared and absolute errors of the predicted mean, or of
          the probabilities. A Cox model has neither.
        - "auc" and "c" are the concordance, as in the results' ``validate``, and are maximized.
          They are for binary outcomes, classes and grades; "c" is also for survival times.
        - "brier" is the Brier score of those outcomes; in a Cox model, at the median event time.
        - "error" is the share of the rows that are not in their most probable class. A tie
          counts as a random guess among the tied classes.

    See Also
    --------
    Validation : Choose lambda on one separate set of rows.

    Examples
    --------
    >>> import penreg
    >>> model = penreg.ols("lpsa ~ .", penreg.datasets.load("prostate"), penalty="lasso")
    >>> model.fit(penreg.CV(10, rule="1se")).selected
    ['lcavol', 'lweight', 'svi']
    """

    groups, measure, _is_counted = None, "deviance", True  # for an object that an earlier release pickled

    def __init__(
        self, folds: Any = _FIVE_FOLDS, rule: str = "min", seed: int = 0, groups: Any = None,
        measure: str = "deviance",
    ) -> None:  # fmt: skip
        self.groups, self._is_counted = groups, not isinstance(folds, _Unspecified)
        self.folds = whole_number("folds", folds, 2) if isinstance(folds, numbers.Number) else folds
        self.rule = choose("rule", rule, ("min", "1se"))
        self.seed = whole_number("seed", seed, 0)
        self.measure = choose("measure", measure, FOR_TUNING["binary"])

    def __repr__(self) -> str:
        folds = self.folds if isinstance(self.folds, int | str) else ...
        groups = repr(self.groups) if isinstance(self.groups, str) else "..."
        last = f", groups={groups}" * (self.groups is not None)
        last += f", measure={self.measure!r}" * (self.measure != "deviance")
        return f"CV(folds={folds!r}, rule={self.rule!r}, seed={self.seed}{last})"


class Validation:
    """A rule for ``fit`` that chooses the lambda which best predicts other rows.

    The score is the deviance of those rows (in a linear model, their squared error). They are
    not used to estimate the coefficients. `compare` also takes this object as its ``test``.

    Parameters
    ----------
    data : data frame or tuple
        The other rows: a data frame for a formula model, and ``(endog, exog)`` for a model
        that was built from arrays.
    **row_arguments
        The values for these rows of whatever the model took as an array rather than as a
        column's name, such as ``offset=``, ``status=`` or ``absorb=``.

    See Also
    --------
    CV : Cross-validation, which needs no separate rows.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("diabetes")
    >>> res = penreg.ols("y ~ .", data[:300]).fit(penreg.Validation(data[300:]))
    >>> res.selected
    ['sex', 'bmi', 'bp', 's1', 's4', 's5', 's6']
    """

    def __init__(self, data: Any, **row_arguments: Any) -> None:
        self.data, self.row_arguments = data, row_arguments


class PriorRule:
    """A rule for ``fit`` that sets lambda by Kanba and Naito's formula, with no search.

    For n observations, and the exponent q of the penalty `Lq`::

        lam = 1 / (n * theta)

        "theta1":  theta = log(1 + n) / sqrt(n)    for any q
        "alpha1":  theta = n^(-q)                  for q < 1/2
        "alpha2":  theta = n^(-q * (1 - q / 2))    for q < 1

    The fit is by default the one-step estimator. It penalizes the log-likelihood itself, which
    includes the dispersion, so in a linear model this lambda is not on the scale of
    ``fit(lam)``. "theta1" also works with the other penalties, except `TCS`.

    Parameters
    ----------
    rule : str or sequence of str, default "theta1"
        "theta1", "alpha1" or "alpha2", or several of them.
    cv : CV, optional
        The folds that choose among several rules, or several values of q. The default is
        ``CV()``.

    Attributes
    ----------
    rules : tuple of str
        The names of the rules.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("prostate")
    >>> model = penreg.ols("lpsa ~ .", data, penalty=penreg.Lq(0.25))
    >>> res = model.fit(penreg.PriorRule("alpha1"))
    >>> print(res.selected, f"{res.lam:.4f}")
    ['lcavol', 'lweight', 'age', 'lbph', 'svi', 'lcp', 'pgg45'] 0.0324
    """

    def __init__(self, rule: str | Sequence[str] = "theta1", cv: CV | None = None) -> None:
        rules = [rule] if isinstance(rule, str) else list(rule)
        self.rules = tuple(choose("rule", name, ("theta1", "alpha1", "alpha2")) for name in rules or [""])
        if not isinstance(cv, CV | None):
            raise TypeError(f"cv must be a penreg.CV object, not {cv!r}.")
        self.cv = cv or CV()

    def __repr__(self) -> str:
        return f"PriorRule({self.rules[0] if len(self.rules) == 1 else self.rules!r})"


def prior_lam(rule: str, penalty: Penalty, n: float) -> float | None:
    """None where the rule does not apply to this q."""
    if rule == "theta1":
        return 1 / (math.sqrt(n) * math.log(1 + n))
    if (q := penalty._needs().exponent) is None:
        raise ValueError(
            f"PriorRule({rule!r}) takes its exponent from penalty=Lq(q); otherwise use 'theta1'."
        )
    if q >= (0.5 if rule == "alpha1" else 1):
        return None
    return n ** ((q if rule == "alpha1" else q * (1 - q / 2)) - 1)
