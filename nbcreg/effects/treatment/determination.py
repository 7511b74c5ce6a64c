"""The ways in which controls can determine a treatment, and the search for each."""

import itertools
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from ...estimation.design import NO_COLUMNS
from ...estimation.projection import Projection
from .adjustment_set import standardized
from .discrete_controls import MOST_EXAMINED, MOST_SCREENED, Control, least_surprise
from .sample import Sample

# Two factors all but determine the treatment if they leave under this share of the comparisons
# that chance would leave. The user must then declare the design, so no stray row can change it.
_STRAY_SHARE = 0.1
# A policy may begin and end. A treatment that switches more often along a number ignores it.
_MOST_SWITCHES = 2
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
        if each such cell is one row, which leaves open whether the assignment is random. "nearly"
        if a few rows differ from their cell.
    controls : list of Control
        At a cutoff, the running variable is the last.
    """

    kind: Literal["cutoff", "cells", "panel", "nearly"]
    controls: list[Control]


def is_constant_within(values: Array, cells: Array) -> bool:
    """Return whether each cell holds one value only."""
    value_of_cell = np.empty(cells.max() + 1)
    value_of_cell[cells] = values
    return np.array_equal(value_of_cell[cells], values)


def _screened_rows(sample: Sample) -> slice:
    return slice(None, None, max(len(sample.rows) // _SCREENED_ROWS, 1))


def linear_relation(sample: Sample, terms: dict[str, Array]) -> list[str] | None:
    """Name the covariates of which, with any absorbed effects, the assignment is a linear function.

    Return None if there is no such function of the first columns of `terms`. As many columns as
    rows would fit anything, so fewer are taken.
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
    if rows.absorption is None and screened.step > 1:
        equal = np.full(len(targets[screened]), 1 / len(targets[screened]))
        trial = Projection(standardized(sample.covariates.matrix[screened, leading], equal))
        if (equal @ trial.residuals(standardized(targets[screened], equal)) ** 2 > ROUNDING).all():
            return None
    columns = standardized(sample.covariates.matrix[:, leading], rows.weights)
    fit = Projection(columns, rows.weights, rows.absorption)
    for target in standardized(targets, rows.weights).T:
        if rows.weights @ fit.residuals(target) ** 2 < ROUNDING:
            is_used = np.abs(fit.slopes(target)) * fit.within.std(axis=0) > 100 * HALF_THE_DIGITS
            return sorted(
                (name for name in terms if np.isin(terms[name], leading[is_used]).any()),
                key=lambda name: terms[name][0],
            )
    return None


def determination_by(sample: Sample, controls: list[Control]) -> Determination | None:
    """Return the one or two controls that determine the assignment, if any do."""
    codes = np.unique(sample.assigned.values, return_inverse=True)[1]
    return _cutoff(sample, codes, controls) or _cells(sample, codes, controls)


def _cutoff(sample: Sample, assigned: Array, controls: list[Control]) -> Determination | None:
    """Find a number in whose order the `assigned` codes are sorted.

    Of the n! / ∏ nₐ! equally likely orders of arms with nₐ rows each, two are sorted.
    """
    sizes = np.bincount(assigned, sample.counts)
    n_orders = special.gammaln(sizes.sum() + 1) - special.gammaln(sizes + 1).sum()
    if n_orders - np.log(2) < least_surprise(sample):
        return None
    running = []
    for number in controls:
        if not number.is_factor and is_constant_within(assigned, number.codes):
            along = np.empty(number.n_levels, np.intp)
            along[number.codes] = assigned
            if (np.diff(along) >= 0).all() or (np.diff(along) <= 0).all():
                running.append(number)
    # A product of the running variable with the treatment sorts it too, but has fewer values.
    return Determination("cutoff", [max(running, key=lambda x: x.n_levels)]) if running else None


def _n_pairs(*codes: Array) -> float:
    """Return the number of pairs of rows that agree in all of these codes."""
    cells = codes[0].astype(np.int64)
    for other in codes[1:]:
        cells = pd.factorize(cells * (other.max() + 1) + other)[0]
    sizes = np.bincount(cells)
    return float(sizes @ (sizes - 1.0)) / 2


