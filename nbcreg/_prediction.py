"""What is predicted, and the objects that predictions and the nearest power come in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ._base_results import Rows
from ._checks import check_choice, check_probability, finite_array
from ._typing import Array
from .data.dataset import Response
from .inference.transformation import Transformation


def read_target(which: str, q: Any, y: Any, response: Response) -> Array:
    """Check what is asked for, and return the probability or the value that it is taken at."""
    check_choice("which", which, ["median", "mean", "quantile", "cdf", "linear"])
    for argument, value, owner in (("q", q, "quantile"), ("y", y, "cdf")):
        if (value is None) == (which == owner):
            raise ValueError(f"{argument}= and which={owner!r} go together. Give both or neither.")
    if which == "cdf":
        at = response.numbers("y", y)
    else:
        at = finite_array("q", 0.5 if q is None else q)
        if ((at <= 0) | (at >= 1)).any():
            raise ValueError("q must lie strictly between 0 and 1.")
    if at.ndim > 1:
        raise ValueError("q and y must be numbers, or lists of numbers.")
    return at


class Prediction:
    """Predictions with intervals for new observations, from ``get_prediction``."""

    def __init__(self, transformation: Transformation, rows: Rows, index_variance: Array) -> None:
        self._transformation, self._rows = transformation, rows
        self._spread = np.sqrt(1 + index_variance)

    @property
    def predicted(self) -> Array:
        """The predicted medians."""
        return self._transformation.inverse(self._rows.index)

    @property
    def predicted_mean(self) -> Array:
        """The predicted means."""
        return self._transformation.predict(self._rows.index, "mean", np.empty(0))

    def conf_int(self, obs: bool = True, alpha: float = 0.05) -> Array:
        """Return equal-tailed prediction intervals, widened for the error in the slopes.

        Parameters
        ----------
        obs : bool, default True
            Must be True: the intervals are for a new observation, not for its mean.
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each row.
        """
        if obs is not True:
            raise ValueError("Only obs=True is available: intervals for a new observation.")
        check_probability("alpha", alpha)
        margins = np.outer(self._spread, ndtri([alpha / 2, 1 - alpha / 2]))
        return self._transformation.inverse(self._rows.index[:, None] + margins)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions and their intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        DataFrame
            ``median``, ``mean``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        values = np.column_stack([self.predicted, self.predicted_mean, self.conf_int(alpha=alpha)])
        columns = ["median", "mean", "obs_ci_lower", "obs_ci_upper"]
        return pd.DataFrame(values, self._rows.labels, columns)

    def __repr__(self) -> str:
        return repr(self.summary_frame())

    def _repr_html_(self) -> str:
        return self.summary_frame()._repr_html_()


@dataclass(frozen=True)
class BoxCoxPower:
    """The Box-Cox power nearest to the estimated g, over the middle 98% of the rows.

    Distances are root mean squares in error standard deviations. Below about 0.1, the
    transformation would have served.

    Attributes
    ----------
    power : float
        The nearest power, between -3 and 3; 0 is the logarithm.
    shift : float
        What was added to the response first: 0 if it is positive, else one minus its minimum.
    distance : float
        How far that power is from g.
    r_squared : float
        The share of g's variance that it explains.
    log_distance, linear_distance : float
        How far the logarithm, and the response as it is, are from g.
    """

    power: float
    shift: float
    distance: float
    r_squared: float
    log_distance: float
    linear_distance: float
