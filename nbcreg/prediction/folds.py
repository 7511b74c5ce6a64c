"""Cross-validation of a whole fit: each fold selects, estimates and finds g anew."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from .._support.parallel import Workers
from .._support.typing import Array
from ..controls.expansions import Expansion
from ..controls.forms import Controls
from ..distribution.transformation import Transformation
from ..effects.row_subsets import subproblem
from ..estimation.cells import Cells
from ..estimation.full import Full
from ..estimation.likelihoods import Composite, Likelihood
from ..estimation.problem import Problem, Task
from ..estimation.thresholds import threshold_levels
from ..fitting.fitted import Fitted
from .fitted_range import open_ends


@dataclass(frozen=True, eq=False)
class FoldModel:
    """A fit on all rows but one fold's. Its index is Σ slopesⱼ (xⱼ − centersⱼ) over `columns`.

    Columns from `n_given` on are those that the `expansion` derives.
    """

    g: Transformation
    columns: Array
    centers: Array
    slopes: Array
    n_given: int
    expansion: Expansion | None

    @property
    def inputs(self) -> Array:
        """The design's columns that a prediction reads."""
        given = self.columns[self.columns < self.n_given]
        return (
            np.sort(given) if self.expansion is None else np.union1d(given, self.expansion.inputs)
        )

    def index(self, values: Array, known: Array) -> Array:
        """Return the index of rows with these (m, k) `values` in the sorted columns `known`."""
        is_given = self.columns < self.n_given
        index = values[:, np.searchsorted(known, self.columns[is_given])] @ self.slopes[is_given]
        if self.expansion is not None and not is_given.all():
            inputs = values[:, np.searchsorted(known, self.expansion.inputs)]
            derived = self.expansion.of_columns(inputs, self.columns[~is_given] - self.n_given)
            index += derived @ self.slopes[~is_given]
        return index - self.centers @ self.slopes


@dataclass(frozen=True, eq=False)
class Fold:
    """A fold's model, with the sorted residuals ĝ(y) − x'β̂ of the rows that it did not see.

    `weights` are those rows' shares of the whole sample.
    """

    model: FoldModel
    residuals: Array
    weights: Array
    converged: bool


@dataclass(frozen=True, eq=False)
class _FoldTask(Task):
    """`held_out` is the share of each row that each fold holds out, of shape (folds, n).

    `bounds` are the lowest and highest response to which each fold's ĝ is continued.
    """

    controls: Controls
    response: Array
    held_out: Array
    bounds: tuple[float | None, float | None]


_FOLDS: "WeakKeyDictionary[Fitted, list[Fold]]" = WeakKeyDictionary()


def cross_validate(fitted: Fitted, workers: Workers) -> list[Fold]:
    """Return the folds of a fit, which are computed once. Clusters are never split."""
    if fitted not in _FOLDS:
        if refusal := unsupported_option(fitted):
            raise ValueError(refusal)
        problem = fitted.controls.problem
        held_out = _held_out_shares(problem)
        response = fitted.dataset.response.values
        task = _FoldTask(problem, fitted.controls, response, held_out, _bounds(fitted))
        batches = [[fold] for fold in range(len(held_out))]
        _FOLDS[fitted] = workers.map(_fit_folds, task, batches, "folds")
    return _FOLDS[fitted]


def unsupported_option(fitted: Fitted) -> str | None:
    """Return why a fit cannot have conformal intervals, or None if it can."""
    dataset = fitted.dataset
    options = fitted.problem.options
    reasons = {
        "absorb= (or effects after a bar)": (
            dataset.absorbed is not None,
            "a held-out row may have no fitted effect. Write the factor as C(...)",
        ),
        "scale=": (dataset.error_scale is not None, "its folds share one error. Leave out scale="),
        "a censored response": (
            not dataset.cells.are_exact,
            "a censored row has no residual. Use method='model'",
        ),
        "cov_type='HAC'": (
            options.cov_type == "HAC",
            "rows of a time series are not exchangeable. Use method='model'",
        ),
        "two-way clusters": (
            options.groups is not None and options.groups.ndim == 2,
            "no folds keep both kinds whole. Cluster one way",
        ),
        "controls= a regressor": (
            options.controls == "regressor",
            "its predictions exist only for the fitted rows. Use controls='flexible'",
        ),
    }
    for option, (is_used, reason) in reasons.items():
        if is_used:
            return f"method='conformal' and {option} cannot go together: {reason}."
    return None


