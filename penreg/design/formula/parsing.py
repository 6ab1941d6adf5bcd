"""From the text of a formula to its terms: patsy's language, plus `.`, at any length.

patsy is slow on long sums and overflows the stack, so the top-level sum is split here, and patsy only
gives the syntax tree of the summands that are more than a name. tests/design/test_parsing.py holds
the result to patsy's, and lists the differences that are meant.
"""

import ast
import re
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

from patsy import EvalFactor, PatsyError
from patsy.parse_formula import parse_formula

from penreg.design.formula import terms as algebra
from penreg.design.formula.arithmetic import CARET
from penreg.design.formula.terms import Expression, Sum, Term, Terms

_STRING = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(rf"{_STRING}|(?<![\w.])\d+\.?\d*[eE][-+]\d+|[][(){{}}+~-]")
_DOT_OR_STRING = re.compile(rf"{_STRING}|(?<![\w.)\]])\.(?![\w.])")
_QUOTED = re.compile(rf"Q\(\s*({_STRING}|-?\d+)\s*\)")
_FORCED_OR_STRING = re.compile(rf"(?<![\w.])C\(\s*(Q\(\s*(?:{_STRING}|-?\d+)\s*\)|[\w.]+)\s*[,)]|{_STRING}")
_DOT = "_penreg_dot_"
_PRODUCTS = {":": algebra.interact, "*": algebra.cross, "/": algebra.nest}


def _split(text: str, separators: str) -> list[tuple[str, str]]:
    """The pieces between separators outside brackets and strings, each with the separator before it."""
    pieces, depth, start, sign = [], 0, 0, separators[0]
    for match in _TOKEN.finditer(text):
        token = match.group()
        depth += (token in "([{") - (token in ")]}")
        if depth == 0 and token in separators:
            piece = text[start : match.start()].strip()
            is_unary = token != "~" and piece.rstrip("+- ")[-1:] in ("", "*", "/", ":")
            if not is_unary:
                pieces.append((sign, piece))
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


def _unreadable(text: str, why: Any) -> ValueError:
    hint = CARET if "^" in text else "A column name with spaces or symbols goes in Q('...')."
    return ValueError(f"Cannot read {text[:80]!r} in the formula: {str(why).replace(_DOT, '.')}. {hint}")


def _tree(text: str) -> Any:
    marked = _DOT_OR_STRING.sub(lambda match: _DOT if match.group() == "." else match.group(), text)
    try:
        return parse_formula(marked).args[0]
    except (PatsyError, SyntaxError, AssertionError) as error:
        raise _unreadable(text, getattr(error, "message", error)) from None


def _summands(node: Any) -> list[tuple[str, Any]]:
    """The pieces of a sum with their signs. It is a loop because a long sum is a deep tree."""
    pieces = []
    while node.type in ("+", "-") and len(node.args) == 2:
        pieces.append((node.type, node.args[1]))
        node = node.args[0]
    return [("+", node), *reversed(pieces)]


def _text_of(node: Any) -> str:
    return node.origin.relevant_code().replace(_DOT, ".")


