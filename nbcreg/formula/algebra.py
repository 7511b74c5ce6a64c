"""Parsing a formula's text and expanding it into terms.

The grammar is patsy's, with '.' added. patsy's own parser recurses once for each '+', which fails
near 500 terms, so sums are parsed here by loops. An *atom* is the text of one factor.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

# A piece is a run of ordinary text (which may hold a number like 1e-3), '**', a quoted string, or
# any other single character.
_PIECES = re.compile(
    r"""(?:\d+\.?\d*[eE][-+]\d|[^-+*/:~()\[\]{}'"])+ | \*\*
        | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' | .""",
    re.VERBOSE | re.DOTALL,
)
# The operators, from those that bind least tightly to those that bind most tightly.
_PRECEDENCE = [("+", "-"), ("*", "/"), (":",), ("**",)]
_OPERATORS = {"+", "-", "*", "/", ":", "**", "~"}
_MAX_NESTING = 40

# A parse tree is an atom, or a list of (operator, operand) pairs whose first operator is "".
Tree: TypeAlias = "str | list[tuple[str, Tree]]"
# The numbers of a term's factors, in the order written.
Term: TypeAlias = tuple[int, ...]


class FormulaError(ValueError):
    """A formula cannot be read."""


class TooManyTermsError(FormulaError):
    """A formula expands to `count` terms, more than was allowed."""

    def __init__(self, count: int) -> None:
        super().__init__(count)
        self.count = count


def tokenize(formula: str) -> list[str]:
    """Split into operators, grouping parentheses, and atoms of Python code."""
    tokens: list[str] = []
    atom = ""
    depth = 0  # The number of open brackets within the current atom.
    for piece in _PIECES.findall(formula):
        is_grouping = piece == ")" or (piece == "(" and not atom.strip())
        if depth == 0 and (is_grouping or piece in _OPERATORS):
            tokens += [atom.strip(), piece] if atom.strip() else [piece]
            atom = ""
            continue
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        atom += piece
    if depth:
        raise FormulaError(f"The formula has an unmatched bracket in {atom.strip()[:60]!r}.")
    return [*tokens, atom.strip()] if atom.strip() else tokens


def split_outside_brackets(code: str, symbol: str) -> list[str]:
    """Split `code` at each `symbol` that is outside brackets and quotes."""
    parts = [""]
    depth = 0
    for piece in _PIECES.findall(code):
        depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
        first, *others = [piece] if depth or piece[0] in "'\"" else piece.split(symbol)
        parts[-1:] = [parts[-1] + first, *others]
    return [part.strip() for part in parts]


def parse_terms(tokens: list[str]) -> Tree:
    """Return the parse tree of a right-hand side that has no response before it."""
    return _Parser(tokens).whole()


def parse(tokens: list[str]) -> tuple[str, Tree]:
    """Return the response's code, and the parse tree of the right-hand side."""
    if tokens.count("~") != 1 or tokens[0] == "~":
        raise FormulaError("A formula has a response, one '~' and terms, as in 'y ~ a + b'.")
    split = tokens.index("~")
    response = _Parser(tokens[:split]).whole()
    if not isinstance(response, str):
        raise FormulaError("The formula must have one response. Wrap arithmetic in I(...).")
    return response, _Parser(tokens[split + 1 :]).whole()


class _Parser:
    """A recursive-descent parser. `tokens` is a stack, at whose bottom "" marks the end."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = ["", *reversed(tokens)]
        self.nesting = 0

    def whole(self) -> Tree:
        """Parse all of the tokens."""
        tree = self.chain(0)
        self.expect("")
        return tree

    def expect(self, token: str) -> None:
        """Consume the next token, and raise unless it is `token`."""
        actual = self.tokens.pop()
        if actual == token:
            return
        message = (
            f"The formula has {actual or 'its end'!r} where {token or 'an operator'!r} belongs."
        )
        if actual.startswith("^"):
            message += " To cross terms write ** for R's ^."
        raise FormulaError(message)

    def chain(self, level: int) -> Tree:
        """Parse operands that are joined by the operators of `_PRECEDENCE[level]`."""
        if level == len(_PRECEDENCE):
            return self.operand()
        operands = [("", self.chain(level + 1))]
        while self.tokens[-1] in _PRECEDENCE[level]:
            operands.append((self.tokens.pop(), self.chain(level + 1)))
        return operands if len(operands) > 1 else operands[0][1]

    def operand(self) -> Tree:
        """Parse an atom, an expression in parentheses, or an operand with a leading sign."""
        token = self.tokens.pop()
        if token not in _OPERATORS and token not in ("(", ")", ""):
            return token
        self.nesting += 1
        if self.nesting > _MAX_NESTING:
            raise FormulaError(f"The formula nests over {_MAX_NESTING} deep. Write it as a sum.")
        if token == "(":
            tree = self.chain(0)
            self.expect(")")
        elif token == "+":
            tree = self.chain(1)
        elif token == "-" and self.tokens[-1] in ("0", "1"):
            tree = "1" if self.tokens.pop() == "0" else "0"
        else:
            raise FormulaError(f"The formula has {token or 'its end'!r} where a term belongs.")
        self.nesting -= 1
        return tree


@dataclass
class _Sum:
    """Distinct terms in the order written, and whether the sum includes the intercept.

    The terms are keyed by their sets of factors, since a:b and b:a are the same term.
    """

    terms: dict[frozenset[int], Term] = field(default_factory=dict)
    intercept: bool = False

    def add(self, terms: Iterable[Term]) -> "_Sum":
        for term in terms:
            self.terms.setdefault(frozenset(term), term)
        return self


@dataclass
class Expander:
    """Expands a parse tree into terms. The model has no intercept, so 0 and 1 change nothing.

    Attributes
    ----------
    factor : callable
        Returns the number of the factor for an atom.
    dot : list of int
        The factors that '.' stands for.
    max_terms : int
        An interaction or a power that would give more terms raises `TooManyTermsError`.
    saw_dot : bool
        Whether a '.' has been met.
    unmatched : list of Term
        The terms that were subtracted without being in the sum.
    lone_powers : list of int
        The factors that were raised to a power on their own, as in x**2, which is just x.
    """

    factor: Callable[[str], int]
    dot: list[int]
    max_terms: int
    saw_dot: bool = False
    unmatched: list[Term] = field(default_factory=list)
    lone_powers: list[int] = field(default_factory=list)

    def terms(self, tree: Tree) -> list[Term]:
        """Return the distinct terms of `tree`, in the order written."""
        return list(self._expand(tree).terms.values())

    def _expand(self, tree: Tree) -> _Sum:
        if isinstance(tree, str):
            return self._atom(tree)
        total = self._expand(tree[0][1])
        for operator, operand in tree[1:]:
            if operator == "**":
                total = self._power(total, operand)
            elif operator in "+-":
                self._add_or_subtract(total, operator, operand)
            else:
                total = self._multiply(total, operator, self._expand(operand))
        return total

    def _atom(self, code: str) -> _Sum:
        if code == ".":
            self.saw_dot = True
            return _Sum().add((factor,) for factor in self.dot)
        if code in ("0", "1"):
            return _Sum(intercept=code == "1")
        if re.fullmatch(r"[\d.]+", code):
            raise FormulaError(
                f"The formula has the bare number {code}. Name a column as Q('{code}')."
            )
        return _Sum().add([(self.factor(code),)])

    def _add_or_subtract(self, total: _Sum, operator: str, operand: Tree) -> None:
        """Add the operand's terms to `total` in place, or remove them from it."""
        other = self._expand(operand)
        if operand == "0" or other.intercept:
            total.intercept = other.intercept == (operator == "+")
        if operator == "+":
            total.add(other.terms.values())
        else:
            self.unmatched += [
                t for key, t in other.terms.items() if not total.terms.pop(key, None)
            ]

    def _multiply(self, left: _Sum, operator: str, right: _Sum) -> _Sum:
        """Expand a:b, a*b (which is a + b + a:b) or a/b (which is a + a:b)."""
        crossed = left
        if operator == "/":
            together = tuple(dict.fromkeys(f for term in left.terms.values() for f in term))
            crossed = _Sum(intercept=left.intercept).add([together])
        self._check_size(len(crossed.terms) * len(right.terms))
        products = _interactions(crossed, right)
        if operator == ":":
            return products
        if operator == "*":
            left.add(right.terms.values())
        return left.add(products.terms.values())

    def _power(self, base: _Sum, exponent: Tree) -> _Sum:
        """Expand (a + b + ...)**k into all interactions of up to k of the terms."""
        if not isinstance(exponent, str) or not exponent.isdecimal() or int(exponent) < 1:
            raise FormulaError("'**' takes a positive integer. For a square write I(x**2).")
        if len(base.terms) == 1 and int(exponent) > 1:
            self.lone_powers.append(next(iter(base.terms.values()))[-1])
        order = min(int(exponent), len(base.terms))
        count = 0
        for size in range(1, order + 1):
            count += math.comb(len(base.terms), size)
            self._check_size(count)
        total = _Sum().add(base.terms.values())
        highest = base
        for _ in range(1, order):
            highest = _interactions(base, highest)
            total.add(highest.terms.values())
        return total

    def _check_size(self, count: int) -> None:
        if count > self.max_terms:
            raise TooManyTermsError(count)


def _interactions(left: _Sum, right: _Sum) -> _Sum:
    """Return the interaction of every term of `left` with every term of `right`."""
    if left.intercept or right.intercept:
        raise FormulaError("The formula has a 1 inside an interaction. Remove it.")
    return _Sum().add(
        tuple(dict.fromkeys(a + b)) for a in left.terms.values() for b in right.terms.values()
    )
