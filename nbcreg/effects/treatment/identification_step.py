"""The one step that decides what identifies a treatment effect, before anything is estimated.

There are three cases.

- **Overlap.** Rows with like controls occur in every arm, or with different doses. The effect is
  estimated by a doubly robust method, on the rows that have a comparison.
- **An additive model.** The controls determine the treatment, but no sum of their effects does. A
  difference in differences is the usual example. Least squares estimates the effect.
- **Nothing.** The treatment is a linear function of the controls, and the call is refused.
"""

import itertools
from dataclasses import dataclass, field

import numpy as np

from ..._support.checks import listing
from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from .adjustment_set import standardized
from .discrete_controls import (
    EXPECTED_EVENTS,
    DiscreteControl,
    association_with_assignment,
    determining_controls,
    discrete_controls,
    is_constant_within,
)
from .sample import Sample

# Linear relations are sought among this many covariates, and products among this many.
_MOST_IN_RELATION = 100
_MOST_IN_PRODUCT = 12
_SCREENED_ROWS = 2000
# A factor with this many levels, and so few rows in each, stands for blocks or a panel's units. No
# selection could tell which of its levels matter.
FINE_LEVELS = 10
_FINE_ROWS = 25
# A level that lacks an arm is also left out if it holds this share of the rows, and would have
# been expected to hold this many rows of that arm.
_LARGE_SHARE = 0.15
_LEAST_EXPECTED = 2
# Leaving out rows must keep this share of the smallest arm. Otherwise too little overlaps.
_LEAST_KEPT = 0.25


class NotIdentifiedError(ValueError):
    """The controls determine the treatment, so that the data say nothing of its effect."""


@dataclass(frozen=True, eq=False)
class Identification:
    """What identifies an effect.

    Attributes
    ----------
    is_additive : bool
        Whether an additive model identifies it. Otherwise overlap does.
    controls : list of DiscreteControl
        Under an additive model, the controls that must stay as they are. Under overlap, those
        that have levels without a comparison.
    comparable : ndarray of bool or None
        Under overlap, the rows that have a comparison.
    is_determined : bool
        Whether `controls` determine the treatment, so that no propensity score could exist.
    """

    is_additive: bool
    controls: list[DiscreteControl] = field(default_factory=list)
    comparable: Array | None = None
    is_determined: bool = False

    @property
    def names(self) -> list[str]:
        """The names of `controls`."""
        return [control.name for control in self.controls]


def identify(sample: Sample, absorbed_names: list[str]) -> Identification:
    """Decide what identifies the effect of a sample's assignment, or raise NotIdentifiedError."""
    assigned = sample.assigned
    controls = discrete_controls(sample, absorbed_names)
    for control in controls:
        if control.is_saturated and is_constant_within(assigned.values, control.codes):
            raise not_identified(assigned.name, [control.name])
    if names := _linear_relation(sample, absorbed_names):
        raise not_identified(assigned.name, names)

    absorption = sample.problem.rows.absorption
    absorbed = [control for control in controls if control.is_absorbed]
    fine = [control for control in controls if _is_fine(control, sample)]
    determining = determining_controls(assigned.values, controls)
    if assigned.arms is None:
        determining = determining or _factors_of_product(sample)
        # The regression for a dose holds absorbed effects as they are, so it needs no other route.
        if fine or not all(control.is_absorbed for control in determining):
            return _additive(determining, fine)
        return Identification(is_additive=False)
    if determining or fine or (absorption is not None and not absorption.is_one_way):
        return _additive(determining, [*absorbed, *fine])

    comparable, limiting = _comparable_rows(sample, [c for c in controls if c.is_saturated])
    sizes = np.bincount(assigned.arms, sample.counts)
    sizes_kept = np.bincount(assigned.arms, sample.counts * comparable)
    if sizes_kept.min() < _LEAST_KEPT * sizes.min() and not all(c.is_absorbed for c in limiting):
        return _additive(limiting, [])
    return Identification(is_additive=False, controls=limiting, comparable=comparable)


def identify_after_separation(
    sample: Sample, absorbed_names: list[str], columns: Array
) -> Identification:
    """Decide anew, once a fit has found that these covariate `columns` determine the assignment.

    Discrete controls leave an additive model. With a continuous one, as in a regression
    discontinuity, the estimate would rest wholly on that control's being linear.
    """
    controls = [
        control
        for control in discrete_controls(sample, absorbed_names)
        if control.is_absorbed or np.isin(control.columns, columns).any()
    ]
    names = sample.covariates.names
    discrete = [j for control in controls for j in control.columns.tolist()]
    continuous = [names[j] for j in columns.tolist() if j not in discrete and j < len(names)]
    if controls and not continuous:
        return _additive(controls, [])
    name = sample.assigned.name
    raise NotIdentifiedError(
        f"The controls {listing(continuous or names)} determine {name!r}, so there is no overlap, "
        "and its effect is not identified. Leave out what it is computed from. For a regression "
        f"discontinuity, fit the rows near the cutoff and use get_margeff({name!r}, dummy=True), "
        "which assumes that the controls are linear."
    )


