"""Average effects on the response's scale, and their bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._parallel import Workers, in_batches
from .._typing import Array
from ..estimation.options import FitOptions
from ..estimation.problem import Fit, Problem, refit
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
class EffectsTask:
    problem: Problem
    options: FitOptions
    fit: Fit
    ranks: Ranks
    changes: list[Change]
    which: str
    at: Array
    seed: int

    def __sizeof__(self) -> int:
        return self.problem.design.matrix.nbytes  # Dask shares only what it knows to be large.

    def averages(self, problem: Problem, fit: Fit) -> Array:
        index = fit.index(problem)
        g = Transformation(self.ranks, index, problem.weights)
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

    def resampled_weights(self, replication: int) -> Array:
        """Exponential weights, unlike drawn counts, never lose a rare level or an extreme bin."""
        generator = np.random.default_rng([self.seed, replication])
        problem, groups = self.problem, self.options.groups
        if groups is not None:
            return problem.weights * generator.exponential(size=groups.max() + 1)[groups]
        if problem.repeated:
            return generator.gamma(np.round(problem.weights * problem.nobs))
        return problem.weights * generator.exponential(size=len(problem.weights))


def bootstrap(task: EffectsTask, replications: int, workers: Workers) -> Array:
    """Return the effects, a row for each resample: NaN where its fit failed."""
    batches = in_batches(range(replications), 10)
    return np.array(workers.map(_replicate, task, batches, "resamples"))


def _replicate(task: EffectsTask, replications: Sequence[int]) -> list[Array]:
    options, effects = replace(task.options, solver="fast"), []
    for replication in replications:
        problem = task.problem.reweighted(task.resampled_weights(replication))
        fit = refit(problem, options, task.fit.columns, task.fit)
        effects.append(task.averages(problem, fit) * (1 if fit.converged else np.nan))
    return effects
