"""Compute what the plotting methods of results show, and pass it to `figures` to be drawn.

Each function draws on `ax`, or on new axes if that is None, and returns the figure.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._support.checks import check_probability, suggestion
from .._support.typing import Array
from ..data.compatibility import FULL
from ..data.frames import as_numbers
from ..data.problems import make_composite
from ..distribution.box_cox import BoxCoxFit
from ..estimation.cells import Cells
from ..estimation.likelihoods import Composite
from ..fitting.coefficients import intervals, path_slopes
from ..fitting.fitted import Fitted
from ..hypotheses.by_threshold import separate_fits
from ..prediction.new_rows import read_rows
from ..prediction.transform import nearest_power, residuals, to_latent
from ..report import plots
from . import figures


def plot_transformation(fitted: Fitted, ax: Any) -> Any:
    """Plot the estimate of g at up to 1,000 observed values, with the nearest Box-Cox power."""
    g = fitted.transformation
    curve = None
    y = g.known_points()[0]
    y = y[np.unique(np.linspace(0, len(y) - 1, 1000).astype(int))]
    if len(y) > 2:
        power = nearest_power(fitted).power
        dense = np.linspace(y[0], y[-1], 500)
        values = fitted.on_latent_scale(BoxCoxFit(g).curve(power, dense))
        curve = pd.Series(values, dense, name=f"Box-Cox power {power:.2f}")
    estimate = pd.Series(to_latent(fitted, y), y, name=fitted.dataset.response.name)
    return figures.transformation(estimate, curve, ax)


def plot_path(fitted: Fitted, ax: Any) -> Any:
    """Plot the standardized slopes and the selection criterion along the penalty path."""
    path = fitted.reported.path
    if path is None:
        raise ValueError("A fit with penalty=None has no path. Fit with a penalty.")
    slopes = path_slopes(fitted) / fitted.per_standard_unit(path.columns)
    criterion = pd.Series(
        path.criterion, slopes.index, name=f"criterion ({fitted.problem.options.criterion})"
    )
    return figures.path(slopes, criterion, path.chosen, ax)


def plot_coefficients(fitted: Fitted, names: Any, alpha: float, standardized: bool, ax: Any) -> Any:
    """Plot the named slopes, or else the 30 largest, with their confidence intervals."""
    columns = fitted.strongest(names, 30)
    units = fitted.per_standard_unit(columns) if standardized else np.ones(len(columns))
    estimates = pd.Series(fitted.slopes(fitted.fit)[columns] / units, fitted.names[columns])
    limits = np.asarray(intervals(fitted, alpha))[columns] / units[:, None]
    label = "coefficient per standard deviation" if standardized else "coefficient"
    label += f", {100 - 100 * alpha:g}% interval"
    return plots.coefficients(estimates, limits, label, ax)


def plot_residuals(fitted: Fitted, ax: Any) -> Any:
    """Draw a Q-Q plot of the residuals g(y) - x'β against the error's distribution."""
    link = fitted.transformation.link
    weights = fitted.problem.weights
    values = np.asarray(residuals(fitted)) / fitted.problem.unit
    if np.isnan(values).any():
        return figures.quantiles(*_censored_residual_distribution(fitted, values), link, ax)
    order = np.argsort(values)
    below = np.cumsum(weights[order]) - weights[order] / 2
    return figures.quantiles(values[order], below, link, ax)


def _censored_residual_distribution(fitted: Fitted, values: Array) -> tuple[Array, Array]:
    """Return points of the residuals' distribution, and the share of the rows below each.

    A censored row's residual is known only to lie in an interval, so the distribution is Turnbull's
    (1976) estimate. `values` holds the residuals of the rows that are observed exactly.
    """
    cells = fitted.dataset.cells
    rows = read_rows(fitted)
    edges = np.concatenate([[-np.inf], fitted.transformation.edges, [np.inf]])
    low = (edges[cells.first] - rows.index) / rows.error_scale
    high = (edges[cells.last + 1] - rows.index) / rows.error_scale
    exact = (cells.low == cells.high)[cells.first] & cells.known
    residual_cells = Cells.of_intervals(np.where(exact, values, low), np.where(exact, values, high))
    shares = residual_cells.shares(fitted.problem.weights, steps=300)
    middles = (residual_cells.low + residual_cells.high) / 2
    shown = np.isfinite(middles)
    return middles[shown], (np.cumsum(shares) - shares / 2)[shown]


def plot_slopes(fitted: Fitted, names: Any, alpha: float, ax: Any) -> Any:
    """Plot the slopes from a separate binary regression at each threshold, and the common ones."""
    composite = fitted.problem.likelihood
    if not isinstance(composite, Composite):
        if unsupported := [name for name in fitted.dataset.arguments if name in FULL]:
            raise ValueError(
                f"plot_slopes() fits each threshold apart, which cannot serve {unsupported[0]}. "
                "Use test_constant_slopes()."
            )
        composite = make_composite(fitted.dataset, composite.link)
    check_probability("alpha", alpha)
    names_of = fitted.dataset.names_of
    columns = fitted.strongest(names, 4)
    fit = fitted.fit
    thresholds = pd.Index(composite.thresholds, name=fitted.dataset.response.name)
    slopes, standard_errors = (
        pd.DataFrame(values, thresholds, names_of(fit.columns))[fitted.names[columns]]
        for values in separate_fits(fitted.problem, composite, fit.columns)
    )
    common = pd.Series(fit.slopes_of(columns), fitted.names[columns])
    return figures.slopes(slopes, -ndtri(alpha / 2) * standard_errors, common, ax)


def plot_control(fitted: Fitted, name: str, ax: Any) -> Any:
    """Plot the mean change in the index when a numeric variable is set to each of its quantiles."""
    dataset = fitted.dataset
    fit = fitted.fit
    if name not in (columns_of := dataset.variable_columns()):
        raise ValueError(f"{name!r} is not a variable of the model." + suggestion(name, columns_of))
    variable = dataset.variable(name)
    if variable.levels or (values := as_numbers(variable.values)) is None:
        raise ValueError(f"{name!r} is a factor, which has no shape. See plot_coefficients().")
    is_involved = np.isin(fit.columns, columns_of[name])
    slopes = (fit.slopes * fitted.units_of(fit)[: len(is_involved)])[is_involved]
    weights = fitted.problem.weights
    grid = np.unique(np.nanquantile(values, np.linspace(0.01, 0.99, 60), method="nearest"))
    shape = [
        weights @ dataset.change(name, np.full(len(values), x), fit.columns[is_involved]) @ slopes
        for x in grid
    ]
    return figures.shape(pd.Series(shape, grid, name=name), ax)
