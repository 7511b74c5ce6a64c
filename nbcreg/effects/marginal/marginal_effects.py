"""The result of `get_margeff`."""

import pandas as pd

from ..._support.typing import Array
from ...covariance.estimates import Estimates
from ...storage.migrations import Document
from ..descriptions import About, Key
from ..effect_table import EffectTable


class MarginalEffects(EffectTable, kind="marginal effects"):
    """The model's own average effects, from ``get_margeff``.

    Attributes
    ----------
    margeff : Series
        The effects, by variable or level. ``params`` is the same.
    margeff_se : Series
        Their standard errors, which are NaN for an effect that the data do not identify.
    """

    _title = "Average Marginal Effects"

    def __init__(self, estimates: Estimates, keys: list[Key], about: About, method: str) -> None:
        super().__init__(estimates, keys, about)
        self._restore_details({"method": method})

    def _to_document(self) -> Document:
        return super()._to_document() | {"method": self._heading.replace("/", "")}

    def _restore_details(self, document: Document) -> None:
        method = document["method"]
        self._heading = f"{method[:2]}/{method[2:]}"
        self.margeff = self.params
        self.margeff_se = self.bse

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Array:
        """Return intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        simultaneous : bool, default False
            Whether all intervals are to cover at once.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each effect.
        """
        return self._limits(alpha, simultaneous)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a frame, under the column names that statsmodels uses.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
        """
        names = [self._heading, "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."]
        return self.tidy(alpha).set_axis(names, axis=1).rename_axis(None)
