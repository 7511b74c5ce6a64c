"""The estimation problem of rows in partitions, on which the ordinary solver and tests run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._kernels.loss import Loss
from .._kernels.thresholds import SummedLoss
from .._support.dask_data import refusal
from .._support.tolerances import NEGLIGIBLE, TINY
from .._support.typing import Array
from ..estimation.fit import Constraint, Fit, guarded_inverse
from ..estimation.information import Information, NewtonStep
from ..estimation.likelihoods import Composite
from ..estimation.problem import FINAL_TOLERANCE, Problem
from .loss_sums import SAME_POINT, Block, Expansion, SummedRows
from .refusals import NO_ROWS

# The sample guides at most this many passes of one fit. Two or three are usual.
_MOST_GUIDED = 6
# A stand-in whose minimum takes more Newton steps than this is no guide.
_MOST_GUIDE_STEPS = 30
# After a guided step of at most this distance, the next pass is usually the last. It then also
# sums the details of a finished fit, which saves a pass.
_LAST_STEP = 0.1
# The least share of the normal scores' variance that a first guess leaves to the error.
_LEAST_UNEXPLAINED = 0.01


def _of_step(fit: Fit, function: Callable[[NewtonStep], Any], block: Block) -> Any:
    return function(block.step_at(fit))


def _score_products(fit: Fit, directions: Array, block: Block) -> Array:
    """Return Σ s s' over a block's observations, for their weighted scores s along `directions`."""
    scores = block.loss_at(fit.columns, fit.slopes, fit.cutpoints).joint_scores(directions)
    return (scores if block.rows.counts is None else scores / block.rows.counts) @ scores.T


class SummedStep(NewtonStep):
    """The derivatives at a `fit` of rows in partitions. It has their sums, and no row's own.

    Attributes
    ----------
    rows : SummedRows
    fit : Fit
    found : dict
        Results of passes at this fit that may be asked for again.
    """

    def __init__(self, problem: "SummedProblem", fit: Fit) -> None:
        super().__init__(problem.design, fit.columns, None, problem.loss_at(fit))
        self.rows = problem.summed_rows
        self.fit = fit
        self.found: dict[Any, Any] = {}

    @cached_property
    def _expansion(self) -> Expansion:
        return self.rows.at(self.rows.point_of(self.fit))

    def total(self, function: Callable[[NewtonStep], Any]) -> Any:
        return self.rows.total_at(self._expansion.point, partial(_of_step, self.fit, function))

    @property
    def gradient_of_all(self) -> Array:
        step = self.rows.point_of(self.fit) - self._expansion.point
        return self._expansion.observed.moved(step).gradient[: len(self.design.scale)]

    @property
    def mean_square_score(self) -> float:
        return float(self.rows.details_at(self._expansion.point).mean_square_score)

    @cached_property
    def _cutpoint_curvatures(self) -> tuple[Array, Array]:
        """The Hessian's block H_sc (k, K), and the diagonal (K,) of H_cc, which has no more."""
        hessian = self._expansion.observed.matrices[0]
        p = len(self.design.scale)
        return hessian[self.columns, p:], np.maximum(hessian.diagonal()[p:], TINY)

    @property
    def mean_curvature(self) -> float:
        return float(self._cutpoint_curvatures[1].sum())

    @property
    def curvature_center(self) -> Array:
        """The mean of the fit's k columns, with each row weighted by its curvature."""
        return self._cutpoint_curvatures[0].sum(axis=1) / self.mean_curvature

    @property
    def profiling(self) -> Array:
        """The matrix (I, −H_sc H_cc⁻¹), (k, k + K), which profiles the cutpoints out of a score."""
        between, of_cutpoints = self._cutpoint_curvatures
        return np.hstack([np.eye(len(self.columns)), -between / of_cutpoints])

    def score_products(self) -> Array:
        """Return Σ s s', (k, k), over the observations' weighted and profiled scores s."""
        return self.rows.total(partial(_score_products, self.fit, self.profiling))


