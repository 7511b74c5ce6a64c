"""The options of a fit, which its tests inherit."""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.newton import FastSolver
from .._kernels.paper import PaperSolver
from .._kernels.penalties import Lasso, Mcp, Scad
from .._support.checks import check_choice, check_count, finite_array
from .._support.typing import Array

PENALTIES = {"scad": Scad, "mcp": Mcp, "lasso": Lasso}
SOLVERS = {"fast": FastSolver, "quadratic": FastSolver, "paper": PaperSolver}
# The default criterion of each procedure.
DEFAULT_CRITERION = {"double": "calibrated", "published": "gic"}


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The validated options of a fit.

    Most fields are the arguments of `NonparametricBoxCox.fit`, or the keys of its `cov_kwds`, that
    have the same name. The others are listed here.

    Attributes
    ----------
    grid : ndarray or None
        The values of λ that the user gave, in descending order and in the solver's units.
    groups : ndarray or None
        Each row's cluster, numbered from 0. It has two columns for two-way clustering.
    controls : str
        "linear", "flexible", or "regressor" if the user gave a learner.
    periods : ndarray or None
        The number of each row's series and time period, for the HAC covariance.
    simulated_bias : float or None
        The bias factor that a simulation found for the absorbed factor with the most levels.
    strata : ndarray or None
        Each cluster's stratum in a survey. Clusters of the design that have no row come last.
    all_groups : ndarray or None
        Like `groups`, for the fitted rows and then for those of the absorbed levels whose outcome
        never varies. A difference in differences adds those rows back.
    """

    penalty: str | None = "scad"
    procedure: str = "double"
    criterion: str = "calibrated"
    grid: Array | None = None
    cov_type: str = "nonrobust"
    groups: Array | None = None
    solver: str = "fast"
    maxiter: int = 200
    folds: int = 10
    seed: int = 0
    select: str = "columns"
    bias_correction: bool = False
    maxlags: int = 0
    use_correction: bool = True
    use_t: bool = False
    controls: str = "linear"
    periods: Array | None = None
    simulated_bias: float | None = None
    strata: Array | None = None
    all_groups: Array | None = None

    def __post_init__(self) -> None:
        check_choice("penalty", self.penalty, [*PENALTIES, None])
        check_choice("procedure", self.procedure, list(DEFAULT_CRITERION))
        check_choice("criterion", self.criterion, ["calibrated", "gic", "bic", "cv"])
        check_choice("select", self.select, ["terms", "columns"])
        check_choice("controls", self.controls, ["linear", "flexible", "regressor"])
        check_count("maxlags", self.maxlags, least=0)
        check_choice("solver", self.solver, list(SOLVERS))
        check_count("maxiter", self.maxiter, most=sys.maxsize)
        check_count("folds", self.folds, least=2, most=sys.maxsize)
        check_count("seed", self.seed, least=0)
        if self.penalty is None and self.grid is not None:
            raise ValueError("lam has no meaning with penalty=None. Leave out one of the two.")

    @property
    def kinds(self) -> dict[str, object]:
        """The options that choose a method, by name, for checking which can be combined.

        Without a penalty nothing is selected. The options of selection then have no effect and
        cannot conflict with others, so `penalty=None` is listed in their place.
        """
        kinds: dict[str, object] = {
            "solver": self.solver,
            "cov_type": self.cov_type,
            "bias_correction": self.bias_correction,
            "controls": self.controls,
        }
        if not self.penalty:
            return kinds | {"penalty": None}
        return kinds | {
            "procedure": self.procedure,
            "criterion": self.criterion,
            "select": self.select,
        }

    @property
    def is_published(self) -> bool:
        """Whether the fit follows the paper's procedure, which makes no small-sample correction."""
        return bool(self.penalty) and self.procedure == "published"

    @property
    def has_t(self) -> bool:
        """Whether the options call for t and F distributions instead of the normal and χ²."""
        return self.use_t or self.cov_type == "CR2" or self.strata is not None


def lambda_grid(lam: Any) -> Array | None:
    """Validate the argument `lam`, and return its distinct values in descending order."""
    if lam is None:
        return None
    grid = finite_array("lam", lam)
    if grid.ndim > 1 or not grid.size or (grid < 0).any():
        raise ValueError("lam must be a number of 0 or more, or a list of such numbers.")
    return np.unique(grid)[::-1].copy()
