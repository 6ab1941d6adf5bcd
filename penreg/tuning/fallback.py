"""What the default fit does where GCV fails: with few events, or with no finite estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from penreg.tuning.choice import Choice
from penreg.tuning.cross_validation import Folds
from penreg.tuning.estimator import Estimator


@dataclass(frozen=True, eq=False)
class Fallback:
    folds: Folds | None  # None where lambda is not GCV's to begin with
    remedies_separation: bool

    def checked(self, choice: Choice, search: Callable[..., Choice], estimator: Estimator) -> Choice:
        return with_finite_estimate(choice) if self.remedies_separation else choice


def with_finite_estimate(choice: Choice) -> Choice:
    """If the fit is separated, its columns are fitted again at the same lambda with Jeffreys' term."""
    if not len(choice.diverging):
        return choice
    problem = choice.method.problem
    selected = problem.restricted_to(problem.blocks.norms(choice.coef) > 0)
    method = choice.estimator.on(selected.with_jeffreys())
    return replace(choice, method=method, fit=method.at(choice.fit.lams[0]), remedied=choice.diverging)
