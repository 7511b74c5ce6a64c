"""The rows and the controls that an event study uses."""

from dataclasses import dataclass, replace

import numpy as np

from ..._kernels.cholesky import unexplained_shares
from ..._support.tolerances import HALF_THE_DIGITS, ROUNDING
from ..._support.typing import Array
from ..._support.warnings import InferenceWarning, NbcregWarning
from ...estimation.absorption import Absorption, informative_rows, is_nested
from ...estimation.cells import Cells
from ...estimation.design import NO_COLUMNS
from ...estimation.fit import without
from ...estimation.full import Full
from ...estimation.known_rows import Rows, renumbered
from ...estimation.problem import Problem, RowProblem
from ...estimation.projection import Projection
from ...estimation.store import ColumnStore
from ...fitting.fitted import Fitted
from ...selection.procedures import procedure_of
from ...selection.tuning import QUIET
from ..marginal.refitting import fit_of_test
from ..row_subsets import design_of_rows, problem_of_rows, subproblem
from ..treatment.assignment import Assignment
from .panel import Panel

# A column is identified if the untreated rows leave this share of its variance unexplained. It is
# a hundred times what the treated rows' negligible weights can leave.
IDENTIFIED = HALF_THE_DIGITS / 10


def identified_rows(codes: Array, rows: Array) -> Array:
    """Return whether the rows in the mask `rows` identify the sum of each row's fixed effects.

    `codes` (n, factors) holds each row's levels, and the result has shape (n,). Each of a row's
    levels must occur in `rows`. They must also be connected, in the graph that joins two levels
    whenever one of `rows` has both.
    """
    # A level that does not occur in `rows` becomes -1.
    codes = renumbered(codes, rows)
    identified = np.asarray((codes >= 0).all(axis=1))
    if identified.any():
        identified[identified] = Absorption(codes[rows]).are_connected(codes[identified])
    return identified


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
        """Return the rows of a panel from which an event study estimates effects.

        The mask `estimated` keeps a row if the untreated rows identify the sum of its fixed
        effects, whose levels are in `codes` (fitted rows, factors). That leaves out always-treated
        units, and periods in which every unit is treated. Singletons and groups with a constant
        outcome are then dropped as they were for the fit, so that the study is the same as if the
        data had never held the rows that it leaves out. The mask `constant` marks those groups to
        count with an effect of 0, if their unit and their period have an untreated row.
        """
        assert problem.design.absorption is not None
        n_fitted = len(problem.weights)
        periods = panel.periods[:n_fitted]
        codes = problem.design.absorption.codes
        # The study needs period effects, so they are added unless an absorbed factor holds them.
        if not any(is_nested(factor, periods) for factor in codes.T):
            codes = np.column_stack([codes, periods])

        counts = np.ones(n_fitted) if problem.design.counts is None else problem.design.counts
        untreated = ~panel.treated[:n_fitted]
        estimated = identified_rows(codes, untreated)
        # The panel lists the constant groups that the fit dropped after the fitted rows.
        constant = np.arange(len(panel.periods)) >= n_fitted
        # If no row was left out and no factor added, the fit has already dropped all such groups.
        if estimated.any() and not (estimated.all() and codes is problem.design.absorption.codes):
            rows = np.flatnonzero(estimated)
            y = panel.response[rows]
            estimated[rows], constant[rows] = informative_rows(
                list(codes[rows].T), counts[rows], low=y, high=y
            )
        # Dropping them may have removed untreated rows that identified others.
        if estimated.any() and not estimated.all():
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


def clustered_rows(fitted: Fitted, panel: Panel, sample: StudySample) -> RowProblem:
    """Return the weights, fixed effects and covariance estimator for an event study's rows.

    The rows are clustered by unit, unless the fit has clusters of its own. `sample.estimated` marks
    them among the panel's rows, and `among_fitted` among the fit's. `sample.codes` holds the levels
    of the fixed effects, which always include the periods.
    """
    rows = fitted.problem.rows.absorbing(sample.codes).subset(sample.among_fitted)
    options = fitted.problem.options
    if fitted.problem.covariance.n_clusters is None:
        units = renumbered(panel.units[:, None], sample.estimated)[sample.estimated, 0]
        rows = replace(rows, groups=units.astype(np.intp))
        options = replace(options, cov_type="cluster", use_correction=True)
    return problem_of_rows(rows, options)


