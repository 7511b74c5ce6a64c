"""The sums over partitions from which the effect of a 0/1 treatment on the mean follows.

The estimator is that of `effects.treatment.doubly_robust`. With a probit model for the propensity
score e(x) and the Box-Cox model's mean m(x, a), both on the formula's columns as they are, each arm
a has a regression of y on z = (1, x, m(x, a)), weighted by 1 / P(a | x). Write

    G = Σ w z z' and b = G⁻¹ Σ w z y   over the arm's rows, whose weights w sum to 1,
    μ = Σ t z'b                        over the target rows, whose weights t sum to 1.

The effect is μ₁ − μ₀. A row's influence on μ is w (z'G⁻¹ Σ t z) r + t (z'b − μ), where r is its
residual, enlarged for its leverage (Wooldridge, 2010, section 21.3). After the two fits that takes
three passes: for the range of z in each arm, for the regressions, and for the variance.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.dask_data import refusal
from .._support.tolerances import HALF_THE_DIGITS, NEGLIGIBLE, ROUNDING, TINY
from .._support.typing import Array
from ..covariance.clusters import ONE_CLUSTER, cluster_degrees
from ..covariance.sampling_error import SamplingError
from ..covariance.weighted_sums import rule_from_sums
from ..distribution.transformation import Transformation
from ..effects.estimands import Mean
from ..effects.regression import LEAST_VARIANCE_KEPT, MOST_INFLATION
from ..effects.treatment.assignment import variable_name
from ..effects.treatment.propensity import Propensity
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.fit import Fit
from ..estimation.links import PROBIT
from .cluster_sums import SummedCluster
from .loss_sums import Block
from .partitioned_fit import PartitionedFit
from .reading import Reader
from .source import Partition
from .summed_problem import SummedProblem
from .totals import ByLabel, Range


@dataclass(frozen=True, eq=False)
class Treatment:
    """A variable with two `levels`, whose dummy is the design's column `main`.

    `columns` are all that it enters, so they include any interactions.
    """

    name: str
    levels: list[Any]
    main: int
    columns: Array

    @classmethod
    def of(cls, fitted: PartitionedFit, variable: Any) -> "Treatment":
        """Read the user's argument, and refuse any variable but one with two levels."""
        dataset, design, rows = fitted.dataset, fitted.problem.design, fitted.problem.summed_rows
        name = variable_name(dataset, variable, "variable")
        columns_of = dataset.variable_columns()
        of_others = {j for other in columns_of if other != name for j in columns_of[other]}
        own = [j for j in columns_of.get(name, []) if j not in of_others]
        j = own[0] if own else 0
        is_dummy = (
            len(own) == 1
            and (rows.least[j], rows.greatest[j]) == (0, 1)
            and abs(design.scale[j] ** 2 / design.center[j] - 1 + design.center[j]) < ROUNDING
        )
        coding = dataset.factor_coding(own) if is_dummy else None
        is_plain = dataset.names[j] == name or dataset.names[j].startswith((f"{name}[", "C(", "Q("))
        if not (is_dummy and is_plain) or (coding is not None and len(coding[0]) != 2):
            raise refusal(f"The effect of {name!r}, which is not a 0/1 treatment,")
        levels = [0, 1] if coding is None else coding[0]
        if coding is not None and coding[1][0, 0]:
            levels = levels[::-1]
        return cls(name, levels, j, np.array(columns_of[name], np.intp))

    @property
    def label(self) -> str:
        return self.name if self.levels == [0, 1] else f"{self.name}[T.{self.levels[1]}]"

    def columns_in(self, arm: int, reader: Reader, block: Block) -> Array:
        """Return the treatment's columns, were all of a block's rows in this arm."""
        rows = block.rows
        if len(self.columns) == 1:
            return np.full((len(rows.response), 1), float(arm))
        frame = rows.partition.frame.iloc[rows.positions]
        level = pd.Series(self.levels[arm], frame.index).astype(frame[self.name].dtype)
        moved = Partition(frame.assign(**{self.name: level.array}), rows.partition.number)
        return np.vstack([each.matrix[:, self.columns] for each in reader.blocks(moved)])


