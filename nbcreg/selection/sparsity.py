"""How many signals a selection can find among so many candidates, with so many rows."""

import math

from ..estimation.problem import Problem

# Selection is unreliable once signals × log(candidates) passes this share of the rows
# (benchmarks/evidence/discoveries.py).
_MOST_SHARE = 0.45
_UNSEEN_SIGNALS = 3
# By that rule, this many rows for each unit of log p support about eight signals.
_SHORT_ROWS = 25
# A binary response needs this many times as many rows. Among 2000 columns, false ones ran on
# towards a perfect prediction with 400 rows, and no longer with 600.
_BINARY_MULTIPLE = 3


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


def is_short_and_binary(problem: Problem) -> bool:
    """Return whether a few false columns could predict a binary response almost perfectly.

    Such a response tells only the side of a threshold on which each row lies. Every false column
    that enters leaves fewer rows in doubt, so that the next gains more than a χ² variable would
    (Sur, Chen and Candès, 2019). The rule is n < 2p and n < 75 log p, for p columns and n rows
    less the absorbed effects. The second n is discounted if one of the two values is rare. With
    1000 columns this holds up to 518 informative rows.
    """
    n_columns, n_absorbed = problem.design.n_usable, problem.design.n_absorbed
    if not problem.likelihood.is_binary or problem.nobs - n_absorbed >= 2 * n_columns:
        return False
    most_rows = _BINARY_MULTIPLE * _SHORT_ROWS * math.log(n_columns)
    return problem.informative_nobs - n_absorbed < most_rows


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
