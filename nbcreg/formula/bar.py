"""The bar in ``y ~ x | unit + year``, after which come the factors to absorb."""

import re
from collections.abc import Callable, Collection

from .._support.checks import suggestion
from ..data.labels import Names
from .algebra import Expander, FormulaError, parse_terms, split_outside_brackets
from .factors import read_factor


def split_at_bar(
    tokens: list[str], columns: Collection[str], is_boolean: Callable[[str], bool]
) -> tuple[list[str], Names | None]:
    """Return the tokens before the bar, and the factors after it or None if there are none.

    `columns` are the names in the data. A bar between two booleans is Python's "or", and is left
    in the formula.
    """
    if tokens.count("~") > 1 or any(re.fullmatch(r"\[[^~]+~[^~]+\]", token) for token in tokens):
        raise FormulaError(
            "A formula has one '~'. For an instrument z, fit 'y ~ d + x' and then call "
            "treatment_effect('d', instrument='z')."
        )
    depth = 0
    bars = []  # For each bar, the position of its token and that token's parts.
    for i, token in enumerate(tokens):
        depth += (token == "(") - (token == ")")
        parts = (
            [token] if token in columns or "|" not in token else split_outside_brackets(token, "|")
        )
        if len(parts) == 1 or "~" not in tokens[:i] or all(map(is_boolean, parts)):
            continue
        if depth:
            raise FormulaError(
                f"({token}) looks like a random effect, which this model does not have. For fixed "
                f"effects write 'y ~ x | {parts[-1]}'; for correlated rows, cov_type='cluster'."
            )
        bars += [(i, parts)] * (len(parts) - 1)
    if not bars:
        return tokens, None
    if len(bars) > 1:
        raise FormulaError(
            "The formula has two bars. Write 'y ~ x | a + b'. For an instrument, see "
            "treatment_effect(instrument=...)."
        )
    i, (left, right) = bars[0]
    before = tokens[:i]
    after = tokens[i + 1 :]
    if left:
        before.append(left)
    if right:
        after.insert(0, right)
    return before, _factors(after, columns)


def _factors(tokens: list[str], columns: Collection[str]) -> Names | None:
    """Return the factors after the bar as absorb= takes them: names, or tuples of names."""
    # fixest writes the combinations of two factors as a^b, which is rewritten as a:b.
    rewritten = []
    for token in tokens:
        first, *others = [token] if token in columns else split_outside_brackets(token, "^")
        rewritten.append(first)
        for part in others:
            rewritten += [":", part]
    names: list[str] = []

    def number(code: str) -> int:
        wrapped = re.fullmatch(r"C\((.*)\)", code)
        factor = read_factor(wrapped.group(1).strip() if wrapped else code, columns)[0]
        if factor.code is not None:
            raise FormulaError(
                f"{code!r} after the bar is not a column of the data. Only columns, and their "
                "combinations a:b, can be absorbed." + suggestion(code, columns)
            )
        if factor.variables[0] not in names:
            names.append(factor.variables[0])
        return names.index(factor.variables[0])

    expander = Expander(number, [], 1000)
    terms = expander.terms(parse_terms(rewritten))
    if expander.saw_dot:
        raise FormulaError("'.' cannot stand after the bar. Name the factors to absorb.")
    factors = Names(
        names[term[0]] if len(term) == 1 else tuple(names[f] for f in term) for term in terms
    )
    return factors or None
