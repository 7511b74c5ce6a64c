"""The discrete controls that could determine a treatment, and the tests of whether they do."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._support.tolerances import TINY
from ..._support.typing import Array
from ...estimation.design import NO_COLUMNS
from .sample import Sample

# The search for controls that determine the treatment examines the terms most correlated with it.
# A factor's dummies each correlate weakly, so factors and single columns are ranked apart.
_MOST_EXAMINED = 30
_MOST_FACTORS = 6
_MOST_SINGLE_COLUMNS = 8
# A triple difference crosses three controls.
_MOST_CROSSED = 3
# A number counts as discrete if each of its values has this many rows on average.
_ROWS_PER_VALUE = 8
# An event that is expected this many times fails to occur by chance less than once in 1000 samples.
EXPECTED_EVENTS = 7
_SCREENED_ROWS = 1500


@dataclass(frozen=True, eq=False)
class DiscreteControl:
    """A control with repeated values.

    Attributes
    ----------
    name : str
    codes : ndarray of shape (n,)
        Each row's level, numbered from 0.
    columns : ndarray of int
        Its columns among the covariates. An absorbed factor has none.
    is_saturated : bool
        Whether each level has an effect of its own, unlike a year that enters as a linear trend.
    """

    name: str
    codes: Array
    columns: Array
    is_saturated: bool

    @property
    def n_levels(self) -> int:
        """The number of distinct values."""
        return int(self.codes.max()) + 1

    @property
    def is_absorbed(self) -> bool:
        """Whether it stands after the formula's bar."""
        return not len(self.columns)


def association_with_assignment(sample: Sample) -> Array:
    """Return each covariate's largest absolute correlation with a column of the assignment."""
    matrix = sample.covariates.matrix
    assigned = sample.assigned.columns[:, sample.assigned.main]
    assigned = (assigned - assigned.mean(axis=0)) / np.maximum(assigned.std(axis=0), TINY)
    deviations = np.array([column.std() for column in matrix.T])
    products = np.abs(assigned.T @ matrix).max(axis=0, initial=0) / len(matrix)
    return np.divide(products, deviations, out=np.zeros(len(products)), where=deviations > 0)


def discrete_controls(sample: Sample, absorbed_names: list[str]) -> list[DiscreteControl]:
    """Return the absorbed factors, and the discrete terms most related to the assignment."""
    controls = [
        DiscreteControl(name, codes, NO_COLUMNS, is_saturated=True)
        for name, codes in zip(absorbed_names, sample.absorbed_codes.T, strict=True)
    ]
    matrix = sample.covariates.matrix
    association = association_with_assignment(sample)
    terms = sorted(_terms(sample), key=lambda term: -(association[term[1]] ** 2).sum())
    for is_factor, most in ((True, _MOST_FACTORS), (False, _MOST_SINGLE_COLUMNS)):
        of_kind = [term for term in terms if (len(term[1]) > 1) == is_factor]
        discrete = (
            _as_discrete(name, columns, matrix) for name, columns in of_kind[:_MOST_EXAMINED]
        )
        controls += itertools.islice(filter(None, discrete), most)
    # Interactions come last, so that a search names the variables rather than their products.
    covariates = sample.covariates
    is_interaction = dict(zip(covariates.terms, map(bool, covariates.margins), strict=True))
    return sorted(controls, key=lambda control: is_interaction.get(control.name, False))


def _as_discrete(name: str, columns: Array, matrix: Array) -> DiscreteControl | None:
    """Return a term as a discrete control, or None if it is constant or has too many values."""
    codes = _distinct_rows(matrix[:, columns])
    n_levels = int(codes.max()) + 1
    is_saturated = n_levels <= len(columns) + 1
    if n_levels > 1 and (is_saturated or n_levels * _ROWS_PER_VALUE <= len(codes)):
        return DiscreteControl(name, codes, columns, is_saturated)
    return None


