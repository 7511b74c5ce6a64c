"""The arguments of `treatment_effect`, and the combinations of them that it refuses."""

import numbers
from typing import Any

import numpy as np

from ..._support.checks import check_choice
from ...data.dataset import Dataset
from ...fitting.fitted import Fitted
from ..estimands import Functional, Probability
from ..quantile_average import is_made_of_quantiles
from ..requested import FUNCTIONALS, read_functionals
from .assignment import Assignment, read_instrument, read_treatment, variable_name
from .dependent_columns import with_dependent_columns


def read_estimands(dataset: Dataset, which: str, q: Any, y: Any) -> list[Functional]:
    """Return the estimands that `which` names, at any quantile levels `q` or thresholds `y`.

    which='linear' is refused, as it is not in the response's units. So are a censored response, and
    a probability P(response ≤ y) whose indicator is the same in every row.
    """
    check_choice("which", which, [name for name in FUNCTIONALS if name != "linear"])
    functionals = read_functionals(which, q, y, dataset.response)
    if not dataset.cells.are_exact:
        raise ValueError(
            f"treatment_effect() needs the response of every row, and {dataset.response.name!r} is "
            "censored. Use get_margeff(which='cdf', y=...), which assumes the model."
        )
    values = dataset.response.values
    for functional in functionals:
        observed = functional.observed(values)
        if observed is not None and not np.ptp(observed):
            raise ValueError(
                f"{functional.label} is {observed[0]:g} in every row. Give y from the lowest "
                f"response, {values.min():g}, to below the highest, {values.max():g}."
            )
    return functionals


def read_assignments(
    dataset: Dataset, variable: Any, instrument: Any, on_treated: bool
) -> tuple[Assignment, Assignment | None]:
    """Return the treatment that `variable` names, and the instrument or None.

    Each comes with all design columns that change when it does, such as its interactions. For the
    ATT (`on_treated`), two labelled arms are ordered so that the formula's 0/1 column marks the
    treated.
    """
    treatment = read_treatment(dataset, variable_name(dataset, variable, "variable"))
    if on_treated:
        treatment = treatment.with_formula_as_treated()
    treatment = with_dependent_columns(treatment, dataset.matrix)
    if instrument is None:
        return treatment, None
    assigned = read_instrument(dataset, instrument, treatment)
    assigned = with_dependent_columns(assigned, dataset.matrix, treatment.positions)
    # With a dose no one set of rows complies, so the instrument enters linearly, as in 2SLS.
    return treatment, assigned.as_dose() if treatment.arms is None else assigned


def check_trim(trim: Any) -> None:
    """Refuse a bound on the propensity score that is not in [0, 0.5)."""
    if trim is not None and not (isinstance(trim, numbers.Real) and 0 <= float(trim) < 0.5):
        raise ValueError(
            f"trim must be a number from 0 to below 0.5, not {trim!r}. trim=0.1 keeps the "
            "propensity scores from 0.1 to 0.9."
        )


def refuse_unsupported(
    fitted: Fitted,
    treatment: Assignment,
    instrument: Assignment | None,
    functional: Functional,
    on_treated: bool,
    by: Any,
    relative: bool,
) -> None:
    """Raise ValueError for arguments that cannot go together."""
    if relative not in (True, False):
        raise ValueError(f"relative must be True or False, not {relative!r}.")
    dataset = fitted.dataset
    name = treatment.name
    is_dose = treatment.arms is None
    is_quantile = is_made_of_quantiles(functional)
    if dataset.response.labels is not None and not isinstance(functional, Probability):
        raise ValueError(
            f"{dataset.response.name!r} holds labels, which have no units for a mean or a "
            "quantile. Use which='cdf' with a label as y=, or give the labels numbers."
        )
    # If a learner models the controls, only the unpenalized columns have coefficients.
    own_columns = np.union1d(treatment.positions, (instrument or treatment).positions)
    if len(fitted.controls.untestable(own_columns)):
        raise ValueError(
            f"With controls= a regressor, the columns of {name!r}, and of an instrument in the "
            "formula, must be in unpenalized=. Name them there."
        )
    if is_dose and is_quantile:
        raise ValueError(
            f"{name!r} is a number, which has no arms whose quantiles could be compared. Use "
            "which='cdf', or get_margeff(which='quantile'), which assumes the model."
        )
    if is_dose and on_treated:
        raise ValueError(
            f"{name!r} is a number, so no rows are the treated. Leave out on=, or name a group "
            "with by=."
        )
    if instrument is not None:
        _refuse_for_instrument(treatment, is_quantile or on_treated, relative)
    has_constant_groups = dataset.absorbed and dataset.absorbed.fitted_share < 1
    if has_constant_groups and (by is not None or is_quantile):
        raise ValueError(
            "Some absorbed levels have all of their responses at one end, and were not fitted, so "
            "by= and quantiles are not available. Write the factor as C(...)."
        )


def refuse_at_cutoff(functional: Functional, on_treated: bool, relative: bool) -> None:
    """Raise ValueError for what the jump at a discontinuity's cutoff does not give."""
    if is_made_of_quantiles(functional) or on_treated or relative:
        raise ValueError(
            "At a discontinuity, design='additive' gives the jump in the mean or in a probability "
            "at the cutoff. It cannot go together with a quantile, on='treated' or relative=True. "
            "Leave that out."
        )


def _refuse_for_instrument(treatment: Assignment, is_quantile_or_att: bool, relative: bool) -> None:
    """Raise ValueError for the estimands and treatments that one instrument cannot serve."""
    if is_quantile_or_att:
        raise ValueError(
            "instrument= gives the compliers' effect on the mean or a probability, and cannot go "
            "together with a quantile or on='treated'. Use which='mean' or 'cdf'."
        )
    if len(treatment.labels) > 1:
        raise ValueError(
            f"One instrument cannot identify each level of {treatment.name!r}. Make it 0/1 or a "
            "number."
        )
    if relative and treatment.arms is None:
        raise ValueError(
            f"relative=True with instrument= needs a 0/1 treatment, and {treatment.name!r} is a "
            "number. Leave out relative=."
        )
