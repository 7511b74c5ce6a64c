"""On tall data, the path of the loss's quadratic at the full model (Wang and Leng, 2007).

It is a least-squares problem of twice as many rows as columns, so a path costs nothing beside the
one fit. It only selects: what is reported is refitted on the data.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.dependence import Covariance
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.likelihoods import LeastSquares
from ..estimation.problem import PATH_TOLERANCE, Problem, refit
from .criteria import cost_rate
from .plan import PathPlan


@dataclass(frozen=True, eq=False)
class Surrogate:
    problem: Problem
    whole: Fit

    @classmethod
    def of(cls, problem: Problem) -> "Surrogate | None":
        """Return None unless the problem is tall and its full model has a minimum."""
        if not PathPlan.of(problem).on_quadratic:
            return None
        design, p = problem.design, len(problem.design.scale)
        usable = np.flatnonzero(design.usable)
        whole = refit(problem, usable[design.independent(usable)], tolerance=PATH_TOLERANCE)
        if not whole.is_good_start:
            return None
        whole = whole.led_by(np.arange(p))
        loss = problem.loss_at(whole)
        curvature = loss.information(False)[1]
        curvature = curvature[:p, :p] - curvature[:p, p:] @ np.linalg.solve(
            curvature[p:, p:], curvature[p:, :p]
        )
        values, vectors = np.linalg.eigh(curvature)
        root = (vectors * np.sqrt(p * np.maximum(values, 0))).T
        matrix, weights = np.asfortranarray(np.vstack([root, -root])), np.full(2 * p, 0.5 / p)
        counts = np.diff(np.linspace(0, problem.nobs, 2 * p + 1).round())
        small = Design(matrix, weights, np.zeros(p), np.ones(p), design.original, counts)
        # What a column's cost is multiplied by stands in for the error's variance.
        rate = cost_rate(problem, whole)
        likelihood = LeastSquares(matrix @ whole.slopes, 0.0, 1.0, rate)
        covariance = Covariance(small, problem.options)
        return cls(
            replace(
                problem,
                design=small,
                likelihood=likelihood,
                covariance=covariance,
                weights=weights,
                offset=None,
            ),
            whole,
        )

    def lift(self, fit: Fit) -> Fit:
        """Return a fit on the data with these slopes, good as a start."""
        loss = self.whole.loss + fit.loss
        return replace(
            self.whole, columns=fit.columns, slopes=fit.slopes, loss=loss, status=fit.status
        )
