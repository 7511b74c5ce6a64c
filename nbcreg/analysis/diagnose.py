"""The test of the model's own assumption: one set of slopes at every threshold."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._support.checks import (
    check_count,
)
from .._support.typing import Array
from ..estimation.likelihoods import Composite
from ..estimation.problem import refit
from ..inference.by_threshold import chi2_statistic, constancy_scores
from ..report.tables import (
    Displayed,
    Grid,
    Report,
    number,
    probability,
)
from .fitted import Fitted


class SlopeConstancyTest(Displayed):
    """A score test of equal slopes across thresholds, from ``test_constant_slopes``.

    Attributes
    ----------
    statistic : float
        The joint statistic, which is χ² under the model.
    df : int
        Its degrees of freedom.
    pvalue : float
        Its tail probability.
    """

    def __init__(self, score: Array, covariance: Array, names: list[str]) -> None:
        self.statistic, self.df = chi2_statistic(score, covariance)
        self.pvalue = float(chdtrc(self.df, self.statistic))
        own = [slice(j, None, len(names)) for j in range(len(names))]
        rows = [chi2_statistic(score[part], covariance[part, part]) for part in own]
        self._table = pd.DataFrame(rows, names, ["statistic", "df"])
        self._table.insert(1, "pvalue", chdtrc(np.asarray(self._table.df), self._table.statistic))

    def table(self) -> pd.DataFrame:
        """Return the test of each column's own slope.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``df`` by column, not adjusted for multiplicity.
        """
        return self._table.copy()

    def summary(self) -> Report:
        """Summarize the joint test and those of the columns.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        settings = {
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            "Null distribution": "chi2",
            "Degrees of freedom": self.df,
        }
        note = (
            "A small p-value says that no one transformation makes the model linear with normal "
            "errors of constant variance. plot_slopes() shows how the slopes differ."
        )
        grids = [Grid.of_settings(settings), Grid.of_frame(self._table, ["pvalue"])]
        return Report("Test of Equal Slopes Across Thresholds", grids, [note])


def slope_constancy(
    fitted: Fitted, composite: Composite, names: Any, degree: int
) -> SlopeConstancyTest:
    check_count("degree", degree)
    fitted.require_convergence("test_constant_slopes")
    fit, count = fitted.fit, len(composite.thresholds)
    if degree >= count or not len(fit.columns):
        raise ValueError(
            f"The test needs a column in the model and more thresholds than degree={degree}; "
            f"there are {len(fit.columns)} and {count}."
        )
    columns = fitted.strongest(names, len(fit.columns))
    columns = columns[~np.isin(columns, fit.columns[fitted.undetermined.unbounded])]
    clusters = fitted.problem.covariance.n_clusters or math.inf
    if not len(columns) or clusters <= degree * len(columns):
        raise ValueError(
            "The test needs a column with a finite slope, and more clusters than its degrees "
            "of freedom. Choose a few columns with names=."
        )
    unpenalized = refit(fitted.problem, fit.columns, fit)
    score, covariance = constancy_scores(fitted.problem, composite, unpenalized, degree)
    slots = [fit.columns.tolist().index(j) for j in columns]
    chosen = np.add.outer(len(fit.columns) * np.arange(degree), slots).ravel()
    names = fitted.dataset.names_of(columns)
    return SlopeConstancyTest(score[chosen], covariance[np.ix_(chosen, chosen)], names)