def _distinct_rows(columns: Array) -> Array:
    """Number the distinct rows of a matrix, by a combination of columns that tells them apart."""
    fingerprint = np.zeros(len(columns))
    for j, column in enumerate(columns.T):
        if spread := np.ptp(column):
            fingerprint += (column - column.min()) * (np.sqrt(j + np.pi) / spread)
    return pd.factorize(fingerprint)[0]


def _terms(sample: Sample) -> Iterator[tuple[str, Array]]:
    """Yield the formula's terms. A run of dummies, as pd.get_dummies makes, becomes one term."""
    covariates = sample.covariates
    run: dict[str, Array] = {}
    covered = np.zeros(len(covariates.matrix), bool)
    for name, columns in covariates.terms.items():
        if columns[0] >= len(covariates.names):
            break
        values = covariates.matrix[:, columns[0]]
        is_one = values == 1
        is_dummy = len(columns) == 1 and (is_one | (values == 0)).all()
        if not is_dummy or (covered & is_one).any():
            yield from _merged(run, covered)
            run, covered = {}, np.zeros_like(covered)
        if is_dummy:
            run[name] = columns
            covered |= is_one
        else:
            yield name, columns
    yield from _merged(run, covered)


def _merged(run: dict[str, Array], covered: Array) -> Iterator[tuple[str, Array]]:
    """Yield mutually exclusive dummies as one term if they look like one factor's."""
    # Rare 0/1 columns exclude each other by chance, but those of one factor cover many rows.
    if len(run) > 2 and covered.mean() >= 0.5:
        names = list(run)
        yield f"{names[0]} to {names[-1]}", np.concatenate(list(run.values()))
    else:
        yield from run.items()


def _cells(controls: list[DiscreteControl], rows: slice) -> Array:
    """Number the combinations of the controls' levels that occur in some rows."""
    cells = np.zeros(len(controls[0].codes[rows]), np.int64)
    for control in controls:
        cells = pd.factorize(cells * control.n_levels + control.codes[rows])[0]
    return cells


def is_constant_within(values: Array, cells: Array) -> bool:
    """Return whether each cell holds one value only."""
    value_of_cell = np.empty(cells.max() + 1)
    value_of_cell[cells] = values
    return np.array_equal(value_of_cell[cells], values)


def _agreement(codes: Array) -> float:
    """Return the probability that two different rows have the same code."""
    sizes = np.bincount(codes)
    return float(sizes @ (sizes - 1.0)) / (len(codes) * (len(codes) - 1.0))


def determining_controls(values: Array, controls: list[DiscreteControl]) -> list[DiscreteControl]:
    """Return two or three controls that together determine `values`, or else none.

    Many controls determine anything, by giving each row a cell of its own. So either the rows that
    share a cell would have differed `EXPECTED_EVENTS` times by chance, or as many pairs would have
    shared a cell and none does, as with the units and periods of a panel.
    """
    controls = [c for c in controls if not is_constant_within(values, c.codes)]
    everywhere = slice(None)
    if len(controls) < 2 or not is_constant_within(values, _cells(controls, everywhere)):
        return []
    n_pairs = len(values) * (len(values) - 1) / 2
    disagreement = 1 - _agreement(pd.factorize(values)[0])
    screened = slice(None, None, max(len(values) // _SCREENED_ROWS, 1))
    for last, newest in enumerate(controls):
        earlier = (itertools.combinations(controls[:last], k) for k in range(1, _MOST_CROSSED))
        for others in itertools.chain.from_iterable(earlier):
            crossed = [*others, newest]
            if not is_constant_within(values[screened], _cells(crossed, screened)):
                continue
            cells = _cells(crossed, everywhere)
            n_shared = n_pairs * _agreement(cells)
            n_by_chance = n_pairs * np.prod([_agreement(control.codes) for control in crossed])
            expected = n_shared * disagreement if n_shared else n_by_chance
            if expected >= EXPECTED_EVENTS and is_constant_within(values, cells):
                return crossed
    return []
