"""What results report about the coefficients: intervals, covariance, likelihood and path."""

import math
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability, finite_array
from .._support.typing import Array
from ..covariance.estimates import Estimates
from ..estimation.fit import Fit
from .fitted import Fitted


def of_all(fitted: Fitted, values: Array, absent: float = math.nan) -> Array:
    """Spread values for the fit's parameters over all columns, including the error scale's.

    Columns that are not in the model get `absent`.
    """
    placed = np.full((len(fitted.scales), *values.shape[1:]), absent)
    placed[fitted.positions(fitted.fit)] = values
    return placed


def estimates_at(fitted: Fitted, at: Array) -> Estimates:
    """Return the estimates for the dataset's columns `at`, which must be in the model."""
    slots = of_all(fitted, np.arange(len(fitted.fit.parameters)))
    return fitted.estimates.take(slots[at].astype(np.intp))


def fixed_effects(fitted: Fitted) -> dict[str, pd.Series]:
    """Return the estimated effect of each level, by absorbed factor, on the scale of x'β."""
    absorbed = fitted.dataset.absorbed
    absorption = fitted.problem.design.absorption
    if absorbed is None or absorption is None:
        return {}
    parts = np.split(fitted.effects * fitted.problem.unit, absorption.starts[1:-1])
    return {
        name: pd.Series(effects, levels, name=name)
        for name, levels, effects in zip(absorbed.names, absorbed.levels, parts, strict=True)
    }


def of_error_scale(fitted: Fitted, values: Array) -> Any:
    """Return the error scale's part of one value for each parameter. It may be empty."""
    scale_values = values[len(fitted.fit.columns) :]
    if not fitted.dataset.labelled:
        return scale_values
    error_scale = fitted.dataset.error_scale
    return pd.Series(scale_values, error_scale.names if error_scale else [])


def n_parameters(fitted: Fitted) -> int:
    """Count the slopes, error scale coefficients, cutpoints and absorbed effects."""
    return len(fitted.fit.parameters) + len(fitted.fit.cutpoints) + fitted.problem.design.n_absorbed


def information_criterion(fitted: Fitted, name: str) -> float:
    """Return the "aic" or "bic" of a full likelihood, or raise AttributeError for any other."""
    if fitted.problem.likelihood.name != "full":
        raise AttributeError(f"A composite likelihood has no {name}. Pass likelihood='full'.")
    nobs = fitted.problem.nobs
    cost = 2 if name == "aic" else math.log(nobs)
    return 2 * nobs * fitted.fit.loss + cost * n_parameters(fitted)


def intervals(fitted: Fitted, alpha: float, cols: Any = None) -> Any:
    """Return confidence intervals for all slopes or for `cols`: NaN for those not in the model."""
    rows: Any = slice(None) if cols is None else fitted.dataset.columns("cols", cols)
    check_probability("alpha", alpha)
    limits = of_all(fitted, fitted.estimates.intervals(alpha))[: len(fitted.names)][rows]
    return pd.DataFrame(limits, fitted.names[rows]) if fitted.dataset.labelled else limits


def covariance_of(fitted: Fitted, r_matrix: Any, column: Any) -> Any:
    """Return the slopes' covariance, with the arguments of statsmodels' `cov_params`.

    Slopes that are not in the model have NaN in their row and column.
    """
    p = len(fitted.names)
    if r_matrix is not None:
        contrasts = np.atleast_2d(finite_array("r_matrix", r_matrix))
        if column is not None or contrasts.shape[1] != p:
            raise ValueError(f"r_matrix must have {p} columns, and excludes column=.")
        return _covariance_of_contrasts(fitted, contrasts)
    columns = np.arange(p) if column is None else fitted.dataset.columns("column", column)
    # Columns outside the model point to an added last row and column of NaN.
    slot = np.full(len(fitted.dataset.names), -1)
    slot[fitted.fit.columns] = np.arange(len(fitted.fit.columns))
    padded = np.pad(fitted.estimates.covariance, (0, 1), constant_values=np.nan)
    covariance = padded[np.ix_(slot[columns], slot[columns])]
    if column is not None and np.ndim(column) == 0 and len(columns) == 1:
        return covariance[0, 0]
    names = fitted.names[columns]
    return pd.DataFrame(covariance, names, names) if fitted.dataset.labelled else covariance


def _covariance_of_contrasts(fitted: Fitted, contrasts: Array) -> Array:
    """Return R Σ R', with NaN for any contrast that involves a slope without a standard error."""
    used = np.flatnonzero(contrasts.any(axis=0))
    contrasts = contrasts[:, used]
    of_slopes = np.asarray(covariance_of(fitted, None, used))
    covariance = contrasts @ np.nan_to_num(of_slopes) @ contrasts.T
    unknown = contrasts[:, np.isnan(of_slopes.diagonal())].any(axis=1)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def chosen_lambda(fitted: Fitted) -> float:
    """Return the chosen penalty level λ, which is 0 for an unpenalized fit."""
    path = fitted.reported.path
    return 0.0 if path is None else path.best.lam * fitted.unit


def _path_fits(fitted: Fitted) -> tuple[Array, list[Fit]]:
    """Return the penalty levels of the path and their fits. An unpenalized fit is a path of one."""
    path = fitted.reported.path
    return (np.zeros(1), [fitted.fit]) if path is None else (path.lams * fitted.unit, path.fits)


def path_table(fitted: Fitted) -> pd.DataFrame:
    """Return the size, loss and criterion of the fit at each λ of the path."""
    path = fitted.reported.path
    lams, fits = _path_fits(fitted)
    return pd.DataFrame(
        {
            "lam": lams,
            "n_selected": [len(fit.columns) for fit in fits],
            "loss": [fit.loss * fitted.unit**2 for fit in fits],
            "criterion": np.nan if path is None else path.criterion * fitted.unit**2,
            "converged": [fit.converged for fit in fits],
            "chosen": np.arange(len(fits)) == (0 if path is None else path.chosen),
        }
    )


def path_slopes(fitted: Fitted) -> pd.DataFrame:
    """Return the slopes at each λ of the path, for the columns that are ever selected."""
    lams, fits = _path_fits(fitted)
    columns = np.unique(np.concatenate([fit.columns for fit in fits]))
    slopes = np.array([fit.slopes_of(columns) for fit in fits]) * fitted.per_standard_unit(columns)
    return pd.DataFrame(slopes, pd.Index(lams, name="lam"), fitted.dataset.names_of(columns))


def error_variance(fitted: Fitted) -> float:
    """Return the linear model's error variance, in the response's units."""
    variance = fitted.problem.dispersion(len(fitted.fit.columns), fitted.fit.loss)
    return float(variance) * fitted.unit**2


def fixed_variance(fitted: Fitted) -> bool:
    """Return whether the user fixed the linear model's error variance."""
    return getattr(fitted.problem.likelihood, "variance", None) is not None


def gaussian_log_likelihood(fitted: Fitted) -> float:
    """Return the linear model's log-likelihood, at the fixed or maximum likelihood variance."""
    mean_square = 2 * fitted.fit.loss * fitted.unit**2
    variance = error_variance(fitted) if fixed_variance(fitted) else mean_square
    return float(-fitted.problem.nobs / 2 * (np.log(2 * np.pi * variance) + mean_square / variance))