@dataclass(frozen=True, eq=False, kw_only=True)
class SummedProblem(Problem):
    """A problem whose design, response and weights are moment rows, and whose loss is a sum.

    Attributes
    ----------
    data : SummedRows or None
        The real rows. A loaded problem has none.
    supply : callable or None
        What stands in for the sums over those rows, while the sample guides the solver.
    """

    data: SummedRows | None = None
    supply: Any = None

    in_memory = False

    @classmethod
    def of(cls, problem: Problem, data: SummedRows | None) -> "SummedProblem":
        """Return a problem that was made of moment rows, with the real rows behind them."""
        given = {each.name: getattr(problem, each.name) for each in fields(Problem)}
        return cls(**given, data=data)

    def require_rows(self, option: str) -> None:
        raise refusal(option)

    @property
    def summed_rows(self) -> SummedRows:
        """The real rows. Raise ValueError if the problem was loaded, and so has none."""
        if self.data is None:
            raise ValueError(NO_ROWS)
        return self.data

    def loss(self) -> Loss:
        likelihood = self.likelihood
        assert isinstance(likelihood, Composite)
        return SummedLoss(
            self.design.standard,
            self.weights,
            likelihood.link.kernel,
            likelihood.level,
            likelihood.threshold_weights,
            self.supply or self.summed_rows.supply,
        )

    def index(self, fit: Fit) -> Array:
        raise refusal("The index of every fitted row")

    def step_at(self, fit: Fit) -> SummedStep:
        return SummedStep(self, fit)

    def information(self, fit: Fit) -> Information:
        """Return the information at a fit. Its `row_scores` are not those of any real row."""
        step = self.step_at(fit)
        gradient, curvature, variance = step.loss.information(self.covariance.model_based)
        return Information(gradient, curvature, variance, partial(_root_scores, step), step)

    def minimize(
        self, columns: Array, start: Fit | None, constraint: Constraint | None, tolerance: float
    ) -> Fit:
        """Fit `columns` in few passes, by minimizing the sample's stand-in after each of them.

        That ends when the stand-in's minimum is the point of the last pass. If it goes astray
        first, the solver goes on with the real loss, as it does from the start for a rough fit.
        """
        if tolerance > FINAL_TOLERANCE:
            return super().minimize(columns, start, constraint, tolerance)
        rows = self.summed_rows
        if start is None or not start.is_good_start:
            start = self._first_guess(columns)
        expansion = rows.nearest(rows.point_of(start)) or rows.at(rows.point_of(start))
        least_loss = math.inf
        options = replace(self.options, maxiter=min(self.options.maxiter, _MOST_GUIDE_STEPS))
        for _ in range(min(_MOST_GUIDED, self.options.maxiter)):
            guided = replace(self, options=options, supply=rows.guide(expansion))
            fit = Problem.minimize(guided, columns, start, constraint, tolerance)
            distance = rows.distance(rows.point_of(fit), expansion.point)
            if fit.converged and distance <= SAME_POINT:
                return fit
            if not fit.is_good_start:
                break
            expansion = rows.at(rows.point_of(fit), with_details=distance <= _LAST_STEP)
            if not expansion.observed.totals[0] <= least_loss + NEGLIGIBLE:
                break
            start, least_loss = fit, expansion.observed.totals[0]
        return super().minimize(columns, start, constraint, tolerance)

    def _first_guess(self, columns: Array) -> Fit:
        """Regress the response's normal scores on `columns`, and rescale to the error's size."""
        scores = self.likelihood.latent_scores(self.weights)
        scores = scores - self.weights @ scores
        products = self.design.standard.products(columns, self.weights * scores)
        slopes = guarded_inverse(self.design.correlations(columns)) @ products
        variance = float(self.weights @ scores**2)
        unexplained = max(1 - slopes @ products / variance, _LEAST_UNEXPLAINED)
        slopes *= self.likelihood.link.variance**0.5
        return Fit(columns, slopes, self.null_cutpoints, math.nan, 0).scaled(unexplained**-0.5)


def square_root(products: Array) -> Array:
    """Return a matrix R for which R R' is the positive semidefinite matrix `products`."""
    sizes = np.sqrt(np.maximum(products.diagonal(), TINY))
    values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def _root_scores(step: SummedStep, directions: Array) -> Array:
    """Return the scores, (r, k), of k made-up rows that have the same Σ s s' as the real ones."""
    if not directions.size:
        return np.zeros((len(directions), 1))
    if "root" not in step.found:
        step.found["root"] = square_root(step.score_products())
    return directions @ step.found["root"]
