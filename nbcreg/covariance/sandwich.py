"""The sandwich, and the slopes for which it does not exist."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.typing import Array
from ..estimation.design import ALIASED, NO_COLUMNS
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.information import Information
from ..estimation.problem import Problem

# A slope whose entry of K^-1 is this many times what collinearity explains may rest on rows that
# the fit predicts perfectly. Ordinary fits stay below 1e3, and separated ones stop above 1e6.
UNBOUNDED = 1e5
# Beyond this many times, it is unbounded wherever the solver stopped.
_SURELY_UNBOUNDED = 1e14
# A Newton step of this share of a slope says that the solver has not arrived.
_DRIFT = 1e-4


@dataclass(frozen=True, eq=False)
class Sandwich:
    """For rows C and the gradient g: C K^-1 C', C K^-1 V K^-1 C', C K^-1 g and g' K^-1 g."""

    bread: Array
    covariance: Array
    step: Array
    score: Array


def small_sample_factor(problem: Problem, n_columns: Any, columns: Array = NO_COLUMNS) -> Any:
    """Return the covariance's own factor on V, for one fit of these `columns` or for a stack."""
    if problem.terms is not None:
        # Like absorbed effects, a factor that is nested in the clusters must not cost twice.
        compound = problem.terms.is_compound[problem.terms.owner[columns]]
        n_columns = n_columns - problem.covariance.nested_columns(columns[compound])
    return problem.covariance.small_sample_factor(n_columns + problem.likelihood.n_intercepts)


def variance_factor(
    problem: Problem, n_columns: Any, post_selection: bool, columns: Array, directions: Array
) -> Any:
    """Return how much V understates the variance along `directions`, as `columns` were fitted.

    The paper's own tests, and unpenalized ones without a bias correction, get the covariance's
    small-sample factor alone.
    """
    own = small_sample_factor(problem, n_columns, columns)
    if not (post_selection or (problem.options.bias_correction and problem.covariance.model_based)):
        return own
    factor = 1.0 if problem.likelihood.has_dispersion else 1 / problem.residual_share(n_columns)
    return own * problem.covariance.fitting_factor(factor, columns, directions)


def make_sandwich(
    problem: Problem, information: Information, rows: Array, dispersion: Any, factor: Any
) -> Sandwich:
    """Return the sandwich of one fit or of a stack, with V multiplied by `factor`."""
    directions, gradient = rows @ information.inverse, information.gradient[..., None]
    covariance = problem.covariance.variance(information, directions, dispersion)
    return Sandwich(
        directions @ rows.T,
        covariance * np.asarray(factor)[..., None, None],
        (directions @ gradient)[..., 0],
        (gradient * (information.inverse @ gradient)).sum(axis=(-1, -2)),
    )


@dataclass(frozen=True, eq=False)
class Undetermined:
    """Flags of a fit's parameters that the data do not determine."""

    unbounded: Array
    aliased: Array

    @property
    def flags(self) -> Array:
        return self.unbounded | self.aliased

    @classmethod
    def at(cls, problem: Problem, fit: Fit, information: Information) -> "Undetermined":
        inflation = np.abs(information.inverse.diagonal())
        none = np.zeros(len(inflation), bool)
        if fit.separated or not (inflation > UNBOUNDED).any():
            return cls(none | fit.separated, none)
        collinearity = np.abs(guarded_inverse(problem.design.correlations(fit.columns)).diagonal())
        collinearity = np.append(collinearity, np.ones(len(fit.error_scale)))
        aliased, flat = collinearity > 30 / ALIASED, inflation / collinearity
        # An outlier or a very good fit flattens K too, but then Newton's method has arrived.
        drifting = np.abs(information.inverse @ information.gradient) > _DRIFT * np.abs(
            fit.parameters
        )
        return cls(((flat > UNBOUNDED) & drifting | (flat > _SURELY_UNBOUNDED)) & ~aliased, aliased)
