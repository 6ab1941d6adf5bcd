"""From the text of a formula to its terms: patsy's language, plus `.`, at any length.

patsy is slow on long sums and overflows the stack, so the top-level sum is split here and patsy
parses only the summands that are more than a name.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from keyword import iskeyword
from typing import NamedTuple

from patsy import ModelDesc, PatsyError

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_STRING}|[][(){{}}+~-]")
_DOT_OR_STRING = re.compile(rf"{_STRING}|(?<![\w.)\]])\.(?![\w.])")
_QUOTED_COLUMN = re.compile(r"""Q\(\s*(['"])([^\\]*?)\1\s*\)""")
_FORCED_FACTOR = re.compile(rf"C\(\s*(Q\(\s*(?:{_STRING})\s*\)|\w+)\s*[,)]")
_PLACEHOLDER = "_penreg_column_"
_WIDEST_DOT_IN_A_PRODUCT = 300


class Expression(NamedTuple):
    """One factor of a term: a column taken as it is, or Python code. Column names are never run as code."""

    name: str
    column: Hashable | None = None

    @property
    def key(self) -> tuple[bool, Hashable]:
        return (False, self.name) if self.column is None else (True, self.column)

    @property
    def code(self) -> str:
        if self.column is None or _QUOTED_COLUMN.fullmatch(self.name):
            return self.name
        return self.name if self.name.isidentifier() and not iskeyword(self.name) else f"Q({self.column!r})"


Term = tuple[Expression, ...]  # the intercept is the empty term


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """The pieces between separators outside brackets and strings, each with the separator before it."""
    pieces, depth, start, sign = [], 0, 0, separators[0]
    for match in _TOKEN.finditer(text):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in separators:
            pieces.append((sign, text[start : match.start()].strip()))
            sign, start = token, match.end()
    return [*pieces, (sign, text[start:].strip())]


def sides(formula: str) -> tuple[str, str]:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be text such as 'y ~ a + b', not {type(formula).__name__}.")
    pieces = [text for _, text in _split(formula, "~")]
    if len(pieces) != 2 or not all(pieces):
        raise ValueError(f"The formula {formula[:80]!r} must have the form 'response ~ terms'.")
    return pieces[0], pieces[1]


def uses_dot(text: str) -> bool:
    return any(match.group() == "." for match in _DOT_OR_STRING.finditer(text))


class Parser:
    def __init__(self, columns: Iterable[Hashable]) -> None:
        self.columns = list(columns)
        self._names = {column for column in self.columns if isinstance(column, str)}

    def _expression(self, code: str, dot: Sequence[Hashable]) -> Expression:
        if _PLACEHOLDER in code:
            position = code.removeprefix(_PLACEHOLDER)
            if not position.isdigit():
                raise ValueError("'.' stands for terms, and cannot be used inside a function call.")
            return Expression(str(dot[int(position)]), dot[int(position)])
        quoted = _QUOTED_COLUMN.fullmatch(code)
        column = quoted.group(2) if quoted else code
        return Expression(code, column if column in self._names else None)

    def _summand(self, text: str, dot: Sequence[Hashable]) -> tuple[list[Term], bool]:
        """Its terms, and whether it turns the intercept off."""
        if text == ".":
            return [(Expression(str(column), column),) for column in dot], False
        if text in self._names and not text.isdigit():
            return [(Expression(text, text),)], False
        if uses_dot(text):
            if not 0 < len(dot) <= _WIDEST_DOT_IN_A_PRODUCT:
                raise ValueError(
                    f"Inside {text!r}, '.' may stand for 1 to {_WIDEST_DOT_IN_A_PRODUCT} columns, not "
                    f"{len(dot)}. Build the columns yourself and pass them as arrays."
                )
            # A column that the summand also names is spelt alike, so that patsy can remove or merge it.
            spelt: dict[Hashable, str] = {
                name: name for name in re.findall(r"\w+", text) if name.isidentifier() and not iskeyword(name)
            }
            spelt |= {quoted[2]: quoted[0] for quoted in _QUOTED_COLUMN.finditer(text)}
            written = " + ".join(spelt.get(column, f"{_PLACEHOLDER}{j}") for j, column in enumerate(dot))
            text = _DOT_OR_STRING.sub(
                lambda match: f"({written})" if match.group() == "." else match.group(), text
            )
        try:
            found = ModelDesc.from_formula(f"0 + {text}").rhs_termlist
            no_intercept = "0" in text or "-" in text
            no_intercept = no_intercept and all(
                term.factors for term in ModelDesc.from_formula(text).rhs_termlist
            )
        except (PatsyError, SyntaxError, AssertionError) as error:
            raise ValueError(
                f"Cannot read {text[:80]!r} in the formula: {getattr(error, 'message', error)}. "
                "A column name with spaces or symbols goes in Q('...')."
            ) from None
        return [
            tuple(self._expression(factor.code, dot) for factor in term.factors) for term in found
        ], no_intercept

    def terms(self, text: str, reserved: Iterable[Hashable] = (), intercept: bool = True) -> list[Term]:
        """The terms of one side, in order. `.` is every column but the `reserved` and those put in C()."""
        summands = _split(text, "+-")
        if not summands[0][1] and len(summands) > 1:
            del summands[0]
        left_out = set(reserved)
        for sign, summand in summands:
            if not summand:
                raise ValueError(f"The formula has a '{sign}' with no term after it.")
            if sign == "+" and (forced := _FORCED_FACTOR.match(summand)):
                left_out.add(self._expression(forced.group(1), ()).column)
        dot = [column for column in self.columns if column not in left_out]
        terms: dict[frozenset, Term] = {frozenset(): ()} if intercept else {}
        for sign, summand in summands:
            found, no_intercept = self._summand(summand, dot)
            if no_intercept and sign == "+":
                terms.pop(frozenset(), None)
            elif no_intercept:
                terms.setdefault(frozenset(), ())
            for term in found:
                key = frozenset([factor.key for factor in term])
                if sign == "+":
                    terms.setdefault(key, tuple({factor.key: factor for factor in term}.values()))
                elif terms.pop(key, None) is None and len(term) == 1 and _is_misspelt(term[0]):
                    raise ValueError(
                        f"The formula removes {term[0].name!r}, which is not a column of the data."
                    )
        return list(terms.values())


def _is_misspelt(factor: Expression) -> bool:
    return factor.column is None and (
        factor.name.isidentifier() or bool(_QUOTED_COLUMN.fullmatch(factor.name))
    )
