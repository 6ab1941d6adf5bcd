"""The objects that users pass as `lam`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

from penreg._messages import choose, whole_number
from penreg.penalties import Penalty

DEFAULT_FOLDS = 5  # as in Fan and Li, and in scikit-learn


class CV:
    """Choose lambda by cross-validated deviance.

    `folds` is a number of folds (stratified for a binary or survival outcome), a label for each row,
    the name of a column of labels, a scikit-learn splitter, or a list of its (train, test) pairs.
    `rule="1se"` takes the largest lambda within one standard error of the minimum.
    """

    def __init__(self, folds: Any = DEFAULT_FOLDS, rule: str = "min", seed: int = 0) -> None:
        self.folds = whole_number("folds", folds, 2) if isinstance(folds, numbers.Number) else folds
        self.rule = choose("rule", rule, ("min", "1se"))
        self.seed = whole_number("seed", seed, 0)

    def __repr__(self) -> str:
        folds = self.folds if isinstance(self.folds, int | str) else ...
        return f"CV(folds={folds!r}, rule={self.rule!r}, seed={self.seed})"


class Validation:
    """Choose lambda by the deviance of other rows.

    `data` is a data frame for a formula model and `(endog, exog)` for an array model. Row arguments
    that the model took as arrays (`offset=`, `status=`, ...) are given again here, for these rows.
    """

    def __init__(self, data: Any, **row_arguments: Any) -> None:
        self.data, self.row_arguments = data, row_arguments


class PriorRule:
    """Kanba and Naito's lambda = 1 / (n * theta), on the log-likelihood's scale.

    "theta1": theta = log(1 + n) / sqrt(n). "alpha1": theta = n^-q, for q < 1/2.
    "alpha2": theta = n^-(q (1 - q / 2)). Among several rules, or several q, `cv` chooses.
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
