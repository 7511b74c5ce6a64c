"""The summary of a fit: its settings, its table and its notes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib import summary2

from .._support.checks import check_probability, listing
from .._support.tolerances import NEGLIGIBLE
from .._support.typing import Array
from .._support.warnings import Notes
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
from .aliased_slopes import aliasing_notes
from .named_terms import dropped_rows

# A column gets a note above this variance inflation factor.
_COLLINEAR = 1000
# The response gets a note if more than this share of it is tied.
_MOSTLY_TIED = 0.9
# The nearest Box-Cox power is reported only if its absolute value is at most this,
_LARGEST_POWER = 2.5
# and if it is within this many error standard deviations of g.
_NEAR_POWER = 0.3
# The summary tests for constant slopes at this level,
_CHECK_LEVEL = 0.01
# if there are this many rows or clusters for each column,
_CHECK_ROWS_A_COLUMN = 10
# and if rows times columns squared is at most this, which takes about 0.2 s.
_MOST_CHECK_WORK = 4e7


@dataclass(frozen=True)
class Particulars:
    """The parts of a summary that differ between the Box-Cox model and the linear model.

    Attributes
    ----------
    title : str
        The default title.
    settings : dict
        Further labels and values for the table at the top.
    notes : list of str
        Further sentences for the notes at the bottom.
    """

    title: str
    settings: dict[str, object]
    notes: list[str]


def summarize(
    fitted: Fitted,
    particulars: Particulars,
    yname: str | None,
    xname: list[str] | None,
    title: str | None,
    alpha: float,
) -> Report:
    """Return the summary of a fit. The last four arguments are those of `summary`."""
    names = _shown_names(fitted, xname, alpha)

    def table(at: Array, labels: Any) -> Grid:
        frame = estimates_frame(estimates_at(fitted, at), labels, alpha)
        return Grid.of_frame(frame, ["P>|z|", "P>|t|"])

    large_terms = _large_terms(fitted)
    error_scale = fitted.problem.scale_columns
    columns = without(fitted.given(np.sort(fitted.fit.columns)), joined(*large_terms.values()))
    settings = _settings(fitted, particulars, yname)
    counts = [[name, str(len(columns))] for name, columns in large_terms.items()]
    grids = [
        Grid.of_settings(settings),
        table(columns, names[columns]),
        Grid(counts, "lr", ["Further terms in the model", "Columns"]),
        table(error_scale, fitted.dataset.names_of(error_scale)),
        Grid.of_frame(dropped_rows(fitted).frame(names, alpha), ["P>|z|", "P>|t|"], "not selected"),
    ]
    return Report(title or particulars.title, grids, _notes(fitted, particulars, columns))


def _shown_names(fitted: Fitted, xname: Any, alpha: float) -> pd.Index:
    """Check `xname` and `alpha`, and return the name to print for each column."""
    check_probability("alpha", alpha)
    if xname is not None and (isinstance(xname, str) or len(xname) != len(fitted.names)):
        raise ValueError(f"xname must have a name for each of the {len(fitted.names)} columns.")
    return fitted.names if xname is None else pd.Index(list(xname))


def table_facts(fitted: Fitted) -> TableFacts:
    """Return what packages for regression tables read from a fit, besides its coefficients."""
    problem = fitted.problem
    dataset = fitted.dataset
    statistics = {"df_model": len(fitted.fit.columns), "df_resid": fitted.residual_df}
    likelihood_statistics = {}
    if problem.likelihood.name == "full":
        likelihood_statistics = {
            kind: information_criterion(fitted, kind) for kind in ("aic", "bic")
        }
        likelihood_statistics["ll"] = -problem.nobs * fitted.fit.loss
    if problem.likelihood.has_dispersion:
        likelihood_statistics["ll"] = gaussian_log_likelihood(fitted)
    attributes = {} if dataset.source is None else dataset.source.attrs
    return TableFacts(
        dataset.response.name,
        fitted.names.tolist(),
        problem.nobs,
        problem.options.cov_type,
        problem.covariance.n_clusters,
        dataset.absorbed.names if dataset.absorbed else [],
        {**statistics, **likelihood_statistics},
        dict(attributes.get("variable_labels") or {}),
    )


def _large_terms(fitted: Fitted) -> dict[str, Array]:
    """Return the terms in the model that have too many columns to list."""
    if fitted.problem.options.select != "terms":
        return {}
    in_model = {
        name: np.intersect1d(columns, fitted.fit.columns)
        for name, columns in fitted.dataset.terms.items()
    }
    return {name: columns for name, columns in in_model.items() if len(columns) > MOST_SHOWN}


def _settings(fitted: Fitted, particulars: Particulars, yname: Any) -> dict[str, object]:
    """Return the labels and values of the table at the top of the summary."""
    options = fitted.problem.options
    dataset = fitted.dataset
    settings: dict[str, object] = {
        "Dep. Variable": yname or dataset.response.name,
        "No. Observations": fitted.problem.nobs,
        "Rows dropped (missing)": dataset.n_missing,
        "Columns": len(fitted.names),
        "Columns in the model": len(fitted.fit.columns),
        **particulars.settings,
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
    if options.strata is not None:
        settings["Strata"] = options.strata.max() + 1
    if dataset.per_row:
        settings["Fitted with"] = ", ".join(dataset.per_row)
    return settings | {"Converged": fitted.reported.converged}


def _notes(fitted: Fitted, particulars: Particulars, shown: Array) -> list[str]:
    """Return the notes and warnings to print below a table of the `shown` columns."""
    dataset = fitted.dataset
    columns = fitted.fit.columns
    notes = Notes(scale_sentences(fitted.problem.likelihood))
    notes.add(*particulars.notes, *dataset.response.code_note)
    if dataset.error_scale:
        notes.add(
            "Rows scale(...) are coefficients of the logarithm of the error scale. Test them "
            "by those names."
        )
    derived = np.setdiff1d(columns, fitted.given(columns))
    notes.add(*dataset.describe_derived(fitted.term_names(derived)))
    if fitted.problem.options.penalty:
        notes.add(*_selection_note(fitted, shown), *dropped_rows(fitted).notes)
        if not fitted.procedure.refits:
            notes.add(PUBLISHED_PROCEDURE)
        notes.add(*aliasing_notes(fitted, shown))
    names = dataset.names_of(shown)
    degrees = estimates_at(fitted, shown).degrees
    notes.add(*few_rows_sentences(names, degrees))
    notes.add(*small_sample_warnings(names, degrees, fitted.problem))
    notes.add(*_collinearity_note(fitted), *fitted.warnings, *dataset.notes)
    return notes.sentences


def _selection_note(fitted: Fitted, shown: Array) -> list[str]:
    """Say how many columns the selection dropped, and which p-values allow for that."""
    usable = fitted.given(np.flatnonzero(fitted.problem.design.usable))
    n_dropped = len(np.setdiff1d(usable, np.append(fitted.fit.columns, fitted.reported.aliased)))
    if not n_dropped:
        return []
    n_listed = len(dropped_rows(fitted).columns)
    note = "1 column was" if n_dropped == 1 else f"{n_dropped} columns were"
    note += " dropped by the selection"
    if not n_listed:
        note += " and not shown"
    elif n_dropped > n_listed:
        note += f", and {n_dropped - n_listed} not shown"
    note += ". The selected rows' p-values take the selection as given"
    unpenalized = fitted.term_names(np.intersect1d(fitted.problem.unpenalized, shown))
    if unpenalized and fitted.procedure.post_selection:
        note += f", except those of {listing(unpenalized)}, whose predictors were added"
    note += "."
    if can_test_any_column(fitted):
        note += (
            " For p-values that allow for it, for dropped columns too, use test_each() or "
            "linear_hypothesis()."
        )
    return [note]


def _collinearity_note(fitted: Fitted) -> list[str]:
    """Name the columns in the model that have a very large variance inflation factor."""
    columns = fitted.fit.columns
    inflation = guarded_inverse(fitted.problem.design.correlations(columns)).diagonal()
    collinear = fitted.given(columns[inflation > _COLLINEAR])
    if not len(collinear):
        return []
    return [
        f"Nearly collinear columns in the model: {listing(fitted.dataset.names_of(collinear))}. "
        "Others explain over 99.9% of each, so their separate coefficients are poorly determined; "
        "test them jointly."
    ]


def box_cox_particulars(fitted: Fitted) -> Particulars:
    """Return the title, settings and notes that are specific to the Box-Cox model."""
    title = "Non-parametric Box-Cox Regression Results"
    return Particulars(title, _box_cox_settings(fitted), _box_cox_notes(fitted))


def _box_cox_settings(fitted: Fitted) -> dict[str, object]:
    """Describe the likelihood, and any censoring, absorbed effects and bias correction."""
    likelihood = fitted.problem.likelihood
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
        factors = zip(absorbed.names, absorbed.levels, strict=True)
        settings |= {f"Levels of {name}": len(levels) for name, levels in factors}
        settings["Rows dropped (singletons)"] = absorbed.singletons
        settings["Rows dropped (no information)"] = absorbed.uninformative
    if fitted.problem.options.bias_correction:
        settings["Bias correction"] = f"times {fitted.problem.bias_factor:.3f}"
    return settings


def _box_cox_notes(fitted: Fitted) -> list[str]:
    """Return the notes on censoring, the transformation, the model's fit and ties."""
    notes = []
    if "upper" in fitted.dataset.per_row:
        notes.append(
            "Inside a censoring interval, predictions interpolate g; means take its middle."
        )
    notes += _nearest_power_note(fitted) + _rejection_note(fitted)
    if (share := 1 - fitted.problem.informative_nobs / fitted.problem.nobs / 2) > _MOSTLY_TIED:
        notes.append(
            f"{share:.0%} of the responses are tied, censored or lie between the same thresholds. "
            "The other rows carry most of the information."
        )
    return notes


