"""The kinds of covariance, by the names that users give them."""

from dataclasses import replace

from .._support.typing import Array
from ..estimation.dependence import Covariance
from ..estimation.options import FitOptions
from ..estimation.problem import Problem
from .clusters import FEW_CLUSTERS, Cluster, TwoWay
from .cr2 import CR2
from .robust import HAC, HC0, HC1, HC3, ModelBased

COVARIANCES: dict[str, type[Covariance]] = {
    "nonrobust": ModelBased,
    "HC0": HC0,
    "HC1": HC1,
    "HC3": HC3,
    "HAC": HAC,
    "cluster": Cluster,
    "CR2": CR2,
}


def with_options(problem: Problem, options: FitOptions, threads: int | None = None) -> Problem:
    """Return a model's problem under the options of a fit."""
    if options.solver == "quadratic" and options.penalty:
        problem = replace(problem, design=problem.design.for_gram())
    crossed = options.groups is not None and options.groups.ndim == 2
    covariance = (TwoWay if crossed else COVARIANCES[options.cov_type])(problem.design, options)
    terms = problem.terms if options.penalty and options.select == "terms" else None
    return replace(problem, options=options, covariance=covariance, threads=threads, terms=terms)


def by_units(problem: Problem, units: Array) -> Covariance:
    return Cluster(problem.design, replace(problem.options, groups=units, use_correction=True))


def for_averages(problem: Problem) -> Covariance:
    """Return the covariance of an average over rows, which carries a panel's unit effects.

    Where rows would count as independent, the units are what was sampled.
    """
    covariance, absorption = problem.covariance, problem.design.absorption
    if absorption is None or not covariance.independent_rows:
        return covariance
    if absorption.sizes.max() < FEW_CLUSTERS:
        return covariance
    return by_units(problem, absorption.finest)


def with_own_leverage(problem: Problem) -> Problem:
    """Return the problem for estimates that enlarge their own residuals: robust, and no more."""
    if not problem.covariance.independent_rows:
        return problem
    return replace(problem, covariance=HC0(problem.design, problem.options))