def _n_comparisons(assigned: Array, *codes: Array) -> float:
    """Return the number of pairs of rows that agree in these codes and differ in `assigned`."""
    return _n_pairs(*codes) - _n_pairs(*codes, assigned)


def _cells(sample: Sample, assigned: Array, controls: list[Control]) -> Determination | None:
    """Find a factor and a second control in whose cells the `assigned` codes are constant.

    Fine cells determine anything. But if control A alone leaves c comparisons, and two rows agree
    in an unrelated control B with probability q, both together leave about cq. They leave none
    with a probability of about exp(−cq), which must be beyond chance.
    """
    all_pairs = len(assigned) * (len(assigned) - 1) / 2
    agreement = {control: _n_pairs(control.codes) / all_pairs for control in controls}
    alone = {c: _n_comparisons(assigned, c.codes) for c in controls if agreement[c]}
    candidates = [control for control, n_comparisons in alone.items() if n_comparisons]
    least = least_surprise(sample, 2)
    screened = _screened_rows(sample)
    nearly = None
    for j, second in enumerate(candidates):
        for first in (control for control in candidates[:j] if control.is_factor):
            expected = alone[first] * agreement[second], alone[second] * agreement[first]
            most_strays = _STRAY_SHARE * min(expected) if second.is_factor else 0
            codes = assigned, first.codes, second.codes
            if max(expected) < least or _has_more(most_strays, codes, screened):
                continue
            if (n_left := _n_comparisons(*codes)) == 0:
                if found := _kind_of_cells(assigned, first, second):
                    return found
            elif n_left < most_strays and sample.assigned.arms is not None:
                nearly = nearly or Determination("nearly", [first, second])
    return nearly


def _has_more(n_comparisons: float, codes: tuple[Array, ...], rows: slice) -> bool:
    """Return whether some rows already show that all of them leave more comparisons than these."""
    return _n_comparisons(*(part[rows] for part in codes)) > n_comparisons


def _kind_of_cells(assigned: Array, factor: Control, second: Control) -> Determination | None:
    """Say what it means that the cells of these two controls each hold one arm.

    A number must act as time does: it has fewer values than the factor has levels, or else the
    assignment seldom switches along it. If every level switches, and cells hold several rows, each
    level has a cutoff and none is a comparison group.
    """
    is_panel = _n_pairs(factor.codes, second.codes) == 0
    if not second.is_factor:
        order = np.lexsort((second.codes, factor.codes))
        levels = factor.codes[order]
        is_switch = (np.diff(levels) == 0) & (np.diff(assigned[order]) != 0)
        switches = np.bincount(levels[1:], is_switch, factor.n_levels)
        if switches.mean() > _MOST_SWITCHES and second.n_levels > factor.n_levels:
            return None
        if not is_panel and (switches == 1).all():
            return Determination("cutoff", [factor, second])
    return Determination("panel" if is_panel else "cells", [factor, second])


def product_of_two(sample: Sample, terms: dict[str, Array]) -> Determination | None:
    """Find two covariates whose product is the dose, such as an intensity and a period."""
    screened = _screened_rows(sample)
    single = {name: columns[0] for name, columns in terms.items() if len(columns) == 1}
    names = list(single)[: min(MOST_EXAMINED, len(sample.rows) // 3)]
    matrix = sample.covariates.matrix[screened, np.array([single[name] for name in names], np.intp)]
    weights = np.full(len(matrix), 1 / len(matrix))
    matrix = standardized(matrix, weights)
    dose = standardized(sample.assigned.values[screened, None], weights)[:, 0]
    for pair in map(list, itertools.combinations(range(len(names)), 2)):
        columns = np.column_stack([matrix[:, pair], matrix[:, pair].prod(axis=1), weights > 0])
        if dose.any() and np.mean(Projection(columns).residuals(dose) ** 2) < ROUNDING:
            factors = []
            for name in (names[j] for j in pair):
                distinct, codes = np.unique(
                    sample.covariates.matrix[:, single[name]], return_inverse=True
                )
                factors.append(Control(name, codes, terms[name], distinct))
            return Determination("cells", factors)
    return None
