"""The plots that results offer. Each draws on `ax`, or on a new figure."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._support.checks import check_probability, suggestion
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
    g, curve = fitted.transformation, None
    y = g.known_points()[0]
    y = y[np.unique(np.linspace(0, len(y) - 1, 1000).astype(int))]
    if len(y) > 2:
        power, dense = nearest_power(fitted).power, np.linspace(y[0], y[-1], 500)
        values = fitted.on_latent_scale(BoxCoxFit(g).curve(power, dense))
        curve = pd.Series(values, dense, name=f"Box-Cox power {power:.2f}")
    estimate = pd.Series(to_latent(fitted, y), y, name=fitted.dataset.response.name)
    return figures.transformation(estimate, curve, ax)


def plot_path(fitted: Fitted, ax: Any) -> Any:
    path = fitted.reported.path
    if path is None:
        raise ValueError("A fit with penalty=None has no path. Fit with a penalty.")
    slopes = path_slopes(fitted) / fitted.per_standard_unit(path.columns)
    criterion = pd.Series(
        path.criterion, slopes.index, name=f"criterion ({fitted.problem.options.criterion})"
    )
    return figures.path(slopes, criterion, path.chosen, ax)


def plot_coefficients(fitted: Fitted, names: Any, alpha: float, standardized: bool, ax: Any) -> Any:
    columns = fitted.strongest(names, 30)
    units = fitted.per_standard_unit(columns) if standardized else np.ones(len(columns))
    estimates = pd.Series(fitted.slopes(fitted.fit)[columns] / units, fitted.names[columns])
    limits = np.asarray(intervals(fitted, alpha))[columns] / units[:, None]
    label = "coefficient per standard deviation" if standardized else "coefficient"
    label += f", {100 - 100 * alpha:g}% interval"
    return plots.coefficients(estimates, limits, label, ax)


def plot_residuals(fitted: Fitted, ax: Any) -> Any:
    problem, cells, g = fitted.problem, fitted.dataset.cells, fitted.transformation
    values, weights = np.asarray(residuals(fitted)) / problem.unit, problem.weights
    if not np.isnan(values).any():
        order = np.argsort(values)
        return figures.quantiles(
            values[order], np.cumsum(weights[order]) - weights[order] / 2, g.link, ax
        )
    # A censored row's residual is an interval, and their distribution is Turnbull's estimate.
    rows, edges = read_rows(fitted), np.concatenate([[-np.inf], g.edges, [np.inf]])
    low, high = ((edges[j] - rows.index) / rows.error_scale for j in (cells.first, cells.last + 1))
    exact = (cells.low == cells.high)[cells.first] & cells.known
    own = Cells.of_intervals(np.where(exact, values, low), np.where(exact, values, high))
    shares, middles = own.shares(weights, steps=300), (own.low + own.high) / 2
    shown = np.isfinite(middles)
    return figures.quantiles(middles[shown], (np.cumsum(shares) - shares / 2)[shown], g.link, ax)


def plot_slopes(fitted: Fitted, names: Any, alpha: float, ax: Any) -> Any:
    composite = fitted.problem.likelihood
    if not isinstance(composite, Composite):
        if beyond := [name for name in fitted.dataset.arguments if name in FULL]:
            raise ValueError(
                f"plot_slopes() fits each threshold apart, which cannot serve {beyond[0]}. Use "
                "test_constant_slopes()."
            )
        composite = make_composite(fitted.dataset, composite.link)
    check_probability("alpha", alpha)
    names_of = fitted.dataset.names_of
    columns, fit = fitted.strongest(names, 4), fitted.fit
    thresholds = pd.Index(composite.thresholds, name=fitted.dataset.response.name)
    own, errors = (
        pd.DataFrame(values, thresholds, names_of(fit.columns))[fitted.names[columns]]
        for values in separate_fits(fitted.problem, composite, fit.columns)
    )
    common = pd.Series(fit.slopes_of(columns), fitted.names[columns])
    return figures.slopes(own, -ndtri(alpha / 2) * errors, common, ax)


def plot_control(fitted: Fitted, name: str, ax: Any) -> Any:
    dataset, fit = fitted.dataset, fitted.fit
    if name not in (entered := dataset.variable_columns()):
        raise ValueError(f"{name!r} is not a variable of the model." + suggestion(name, entered))
    variable = dataset.variable(name)
    if variable.levels or (values := as_numbers(variable.values)) is None:
        raise ValueError(f"{name!r} is a factor, which has no shape. See plot_coefficients().")
    own = np.isin(fit.columns, entered[name])
    slopes, weights = (fit.slopes * fitted.units_of(fit)[: len(own)])[own], fitted.problem.weights
    grid = np.unique(np.nanquantile(values, np.linspace(0.01, 0.99, 60), method="nearest"))
    shape = [
        weights @ dataset.change(name, np.full(len(values), x), fit.columns[own]) @ slopes
        for x in grid
    ]
    return figures.shape(pd.Series(shape, grid, name=name), ax)
