"""The sandwich, and the slopes for which it does not exist."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.typing import Array
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import ALIASED
from ..estimation.fit import Fit, Information, guarded_inverse
from ..estimation.problem import Problem
from .null_laws import degrees_of_freedom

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


def score_variance(
    problem: Problem, information: Information, directions: Array, n_columns: Any, dispersion: Any
) -> Array:
    """Return V along `directions`, with the covariance's own small-sample factor."""
    if problem.terms is not None and information.columns is not None:
        # Like absorbed effects, a factor that is nested in the clusters must not cost twice.
        compound = problem.terms.is_compound[problem.terms.owner[information.columns]]
        n_columns -= problem.covariance.nested_columns(information.columns[compound])
    factor = problem.covariance.small_sample_factor(n_columns + problem.likelihood.n_intercepts)
    variance = problem.covariance.variance(information, directions, dispersion)
    return variance * np.asarray(factor)[..., None, None]


def fitting_factor(
    problem: Problem, n_columns: Any, post_selection: bool, columns: Array, directions: Array
) -> Any:
    """Return how much V understates the variance along `directions`, as `columns` were fitted.

    The paper's own tests, and unpenalized ones without a bias correction, are left as they are.
    """
    if not (post_selection or (problem.options.bias_correction and problem.covariance.model_based)):
        return 1.0
    factor = 1.0 if problem.likelihood.has_dispersion else 1 / problem.residual_share(n_columns)
    return problem.covariance.fitting_factor(factor, columns, directions)


def make_sandwich(
    problem: Problem,
    information: Information,
    rows: Array,
    n_columns: Any,
    dispersion: Any,
    factor: Any = 1.0,
) -> Sandwich:
    """Return the sandwich of one fit or of a stack, with V multiplied by `factor`."""
    directions, gradient = rows @ information.inverse, information.gradient[..., None]
    covariance = score_variance(problem, information, directions, n_columns, dispersion)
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


@dataclass(frozen=True, eq=False)
class FitCovariance:
    """The covariance of a fit's parameters, NaN for the undetermined, and each one's reference."""

    covariance: Array
    undetermined: Undetermined
    degrees_of_freedom: list[DegreesOfFreedom]

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "FitCovariance":
        information, size = problem.information(fit), len(fit.columns)
        dispersion = problem.dispersion(size, fit.loss)
        factor = fitting_factor(problem, size, False, fit.columns, information.inverse)
        identity = np.eye(len(fit.parameters))
        covariance = make_sandwich(
            problem, information, identity, size, dispersion, factor
        ).covariance
        flags = Undetermined.at(problem, fit, information)
        covariance[flags.unbounded | flags.aliased] = np.nan
        own = degrees_of_freedom(
            problem,
            information,
            (information.inverse * (np.arange(len(covariance)) < size)[:, None])[:, None],
            size,
        )
        return cls((covariance + covariance.T) / (2 * problem.nobs), flags, own)
