"""How a problem's path is followed, and which steps come after it."""

from dataclasses import dataclass

from ..estimation.problem import PATH_TOLERANCE, Problem

# Of a path that only proposes columns to later steps or refits.
_PROPOSAL_TOLERANCE = 1e-4
# From this size one fit of all columns costs less than a path (benchmarks/option_speed.py).
_TALL_ROWS, _TALL_ROWS_A_COLUMN = 50_000, 250
# Of lambda, by which a fold's solve may be off.
_FOLD_SLACK = 0.25


@dataclass(frozen=True)
class PathPlan:
    """All that the path and the stepwise search need to know of the options and the likelihood."""

    # Whether the chosen columns are fitted again without a penalty.
    refits: bool
    # Whether the path runs on the loss's quadratic approximation, and not on the rows.
    on_quadratic: bool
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
        tall = len(problem.weights) >= max(
            _TALL_ROWS, _TALL_ROWS_A_COLUMN * problem.design.n_usable
        )
        # A lambda that the user fixed, or another criterion, is left to decide alone.
        steps = criterion == "calibrated" and options.grid is None
        return cls(
            refits,
            tall and refits and criterion != "cv" and likelihood == "full",
            # Only the composite loss comes near enough to 0 for that to end a path.
            likelihood == "composite" and criterion in ("gic", "bic"),
            steps,
            # Under the paper's losses chance columns leave by themselves, as their gradients fade.
            steps and likelihood == "full",
            *_pace(problem, refits),
        )


def _pace(problem: Problem, refits: bool) -> tuple[int, float, float]:
    """A path may be coarse if it only proposes to forward steps, or to the folds' refits."""
    criterion, grouped = problem.options.criterion, refits and problem.penalty_groups is not None
    if criterion == "calibrated" and problem.options.controls != "linear":
        return 4, _PROPOSAL_TOLERANCE, 0.0
    if criterion == "calibrated" and grouped:
        return 2, _PROPOSAL_TOLERANCE, 0.0
    if criterion == "cv" and grouped:  # The last digits would go to rare levels' drifting slopes.
        return 4, _PROPOSAL_TOLERANCE, _FOLD_SLACK
    return 1, PATH_TOLERANCE, 0.0
