"""Choose the covariance estimator from `cov_type` and the other options of a fit."""

from dataclasses import replace
from typing import TypeVar

from .._support.typing import Array
from ..estimation.dependence import Covariance
from ..estimation.design import Design
from ..estimation.known_rows import Rows
from ..estimation.options import FitOptions
from ..estimation.problem import Problem, RowProblem
from .clusters import FEW_CLUSTERS, Cluster, TwoWay
from .cr2 import CR2
from .robust import HAC, HC0, HC1, HC3, ModelBased
from .stratified import Stratified

COVARIANCES: dict[str, type[Covariance]] = {
    "nonrobust": ModelBased,
    "HC0": HC0,
    "HC1": HC1,
    "HC3": HC3,
    "HAC": HAC,
    "cluster": Cluster,
    "CR2": CR2,
}

_AnyProblem = TypeVar("_AnyProblem", bound=RowProblem)


def covariance_of(rows: Rows, options: FitOptions, design: Design | None = None) -> Covariance:
    """Return the covariance estimator that `options` name, for these rows.

    Survey strata, or two columns of clusters, call for their own form of the cluster covariance.
    """
    if rows.strata is not None:
        return Stratified(rows, options, design)
    is_two_way = rows.groups is not None and rows.groups.ndim == 2
    return (TwoWay if is_two_way else COVARIANCES[options.cov_type])(rows, options, design)


def with_options(problem: Problem, options: FitOptions, threads: int | None = None) -> Problem:
    """Return a model's estimation problem, made ready to be fitted under the given `options`.

    A problem holds the columns (`design`), the likelihood and the weights, which all fits of a
    model share. The copy also has the options, the number of `threads`, and the covariance
    estimator that the options name, such as HC1 or clustered, set up for these rows. Its `terms`
    group the columns, as the dummies of one factor. They are kept only if a penalty is to select
    such groups whole.
    """
    # The quadratic solver selects columns from X'X, so flag the design to keep that matrix.
    if options.solver == "quadratic" and options.penalty:
        problem = replace(problem, design=problem.design.for_gram())
    covariance = covariance_of(Rows.of(problem.design, options), options, problem.design)
    terms = problem.terms if options.penalty and options.select == "terms" else None
    return replace(problem, options=options, covariance=covariance, threads=threads, terms=terms)


def by_units(problem: Problem, units: Array) -> Covariance:
    """Return a covariance that clusters the rows by `units`, which has a code for each row."""
    return Cluster.of(problem.design, replace(problem.options, groups=units, use_correction=True))


def for_averages(problem: Problem) -> Covariance:
    """Return the covariance estimator for an average over the rows, such as a marginal effect.

    In a panel, such an average includes the unit effects, and it is the units that were sampled. So
    if the fit treats rows as independent, they are clustered by unit here, given enough units.
    """
    covariance = problem.covariance
    absorption = problem.design.absorption
    if absorption is None or not covariance.independent_rows:
        return covariance
    # The units are the levels of the `finest` absorbed factor, the one that has the most levels.
    if absorption.sizes.max() < FEW_CLUSTERS:
        return covariance
    return by_units(problem, absorption.finest)


def with_plain_robust_covariance(problem: _AnyProblem) -> _AnyProblem:
    """Return the problem for estimates that already adjust their residuals for leverage.

    Independent rows get HC0, which is robust but makes no second adjustment.
    """
    if not problem.covariance.independent_rows:
        return problem
    return replace(problem, covariance=HC0(problem.rows, problem.options))
