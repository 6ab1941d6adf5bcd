"""What every loss offers. CONTRIBUTING.md shows how to add one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
from statsmodels.genmod.families import links

from penreg._runs import runs
from penreg._typing import Array

Curvature = Literal["true", "working", "expected"]
NAMED: dict[str, type["Loss"]] = {}

# The working curvature stays above this share of the expected one, so that Newton steps descend.
_CURVATURE_FLOOR = 0.02
_CACHED_BYTES = 2**17  # a loss makes several passes, which are quicker over arrays that stay in the cache


class Columns(Protocol):
    """What a loss needs of a design matrix."""

    @property
    def storage(self) -> Any: ...

    def rows(self, rows: Array | slice) -> "Columns": ...

    def gram(self, weights: Array, columns: Array | None = None) -> Array: ...

    def take(self, columns: Array) -> "Columns": ...

    def transposed_times(self, rows: Array) -> Array: ...

    def dense(self, columns: Array | None = None) -> Array: ...

    def squared_norms(self, weights: Array) -> Array: ...

    def column_blocks(self, columns: Array | None = None) -> list[Array]: ...

    def quadratic_form(self, times: Callable[[Array], Array], columns: Array | None = None) -> Array: ...


class Likelihood:
    """Turns a mean loss into a deviance or a log-likelihood. Solvers and criteria see no more of a loss."""

    quadratic = False
    convex = True
    has_row_terms = True  # each row's term depends on its own eta alone, unlike a profiled or partial one's
    has_baseline = False  # something of its own takes the intercept's place, so eta has no level
    has_risk_sets = False
    has_classes = False  # y numbers the classes or the grades
    estimates_dispersion = False
    shifts_with_eta = False  # adding a constant to both y and eta changes nothing
    can_separate = True  # it may keep falling forever along some direction
    has_exact_hessian = True
    has_walls = False  # it is far steeper across some directions than along the others
    has_jeffreys = False
    is_robust = False
    scale: float | None = None  # the fixed scale of a robust loss
    absorbed_df = 0  # what fixed effects have taken from the rows; `n_params` here never includes it
    etas_per_row = 1  # the linear predictors that the data can tell apart
    nuisance_df = 0  # nor does it include the parameters that are profiled out, such as thresholds

    nobs: float  # the sum of the frequency weights
    total: float  # the sum of all the weights
    weight_scale: float  # the mean variance weight, which is divided out so that its units change no choice

    @property
    def net_nobs(self) -> float:
        """The observations that are left for the columns."""
        return self.nobs - self.absorbed_df

    @property
    def knows_dispersion(self) -> bool:
        return not (self.estimates_dispersion or self.shifts_with_eta)

    @property
    def is_plainly_convex(self) -> bool:
        """Convex, and with no term added for the solvers."""
        return self.convex and not (self.has_walls or self.has_jeffreys)

    @property
    def has_unknown_totals(self) -> bool:
        """Whether the response is shares, and their numbers of trials were not given."""
        return False

    @property
    def has_events(self) -> bool:
        """Whether the outcome is all or nothing."""
        return self.event_count() is not None

    def event_count(self) -> float | None:
        """How much such an outcome tells: the number of events, or of rows outside the commonest class."""
        return None

    def per_residual_df(self, amount: float, n_params: float) -> float:
        return float(amount / (self.net_nobs - n_params)) if self.net_nobs > n_params else np.nan

    def deviance(self, value: Array) -> Array:
        return 2 * self.total * np.maximum(value, 0.0)

    def misfit(self, value: Array) -> Array:
        """Minus twice the log-likelihood up to a constant, with an unknown dispersion profiled out."""
        deviance = self.deviance(value)
        if self.estimates_dispersion:
            return self.nobs * np.log(np.maximum(deviance, 1e-300) / self.nobs)
        return deviance / self.weight_scale

    def apparent_error(self, value: Array) -> Array:
        """What GCV divides by (1 - edf / n)^2."""
        return self.deviance(value) / self.nobs

    def likelihood_scale(self, value: float) -> float:
        """The dispersion that turns the loss into minus a log-likelihood: its maximum likelihood estimate."""
        if self.estimates_dispersion:
            return float(self.deviance(np.asarray(value))) / self.nobs
        return self.weight_scale

    def information_count(self) -> float:
        """The n of BIC."""
        return self.nobs


class Loss(Likelihood, ABC):
    """The weighted mean of a loss over the rows, as a function of eta = X b.

    `eta` has the shape (n,) or (fits, n), and the offset is added here. `freq` counts repeated rows, and
    `var_weights` holds every other weight, binomial `trials` included. All weights are positive.
    """

    name: ClassVar[str]  # a loss that sets it is fitted by `glm(family=name)`
    link: links.Link = links.Identity()  # from the mean of y to eta
    has_single_precision = False  # whether its formulas hold up in `in_single_precision`
    _row_arrays: tuple[str, ...] = ("y", "freq", "var_weights", "offset", "trials")

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            NAMED[cls.name] = cls

    def __init__(
        self, y: Array, freq: Array | None = None, var_weights: Array | None = None,
        offset: Array | None = None, trials: Array | None = None,
    ) -> None:  # fmt: skip
        self.y, self.offset, self.trials = y, offset, trials
        self.freq = np.ones(len(y)) if freq is None else freq
        self.var_weights = np.ones(len(y)) if var_weights is None else var_weights
        self._prepare()

    def __copy__(self) -> Self:
        """The default takes several times as long, and a loss is copied for every run of rows."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def _prepare(self) -> None:
        """Derive whatever depends on the rows."""
        weights = self.freq * self.var_weights
        self.total = float(weights.sum())
        self.weights = weights / self.total
        self.nobs = float(self.freq.sum())
        if abs(self.nobs - round(self.nobs)) < 1e-12 * self.nobs:  # as the shares of stacked rows add up
            self.nobs = float(round(self.nobs))
        self.weight_scale = self.total / (
            self.nobs if self.trials is None else float(self.freq @ self.trials)
        )

    @property
    def plain(self) -> "Loss":
        """Without any term that was added for the solvers."""
        return self

    def edges(self) -> tuple[Array, Array, float] | None:
        """Where each row's eta can reach the end of the link's range at a finite loss, and a typical eta."""
        return None

    def rows_at_edge(self, eta: Array) -> Array:
        return np.zeros(0, dtype=int)

    def take(self, rows: Array, freq: Array | None = None) -> Self:
        """The same loss on some of the rows, with new counts if `freq` is given."""
        part = copy.copy(self)
        for name in self._row_arrays:
            values = getattr(self, name)
            setattr(part, name, None if values is None else values[rows])
        if freq is not None:
            part.freq = freq
        part._prepare()
        return part

    def in_single_precision(self) -> Self:
        single = copy.copy(self)
        for name, values in vars(self).items():
            if isinstance(values, np.ndarray) and values.dtype == float:
                setattr(single, name, values.astype(np.float32))
        return single

    def shifted(self, shift: float) -> Self:
        moved = copy.copy(self)
        moved.y = self.y - shift
        return moved

    @property
    def has_counts(self) -> bool:
        return bool((self.y == self.y.round()).all())

    @property
    def weights_count_trials(self) -> bool:
        """Whether they, and the successes that they imply, are whole numbers."""
        counts = np.array([self.var_weights, self.var_weights * self.y])
        return np.allclose(counts, counts.round(), rtol=0, atol=1e-6)

    @property
    def row_arguments(self) -> dict[str, Array | None]:
        """What another loss of the same rows needs."""
        return {"freq": self.freq, "var_weights": self.var_weights, "offset": self.offset}

    @property
    def net_y(self) -> Array:
        return self.y if self.offset is None else self.y - self.offset

    def fixed_at(self, eta: Array) -> "Loss":
        """With any nuisance parameter that hardly bears on the coefficients taken as known, from this fit."""
        return self

    def from_start(self, eta: Array) -> Self:
        """The same loss, with `eta` added to the offset."""
        moved = copy.copy(self)
        moved.offset = self.with_offset(eta)
        return moved

    def with_offset(self, eta: Array) -> Array:
        return eta if self.offset is None else eta + self.offset

    @abstractmethod
    def row_loss(self, eta: Array) -> tuple[Array, Array]:
        """Each row's loss and its derivative, unweighted; here `eta` includes the offset."""

    @abstractmethod
    def row_curvature(self, eta: Array) -> tuple[Array, Array]:
        """Each row's second derivative, and its expectation under the model, which is never negative."""

    def initial_eta(self) -> float:
        """A constant eta near the empty model's."""
        with np.errstate(all="ignore"):
            eta = float(self.link(np.array([self.weights @ self.y]))[0])
        return eta - (0.0 if self.offset is None else float(self.weights @ self.offset))

    def evaluate(self, eta: Array) -> tuple[Array, Array]:
        """The mean loss, not finite outside the link's domain, and its gradient in eta."""
        step = max(1, _CACHED_BYTES // (eta.itemsize * eta.shape[-1]))
        if eta.ndim == 1 or len(eta) <= step:
            with np.errstate(all="ignore"):
                value, slope = self.row_loss(self.with_offset(eta))
                return value @ self.weights, slope * self.weights
        values, gradients = np.empty(len(eta)), np.empty(eta.shape, eta.dtype)
        for part in runs(len(eta), step):
            values[part], gradients[part] = self.evaluate(eta[part])
        return values, gradients

    def curvature(self, eta: Array, kind: Curvature = "working") -> Array:
        """The weighted second derivative of each row."""
        with np.errstate(all="ignore"):
            true, expected = self.row_curvature(self.with_offset(eta))
        if kind == "working" and true is not expected:
            return np.maximum(true, _CURVATURE_FLOOR * expected) * self.weights
        return (expected if kind == "expected" else true) * self.weights

    def hessian(
        self, X: Columns, eta: Array, kind: Curvature = "working", columns: Array | None = None
    ) -> Array:
        return X.gram(self.curvature(eta, kind), columns)

    def hessians(self, Z: Array, products: Array, eta: Array) -> Array:
        """The working ones of several fits in a small dense `Z`, whose rows have these outer `products`."""
        return (self.curvature(eta) @ products).reshape(len(eta), Z.shape[1], Z.shape[1])

    def hessian_root(self, Z: Array, eta: Array) -> Array:
        """R with R'R the working Hessian in the dense columns `Z`, and no more rows than the data."""
        return Z * np.sqrt(self.curvature(eta))[:, None]

    def fisher_gradient(self, Z: Array, eta: Array) -> Array:
        """The gradient in eta of the trace of the expected Hessian in the dense columns `Z`."""
        return self.information(eta) * np.vecdot(Z, Z) * self.log_information_derivatives(eta)[0]

    def log_information_derivatives(self, eta: Array) -> tuple[Array, Array]:
        """The first two, in each row's eta; by differences, for a link with no formula of its own."""
        step = 1e-4
        with np.errstate(all="ignore"):
            below, at, above = (np.log(self.information(eta + shift)) for shift in (-step, 0.0, step))
            first, second = (above - below) / (2 * step), (above - 2 * at + below) / step**2
        return np.where(np.isfinite(first), first, 0.0), np.where(np.isfinite(second), second, 0.0)

    def identifying_gram(self, X: Columns, columns: Array | None = None) -> Array:
        """A matrix whose null space holds the changes in the coefficients that the loss cannot see."""
        return X.gram(self.weights, columns)

    def scores(self, Z: Array, eta: Array) -> Array:
        """Each row's share of the gradient in b, for the dense columns `Z` (n, k)."""
        return self.evaluate(eta)[1][:, None] * Z

    def information(self, eta: Array) -> Array:
        """Row weights whose Gram matrix, times the dispersion, is the model's variance of the score."""
        return self.curvature(eta, "expected")

    def information_times(self, changes: Array, eta: Array) -> Array:
        """The information in eta, an (n, n) matrix that is never formed, times the `changes` (m, n)."""
        return changes * self.information(eta)

    def bias_pull(self, X: Columns, eta: Array, variances: Array) -> Array:
        """Times minus half the estimates' covariance, their first-order bias. `variances` are n var(eta)."""
        link, shifted = self.link, self.with_offset(eta)
        with np.errstate(all="ignore"):
            bend = np.nan_to_num(
                link.inverse_deriv2(shifted) / link.inverse_deriv(shifted), posinf=0, neginf=0
            )
        return X.transposed_times(self.information(eta) * variances * bend)

    def pearson(self, eta: Array, n_params: float) -> float:
        """Pearson's estimate of the dispersion."""
        return self.pearson_from(self.pearson_sums(eta), n_params)

    def pearson_sums(self, eta: Array) -> Array:
        """All that it needs of the rows."""
        slope, expected = self.evaluate(eta)[1], self.curvature(eta, "expected")
        return np.divide(slope**2, expected, out=np.zeros_like(slope), where=expected > 0).sum(keepdims=True)

    def pearson_from(self, sums: Array, n_params: float) -> float:
        return self.per_residual_df(self.total * sums[0], n_params)

    def dispersion_at(self, eta: Array, n_params: float) -> float:
        """The dispersion that `log_likelihood` takes at this fit."""
        return 1.0 if self.knows_dispersion else self.likelihood_scale(float(self.evaluate(eta)[0]))

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        """Up to a constant, unless a subclass knows it."""
        return float(-0.5 * self.misfit(self.evaluate(eta)[0]))

    def events(self) -> Array | None:
        """Which rows are events, where the outcome is all or nothing and so can be separated."""
        return None

    def classes(self) -> Array | None:
        """A whole number for each row's kind of outcome, of which every fold should have its share."""
        kinds = self.y if self.has_classes else self.events()
        return None if kinds is None else kinds.astype(int)

    def event_count(self) -> float | None:
        if (classes := self.classes()) is None:
            return None
        counts = np.bincount(classes, self.freq, minlength=2)
        return float(counts[1] if self.has_risk_sets else np.sort(counts)[:-1].sum())


class LogProbabilityLoss(Loss):
    """Each row's loss is minus the log of its probability, with no dispersion to divide by."""

    def apparent_error(self, value: Array) -> Array:
        """The deviance is no sum of squares; this is what GCV has in its place in a normal model."""
        return np.exp(self.misfit(value) / self.nobs)

    def log_likelihood(self, eta: Array, n_params: float) -> float:
        return float(-self.total * self.evaluate(eta)[0])
