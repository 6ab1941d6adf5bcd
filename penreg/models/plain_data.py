"""Values as JSON plus arrays. Nothing in this form refers to penreg's private classes."""

import datetime
import decimal
import importlib
import inspect
import sys
import types
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg import penalties
from penreg._typing import Array

_TEXTUAL: dict[str, tuple[type, Any]] = {
    "datetime": (datetime.datetime, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.fromisoformat),
    "decimal": (decimal.Decimal, decimal.Decimal),
    "timedelta": (pd.Timedelta, pd.Timedelta),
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
        f"{name or type(thing).__name__!r} cannot be imported by another process. Define it at the "
        f"top level of a module"
    )


def _imported(address: str) -> Any:
    module, _, name = address.partition(":")
    try:
        found = importlib.import_module(module)
        return getattr(found, name) if name else found
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"The saved result uses {address!r}, which cannot be imported here: {error}."
        ) from None


def _constructor_arguments(thing: Any) -> dict[str, Any]:
    """Of a statsmodels family, link or norm."""
    parameters = inspect.signature(type(thing)).parameters
    arguments = {name: getattr(thing, name) for name in parameters if hasattr(thing, name)}
    arguments = {
        name: value
        for name, value in arguments.items()
        if name != "dbn" or value is not parameters[name].default
    }
    return arguments | ({"check_link": False} if "check_link" in parameters else {})


class Encoder:
    def __init__(self) -> None:
        self.arrays: list[Array] = []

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
        return self._numbers(value) or self._pandas(value) or self._object(value)

    def _numbers(self, value: Any) -> Any:
        if sparse.issparse(value):
            return {"csc": self.encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, np.ndarray) and value.dtype == object:
            return {"objects": self.encode([value.ravel().tolist(), value.shape])}
        if isinstance(value, np.ndarray):
            self.arrays.append(np.asarray(value))
            return {"array": len(self.arrays) - 1}
        return {"range": [value.start, value.stop, value.step]} if isinstance(value, range) else None

    def _pandas(self, value: Any) -> Any:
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
        if isinstance(value, types.ModuleType) and value.__name__ != "__main__":
            return {"import": value.__name__}
        if inspect.isroutine(value) or isinstance(value, type | np.ufunc) or hasattr(value, "__wrapped__"):
            return {"import": _address(value)}
        if getattr(penalties, kind.__name__, None) is kind:
            return {"call": [f"penreg:{kind.__name__}", self.encode(value._settings())]}
        if kind.__module__.startswith("statsmodels."):
            return {"call": [_address(kind), self.encode(_constructor_arguments(value))]}
        if isinstance(value, penalties.Penalty) or kind.__module__.startswith("patsy."):
            return {"object": [_address(kind), self.encode(vars(value))]}
        raise UnsavableError(
            f"a {kind.__name__} is not plain data. Put its values in a column of the data instead"
        )


def decode(value: Any, arrays: Any) -> Any:
    """`arrays(i)` gives the i-th array."""
    if isinstance(value, list):
        return [decode(each, arrays) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, inside),) = value.items()
    if kind == "array":
        return arrays(inside)
    return _BUILDERS[kind](decode(inside, arrays))


def _rebuilt(address: str, attributes: dict[str, Any]) -> Any:
    thing = object.__new__(_imported(address))
    vars(thing).update(attributes)
    return thing


_BUILDERS: dict[str, Any] = {
    **_COLLECTIONS,
    **{name: parse for name, (_, parse) in _TEXTUAL.items()},
    "dict": dict,
    "range": lambda parts: range(*parts),
    "csc": lambda parts: sparse.csc_array(tuple(parts[:3]), shape=parts[3]),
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
    "import": _imported,
    "call": lambda parts: _imported(parts[0])(**parts[1]),
    "object": lambda parts: _rebuilt(*parts),
}
