"""Debiased multinomial coefficients where the fit of all columns will not do.

Given that a row is in one of two classes, the model is a logistic one in the contrast of their
coefficients (Begg and Gray, 1984). So each class is set against the largest, and debiased as any logistic
model is. The rows' influences then link the pairs, which share the rows of that largest class.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from penreg._typing import Array
from penreg.inference import joint
from penreg.inference.covariance import CovarianceSpec, wald_statistic
from penreg.inference.debias import Debiaser
from penreg.inference.findings import Controls, Findings
from penreg.objective.base import Dependence
from penreg.tuning.class_sample import ClassSample

_INFLUENCE_CELLS = 2**24  # of the columns that are debiased at once


class _Pair(Debiaser):
    is_alone = False

    def __init__(self, sample: ClassSample, other: int, cov_spec: CovarianceSpec) -> None:
        y = sample.raw_loss.y
        self.rows = np.flatnonzero((y == other) | (y == sample.ranking[0]))
        clusters, crossed = (
            None if way is None else np.unique(way[self.rows], return_inverse=True)[1]
            for way in (cov_spec.clusters, cov_spec.crossed)
        )
        within = replace(
            cov_spec, clusters=clusters, crossed=crossed, maxlags=min(cov_spec.maxlags, len(self.rows) - 1)
        )
        super().__init__(sample.logistic(y == other, self.rows), within, remedies_separation=True)


class ClassPairs:
    def __init__(self, sample: ClassSample, cov_spec: CovarianceSpec) -> None:
        self.sample, self.cov_spec = sample, cov_spec
        self._pairs = [_Pair(sample, other, cov_spec) for other in sample.ranking[1:]]
        # From the contrasts to coefficients that sum to 0, in the order of the classes.
        count = len(sample.ranking)
        self._centring = (np.eye(count) - 1 / count)[:, sample.ranking[1:]]

    def findings(self, terms: dict[Hashable, Array], wanted: Array) -> Findings:
        findings = Findings.empty("pairs of classes", len(wanted) * len(self._centring))
        sizes = np.cumsum([np.count_nonzero(wanted[columns]) for columns in terms.values()])
        chunk_of, hows = sizes * len(self.sample.rows) * len(self._pairs) // _INFLUENCE_CELLS, set()
        for chunk in np.unique(chunk_of):
            some = {name: terms[name] for name, own in zip(terms, chunk_of) if own == chunk}
            parts = [pair.default.findings(some, wanted) for pair in self._pairs]
            for name, columns in some.items():
                self._add(findings, parts, name, columns[wanted[columns]])
            hows |= {part.how for part in parts}
            _gather_remarks(findings, parts, with_notes=chunk == chunk_of[0])
        findings.notes.insert(
            0,
            "The classes are too small, or too well separated, for one fit of all columns. So each was set "
            "against the largest in a logistic model, and debiased by the "
            f"{' or the '.join(sorted(hows))}.",
        )
        findings.how += ", with Jeffreys' term" * bool(findings.separating)
        return findings

    def _influence(self, parts: list[Findings], columns: Array) -> Array:
        """(n, pairs, columns), scaled so that `joint.linked` rows give each estimate its own error."""
        influence = np.zeros((len(self.sample.rows), len(parts), len(columns)))
        for k, (pair, part) in enumerate(zip(self._pairs, parts)):
            assert part.influence is not None
            for place, j in enumerate(columns):
                influence[pair.rows, k, place] = np.nan_to_num(part.influence.get(j, 0.0))
        lengths = np.linalg.norm(self._independent(influence), axis=0)
        errors = np.array([part.numbers[1, columns] for part in parts])
        return influence * errors / np.where(lengths > 0, lengths, np.nan)

    def _independent(self, influence: Array) -> Array:
        dependence, table = self.cov_spec.dependence, influence.reshape(len(influence), -1)
        ways = [Dependence(way) for way in dependence.ways[:2]] or [dependence]
        rows = np.vstack([way.independent_rows(table, self.sample.raw_loss.freq) for way in ways])
        return rows.reshape(len(rows), *influence.shape[1:])

    def _add(self, findings: Findings, parts: list[Findings], name: Hashable, columns: Array) -> None:
        estimates, errors, df = np.array([part.numbers[:, columns] for part in parts]).transpose(1, 0, 2)
        influence = self._influence(parts, columns)
        root, centring = self._independent(influence), self._centring
        shares = (centring[:, None, :] * errors.T) ** 2
        blended = [joint.blended_df(shares[:, place], df[:, place]) for place in range(len(columns))]
        coefficients = self.sample.in_every_eta(columns)
        numbers = [centring @ estimates, np.linalg.norm(centring @ root, axis=0), np.transpose(blended)]
        findings.numbers[:, coefficients] = np.reshape(numbers, (3, -1))
        findings.keep_influence(coefficients, (centring @ influence).reshape(len(influence), -1))
        is_known = np.isfinite(estimates).all(axis=0)
        root = root[..., is_known].reshape(len(root), -1)
        statistic, count = wald_statistic(estimates[:, is_known].ravel(), root.T @ root)
        findings.tests[name] = statistic, count or len(columns), df[:, is_known].min(initial=np.inf)
        if chosen := [part.controls[name] for part in parts if name in part.controls]:
            findings.controls[name] = Controls(*(np.unique(np.concatenate(each)) for each in zip(*chosen)))


def _gather_remarks(findings: Findings, parts: list[Findings], with_notes: bool) -> None:
    for part in parts:
        findings.shared_controls = np.union1d(findings.shared_controls, part.shared_controls)
        findings.exact |= part.exact
        findings.separating |= part.separating
        findings.leaking |= part.leaking
    if with_notes:
        findings.notes += dict.fromkeys(note for part in parts for note in part.notes)
        findings.doubts += dict.fromkeys(doubt for part in parts for doubt in part.doubts)
