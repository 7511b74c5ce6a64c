"""The ways in which controls can determine a treatment, and the search for each."""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from ...estimation.absorption import is_nested
from ...estimation.design import NO_COLUMNS
from ...estimation.projection import Projection, standardized
from .discrete_controls import MOST_EXAMINED, MOST_SCREENED, Control, least_surprise
from .sample import Sample

# Controls determine the treatment if they leave under the first share of the comparisons that
# chance would leave, or of an arm's rows beyond a cutoff. So a stray row changes nothing. Up to the
# second the design is unclear, and must be declared. That keeps the designs more than a row apart.
_STRAY_SHARE = 0.1
_UNCLEAR_SHARE = 0.25
# An exact relation is tried on this many rows first. That saves time, and decides nothing.
_SCREENED_ROWS = 2000


@dataclass(frozen=True, eq=False)
class Determination:
    """Controls from which the assignment can be told.

    Attributes
    ----------
    kind : str
        "cutoff" if the assignment steps with a number, as in a regression discontinuity. "cells" if
        it is constant in the cells of crossed controls, as in a difference in differences. "panel"
        if each such cell is one row, which leaves open whether the assignment is random. "unclear"
        if too many rows differ from their cell to be strays, and too few to be random.
    controls : list of Control
        At a cutoff, the running variable is the last.
    """

    kind: Literal["cutoff", "cells", "panel", "unclear"]
    controls: list[Control]


