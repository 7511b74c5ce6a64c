"""A Bayesian bootstrap of marginal effects, which refits the selected columns and g."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support.parallel import Workers, in_batches
from ..._support.typing import Array
from ...covariance.kinds import for_averages
from ...estimation.cells import Cells
from ...estimation.dependence import Covariance
from ...estimation.fit import Fit
from ...estimation.problem import Task, refit
from .averages import FittedRows, Margin

# With this many replications, a standard error has a relative Monte Carlo error of 0.2%.
MOST_REPLICATIONS = 100_000


@dataclass(frozen=True, eq=False)
class _Resampling(Task):
    """What a worker needs to compute bootstrap replications, besides the problem.

    Attributes
    ----------
    covariance : Covariance
        It draws the weights, for rows or for clusters.
    fit : Fit
        The original fit, which gives the columns and the starting values.
    cells, fitted_share
        As for `FittedRows`.
    margins : list of Margin
        The effects to compute.
    seed : int
        Replication i is seeded by (seed, i), so results do not depend on the number of workers.
    """

    covariance: Covariance
    fit: Fit
    cells: Cells
    fitted_share: float
    margins: list[Margin]
    seed: int


def bootstrap(
    rows: FittedRows, margins: list[Margin], replications: int, seed: int, workers: Workers
) -> Array:
    """Return Bayesian bootstrap draws of the average marginal effects, (replications, margins).

    `rows` holds the original fit, and each of `margins` specifies one effect. A replication gives
    the rows or clusters random weights, and refits g and the slopes of the selected columns. The
    selection is not repeated. The row of a replication whose fit failed is NaN.
    """
    problem = rows.problem.with_fast_solver()
    task = _Resampling(
        problem=problem,
        covariance=for_averages(problem),  # It decides whether rows or clusters get the weights.
        fit=rows.fit,
        cells=rows.g.cells,
        fitted_share=rows.fitted_share,
        margins=margins,
        seed=seed,
    )
    batches = in_batches(range(replications), size=10)
    return np.array(workers.map(_replicate, task, batches, "resamples"))


def _replicate(task: _Resampling, replications: Sequence[int]) -> list[Array]:
    """Return the effects for one batch of replications, given by their numbers."""
    return [_resampled(task, np.random.default_rng([task.seed, i])) for i in replications]


def _resampled(task: _Resampling, generator: np.random.Generator) -> Array:
    """Return one Bayesian bootstrap draw of the average marginal effects, of shape (margins,).

    `task` holds the original problem and its fit, and in `margins` the specification of each
    effect. Its `covariance` draws random weights for the rows, or for whole clusters. Under those
    weights, g and the slopes of the selected columns are refitted without a penalty, and the
    effects are averaged anew. All effects are NaN if that fit does not converge.
    """
    problem = task.problem.reweighted(task.covariance.resample(generator))
    # Start from the original fit, with its cutpoints adapted from the old weights to the new.
    start = problem.likelihood.restart(task.fit, task.problem.weights, problem.weights)
    try:
        fit = refit(problem, task.fit.columns, start)
        # The response's ordered values (`cells`) stay as they were, and so does the share of the
        # sample that was fitted and not dropped for a constant outcome.
        rows = FittedRows(problem, fit, task.cells, task.fitted_share)
        effects = np.array([rows.average(margin) for margin in task.margins])
    except ValueError:  # The equations of the absorbed effects did not converge.
        return np.full(len(task.margins), np.nan)
    return effects if fit.converged else np.full(len(effects), np.nan)
