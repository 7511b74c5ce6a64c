"""The test of the model's own assumption: one set of slopes at every threshold."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ._typing import Array
from .inference.by_threshold import chi2_statistic
from .report.tables import Displayed, Grid, Report, number, probability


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
