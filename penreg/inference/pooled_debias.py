"""Debiasing of imputed data: each completed data set by itself, and then Rubin's rules."""

from collections.abc import Callable, Hashable, Iterator
from functools import cached_property, reduce

import numpy as np

from penreg._progress import Progress
from penreg._typing import Array, DesignMatrix
from penreg.inference import joint, rubin
from penreg.inference.debias import Debiaser, Method
from penreg.inference.findings import MOST_INFLUENCE_CELLS, Controls, Findings


class PooledDebiaser:
    """Has the methods of a `Debiaser`. `of_imputation` makes that of one completed data set."""

    def __init__(self, of_imputation: Callable[[int], Debiaser], count: int) -> None:
        self._of_imputation, self._count, self._first = of_imputation, count, of_imputation(0)
        self.sample, self.cov_spec = self._first.sample, self._first.cov_spec

    def _each(self) -> Iterator[Debiaser]:
        """One at a time, since each holds a copy of the data."""
        with Progress(self._count, "imputations") as progress:
            for number in range(self._count):
                yield self._of_imputation(number) if number else self._first
                progress.advance()

    @cached_property
    def _residual_df(self) -> float:
        """As R's mice counts them: the rows, or a Cox model's events, less the coefficients."""
        problem = self.sample.problem
        likelihood = problem.likelihood
        df = (
            likelihood.information_count()
            - likelihood.absorbed_df
            - likelihood.nuisance_df
            - len(problem.usable)
        )
        return df if problem.is_narrow and df > 0 else np.inf

    def _pooled(self, numbers: Array) -> rubin.Pooled:
        """From (m, 3, k): the estimates, their errors and their degrees of freedom."""
        return rubin.pooled(numbers[:, 0], numbers[:, 1], self._complete_df(numbers[:, 2]))

    def _complete_df(self, df: Array) -> Array:
        return np.minimum(df, self._residual_df).mean(axis=0)

    def findings(self, terms: dict[Hashable, Array], wanted: Array, method: Method | None) -> Findings:
        each = [debiaser.findings(terms, wanted, method) for debiaser in self._each()]
        numbers = np.array([found.numbers for found in each])
        pooled = self._pooled(numbers)
        findings = _merged(each, np.array(pooled[:3]))
        findings.fmi, findings.root = pooled.fmi, _root(each, findings)
        for name in each[0].tests:
            columns = terms[name][wanted[terms[name]]]
            findings.tests[name] = self._test(each, name, self.sample.in_every_eta(columns), findings.numbers)
        return findings

    def _test(
        self, each: list[Findings], name: Hashable, own: Array, numbers: Array
    ) -> tuple[float, int, float]:
        statistics, counts, df = np.array([found.tests[name] for found in each]).T
        estimates, errors, pooled_df = numbers[:, own]
        if len(own) == 1 and errors[0] > 0:
            return (estimates[0] / errors[0]) ** 2, 1, pooled_df[0]
        if not (errors > 0).all() or any(found.root is None for found in each):
            return rubin.combined_test(statistics, int(counts.max()), float(self._complete_df(df)))
        root = np.vstack([_covariance_root(found, own) for found in each])
        estimates = np.array([found.numbers[0, own] for found in each])
        return rubin.joint_test(estimates, root.T @ root / len(each), float(self._complete_df(df)))

    def noise(self) -> tuple[float, float]:
        variance, df = np.mean([debiaser.noise() for debiaser in self._each()], axis=0)
        return variance, df

    def predictions(self, X: DesignMatrix) -> Array:
        return np.column_stack(self._pooled(np.array([each.predictions(X).T for each in self._each()]))[:3])


def _covariance_root(found: Findings, columns: Array) -> Array:
    assert found.root is not None
    return found.root[:, np.searchsorted(found.with_errors, columns)] * found.numbers[1, columns]


def _root(each: list[Findings], pooled: Findings) -> Array | None:
    columns = pooled.with_errors
    if sum(np.inf if found.root is None else found.root.size for found in each) > MOST_INFLUENCE_CELLS:
        return None
    within = [_covariance_root(found, columns) / np.sqrt(len(each)) for found in each]
    between = rubin.between_root(np.array([found.numbers[0, columns] for found in each]))
    return joint.completed(np.vstack([*within, between]))


def _merged(each: list[Findings], numbers: Array) -> Findings:
    """With whatever any imputation met. Remarks hold each one's own figures, so the first stands for all."""
    first = each[0]
    merged = Findings(
        max((found.how for found in each), key=len), numbers, first.cov_label, notes=first.notes
    )
    merged.doubts = max((found.doubts for found in each), key=len)
    merged.shared_controls = reduce(np.union1d, (found.shared_controls for found in each))
    for name in dict.fromkeys(name for found in each for name in found.controls):
        kinds = zip(*(found.controls[name] for found in each if name in found.controls))
        merged.controls[name] = Controls(*(reduce(np.union1d, kind) for kind in kinds))
    for met in ("exact", "at_edge", "separating", "skipped", "leaking"):
        getattr(merged, met).update(*(getattr(found, met) for found in each))
    return merged
