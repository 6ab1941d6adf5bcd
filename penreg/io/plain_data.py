"""Values as JSON plus arrays. Nothing in this form refers to penreg's private classes."""

import datetime
import decimal
import inspect
import sys
import types
import uuid
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._typing import Array
from penreg.design.formula.outside import Importable
from penreg.io import saved_objects
from penreg.penalties import Penalty
from penreg.storage import coded

_TEXTUAL: dict[str, tuple[type, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (pd.Timedelta, pd.Timedelta),
    "uuid": (uuid.UUID, uuid.UUID),
    "fraction": (Fraction, Fraction),
    "complex": (complex, complex),
}
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "set": set, "frozenset": frozenset}


class UnsavableError(ValueError):
    pass


def _address(thing: Any) -> str:
    """Where another process can import a function or class from."""
    name = getattr(thing, "__qualname__", getattr(thing, "__name__", ""))
    for module in (getattr(thing, "__module__", None), "numpy", "scipy.special"):
        if (
            module in sys.modules
            and module != "__main__"
            and getattr(sys.modules[module], name, None) is thing
        ):
            return f"{module}:{name}"
    raise UnsavableError(
        f"{name or type(thing).__name__!r} cannot be imported by another process, since it is not defined at "
        "the top level of a module"
    )


class Encoder:
    """Given a list as `attached`, it puts there what is not plain data, for a pickler to deal with."""

    def __init__(self, attached: list[Any] | None = None) -> None:
        self.arrays: list[Array] = []
        self.attached = attached

    def encode(self, value: Any) -> Any:
        """JSON's own values stay as they are; everything else becomes {kind: contents}."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, str, float):
            return value
        if type(value) is list:
            return [self.encode(each) for each in value]
        if type(value) is dict:
            return {"dict": [[self.encode(key), self.encode(each)] for key, each in value.items()]}
        if type(value) in _COLLECTIONS.values():
            return {type(value).__name__: self.encode(list(value))}
        if type(value) is bytes:
            return {"bytes": value.hex()}
        try:
            return self._numbers(value) or self._pandas(value) or self._object(value)
        except UnsavableError:
            if self.attached is None:
                raise
            self.attached.append(value)
            return {"attached": len(self.attached) - 1}

    def _numbers(self, value: Any) -> Any:
        if sparse.issparse(value):
            return {"csc": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, coded.CodedMatrix):
            terms = [[term.codes, term.count, term.values] for term in value.terms]
            return {"coded": self.encode([value.numbers, terms, value.coding.tocsc()])}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"objects": self.encode([value.ravel().tolist(), value.shape])}
        if isinstance(value, np.ndarray):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        return {"range": [value.start, value.stop, value.step]} if isinstance(value, range) else None

    def _pandas(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | datetime.timedelta | np.timedelta64):
            value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
        if value is pd.NA or value is pd.NaT:
            return {"missing": str(value)}
        if isinstance(value, pd.RangeIndex):
            return {"index": self.encode([range(value.start, value.stop, value.step), value.name])}
        if isinstance(value, pd.MultiIndex):
            return {"multi_index": self.encode([value.get_level_values(j) for j in range(value.nlevels)])}
        if isinstance(value, pd.Index):
            return {
                "index": self.encode(
                    [value.to_numpy() if isinstance(value.dtype, np.dtype) else value.tolist(), value.name]
                )
            }
        if isinstance(value, pd.Series):
            return {"series": self.encode([value.to_numpy(), value.index, value.name])}
        if isinstance(value, pd.DataFrame):
            return {"frame": self.encode([value.to_numpy(), value.index, value.columns])}
        if isinstance(value, pd.Timestamp):
            return {
                "timestamp": [value.isoformat(), getattr(value.tz, "key", getattr(value.tz, "zone", None))]
            }
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if isinstance(value, pd.Period):
            return {"period": [str(value), value.freqstr]}
        return next(
            ({name: str(value)} for name, (kind, _) in _TEXTUAL.items() if isinstance(value, kind)), None
        )

    def _object(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, Importable):
            return {"import": value.address}
        if isinstance(value, types.ModuleType) and value.__name__ != "__main__":
            return {"import": value.__name__}
        if inspect.isroutine(value) or isinstance(value, type | np.ufunc) or hasattr(value, "__wrapped__"):
            return {"import": _address(value)}
        if (call := saved_objects.constructor_of(value)) is not None:
            return {"call": self.encode(list(call))}
        if saved_objects.is_contrast(value):
            return {"contrast": [kind.__name__, self.encode(vars(value))]}
        if isinstance(value, Penalty):
            return {"object": [_address(kind), self.encode(vars(value))]}
        if (distribution := saved_objects.distribution_of(value)) is not None:
            return {"distribution": self.encode(distribution)}
        raise UnsavableError(f"an object of the class {kind.__name__} is not plain data")


def decode(value: Any, arrays: Callable[[int], Array], attached: Sequence[Any] = ()) -> Any:
    """`arrays(i)` gives the i-th array."""
    if isinstance(value, list):
        return [decode(each, arrays, attached) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, inside),) = value.items()
    if kind in ("array", "attached"):
        return arrays(inside) if kind == "array" else attached[inside]
    return _BUILDERS[kind](decode(inside, arrays, attached))


def _sparse(parts: list[Any]) -> Any:
    matrix = sparse.csc_array(tuple(parts[:3]), shape=parts[3])
    matrix.check_format(full_check=True)  # an index out of range would be read without a check
    return matrix


_BUILDERS: dict[str, Any] = {
    **_COLLECTIONS,
    **{name: parse for name, (_, parse) in _TEXTUAL.items()},
    "dict": dict,
    "range": lambda parts: range(*parts),
    "csc": _sparse,
    "coded": lambda parts: coded.checked(parts[0], [coded.Cells(*term) for term in parts[1]], parts[2]),
    "bytes": bytes.fromhex,
    "objects": lambda parts: np.fromiter(parts[0], dtype=object).reshape(parts[1]),
    "missing": lambda text: pd.NaT if text == "NaT" else pd.NA,
    "index": lambda parts: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
    "multi_index": pd.MultiIndex.from_arrays,
    "series": lambda parts: pd.Series(parts[0], parts[1], name=parts[2]),
    "timestamp": lambda parts: (
        pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])
    ),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(*parts),
    "frame": lambda parts: pd.DataFrame(*parts).infer_objects(),
    "import": Importable,
    "call": lambda parts: saved_objects.constructed(*parts),
    "contrast": lambda parts: saved_objects.contrast(*parts),
    "distribution": lambda parts: saved_objects.distribution(*parts),
    "object": lambda parts: saved_objects.rebuilt(*parts),
}
