"""The procedures, which decide the columns of a fit or a test and how they are estimated."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..estimation.design import NO_COLUMNS
from ..estimation.fit import Constraint, Fit, joined
from ..estimation.problem import Problem
from .by_terms import selector
from .pairs import FitPair, check_capacity, independent_controls, refit_pair
from .path import Path
from .plan import Anchor, PathPlan
from .predictors import Correlations
from .quadratic import Approximation
from .shortlist import on_columns, shortlist
from .sparsity import is_short_and_wide
from .stepwise import Selection, drop_spurious_columns, fit_independent
from .term_search import with_neglected_factors
from .tuning import select

# A forward step must gain this many times its cost to enter the reported model, which should hold
# few irrelevant columns.
_REPORTED_MARGIN = 2


@dataclass(frozen=True, eq=False)
class ReportedFit:
    """The fit that the results report, and how its columns were selected.

    Attributes
    ----------
    fit : Fit
        The reported fit.
    screened : Fit
        The fit before the predictors of the unpenalized columns were added.
    path : Path or None
        The regularization path, if there was a penalty.
    aliased : ndarray of int
        The selected columns that were left out because they are collinear with others.
    next_gain : float
        A further forward step from `screened` would gain at most this many times its cost.
    """

    fit: Fit
    screened: Fit
    path: Path | None
    aliased: Array
    next_gain: float = math.inf

    @property
    def converged(self) -> bool:
        return self.fit.converged and (self.path is None or self.path.complete)


class Procedure:
    """A way to choose columns and fit them. This base class fits all of them without a penalty.

    Attributes
    ----------
    name : str
        The name of the procedure.
    refits : bool
        Whether estimates and tests come from unpenalized fits.
    post_selection : bool
        Whether tests select their controls, and allow for that selection.
    """

    name = "no penalty"
    refits = True
    post_selection = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def estimate(self, workers: Workers) -> ReportedFit:
        """Return the unpenalized fit of all columns, except those collinear with earlier ones."""
        problem = self.problem
        check_capacity(problem, len(problem.unpenalized))
        chosen = self._refit(joined(problem.unpenalized, np.flatnonzero(problem.design.usable)))
        return ReportedFit(fit=chosen.fit, screened=chosen.fit, path=None, aliased=chosen.aliased)

    def _refit(self, columns: Array, start: Fit | None = None) -> Selection:
        """Fit the linearly independent ones among `columns`, without a penalty."""
        check_capacity(self.problem, len(columns))
        return fit_independent(self.problem, columns, start)

    def _path(self, workers: Workers) -> Path:
        """Return the path on the exact loss, with its λ chosen."""
        check_capacity(self.problem, len(self.problem.unpenalized))
        self.problem.require_rows("Selection after a first fit that did not converge")
        return select(self.problem, self.problem.unpenalized, workers=workers)

    def response_predictors(self, reported: ReportedFit) -> Selection:
        """Return the model of the columns that were found to predict the response."""
        return Selection(reported.fit, reported.aliased)

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        """Return the model that every test starts from."""
        return self.response_predictors(reported)

    def controls_of_each(
        self, start: Selection, columns: list[int], known: Correlations | None
    ) -> dict[int, list[int]]:
        """Map each of `columns` to its controls, which are the other columns of `start`."""
        model = start.fit.columns.tolist()
        return {j: [k for k in model if k != j] for j in columns}

    def _predictors(self, start: Selection, constraint: Constraint, controls: Array) -> Array:
        """Return the columns to add to `controls` because they predict what is tested."""
        return NO_COLUMNS

    def fit_pair(
        self, start: Selection, constraint: Constraint, controls: Array | None = None
    ) -> FitPair:
        """Return the two fits that a test compares: without and with the hypothesis `constraint`.

        Both are unpenalized fits of the tested columns, `constraint.columns`, and of the same
        controls. Given `controls`, which are positions in the design, are used without further
        selection. Otherwise they are the untested columns of `start`, the model selected for the
        response. Double selection then also controls for `predictors`, the columns that predict the
        tested ones, since omitting those would bias the test. `start.fit` supplies starting values.
        """
        predictors: Array = NO_COLUMNS
        if controls is None:
            controls = selector(self.problem).controls(start, constraint)
            check_capacity(self.problem, len(constraint.columns) + len(controls))
            predictors = self._predictors(start, constraint, controls)
        return refit_pair(self.problem, constraint, controls, predictors, start.fit)


class DoubleSelection(Procedure):
    """Post-double-selection inference, after Belloni, Chernozhukov and Hansen (2014).

    The controls are the columns that predict the response, and those that predict what is tested.
    They are refitted without a penalty. The reported fit treats the unpenalized columns as tested.
    """

    name = "double"
    post_selection = True

    def estimate(self, workers: Workers) -> ReportedFit:
        """Return the post-double-selection fit (Belloni, Chernozhukov and Hansen, 2014).

        The unpenalized columns are those whose slopes the user wants. The first selection finds the
        columns that predict the response. The second finds those that predict an unpenalized
        column, since omitting even a weak confounder would bias its slope. `fit` has both sets,
        without a penalty.

        The rest of the result describes the first selection, from which tests start. `screened` is
        its unpenalized fit, `path` its regularization path, and `aliased` the columns that it left
        out as collinear. One more forward step would gain at most `next_gain` times its cost in the
        information criterion.
        """
        path, chosen = self._select(workers)
        fit = chosen.fit
        predictors = selector(self.problem).predictors_of_unpenalized(chosen)
        if len(predictors):
            fit = self._refit(joined(fit.columns, predictors), fit).fit
        return ReportedFit(
            fit=fit,
            screened=chosen.fit,
            path=path,
            aliased=chosen.aliased,
            next_gain=chosen.next_gain,
        )

    def _select(self, workers: Workers) -> tuple[Path, Selection]:
        """Select the columns that predict the response: the first step of double selection.

        Return the regularization path, and the unpenalized fit of the selected columns with a list
        of those left out as collinear. The penalized path proposes columns, and `path.best` is its
        fit at the chosen λ. There are three routes:

        1. A sparse design that is too wide for the quadratic solver is first cut to a shortlist.
        2. Where a quadratic `Approximation` of the loss applies, the path and any stepwise search
           run on it.
        3. Otherwise the path's choice is refitted and pruned by backward elimination. Forward steps
           then add what lowers n times the loss by `_REPORTED_MARGIN` times its cost in the
           information criterion.
        """
        problem = self.problem
        chosen = None
        check_capacity(problem, len(problem.unpenalized))
        if (listed := shortlist(problem)) is not None:
            return self._select_among(listed, workers)
        if approximation := Approximation.of(problem):
            path, chosen = approximation.select(problem, workers)
        else:
            path = self._path(workers)
        # Unless the approximation's own stepwise search gave a model, refit the path's choice.
        # The unpenalized columns go first, so that they are not the ones left out as aliased.
        chosen = chosen or self._refit(joined(problem.unpenalized, path.best.columns), path.best)
        # An approximation has taken its own steps. `Anchor.WHOLE` marks very tall data, which get
        # no stepwise search, since each step would cost a whole fit.
        if approximation or PathPlan.of(problem).anchor is Anchor.WHOLE:
            return path, chosen
        # Elimination may also start from the path's last fit, to find columns that entered late.
        chosen = replace(chosen, fit=drop_spurious_columns(problem, chosen.fit, path.fits[-1]))
        return path, selector(problem).forward(chosen, _REPORTED_MARGIN)

    def _select_among(self, listed: Array, workers: Workers) -> tuple[Path, Selection]:
        """Select among the `listed` columns, and then take forward steps among all.

        The forward steps recover any predictor of the response that the list missed. The path and
        the model that are returned number their columns as the whole design does.
        """

        def renumbered(fit: Fit) -> Fit:
            return replace(fit, columns=listed[fit.columns])

        path, chosen = DoubleSelection(on_columns(self.problem, listed))._select(workers)
        chosen = Selection(renumbered(chosen.fit), listed[chosen.aliased])
        return path.converted(renumbered), selector(self.problem).forward(chosen, _REPORTED_MARGIN)

    def response_predictors(self, reported: ReportedFit) -> Selection:
        """Return the response's predictors, after forward steps that need only gain their cost.

        The steps start from `reported.screened`, the fit of the columns selected for the response.
        Its own steps had to gain a multiple of their cost, and `reported.next_gain` is the multiple
        that the next would have gained, so at 1 or less there is nothing to add.

        The columns are chosen once, without regard to any hypothesis. Choosing them with the tested
        columns in the model would favour controls that make those columns look significant.
        """
        chosen = Selection(reported.screened, reported.aliased)
        return (
            selector(self.problem).forward(chosen, margin=1) if reported.next_gain > 1 else chosen
        )

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        """Return the response's predictors, and the dummies that matter jointly as a factor."""
        chosen = self.response_predictors(reported)
        return with_neglected_factors(self.problem, chosen, judged_by=reported.screened)

    def controls_of_each(
        self, start: Selection, columns: list[int], known: Correlations | None
    ) -> dict[int, list[int]]:
        return selector(self.problem, known).each(start, columns)

    def _predictors(self, start: Selection, constraint: Constraint, controls: Array) -> Array:
        """Return the further controls that predict what is tested.

        They are selected given `controls`, for each combination of columns that is tested. For a
        contrast such as a − b, a column that is correlated with b predicts a − b less well than it
        predicts b. With few rows the search then misses it, although leaving it out biases the
        contrast. In that case the predictors of a and of b are added too, unless the fit would have
        more columns than half of the rows (discounted for tied or censored responses).
        """
        problem = self.problem
        search = selector(problem)
        predictors = search.predictors(start, constraint, controls)
        # A contrast, such as a = b, has fewer restrictions than columns.
        is_contrast = len(constraint.slope_rows) < len(constraint.columns)
        if not (is_contrast and is_short_and_wide(problem)):
            return predictors
        # The hypothesis that all these slopes are 0 tests each column singly. It keeps the same
        # columns `barred` from the controls.
        each_column = replace(Constraint.omitting(constraint.columns), barred=constraint.barred)
        both = joined(predictors, search.predictors(start, each_column, controls))
        n_fitted = len(constraint.columns) + len(controls) + len(both)
        return predictors if 2 * n_fitted > problem.informative_nobs else both


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnPath(Selection):
    """A penalized fit, with the `path` on which it was chosen."""

    path: Path


