"""The rows and the controls that an event study uses, and the estimator built on them."""

from dataclasses import dataclass, replace

import numpy as np

from ..._support.typing import Array
from ...covariance.kinds import with_options
from ...estimation.absorption import informative_rows, is_nested
from ...estimation.fit import without
from ...estimation.problem import Problem
from ...fitting.fitted import Fitted
from ...selection.procedures import procedure_of
from ...selection.tuning import QUIET
from ..marginal.refitting import fit_of_test
from ..treatment.assignment import Assignment
from .imputation import Imputation
from .panel import Panel
from .untreated_model import UntreatedModel, for_other_columns, identified_rows, panel_problem


@dataclass(frozen=True, eq=False)
class StudySample:
    """The rows of a panel that enter an event study. The masks have an entry for each panel row.

    Attributes
    ----------
    estimated : array of bool
        The rows from which effects are estimated. They are among the fitted rows.
    constant : array of bool
        The rows in groups with no variation in the outcome, which count with an effect of 0.
    codes : (fitted rows, factors) array
        The absorbed factors, with one for the periods added if the fit absorbs none.
    """

    estimated: Array
    constant: Array
    codes: Array

    @classmethod
    def of(cls, problem: Problem, panel: Panel) -> "StudySample":
        """Leave out the treated rows that no untreated rows can be compared with.

        Those are the rows of always-treated units, and of periods in which every unit is treated.
        What remains is then cleaned as the fit's own rows were, so that the study is the same as
        if the data had never held the rows that it leaves out.
        """
        assert problem.design.absorption is not None
        n_fitted = len(problem.weights)
        periods = panel.periods[:n_fitted]
        codes = problem.design.absorption.codes
        if not any(is_nested(factor, periods) for factor in codes.T):
            codes = np.column_stack([codes, periods])

        counts = np.ones(n_fitted) if problem.design.counts is None else problem.design.counts
        untreated = ~panel.treated[:n_fitted]
        estimated = identified_rows(codes, untreated)
        constant = np.arange(len(panel.periods)) >= n_fitted
        if estimated.any():
            rows = np.flatnonzero(estimated)
            y = panel.response[rows]
            estimated[rows], constant[rows] = informative_rows(
                list(codes[rows].T), counts[rows], y, y
            )
        if estimated.any():
            estimated &= identified_rows(codes, untreated & estimated)

        period_has_untreated = np.bincount(panel.periods, ~panel.treated) > 0
        unit_has_untreated = np.bincount(panel.units, ~panel.treated) > 0
        constant &= period_has_untreated[panel.periods] & unit_has_untreated[panel.units]
        return cls(np.pad(estimated, (0, len(constant) - n_fitted)), constant, codes)

    @property
    def counted(self) -> Array:
        """The rows over which effects are averaged."""
        return self.estimated | self.constant

    @property
    def among_fitted(self) -> Array:
        """`estimated`, as a mask of the fitted rows."""
        return self.estimated[: len(self.codes)]


def make_imputation(
    fitted: Fitted, treatment: Assignment, panel: Panel, sample: StudySample
) -> tuple[Problem, Imputation]:
    """Return the problem of the sample's rows, and the estimator of their effects.

    The problem's covariance is clustered by unit, unless the fit has clusters of its own.
    """
    rows = sample.among_fitted
    selected = _select_controls(fitted, treatment, sample)
    controls = without(selected.fit.columns, treatment.positions)
    is_in_model = np.isin(treatment.positions, selected.fit.columns)
    is_in_model[treatment.main] = True
    columns = selected.dataset.columns_at(np.append(controls, treatment.positions[is_in_model]))
    untreated_columns = columns[rows]
    untreated_columns[:, len(controls) :] += treatment.moves[0][rows][:, is_in_model]

    response = fitted.dataset.response.values
    problem = panel_problem(
        for_other_columns(fitted.problem), rows, response, columns, sample.codes
    )
    if problem.covariance.n_clusters is None:
        units = np.unique(panel.units[sample.estimated], return_inverse=True)[1]
        options = replace(problem.options, cov_type="cluster", groups=units, use_correction=True)
        problem = with_options(problem, options, problem.threads)

    event_time = panel.event_time[sample.estimated]
    periods = panel.periods[sample.estimated]
    model = UntreatedModel(
        problem, response[rows], columns[rows], untreated_columns, periods, event_time
    )
    standardized = problem.design.standardized(np.arange(len(controls)))
    return problem, Imputation(problem, standardized, response[rows], model, event_time)


def _select_controls(fitted: Fitted, treatment: Assignment, sample: StudySample) -> Fitted:
    """Return a fit whose columns are the controls that the test of the treatment would use.

    Linear controls are selected again if rows are left out. Only the columns of the result have a
    meaning. Flexible or learned controls are always those of the whole fit.
    """
    n_controls = len(fitted.names) - len(treatment.main)
    if not fitted.procedure.post_selection or (fitted.controls.is_linear and not n_controls):
        return fitted
    rows = sample.among_fitted
    if fitted.controls.is_linear and not rows.all():
        dataset = fitted.dataset
        whole = fitted.controls.problem
        assert whole.design.absorption is not None
        codes = whole.design.absorption.codes
        problem = panel_problem(whole, rows, dataset.response.values, dataset.matrix, codes)
        fitted = replace(fitted, problem=problem, reported=procedure_of(problem).estimate(QUIET))
    tested = treatment.positions[treatment.main]
    return fit_of_test(fitted.form_for(tested), tested)
