"""What a user must be told where the choice of lambda did not respect the clusters."""

from penreg.fitting.data import ModelData
from penreg.fitting.notices import Notice
from penreg.inference.covariance import CovarianceSpec
from penreg.objective.two_way import count_of
from penreg.tuning.design_effect import HARMLESS_DESIGN_EFFECT, design_effect
from penreg.tuning.tuned_fit import TunedFit


def about_clusters(data: ModelData, tuned: TunedFit, cov_spec: CovarianceSpec) -> list[Notice]:
    sample, folds = data.fitted_sample, tuned.folds
    given = [] if cov_spec.by_stratum else [cov_spec.clusters, cov_spec.crossed]
    ways = [data.of_fitted_rows(way) for way in given if way is not None]
    if folds is not None:
        if not ways and folds.clusters is not None:
            ways = [sample.of_own_rows(folds.clusters)]
        are_split = [folds.would_split(sample, way) for way in ways]
        if ways and all(are_split):
            text = (
                "The folds that you gave split clusters, so a held-out row resembles the training rows and "
                "lambda may be too small. Give a number of folds, or a group splitter such as GroupKFold."
            )
            return [Notice(text, None)]
        if any(are_split):
            text = (
                f"The folds keep whole the {count_of(ways[are_split.index(False)])} clusters of one way, and "
                "split those of the other. CV(groups=...) chooses the way."
            )
            return [Notice(text, None)]
    elif ways and tuned.how.startswith(("GCV", "AIC", "BIC", "EBIC")):
        effect = max(design_effect(sample, way) for way in ways)
        if effect > HARMLESS_DESIGN_EFFECT:
            text = (
                f"{tuned.how.partition(',')[0]} takes the rows to be independent, but the clusters multiply "
                f"the variance of a typical column's score by {effect:.1f}, so it may keep noise columns. "
                "fit('cv') holds out whole clusters."
            )
            return [Notice(text, None)]
    return []
