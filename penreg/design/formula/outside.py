"""The caller's own variables in formula code, such as the `w` in `I(x * w)` or the `d` in `d.x`."""

import ast
import importlib
import types
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from penreg.design.columns import to_pandas
from penreg.design.formula.code import BUILT_IN, is_summary, names_in, parsed
from penreg.design.formula.transforms import PATSY_KINDS


@dataclass(frozen=True)
class Importable:
    """A module, or "module:name" in one, that is imported only when it is used."""

    address: str

    def imported(self) -> Any:
        module, _, name = self.address.partition(":")
        try:
            found = importlib.import_module(module)
            return getattr(found, name) if name else found
        except (ImportError, AttributeError) as error:
            raise ValueError(
                f"The saved result uses {self.address!r}, which cannot be imported here: {error}."
            ) from None


@dataclass(frozen=True)
class _ByState:
    """One of patsy's objects, such as a contrast, which refuse to be pickled."""

    kind: type
    state: dict[str, Any]

    def imported(self) -> Any:
        found: Any = object.__new__(self.kind)
        vars(found).update(self.state)
        return found


def picklable(value: Any) -> Any:
    """What `with_imports` turns back into the value. A module or a transform of patsy's goes by its name."""
    if isinstance(value, types.ModuleType):
        return Importable(value.__name__)
    if isinstance(value, types.FunctionType) and value in PATSY_KINDS:
        return Importable(f"patsy:{PATSY_KINDS[value]}")
    return _ByState(type(value), vars(value)) if type(value).__module__.startswith("patsy.") else value


def with_imports(value: Any) -> Any:
    if type(value) is dict:
        return {key: with_imports(each) for key, each in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(with_imports, value))
    return value.imported() if isinstance(value, Importable | _ByState) else value


def as_rows(value: Any, counts: tuple[int, ...]) -> Any:
    """The value as a column or a table, if it is as long as one of `counts`; else None."""
    if isinstance(value, dict):
        parts = {name: as_rows(each, counts) for name, each in value.items()}
        if not parts or len({np.shape(each) for each in parts.values()}) > 1:
            return None
        return pd.DataFrame(parts) if all(np.ndim(each) == 1 for each in parts.values()) else None
    value = to_pandas(value)
    kinds = np.ndarray | pd.Series | pd.DataFrame | pd.Categorical | pd.Index | list | tuple | range
    return (
        value
        if isinstance(value, kinds) and getattr(value, "ndim", None) != 0 and len(value) in counts
        else None
    )


def summaries(
    code: str, namespace: dict[str, Any], long: dict[str, Any]
) -> tuple[dict[str, Any], set[Hashable]]:
    """The parts such as `other.mean()` that sum up `long` variables alone, and the names that the rest reads.

    A subset of the data must not cut those variables first, so these parts are worked out here.
    """
    found: dict[str, Any] = {}
    read: set[Hashable] = set()
    pending: list[ast.AST] = [parsed(code)]
    while pending:
        node = pending.pop()
        names = (
            set(names_in(node, namespace)[0])
            if isinstance(node, ast.Call | ast.Subscript | ast.Name)
            else set()
        )
        if names & set(long) and names <= set(namespace) and not isinstance(node, ast.Name):
            source = ast.get_source_segment(code, node) or ""
            try:
                with np.errstate(all="ignore"):
                    value = eval(source, {**BUILT_IN, **namespace})
            except Exception:  # running the whole code will say what is wrong
                value = []
            if (
                source[:4] != "len("
                and ".shape" not in source
                and is_summary(node, value, len(next(iter(long.values()))))
            ):
                found[source] = value
                continue
        if isinstance(node, ast.Name) or getattr(getattr(node, "func", None), "id", "") == "Q":
            read |= names
        pending += ast.iter_child_nodes(node)
    return found, read


def columns_picked(code: str, namespace: dict[str, Any], name: str, table: pd.DataFrame) -> list[Hashable]:
    """Those that the code takes as d.x or d['x']; all of them if it uses d in any other way."""
    nodes: list[Any] = list(ast.walk(parsed(code)))
    uses = [node for node in nodes if getattr(getattr(node, "value", None), "id", None) == name]
    picked: list[Hashable] = []
    for use in uses:
        try:
            key = getattr(use, "attr", None) or eval(ast.unparse(use.slice), {}, namespace)
            picked += list(table[key if isinstance(key, list) else [key]].columns)
        except Exception:  # a method or a position, not a column
            return list(table.columns)
    is_all = len(uses) < sum(getattr(node, "id", None) == name for node in nodes)
    return list(table.columns if is_all else dict.fromkeys(picked))