class Published(Procedure):
    """Zhou and Zou's procedure, in which every fit is penalized and has its own path and λ."""

    name = "published"
    refits = False

    def estimate(self, workers: Workers) -> ReportedFit:
        path = self._path(workers)
        return ReportedFit(fit=path.best, screened=path.best, path=path, aliased=NO_COLUMNS)

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        assert reported.path is not None
        return _OnPath(reported.fit, reported.aliased, path=reported.path)

    def fit_pair(
        self, start: Selection, constraint: Constraint, controls: Array | None = None
    ) -> FitPair:
        """Return Zhou and Zou's partial penalized fits, without and with the constraint.

        In both, the tested columns join the unpenalized ones, and the other columns are selected by
        a path with its own λ. `controls` is therefore ignored. `start.path` is the path of the
        reported fit, and is reused where it solves the same problem.
        """
        assert isinstance(start, _OnPath)
        problem = self.problem
        tested = constraint.columns
        path = start.path
        free = joined(tested, problem.unpenalized)
        check_capacity(problem, len(free))
        independent_controls(problem, tested, free[len(tested) :])  # Raises if one is aliased.
        # If the tested columns are unpenalized already, the reported path is the unconstrained one.
        unconstrained = path if len(free) == len(problem.unpenalized) else select(problem, free)
        # If the reported path never used the tested columns, it is the path with them held at 0.
        never_entered = constraint.is_omission and not np.isin(tested, path.columns).any()
        # That does not carry over to cross-validation, where they may have entered in a fold.
        can_reuse = never_entered and problem.options.criterion != "cv"
        constrained = path if can_reuse else select(problem, free, constraint)
        # Each fit is the one at its path's chosen λ, with the tested columns moved to the front.
        return FitPair(
            problem,
            constraint,
            free=unconstrained.best.led_by(tested),
            null=constrained.best.led_by(tested),
            predictors=NO_COLUMNS,
            paths_complete=unconstrained.complete and constrained.complete,
        )


def procedure_of(problem: Problem) -> Procedure:
    """Return the procedure that the problem's options ask for."""
    if not problem.options.penalty:
        return Procedure(problem)
    return {"double": DoubleSelection, "published": Published}[problem.options.procedure](problem)
