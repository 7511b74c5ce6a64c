"""The first pass: the numbers of rows, the response's distribution, and a sample with every level.

The ordinary code for formulas then runs on that sample. It names the columns and checks the data
as it would in memory. The sample also guides the solver, but no estimate is taken from it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..formula.evaluator import Evaluator
from .reading import Coded, Evaluated, Variables
from .refusals import MOST_COLUMNS
from .source import Partition
from .totals import Range, hashed
from .value_table import ValueTable

# A sample of this size knows a loss's higher derivatives to about 1%, and takes a few MB.
SAMPLE_ROWS = 2**15


@dataclass(frozen=True, eq=False)
class RowSample:
    """A random sample of the fitted rows, and a few more rows so that every level occurs.

    Attributes
    ----------
    frame : DataFrame of m rows
        The rows, in their order in the data.
    draws : ndarray, (m,)
        A uniform random number for each row. The rows with the smallest are the random sample.
    levels : ndarray, (m, factors)
        A hash of each row's level of each factor. It is 0 where the factor is numeric.
    response : ndarray, (m,)
    """

    frame: pd.DataFrame
    draws: Array
    levels: Array
    response: Array

    @classmethod
    def of(cls, partition: Partition, rows: Evaluated) -> "RowSample":
        """Return the sample of one partition, which has fitted rows."""
        kept = np.flatnonzero(rows.kept)
        draws = np.random.default_rng(partition.number).random(len(kept))
        coded = {
            f: values for f, values in enumerate(rows.factors.values()) if isinstance(values, Coded)
        }
        response = rows.response.values[kept]
        chosen = _chosen(draws, [values.codes[kept] for values in coded.values()], response)
        levels = np.zeros((len(chosen), len(rows.factors)), np.uint64)
        for f, values in coded.items():
            levels[:, f] = hashed(values.distinct)[values.codes[kept[chosen]]]
        frame = partition.frame.iloc[kept[chosen]].reset_index(drop=True)
        return cls(frame, draws[chosen], levels, response[chosen])

    def __add__(self, other: "RowSample") -> "RowSample":
        draws = np.append(self.draws, other.draws)
        levels = np.vstack([self.levels, other.levels])
        response = np.append(self.response, other.response)
        codes = [pd.factorize(factor)[0] for factor in levels.T if factor.any()]
        chosen = _chosen(draws, codes, response)
        frame = pd.concat([self.frame, other.frame]).iloc[chosen].reset_index(drop=True)
        return RowSample(frame, draws[chosen], levels[chosen], response[chosen])

    @property
    def is_random(self) -> Array:
        """Flag the rows of the random sample."""
        return _is_drawn(self.draws)


def _is_drawn(draws: Array) -> Array:
    """Flag the `SAMPLE_ROWS` smallest draws."""
    last = min(len(draws), SAMPLE_ROWS) - 1
    return draws <= np.partition(draws, last)[last]


def _chosen(draws: Array, factors: list[Array], response: Array) -> Array:
    """Return the positions of the random sample, the extreme responses, and two rows a level.

    Two rows tell a level that occurs once from the others. Past the limit on columns no more levels
    are added, since the model is then refused.
    """
    is_chosen = _is_drawn(draws)
    is_chosen[[response.argmin(), response.argmax()]] = True
    for codes in factors:
        is_rare = np.bincount(codes, is_chosen) < 2
        if is_rare.any():
            rows = np.flatnonzero(is_rare[codes])
            rows = rows[pd.Series(rows).groupby(codes[rows]).cumcount().to_numpy() < 2]
            is_chosen[rows[: 2 * (MOST_COLUMNS + 2)]] = True
    return np.flatnonzero(is_chosen)


class Survey(NamedTuple):
    """What the first pass finds. The last five fields are None if no row is fitted.

    Attributes
    ----------
    n_rows, n_incomplete, n_fitted : int
        The numbers of all rows, of those with a missing value, and of those that are fitted.
    lacking : dict of int
        The number of missing values in each variable that has any.
    undefined : dict of int
        For each factor, the number of rows in which its code gives NaN from inputs that are there.
    labels : set
        Each different list of the categories of an ordered response that a partition declares.
    square_weight : float
        The sum of the squared weights of all observations.
    single_weights : Range
        Those of one observation, which a frequency weight does not change.
    values : ValueTable
    sample : RowSample
    """

    n_rows: int
    n_incomplete: int
    n_fitted: int
    lacking: dict[str, int]
    undefined: dict[str, int]
    labels: Any = None
    square_weight: Any = None
    single_weights: Any = None
    values: Any = None
    sample: Any = None


def survey(variables: Variables, partition: Partition) -> Survey:
    """Return the survey of one partition."""
    rows = variables.evaluate(partition)
    missing = rows.missing
    undefined = {}
    for factor in (variables.response, *variables.factors):
        if factor.code is not None and factor.label in missing.counts:
            evaluator = Evaluator(factor, variables.namespace)
            lacks_input = int(evaluator.input_missing(partition.frame).sum())
            if not evaluator.code.calls_for_missing:
                undefined[factor.label] = missing.counts[factor.label] - lacks_input
    n_fitted = int(rows.kept.sum())
    found = Survey(len(rows.kept), int(missing.mask.sum()), n_fitted, missing.counts, undefined)
    if not n_fitted:
        return found
    weights, counts = rows.weights(rows.kept), rows.counts(rows.kept)
    single_weights = weights if counts is None else np.ones(n_fitted)
    return found._replace(
        labels={tuple(rows.response.labels or ())},
        square_weight=weights @ single_weights,
        single_weights=Range.of(single_weights),
        values=ValueTable.of(rows.response.values[rows.kept], weights, counts),
        sample=RowSample.of(partition, rows),
    )