@dataclass(frozen=True, eq=False)
class Models:
    """The nuisance models, which give each row its regressors and its weights.

    The `outcome` fit and its `g` are None if that fit did not converge. `propensity` is None until
    it has been fitted, and `shares` are the arms' shares of the weight.
    """

    treatment: Treatment
    reader: Reader
    controls: Array
    outcome: Fit | None
    g: Transformation | None
    shares: Array
    on_treated: bool
    propensity: Fit | None = None

    def arms(self, block: Block) -> Array:
        return block.rows.matrix[:, self.treatment.main].astype(np.intp)

    def regressors(self, block: Block) -> Array:
        """Return z for each row and each arm, as an array (2, n, k + 2)."""
        design, columns = block.design, self.treatment.columns
        z = np.zeros((2, len(design.weights), len(self.controls) + 2))
        z[..., 0] = 1
        z[..., 1:-1] = design.standardized(self.controls)
        if self.outcome is not None and self.g is not None:
            index = block.index(self.outcome.columns, self.outcome.slopes)
            slopes = self.outcome.slopes_of(columns) / design.scale[columns]
            for arm in (0, 1):
                change = (
                    self.treatment.columns_in(arm, self.reader, block) - design.matrix[:, columns]
                )
                z[arm, :, -1] = Mean().value(self.g, index + change @ slopes, 1.0)
        return z

    def scores(self, block: Block) -> Propensity:
        """Return the rows' propensity scores."""
        fit = self.propensity
        assert fit is not None
        treated = PROBIT.sf(
            fit.cutpoints[0] - block.design.standard.combine(fit.columns, fit.slopes)
        )
        return Propensity(np.array([1 - treated, treated]) + ROUNDING**2, self.shares)

    def weights(self, block: Block) -> tuple[Array, Array]:
        """Return each arm's inverse-propensity weights (2, n), and the target's weights (n,)."""
        scores, arms, weights = self.scores(block), self.arms(block), block.design.weights
        target = 1 if self.on_treated else None
        by_arm = np.array([weights * (arms == arm) * scores.weights(arm, target) for arm in (0, 1)])
        return by_arm, weights * arms / self.shares[1] if self.on_treated else weights


def _counts(block: Block) -> Array:
    return np.ones(len(block.design.weights)) if block.rows.counts is None else block.rows.counts


def arm_ranges(models: Models, block: Block) -> tuple[Range, Range]:
    """Return the range of the regressors in each arm's own rows."""
    z, arms = models.regressors(block), models.arms(block)
    return Range.of(z[0, arms == 0]), Range.of(z[1, arms == 1])


class ArmSums(NamedTuple):
    """The sums of one arm's regression, for its weights w as they are before they sum to 1.

    `target` is Σ t z, with z held to its range in the arm. `beyond` is the mean of what that takes
    from the model's prediction, which stands in for the regression there.
    """

    gram: Array
    square_gram: Array
    with_response: Array
    target: Array
    beyond: float
    rows: Any
    capped: Any
    scores: Range


def arm_sums(models: Models, ranges: tuple[Range, Range], block: Block) -> tuple[ArmSums, ...]:
    regressors, scores, counts = models.regressors(block), models.scores(block), _counts(block)
    by_arm, target = models.weights(block)
    sums = []
    for arm, (z, weights, limits) in enumerate(zip(regressors, by_arm, ranges, strict=True)):
        held = np.clip(z, limits.least, limits.greatest)
        weighted = z.T * weights
        sums.append(
            ArmSums(
                weighted @ z,
                (weighted * (weights / counts)) @ z,
                weighted @ block.rows.response,
                target @ held,
                target @ (z[:, -1] - held[:, -1]),
                counts @ (weights > 0),
                target @ scores.is_capped(arm, 1 if models.on_treated else None),
                Range.of(scores.scores[arm]),
            )
        )
    return tuple(sums)


def _inverse(gram: Array) -> Array:
    """Return the pseudoinverse of a Gram matrix, whatever the units of its columns."""
    sizes = np.sqrt(np.maximum(gram.diagonal(), TINY))
    scaled = gram / sizes / sizes[:, None]
    return np.linalg.pinv(scaled, ROUNDING, hermitian=True) / sizes / sizes[:, None]


def _prediction_is_usable(sums: ArmSums) -> bool:
    """Return whether the model's prediction may be a regressor, by the rule of `Regression`.

    It may not if the controls all but explain it in the arm, so that it is extrapolated wildly.
    """
    gram, target = sums.gram / sums.gram[0, 0], sums.target
    inverse = _inverse(gram[:-1, :-1])
    loadings = inverse @ gram[:-1, -1]
    unexplained = gram[-1, -1] - gram[-1, :-1] @ loadings
    imbalance = target[-1] - target[:-1] @ loadings
    variance_so_far = max(target[:-1] @ inverse @ target[:-1], 1)
    least = HALF_THE_DIGITS * (gram[-1, -1] - gram[0, -1] ** 2) + NEGLIGIBLE * gram[-1, -1]
    return bool(unexplained > max(imbalance**2 / (MOST_INFLATION * variance_so_far), least))


