"""What a factor's code does, read from its syntax tree."""

import ast
import copy
from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from .algebra import FormulaError

_FOR_MISSING = frozenset(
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
_COMPARING = frozenset(
    ["eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "digitize", "astype"]
)
_JUMPING = frozenset(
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
_GROWING = frozenset(["square", "power", "multiply", "left_shift", "lcm"])
_OPERATIONS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop)


def quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=value)]):
            return str(value)
    return None


def function_name(node: ast.AST) -> str:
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
    """Whether a call means patsy's function. A variable that is no function does not hide it."""
    return name in patsy.builtins.__all__ and (name == "Q" or not callable(namespace.get(name)))


class Code:
    """An expression in `variables` of the data and the caller's `namespace`."""

    def __init__(self, text: str, variables: Container[str], namespace: Mapping[str, Any]) -> None:
        self.tree = ast.parse(text, mode="eval").body
        self._variables, self._namespace = variables, namespace
        self._nodes = list(ast.walk(self.tree))
        self._calls = {function_name(node) for node in self._nodes}
        self.is_elementwise = self._elementwise(self.tree)

    def _elementwise(self, node: ast.AST) -> bool:
        """Whether it is certain that a row's value comes from that row alone."""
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
        settings = [k.value for k in node.keywords if any(names_in(k.value))]
        return all(map(self._elementwise, [*node.args, *settings]))

    def _has(self, *kinds: type) -> bool:
        return any(isinstance(node, kinds) for node in self._nodes)

    @property
    def may_overflow(self) -> bool:
        growing = self._has(ast.Mult, ast.Pow, ast.LShift) or bool(self._calls & _GROWING)
        return growing or not self.is_elementwise

    @property
    def shows_jumps(self) -> bool:
        return self._has(ast.Compare, ast.FloorDiv, ast.Mod) or bool(self._calls & _JUMPING)

    @property
    def is_arithmetic(self) -> bool:
        """Whether it treats its variables as numbers."""
        text = any(isinstance(n, ast.Constant) and isinstance(n.value, str) for n in self._nodes)
        return self.is_elementwise and self._has(ast.BinOp, ast.Compare) and not text

    @property
    def outside_values(self) -> list[Any]:
        names = (name for name, _ in names_in(self.tree) if name not in self._variables)
        return [self._namespace[name] for name in names if name in self._namespace]

    def variables_in(self, *nodes: ast.AST) -> set[str]:
        return {name for node in nodes for name, _ in names_in(node) if name in self._variables}

    @property
    def calls_for_missing(self) -> list[ast.AST]:
        return [node for node in self._nodes if function_name(node) in _FOR_MISSING]

    @property
    def unknown_calls(self) -> list[ast.AST]:
        """Calls that may or may not fill missing values."""
        calls = [node for node in self._nodes if function_name(node) not in {"", *_COMPARING}]
        return [node for node in calls if not self._elementwise(node)]

    @property
    def compared(self) -> set[str]:
        """The variables whose missing values would pass for False."""
        tests = (
            n for n in self._nodes if isinstance(n, ast.Compare) or function_name(n) in _COMPARING
        )
        return self.variables_in(*tests)

    def runnable(self, node: ast.AST, guarded: bool) -> str:
        """Return code to run with `HELPERS` in scope."""
        return ast.unparse(_Rewriter(self._namespace, guarded).visit(copy.deepcopy(node)))


class _Rewriter(ast.NodeTransformer):
    def __init__(self, namespace: Mapping[str, Any], guarded: bool) -> None:
        self._namespace, self._guarded = namespace, guarded

    def _through(self, helper: str, node: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(helper), [node], []) if self._guarded else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and is_patsys(node.func.id, self._namespace):
            node.func = ast.Name(f"_patsy_{node.func.id}")
        elif function_name(node) in ("add", "subtract", "sub"):
            node.args = [self._through("_counted", argument) for argument in node.args]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        helpers = {ast.Add: "_counted", ast.Sub: "_counted", ast.BitXor: "_flags"}
        if helper := helpers.get(type(node.op)):
            node.left, node.right = (self._through(helper, n) for n in (node.left, node.right))
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub) and not isinstance(node.operand, ast.Constant):
            node.operand = self._through("_counted", node.operand)
        return node


def _counted(value: Any) -> Any:
    """NumPy adds booleans as `or` does."""
    return value * 1 if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value


def _flags(value: Any) -> Any:
    if not isinstance(value, set) and not pd.Series(np.ravel(value)).dropna().isin([0, 1]).all():
        raise FormulaError(
            "'^' is Python's bitwise xor, not a power. Write I(x**2), or np.bitwise_xor if that "
            "is meant"
        )
    return value


HELPERS = {"_counted": _counted, "_flags": _flags} | {
    f"_patsy_{name}": getattr(patsy.builtins, name) for name in patsy.builtins.__all__
}
