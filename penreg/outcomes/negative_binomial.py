"""Counts that vary more than Poisson ones, by an amount that is estimated."""

from dataclasses import dataclass, replace

from penreg._typing import Array
from penreg.design.design import Design, Observations
from penreg.inference.covariance import CovarianceSpec
from penreg.inference.debias import Debiaser, can_keep_all_columns
from penreg.losses.negative_binomial import ProfiledNegativeBinomialLoss
from penreg.outcomes.base import Outcome
from penreg.tuning.loadings import Noise
from penreg.tuning.plugin import plugin_lasso
from penreg.tuning.plugin_rule import Plugin
from penreg.tuning.sample import Sample


@dataclass(eq=False)
class NegativeBinomialOutcome(Outcome):
    title, loss_class = "Penalized negative binomial regression", ProfiledNegativeBinomialLoss
    needs_all_rows = "it estimates alpha anew from the rows at every step (glm() takes a known alpha)"
    ratio, has_jeffreys_term = "rate ratio", True

    def observe(self, design: Design, training: bool) -> Observations:
        observations = super().observe(design, training)
        wanted = "a count must be 0 or more; fix such rows or use another model"
        design.rows.require(observations.y >= 0, observations.y, design.response_label, wanted)
        return observations

    def check(self, observations: Observations, response_label: str) -> None:
        if not observations.y.any():
            raise ValueError(f"{response_label} is 0 in every row, so its mean has no finite estimate.")

    def debiaser(self, sample: Sample, cov_spec: CovarianceSpec, remedies_separation: bool) -> Debiaser:
        """An error in alpha hardly moves the coefficients, so a first fit settles it for all that follows."""
        sample = sample.ungrouped()
        problem = sample.problem
        if can_keep_all_columns(problem, "if separated"):
            first = problem.unpenalized
        else:
            first = plugin_lasso(problem, Plugin(), Noise("robust")).fit
        known = sample.raw_loss.fixed_at(sample.objective.eta(first))
        return Debiaser(replace(sample, raw_loss=known), cov_spec, remedies_separation)

    def doubts(self, sample: Sample, coef: Array) -> list[str]:
        assert isinstance(sample.loss, ProfiledNegativeBinomialLoss)
        if sample.loss.settled(sample.objective.eta(coef)).nuisance[0] > 0:
            return []
        return [
            "The counts show no overdispersion about this fit, so alpha is 0 and the model is Poisson's. "
            "penreg.poisson fits that directly."
        ]
