"""A model from a formula, in one word. The options are spelt out, so that help() and editors show them."""

from __future__ import annotations

from typing import Any, TypeVar

from numpy.typing import ArrayLike
from statsmodels.genmod.families import Family
from statsmodels.robust.norms import RobustNorm

from penreg._docstrings import filled
from penreg._messages import lists_its_arguments
from penreg._typing import Column, Frame
from penreg.fitting.reading import Missing
from penreg.models.base import ONLY_LINEAR, Limits, Namespace, PenalizedModel, PerColumn, Terms
from penreg.models.cox import USE_STRATA, PenalizedCox
from penreg.models.glm import PenalizedGLM
from penreg.models.linear import PenalizedOLS
from penreg.models.multinomial import NOT_FOR_CLASSES, PenalizedMNLogit
from penreg.models.negative_binomial import NOT_FOR_COUNTS, PenalizedNegativeBinomial
from penreg.models.ordinal import NOT_FOR_GRADES, PenalizedOrdinal
from penreg.models.quantile import PenalizedQuantReg
from penreg.models.robust import PenalizedRLM
from penreg.penalties import Penalty

Model = TypeVar("Model", bound=PenalizedModel)
_FIXED = "This short form fixes the family; use penreg.glm to choose one."
_OWN_FRAMES = 3  # this function, the short form, and the check of its arguments


def _from_caller(kind: type[Model], eval_env: Namespace, **arguments: Any) -> Model:
    return kind.from_formula(
        eval_env=eval_env + _OWN_FRAMES if isinstance(eval_env, int) else eval_env, **arguments
    )


@lists_its_arguments()
@filled
def ols(
    formula: str, data: Frame, *,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, absorb: Any = None, bounds: Limits = None,
) -> PenalizedOLS:  # fmt: skip
    """Build a penalized linear model from a formula.

    The model holds the data and the penalty. Its ``fit`` method chooses lambda and minimizes::

        mean((y - X b)^2) / 2 + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    Parameters
    ----------
    $formula_and_data
    $model_options
    $subset_and_eval_env
    $absorb
    $bounds

    Returns
    -------
    PenalizedOLS
        The model, not yet fitted. Call `PenalizedOLS.fit` next.

    See Also
    --------
    PenalizedOLS : The same model from arrays.
    rlm : A linear model that resists outliers in the response.

    Examples
    --------
    >>> import penreg
    >>> data = penreg.datasets.load("prostate")
    >>> res = penreg.ols("lpsa ~ .", data).fit("bic")
    >>> res.selected
    ['lcavol', 'lweight', 'lbph', 'svi']

    The lasso, with ``age`` kept in the model whatever the data say:

    >>> model = penreg.ols("lpsa ~ .", data, penalty="lasso", unpenalized=["age"])
    >>> model.fit(lam=0.2).selected
    ['lcavol', 'lweight', 'age', 'svi']
    """
    return _from_caller(PenalizedOLS, **locals())


