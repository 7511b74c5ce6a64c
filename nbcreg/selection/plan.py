"""How a problem's path is followed, and which steps come after it."""

from dataclasses import dataclass
from enum import Enum, auto

from ..estimation.problem import PATH_TOLERANCE, Problem

# Of a path that only proposes columns to later steps or refits.
_PROPOSAL_TOLERANCE = 1e-4
# From this size one fit of all columns costs less than a path (benchmarks/option_speed.py).
_TALL_ROWS, _TALL_ROWS_A_COLUMN = 50_000, 250
# Of lambda, by which a fold's solve may be off.
_FOLD_SLACK = 0.25


class Anchor(Enum):
    """Where the loss is approximated: at the fit of all columns, or of those first proposed."""

    WHOLE = auto()
    PROPOSAL = auto()


@dataclass(frozen=True)
class PathPlan:
    """All that the path and the stepwise search need to know of the options and the likelihood."""

    # Whether the chosen columns are fitted again without a penalty.
    refits: bool
    # If there is one, the path runs on the loss's quadratic approximation, and not on the rows.
    anchor: Anchor | None
    # Whether it goes on until the columns' cost alone exceeds the criterion's minimum.
    exhaustive: bool
    steps_forward: bool
    steps_back: bool
    # It takes every `stride`-th lambda, and a solve may be off by `slack` times lambda.
    stride: int = 1
    tolerance: float = PATH_TOLERANCE
    slack: float = 0.0

    @classmethod
    def of(cls, problem: Problem) -> "PathPlan":
        options, likelihood = problem.options, problem.likelihood.name
        refits, criterion = options.procedure == "double", options.criterion
        # A lambda that the user fixed, or another criterion, is left to decide alone.
        steps = criterion == "calibrated" and options.grid is None
        return cls(
            refits,
            _anchor(problem) if refits else None,
            # Only the composite loss comes near enough to 0 for that to end a path.
            likelihood == "composite" and criterion in ("gic", "bic"),
            steps,
            # Under the paper's losses chance columns leave by themselves, as their gradients fade.
            steps and likelihood == "full",
            *_pace(problem, refits),
        )


def _anchor(problem: Problem) -> Anchor | None:
    options, design = problem.options, problem.design
    # A lambda that the user gives is one for the loss itself, however far from any anchor.
    if design.keeps_correlations and options.grid is None:
        return Anchor.PROPOSAL
    tall = len(problem.weights) >= max(_TALL_ROWS, _TALL_ROWS_A_COLUMN * design.n_usable)
    suits = tall and options.criterion != "cv" and problem.likelihood.name == "full"
    return Anchor.WHOLE if suits else None


def _pace(problem: Problem, refits: bool) -> tuple[int, float, float]:
    """A path may be coarse if it only proposes to forward steps, or to the folds' refits."""
    criterion, grouped = problem.options.criterion, refits and problem.penalty_groups is not None
    on_gram = problem.options.solver == problem.likelihood.name == "quadratic"
    if on_gram and criterion == "cv":
        return 3, _PROPOSAL_TOLERANCE, _FOLD_SLACK
    if criterion == "calibrated" and (on_gram or problem.options.controls != "linear"):
        return 4, _PROPOSAL_TOLERANCE, 0.0
    if criterion == "calibrated" and grouped:
        return 2, _PROPOSAL_TOLERANCE, 0.0
    if criterion == "cv" and grouped:  # The last digits would go to rare levels' drifting slopes.
        return 4, _PROPOSAL_TOLERANCE, _FOLD_SLACK
    return 1, PATH_TOLERANCE, 0.0
