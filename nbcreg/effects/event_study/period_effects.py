"""What either estimator of an event study hands to its result."""

from dataclasses import dataclass

import pandas as pd

from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...covariance.estimates import Estimates
from ...estimation.problem import RowProblem
from ..effect_table import UNBOUNDED
from ..inverted_tests import Interval


@dataclass(frozen=True, eq=False)
class PeriodEffects:
    """The effects in m periods since adoption, followed by their average.

    Attributes
    ----------
    periods : list of int
    estimates : Estimates
        The m + 1 effects.
    rows : (n,) array of int
        The panel's rows from which they were estimated.
    problem : RowProblem
        Those rows' weights and clusters.
    influence : (m + 1, n) array
    counted : array of bool
        For each of the panel's treated rows, whether the average includes it.
    units : str
        The effects' units, for the summary.
    assumption : str
        What would have held without the treatment, in words that follow "assumes that".
    notes : list of str or NbcregWarning
    bounds : tuple of float
        The range in which an effect must lie.
    least_squares : DataFrame or None
        The average by least squares, as `tidy` would show it.
    """

    periods: list[int]
    estimates: Estimates
    rows: Array
    problem: RowProblem
    influence: Array
    counted: Array
    units: str
    assumption: str
    notes: list[str | NbcregWarning]
    bounds: Interval = UNBOUNDED
    least_squares: pd.DataFrame | None = None


def effect_labels(periods: list[int]) -> list[str]:
    """Return the names by which warnings refer to the effects and their average."""
    return [f"period {period}" for period in periods] + ["average"]
