"""The plots that results of the non-parametric model offer."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ._checks import check_probability
from ._predicting import PredictingResults
from ._typing import Array
from .inference.by_threshold import separate_probits
from .inference.transformation import PowerFit
from .report import plots


class PlottingResults(PredictingResults):
    """Each plot draws on `ax`, or on a new figure, and returns the figure."""

    def _strongest(self, names: Any, most: int) -> Array:
        """Return the named columns, or else those of the largest standardized slopes."""
        fit = self._fit
        if names is None:
            return np.sort(fit.columns[np.argsort(-np.abs(fit.slopes))[:most]])
        columns = np.array(self._dataset.columns("names", names), np.intp)
        if len(dropped := columns[~np.isin(columns, fit.columns)]):
            raise ValueError(
                f"names has {self._dataset.quote(dropped)}, which the fit dropped. Keep such "
                "columns with unpenalized=, or see test_each()."
            )
        return columns

    def plot_transformation(self, ax: Any = None) -> Any:
        """Plot the estimated g with the nearest Box-Cox power.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        g, curve = self._transformation, None
        y = g.values[np.unique(np.linspace(0, len(g.values) - 1, 1000).astype(int))]
        if len(g.values) > 2:
            power, dense = self.nearest_power().power, np.linspace(y[0], y[-1], 500)
            values = PowerFit(g).curve(power, dense) + self._index_origin(self._fit)
            curve = pd.Series(values, dense, name=f"Box-Cox power {power:.2f}")
        estimate = pd.Series(self.transform(y), y, name=self._dataset.response.name)
        return plots.transformation(estimate, curve, ax)

    def plot_path(self, ax: Any = None) -> Any:
        """Plot the standardized slopes and the criterion against λ, and mark the chosen λ.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        path = self._reported.path
        if path is None:
            raise ValueError("A fit with penalty=None has no path. Fit with a penalty.")
        slopes = self.path_params / self._per_standard_unit(path.columns)
        criterion = pd.Series(
            path.criterion, slopes.index, name=f"criterion ({self._options.criterion})"
        )
        return plots.path(slopes, criterion, path.chosen, ax)

    def plot_coefficients(
        self, names: Any = None, alpha: float = 0.05, standardized: bool = False, ax: Any = None
    ) -> Any:
        """Plot slopes with their intervals, given the selection.

        Parameters
        ----------
        names : list of str or int, optional
            Columns in the model; by default the 30 with the largest standardized slopes.
        alpha : float, default 0.05
            One minus the coverage.
        standardized : bool, default False
            Whether to show the slopes per standard deviation of their columns.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        columns = self._strongest(names, 30)
        units = self._per_standard_unit(columns) if standardized else np.ones(len(columns))
        estimates = pd.Series(np.asarray(self.params)[columns] / units, self._names[columns])
        intervals = np.asarray(self.conf_int(alpha))[columns] / units[:, None]
        label = "coefficient per standard deviation" if standardized else "coefficient"
        label += f", {100 - 100 * alpha:g}% interval"
        return plots.coefficients(estimates, intervals, label, ax)

    def plot_qq(self, ax: Any = None) -> Any:
        """Plot the normal-score residuals against normal quantiles.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.normal_quantiles(np.asarray(self.resid), self._problem.weights, ax)

    def plot_slopes(self, names: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the slopes of a separate probit at each threshold, beside the common ones.

        Parameters
        ----------
        names : list of str or int, optional
            Columns in the model; by default the 4 with the largest standardized slopes.
        alpha : float, default 0.05
            One minus the bands' pointwise coverage. A separated threshold leaves a gap.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_probability("alpha", alpha)
        columns, fit = self._strongest(names, 4), self._fit
        thresholds = pd.Index(self.model.thresholds, name=self._dataset.response.name)
        own, errors = (
            pd.DataFrame(values, thresholds, self._names[fit.columns])[self._names[columns]]
            for values in separate_probits(self._problem, self._options, fit.columns)
        )
        common = pd.Series(fit.slopes_of(columns), self._names[columns])
        return plots.slopes(own, -ndtri(alpha / 2) * errors, common, ax)