class ArmRegression(NamedTuple):
    """One arm's regression: G⁻¹ and G⁻¹ (Σ w² z z') G⁻¹, its slopes b, G⁻¹ Σ t z, and μ."""

    inverse: Array
    spread: Array
    slopes: Array
    balancing: Array
    mean: float
    limits: Range

    @classmethod
    def of(cls, sums: ArmSums, limits: Range) -> "ArmRegression":
        inverse = _inverse(sums.gram)
        if not _prediction_is_usable(sums):
            inverse = np.pad(_inverse(sums.gram[:-1, :-1]), (0, 1))
        slopes = inverse @ sums.with_response
        spread = inverse @ sums.square_gram @ inverse
        mean = float(sums.target @ slopes + sums.beyond)
        return cls(inverse, spread, slopes, inverse @ sums.target, mean, limits)


def _by_row(models: Models, regressions: list[ArmRegression], block: Block) -> Array:
    """Return each row's influence on the effect, its outcome's weight and its residual, (3, n)."""
    by_arm, target = models.weights(block)
    result = np.zeros((3, len(target)))
    for sign, z, weights, fit in zip(
        (-1, 1), models.regressors(block), by_arm, regressions, strict=True
    ):
        single = weights / _counts(block)
        # This is Var(residual) / Var(error) = 1 − 2 Hᵢᵢ + Σⱼ Hᵢⱼ², for the hat matrix H.
        kept = 1 + np.einsum(
            "ij,ij->i", z @ fit.spread - 2 * single[:, None] * (z @ fit.inverse), z
        )
        residuals = (block.rows.response - z @ fit.slopes) * (weights > 0)
        residuals /= np.sqrt(np.maximum(kept, LEAST_VARIANCE_KEPT))
        held = np.clip(z, fit.limits.least, fit.limits.greatest)
        predictions = held @ fit.slopes + z[:, -1] - held[:, -1]
        outcome_weights = sign * weights * (z @ fit.balancing)
        influence = outcome_weights * residuals + sign * target * (predictions - fit.mean)
        result += [influence, outcome_weights, residuals]
    return result


def _influence_powers(influence: Array, counts: Array) -> Array:
    """Return the sums of squared and of fourth powers of each row's observations, (n, 2)."""
    squares = influence**2 / counts
    return np.column_stack([squares, squares**2 / counts])


def _row_sums(models: Models, regressions: list[ArmRegression], block: Block) -> tuple[Any, ...]:
    """Return the sums for the variance of independent rows, and for the rule for few of them."""
    influence, weights, residuals = _by_row(models, regressions, block)
    counts = _counts(block)
    sides = np.maximum([weights, -weights], 0)
    shares = weights**2 / counts
    return (
        _influence_powers(influence, counts).sum(axis=0),
        np.array([shares.sum(), shares @ (shares / counts)]),
        np.array([sides.sum(axis=1), (sides**2 / counts).sum(axis=1)]),
        np.array([residuals**2, residuals**4]) @ block.design.weights,
    )


def _cluster_values(models: Models, regressions: list[ArmRegression], block: Block) -> Array:
    influence, weights, _ = _by_row(models, regressions, block)
    counts = _counts(block)
    return np.column_stack([influence, weights**2 / counts, _influence_powers(influence, counts)])


def _of_clusters(found: ByLabel) -> tuple[Any, ...]:
    influence, shares = found.sums[:, :2].T
    powers = found.sums[:, 2:].sum(axis=0)
    return influence @ influence, shares.sum(), shares @ shares, Range.of(shares), powers


class ErrorOfEffect(SamplingError):
    """The effect's sampling error, from the last pass."""

    def __init__(self, problem: SummedProblem, models: Models, fits: list[ArmRegression]) -> None:
        super().__init__(problem, n_columns=1)
        self._floor = 0.0
        if isinstance(problem.covariance, SummedCluster):
            values = partial(_cluster_values, models, fits)
            self._squares, total, squares, shares, self._powers = problem.covariance.total(
                values, 4, _of_clusters
            )
            on_one = shares.greatest > ONE_CLUSTER * total
            self._reference = cluster_degrees(1, squares / total**2, on_one)
            return
        sums = problem.summed_rows.total(partial(_row_sums, models, fits))
        self._powers, (total, squares), sides, (variance, fourth_moment) = sums
        self._squares = self._powers[0]
        self._reference, self._floor = rule_from_sums(
            rows=total**2 / squares,
            smaller_side=(sides[0] ** 2 / sides[1]).min(),
            n_used=problem.nobs,
            pooled_variance=variance * total,
            kurtosis=fourth_moment / max(variance**2, TINY),
        )

    @property
    def rows_in_variance(self) -> float:
        """The effective number of rows that make up the variance."""
        squares, fourth_powers = self._powers
        return float(squares**2 / fourth_powers) if fourth_powers else np.inf

    def _variance(self) -> Array:
        return np.array([[self.problem.nobs * self._squares]])

    def _degrees(self) -> list[DegreesOfFreedom]:
        return [self._reference]

    def _repaired(self, i: int, variance: float) -> float:
        return max(variance, self.problem.nobs * self._floor)

    def _factor(self) -> float:
        return self.problem.covariance.factor_for_means