def _nearest_power_note(fitted: Fitted) -> list[str]:
    """Name the Box-Cox power nearest to g, if it could be used in place of g.

    It must be close to g, and need no shift of the response beyond the 1 that handles zeros.
    """
    response = fitted.dataset.response
    if (
        response.labels is not None
        or not fitted.reported.converged
        or len(fitted.transformation.known_points()[0]) < 3
    ):
        return []
    near = nearest_power(fitted)
    if near.shift > 1 or abs(near.power) > _LARGEST_POWER or near.distance > _NEAR_POWER:
        return []
    shifted = f" of {response.name} + {near.shift:g}" if near.shift else ""
    return [
        f"The nearest Box-Cox power{shifted} is {near.power:.2f}. It is {near.distance:.2f} error "
        f"standard deviations from the estimated transformation; the logarithm is "
        f"{near.log_distance:.2f} away, and no transformation {near.linear_distance:.2f}."
    ]


def _rejection_note(fitted: Fitted) -> list[str]:
    """Report a rejection by the test of constant slopes, which runs if quick and reliable."""
    problem = fitted.problem
    k = len(fitted.fit.columns)
    if (
        len(problem.weights) * (k + 20) ** 2 > _MOST_CHECK_WORK
        or problem.informative_nobs < _CHECK_ROWS_A_COLUMN * k
    ):
        return []
    try:
        test = slope_constancy(fitted, None, 1)
    except ValueError:  # The test is not available for this model.
        return []
    few_clusters = (problem.covariance.n_clusters or np.inf) < _CHECK_ROWS_A_COLUMN * test.df
    if few_clusters or not test.pvalue < _CHECK_LEVEL:
        return []
    pvalue = "p < 1e-300" if test.pvalue < 1e-300 else f"p = {test.pvalue:.1g}"
    return [
        f"The data reject the model ({pvalue} in test_constant_slopes()). Tests that a variable "
        f"has no effect at all still hold{_model_free_effects(fitted)}. get_margeff() and "
        "predictions rely on the model, and may be off."
    ]


