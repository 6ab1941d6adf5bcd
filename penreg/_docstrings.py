"""Text that several docstrings share. Under `@filled`, a line `$name` stands for the entry of that name."""

import re
from functools import cache
from inspect import cleandoc
from string import Template
from typing import TypeVar

T = TypeVar("T")


def filled(target: T) -> T:
    if target.__doc__:  # python -OO leaves none
        target.__doc__ = Template(cleandoc(target.__doc__)).substitute(_entries())
    return target


@cache
def _entries() -> dict[str, str]:
    entries = {name: cleandoc(text) for name, text in _SHARED.items()}
    return entries | {
        "options_without_offset": _without("offset", entries["model_options"]),
        "estimator_options_without_intercept": _without("fit_intercept", entries["estimator_options"]),
    }


def _without(parameter: str, text: str) -> str:
    return re.sub(rf"^{parameter} : .*\n(    .*\n)+", "", text, flags=re.MULTILINE)


_SHARED = {
    "formula_and_data": """
        formula : str
            The response, a ``~`` and the terms, in patsy's syntax, as in
            ``"y ~ x + np.log(z) + C(group)"``. A ``.`` stands for every column that has no
            other job. Besides patsy's functions you may use ``np`` and ``poly``.
        data : data frame or dict
            The columns that the formula names: a pandas or polars frame, an Arrow table, or
            any other frame that narwhals reads. `penreg.Imputations` passes several completed frames.
            A Dask DataFrame is fitted where it lies, by a linear, generalized linear or Huber model.
    """,
    "subset_and_eval_env": """
        subset : array_like, optional
            The rows to use, as a boolean mask or as index labels. The default is all.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where to find the formula's names that are not columns of `data`. 0 is the
            caller's namespace, 1 that of the caller's caller, and so on. A dict is used as
            the namespace itself.
    """,
    "exog": """
        exog : array_like, data frame or sparse matrix
            The design matrix, of shape (n, p). No intercept is added, so include a constant
            column if you want one. Results are pandas objects if the input has labels, and
            arrays otherwise.
    """,
    "model_options": """
        penalty : str or Penalty, default "scad"
            One of "scad", "mcp", "lasso", "ridge", "elastic_net", "hard", "clipped_l1",
            "adaptive_lasso", "garrote" and "tcs". To set a penalty's parameters, pass an
            object, such as ``penreg.SCAD(a=3)`` or ``penreg.Lq(0.5)``.
        unpenalized : str or list, optional
            Terms or columns that stay in the model and are not shrunk, by name or, without a
            formula, by position. An intercept is never penalized.
        penalty_weights : dict or array_like, optional
            Column j is penalized at w_j times lambda. Give a dict from terms or columns to
            weights (the others get 1), or a weight for each column, with or without the
            intercept. The weights are never rescaled.
        penalty_groups : "terms", dict or array_like, optional
            Columns that are kept or dropped together. "terms" makes a group of each term of a
            formula, such as a factor or a spline. Otherwise give a dict from columns to group
            labels, or a label for each column, with None for a column on its own.
        standardize : bool, default True
            Whether the penalty acts on the columns scaled to variance 1. The coefficients are
            reported on the data's own scale either way.
        freq_weights : array_like or str, optional
            How often each row occurs; their sum is the sample size. Like every option
            with a value for each row, it may be an array, a Series (matched by its index) or the
            name of a column of the data.
        var_weights : array_like or str, optional
            Each row's precision, or its sampling weight. These do not change the sample size.
        offset : array_like or str, optional
            A known value for each row, which is added to the linear predictor.
        missing : {"drop", "raise", "impute"} or Impute, optional
            Whether a row with a missing value is left out, is an error, or has its predictors
            filled in by multiple imputation, whose options `penreg.Impute` sets. The default is
            "drop" with a formula, and "raise" with arrays.
    """,
    "bounds": """
        bounds : dict or pair, optional
            Limits on the coefficients, on the data's own scale: a dict from terms or columns to
            pairs ``(lower, upper)``, or one pair for all the predictors. None is no limit, so
            ``(0, None)`` forbids a negative effect. 0 must lie within the limits. A coefficient
            that ends at one is listed in the results' ``at_bound`` and has no standard error. The
            intercept and the columns of `penalty_groups` cannot have bounds.
    """,
    "absorb": """
        absorb : str, array_like, data frame or list of them, optional
            Fixed effects, which are projected out and never made into columns. Each is the name
            of a column or an index level, an interaction such as ``"state:year"``, or a label of
            any kind for each row. The fit is that with the effects as unpenalized indicators, and
            their degrees of freedom are counted. They replace the intercept, and ``.`` or a frame
            ``exog`` leaves their columns out. A column that they absorb gets the coefficient 0,
            with a warning.
    """,
    "family": """
        family : str or statsmodels family, default "gaussian"
            One of "gaussian", "binomial", "poisson", "gamma", "inverse_gaussian",
            "negative_binomial" (with alpha 1) and "tweedie" (with power 1.5), each with
            statsmodels' default link. For any other family or link, pass the statsmodels
            object.
    """,
    "exposure": """
        exposure : array_like or str, optional
            Each row's time or size at risk, for a model of rates. Its log is added to the
            linear predictor, so the link must be the log.
    """,
    "firth": """
        firth : bool, optional
            Whether to add Jeffreys' term to the log-likelihood (Firth's correction). It keeps
            the estimates finite under separation, where some columns predict part of the
            outcome perfectly. True adds it to every fit, and False to none. By default,
            ``fit()`` with ``lam="auto"`` adds it where it is needed. The term exists for
            binomial models with a link such as the logit or probit, for Poisson and negative
            binomial models with the log link, and for Cox models.
    """,
    "grouped": """
        grouped : bool, default True
            Whether a column is kept or dropped for all classes at once. Its coefficients then sum
            to 0 over the classes. With False, each class keeps its own columns, as in glmnet's
            default.
    """,
    "link": """
        link : {"logit", "probit", "cloglog", "loglog"}, default "logit"
            The distribution F. "logit" gives proportional odds, and "cloglog" proportional hazards.
    """,
    "robust_options": """
        M : {"huber", "lad"} or statsmodels norm, default "huber"
            The function rho. Huber's is quadratic for small residuals and linear for large
            ones. "lad" (least absolute deviations) is Fan and Li's smoothed absolute value.
        scale : float, optional
            The scale s, which stays fixed during the fit. The default is the median absolute
            residual of a Huber fit, divided by 0.6745.
    """,
    "cox_options": """
        status : array_like or str, optional
            1 or True for an event, and 0 or False for a censored time. By default every time
            is an event.
        strata : array_like, str or list of str, optional
            A label for each row, or the columns that hold the labels. Each stratum has its
            own baseline hazard.
        entry : array_like or str, optional
            The time of delayed entry. A row is at risk after its entry, up to and including
            its own time.
        ties : {"efron", "breslow"}, default "efron"
            The approximation to the partial likelihood where event times are tied.
    """,
    "model_attributes": """
        exog_names : list
            The names of the columns, in the order of the coefficients.
        endog_names : str
            The name of the response.
        formula : str
            The formula. A model that was built from arrays has no such attribute.
    """,
    "lams_and_method": """
        lams : array_like, optional
            The grid of lambdas. The default usually has 100 values. It runs from the empty
            model down to nearly the unpenalized fit or, where p >= n, to about a hundredth of
            its first value. Cross-validation may leave it early, but never a grid that you give.
        method : {"auto", "lqa", "cd", "onestep"}, default "auto"
            The algorithm: Fan and Li's local quadratic approximation (LQA), coordinate
            descent, or the one-step estimator, which expands the loss and the penalty once at
            the unpenalized fit. "auto" is LQA where p <= n/2 and p <= 200, and "cd" otherwise.
            But it is "onestep" for `penreg.PriorRule` and for `penreg.Lq` with q <= 1, and LQA
            for any other Lq and for a penalty of your own. A large lasso or elastic net takes
            "cd", which gives the same answer sooner. `penreg.TCS` has its own methods.
    """,
    "maxiter_and_tol": """
        maxiter : int, optional
            The most steps at one lambda; the default depends on the method. With LQA, a value
            k up to 20 gives Fan and Li's k-step estimator.
        tol : float, default 1e-6
            A fit has converged once its ``optimality``, the relative violation of the
            conditions for a minimum, is at most this.
    """,
    "covariance": """
        cov_type : str, default "sandwich"
            How the standard errors are estimated.

            - "sandwich" is Fan and Li's formula, which allows for unequal variances. It
              adapts to grouped binomial counts, small tables of counts and matched sets.
            - "HC0" is that formula, always with the rows as the observations.
            - "HC1" and "HC3" correct it for small samples. Cox, multinomial, ordinal and negative
              binomial models have no "HC3".
            - "nonrobust" is model-based.
            - "cluster" allows for correlation within groups of rows. Cross-validation and
              resampling then keep those groups whole too.
            - "HAC" is Newey and West's estimate, for rows in time order.
        cov_kwds : dict, optional
            The options of `cov_type`.

            - "cluster" needs "groups", a column's name or a label for each row. For two-way
              clusters give a list of two such, or a frame or array with two columns.
            - "HAC" takes "maxlags", by default ``4 * (n / 100)^(2/9)`` rounded down.
            - Both take "use_correction", a factor for small samples. It is on by default only
              for "cluster", and there not in a Cox model.
            - "nonrobust" takes "scale", except in those four models: the dispersion, or "X2"
              or "dev" to estimate it from Pearson's statistic or the deviance.
    """,
    "criterion": """
        criterion : {"bic", "aic", "ebic"}, default "bic"
            The information criterion to minimize. "ebic" is the extended BIC, which is
            stricter and suits many columns.
    """,
    "results_guide": """
        A model's ``fit`` returns it. These are the usual next steps:

        - Read it with `summary`, `plot`, `params` and `selected`.
        - Get intervals and p-values that allow for the selection from `debiased`.
        - See how firm the selection is with `bootstrap` and `stability_selection`.
        - Predict with `predict` and `get_prediction`.
        - Measure how well it predicts with `validate`, or on other rows with `evaluate`.
        - Remove the shrinkage with `refit`, and find influential rows with `get_influence`.
        - Keep it with `save`.

        A dropped coefficient is exactly 0, and its standard error is NaN. The standard errors,
        tests and intervals here (`bse`, `pvalues`, `conf_int`, `t_test` and so on) take the
        selection as given, so they overstate what is known about a small effect.
    """,
    "results_attributes": """
        lam : float
            The lambda of the fit; 0 if it has no penalty.
        penalty : Penalty or None
            The penalty, with the values that won if its parameters were tuned. None after
            best subset or stepwise selection, and after `refit`.
        method : str
            The algorithm: "lqa", "cd", "onestep", "tcs", "tcs_coordinatewise", "best_subset",
            "stepwise" or "refit".
        converged : bool or None
            Whether `optimality` is at most ``tol`` and the estimate is finite. None for
            coordinate-wise TCS, which minimizes no objective.
        optimality : float
            The largest violation of the conditions for a minimum, divided by the largest
            gradient at the empty model.
        n_iter : int
            The number of steps that the algorithm took at this lambda; 0 if its start was
            already the answer.
        notes : tuple of str
            The warnings and remarks about the fit, which the summary also prints.
        path : Path or None
            The fits along the grid of lambdas; None if no grid was searched.
        model : model
            The model that was fitted.
        nobs : float
            The number of observations, which is the sum of any ``freq_weights``.
        edf : float
            The effective degrees of freedom, in which a shrunken coefficient counts as less
            than one.
        df_model : float
            The number k of nonzero coefficients, less 1 for an intercept. Under a penalty
            that drops nothing, such as ridge, k is `edf`.
        df_resid : float
            ``nobs - k``.
        aic, bic : float
            ``-2 * llf + 2 * k`` and ``-2 * llf + k * log(n)``. Here n is `nobs`, or the number
            of events in a Cox model, or of independent trials for binomial counts.
        deviance, null_deviance : float
            Twice the summed loss of the fit, and of the model with at most an intercept.
        scale : float
            The dispersion: the residual variance of a linear model, and by default 1 for a
            binomial, Poisson or Cox model. In a robust model it is the scale s.
        cov_type : str
            The kind of standard errors.
        use_t : bool
            Whether tests and intervals use the t distribution rather than the normal.
    """,
    "new_rows": """
        exog : data frame, array_like or sparse matrix, optional
            The rows to predict: data for the formula or, without one, a design matrix. A
            frame's columns are matched by name. The default is the fitted rows.
        transform : bool, default True
            Whether to apply the formula to `exog`. With False, pass the design matrix itself.
        offset : float, array_like or str, optional
            The rows' offset. If the model took its offset from a column, the default is that
            column of `exog`. If it took an array, new rows need this argument.
        exposure : float, array_like or str, optional
            The rows' exposure, found in the same way. The model must have had one.
    """,
    "new_weights": """
        weights : float, array_like or str, optional
            The ``var_weights`` of the rows, for a linear model's interval for a new response. By
            default the fitted rows have their own, and other rows have 1.
    """,
    "seed_and_n_jobs": """
        seed : int, default 0
            The seed of the random draws. It gives the same result for any `n_jobs`.
        n_jobs : int, optional
            The number of joblib workers; -1 uses every core. The default is one, unless
            ``joblib.parallel_config`` says otherwise.
    """,
    "groups": """
        groups : array_like or str, optional
            A cluster label for each row, or the column that holds them. Whole clusters are
            then drawn, and any random folds keep them whole. A list of two gives two ways of
            clustering, each drawn by itself. The default is the clusters of a fit with
            ``cov_type="cluster"``, or the matched sets of a Cox model, or else single
            observations.
    """,
    "horizon": """
        horizon : float, optional
            In a Cox model, the time at which the Brier score and the calibration plot judge the
            predicted risks. The default is the median of the fitted event times.
    """,
    "exponentiate": """
        exponentiate : bool, optional
            Whether to show ``exp(coefficient)``, an odds, rate or hazard ratio, and give the
            interval for that. It needs a log, logit or complementary log-log link, or a Cox
            model, and is not for marginal effects. By default it is on only for Cox models.
    """,
    "digits_rows_and_title": """
        digits : int, default 3
            The number of decimals. A small number is never rounded to 0.
        max_rows : int or None, default 40
            A table with more rows than this shows only those that matter, such as the selected
            ones, and counts the rest. None shows them all.
        title : str, optional
            A title in place of the model's.
    """,
    "standardized": """
        standardized : bool, default False
            Whether to show each estimate per standard deviation of its column. The intercept
            is then left out.
    """,
    "labels": """
        labels : dict, optional
            Names to show in place of the terms' own, as in ``{"lwt": "Mother's weight"}``.
    """,
    "ax": """
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. The default is those of a new figure.
    """,
    "estimator_options": """
        penalty : str or Penalty, default "scad"
            One of "scad", "mcp", "lasso", "ridge", "elastic_net", "hard", "clipped_l1",
            "adaptive_lasso", "garrote" and "tcs", or an object such as ``penreg.Lq(0.5)``.
        lam : float, str, CV, Validation, PriorRule or Plugin, default "auto"
            Lambda, or the rule that chooses it: "gcv", "aic", "bic", "ebic", "cv", "plugin" or an
            object, as in `penreg.PenalizedOLS.fit`. "auto" is generalized cross-validation,
            or cross-validation where there are too few rows or events for that, or groups
            that would make it overfit.
        cv : int, array_like or splitter, default 5
            The folds, as `penreg.CV` takes them, for when "cv" or "auto" cross-validates.
        method : {"auto", "lqa", "cd", "onestep"}, default "auto"
            The algorithm, as in `penreg.PenalizedOLS.fit`.
        fit_intercept : bool, default True
            Whether to add an intercept, which is not penalized.
        standardize : bool, default True
            Whether the penalty acts on the features scaled to variance 1. The coefficients
            are reported on the features' own scale either way.
        penalty_weights : array_like or dict, optional
            Feature j is penalized at w_j times lambda, so a weight of 0 keeps it unshrunk.
            Give a weight for each feature, or a dict by the names of a frame's columns.
        penalty_groups : array_like or dict, optional
            A group label for each feature, or a dict by name. A group is kept or dropped
            whole, and None leaves a feature on its own.
        tol : float, default 1e-6
            The relative violation of the conditions for a minimum at which a fit has converged.
        n_jobs : int, optional
            How many cross-validation folds are fitted at once; -1 uses every core.
        bounds : dict or pair, optional
            Limits ``(lower, upper)`` on the coefficients, with None for no limit: one pair for all
            the features, or a dict by their names or positions. 0 must lie within them. A
            classifier of more than two unordered classes takes none.
    """,
    "estimator_coefficients": """
        coef_ : ndarray of shape (p,)
            The coefficients, with exactly 0 for a dropped feature.
        intercept_ : float
            The intercept; 0 if none was fitted.
    """,
    "estimator_attributes": """
        lam_ : float
            The lambda of the fit.
        results_ : PenalizedResults
            penreg's full results, with ``summary()`` and ``debiased()``.
        n_features_in_ : int
            The number of features, p.
        feature_names_in_ : ndarray
            Their names, if the fit was given a data frame with named columns.
    """,
    "sample_weight": """
        sample_weight : array_like of shape (n,), optional
            A weight of 0 or more for each row. If all are whole numbers they count repeated
            rows. Otherwise they are relative weights, which leave the sample size alone.
    """,
    "estimator_groups": """
        groups : array_like of shape (n,), optional
            A cluster label for each row. Random folds keep the clusters whole, a group splitter
            is given them, and ``results_`` has clustered standard errors.
    """,
}
