"""The factors of a formula. Each is a plain column of the data, or Python code."""

import ast
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import patsy

from .algebra import FormulaError
from .code import function_name, names_in, quoted_name


@dataclass
class Factor:
    """One factor of a formula, such as x, np.log(x) or C(region).

    Attributes
    ----------
    label : str
        The column's name or the code, as it appears in the names of design columns.
    code : str or None
        None for a plain column.
    variables : list of str
        The columns of the data that it reads.
    width : int
        The number of columns of a numeric factor. A spline basis has several.
    levels : list or None
        The levels that occur in the fitted rows. None for a numeric factor.
    absent : list
        The levels that were declared, but occur in no fitted row.
    reference : int
        The position in `levels` of the reference level, as which absent levels are predicted.
    on_floats : bool
        Whether the code gets its numeric variables as floats. A model from a file of format 1 was
        fitted in that way, and must predict in that way.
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
        """Whether this is one column in another form, which then replaces that column in '.'.

        np.log(x) and C(x) are. I(x**2) and other powers are not, as they usually accompany x.
        """
        if self.code is None or len(self.variables) != 1:
            return False
        outermost = function_name(ast.parse(self.code, mode="eval").body)
        return outermost not in ("I", "square", "power", "multiply")


def read_factor(code: str, columns: Container[str]) -> tuple[Factor, list[tuple[str, bool]]]:
    """Return the factor for `code`, and the names in it that are not `columns` of the data.

    Each such name is paired with whether it is called as a function.
    """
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
    outside_names = [(name, called) for name, called in names if called or name not in columns]
    return Factor(label, label, variables), outside_names
