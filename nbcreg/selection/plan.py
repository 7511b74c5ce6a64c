"""Decide how a problem's path is computed, and which steps follow it."""

from dataclasses import dataclass
from enum import Enum, auto

from ..estimation.problem import PATH_TOLERANCE, Problem
from .sparsity import is_short_and_binary, is_short_and_wide

# The tolerance of a path that only proposes columns to later steps or refits.
_PROPOSAL_TOLERANCE = 1e-4
# From this size one fit of all columns costs less than a path.
_TALL_ROWS = 50_000
_TALL_ROWS_A_COLUMN = 250
# The tolerance of a coarse cross-validated path, as a share of λ.
_FOLD_SLACK = 0.25
# Each λ of the default grid is 0.94 of the one before, so these strides lower λ by 12%, 17% and 22%
# at a step. A path may be the coarser, the more of its choice a later step makes again.
_FINE_STRIDE = 2
_MEDIUM_STRIDE = 3
_COARSE_STRIDE = 4


class Anchor(Enum):
    """The fit around which the loss is expanded to second order.

    WHOLE is the fit of all columns. PROPOSAL is the fit of the columns that least squares on the
    response's normal scores selects.
    """

    WHOLE = auto()
    PROPOSAL = auto()


@dataclass(frozen=True)
class PathPlan:
    """The settings of the path and the stepwise search, derived from the options and likelihood.

    Attributes
    ----------
    refits : bool
        Whether the chosen columns are fitted again without a penalty.
    anchor : Anchor or None
        Where the loss is expanded, if the path runs on a quadratic approximation.
    exhaustive : bool
        Whether the path goes on until the columns' cost alone exceeds the best criterion.
    steps_forward, steps_back : bool
        Whether forward selection and backward elimination follow the path.
    refits_each_step : bool
        Whether backward elimination goes down to the smallest model and refits after each step,
        as it must with few rows and many columns.
    stride : int
        The path takes every `stride`-th λ of the default grid.
    tolerance : float
        The tolerance of the fits on the path.
    slack : float
        The tolerance may be loosened to this share of λ.
    """

    refits: bool
    anchor: Anchor | None
    exhaustive: bool
    steps_forward: bool
    steps_back: bool
    refits_each_step: bool
    stride: int = 1
    tolerance: float = PATH_TOLERANCE
    slack: float = 0.0

    @classmethod
    def of(cls, problem: Problem) -> "PathPlan":
        """Return how columns are selected: the settings of the penalized path, and any later steps.

        The path is a sequence of fits at falling penalties λ. Double selection `refits` the chosen
        columns without a penalty. Its path only has to pick columns, and so may be coarse
        (`stride`, `tolerance`, `slack`), or run on a quadratic expansion of the loss around a fit,
        the `anchor`.

        Stepwise selection corrects the path's choice only under the "calibrated" information
        criterion, in which a column costs at least what the best irrelevant one gains by chance.
        """
        options = problem.options
        likelihood = problem.likelihood.name
        refits = options.procedure == "double"
        # No steps override a λ that the user fixed, or the choice of another criterion.
        takes_steps = options.criterion == "calibrated" and options.grid is None
        stride, tolerance, slack = _resolution(problem, refits)
        is_short = is_short_and_wide(problem) or is_short_and_binary(problem)
        return cls(
            refits=refits,
            anchor=_anchor(problem) if refits else None,
            # An exhaustive path ends only when the columns' cost alone exceeds the best criterion.
            # Only the composite loss comes near enough to 0 for that rule to end a path.
            exhaustive=likelihood == "composite" and options.criterion in ("gic", "bic"),
            steps_forward=takes_steps,
            # Under the other losses, irrelevant columns leave the path as their gradients fade.
            steps_back=takes_steps and likelihood == "full",
            # With few rows and many columns, one false column changes every slope, so backward
            # elimination must fit the model anew after each removal.
            refits_each_step=takes_steps and is_short,
            stride=stride,
            tolerance=tolerance,
            slack=slack,
        )


def _anchor(problem: Problem) -> Anchor | None:
    """Return the fit around which to expand the loss to second order, or None for the exact loss.

    Selecting columns on such a quadratic needs only a Gram matrix, which saves most passes over the
    rows. The result names one of two fits.

    PROPOSAL is the fit of the columns that stepwise least squares selects. It is used if the design
    `keeps_correlations`: the options name the quadratic solver, and the columns are few enough for
    one Gram matrix of them all. WHOLE is the fit of all columns. It is used for the full likelihood
    on so many rows that this one fit costs less than a path of penalized fits. Cross-validation
    cannot use WHOLE, which keeps no values of single rows to split into folds.
    """
    options = problem.options
    design = problem.design
    # A λ that the user gives refers to the exact loss, and its fit may be far from the proposal.
    if design.keeps_correlations and options.grid is None:
        return Anchor.PROPOSAL
    is_tall = len(problem.weights) >= max(_TALL_ROWS, _TALL_ROWS_A_COLUMN * design.n_usable)
    if is_tall and options.criterion != "cv" and problem.likelihood.name == "full":
        return Anchor.WHOLE
    return None


def _resolution(problem: Problem, refits: bool) -> tuple[int, float, float]:
    """Return the stride, tolerance and slack that set how finely a penalized path is computed.

    The path fits the model at every stride-th penalty λ of the default grid. Each fit meets its
    optimality conditions to the tolerance, or to slack × λ if that is looser. `refits` says whether
    the chosen columns are fitted again without a penalty.

    A coarse path saves time, and suffices if it only proposes columns. That is so under the
    "calibrated" information criterion, where forward selection then adds what the path skipped, and
    under cross-validation ("cv") of refits, which ignore its shrinkage. The strides grow from fine
    to medium to coarse. In all other cases the path takes every λ, at the full tolerance.
    """
    criterion = problem.options.criterion
    # A group penalty selects whole terms, such as all dummies of a factor.
    selects_terms = refits and problem.penalty_groups is not None
    # The options name the quadratic solver, and this problem is its approximation of the loss,
    # which is minimized from a Gram matrix without the rows.
    on_gram = problem.options.solver == problem.likelihood.name == "quadratic"
    if criterion == "cv" and on_gram:
        # No steps follow cross-validation, and a fit on a Gram matrix is cheap.
        return _MEDIUM_STRIDE, _PROPOSAL_TOLERANCE, _FOLD_SLACK
    if criterion == "cv" and selects_terms:
        # Every λ costs a refit in each fold, and a tighter tolerance would be spent on the slowly
        # drifting slopes of rare levels.
        return _COARSE_STRIDE, _PROPOSAL_TOLERANCE, _FOLD_SLACK
    if criterion == "calibrated" and (on_gram or problem.options.controls != "linear"):
        # On a Gram matrix, a stepwise search follows. Controls that are not "linear" are splines
        # and interactions. These are nearly collinear, so forward steps choose better than a path.
        return _COARSE_STRIDE, _PROPOSAL_TOLERANCE, 0.0
    if criterion == "calibrated" and selects_terms:
        # Forward steps can add a term, but no step removes one that a coarse path let in.
        return _FINE_STRIDE, _PROPOSAL_TOLERANCE, 0.0
    return 1, PATH_TOLERANCE, 0.0
