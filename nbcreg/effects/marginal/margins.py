"""Average marginal effects: the route of `get_margeff`, from its arguments to its result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import check_choice, check_count, listing
from ..._support.parallel import Workers
from ..._support.warnings import InferenceWarning, Notes
from ...covariance.estimates import Estimates
from ...covariance.kinds import for_averages
from ...covariance.small_samples import few_rows_sentences, small_sample_warnings
from ...data.dataset import Dataset
from ...estimation.dependence import DegreesOfFreedom
from ...fitting import fit_messages
from ...fitting.fitted import Fitted
from ..adoption import staggered_warnings
from ..censoring import unidentified_range
from ..constant_groups import constant_groups_sentences
from ..descriptions import About, functional_keys
from ..estimands import Functional, Logarithm
from ..requested import read_functionals
from .averages import counts_constant_groups
from .bootstrap import MOST_REPLICATIONS, bootstrap
from .changes import Changes
from .influence import Influence
from .marginal_effects import MarginalEffects
from .refitting import fit_for_variables
from .requested_margins import RequestedMargins


def average_effects(
    fitted: Fitted,
    variables: Any,
    which: str,
    *,
    q: Any,
    y: Any,
    dummy: bool,
    at: str,
    atexog: Any,
    by: Any,
    method: str,
    replications: int | None,
    seed: int,
    workers: Workers,
) -> MarginalEffects:
    """Return the table of average marginal effects for `get_margeff`, and issue its warnings.

    Each effect is the mean, over the rows, of the derivative or discrete change of an estimand in
    one of `variables`. The default is all variables in the selected model. If selection dropped a
    named variable or a control that predicts it, the effects come from a refit that has both. The
    result holds the effects, their covariance, their labels and the summary's notes.

    - `which` names the estimand: the mean, the median, the quantiles `q`, P(Y ≤ `y`) or x'β.
    - `dummy` gives a 0/1 variable its change from 0 to 1, and not a derivative.
    - `at` holds the numeric variables at their mean, median or 0, or as observed ("overall").
      `atexog` holds some variables at given values.
    - `by` names groups of rows, each of which gets its own averages.
    - `method` is "dydx", or "eydx", "dyex" or "eyex" for the log of the estimand, the variable or
      both.
    - `replications` asks for standard errors from so many Bayesian bootstrap draws, made with
      `seed` on `workers`. With None they come from influence functions, by the delta method.
    """
    if replications is not None:
        check_count("replications", replications, least=2, most=MOST_REPLICATIONS)
    check_count("seed", seed, least=0)
    if dummy not in (True, False):
        raise ValueError(f"dummy must be True or False, not {dummy!r}.")
    functionals = _read_estimands(fitted.dataset, which, q, y, method)
    fitted.require_convergence("get_margeff")
    were_named = variables is not None
    reported = fitted
    if were_named:
        variables = list(dict.fromkeys([variables] if isinstance(variables, str) else variables))
        fitted = fit_for_variables(reported, variables)
        fitted.require_convergence("get_margeff")
    else:
        variables = Changes(fitted, held={}).in_the_model
    labelled = list(zip(functionals, functional_keys(q, y), strict=True))
    margins = RequestedMargins(
        fitted, variables, labelled, dummy=dummy, at=at, atexog=atexog, by=by, method=method
    )

    # A margin specifies one effect, and may hold a large matrix. The influence functions take one
    # at a time, but the bootstrap needs all at once. Iterating fills `margins.keys` and `.names`,
    # the labels of the effects and of their variables.
    listed = None if replications is None else list(margins)
    # `rows` gives the model's predictions, and `linearized` carries the fit's error over to them.
    estimates = Influence(margins.rows, fitted.linearized).estimates(
        margins if listed is None else listed
    )
    if np.isnan(estimates.values).any():
        raise ValueError(
            f"The effect on the {functionals[0].label} is not available. "
            f"{unidentified_range(fitted.dataset.cells)}"
        )
    notes = _notes_on_meaning(fitted.dataset, functionals[0], margins)
    notes.add(*_notes_on_selection(reported, fitted, were_named))
    affected = functionals[0].label if len(functionals) == 1 else which
    settings: dict[str, object] = {"Effect on": affected, "At": at}
    if listed is None or replications is None:
        settings["Standard errors"] = "influence functions"
    else:
        draws = pd.DataFrame(bootstrap(margins.rows, listed, replications, seed, workers))
        estimates = _with_bootstrap_covariance(fitted, estimates, draws, notes)
        resampled = "clusters" if for_averages(fitted.problem).n_clusters else "rows"
        settings |= {"Resamples": replications, "Resampled": resampled}

    estimates = _without_unknown_effects(estimates, margins, notes, were_named)
    labels = [key.label for key in margins.keys]
    notes.add(*few_rows_sentences(labels, estimates.degrees))
    notes.add(*small_sample_warnings(labels, estimates.degrees, fitted.problem))
    # `opinions` warns if least squares or Poisson regression contradicts an effect. A warning on
    # staggered adoption takes the place of those.
    notes.add(*(staggered_warnings(fitted, margins.names) or margins.opinions.warnings(estimates)))
    notes.issue()
    about = About.of(fitted, settings, notes.sentences)
    return MarginalEffects(estimates, margins.keys, about, method)


def _notes_on_selection(reported: Fitted, used: Fitted, were_named: bool) -> list[str]:
    """Return a note on how variable selection bears on the effects, or none if it does not.

    `reported` is the user's fit, and `used` the fit behind the effects. If they differ, the note
    says why. Otherwise it cautions that a confounder may be missing, unless the user named the
    variables (`were_named`), the fit is not a refit after selection, or it kept every column that
    is neither constant nor a duplicate.
    """
    if used is not reported:
        return [
            "The selected model left out one of these variables, or a control that predicts one. "
            "So the effects come from the fit that linear_hypothesis() uses, which includes both."
        ]
    if were_named or not reported.procedure.post_selection:
        return []
    if len(reported.fit.columns) == reported.problem.design.n_usable:
        return []
    return [
        "This table describes the selected model, which may lack a confounder. For inference on "
        "one variable, name it, as in get_margeff('x'). The controls that predict it are then "
        "kept in the model."
    ]


def _read_estimands(dataset: Dataset, which: str, q: Any, y: Any, method: str) -> list[Functional]:
    """Return the estimands that the effects are on, such as the mean or each quantile in `q`.

    `which`, `q` and `y` are those of `get_margeff`. The methods "eydx" and "eyex" ask for a
    semi-elasticity and an elasticity, which are effects on the estimand's logarithm.
    """
    check_choice("method", method, ["dydx", "eydx", "dyex", "eyex"])
    functionals = read_functionals(which, q, y, dataset.response)
    if not method.startswith("ey"):
        return functionals
    if functionals[0].is_index:
        raise ValueError(
            f"method={method!r} and which='linear' cannot go together: the index has no origin. "
            "Use method='dydx' or 'dyex'."
        )
    return [Logarithm(functional) for functional in functionals]


def _with_bootstrap_covariance(
    fitted: Fitted, analytic: Estimates, draws: pd.DataFrame, notes: Notes
) -> Estimates:
    """Return the `analytic` estimates with the sample covariance of their bootstrap `draws`.

    `draws` has a row for each resample and a column for each effect, with NaN where it failed. The
    values and degrees of freedom stay as they are, and an effect with no analytic standard error
    gets none. Warnings are added to `notes` for failed resamples, and if resampling cannot
    reproduce the dependence that the fit's covariance allows for.
    """
    n_failed = int(draws.isna().any(axis=1).sum())
    if n_failed:
        notes.add(
            InferenceWarning(
                f"{n_failed} of {len(draws)} resamples did not converge or gave no effect, and "
                "were left out."
            )
        )
    if shortfall := fitted.problem.covariance.resampling_fault:
        notes.add(
            InferenceWarning(
                f"Resampled errors cannot follow the fit's covariance. {shortfall} Leave out "
                "replications=."
            )
        )
    resampled = replace(analytic, covariance=draws.cov().to_numpy())
    return resampled.without_standard_errors(np.isnan(analytic.standard_errors))


def _without_unknown_effects(
    estimates: Estimates, margins: RequestedMargins, notes: Notes, were_named: bool
) -> Estimates:
    """Return the estimates with unidentified effects set to NaN, and explain gaps in `notes`.

    An effect is unidentified if its variable is collinear with absorbed effects or other columns.
    Any other effect without a standard error keeps its value. If that is exactly 0, the variable is
    not in the selected model, which is a warning only if the user named it (`were_named`).
    Otherwise its slope is taken to be unbounded. All of these get the default degrees of freedom.
    """
    labels = [key.label for key in margins.keys]
    unidentified = np.array(margins.unidentified, bool)
    lacks_error = np.isnan(estimates.standard_errors) & ~unidentified
    if dropped := np.compress(lacks_error & (estimates.values == 0), labels).tolist():
        sentence = (
            f"{listing(dropped)} change nothing in the selected model, so their effects are 0 "
            "with no standard error. Keep their columns with unpenalized=, or use "
            "treatment_effect()."
        )
        notes.add(InferenceWarning(sentence) if were_named else sentence)
    if unbounded := np.compress(lacks_error & (estimates.values != 0), labels).tolist():
        notes.add(str(fit_messages.unbounded(unbounded)))
    if unidentified.any():
        notes.add(
            InferenceWarning(
                f"The effects of {listing(np.compress(unidentified, labels).tolist())} are not "
                "identified, and are NaN: absorbed effects or other columns stand for them. Absorb "
                "fewer factors, or leave out an aliased column."
            )
        )
    degrees = [
        DegreesOfFreedom() if is_unknown else reference
        for is_unknown, reference in zip(lacks_error | unidentified, estimates.degrees, strict=True)
    ]
    values = np.where(unidentified, np.nan, estimates.values)
    return replace(estimates.without_standard_errors(unidentified), values=values, degrees=degrees)


def _notes_on_meaning(dataset: Dataset, functional: Functional, margins: RequestedMargins) -> Notes:
    """Return the summary's notes on what average marginal effects assume and how to read them.

    The first says that they rest on the model. Others name any 0/1 variables among `margins.names`
    that got a derivative, where the user may have wanted the change from 0 to 1.

    `functional` is the estimand that is affected, such as the mean. Unless it is the index x'β
    (`is_index`), two more notes may apply. One gives the units, if the response is categorical and
    was coded 0, 1, 2 and so on. The other concerns fixed-effect groups that the fit dropped for a
    constant outcome. It says whether they count with an effect of 0, or are left out of the
    averages, as they are for an elasticity.
    """
    notes = Notes()
    notes.add(
        "These effects assume the model: that each variable only shifts g(y). treatment_effect() "
        "does not. Standard errors allow for the estimate of g, and take the selection as given."
    )
    if binaries := [name for name in margins.names if name in margins.differentiated_binaries]:
        notes.add(
            f"{listing(binaries)} take only the values 0 and 1, and got a derivative. For the "
            "change from 0 to 1 pass dummy=True."
        )
    if not functional.is_index:
        # Means and quantiles of a labelled response are in category codes. Probabilities are not.
        if not functional.label.startswith("P("):
            notes.add(*dataset.response.code_note)
        notes.add(*constant_groups_sentences(dataset, counts_constant_groups(functional)))
    return notes