class Parser:
    """`is_defined` knows the other names that code may use. `notes` collects what the user should hear."""

    def __init__(self, columns: Iterable[Hashable], is_defined: Callable[[str], bool]) -> None:
        self.columns, self._is_defined = list(columns), is_defined
        self._names = set(self.columns)
        self._dot: list[Hashable] = []
        self._spelling: dict[Hashable, str] = {}
        self.notes: list[str] = []
        self.named: set[Hashable] = set()  # the columns that are written out, and not only part of a dot

    def response(self, text: str) -> list[Expression]:
        """Its columns: one, or successes + failures. The other operators would silently lose a part."""
        if self._is_a_name(text):
            return [Expression(text, text)]
        refusal = ValueError(f"Cannot use {text!r} as a response; put arithmetic inside I(...).")

        def parts(node: Any) -> Iterator[Expression]:
            for sign, piece in _summands(node):
                if sign == "+" and piece.type == "PYTHON_EXPR":
                    yield self._expression(piece.token.extra)
                elif sign == "+" and piece.type == "+" and len(piece.args) == 2:
                    yield from parts(piece)
                else:
                    raise refusal

        found: list[Expression] = []
        for sign, summand in _split(text, "+-"):
            if sign == "-" or not summand or uses_dot(summand):
                raise refusal
            found += [Expression(summand, summand)] if self._is_a_name(summand) else parts(_tree(summand))
        return found

    def terms(self, text: str, reserved: Iterable[Hashable] = ()) -> list[Term]:
        """The right side's terms, in order. `.` is every column but the `reserved` and those put in C()."""
        summands = _split(text, "+-")
        left_out = set(reserved)
        for sign, summand in summands:
            if not summand.strip("+- "):
                raise ValueError(f"The formula has a '{sign}' with no term after it.")
            if sign == "+" and "C(" in summand:
                forced = filter(None, _FORCED_OR_STRING.findall(summand))
                left_out |= {self._expression(code).column for code in forced}
        self._dot = [column for column in self.columns if column not in left_out]
        total = self._added(((sign, *self._summand(each)) for sign, each in summands), uses_dot(text))
        return [*([] if total.intercept is False else [()]), *total.terms.values()]

    def _is_a_name(self, text: str) -> bool:
        return text in self._names and not text.isdigit()

    def _is_a_working_call(self, code: str) -> bool:
        """Whether this is code such as np.log(x), even if a column has it as a name."""
        try:
            call = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError):
            return False
        if not isinstance(call, ast.Call) or getattr(call.func, "id", None) in self._names:
            return False
        names = {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
        return bool(names & self._names) and all(map(self._is_defined, names - self._names))

    def _note_ambiguity(self, text: str) -> None:
        self.notes.append(
            f"{text!r} is read as part of the formula, although a column has that name. For the column, "
            f"write Q({text!r})."
        )

    def _expression(self, code: str) -> Expression:
        if quoted := _QUOTED.fullmatch(code):
            column = ast.literal_eval(quoted[1])
            return Expression(code, column if column in self._names else None)
        if code in self._names and "(" in code and self._is_a_working_call(code):
            self._note_ambiguity(code)
            return Expression(code)
        return Expression(code, code if code in self._names else None)

    def _summand(self, text: str) -> tuple[Sum, str]:
        self._spelling = {ast.literal_eval(quoted[1]): quoted[0] for quoted in _QUOTED.finditer(text)}
        if text == "." or not self._is_a_name(text):
            return self._evaluated(_tree(text)), text
        if not text.isidentifier():
            # A name such as 'my col' needs no Q(), but the formula's own reading comes first.
            before = len(self.notes)
            try:
                found = self._evaluated(_tree(text))
            except ValueError:
                found = Sum()
            factors = {factor for term in found.terms.values() for factor in term} - {Expression(text, text)}
            if factors and all(f.column is not None or self._is_a_working_call(f.name) for f in factors):
                self._note_ambiguity(text)
                return found, text
            del self.notes[before:]
        self.named.add(text)
        return Sum(algebra.singles([Expression(text, text)])), text

    def _added(self, pieces: Iterator[tuple[str, Sum, str]], has_dot: bool) -> Sum:
        total = next(pieces)[1]
        for sign, piece, text in pieces:
            is_zero = text.strip("() ") == "0"
            if piece.intercept or is_zero:
                total.intercept = (sign == "+") != is_zero
            elif piece.intercept is False and total.intercept is not False and sign == "+":
                self.notes.append(
                    f"As in patsy, '+ {text}' leaves the intercept in. To remove it, end the formula "
                    "with '- 1'."
                )
            if sign == "+":
                algebra.add(total.terms, piece.terms)
            else:
                self._remove(total.terms, piece.terms, has_dot)
        return total

    def _remove(self, terms: Terms, unwanted: Terms, has_dot: bool) -> None:
        for key, term in unwanted.items():
            if terms.pop(key, None) is not None or len(term) > 1:
                continue
            name = term[0].name
            if term[0].column is None and (name.isidentifier() or _QUOTED.fullmatch(name)):
                raise ValueError(f"The formula removes {name!r}, which is not a column of the data.")
            if not has_dot:
                self.notes.append(
                    f"'- {name}' has no effect, since no such term comes before it. For a difference, "
                    f"write I(... - {name})."
                )

    def _evaluated(self, node: Any) -> Sum:
        kind, text = node.type, _text_of(node)
        if kind in ("ZERO", "ONE"):
            return Sum(intercept=kind == "ONE")
        if kind == "PYTHON_EXPR":
            return Sum(algebra.singles(self._factors(node.token.extra)))
        if kind in ("+", "-") and len(node.args) == 2:
            pieces = ((sign, self._evaluated(piece), _text_of(piece)) for sign, piece in _summands(node))
            return self._added(pieces, uses_dot(text))
        if kind == "+":
            return self._evaluated(node.args[0])
        if kind == "-" and node.args[0].type in ("ZERO", "ONE"):
            return Sum(intercept=node.args[0].type == "ZERO")
        if kind == "**" or kind in _PRODUCTS:
            return Sum(self._product(node, text))
        raise ValueError(f"Cannot use {text[:80]!r} as a term; put arithmetic inside I(...).")

    def _factors(self, code: str) -> list[Expression]:
        if code == _DOT:
            return [Expression(self._spelling.get(column, str(column)), column) for column in self._dot]
        if _DOT in code:
            raise ValueError(
                CARET if "^" in code else "'.' stands for terms, and not inside a function call."
            )
        factor = self._expression(EvalFactor(code).code)
        self.named.add(factor.column)
        return [factor]

    def _product(self, node: Any, text: str) -> Terms:
        operands = [self._evaluated(each) for each in node.args[: 1 if node.type == "**" else 2]]
        if any(operand.intercept for operand in operands):
            raise _unreadable(text, "the intercept cannot be part of a product")
        left = operands[0].terms
        if node.type == "**":
            exponent = node.args[1].token.extra if node.args[1].type in ("ONE", "NUMBER") else ""
            if not (exponent.isdigit() and int(exponent)):
                raise ValueError(f"In {text[:80]!r}, '**' needs a positive whole number; or use I(...).")
            found, is_lost = algebra.power(left, int(exponent)), int(exponent) > 1
        else:
            found, is_lost = _PRODUCTS[node.type](left, operands[1].terms), left == operands[1].terms
        if is_lost and len(left) == 1 and not uses_dot(text):
            name = ":".join(factor.name for term in left.values() for factor in term)
            self.notes.append(
                f"{text!r} is read as {name!r} alone, since a term crossed with itself is that term. For a "
                f"power, write I({name} ** 2) or poly({name}, 2)."
            )
        return found
