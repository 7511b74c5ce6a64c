"""The transformation, and the predictions that results make through it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._prediction import BoxCoxPower, Prediction, read_target
from ._testing import TestableResults
from ._typing import Array
from .inference.transformation import PowerFit, Ranks, Transformation


def _shaped_like(template: Any, values: Array) -> Any:
    if isinstance(template, pd.Series):
        return pd.Series(values, template.index, name=template.name)
    return values[()]


class PredictingResults(TestableResults):
    """Results that speak in the response's own units."""

    @cached_property
    def _ranks(self) -> Ranks:
        return Ranks.of(self.model.endog, self._dataset.per_row.get("freq_weights"))

    @cached_property
    def _transformation(self) -> Transformation:
        return Transformation(self._ranks, self._fit.index(self._problem), self._problem.weights)

    def transform(self, y: Any) -> Any:
        """Return the estimated g at `y`, on the scale of x'β.

        It solves mean Φ(g − x'β) = F(y) at the mid-rank of each observed value, is linear
        between them, and is constant beyond the observed range.

        Parameters
        ----------
        y : float or array_like
            Values of the response.

        Returns
        -------
        float, ndarray or Series
        """
        g = self._transformation.forward(self._dataset.response.numbers("y", y))
        return _shaped_like(y, g + self._index_origin(self._fit))

    def inverse_transform(self, z: Any) -> Any:
        """Return the response at which g is `z`.

        The result never leaves the observed range. A tied value owns an interval of `z`, so a
        discrete response maps back to its own values.

        Parameters
        ----------
        z : float or array_like
            Values on the scale of x'β + ε.

        Returns
        -------
        float, ndarray or Series
        """
        centred = np.asarray(z, dtype=float) - self._index_origin(self._fit)
        return _shaped_like(z, np.asarray(self._transformation.inverse(centred)))

    def nearest_power(self) -> BoxCoxPower:
        """Return the Box-Cox power nearest to the estimated g, and how near it is.

        Returns
        -------
        BoxCoxPower
        """
        if len(self._ranks.values) < 3:
            raise ValueError("The response has two values, so every power serves equally well.")
        fit = PowerFit(self._transformation)
        power = fit.nearest()
        explained = 1 - fit.distance(power) ** 2 / float(fit.scores.var())
        return BoxCoxPower(
            power, fit.shift, fit.distance(power), explained, fit.distance(0), fit.distance(1)
        )

    def predict(
        self,
        exog: Any = None,
        which: str = "median",
        *,
        q: Any = None,
        y: Any = None,
        offset: Any = None,
        transform: bool = True,
    ) -> Any:
        """Predict on the response's scale. A row with a missing value gives NaN.

        Parameters
        ----------
        exog : DataFrame or array_like, optional
            New data; by default the fitted rows.
        which : {"median", "mean", "quantile", "cdf", "linear"}, default "median"
            "cdf" is P(Y ≤ y), and "linear" is x'β plus any offset.
        q : float or list of float, optional
            The probability for "quantile". A list gives a column for each.
        y : float or array_like, optional
            The value for "cdf". A Series, or an array with one value for each row, is paired
            with the rows; a list, or an array of another length, gives a column for each value.
        offset : array_like, optional
            The new rows' offset, if the model has one that `exog` does not hold by name.
        transform : bool, default True
            Whether `exog` goes through the formula.

        Returns
        -------
        Series, DataFrame or ndarray
            With the index of `exog`, if it has one.
        """
        at = read_target(which, q, y, self._dataset.response)
        rows = self._rows(exog, transform, offset)
        if which == "linear":
            return rows.label(rows.index + self._index_origin(self._fit))
        paired = isinstance(y, pd.Series | np.ndarray) and at.shape == rows.index.shape
        if isinstance(y, pd.Series) and not (
            paired and (rows.labels is None or y.index.equals(rows.labels))
        ):
            raise ValueError(
                "y as a Series must have the index of the rows. Otherwise pass a list."
            )
        if paired or at.ndim == 0:
            return rows.label(self._transformation.predict(rows.index, which, at))
        values = self._transformation.predict(rows.index[:, None], which, at)
        if rows.labels is None:
            return values
        return pd.DataFrame(values, rows.labels, list(y if q is None else q))

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None
    ) -> Prediction:
        """Predict with intervals for new observations.

        Parameters
        ----------
        exog, transform, offset
            As for `predict`.

        Returns
        -------
        Prediction
        """
        rows = self._rows(exog, transform, offset)
        x = rows.standardized
        if x is None:
            x = self._problem.design.standardized(self._fit.columns)
        # An unbounded slope has no variance to add; the fit has warned of it.
        covariance = np.nan_to_num(self._sandwich.slope_covariance(self.nobs))
        variance = np.maximum(np.einsum("ij,ij->i", x @ covariance, x), 0)
        return Prediction(self._transformation, rows, variance)

    @property
    def fittedvalues(self) -> Any:
        """The fitted rows' predicted medians."""
        return self.predict()

    @property
    def resid(self) -> Any:
        """Normal-score residuals g(y) − x'β: standard normal under the model, if y has no ties."""
        rows = self._rows(None, True, None)
        return rows.label(self._transformation.scores[self._ranks.position] - rows.index)