def _model_free_effects(fitted: Fitted) -> str:
    """Return a clause that names the effects which stay valid if the model is wrong, if any."""
    if not fitted.dataset.cells.are_exact:
        return ""
    if fitted.dataset.response.labels is not None:
        return ", and so does treatment_effect() with which='cdf'"
    return ", and so does treatment_effect()"


def linear_particulars(fitted: Fitted) -> Particulars:
    """Return the title and settings that are specific to the linear model."""
    how = "fixed" if fixed_variance(fitted) else "estimated"
    settings: dict[str, object] = {
        "Intercept": f"{-fitted.cutpoints(fitted.fit)[0]:.4g}",
        "Error variance": f"{error_variance(fitted):.4g} ({how})",
    }
    return Particulars("Partial Penalized OLS Results", settings, [])


def summarize_in_frames(
    fitted: Fitted,
    particulars: Particulars,
    yname: Any,
    xname: Any,
    title: Any,
    alpha: float,
    float_format: str,
) -> summary2.Summary:
    """Return the summary of `summary2`, whose tables are DataFrames."""
    names = _shown_names(fitted, xname, alpha)
    shown = fitted.given(np.sort(fitted.fit.columns))
    report = FrameReport()
    settings = _settings(fitted, particulars, yname)
    report.add_dict({f"{label}:": str(value) for label, value in settings.items()})
    scale = fitted.problem.scale_columns
    labels = [*names[shown], *fitted.dataset.names_of(scale)]
    tables = [estimates_frame(estimates_at(fitted, np.append(shown, scale)), labels, alpha)]
    if len(dropped := dropped_rows(fitted).frame(names, alpha)):
        tables.append(dropped.rename(index=lambda name: f"{name} (not selected)"))
    for table in tables:
        report.add_df(
            table.rename(columns={"coef": "Coef.", "std err": "Std.Err."}),
            float_format=float_format,
        )
    report.add_title(title or particulars.title)
    for i, note in enumerate(_notes(fitted, particulars, shown), start=1):
        report.add_text(f"[{i}] {note}")
    return report