def not_identified(name: str, others: list[str]) -> NotIdentifiedError:
    """Return the refusal of a variable that is a linear function of these others."""
    return NotIdentifiedError(
        f"The controls or the absorbed effects determine {name!r}: it is a linear function of "
        f"{listing(others)}. So there is no overlap, and its effect is not identified. Leave one "
        "of these out of the model."
    )


def _additive(determining: list[DiscreteControl], held: list[DiscreteControl]) -> Identification:
    controls = list(dict.fromkeys([*determining, *held]))
    return Identification(True, controls, is_determined=bool(determining))


def _is_fine(control: DiscreteControl, sample: Sample) -> bool:
    has_small_levels = sample.problem.nobs <= _FINE_ROWS * control.n_levels
    is_dummies = control.is_saturated and not control.is_absorbed
    return is_dummies and control.n_levels >= FINE_LEVELS and has_small_levels


def _leading_columns(sample: Sample, most: int) -> Array:
    """Return the covariates most correlated with the assignment, in their own order."""
    association = association_with_assignment(sample)[: len(sample.covariates.names)]
    return np.sort(np.argsort(-association)[: min(most, len(sample.rows) // 3)])


def _within(sample: Sample, columns: Array) -> Array:
    """Return standardized columns less their absorbed effects."""
    weights = sample.problem.rows.weights
    within = np.asfortranarray(standardized(columns, weights))
    if (absorption := sample.problem.rows.absorption) is not None:
        absorption.demean(within, weights)
    return within


def _exact_slopes(columns: Array, target: Array) -> Array | None:
    """Return the slopes with which standardized columns give a standardized target, if any do."""
    step = max(len(target) // _SCREENED_ROWS, 1)
    for rows in (slice(None, None, step), slice(None)):
        slopes = np.linalg.lstsq(columns[rows], target[rows], rcond=HALF_THE_DIGITS)[0]
        if np.mean((target[rows] - columns[rows] @ slopes) ** 2) > ROUNDING:
            return None
    return slopes


def _linear_relation(sample: Sample, absorbed_names: list[str]) -> list[str]:
    """Name the covariates and absorbed factors of which the assignment is a linear function."""
    assigned = sample.assigned
    leading = _leading_columns(sample, _MOST_IN_RELATION)
    columns = _within(sample, sample.covariates.matrix[:, leading])
    if assigned.arms is None:
        targets = assigned.values[:, None]
    else:
        targets = 1.0 * (assigned.arms[:, None] == np.arange(1, len(assigned.moves)))
    for target in _within(sample, targets).T:
        slopes = _exact_slopes(columns, target)
        if slopes is not None:
            is_used = np.abs(slopes) * columns.std(axis=0) > 100 * HALF_THE_DIGITS
            return [sample.covariates.names[j] for j in leading[is_used]] + absorbed_names
    return []


def _factors_of_product(sample: Sample) -> list[DiscreteControl]:
    """Return two covariates whose product is the dose, such as an intensity and a period."""
    screened = slice(None, None, max(len(sample.rows) // _SCREENED_ROWS, 1))
    matrix = sample.covariates.matrix[screened]
    weights = np.full(len(matrix), 1 / len(matrix))
    dose = standardized(sample.assigned.values[screened, None], weights)[:, 0]
    if not dose.any():
        return []
    for pair in map(list, itertools.combinations(_leading_columns(sample, _MOST_IN_PRODUCT), 2)):
        factors = standardized(matrix[:, pair], weights)
        columns = np.column_stack([factors, factors.prod(axis=1), np.ones(len(dose))])
        if _exact_slopes(columns, dose) is not None:
            codes = np.arange(len(sample.rows))
            names = sample.covariates.names
            return [DiscreteControl(names[j], codes, np.array([j]), False) for j in pair]
    return []


def _comparable_rows(
    sample: Sample, controls: list[DiscreteControl]
) -> tuple[Array, list[DiscreteControl]]:
    """Return the rows whose levels hold every arm, and the controls that left any out.

    A level of an ordinary control is left out only if it cannot lack the arm by chance. Absorbed
    levels always are, since their own effects take up all that they could tell.
    """
    arms = sample.assigned.arms
    assert arms is not None
    n_arms = len(sample.assigned.moves)
    comparable = np.ones(len(arms), bool)
    limiting = []
    is_settled = False
    while not is_settled and comparable.any():
        is_settled = True
        for control in controls:
            cells = control.codes * n_arms + arms
            table = np.bincount(cells, sample.counts * comparable, control.n_levels * n_arms)
            table = table.reshape(-1, n_arms)
            is_lacking = table == 0
            if not control.is_absorbed:
                level_shares = table.sum(axis=1, keepdims=True) / max(table.sum(), 1)
                least = np.where(level_shares >= _LARGE_SHARE, _LEAST_EXPECTED, EXPECTED_EVENTS)
                is_lacking &= level_shares * table.sum(axis=0) >= least
            left_out = comparable & is_lacking.any(axis=1)[control.codes]
            if left_out.any():
                comparable &= ~left_out
                limiting.append(control)
                is_settled = False
    return comparable, list(dict.fromkeys(limiting))


def rows_in_complete_levels(sample: Sample) -> Array:
    """Return the rows whose absorbed levels all hold every arm."""
    absorbed = [DiscreteControl("", codes, np.empty(0), True) for codes in sample.absorbed_codes.T]
    return _comparable_rows(sample, absorbed)[0]