@lists_its_arguments(absorb=ONLY_LINEAR)
@filled
def glm(
    formula: str, data: Frame, family: str | Family = "gaussian", *, exposure: Column = None,
    firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedGLM:  # fmt: skip
    """Build a penalized generalized linear model from a formula.

    The model holds the data and the penalty. Its ``fit`` method chooses lambda and minimizes::

        deviance / (2 n) + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    Parameters
    ----------
    $formula_and_data
    $family
    $exposure
    $firth
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedGLM
        The model, not yet fitted. Call `PenalizedGLM.fit` next.

    See Also
    --------
    logit, poisson : Short forms for the two commonest families.
    PenalizedGLM : The same model from arrays.

    Examples
    --------
    A Gamma model with the log link:

    >>> import penreg
    >>> from statsmodels.genmod.families import Gamma, links
    >>> ozone = penreg.datasets.load("ozone")
    >>> res = penreg.glm("ozone ~ .", ozone, Gamma(links.Log())).fit("bic")
    >>> res.params.round(3).to_dict()
    {'Intercept': 0.451, 'radiation': 0.002, 'temperature': 0.043, 'wind': -0.066}
    """
    return _from_caller(PenalizedGLM, **locals())


@lists_its_arguments(
    absorb=ONLY_LINEAR, family=_FIXED, exposure="exposure applies only to the log link; use offset= instead."
)
@filled
def logit(
    formula: str, data: Frame, *, firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedGLM:  # fmt: skip
    """Build a penalized logistic regression from a formula.

    This is `glm` with the binomial family and the logit link. The response may be 0/1,
    booleans, proportions, or two labels, of which the second in order is the event. Write
    grouped counts as ``"successes + failures ~ ..."``.

    Parameters
    ----------
    $formula_and_data
    $firth
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedGLM
        The model, not yet fitted. Call `PenalizedGLM.fit` next.

    See Also
    --------
    glm : Other families and links, such as the probit.

    Examples
    --------
    >>> import penreg
    >>> births = penreg.datasets.load("birthwt")
    >>> res = penreg.logit("low ~ age + lwt + smoke + ht + ui + ftv", births).fit("aic")
    >>> res.selected
    ['lwt', 'smoke', 'ht', 'ui']

    The probabilities of a low birth weight for the first three mothers:

    >>> res.predict(births.head(3)).round(2).tolist()
    [0.21, 0.14, 0.42]
    """
    return _from_caller(PenalizedGLM, **locals(), family="binomial")


@lists_its_arguments(absorb=ONLY_LINEAR, family=_FIXED)
@filled
def poisson(
    formula: str, data: Frame, *, exposure: Column = None, firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedGLM:  # fmt: skip
    """Build a penalized Poisson regression from a formula.

    This is `glm` with the Poisson family and the log link. The response is a count, and
    ``exp(coefficient)`` is a rate ratio.

    Parameters
    ----------
    $formula_and_data
    $exposure
    $firth
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedGLM
        The model, not yet fitted. Call `PenalizedGLM.fit` next.

    See Also
    --------
    glm : Other families, such as the negative binomial for overdispersed counts.

    Examples
    --------
    The number of visits to a physician early in pregnancy:

    >>> import penreg
    >>> births = penreg.datasets.load("birthwt")
    >>> res = penreg.poisson("ftv ~ age + lwt + smoke + ht + ui", births).fit("bic")
    >>> res.selected
    ['age', 'lwt']
    """
    return _from_caller(PenalizedGLM, **locals(), family="poisson")


@lists_its_arguments(absorb=ONLY_LINEAR)
@filled
def rlm(
    formula: str, data: Frame, *, M: str | RobustNorm = "huber", scale: float | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedRLM:  # fmt: skip
    """Build a penalized robust regression from a formula.

    The loss rho grows more slowly than a square, so outliers in the response move the fit
    less. With the residuals r and a fixed scale s, the model's ``fit`` method minimizes::

        mean(s^2 * rho(r / s)) + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    Parameters
    ----------
    $formula_and_data
    $robust_options
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedRLM
        The model, not yet fitted. Call `PenalizedRLM.fit` next.

    See Also
    --------
    PenalizedRLM : The same model from arrays.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.rlm("stack_loss ~ .", penreg.datasets.load("stackloss")).fit("bic")
    >>> res.selected
    ['air_flow', 'water_temp']

    The outliers are the rows that get the least weight:

    >>> res.weights.nsmallest(2).round(2).to_dict()
    {20: 0.36, 3: 0.5}
    """
    return _from_caller(PenalizedRLM, **locals())


@lists_its_arguments(absorb=ONLY_LINEAR + USE_STRATA)
@filled
def cox(
    formula: str, data: Frame, status: Column = None, *, strata: Column = None, entry: Column = None,
    ties: str = "efron", firth: bool | None = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedCox:  # fmt: skip
    """Build a penalized Cox model from a formula, with the time as its response.

    A subject with the columns x has the hazard ``h0(t) * exp(x'b)``. The baseline hazard h0
    takes the place of an intercept. The model's ``fit`` method chooses lambda and minimizes::

        -log(partial likelihood) / n + sum_j p(|b_j|; lam)

    Here b holds the coefficients, p is the penalty, and lambda (``lam``) sets its strength. By
    default the penalty acts on the coefficients of standardized columns.

    Parameters
    ----------
    $formula_and_data
    $cox_options
    $firth
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedCox
        The model, not yet fitted. Call `PenalizedCox.fit` next.

    See Also
    --------
    PenalizedCox : The same model from arrays.

    Examples
    --------
    In these data the status 2 means death.

    >>> import penreg
    >>> pbc = penreg.datasets.load("pbc")
    >>> formula = "time ~ age + sex + edema + np.log(bili) + np.log(albumin)"
    >>> res = penreg.cox(formula, pbc, status=pbc["status"] == 2).fit("bic")
    >>> res.selected
    ['age', 'edema', 'np.log(bili)', 'np.log(albumin)']
    >>> print(f"{res.concordance:.2f}")
    0.83
    """
    return _from_caller(PenalizedCox, **locals())


@lists_its_arguments(**NOT_FOR_CLASSES)
@filled
def mnlogit(
    formula: str, data: Frame, *, grouped: bool = True,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0,
) -> PenalizedMNLogit:  # fmt: skip
    """Build a penalized multinomial logit from a formula, for classes with no order.

    Class k has the probability ``exp(x'b_k) / sum_l exp(x'b_l)``. The response may be text, numbers
    or a categorical, and every class needs at least two rows. `PenalizedMNLogit` has the objective.

    Parameters
    ----------
    $formula_and_data
    $grouped
    $options_without_offset
    $subset_and_eval_env

    Returns
    -------
    PenalizedMNLogit
        The model, not yet fitted. Call `PenalizedMNLogit.fit` next.

    See Also
    --------
    PenalizedMNLogit : The same model from arrays.
    ordinal : A model for classes that have an order.

    Examples
    --------
    >>> import penreg
    >>> wine = penreg.datasets.load("wine")
    >>> res = penreg.mnlogit("cultivar ~ alcohol + ash + magnesium", wine).fit("bic")
    >>> res.contrasts(reference=1).params.loc["alcohol"].round(1).to_dict()
    {2: -5.3, 3: -2.2}
    >>> res.predict(wine.head(1)).round(2).to_numpy().tolist()
    [[0.86, 0.0, 0.13]]
    """
    return _from_caller(PenalizedMNLogit, **locals())


@lists_its_arguments(**NOT_FOR_GRADES)
@filled
def ordinal(
    formula: str, data: Frame, link: str = "logit", *,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedOrdinal:  # fmt: skip
    """Build a penalized cumulative model from a formula, for ordered grades.

    The model is ``P(y <= grade j) = F(threshold_j - x'b)``, and the thresholds are not penalized.
    The response is an ordered categorical, or numbers, or ``C(y, levels=[...])`` with the grades
    from the lowest up.

    Parameters
    ----------
    $formula_and_data
    $link
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedOrdinal
        The model, not yet fitted. Call `PenalizedOrdinal.fit` next.

    See Also
    --------
    PenalizedOrdinal : The same model from arrays.
    mnlogit : A model for classes with no order.

    Examples
    --------
    >>> import penreg
    >>> pbc = penreg.datasets.load("pbc")
    >>> res = penreg.ordinal("stage ~ age + hepato + spiders + albumin + trt", pbc).fit("bic")
    >>> res.selected
    ['hepato', 'spiders', 'albumin']
    >>> list(res.thresholds.index)
    ['1|2', '2|3', '3|4']
    """
    return _from_caller(PenalizedOrdinal, **locals())


@lists_its_arguments(**NOT_FOR_COUNTS)
@filled
def negbin(
    formula: str, data: Frame, *, exposure: Column = None,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedNegativeBinomial:  # fmt: skip
    """Build a penalized negative binomial model from a formula, for overdispersed counts.

    A count has the mean ``mu = exp(x'b)`` and the variance ``mu + alpha * mu^2``. Alpha is estimated
    at every lambda, and is not penalized.

    Parameters
    ----------
    $formula_and_data
    $exposure
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedNegativeBinomial
        The model, not yet fitted. Call `PenalizedNegativeBinomial.fit` next.

    See Also
    --------
    PenalizedNegativeBinomial : The same model from arrays.
    poisson : The model without overdispersion.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.negbin("ozone ~ .", penreg.datasets.load("ozone")).fit()
    >>> print(f"alpha is {res.alpha:.2f}, with the standard error {res.alpha_se:.2f}")
    alpha is 0.16, with the standard error 0.03
    """
    return _from_caller(PenalizedNegativeBinomial, **locals())


@lists_its_arguments(absorb=ONLY_LINEAR)
@filled
def quantreg(
    formula: str, data: Frame, q: float = 0.5, *,
    penalty: str | Penalty = "scad", unpenalized: Terms = None, penalty_weights: PerColumn = None,
    penalty_groups: PerColumn = None, standardize: bool = True, freq_weights: Column = None,
    var_weights: Column = None, offset: Column = None, missing: Missing = None,
    subset: ArrayLike | None = None, eval_env: Namespace = 0, bounds: Limits = None,
) -> PenalizedQuantReg:  # fmt: skip
    """Build a penalized quantile regression from a formula.

    It models the quantile q of the response, such as its median, and not its mean. The fit minimizes
    the check loss exactly, and lambda does not depend on the units of the response.

    Parameters
    ----------
    $formula_and_data
    q : float, default 0.5
        The quantile, above 0 and below 1. The default is the median.
    $model_options
    $subset_and_eval_env
    $bounds

    Returns
    -------
    PenalizedQuantReg
        The model, not yet fitted. Call `PenalizedQuantReg.fit` next.

    See Also
    --------
    PenalizedQuantReg : The same model from arrays.

    Examples
    --------
    >>> import penreg
    >>> res = penreg.quantreg("lpsa ~ .", penreg.datasets.load("prostate"), q=0.75).fit("bic")
    >>> res.selected
    ['lcavol', 'svi']
    """
    return _from_caller(PenalizedQuantReg, **locals())
