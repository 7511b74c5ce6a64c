"""A Wald test on several effects."""

import math
from dataclasses import asdict, dataclass

import pandas as pd

from ..report.tables import Displayed, Grid, Report, number, probability
from ..storage.registry import StoredFields


@dataclass(frozen=True)
class JointTest(Displayed, StoredFields, kind="joint test"):
    """A Wald test on several effects, from ``test_equal`` or ``pretrend_test``.

    Attributes
    ----------
    null : str
        The hypothesis.
    statistic : float
        The Wald statistic, on the scale of χ².
    pvalue : float
        Its tail probability: under χ², or under Hotelling's F if `df_denom` is finite.
    df : int
        The number of independent restrictions.
    df_denom : float
        The degrees of freedom of the covariance; inf without clusters, few rows or ``use_t``.
    """

    null: str
    statistic: float
    df: int
    df_denom: float
    pvalue: float

    __repr__ = Displayed.__repr__

    def summary(self) -> Report:
        """Summarize the hypothesis, the statistic and its null distribution.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        return Report("Joint Test", [self._grid()], [f"Hypothesis: {self.null}."])

    def _grid(self) -> Grid:
        """Return the heading of the summary: the statistic and its null distribution."""
        distribution = "chi2" if math.isinf(self.df_denom) else f"Hotelling, {self.df_denom:.1f} df"
        settings = {
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            "Restrictions": self.df,
            "Null distribution": distribution,
        }
        return Grid.of_settings(settings)

    def tidy(self) -> pd.DataFrame:
        """Return the test as a frame of one row.

        Returns
        -------
        DataFrame
            ``statistic``, ``df``, ``df_denom`` and ``pvalue``, indexed by the hypothesis.
        """
        return pd.DataFrame([asdict(self)]).set_index("null").rename_axis("Hypothesis")
