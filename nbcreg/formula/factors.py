"""A formula's factors: a column as it stands, or Python code."""

import ast
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import patsy

from .algebra import FormulaError
from .code import function_name, names_in, quoted_name


@dataclass
class Factor:
    """`label` is the column's name or the code. A bare column has no `code`.

    `levels` is None for numbers, of which there are `width` columns. `absent` lists levels that
    were declared but not seen, and `reference` the position of the level that they predict as.
    Code from a file of format 1 was fitted `on_floats`, and must predict so.
    """

    label: str
    code: str | None
    variables: list[str]
    width: int = 1
    levels: list[Any] | None = None
    absent: list[Any] = field(default_factory=list)
    reference: int = 0
    on_floats: bool = False

    @property
    def restates_column(self) -> bool:
        """Whether this is one column in another form, as np.log(x) and C(x) are."""
        if self.code is None or len(self.variables) != 1:
            return False
        outermost = function_name(ast.parse(self.code, mode="eval").body)
        return outermost not in ("I", "square", "power", "multiply")


def read_factor(code: str, columns: Container[str]) -> tuple[Factor, list[tuple[str, bool]]]:
    """Return the factor for an atom, and its names that are not columns, as `names_in` does."""
    if code in columns:
        return Factor(code, None, [code]), []
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError as error:
        raise FormulaError(
            f"{code!r} in the formula is neither a column nor Python code. Inside a function, "
            "write an awkward name as Q('name')."
        ) from error
    label = patsy.EvalFactor(code).name()
    if (name := quoted_name(tree)) is not None and name in columns:
        return Factor(label, None, [name]), []
    names = list(dict.fromkeys(names_in(tree)))
    variables = [name for name, called in names if name in columns and not called]
    return Factor(label, label, variables), [(n, c) for n, c in names if c or n not in columns]
