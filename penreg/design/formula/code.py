"""Running the Python code of one factor, such as np.log(x) or bs(age, 4), a step at a time.

Taking the steps here, and not in one eval(), is what lets each of them keep clear of integer overflow,
carry its missing rows along, and remember what it learned from the fitted rows.
"""

import ast
import builtins
import copy
import inspect
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from penreg._typing import Array
from penreg.design.columns import is_boolean
from penreg.design.formula import arithmetic, gaps, transforms
from penreg.design.formula.gaps import Value
from penreg.design.formula.transforms import Learned


class Forced(NamedTuple):
    """What C(data, contrast, levels) gives."""

    data: Any
    contrast: Any = None
    levels: Any = None


OWN_CALLS = ("C", "Q", "I")  # a user's matrix called C must not replace the formula's own
BUILT_IN: dict[str, Any] = {
    **vars(builtins),
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "C": Forced,
    "poly": transforms.poly,
}
_FROM_R = {
    "Surv": "Write penreg.cox('time ~ x', data, status='event'), with entry= for a start time",
    "offset": "Pass offset= to the model; or exposure=, for the log of a column",
    "strata": "Pass strata='g', or strata=['g', 'h'], to penreg.cox",
    "cbind": "Write 'successes + failures ~ x', or 'successes + I(trials - successes) ~ x'",
    "cluster": "Use fit(cov_type='cluster', cov_kwds={'groups': 'g'})",
    "factor": "Write C(x)",
    "ns": "Write cr(x, df=4, constraints='center')",
    "ifelse": "Write np.where(condition, a, b)",
    "TRUE": "Write True",
    "FALSE": "Write False",
    **{name: f"Write np.{name}(x)" for name in ("log", "log2", "log10", "log1p", "exp", "sqrt")},
}
_TABLE_SUMMARIES = {
    "mean", "median", "std", "var", "min", "max", "sum", "count", "size", "mode", "value_counts", "agg",
    "quantile", "percentile", "nanquantile", "nanpercentile",
}  # fmt: skip
_STEPWISE = (ast.Attribute, ast.Subscript, ast.Compare, ast.UnaryOp, ast.List, ast.Tuple)


