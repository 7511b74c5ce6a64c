"""Parse linear equations in the coefficients' names, such as "educ = 0, exper = 2*tenure".

The grammar is as follows, where a *term* is the name of several columns, such as a factor:

    equations = equation {"," equation}
    equation  = term ["=" sum] | sum {"=" sum}
    sum       = product {("+" | "-") product}
    product   = operand {("*" | "/") operand}
    operand   = {"+" | "-"} (number | name | "(" sum ")")
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from ..data.dataset import Dataset

# Digits are a number only if an operator or the end follows, since a name may begin with them.
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?=\s*($|[-+*/=,)]))")
# The places where a name may end.
_BOUNDARY = re.compile(r"[-+*/=,)]|$")
# These are far beyond any real hypothesis. They bound the time spent in looking for a name, and
# keep nested brackets within Python's limit on recursion.
_LONGEST_NAME = 400
_MOST_NESTING = 40

# A linear expression: the multiplier of each column's coefficient, and the constant under None.
Form = dict[int | None, float]


@dataclass(frozen=True)
class Equation:
    """One linear restriction.

    Attributes
    ----------
    form : Form
        The left side less the right side, which the restriction sets to 0.
    has_sides : bool
        Whether the text had an equals sign. If not, the right side may be given separately.
    """

    form: Form
    has_sides: bool


def parse_equations(text: str, dataset: Dataset) -> list[Equation]:
    """Return the equations in `text`, or raise ValueError with what is wrong."""
    return _Parser(text, dataset).equations()


def _add_multiple(left: Form, right: Form, factor: float) -> Form:
    """Return the expression `left` + `factor` * `right`."""
    total = defaultdict(float, left)
    for key, value in right.items():
        total[key] += factor * value
    return total


class _Parser:
    """A recursive descent parser, with a method for each rule of the grammar.

    `at` is the position of the next character, and `nesting` counts the open parentheses.
    """

    def __init__(self, text: str, dataset: Dataset) -> None:
        self.text = text
        self.dataset = dataset
        self.at = 0
        self.nesting = 0

    def peek(self) -> str:
        """Skip spaces, and return the next character without consuming it, or "" at the end."""
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def take(self, symbols: str) -> str:
        """Consume and return the next character if it is one of `symbols`. "==" counts as "="."""
        symbol = self.peek()
        if not symbol or symbol not in symbols:
            return ""
        self.at += 2 if self.text.startswith("==", self.at) else 1
        return symbol

    def fail(self, problem: str) -> ValueError:
        """Return the error to raise, given a clause that says what is wrong with the text."""
        return ValueError(
            f"The hypothesis {self.text[:200]!r} {problem}. Write linear equations, as in "
            "'a = 0, b = 2*c'."
        )

    def equations(self) -> list[Equation]:
        """Read the whole text."""
        equations = self.equation()
        while self.take(","):
            equations += self.equation()
        if self.peek():
            raise self.fail(f"cannot be read from {self.text[self.at :][:30]!r} on")
        return equations

    def equation(self) -> list[Equation]:
        """Read one equation, and return its restrictions, each as its left side less its right.

        "a = b = c" gives two. The name of a term of several columns, such as a factor, gives one
        for each column. A side maps each column to its multiplier, and None to the constant.
        """
        start = self.at
        columns = self.name()
        if columns is not None and len(columns) != 1:
            has_sides = bool(self.take("="))
            value = self.sum() if has_sides else {}
            return [Equation(_add_multiple({j: 1.0}, value, -1), has_sides) for j in columns]
        # It is no such term, so go back and read it as arithmetic.
        self.at = start
        sides = [self.sum()]
        while self.take("="):
            sides.append(self.sum())
        if len(sides) == 1:
            return [Equation(sides[0], has_sides=False)]
        return [Equation(_add_multiple(a, b, -1), has_sides=True) for a, b in pairwise(sides)]

    def sum(self) -> Form:
        """Read products that are added or subtracted."""
        total = defaultdict(float, self.product())
        while symbol := self.take("+-"):
            for key, value in self.product().items():
                total[key] += value if symbol == "+" else -value
        return total

    def product(self) -> Form:
        """Read operands that are multiplied or divided. Only one may contain a coefficient.

        A `Form` maps each column to its multiplier, and None to the constant. So one whose only key
        is None is a number.
        """
        form = self.operand()
        while symbol := self.take("*/"):
            other = self.operand()
            if symbol == "*" and set(form) == {None}:
                form, other = other, form
            if set(other) != {None}:
                raise self.fail("is not linear")
            if symbol == "/" and other[None] == 0:
                raise self.fail("divides by zero")
            form = _add_multiple({}, form, other[None] if symbol == "*" else 1 / other[None])
        return form

    def operand(self) -> Form:
        """Read a number, a column's name or a sum in parentheses, with any signs before it.

        The result maps each column to its multiplier, and None to the constant.
        """
        sign = 1.0
        while symbol := self.take("+-"):
            sign = sign if symbol == "+" else -sign
        if number := _NUMBER.match(self.text, self.at):
            self.at = number.end()
            return {None: sign * float(number.group())}
        start = self.at
        if (columns := self.name()) is not None:
            if len(columns) != 1:
                raise self.fail(
                    f"does arithmetic on {self.text[start : self.at].strip()!r}, a term of "
                    f"{len(columns)} columns"
                )
            return {columns[0]: sign}
        if self.take("("):
            self.nesting += 1
            if self.nesting > _MOST_NESTING:
                raise self.fail("nests too deeply")
            form = self.sum()
            if not self.take(")"):
                raise self.fail("lacks a ')'")
            self.nesting -= 1
            return _add_multiple({}, form, sign)
        # Nothing fits. For the message, take the text up to the next operator outside brackets.
        word = re.match(r"(\([^)]*\)|\[[^]]*\]|[^-+*/=,)])*", self.text[start:])
        if word is None or not word.group().strip():
            raise self.fail("lacks a name or a number")
        raise self.dataset.unknown("The hypothesis", word.group().strip())

    def name(self) -> list[int] | None:
        """Read a name and return its columns, or return None if no name begins here.

        The longest match wins, because a name such as I(a + b) contains operators itself.
        """
        self.peek()
        if _NUMBER.match(self.text, self.at):
            return None
        window = self.text[self.at : self.at + _LONGEST_NAME]
        candidates = [window[: match.start()] for match in _BOUNDARY.finditer(window)]
        # Exact names first: the forgiving look-up has to index every name of a wide model.
        for exact in (True, False):
            for candidate in reversed(candidates):
                name = candidate.strip()
                if exact and name not in self.dataset.position and name not in self.dataset.terms:
                    continue
                if (columns := self.dataset.find_parameter(name)) is not None:
                    self.at += len(candidate)
                    return columns
        return None
