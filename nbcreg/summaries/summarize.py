"""The summary of a fit: its settings, its table and its notes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._support.checks import check_probability
from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from ..covariance.small_samples import few_rows_sentences, small_sample_warnings
from ..diagnostics.diagnose import slope_constancy
from ..estimation.fit import guarded_inverse, joined, without
from ..estimation.likelihoods import Composite
from ..fitting.advice import can_test_any_column
from ..fitting.coefficients import (
    chosen_lambda,
    error_variance,
    estimates_at,
    fixed_variance,
    gaussian_log_likelihood,
    information_criterion,
)
from ..fitting.fitted import Fitted
from ..hypotheses.hypothesis_test import PUBLISHED_PROCEDURE, scale_sentences
from ..prediction.transform import nearest_power
from ..report.table_packages import TableFacts
from ..report.tables import FrameReport, Grid, Report, estimates_frame
from ..selection.by_terms import MOST_SHOWN
from . import summary_messages
from .aliased_slopes import aliasing_notes
from .named_terms import dropped_rows

# Notes begin at this variance inflation factor, and at this share of tied responses.
_COLLINEAR, _MOSTLY_TIED = 1000, 0.9
# A Box-Cox power is named within this distance of 0, and of g in error standard deviations.
_PLAIN_POWER, _NEAR_POWER = 2.5, 0.3
# The model is checked at this level, with so many rows a column, if that takes about 0.2 s.
_CHECK_LEVEL, _CHECK_ROWS_A_COLUMN, _MOST_CHECK_WORK = 0.01, 10, 4e7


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
    names = _shown_names(fitted, xname, alpha)

    def table(at: Array, labels: Any) -> Grid:
        frame = estimates_frame(estimates_at(fitted, at), labels, alpha)
        return Grid.of_frame(frame, ["P>|z|", "P>|t|"])

    folded, error_scale = _large_terms(fitted), fitted.problem.scale_columns
    columns = without(fitted.given(np.sort(fitted.fit.columns)), joined(*folded.values()))
    settings = _settings(fitted, own) | ({"Dep. Variable": yname} if yname else {})
    counts = [[name, str(len(columns))] for name, columns in folded.items()]
    grids = [
        Grid.of_settings(settings),
        table(columns, names[columns]),
        Grid(counts, "lr", ["Further terms in the model", "Columns"]),
        table(error_scale, fitted.dataset.names_of(error_scale)),
        Grid.of_frame(dropped_rows(fitted).frame(names, alpha), ["P>|z|", "P>|t|"], "not selected"),
    ]
    return Report(title or own.title, grids, _notes(fitted, own, columns))


def _shown_names(fitted: Fitted, xname: Any, alpha: float) -> pd.Index:
    check_probability("alpha", alpha)
    if xname is not None and (isinstance(xname, str) or len(xname) != len(fitted.names)):
        raise ValueError(f"xname must have a name for each of the {len(fitted.names)} columns.")
    return fitted.names if xname is None else pd.Index(list(xname))


def table_facts(fitted: Fitted) -> TableFacts:
    problem, dataset = fitted.problem, fitted.dataset
    statistics = {
        "df_model": len(fitted.fit.columns),
        "df_resid": problem.residual_df(len(fitted.fit.columns)),
    }
    full = {}
    if problem.likelihood.name == "full":
        full = {kind: information_criterion(fitted, kind) for kind in ("aic", "bic")}
        full["ll"] = -problem.nobs * fitted.fit.loss
    if problem.likelihood.has_dispersion:
        full["ll"] = gaussian_log_likelihood(fitted)
    attributes = {} if dataset.source is None else dataset.source.attrs
    return TableFacts(
        dataset.response.name,
        fitted.names.tolist(),
        problem.nobs,
        problem.options.cov_type,
        problem.covariance.n_clusters,
        dataset.absorbed.names if dataset.absorbed else [],
        {**statistics, **full},
        dict(attributes.get("variable_labels") or {}),
    )


def _large_terms(fitted: Fitted) -> dict[str, Array]:
    """Return the terms in the model that have too many columns to list."""
    if fitted.problem.options.select != "terms":
        return {}
    held = {
        name: np.intersect1d(own, fitted.fit.columns) for name, own in fitted.dataset.terms.items()
    }
    return {name: own for name, own in held.items() if len(own) > MOST_SHOWN}


def _settings(fitted: Fitted, own: Particulars) -> dict[str, object]:
    options, dataset = fitted.problem.options, fitted.dataset
    settings: dict[str, object] = {
        "Dep. Variable": dataset.response.name,
        "No. Observations": fitted.problem.nobs,
        "Rows dropped (missing)": dataset.n_missing,
        "Columns": len(fitted.names),
        "Columns in the model": len(fitted.fit.columns),
        **own.settings,
        "Penalty": options.penalty or "none",
    }
    if options.penalty:
        fixed = options.grid is not None and len(options.grid) == 1
        settings["Procedure"] = options.procedure
        settings["Criterion"] = "fixed lambda" if fixed else options.criterion
        settings["Lambda"] = f"{chosen_lambda(fitted):.4g}"
    if not fitted.controls.is_linear:
        settings["Controls"] = options.controls
    settings["Covariance Type"] = options.cov_type
    if clusters := fitted.problem.covariance.n_clusters:
        settings["Clusters"] = clusters
    if dataset.per_row:
        settings["Fitted with"] = ", ".join(dataset.per_row)
    return settings | {"Converged": fitted.reported.converged}


def _notes(fitted: Fitted, own: Particulars, shown: Array) -> list[str]:
    options, columns = fitted.problem.options, fitted.fit.columns
    text = (
        scale_sentences(fitted.problem.likelihood) + own.notes + fitted.dataset.response.code_note
    )
    if fitted.dataset.error_scale:
        text.append(
            "Rows scale(...) are coefficients of the logarithm of the error scale. Test them "
            "by those names."
        )
    text += fitted.dataset.describe_derived(
        fitted.term_names(np.setdiff1d(columns, fitted.given(columns)))
    )
    if options.penalty:
        usable = fitted.given(np.flatnonzero(fitted.problem.design.usable))
        dropped = len(np.setdiff1d(usable, np.append(columns, fitted.reported.aliased)))
        protected = fitted.term_names(np.intersect1d(fitted.problem.unpenalized, shown))
        rows = dropped_rows(fitted)
        text += summary_messages.selection(
            dropped,
            len(rows.columns),
            protected * fitted.procedure.post_selection,
            can_test_any_column(fitted),
        )
        text += rows.notes
        text += [PUBLISHED_PROCEDURE] if not fitted.procedure.refits else []
        text += aliasing_notes(fitted, shown)
    names, degrees = fitted.dataset.names_of(shown), estimates_at(fitted, shown).degrees
    text += few_rows_sentences(names, degrees)
    text += map(str, small_sample_warnings(names, degrees, fitted.problem))
    inflation = guarded_inverse(fitted.problem.design.correlations(columns)).diagonal()
    if len(collinear := fitted.given(columns[inflation > _COLLINEAR])):
        text.append(str(summary_messages.collinear(fitted.dataset.names_of(collinear))))
    return list(dict.fromkeys(map(str, (*text, *fitted.warnings, *fitted.dataset.notes))))


def box_cox_particulars(fitted: Fitted) -> Particulars:
    likelihood, text = fitted.problem.likelihood, []
    settings: dict[str, object] = {"Likelihood": likelihood.name, "Link": likelihood.link.name}
    if isinstance(likelihood, Composite):
        weights = "equal" if np.ptp(likelihood.threshold_weights) < NEGLIGIBLE else "unequal"
        settings["Thresholds"] = len(likelihood.thresholds)
        settings["Threshold weights"] = "optimal" if likelihood.optimal else weights
    else:
        settings["Cutpoints"] = len(fitted.fit.cutpoints)
        settings["Log-Likelihood"] = f"{-fitted.problem.nobs * fitted.fit.loss:.2f}"
        settings |= {k.upper(): f"{information_criterion(fitted, k):.1f}" for k in ("aic", "bic")}
    if (status := fitted.dataset.per_row.get("status")) is not None:
        counts = fitted.dataset.per_row.get("freq_weights", np.ones(len(status)))
        settings["Censored left, right"] = (
            f"{counts @ (status < 0):.0f}, {counts @ (status == 0):.0f}"
        )
    if (absorbed := fitted.dataset.absorbed) is not None:
        levels = zip(absorbed.names, absorbed.levels, strict=True)
        settings |= {f"Levels of {name}": len(own) for name, own in levels}
        settings["Rows dropped (singletons)"] = absorbed.singletons
        settings["Rows dropped (no information)"] = absorbed.uninformative
    if fitted.problem.options.bias_correction:
        settings["Bias correction"] = f"times {fitted.problem.bias_factor:.3f}"
    if "upper" in fitted.dataset.per_row:
        text.append(
            "Inside a censoring interval, predictions interpolate g; means take its middle."
        )
    text += _nearest_power_note(fitted) + _rejection_note(fitted)
    if (share := 1 - fitted.problem.informative_nobs / fitted.problem.nobs / 2) > _MOSTLY_TIED:
        text.append(
            f"{share:.0%} of the responses are tied, censored or lie between the same thresholds. "
            "The other rows carry most of the information."
        )
    return Particulars("Non-parametric Box-Cox Regression Results", settings, text)


def _nearest_power_note(fitted: Fitted) -> list[str]:
    """A power is named only if it could be used: near to g, and with no shift but for zeros."""
    response = fitted.dataset.response
    if (
        response.labels is not None
        or not fitted.reported.converged
        or len(fitted.transformation.known_points()[0]) < 3
    ):
        return []
    near = nearest_power(fitted)
    if near.shift > 1 or abs(near.power) > _PLAIN_POWER or near.distance > _NEAR_POWER:
        return []
    shifted = f" of {response.name} + {near.shift:g}" if near.shift else ""
    return [
        f"The nearest Box-Cox power{shifted} is {near.power:.2f}. It is {near.distance:.2f} error "
        f"standard deviations from the estimated transformation; the logarithm is "
        f"{near.log_distance:.2f} away, and no transformation {near.linear_distance:.2f}."
    ]


def _rejection_note(fitted: Fitted) -> list[str]:
    problem, k = fitted.problem, len(fitted.fit.columns)
    if (
        len(problem.weights) * (k + 20) ** 2 > _MOST_CHECK_WORK
        or problem.informative_nobs < _CHECK_ROWS_A_COLUMN * k
    ):
        return []
    try:
        test = slope_constancy(fitted, None, 1)
    except ValueError:  # It does not serve this model.
        return []
    few = (problem.covariance.n_clusters or np.inf) < _CHECK_ROWS_A_COLUMN * test.df
    return (
        [summary_messages.model_rejected(test.pvalue, _model_free_effects(fitted))]
        if test.pvalue < _CHECK_LEVEL and not few
        else []
    )


def _model_free_effects(fitted: Fitted) -> str:
    if not fitted.dataset.cells.are_exact:
        return ""
    if fitted.dataset.response.labels is not None:
        return ", and so does treatment_effect() with which='cdf'"
    return ", and so does treatment_effect()"


def linear_particulars(fitted: Fitted) -> Particulars:
    how = "fixed" if fixed_variance(fitted) else "estimated"
    settings: dict[str, object] = {
        "Intercept": f"{-fitted.cutpoints(fitted.fit)[0]:.4g}",
        "Error variance": f"{error_variance(fitted):.4g} ({how})",
    }
    return Particulars("Partial Penalized OLS Results", settings, [])


def summarize_in_frames(
    fitted: Fitted, own: Particulars, yname: Any, xname: Any, title: Any, alpha: float, form: str
) -> summary2.Summary:
    """Return the summary of `summary2`, whose tables are DataFrames."""
    names, shown = _shown_names(fitted, xname, alpha), fitted.given(np.sort(fitted.fit.columns))
    text = FrameReport()
    settings = _settings(fitted, own) | ({"Dep. Variable": yname} if yname else {})
    text.add_dict({f"{label}:": str(value) for label, value in settings.items()})
    scale = fitted.problem.scale_columns
    labels = [*names[shown], *fitted.dataset.names_of(scale)]
    tables = [estimates_frame(estimates_at(fitted, np.append(shown, scale)), labels, alpha)]
    if len(dropped := dropped_rows(fitted).frame(names, alpha)):
        tables.append(dropped.rename(index=lambda name: f"{name} (not selected)"))
    for table in tables:
        text.add_df(
            table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}), float_format=form
        )
    text.add_title(title or own.title)
    for i, note in enumerate(_notes(fitted, own, shown), start=1):
        text.add_text(f"[{i}] {note}")
    return text
