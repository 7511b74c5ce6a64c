"""The procedure seam: which columns a fit or a test uses, and how it estimates them."""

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
from .stepwise import Selection, drop_chance_columns, fit_independent
from .tuning import select

# A forward step must gain this many times its cost to enter the reported model, which should hold
# few columns by chance.
_REPORTED_MARGIN = 2


@dataclass(frozen=True, eq=False)
class ReportedFit:
    """A reported fit, the path behind it, and the columns left out of it as aliased.

    `screened` is the fit before the predictors of the unpenalized columns joined it, and
    `next_gain` is that of its `Selection`.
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
    """The answers given here are those of a fit without a penalty."""

    name = "no penalty"
    # Whether estimates and tests come from unpenalized fits.
    refits = True
    # Whether tests choose their controls, and allow for that choice.
    post_selection = False

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    def estimate(self, workers: Workers) -> ReportedFit:
        problem = self.problem
        check_capacity(problem, len(problem.unpenalized))
        chosen = self._refit(joined(problem.unpenalized, np.flatnonzero(problem.design.usable)))
        return ReportedFit(chosen.fit, chosen.fit, None, chosen.aliased)

    def _refit(self, columns: Array, start: Fit | None = None) -> Selection:
        check_capacity(self.problem, len(columns))
        return fit_independent(self.problem, columns, start)

    def _path(self, workers: Workers) -> Path:
        check_capacity(self.problem, len(self.problem.unpenalized))
        return select(self.problem, self.problem.unpenalized, workers=workers)

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        """Return the model that every test starts from."""
        return Selection(reported.fit, reported.aliased)

    def controls_of_each(
        self, start: Selection, columns: list[int], known: Correlations | None
    ) -> dict[int, list[int]]:
        """Return the controls for the test of each column alone."""
        model = start.fit.columns.tolist()
        return {j: [k for k in model if k != j] for j in columns}

    def _predictors(self, start: Selection, constraint: Constraint, controls: Array) -> Array:
        return NO_COLUMNS

    def fit_pair(
        self, start: Selection, constraint: Constraint, controls: Array | None = None
    ) -> FitPair:
        """Make the two fits behind a hypothesis, from `start_for_tests`, on any known controls."""
        predictors = NO_COLUMNS
        if controls is None:
            controls = selector(self.problem).controls(start, constraint)
            check_capacity(self.problem, len(constraint.columns) + len(controls))
            predictors = self._predictors(start, constraint, controls)
        return refit_pair(self.problem, constraint, controls, predictors, start.fit)


class DoubleSelection(Procedure):
    """Post-selection inference after Belloni, Chernozhukov and Hansen (2014)."""

    name, post_selection = "double", True

    def estimate(self, workers: Workers) -> ReportedFit:
        problem, (path, chosen) = self.problem, self._select(workers)
        whole = chosen
        if len(predictors := selector(problem).predictors_of_unpenalized(chosen)):
            whole = self._refit(joined(chosen.fit.columns, predictors), chosen.fit)
        return ReportedFit(whole.fit, chosen.fit, path, chosen.aliased, chosen.next_gain)

    def _select(self, workers: Workers) -> tuple[Path, Selection]:
        problem, chosen = self.problem, None
        check_capacity(problem, len(problem.unpenalized))
        if approximation := Approximation.of(problem):
            path, chosen = approximation.select(problem, workers)
        else:
            path = self._path(workers)
        # The unpenalized columns go first, so that they are not the ones left out as aliased.
        chosen = chosen or self._refit(joined(problem.unpenalized, path.best.columns), path.best)
        # On so many rows a step would cost a whole fit, and the path is cheap enough to go far.
        if approximation or PathPlan.of(problem).anchor is Anchor.WHOLE:
            return path, chosen
        chosen = replace(chosen, fit=drop_chance_columns(problem, chosen.fit, path.fits[-1]))
        return path, selector(problem).forward(chosen, _REPORTED_MARGIN)

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        """The response's predictors are chosen once, with no regard to any hypothesis.

        Choosing them with the tested columns held in would favour those that make these look
        significant.
        """
        chosen = Selection(reported.screened, reported.aliased)
        return selector(self.problem).forward(chosen, 1) if reported.next_gain > 1 else chosen

    def controls_of_each(
        self, start: Selection, columns: list[int], known: Correlations | None
    ) -> dict[int, list[int]]:
        return selector(self.problem, known).each(start, columns)

    def _predictors(self, start: Selection, constraint: Constraint, controls: Array) -> Array:
        return selector(self.problem).predictors(start, constraint, controls)


@dataclass(frozen=True, eq=False, kw_only=True)
class _OnPath(Selection):
    path: Path


class Published(Procedure):
    """Zhou and Zou's: each fit is penalized, with its own path and its own lambda."""

    name, refits = "published", False

    def estimate(self, workers: Workers) -> ReportedFit:
        path = self._path(workers)
        return ReportedFit(path.best, path.best, path, NO_COLUMNS)

    def start_for_tests(self, reported: ReportedFit) -> Selection:
        assert reported.path is not None
        return _OnPath(reported.fit, reported.aliased, path=reported.path)

    def fit_pair(
        self, start: Selection, constraint: Constraint, controls: Array | None = None
    ) -> FitPair:
        assert isinstance(start, _OnPath)
        problem, tested, path = self.problem, constraint.columns, start.path
        free = joined(tested, problem.unpenalized)
        check_capacity(problem, len(free))
        independent_controls(problem, tested, free[len(tested) :])
        unconstrained = path if len(free) == len(problem.unpenalized) else select(problem, free)
        # If the reported path never used the tested columns, it is the path with them held at 0.
        unused = constraint.is_omission and not np.isin(tested, path.columns).any()
        reuses = unused and problem.options.criterion != "cv"
        constrained = path if reuses else select(problem, free, constraint)
        return FitPair(
            problem,
            constraint,
            unconstrained.best.led_by(tested),
            constrained.best.led_by(tested),
            NO_COLUMNS,
            unconstrained.complete and constrained.complete,
        )


def procedure_of(problem: Problem) -> Procedure:
    kinds = {"double": DoubleSelection, "published": Published}
    return (kinds[problem.options.procedure] if problem.options.penalty else Procedure)(problem)
