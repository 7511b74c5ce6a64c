"""Finding out what a factor's code does, by reading its syntax tree."""

import ast
import copy
from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .algebra import FormulaError

# Functions that test for missing values, fill them in or skip them.
_HANDLING_MISSING = frozenset(
    [
        "isna",
        "isnull",
        "notna",
        "notnull",
        "isnan",
        "isfinite",
        "fillna",
        "nan_to_num",
        "combine_first",
        "bfill",
        "ffill",
        "interpolate",
        "fmin",
        "fmax",
        "nanmean",
        "nanmedian",
        "nansum",
        "nanmin",
        "nanmax",
    ]
)
# Functions that can turn a missing value into an ordinary one, such as False.
_COMPARING = frozenset(
    ["eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "digitize", "astype"]
)
# Functions with jumps, for which a derivative does not describe the effect of a variable.
_DISCONTINUOUS = frozenset(
    [
        "round",
        "rint",
        "floor",
        "ceil",
        "trunc",
        "sign",
        "signbit",
        "heaviside",
        "digitize",
        "isin",
        "mod",
        "fmod",
        "remainder",
        "floor_divide",
        "greater",
        "greater_equal",
        "less",
        "less_equal",
        "equal",
        "not_equal",
    ]
)
# Functions whose results can overflow 64-bit integers.
_OVERFLOWING = frozenset(["square", "power", "multiply", "left_shift", "lcm"])
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def quoted_name(node: ast.AST) -> str | None:
    """Return the name in a call Q('name'), or None for any other node."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=value)]):
            return str(value)
    return None


def function_name(node: ast.AST) -> str:
    """Return the name of the function or method that a node calls, or "" if it calls none."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return ""


def names_in(tree: ast.AST) -> Iterator[tuple[str, bool]]:
    """Yield each name that the code reads, and whether it is called there."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if (name := node.id if isinstance(node, ast.Name) else quoted_name(node)) is not None:
            yield name, id(node) in called


def is_patsys(name: str, namespace: Mapping[str, Any]) -> bool:
    """Return whether calling `name` means patsy's built-in function, such as C or center.

    A function of that name in the caller's `namespace` takes precedence, except over Q.
    """
    return name in patsy.builtins.__all__ and (name == "Q" or not callable(namespace.get(name)))


class Code:
    """A Python expression in `variables` of the data and names of the caller's `namespace`.

    Attributes
    ----------
    tree : ast.expr
    is_elementwise : bool
        Whether the syntax alone shows that each row's value comes from that row alone.
    """

    def __init__(self, text: str, variables: Container[str], namespace: Mapping[str, Any]) -> None:
        self.tree = ast.parse(text, mode="eval").body
        self._variables = variables
        self._namespace = namespace
        self._nodes = list(ast.walk(self.tree))
        self._calls = {function_name(node) for node in self._nodes}
        self.is_elementwise = self._elementwise(self.tree)

    def _elementwise(self, node: ast.AST) -> bool:
        """Return whether `node` certainly computes each row's value from that row alone.

        It does if it is built only from variables, scalars, operators, patsy's functions and
        NumPy's elementwise functions.
        """
        if (name := node.id if isinstance(node, ast.Name) else quoted_name(node)) is not None:
            known = name in self._variables or np.isscalar(self._namespace.get(name))
            return known or (name not in self._namespace and is_patsys(name, {}))
        match node:
            case ast.Call(func=ast.Name(id=name)) if is_patsys(name, self._namespace):
                pass
            case ast.Call(func=ast.Attribute(value=ast.Name(id=module), attr=name)) if (
                self._namespace.get(module) is np
                and (name in ("where", "clip") or isinstance(getattr(np, name, 0), np.ufunc))
            ):
                pass
            case _:
                simple = isinstance(node, (ast.Constant, *_OPERATIONS))
                children = all(map(self._elementwise, ast.iter_child_nodes(node)))
                return simple and children and not isinstance(node, ast.MatMult)
        keyword_values = [
            keyword.value for keyword in node.keywords if any(names_in(keyword.value))
        ]
        return all(map(self._elementwise, [*node.args, *keyword_values]))

    def _has(self, *kinds: type) -> bool:
        return any(isinstance(node, kinds) for node in self._nodes)

    @property
    def may_overflow(self) -> bool:
        """Whether the code might overflow if its variables are 64-bit integers."""
        growing = self._has(ast.Mult, ast.Pow, ast.LShift) or bool(self._calls & _OVERFLOWING)
        return growing or not self.is_elementwise

    @property
    def shows_jumps(self) -> bool:
        """Whether the code has a visibly discontinuous step, such as a comparison or rounding."""
        return self._has(ast.Compare, ast.FloorDiv, ast.Mod) or bool(self._calls & _DISCONTINUOUS)

    @property
    def is_arithmetic(self) -> bool:
        """Whether the code treats its variables as numbers."""
        has_text = any(
            isinstance(n, ast.Constant) and isinstance(n.value, str) for n in self._nodes
        )
        return self.is_elementwise and self._has(ast.BinOp, ast.Compare) and not has_text

    @property
    def outside_values(self) -> list[Any]:
        """The objects that the code takes from the caller's namespace."""
        names = (name for name, _ in names_in(self.tree) if name not in self._variables)
        return [self._namespace[name] for name in names if name in self._namespace]

    def variables_in(self, *nodes: ast.AST) -> set[str]:
        """Return the variables of the data that these nodes read."""
        return {name for node in nodes for name, _ in names_in(node) if name in self._variables}

    @property
    def calls_for_missing(self) -> list[ast.AST]:
        """The calls that are known to handle missing values, such as fillna() and isna()."""
        return [node for node in self._nodes if function_name(node) in _HANDLING_MISSING]

    @property
    def unknown_calls(self) -> list[ast.AST]:
        """The calls of which the syntax does not tell whether they fill in missing values."""
        calls = [node for node in self._nodes if function_name(node) not in {"", *_COMPARING}]
        return [node for node in calls if not self._elementwise(node)]

    @property
    def compared(self) -> set[str]:
        """The variables that are compared, so that their missing values would pass for False."""
        tests = (
            n for n in self._nodes if isinstance(n, ast.Compare) or function_name(n) in _COMPARING
        )
        return self.variables_in(*tests)

    def runnable(self, node: ast.AST, guarded: bool) -> str:
        """Return the source of `node` after `_Rewriter`, to be run with `HELPERS` in scope."""
        return ast.unparse(_Rewriter(self._namespace, guarded).visit(copy.deepcopy(node)))


class _Rewriter(ast.NodeTransformer):
    """Rewrites code so that no column or variable can shadow one of patsy's functions.

    If `guarded`, it also makes booleans add and subtract as 0 and 1, and makes '^' raise when it
    seems to be meant as a power.
    """

    def __init__(self, namespace: Mapping[str, Any], guarded: bool) -> None:
        self._namespace = namespace
        self._guarded = guarded

    def _wrapped(self, helper: str, node: ast.expr) -> ast.expr:
        """Return `node` wrapped in a call of `helper`, if the code is guarded."""
        return ast.Call(ast.Name(helper), [node], []) if self._guarded else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and is_patsys(node.func.id, self._namespace):
            node.func = ast.Name(f"_patsy_{node.func.id}")
        elif function_name(node) in ("add", "subtract", "sub"):
            node.args = [self._wrapped("_counted", argument) for argument in node.args]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        helpers = {ast.Add: "_counted", ast.Sub: "_counted", ast.BitXor: "_flags"}
        if helper := helpers.get(type(node.op)):
            node.left = self._wrapped(helper, node.left)
            node.right = self._wrapped(helper, node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            node.operand = self._wrapped("_counted", node.operand)
        return node


def _counted(value: Any) -> Any:
    """Return booleans as 0 and 1, since NumPy would add them as a logical "or"."""
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _flags(value: Any) -> Any:
    """Return an operand of '^', and raise unless it is a set or holds only 0 and 1."""
    if not isinstance(value, set) and not pd.Series(np.ravel(value)).dropna().isin([0, 1]).all():
        raise FormulaError(
            "'^' is Python's bitwise xor, not a power. Write I(x**2), or np.bitwise_xor if that "
            "is meant"
        )
    return value


# The names that rewritten code calls.
HELPERS = {"_counted": _counted, "_flags": _flags} | {
    f"_patsy_{name}": getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}