@dataclass(frozen=True, eq=False)
class StudyColumns:
    """The k controls, and the j other columns that involve the treatment, in a sample's n rows.

    The treatment's own column is not among them, since the treated cells' effects stand for it.

    Attributes
    ----------
    observed, untreated : (n, k + j) arrays
        The columns as observed, and as they would be without the treatment.
    standardized : (n, k) array
        The controls less their absorbed effects, with a variance of 1.
    warnings : list of NbcregWarning
    """

    observed: Array
    untreated: Array
    standardized: Array
    warnings: list[NbcregWarning]

    @property
    def n_controls(self) -> int:
        """The number k."""
        return self.standardized.shape[1]

    @classmethod
    def of(
        cls, fitted: Fitted, treatment: Assignment, sample: StudySample, rows: Rows, treated: Array
    ) -> "StudyColumns":
        """Return the regressors of the model that predicts an event study's untreated outcomes.

        They are k selected controls, followed by j columns that involve the treatment, such as its
        interactions. The result has these (n, k + j) columns as observed, to fit the model, and as
        they would be without the treatment, to predict from it. It also has the (n, k) controls
        standardized and freed of the fixed effects, and any warnings.

        A control is kept only if the untreated rows identify its slope, given the fixed effects and
        the controls before it. A slope that rested on treated rows alone would take a part of the
        effect for the control's, so such a control is dropped with a warning.

        The study has n rows, which `sample.among_fitted` marks among the fit's. `rows` holds their
        weights and fixed effects, and `treated` is an (n,) mask. `treatment.columns` are the
        design's columns that the treatment enters, and `positions` their places in the design.
        Those of them that `main` indexes involve no other variable.
        """
        chosen = sample.among_fitted
        selected = _select_controls(fitted, treatment, sample)
        candidates = without(selected.fit.columns, treatment.positions)
        controls = selected.dataset.columns_at(candidates)[chosen]
        standardized = controls
        warnings: list[NbcregWarning] = []
        if len(candidates):
            # Remove the fixed effects, and drop the controls that are then constant or collinear.
            design = design_of_rows(rows, ColumnStore.of(controls), preferred=NO_COLUMNS)
            usable = np.flatnonzero(design.usable)
            usable = usable[design.independent(usable)]
            standardized = design.standardized(usable)
            untreated = Projection(standardized, untreated_weights(rows, treated), rows.absorption)
            # The controls' covariance in the untreated rows: the treated have negligible weights,
            # and `within` is the controls less the fixed effects under those weights.
            gram = (untreated.within.T * untreated.weights) @ untreated.within
            # A control must keep the share `IDENTIFIED` of its variance, given those before it.
            is_identified = unexplained_shares(gram, IDENTIFIED) >= IDENTIFIED
            if not is_identified.all():
                names = selected.dataset.quote(candidates[usable[~is_identified]])
                warnings.append(_unidentified_controls(names, treatment.name))
            controls, standardized = (
                controls[:, usable[is_identified]],
                standardized[:, is_identified],
            )

        # Of the columns that involve the treatment, take those that were selected or involve no
        # other variable. Drop any that is a function of `treated` alone, since the effects of the
        # cohorts in each period stand for it.
        is_in_model = np.isin(treatment.positions, selected.fit.columns)
        is_in_model[treatment.main] = True
        values = treatment.columns[chosen]
        is_in_model &= [not is_nested(treated.astype(np.intp), column) for column in values.T]
        # `moves[0]` is the change in those columns if every row were untreated.
        moves = treatment.moves[0][chosen][:, is_in_model]
        observed = np.column_stack([controls, values[:, is_in_model]])
        without_treatment = np.column_stack([controls, values[:, is_in_model] + moves])
        return cls(observed, without_treatment, standardized, warnings)


def untreated_weights(rows: Rows, treated: Array) -> Array:
    """Return the weights of a regression in the untreated rows.

    A negligible weight takes the treated rows out of the regression but keeps them in its arrays,
    so that they get fitted values.
    """
    return rows.weights * np.where(treated, ROUNDING, 1)


def _unidentified_controls(names: str, treatment: str) -> InferenceWarning:
    return InferenceWarning(
        f"The study does not control for {names}. In the untreated rows they are constant, or "
        "follow from the absorbed effects and the other controls, so their slopes cannot be told "
        f"from the effect of {treatment!r}. The effects include theirs. Leave them out of the "
        "formula if that is as intended."
    )


def _select_controls(fitted: Fitted, treatment: Assignment, sample: StudySample) -> Fitted:
    """Choose an event study's controls, and return a fit whose `fit.columns` include them.

    Double selection keeps the controls that predict the response or the `treatment`, so that a
    confounder is not lost for predicting only one of them well. The caller uses only the result's
    columns, and not its slopes. The result is the user's fit, `fitted`, if that did not use double
    selection (`post_selection`), or if there are no controls.

    The study may leave out some fitted rows, such as always-treated units. Linear controls are then
    selected again in those that remain, `sample.among_fitted`. Controls that enter through splines
    or a learner are always selected in all rows.
    """
    # Of the design's columns that the treatment enters, `positions`, the `main` ones involve no
    # other variable.
    n_controls = len(fitted.names) - len(treatment.main)
    if not fitted.procedure.post_selection or (fitted.controls.is_linear and not n_controls):
        return fitted
    rows = sample.among_fitted
    if fitted.controls.is_linear and not rows.all():
        # Repeat the selection for the response in these rows, with the same link. `Full` is the
        # likelihood of y's ordered values, which are binned if they are many. `reported` is the
        # newly selected model, from which the last step starts. `QUIET` shows no progress.
        dataset = fitted.dataset
        whole = fitted.controls.problem
        kept_rows = whole.rows.subset(rows)
        likelihood = Full(Cells.of_values(dataset.response.values[rows]), whole.likelihood.link)
        matrix = ColumnStore.of(dataset.matrix).take(rows)
        problem = subproblem(whole, rows, kept_rows, matrix, likelihood.binned(kept_rows.weights))
        fitted = replace(fitted, problem=problem, reported=procedure_of(problem).estimate(QUIET))
    tested = treatment.positions[treatment.main]
    # `form_for` rebuilds any splines and products so that none involves the tested columns.
    # `fit_of_test` then refits with those columns and the controls that predict them.
    return fit_of_test(fitted.form_for(tested), tested)
