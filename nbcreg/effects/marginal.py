"""Average effects on the response's scale, and their bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._support.parallel import Workers, in_batches
from .._support.typing import Array
from ..distribution.transformation import Transformation
from ..estimation.cells import Cells
from ..estimation.fit import Fit
from ..estimation.problem import Problem, Task, refit


@dataclass(frozen=True, eq=False)
class Change:
    """How one variable moves the standardized columns at `positions` of a fit's parameters.

    Without `start`, `step` is their derivative. With it, they move from `start` to `step`, both
    measured from their observed values. A single row stands for all rows. Position -1 is the
    offset.
    """

    positions: Array
    step: Array
    start: Array | None = None

    @cached_property
    def matters(self) -> bool:
        return bool((self.step != (0 if self.start is None else self.start)).any())

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        """Return how these changes of the columns move the index and the log error scale."""
        values = np.append(fit.parameters, 1)[self.positions]
        in_scale = self.positions >= len(fit.slopes)
        index = columns @ np.where(in_scale, 0, values)
        return index, columns @ np.where(in_scale, values, 0) if in_scale.any() else 0.0

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        return weights @ columns if len(columns) > 1 else weights.sum() * columns[0]


@dataclass(frozen=True, eq=False, kw_only=True)
class LevelChange(Change):
    """Between two rows of `table`, the columns at each level. The data's rows are at `codes`."""

    table: Array
    codes: Array

    def moves(self, fit: Fit, columns: Array) -> tuple[Array, Array | float]:
        index, error_scale = super().moves(fit, columns)
        indices, error_scales = super().moves(fit, self.table)
        observed = (
            error_scales[self.codes] if isinstance(error_scales, np.ndarray) else error_scales
        )
        return index - indices[self.codes], error_scale - observed

    def weighted_sum(self, weights: Array, columns: Array) -> Array:
        by_level = np.bincount(self.codes, weights, len(self.table))
        return weights.sum() * columns[0] - by_level @ self.table


@dataclass(frozen=True, eq=False)
class EffectsTask(Task):
    fit: Fit
    cells: Cells
    changes: list[Change]
    which: str
    at: Array
    seed: int
    origin: Change | None

    def averages(self, problem: Problem, fit: Fit) -> Array:
        g, target = Transformation(problem, fit, self.cells), (self.which, self.at)
        index, error_scale = problem.index(fit), problem.likelihood.error_scales(fit)
        if self.origin is not None:
            shift, widening = self.origin.moves(fit, self.origin.step)
            index, error_scale = index + shift, error_scale * np.exp(widening)
        slope = g.slope(index, error_scale, *target)
        scale_slope = g.scale_slope(index, error_scale, *target) if len(fit.error_scale) else 0.0

        def after(moves: tuple[Array, Array | float]) -> Array:
            return g.predict(index + moves[0], error_scale * np.exp(moves[1]), *target)

        def by_row(change: Change) -> Array:
            moves = change.moves(fit, change.step)
            if change.start is None:
                return slope * moves[0] + scale_slope * moves[1]
            return after(moves) - after(change.moves(fit, change.start))

        nothing = 0 * (problem.weights @ slope)  # NaN where the target is not identified.
        effects = [problem.weights @ by_row(c) if c.matters else nothing for c in self.changes]
        return np.array(effects) * (problem.bias_factor if self.which == "linear" else 1)

    def resample(self, generator: np.random.Generator) -> Array:
        """Unless there are clusters, a panel's units go whole, which keeps its bias as it is."""
        problem, absorption = self.problem, self.problem.design.absorption
        if absorption is None or problem.covariance.n_clusters or absorption.sizes.max() < 30:
            return problem.covariance.resample(generator)
        units = absorption.codes[:, absorption.sizes.argmax()]
        return problem.weights * generator.exponential(size=absorption.sizes.max())[units]


def bootstrap(task: EffectsTask, replications: int, workers: Workers) -> Array:
    """Return the effects, a row for each resample: NaN where its fit failed."""
    batches = in_batches(range(replications), 10)
    return np.array(workers.map(_replicate, task, batches, "resamples"))


def _replicate(task: EffectsTask, replications: Sequence[int]) -> list[Array]:
    whole, effects = task.problem.with_fast_solver(), []
    for replication in replications:
        generator = np.random.default_rng([task.seed, replication])
        problem = whole.reweighted(task.resample(generator))
        start = problem.likelihood.restart(task.fit, whole.weights, problem.weights)
        try:
            fit = refit(problem, task.fit.columns, start)
        except ValueError:  # The equations of the absorbed effects did not converge.
            effects.append(np.full(len(task.changes), np.nan))
            continue
        effects.append(task.averages(problem, fit) * (1 if fit.converged else np.nan))
    return effects
