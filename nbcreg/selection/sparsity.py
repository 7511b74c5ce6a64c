"""How many signals a selection can find among so many candidates, with so many rows."""

import math

from ..estimation.problem import Problem

# Selection is unreliable once signals × log(candidates) passes this share of the rows
# (benchmarks/evidence/discoveries.py).
_MOST_SHARE = 0.45
_UNSEEN_SIGNALS = 3
# By that rule, this many rows for each unit of log p support about eight signals.
_SHORT_ROWS = 25


def is_short_and_wide(problem: Problem) -> bool:
    """Return whether the rows support only a few signals, and are under half of the columns.

    With n rows less the absorbed effects and p columns, the rule is n < p / 2 and
    n < `_SHORT_ROWS` × log p, where the second n is discounted for tied or censored responses.
    Finding s signals takes a number of rows proportional to s log p (Wainwright, 2009).

    One false or missed column then visibly changes the error's estimated scale, and with it every
    slope. With 1000 columns this holds up to 172 informative rows.
    """
    n_columns, n_absorbed = problem.design.n_usable, problem.design.n_absorbed
    if 2 * (problem.nobs - n_absorbed) >= n_columns:
        return False
    return problem.informative_nobs - n_absorbed < _SHORT_ROWS * math.log(max(n_columns, 1))


def has_too_many_signals(n_found: int, n_candidates: int, n_rows: float) -> bool:
    """Return whether a search that chose `n_found` candidates has too few rows to be trusted.

    Finding s signals among p candidates takes a number of rows proportional to s log p (Wainwright,
    2009). The rule is s log p > `_MOST_SHARE` × rows, where s counts a few more signals than were
    found, since a search that is short of rows misses some.

    A search that leaves out hardly any candidate has nothing to confuse the signals with.
    """
    n_signals = n_found + _UNSEEN_SIGNALS
    if not n_found or n_signals >= n_candidates:
        return False
    return n_signals * math.log(n_candidates) > _MOST_SHARE * n_rows
