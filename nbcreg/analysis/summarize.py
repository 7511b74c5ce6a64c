"""The summary of a fit: its settings, its table and its notes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._support.checks import (
    check_probability,
)
from ..estimation.fit import guarded_inverse
from ..estimation.likelihoods import Composite
from ..report import notes
from ..report.tables import (
    Grid,
    Report,
    coefficient_frame,
)
from .estimates import chosen_lambda, error_variance, fixed_variance, standard_errors
from .fitted import Fitted
from .transform import nearest_power


@dataclass(frozen=True)
class Particulars:
    """What a kind of model adds to a summary."""

    title: str
    settings: dict[str, object]
    notes: list[str]


def summarize(
    fitted: Fitted,
    own: Particulars,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    check_probability("alpha", alpha)
    if xname is not None and len(xname) != len(fitted.names):
        raise ValueError(f"xname must have a name for each of the {len(fitted.names)} columns.")
    columns = np.sort(fitted.fit.columns)
    names = (fitted.names if xname is None else pd.Index(xname))[columns]
    estimates, errors = fitted.slopes(fitted.fit)[columns], standard_errors(fitted)[columns]
    settings = _settings(fitted, own) | ({"Dep. Variable": yname} if yname else {})
    table = Grid.of_frame(coefficient_frame(estimates, errors, names, alpha), ["P>|z|"])
    return Report(title or own.title, [Grid.of_settings(settings), table], _notes(fitted, own))


def _settings(fitted: Fitted, own: Particulars) -> dict[str, object]:
    options, dataset = fitted.problem.options, fitted.dataset
    settings: dict[str, object] = {
        "Dep. Variable": dataset.response.name,
        "No. Observations": fitted.problem.nobs,
        "Rows dropped (missing)": dataset.n_missing,
        "Columns": len(dataset.names),
        "Columns in the model": len(fitted.fit.columns),
        **own.settings,
        "Penalty": options.penalty or "none",
    }
    if options.penalty:
        fixed = options.grid is not None and len(options.grid) == 1
        settings["Procedure"] = options.procedure
        settings["Criterion"] = "fixed lambda" if fixed else options.criterion
        settings["Lambda"] = f"{chosen_lambda(fitted):.4g}"
    settings["Covariance Type"] = options.cov_type
    if clusters := fitted.problem.covariance.n_clusters:
        settings["Clusters"] = clusters
    if dataset.per_row:
        settings["Fitted with"] = ", ".join(dataset.per_row)
    return settings | {"Converged": fitted.reported.converged}


def _notes(fitted: Fitted, own: Particulars) -> list[str]:
    options, columns = fitted.problem.options, fitted.fit.columns
    text = notes.on_scale(fitted.problem.likelihood) + own.notes
    if options.penalty:
        dropped = fitted.problem.design.n_usable - len(columns) - len(fitted.reported.aliased)
        text += notes.selection(
            dropped, fitted.dataset.names_of(fitted.problem.unpenalized), options.procedure
        )
        text += [notes.PUBLISHED] if options.procedure == "published" else []
    inflation = guarded_inverse(fitted.problem.design.correlations(columns)).diagonal()
    if (inflation > 1e3).any():
        text.append(str(notes.collinear(fitted.dataset.names_of(columns[inflation > 1e3]))))
    return text + [str(warning) for warning in (*fitted.remarks, *fitted.dataset.notes)]


def box_cox_particulars(fitted: Fitted, composite: Composite) -> Particulars:
    weights = "equal" if np.ptp(composite.threshold_weights) < 1e-12 else "unequal"
    settings = {
        "Thresholds": len(composite.thresholds),
        "Threshold weights": "optimal" if composite.optimal else weights,
    }
    text, response = [], fitted.dataset.response
    if len(fitted.ranks.values) > 2 and response.labels is None and fitted.reported.converged:
        near = nearest_power(fitted)
        shifted = f" of {response.name} + {near.shift:g}" if near.shift else ""
        text.append(
            f"The nearest Box-Cox power{shifted} is {near.power:.2f}. It is "
            f"{near.distance:.2f} error standard deviations from the estimated "
            f"transformation; the logarithm is {near.log_distance:.2f} away, and no "
            f"transformation {near.linear_distance:.2f}."
        )
    if (share := composite.level_shares(fitted.problem.weights).max()) > 0.9:
        text.append(
            f"{share:.0%} of the responses are tied or lie between the same thresholds. The "
            "other rows carry most of the information."
        )
    return Particulars("Non-parametric Box-Cox Regression Results", settings, text)


def linear_particulars(fitted: Fitted) -> Particulars:
    how = "fixed" if fixed_variance(fitted) else "estimated"
    settings: dict[str, object] = {
        "Intercept": f"{-fitted.cutpoints(fitted.fit)[0]:.4g}",
        "Error variance": f"{error_variance(fitted):.4g} ({how})",
    }
    return Particulars("Partial Penalized OLS Results", settings, [])