def parsed(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise ValueError(
            f"Cannot read {code!r} in the formula. An unusual column name goes in Q('...'), and C(x) makes "
            "a factor."
        ) from None


def called_name(node: ast.AST) -> str:
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", "")


def names_in(node: ast.AST, namespace: Any) -> tuple[list[Hashable], list[str]]:
    """The variables that some code reads, whether bare or through Q(), and the names that it calls."""
    nodes = list(ast.walk(node))
    calls = [each for each in nodes if isinstance(each, ast.Call) and isinstance(each.func, ast.Name)]
    called = {id(call.func) for call in calls}
    names: list[Any] = [each.id for each in nodes if isinstance(each, ast.Name) and id(each) not in called]
    for call in calls:
        if called_name(call) == "Q" and call.args:
            try:
                names.append(eval(compile(ast.Expression(call.args[0]), "<formula>", "eval"), {}, namespace))
            except Exception:  # running the code will say what is wrong
                continue
    return list(dict.fromkeys(names)), [called_name(call) for call in calls]


def is_summary(node: ast.AST, value: Any, count: int) -> bool:
    """Whether `count` rows have been reduced to something like a mean, quartiles or the groups' means."""
    if isinstance(value, np.ndarray | pd.Series) and value.ndim == 1:
        return called_name(node) in _TABLE_SUMMARIES and len(value) != count
    return pd.api.types.is_scalar(value)


def take_rows(value: Any, rows: Array) -> Any:
    return value.iloc[rows] if isinstance(value, pd.Series | pd.DataFrame) else np.asanyarray(value)[rows]


class Run:
    """One evaluation on `count` rows. Given `learn_from`, a mask of rows, it fills `learned` anew."""

    def __init__(
        self, code: str, data: dict[Hashable, Any], count: int, namespace: dict[str, Any],
        learned: dict[str, Learned], learn_from: Array | None = None, as_numpy: bool = False,
    ) -> None:  # fmt: skip
        self._code, self._data, self._count, self._namespace = code, data, count, namespace
        self._learned, self._learn_from, self._as_numpy = learned, learn_from, as_numpy
        self.may_mix_rows = False  # whether some step could have looked at other rows than its own
        self.forgot = False  # whether a summary had to be taken from these rows, as with a format-1 file
        self.extrapolated = np.zeros(count, dtype=bool)
        tree = parsed(code)
        tests = [node for node in ast.walk(tree) if called_name(node) in gaps.TESTS]
        # Code that asks where a variable is missing is trusted with those rows.
        self._tested = {name for test in tests for name in names_in(test, namespace)[0]}
        with np.errstate(all="ignore"):
            self.result = self._visit(tree)

    def _source(self, node: ast.AST) -> str:
        return ast.get_source_segment(self._code, node) or ""

    def _remember(self, source: str, learned: Learned) -> None:
        """New rows teach nothing: what had to be taken from them serves this run alone."""
        if self._learn_from is None:
            self.forgot = True
        else:
            self._learned[source] = learned

    def _variable(self, name: Hashable) -> Value:
        if name in self._data:
            value = self._data[name]
            return Value(value, gaps.missing_in(None if name in self._tested else value, self._count))
        for space in (self._namespace, BUILT_IN):
            if name in space:
                return Value(space[name])  # type: ignore[index]
        if name in _FROM_R:
            raise ValueError(f"{name} is R's. {_FROM_R[str(name)]}")
        raise ValueError(f"{name!r} is neither a column of the data nor a name that is defined")

    def _function(self, name: str) -> Any:
        """A column is never called, so one named 'scale' or 'offset' does not hide the function."""
        if name not in OWN_CALLS and callable(self._namespace.get(name)):
            return self._namespace[name]
        if name not in BUILT_IN and name in _FROM_R:
            raise ValueError(f"{name}() is R's. {_FROM_R[name]}")
        return BUILT_IN[name] if name in BUILT_IN else self._variable(name).value

    def _visit(self, node: ast.expr) -> Value:
        source = self._source(node) if isinstance(node, ast.Call | ast.Subscript) else ""
        known = self._learned.get(source)
        if known is not None and known.kind in ("summary", "constant"):
            return Value(known.values["value"])
        if isinstance(node, ast.Constant):
            found = Value(node.value)
        elif isinstance(node, ast.Name):
            found = self._variable(node.id)
        elif isinstance(node, ast.BinOp):
            found = self._operations(node)
        elif isinstance(node, ast.Call):
            found = self._call(node, source)
        elif isinstance(node, _STEPWISE) and not any(isinstance(n, ast.Starred) for n in ast.walk(node)):
            found = self._step(node)
        else:
            found = self._whole(node)
        if source and found.gaps is not None and is_summary(node, found.value, self._count):
            self._remember(source, Learned("summary", {"value": found.value}))
            return Value(found.value)
        return found if self._as_numpy else found._replace(value=arithmetic.widened(found.value))

    def _operations(self, node: ast.expr) -> Value:
        """A loop, because a long sum is a deep tree."""
        pending = []
        while isinstance(node, ast.BinOp):
            pending.append((type(node.op), node.right))
            node = node.left
        left = self._visit(node)
        for kind, operand in reversed(pending):
            right = self._visit(operand)
            apply = arithmetic.OPERATORS[kind] if self._as_numpy else partial(arithmetic.binary, kind)
            left = Value(apply(left.value, right.value), gaps.of_operator(kind, [left, right], self._count))
            self.may_mix_rows |= kind is ast.MatMult
        return left

    def _whole(self, node: ast.expr) -> Value:
        """A lambda, a comprehension or the like is left to Python."""
        names = [name for name in names_in(node, self._namespace)[0] if name in self._data]
        space = {**BUILT_IN, **self._namespace, "Q": lambda name: self._variable(name).value}
        space |= {name: self._visit(ast.Name(name)).value for name in names if isinstance(name, str)}
        self.may_mix_rows |= bool(names)
        value = eval(compile(ast.Expression(node), "<formula>", "eval"), space)
        handled = gaps.TESTS.intersection(map(called_name, ast.walk(node)))
        found = gaps.union(map(self._variable, names))
        return Value(value, found & False if handled and found is not None else found)

    def _step(self, node: ast.expr) -> Value:
        """Evaluate the operands here, and leave the one operation on them to Python."""
        operands: dict[str, Value] = {}

        def stand_in(child: Any) -> Any:
            if isinstance(child, list):
                return [stand_in(each) for each in child]
            if isinstance(child, ast.expr):
                name = f"_{len(operands)}"
                operands[name] = self._visit(child)
                return ast.copy_location(ast.Name(name, ast.Load()), child)
            return child

        step = copy.copy(node)
        for name, child in ast.iter_fields(node):
            setattr(step, name, stand_in(child))
        space = {name: operand.value for name, operand in operands.items()}
        is_negation = isinstance(getattr(node, "op", None), ast.Invert) and not self._as_numpy
        first = space.get("_0")
        if is_negation and isinstance(first, pd.Series) and (is_boolean(first) or first.isna().all()):
            space["_0"] = first.astype(bool)  # with gaps its values are Python's, whose ~True is -2
        value = eval(compile(ast.Expression(step), "<formula>", "eval"), space)
        found = gaps.union(operands.values())
        if found is None or not isinstance(node, ast.Attribute | ast.Subscript):
            return Value(value, found)
        self.may_mix_rows = True
        if getattr(node, "attr", "") in ("shape", "size"):
            return Value(value)
        picks_columns = getattr(getattr(first, "obj", first), "ndim", 1) == 2 and hasattr(value, "shape")
        return Value(value, gaps.missing_in(value, self._count) if picks_columns else found)

    def _arguments(self, node: ast.Call) -> tuple[list[Value], dict[str, Value]]:
        args: list[Value] = []
        for each in node.args:
            if isinstance(each, ast.Starred):
                several = self._visit(each.value)
                args += [Value(value, several.gaps) for value in several.value]
            else:
                args.append(self._visit(each))
        keywords: dict[str, Value] = {}
        for keyword in node.keywords:
            given = self._visit(keyword.value)
            named = given.value if keyword.arg is None else {keyword.arg: given.value}
            keywords |= {name: Value(value, given.gaps) for name, value in named.items()}
        return args, keywords

    def _call(self, node: ast.Call, source: str) -> Value:
        name, is_method = called_name(node), isinstance(node.func, ast.Attribute)
        if isinstance(node.func, ast.Name):
            owner = Value(self._function(name))
        else:
            owner = self._visit(node.func.value if isinstance(node.func, ast.Attribute) else node.func)
        function = getattr(owner.value, name) if is_method else owner.value
        if (
            function is np.select
            and len(node.args) >= 2
            and all(isinstance(a, ast.List) for a in node.args[:2])
        ):
            return self._select(node)
        args, keywords = self._arguments(node)
        parts = [owner, *args, *keywords.values()]
        values, named = [each.value for each in args], {key: each.value for key, each in keywords.items()}
        if function is BUILT_IN["Q"]:
            return self._variable(*values)
        if gaps.union(parts) is None or function is len:
            self.may_mix_rows |= function is len
            return Value(function(*values, **named))
        if function in (Forced, BUILT_IN["I"]):
            return Value(function(*values, **named), gaps.union(parts))
        if transforms.is_stateful(function):
            return self._transform(function, source, args, keywords)
        if transforms.chooses_bins(function, values, named):
            return Value(self._binned(function, source, values, named), gaps.union(parts))

        def call(inputs: list[Any]) -> Any:
            target = getattr(inputs[0], name) if is_method else inputs[0]
            return target(*inputs[1 : 1 + len(args)], **dict(zip(keywords, inputs[1 + len(args) :])))

        self.may_mix_rows |= not isinstance(function, np.ufunc) and function is not np.where
        inputs = [part.value for part in parts]
        result = call(inputs) if self._as_numpy else arithmetic.without_overflow(call, inputs)
        return Value(result, self._gaps_after(node, function, call, parts, result))

    def _gaps_after(
        self, node: ast.Call, function: Any, call: Callable[[list[Any]], Any], parts: list[Value], result: Any
    ) -> Array | None:
        """`parts` are the function or its owner, then the arguments."""
        name, count = called_name(node), self._count
        keywords = [keyword.arg or "" for keyword in node.keywords]
        if isinstance(parts[0].value, pd.DataFrame):  # pandas chooses the columns, and skips their gaps
            return gaps.missing_in(result, count)
        if function is np.where and len(parts) == 4:
            return gaps.of_choice([parts[1]], [parts[2]], parts[3], count)
        if name in ("where", "mask") and isinstance(parts[0].value, pd.Series) and len(parts) == 3:
            kept, other = (parts[0], parts[2]) if name == "where" else (parts[2], parts[0])
            return gaps.of_choice([parts[1]], [kept], other, count)
        if function is np.logical_and or function is np.logical_or:
            return gaps.of_operator(ast.BitOr if function is np.logical_or else ast.BitAnd, parts[1:], count)
        if name in gaps.LAGS or gaps.deals_with_gaps(
            name, self._source(node), [p.value for p in parts], keywords
        ):
            return gaps.missing_in(result, count)
        if inspect.isfunction(function) and not function.__module__.startswith(("numpy", "pandas", "scipy")):
            return gaps.of_function(call, function, parts, result, count)
        return gaps.union(parts)

    def _select(self, node: ast.Call) -> Value:
        conditions, choices = ([self._visit(each) for each in given.elts] for given in node.args[:2])  # type: ignore[attr-defined]
        default = [*node.args[2:], *(keyword.value for keyword in node.keywords)]
        otherwise = self._visit(default[0]) if default else Value(0)
        value = np.select(
            [each.value for each in conditions], [each.value for each in choices], otherwise.value
        )
        return Value(value, gaps.of_choice(conditions, choices, otherwise, self._count))

    def _binned(self, function: Any, source: str, args: list[Any], keywords: dict[str, Any]) -> Any:
        if source in self._learned:
            return transforms.apply_bins(self._learned[source], args[0] if args else keywords["x"])
        binned, learned = transforms.learn_bins(function, args, keywords)
        self._remember(source, learned)
        return binned

    def _learn(
        self, function: Any, source: str, rows: Array, args: list[Any], keywords: dict[str, Any]
    ) -> Learned:
        """The arguments hold only the `rows` that are marked."""
        learned = transforms.learn(function, args, keywords, self._count)
        self._remember(source, learned)
        return learned

    def _transform(self, function: Any, source: str, args: list[Value], keywords: dict[str, Value]) -> Value:
        """A stateful transform would learn NaN from one gap, so it sees only the complete rows."""
        count = self._count
        by_row = [part for part in (*args, *keywords.values()) if part.gaps is not None]
        missing = np.logical_or.reduce([part.gaps | gaps.missing_in(part.value, count) for part in by_row])

        def on(rows: Array) -> tuple[list[Any], dict[str, Any]]:
            def cut(part: Value) -> Any:
                return part.value if part.gaps is None or rows.all() else take_rows(part.value, rows)

            return [cut(part) for part in args], {name: cut(part) for name, part in keywords.items()}

        learned = self._learned.get(source)
        if learned is None:
            rows = ~missing if self._learn_from is None else self._learn_from & ~missing
            if not rows.any():
                return Value(np.full(count, np.nan), missing)
            if any(arithmetic.kind_of(x) == "f" and np.isinf(np.asarray(x)).any() for x in on(rows)[0]):
                raise ValueError(f"{source} is given an infinite value; fix or remove such rows")
            learned = self._learn(function, source, rows, *on(rows))
        if missing.all():
            return Value(np.full(count, np.nan), missing)
        values, named = on(~missing)
        result = transforms.apply(learned, values, named)
        beyond = transforms.beyond_knots(learned, values[0] if values else named.get("x"))
        if beyond is not None:
            self.extrapolated[~missing] |= beyond
        index = next((part.value.index for part in by_row if hasattr(part.value, "iloc")), None)
        if missing.any() or (index is not None and isinstance(result, np.ndarray)):
            table = (pd.DataFrame if np.ndim(result) == 2 else pd.Series)(result)
            table = table.set_axis(np.flatnonzero(~missing)).reindex(np.arange(count))
            result = table.to_numpy() if index is None else table.set_axis(index)
        return Value(result, missing)
