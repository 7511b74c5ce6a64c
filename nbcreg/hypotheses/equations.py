"""Linear equations in the coefficients' names, such as "educ = 0, exper = 2*tenure"."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

from ..data.dataset import Dataset

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(?=\s*($|[-+*/=,)]))")
_BOUNDARY = re.compile(r"[-+*/=,)]|$")
_LONGEST_NAME = 400
_MOST_NESTING = 40

# Multipliers by column, with the constant under None.
Form = dict[int | None, float]


@dataclass(frozen=True)
class Equation:
    """`form` equals 0. Without `has_sides`, the text gave an expression and no value for it."""

    form: Form
    has_sides: bool


def parse_equations(text: str, dataset: Dataset) -> list[Equation]:
    return _Reader(text, dataset).equations()


def _combined(left: Form, right: Form, factor: float) -> Form:
    total = defaultdict(float, left)
    for key, value in right.items():
        total[key] += factor * value
    return total


class _Reader:
    def __init__(self, text: str, dataset: Dataset) -> None:
        self.text, self.dataset, self.at, self.nesting = text, dataset, 0, 0

    def peek(self) -> str:
        while self.text[self.at : self.at + 1].isspace():
            self.at += 1
        return self.text[self.at : self.at + 1]

    def take(self, symbols: str) -> str:
        symbol = self.peek()
        if not symbol or symbol not in symbols:
            return ""
        self.at += 2 if self.text.startswith("==", self.at) else 1
        return symbol

    def fail(self, problem: str) -> ValueError:
        return ValueError(
            f"The hypothesis {self.text[:200]!r} {problem}. Write linear equations, as in "
            "'a = 0, b = 2*c'."
        )

    def equations(self) -> list[Equation]:
        found = self.equation()
        while self.take(","):
            found += self.equation()
        if self.peek():
            raise self.fail(f"cannot be read from {self.text[self.at :][:30]!r} on")
        return found

    def equation(self) -> list[Equation]:
        start = self.at
        columns = self.name()
        if columns is not None and len(columns) != 1:
            has_sides = bool(self.take("="))
            value = self.sum() if has_sides else {}
            return [Equation(_combined({j: 1.0}, value, -1), has_sides) for j in columns]
        self.at = start
        sides = [self.sum()]
        while self.take("="):
            sides.append(self.sum())
        if len(sides) == 1:
            return [Equation(sides[0], False)]
        return [Equation(_combined(a, b, -1), True) for a, b in pairwise(sides)]

    def sum(self) -> Form:
        total = defaultdict(float, self.product())
        while symbol := self.take("+-"):
            for key, value in self.product().items():
                total[key] += value if symbol == "+" else -value
        return total

    def product(self) -> Form:
        form = self.operand()
        while symbol := self.take("*/"):
            other = self.operand()
            if symbol == "*" and set(form) == {None}:
                form, other = other, form
            if set(other) != {None}:
                raise self.fail("is not linear")
            if symbol == "/" and other[None] == 0:
                raise self.fail("divides by zero")
            form = _combined({}, form, other[None] if symbol == "*" else 1 / other[None])
        return form

    def operand(self) -> Form:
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
            return _combined({}, form, sign)
        word = re.match(r"(\([^)]*\)|\[[^]]*\]|[^-+*/=,)])*", self.text[start:])
        if word is None or not word.group().strip():
            raise self.fail("lacks a name or a number")
        raise self.dataset.unknown("The hypothesis", word.group().strip())

    def name(self) -> list[int] | None:
        """Read the longest name here: names such as I(a + b) hold operators themselves."""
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