def exchangeable_units(problem: Problem) -> tuple[float, str]:
    """Return the number and the name of the units that are exchangeable with a new one.

    Rows with unequal weights, and clusters of unequal size, count as Kish's effective number.
    """
    if (groups := problem.options.groups) is None:
        return problem.rows.effective_nobs, "rows"
    shares = np.bincount(groups, problem.weights)
    return float(1 / (shares @ shares)), "clusters"


def _bounds(fitted: Fitted) -> tuple[float | None, float | None]:
    """Return how far a new response may lie beyond the fitted ones. It keeps their sign."""
    response = fitted.dataset.response
    below, above = open_ends(fitted.transformation) if response.labels is None else (False, False)
    lowest = 0.0 if response.values.min() >= 0 else -np.inf
    highest = 0.0 if response.values.max() <= 0 else np.inf
    return lowest if below else None, highest if above else None


def _held_out_shares(problem: Problem) -> Array:
    """Return the share of each row that each fold holds out, as an array (folds, n).

    A share is 0 or 1, except that the observations behind a frequency weight go each to its own
    fold, as they would if they were rows.
    """
    options, counts = problem.options, problem.rows.counts
    if counts is None or options.groups is not None:
        fold_of_row = _assign_folds(problem)
        return fold_of_row == np.arange(fold_of_row.max() + 1)[:, None]
    n_folds = min(options.folds, problem.nobs)
    generator = np.random.default_rng(options.seed)
    held_out = generator.multinomial(counts.astype(np.int64), np.full(n_folds, 1 / n_folds)).T
    return held_out[held_out.any(axis=1)] / counts


def _assign_folds(problem: Problem) -> Array:
    """Return each row's fold, by a seeded shuffle of the rows or of whole clusters."""
    options = problem.options
    units = np.arange(len(problem.weights)) if options.groups is None else options.groups
    fold_of_unit = np.random.default_rng(options.seed).permutation(units.max() + 1) % options.folds
    if units.max() < 2:
        raise ValueError("method='conformal' needs at least three clusters. Use method='model'.")
    return fold_of_unit[units]


def _fit_folds(task: _FoldTask, folds: Sequence[int]) -> list[Fold]:
    return [_fit_fold(task, task.held_out[fold]) for fold in folds]


def _fit_fold(task: _FoldTask, held_out: Array) -> Fold:
    """Repeat the whole fit without the held-out rows, and take those rows' residuals."""
    whole = task.problem
    is_held_out, rows = held_out > 0, held_out < 1
    y = task.response[rows]
    if not np.ptp(y):
        raise ValueError(
            "method='conformal' needs a response that varies outside each fold, and all but a few "
            "rows have one value. Use method='model'."
        )
    cells = Cells.of_values(y)
    matrix = task.controls.matrix.take(rows)
    likelihood = _likelihood_of_rows(whole.likelihood, y, cells)
    known = whole.rows.subset(rows)
    if known.counts is not None:
        counts = np.round(known.counts * (1 - held_out[rows]))
        known = replace(known, counts=counts, weights=counts / counts.sum())
    problem = subproblem(replace(whole, threads=None), rows, known, matrix, likelihood)
    controls = replace(task.controls, problem=problem, matrix=matrix, cells=cells)
    problem, reported, expansion = controls.fit()

    fit = reported.fit
    model = FoldModel(
        Transformation(problem, fit, cells).continued(*task.bounds),
        fit.columns,
        problem.design.center[fit.columns],
        fit.slopes / problem.design.scale[fit.columns],
        matrix.shape[1],
        expansion,
    )
    index = model.index(task.controls.matrix[is_held_out, model.inputs], model.inputs)
    if whole.offset is not None:
        index += whole.offset[is_held_out]
    residuals = model.g.forward(task.response[is_held_out]) - index
    order = np.argsort(residuals)
    weights = (whole.weights * held_out)[is_held_out]
    return Fold(model, residuals[order], weights[order], fit.converged)


def _likelihood_of_rows(whole: Likelihood, y: Array, cells: Cells) -> Likelihood:
    """Return the model's likelihood for some rows, without thresholds that no longer split them."""
    if not isinstance(whole, Composite):
        return Full(cells, whole.link)
    rows_at_level = np.bincount(
        threshold_levels(y, whole.thresholds), minlength=len(whole.thresholds) + 1
    )
    rows_below = np.cumsum(rows_at_level)[:-1]
    splits = (rows_at_level[:-1] > 0) & (rows_below < len(y))
    if not splits.any():
        return Full(cells, whole.link)
    thresholds = whole.thresholds[splits]
    weights = whole.threshold_weights[splits] / whole.threshold_weights[splits].sum()
    return Composite(threshold_levels(y, thresholds) * 1.0, thresholds, weights, link=whole.link)
