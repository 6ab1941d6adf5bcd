"""`Imputations`: frames that were completed elsewhere, and the checks that they belong together."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array, Frame
from penreg.design import columns

_BY_CHANCE = 1e-3  # a pattern that imputation would give more seldom than this is suspect
_MOST_IMPUTED, _LEAST_REORDERED = 0.9, 20  # a share of a column's rows, and a number of its distinct values


class Imputations:
    """Several completions of one data frame, to pass to a model as its ``data``.

    Use it for multiple imputations made elsewhere, as by R's mice. One selection serves all the
    frames, and ``debiased()`` pools them by Rubin's rules. The imputation should have used the
    response and all of the model's variables. A model that is built from arrays takes this object
    as its ``exog``.

    Parameters
    ----------
    frames : iterable of data frames
        At least two, with the same columns and the same index. They may differ only where a value
        was imputed. They are copied, and never changed.
    original : data frame, optional
        The data before the imputation, with their gaps. Every observed value is then checked in
        every frame. Without it, the cells in which the frames differ are taken to be the imputed ones.
        It may have further rows, if its index tells them apart.

    Attributes
    ----------
    frames : list of pandas.DataFrame
        The frames, with their rows and columns in the order of the first.

    See Also
    --------
    Impute : Let the model impute.

    Examples
    --------
    Here penreg itself makes the frames:

    >>> import penreg
    >>> pbc, formula = penreg.datasets.load("pbc"), "albumin ~ age + np.log(copper)"
    >>> frames = penreg.ols(formula, pbc, missing="impute").imputed_frames()
    >>> res = penreg.ols(formula, penreg.Imputations(frames, original=pbc)).fit()
    >>> res.nobs
    418.0
    """

    def __init__(self, frames: Iterable[Frame], original: Frame = None) -> None:
        frames = frames.values() if isinstance(frames, Mapping) else frames
        if isinstance(columns.to_pandas(frames), pd.DataFrame | str) or not isinstance(frames, Iterable):
            raise TypeError(
                "frames must be a list of data frames. Split one long frame first, as in "
                "[part.set_index('.id') for _, part in long.groupby('.imp')]."
            )
        # Each is copied as it comes, since an imputer may hand out one frame again and again.
        copies = [columns.as_frame(each, f"frames[{k}]").copy() for k, each in enumerate(frames)]
        if len(copies) < 2:
            raise ValueError(
                f"Imputations needs at least two frames, not {len(copies)}: a single one cannot show how "
                "uncertain the imputed values are."
            )
        self.frames = [_like(copies[0], each, f"frames[{k}]") for k, each in enumerate(copies)]
        self._original = None
        if original is not None:
            original = columns.as_frame(original, "original")
            if original.index.is_unique and len(original) > len(copies[0]):  # a model may have dropped some
                original = original[original.index.isin(copies[0].index)]
            shared = [name for name in copies[0].columns if name in original]
            self._original = _like(copies[0][shared], original[shared], "original").copy()

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return iter(self.frames)

    def __repr__(self) -> str:
        return f"<Imputations: {len(self)} frames of {len(self.frames[0])} rows>"

    @cached_property
    def _unequal(self) -> set[Hashable]:
        """The columns that may differ between the frames, or from the original. Most need no closer look."""
        first, found = self.frames[0], set()
        for other in [*self.frames[1:], *([] if self._original is None else [self._original])]:
            own = first if other.shape == first.shape else first[other.columns]
            is_float = (own.dtypes == np.float64).to_numpy() & (other.dtypes == np.float64).to_numpy()
            one, two = (each.iloc[:, is_float].to_numpy().view(np.int64) for each in (own, other))
            found.update(own.columns[is_float][(one != two).any(axis=0)])
            found.update(name for name in own.columns[~is_float] if not own[name].equals(other[name]))
        return found

    @cached_property
    def _differences(self) -> dict[Hashable, Array]:
        return {name: differ([each[name] for each in self.frames]) for name in self._unequal}

    def _as_observed(self) -> pd.DataFrame:
        """The first frame with gaps where the others differ, so that no imputed label is taken as known."""
        first = self.frames[0].copy(deep=False)
        for name, marks in self._differences.items():
            first[name] = first[name].mask(marks)
        return first

    def _imputed_in(self, name: Hashable, rows: Array) -> tuple[Array, list[str]]:
        """Which of these rows of a column were imputed, and any doubts that only such ones differ."""
        versions = [each[name] for each in self.frames]
        if not np.array_equal(rows, np.arange(len(versions[0]))):
            versions = [each.iloc[rows] for each in versions]
        if self._original is not None and name in self._original:
            given = self._original[name].iloc[rows]
            for k, each in enumerate(versions):
                if (is_changed := differ([each, given]) & given.notna().to_numpy()).any():
                    raise ValueError(
                        f"frames[{k}] differs from the original in the observed value of {name!r} in "
                        f"{_rows_named(given, is_changed)}. Only gaps may be filled. Are the rows in order?"
                    )
            return given.isna().to_numpy() & versions[0].notna().to_numpy(), []
        is_imputed, numbers = self._differences[name][rows], _comparable(versions)
        cells = numbers.compress(is_imputed, axis=1)
        if is_imputed.all() or _is_reordered(cells):
            how = "every row" if is_imputed.all() else "the order of its values"
            raise ValueError(
                f"The frames differ in {name!r} in {how}, which imputation does not explain. Check that they "
                "hold the same rows in the same order, or leave that column out of the model."
            )
        return is_imputed, _doubts(name, versions[0], cells, numbers[0][~is_imputed], is_imputed)


def _comparable(versions: list[pd.Series]) -> Array:
    """A row of numbers for each version of a column, with NaN for a gap."""
    versions = [columns.plain(each) for each in versions]
    if all(columns.is_plain_number(each.dtype) for each in versions):
        return np.array([each.to_numpy(float) for each in versions])
    codes = pd.factorize(np.concatenate([each.to_numpy(object) for each in versions]))[0]
    return np.where(codes < 0, np.nan, codes).reshape(len(versions), -1)


def differ(versions: list[pd.Series]) -> Array:
    """In which rows. Numbers may be off by the rounding of a text file, and two gaps are the same."""
    first, others = (numbers := _comparable(versions))[0], numbers[1:]
    marks = (others != first).any(axis=0)
    rows = np.flatnonzero(marks)
    for other in others:  # the first of them settles nearly every row
        rows = rows[np.isclose(other[rows], first[rows], 1e-14, 0, True)]
    marks[rows] = False
    return marks


def _is_reordered(cells: Array) -> bool:
    """Whether some frame has the very values of the first, in other rows; too many to be so by chance."""
    for other in cells[1:]:
        moved = other != cells[0]
        own = np.sort(cells[0, moved])
        if np.array_equal(own, np.sort(other[moved])) and np.count_nonzero(np.diff(own)) >= _LEAST_REORDERED:
            return True
    return False


def _rows_named(column: pd.Series, marks: Array) -> str:
    return f"row{'s' * int(marks.sum() > 1)} {listing(column.index[marks].tolist(), 3)}"


def _like(first: pd.DataFrame, frame: pd.DataFrame, what: str) -> pd.DataFrame:
    """With the rows and columns of the first frame."""
    if len(odd := first.columns.symmetric_difference(frame.columns, sort=False)):
        raise ValueError(f"Only one of frames[0] and {what} has {listing(odd)}; give them the same columns.")
    if len(frame) != len(first):
        raise ValueError(
            f"{what} has {len(frame)} rows but frames[0] has {len(first)}; give them the same rows."
        )
    if not frame.index.equals(first.index):
        if not (first.index.is_unique and frame.index.is_unique and frame.index.isin(first.index).all()):
            raise ValueError(
                f"The index of {what} differs from that of frames[0], so their rows cannot be matched. Make "
                "their identifier the index or, if they are in the same order, use reset_index(drop=True)."
            )
        frame = frame.loc[first.index]
    return frame[first.columns]


def _look_changed(cells: Array, known: Array) -> Array:
    """Marks the `cells` (frames, k) that look like an observed value which was changed in one frame.

    All the other frames agree there. They may do so by chance on a value that other rows have, as matching
    gives, but hardly on a new one, and the odd frame is not always the same one.
    """
    usual = np.sort(cells, axis=0)[1]
    is_odd = cells != usual
    if len(cells) < 3 or not (has_one := is_odd.sum(axis=0) == 1).any():
        return np.zeros(len(usual), dtype=bool)
    if np.count_nonzero(is_odd.any(axis=1)) == 1 and len(cells) ** (1.0 - len(usual)) < _BY_CHANCE:
        return has_one
    values = np.unique(known[~np.isnan(known)])
    is_new = (
        ~np.isin(usual, values) & (values.min(initial=np.inf) < usual) & (usual < values.max(initial=-np.inf))
    )
    return has_one & is_new & (len(values) > len(known) / 2)


def _doubts(name: Hashable, column: pd.Series, cells: Array, known: Array, is_imputed: Array) -> list[str]:
    if is_imputed.mean() > _MOST_IMPUTED:
        return [
            f"The frames differ in {name!r} in {is_imputed.mean():.0%} of the rows. Unless so many values "
            "were missing, check that the rows are in the same order."
        ]
    marks = is_imputed.copy()
    marks[is_imputed] = _look_changed(cells, known)
    return [
        f"One frame differs from all the others in {name!r}, in {_rows_named(column, marks)}. That looks "
        "like an observed value that was changed, but it is taken as an imputed one. Imputations(frames, "
        "original=...) checks it."
    ] * bool(marks.any())
