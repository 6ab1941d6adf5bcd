"""The algebra of a formula's terms: patsy's rules for + - * / : and **, with a limit on the work."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from keyword import iskeyword
from typing import NamedTuple

MOST_TERMS = 100_000
_MOST_PRODUCTS = 20 * MOST_TERMS  # most of which may be repeats


class Expression(NamedTuple):
    """One factor of a term: a column taken as it is, or Python code. Column names are never run as code."""

    name: str
    column: Hashable | None = None

    @property
    def key(self) -> tuple[bool, Hashable]:
        return (False, self.name) if self.column is None else (True, self.column)

    @property
    def code(self) -> str:
        if self.column is None or self.name != str(self.column):
            return self.name
        return self.name if self.name.isidentifier() and not iskeyword(self.name) else f"Q({self.column!r})"


Term = tuple[Expression, ...]  # the intercept is the empty term
Terms = dict[frozenset, Term]  # in order, each under the set of its factors


@dataclass
class Sum:
    terms: Terms = field(default_factory=dict)
    intercept: bool | None = None  # whether it adds or removes the intercept; None if it does neither


def singles(factors: Iterable[Expression]) -> Terms:
    return {frozenset([factor.key]): (factor,) for factor in factors}


def add(terms: Terms, more: Terms) -> Terms:
    """In place. A term keeps the position and the spelling that it first had."""
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _too_many() -> ValueError:
    return ValueError(
        f"The formula's products expand to more than the limit of {MOST_TERMS:,} terms. Use fewer columns "
        "or a lower power, or build the columns yourself and pass them as arrays."
    )


def _merged(factors: Iterable[Expression]) -> Term:
    distinct: dict[Hashable, Expression] = {}
    for factor in factors:
        distinct.setdefault(factor.key, factor)
    return tuple(distinct.values())


def _share_no_factor(left: Terms, right: Terms) -> bool:
    """Then every product is a new term, and their number is known before they are made."""
    return frozenset().union(*left).isdisjoint(frozenset().union(*right))


def interact(left: Terms, right: Terms) -> Terms:
    """left:right."""
    if len(left) * len(right) > (MOST_TERMS if _share_no_factor(left, right) else _MOST_PRODUCTS):
        raise _too_many()
    products: Terms = {}
    for left_key, left_term in left.items():
        for right_key, right_term in right.items():
            if (key := left_key | right_key) not in products:
                term = left_term + right_term
                products[key] = term if len(term) == len(key) else _merged(term)
        if len(products) > MOST_TERMS:
            raise _too_many()
    return products


def cross(left: Terms, right: Terms) -> Terms:
    """left * right."""
    terms = add(dict(left), right)
    if len(terms) + len(left) * len(right) > MOST_TERMS and _share_no_factor(left, right):
        raise _too_many()
    return add(terms, interact(left, right))


def nest(left: Terms, right: Terms) -> Terms:
    """left / right: the right is nested in all the factors of the left together."""
    whole = _merged(factor for term in left.values() for factor in term)
    return add(dict(left), interact({frozenset().union(*left): whole}, right))


def power(base: Terms, exponent: int) -> Terms:
    """base ** exponent: every product of up to that many terms."""
    single, most = sum(len(key) == 1 for key in base), 0
    for size in range(1, min(exponent, single) + 1):
        if (most := most + math.comb(single, size)) > MOST_TERMS:
            raise _too_many()
    terms, highest = dict(base), base
    for _ in range(1, min(exponent, len(base))):
        highest = interact(base, highest)
        add(terms, highest)
    return terms
