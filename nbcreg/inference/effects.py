"""Average effects on the response's scale, and their bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._support.parallel import Workers, in_batches
from .._support.typing import Array
from ..estimation.fit import Fit
from ..estimation.problem import Problem, Task, refit
from .transformation import Ranks, Transformation


@dataclass(frozen=True, eq=False)
class Change:
    """How one variable moves the standardized columns at `positions` of a fit.

    Without `start`, `step` is their derivative. With it, they move from `start` to `step`, both
    measured from their observed values. A single row stands for all rows.
    """

    positions: Array
    step: Array
    start: Array | None = None


@dataclass(frozen=True, eq=False)
class EffectsTask(Task):
    fit: Fit
    ranks: Ranks
    changes: list[Change]
    which: str
    at: Array
    seed: int

    def averages(self, problem: Problem, fit: Fit) -> Array:
        index = problem.index(fit)
        g = Transformation(self.ranks, index, problem.weights, problem.likelihood.link)
        slope, effects = g.slope(index, self.which, self.at), []
        for change in self.changes:
            slopes = fit.slopes[change.positions]
            if change.start is None:
                by_row = slope * (change.step @ slopes)
            else:
                by_row = g.predict(index + change.step @ slopes, self.which, self.at) - g.predict(
                    index + change.start @ slopes, self.which, self.at
                )
            effects.append(problem.weights @ by_row)
        return np.array(effects)


def bootstrap(task: EffectsTask, replications: int, workers: Workers) -> Array:
    """Return the effects, a row for each resample: NaN where its fit failed."""
    batches = in_batches(range(replications), 10)
    return np.array(workers.map(_replicate, task, batches, "resamples"))


def _replicate(task: EffectsTask, replications: Sequence[int]) -> list[Array]:
    whole, effects = task.problem.with_fast_solver(), []
    for replication in replications:
        generator = np.random.default_rng([task.seed, replication])
        problem = whole.reweighted(whole.covariance.resample(generator))
        fit = refit(problem, task.fit.columns, task.fit)
        effects.append(task.averages(problem, fit) * (1 if fit.converged else np.nan))
    return effects