def _screened_rows(sample: Sample) -> slice:
    """Return a slice of evenly spaced rows: at least `_SCREENED_ROWS` of them, or else all."""
    return slice(None, None, max(len(sample.rows) // _SCREENED_ROWS, 1))


def linear_relation(sample: Sample, terms: dict[str, Array]) -> list[str] | None:
    """Name the terms of which, with any absorbed effects, the treatment is a linear function.

    The treatment's effect cannot then be told from theirs, and the caller refuses to estimate it.
    If there is an instrument, that is `assigned` and is examined instead. Its value if it is
    continuous, or else the indicator of each arm but the reference, is regressed on the terms. If a
    fit is exact, return the terms whose slopes are not 0, in the order of their columns. Otherwise
    return None.

    `terms` maps names to covariate columns, from the term most correlated with the treatment on.
    The regression takes up to `MOST_EXAMINED` columns of each, and `MOST_SCREENED` in all. As many
    columns as rows would fit anything, so it also takes at most a third as many, after counting off
    the absorbed effects.
    """
    assigned = sample.assigned
    rows = sample.problem.rows
    leading = np.concatenate([NO_COLUMNS, *(term[:MOST_EXAMINED] for term in terms.values())])
    leading = leading[: min(MOST_SCREENED, (len(sample.rows) - rows.n_absorbed) // 3)]
    if assigned.arms is None:
        targets = assigned.values[:, None]
    else:
        targets = 1.0 * (assigned.arms[:, None] == np.arange(1, len(assigned.moves)))
    screened = _screened_rows(sample)
    # An exact relation also holds in a subsample, where it is cheaper to rule out.
    if rows.absorption is None and screened.step > 1:
        equal = np.full(len(targets[screened]), 1 / len(targets[screened]))
        trial = Projection(standardized(sample.covariates.matrix[screened, leading], equal))
        if (equal @ trial.residuals(standardized(targets[screened], equal)) ** 2 > ROUNDING).all():
            return None
    columns = standardized(sample.covariates.matrix[:, leading], rows.weights)
    fit = Projection(columns, rows.weights, rows.absorption)
    for target in standardized(targets, rows.weights).T:
        if rows.weights @ fit.residuals(target) ** 2 < ROUNDING:
            # A column takes part if its contribution to the fit is well above rounding error.
            is_used = np.abs(fit.slopes(target)) * fit.within.std(axis=0) > 100 * HALF_THE_DIGITS
            return sorted(
                (name for name in terms if np.isin(terms[name], leading[is_used]).any()),
                key=lambda name: terms[name][0],
            )
    return None


def determination_by(sample: Sample, controls: list[Control]) -> Determination | None:
    """Return the one or two controls that determine the treatment or instrument, or None.

    Rows that agree in such controls have the same treatment, so overlap fails, and the effect needs
    another design, such as a discontinuity or a difference in differences. The result holds those
    `controls` and the `kind` of pattern, from which the caller decides the design.

    The first of these patterns that is found is returned: an exact cutoff in one numeric control;
    constancy within the cells of two crossed controls; a cutoff that a few stray rows violate; and
    a continuous treatment that is the product of two controls.
    """
    # Each row's rank, from 0, among the distinct values of the treatment or instrument.
    codes = np.unique(sample.assigned.values, return_inverse=True)[1]
    return (
        _cutoff(sample, codes, controls, stray_share=0)
        or _cells(sample, codes, controls)
        or _cutoff(sample, codes, controls, stray_share=_STRAY_SHARE)
        or _product(sample, controls)
    )


def best_split(is_high: Array, number: Control, counts: Array) -> tuple[int, int, int]:
    """Find the cutoff in a numeric control that best separates the rows flagged by `is_high`.

    This detects and locates a regression discontinuity, with `number` as the running variable.

    `is_high` (n,) flags the rows of one arm, which may lie above the cutoff or below it.
    `number.codes` (n,) ranks the control's distinct values from 0, and `counts` (n,) are the rows'
    frequency weights. Return the least count of rows on the wrong side, then the rank next to the
    cutoff on the flagged arm's side, and then the rank next to it on the other side.
    """
    # For a cutoff just above each rank: the flagged rows below it, less the unflagged ones.
    excess = np.cumsum(np.bincount(number.codes, (2 * is_high - 1) * counts))[:-1]
    wrong_if_above, wrong_if_below = counts @ ~is_high + excess, counts @ is_high - excess
    if wrong_if_above.min() <= wrong_if_below.min():
        return (
            int(wrong_if_above.min()),
            int(wrong_if_above.argmin()) + 1,
            int(wrong_if_above.argmin()),
        )
    return int(wrong_if_below.min()), int(wrong_if_below.argmin()), int(wrong_if_below.argmin()) + 1


def _cutoff(
    sample: Sample, assigned: Array, controls: list[Control], stray_share: float
) -> Determination | None:
    """Find a numeric control whose cutoffs set the treatment, as in a regression discontinuity.

    No rows with the same value of that control could then be compared. Return the first such
    control, as a finding of the kind "cutoff", or None.

    `assigned` (n,) ranks the values of the treatment or instrument from 0. With two values, the
    control must sort the rows into the two arms, but for k strays that are at most `stray_share` of
    the smaller arm. It must also vary on both sides of the cutoff, unlike the years since a policy
    began. With more values, `assigned` must be a monotone function of the control.

    The pattern must be beyond chance. Of the n! / ∏ nₐ! equally likely orders of arms with nₐ rows
    each, two are sorted. With k strays, at most nᵏ times as many are. So −log P is at least
    log(n! / 2∏ nₐ!) − k log n, which must exceed `least_surprise`, Bonferroni's limit for a search
    over all controls. Rows count by their frequency weights, `sample.counts`.
    """
    sizes = np.bincount(assigned, sample.counts)
    log_orders = special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum() - np.log(2)
    for number in (control for control in controls if not control.is_factor):
        if len(sizes) == 2:
            n_strays, *ranks_at_cutoff = best_split(assigned == 1, number, sample.counts)
            # `number.codes` ranks the control's `n_levels` distinct values, and the cutoff lies
            # between two adjacent ranks. Each side must have two values or more.
            is_inside = 0 < min(ranks_at_cutoff) < number.n_levels - 2
            is_sorted = is_inside and n_strays <= stray_share * sizes.min()
        else:
            n_strays, assigned_by_rank = 0, np.empty(number.n_levels, np.intp)
            assigned_by_rank[number.codes] = assigned
            is_monotone = (np.diff(assigned_by_rank) >= 0).all() or (
                np.diff(assigned_by_rank) <= 0
            ).all()
            # Nesting means that each value of the control has a single value of the assignment.
            is_sorted = bool(is_monotone) and is_nested(number.codes, assigned)
        if is_sorted and log_orders - n_strays * np.log(sizes.sum()) > least_surprise(sample):
            return Determination("cutoff", [number])
    return None


def _n_pairs(counts: Array, *codes: Array) -> float:
    """Count the pairs of rows that agree in all `codes`, where row i occurs counts[i] times."""
    cells = codes[0].astype(np.int64)
    for other in codes[1:]:
        cells = pd.factorize(cells * (other.max() + 1) + other)[0]
    sizes = np.bincount(cells, counts)
    return float(sizes @ (sizes - 1.0)) / 2


def _n_comparisons(counts: Array, assigned: Array, *codes: Array) -> float:
    """Return the number of pairs of rows that agree in these codes and differ in `assigned`."""
    return _n_pairs(counts, *codes) - _n_pairs(counts, *codes, assigned)


def _cells(sample: Sample, assigned: Array, controls: list[Control]) -> Determination | None:
    """Find a factor and a second control that together determine the treatment, or return None.

    An example is a policy that is set by state and year. Overlap then fails, and the effect needs
    another design. `assigned` (n,) ranks the values of the treatment or instrument, which has
    discrete arms or is a continuous dose. Each control's `codes` (n,) number its values.

    A *comparison* is a pair of rows that agree in some controls and differ in `assigned`. If
    control A alone leaves c comparisons, and two rows agree in an unrelated control B with
    probability q, both together leave about cq. Each pair of controls is scored by the share of
    those that it does leave, which is 0 if it determines the treatment and about 1 by chance. If
    the least share is below `_UNCLEAR_SHARE`, that pair is returned, with the kind of pattern:

    - "unclear" if the share is at least the lower limit `_STRAY_SHARE` (a dose then gives None);
    - "panel" if hardly any rows share a cell;
    - "cutoff" if the second control is numeric and each level of the factor has both arms;
    - "cells" otherwise, as in a difference in differences.
    """
    counts = sample.counts  # These are the rows' frequency weights.
    all_pairs = counts.sum() * (counts.sum() - 1) / 2
    agreement = {control: _n_pairs(counts, control.codes) / all_pairs for control in controls}
    comparisons_alone = {
        c: _n_comparisons(counts, assigned, c.codes) for c in controls if agreement[c]
    }
    candidates = [control for control, n_comparisons in comparisons_alone.items() if n_comparisons]
    # This is Bonferroni's limit on −log P, for a search over all pairs of terms.
    chance_limit = least_surprise(sample, n_terms_in_pattern=2)
    screened = _screened_rows(sample)
    has_arms = sample.assigned.arms is not None
    # A dose counts as treated above its median.
    median = np.searchsorted(np.cumsum(np.bincount(assigned, counts)), counts.sum() / 2)
    is_treated = assigned > (0 if has_arms else median)
    found = []
    for j, second in enumerate(candidates):
        for first in (control for control in candidates[:j] if control.is_factor):
            # This is cq, with either control as A.
            expected = (
                comparisons_alone[first] * agreement[second],
                comparisons_alone[second] * agreement[first],
            )
            codes = assigned, first.codes, second.codes
            n_pairs_by_chance = all_pairs * agreement[first] * agreement[second]
            # Fine cells leave no comparison by chance, with P ≈ exp(−cq). Skip the pair unless that
            # is unlikely, or it is a panel: no two rows share a cell, though many would by chance.
            if max(expected) < chance_limit and (
                n_pairs_by_chance < chance_limit or _n_pairs(counts, *codes[1:])
            ):
                continue
            # One row in every `step` holds about 1 / step² of the pairs. Skip the full count if
            # that subsample puts the share at over twice the limit.
            in_screened = _n_comparisons(*(part[screened] for part in (counts, *codes)))
            if in_screened * screened.step**2 > 2 * _UNCLEAR_SHARE * min(expected):
                continue
            share = _n_comparisons(counts, *codes) / min(expected)
            if (
                share < _UNCLEAR_SHARE
                and not second.is_factor
                and (has_arms or not first.is_absorbed)
            ):
                # Within levels, the treatment must also follow the order of a numeric control, as a
                # policy follows time. The disorder too is 0 if it does, and about 1 by chance. A
                # dose within the levels of an absorbed factor is exempt.
                share = max(share, _disorder(counts, is_treated, first, second))
            if share < _UNCLEAR_SHARE:
                found.append((share, first, second, n_pairs_by_chance))
    if not found:
        return None
    share, first, second, n_pairs_by_chance = min(found, key=lambda candidate: candidate[0])
    if share >= _STRAY_SHARE:
        return Determination("unclear", [first, second]) if has_arms else None
    if _n_pairs(counts, first.codes, second.codes) < _STRAY_SHARE * n_pairs_by_chance:
        return Determination("panel", [first, second])
    # If every level steps with a number, each has a cutoff, and none is a comparison group.
    all_switch = has_arms and _n_comparisons_by_level(counts, is_treated, first).all()
    return Determination(
        "cutoff" if all_switch and not second.is_factor else "cells", [first, second]
    )


def _n_comparisons_by_level(counts: Array, is_treated: Array, factor: Control) -> Array:
    """Return each level's number of pairs of a treated and an untreated row."""
    treated, untreated = (
        np.bincount(factor.codes, counts * arm) for arm in (is_treated, ~is_treated)
    )
    return treated * untreated


def _disorder(counts: Array, is_treated: Array, factor: Control, number: Control) -> float:
    """Return how far the treatment is from switching once along `number`, within each level.

    This tells a policy that follows time from a treatment that only happens to be constant in small
    cells. `is_treated` (n,) flags the rows, and row i occurs counts[i] times. `factor.codes` (n,)
    are the rows' levels, such as states, and `number.codes` (n,) rank a control such as the year.

    Take the pairs of a treated and an untreated row in one level, and the share s in which the
    treated row comes first in `number`, where a tie counts half. The result is 2 min(s, 1 − s). It
    is 0 for a policy that starts at some time and stays, and about 1 by chance. It is 1 if there
    are no such pairs.
    """
    # Cells are the distinct pairs of a level and a number, sorted by level and then by number.
    n_numbers = int(number.codes.max()) + 1
    keys = factor.codes.astype(np.int64) * n_numbers + number.codes
    cells, cell = np.unique(keys, return_inverse=True)
    treated, untreated = (np.bincount(cell, counts * arm) for arm in (is_treated, ~is_treated))
    levels = cells // n_numbers
    in_level = np.bincount(levels, treated)
    # Each cell's count of treated rows in the earlier cells of its level, and half of its own.
    treated_so_far = np.cumsum(treated) - (np.cumsum(in_level) - in_level)[levels] - treated / 2
    n_pairs = _n_comparisons_by_level(counts, is_treated, factor).sum()
    share = treated_so_far @ untreated / n_pairs if n_pairs else 0.5
    return float(2 * min(share, 1 - share))


def _product(sample: Sample, controls: list[Control]) -> Determination | None:
    """Find two controls a and b whose product is the dose, such as an intensity and a period.

    The dose is a continuous treatment or instrument. If it is such a product, it cannot vary among
    rows with the same controls, and its effect needs a difference in differences. The result names
    that pattern "cells", with the first pair of one-column controls for which a, b, ab and a
    constant fit the dose exactly. For speed, only evenly spaced rows are fitted. Return None if
    there is no such pair, or if the treatment is categorical (has `arms`) or constant.
    """
    screened = _screened_rows(sample)
    dose = sample.assigned.values[screened]
    if sample.assigned.arms is not None or not np.ptp(dose):
        return None
    dose = (dose - dose.mean()) / dose.std()
    # With few rows, fewer controls are tried, since some pair could fit by chance.
    single = [control for control in controls if len(control.columns) == 1][: len(dose) // 3]
    columns = np.concatenate([NO_COLUMNS, *(control.columns for control in single)])
    matrix = standardized(
        sample.covariates.matrix[screened, columns], np.ones(len(dose)) / len(dose)
    )
    for (first, a), (second, b) in itertools.combinations(zip(single, matrix.T, strict=True), 2):
        fit = Projection(np.column_stack([a, b, a * b, np.ones(len(dose))]))
        if np.mean(fit.residuals(dose) ** 2) < ROUNDING:
            return Determination("cells", [first, second])
    return None
