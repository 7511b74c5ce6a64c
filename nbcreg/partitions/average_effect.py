"""The average effect of a 0/1 treatment on the mean, from sums over partitions.

The estimator is that of `effects.treatment.doubly_robust`. With a probit model for the propensity
score e(x) and the Box-Cox model's mean m(x, a), both on the formula's columns as they are, each arm
a has a regression of y on z = (1, x, m(x, a)), weighted by 1 / P(a | x). Write

    G = Σ w z z' and b = G⁻¹ Σ w z y   over the arm's rows, whose weights w sum to 1,
    μ = Σ t z'b                        over the target rows, whose weights t sum to 1.

The effect is μ₁ − μ₀. A row's influence on μ is w (z'G⁻¹ Σ t z) r + t (z'b − μ), where r is its
residual, enlarged for its leverage (Wooldridge, 2010, section 21.3). After the two fits that takes
three passes: for the range of z in each arm, for the regressions, and for the variance.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._support.checks import check_choice
from .._support.dask_data import refusal
from .._support.tolerances import ROUNDING, TINY
from .._support.typing import Array
from .._support.warnings import Notes
from ..covariance.clusters import ONE_CLUSTER, cluster_degrees
from ..covariance.sampling_error import SamplingError
from ..covariance.sandwich import Undetermined
from ..covariance.small_samples import small_sample_warnings
from ..covariance.weighted_sums import rule_from_sums
from ..distribution.transformation import Transformation
from ..effects.descriptions import About, Key
from ..effects.effect_table import UNBOUNDED
from ..effects.estimands import Mean
from ..effects.regression import LEAST_RESIDUAL_SHARE
from ..effects.treatment.adjustment_set import ROWS_PER_CONTROL
from ..effects.treatment.assignment import variable_name
from ..effects.treatment.identification_step import DESIGNS
from ..effects.treatment.overlap import overlap_warnings, with_earlier_names
from ..effects.treatment.propensity import Propensity
from ..effects.treatment.treatment_effect import Details, TreatmentEffect
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.fit import Fit, joined, without
from ..estimation.likelihoods import Composite
from ..estimation.links import PROBIT
from ..estimation.problem import refit
from ..report.tables import Grid
from .cluster_sums import SummedCluster
from .loss_sums import Block
from .partitioned_fit import PartitionedFit, transformation_of
from .reading import Reader
from .source import Partition
from .summed_problem import SummedProblem
from .totals import ByLabel, Range

# A propensity model that has not converged in this many steps is taken to be separated.
_MOST_STEPS = 15


@dataclass(frozen=True, eq=False)
class _Treatment:
    """A variable with two `levels`, whose dummy is the design's column `main`.

    `columns` are all that it enters, so they include any interactions.
    """

    name: str
    levels: list[Any]
    main: int
    columns: Array

    @classmethod
    def of(cls, fitted: PartitionedFit, variable: Any) -> "_Treatment":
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
class _Models:
    """The nuisance models, which give each row its regressors and its weights.

    The `outcome` fit and its `g` are None if that fit did not converge. `propensity` is None until
    it has been fitted, and `shares` are the arms' shares of the weight.
    """

    treatment: _Treatment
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


def _ranges(models: _Models, block: Block) -> tuple[Range, Range]:
    """Return the range of the regressors in each arm's own rows."""
    z, arms = models.regressors(block), models.arms(block)
    return Range.of(z[0, arms == 0]), Range.of(z[1, arms == 1])


class _ArmSums(NamedTuple):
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


def _arm_sums(models: _Models, ranges: tuple[Range, Range], block: Block) -> tuple[_ArmSums, ...]:
    regressors, scores, counts = models.regressors(block), models.scores(block), _counts(block)
    by_arm, target = models.weights(block)
    sums = []
    for arm, (z, weights, limits) in enumerate(zip(regressors, by_arm, ranges, strict=True)):
        held = np.clip(z, limits.least, limits.greatest)
        weighted = z.T * weights
        sums.append(
            _ArmSums(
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


class _Regression(NamedTuple):
    """One arm's regression: G⁻¹ and G⁻¹ (Σ w² z z') G⁻¹, its slopes b, G⁻¹ Σ t z, and μ."""

    inverse: Array
    spread: Array
    slopes: Array
    balancing: Array
    mean: float
    limits: Range

    @classmethod
    def of(cls, sums: _ArmSums, limits: Range) -> "_Regression":
        sizes = np.sqrt(np.maximum(sums.gram.diagonal(), TINY))
        scaled = sums.gram / sizes / sizes[:, None]
        inverse = np.linalg.pinv(scaled, ROUNDING, hermitian=True) / sizes / sizes[:, None]
        slopes = inverse @ sums.with_response
        spread = inverse @ sums.square_gram @ inverse
        mean = float(sums.target @ slopes + sums.beyond)
        return cls(inverse, spread, slopes, inverse @ sums.target, mean, limits)


def _by_row(models: _Models, regressions: list[_Regression], block: Block) -> Array:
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
        residuals /= np.sqrt(np.maximum(kept, LEAST_RESIDUAL_SHARE))
        held = np.clip(z, fit.limits.least, fit.limits.greatest)
        predictions = held @ fit.slopes + z[:, -1] - held[:, -1]
        outcome_weights = sign * weights * (z @ fit.balancing)
        influence = outcome_weights * residuals + sign * target * (predictions - fit.mean)
        result += [influence, outcome_weights, residuals]
    return result


def _row_sums(models: _Models, regressions: list[_Regression], block: Block) -> tuple[Any, ...]:
    """Return the sums for the variance of independent rows, and for the rule for few of them."""
    influence, weights, residuals = _by_row(models, regressions, block)
    counts = _counts(block)
    sides = np.maximum([weights, -weights], 0)
    shares = weights**2 / counts
    return (
        influence @ (influence / counts),
        np.array([shares.sum(), shares @ (shares / counts)]),
        np.array([sides.sum(axis=1), (sides**2 / counts).sum(axis=1)]),
        np.array([residuals**2, residuals**4]) @ block.design.weights,
    )


def _cluster_values(models: _Models, regressions: list[_Regression], block: Block) -> Array:
    influence, weights, _ = _by_row(models, regressions, block)
    return np.column_stack([influence, weights**2 / _counts(block)])


def _of_clusters(found: ByLabel) -> tuple[Any, ...]:
    influence, shares = found.sums.T
    return influence @ influence, shares.sum(), shares @ shares, Range.of(shares)


class _ErrorOfEffect(SamplingError):
    """The effect's sampling error, from the last pass."""

    def __init__(self, problem: SummedProblem, models: _Models, fits: list[_Regression]) -> None:
        super().__init__(problem, n_columns=1)
        self._floor = 0.0
        if isinstance(problem.covariance, SummedCluster):
            values = partial(_cluster_values, models, fits)
            self._squares, total, squares, shares = problem.covariance.total(
                values, 2, _of_clusters
            )
            on_one = shares.greatest > ONE_CLUSTER * total
            self._reference = cluster_degrees(1, squares / total**2, on_one)
            return
        sums = problem.summed_rows.total(partial(_row_sums, models, fits))
        self._squares, (total, squares), sides, (variance, fourth_moment) = sums
        self._reference, self._floor = rule_from_sums(
            rows=total**2 / squares,
            smaller_side=(sides[0] ** 2 / sides[1]).min(),
            n_used=problem.nobs,
            pooled_variance=variance * total,
            kurtosis=fourth_moment / max(variance**2, TINY),
        )

    def _variance(self) -> Array:
        return np.array([[self.problem.nobs * self._squares]])

    def _degrees(self) -> list[DegreesOfFreedom]:
        return [self._reference]

    def _repaired(self, i: int, variance: float) -> float:
        return max(variance, self.problem.nobs * self._floor)

    def _factor(self) -> float:
        return self.problem.covariance.factor_for_means


def _no_overlap(treatment: _Treatment, reason: str) -> ValueError:
    return refusal(
        f"An effect without overlap ({reason} {treatment.name!r})",
        "Leave out the rows that have no like in the other arm, write any product with the "
        "treatment in the formula",
    )


def _outcome_model(fitted: PartitionedFit, treatment: _Treatment, on_treated: bool) -> _Models:
    """Fit the model of the response on all columns, without a penalty."""
    problem, design = fitted.problem, fitted.problem.design
    assert fitted.values is not None
    controls = without(np.flatnonzero(design.usable), treatment.columns)
    controls = controls[design.independent(controls)]
    columns = joined(controls, np.array([treatment.main]), treatment.columns)
    is_independent = design.independent(columns) & design.usable[columns]
    if not is_independent[len(controls)]:
        raise _no_overlap(treatment, "the controls determine")
    fit = refit(problem, columns[is_independent], fitted.fit)
    share = design.center[treatment.main]
    return _Models(
        treatment,
        problem.summed_rows.maker.reader,
        controls,
        fit if fit.converged else None,
        transformation_of(problem, fit, fitted.values) if fit.converged else None,
        np.array([1 - share, share]),
        on_treated,
    )


def _propensity_model(fitted: PartitionedFit, models: _Models) -> Fit:
    """Fit the probit model of the treatment on the controls, unless they separate the arms."""
    problem, rows, controls = fitted.problem, fitted.problem.summed_rows, models.controls
    likelihood = Composite(np.zeros(len(problem.weights)), np.ones(1), np.ones(1))
    maker = replace(rows.maker, likelihood=likelihood, response_column=models.treatment.main)
    problem = replace(
        problem,
        likelihood=likelihood,
        offset=None,
        options=replace(problem.options, maxiter=_MOST_STEPS),
        data=replace(rows, maker=maker),
    )
    start = Fit(controls, np.zeros(len(controls)), PROBIT.quantile(models.shares[:1]), math.nan, 0)
    fit = refit(problem, controls, start)
    if not fit.converged or Undetermined.at(problem, fit, problem.information(fit)).flags.any():
        names = fitted.dataset.quote(fit.leading_columns)
        raise _no_overlap(models.treatment, f"{names} in some rows determine")
    return fit


def _overlap_table(treatment: _Treatment, by_arm: tuple[_ArmSums, ...]) -> pd.DataFrame:
    """Return the table of `overlap.overlap_table`."""
    rows = {
        f"{treatment.name} = {level}": {
            "rows": int(sums.rows),
            "effective": round(sums.gram[0, 0] ** 2 / sums.square_gram[0, 0]),
            "min. propensity": sums.scores.least,
            "max. propensity": sums.scores.greatest,
            "share of weights capped": sums.capped,
        }
        for level, sums in zip(treatment.levels, by_arm, strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def average_effect(
    fitted: PartitionedFit, variable: Any, which: str, on: str, design: str, **others: Any
) -> TreatmentEffect:
    """Carry out `treatment_effect` for a fit of Dask data. The `others` must not be given."""
    check_choice("on", on, ["all", "treated"])
    check_choice("design", design, DESIGNS)
    refused = [
        f"{name}=" for name, value in others.items() if value is not None and value is not False
    ]
    refused += [f"which={which!r}"] * (which != "mean") + ["design='additive'"] * (
        design == "additive"
    )
    if refused:
        raise refusal(f"treatment_effect() with {' and '.join(refused)}")
    problem, dataset = fitted.problem, fitted.dataset
    if dataset.response.labels is not None:
        raise refusal(
            f"An effect on {dataset.response.name!r}, which holds labels,",
            "Give the labels numbers",
        )
    treatment = _Treatment.of(fitted, variable)
    with fitted.showing_progress():
        models = _outcome_model(fitted, treatment, on == "treated")
        ranges = problem.summed_rows.total(partial(_ranges, models))
        is_fixed = np.any([each.least == each.greatest for each in ranges], axis=0)[1:-1]
        if is_fixed.any():
            names = dataset.quote(models.controls[is_fixed])
            raise _no_overlap(treatment, f"{names} never vary in one arm of")
        models = replace(models, propensity=_propensity_model(fitted, models))
        by_arm = problem.summed_rows.total(partial(_arm_sums, models, ranges))
        overlap = _overlap_table(treatment, by_arm)
        if overlap.effective.min() < ROWS_PER_CONTROL * (len(models.controls) + 1):
            raise refusal(
                f"An arm of {overlap.effective.min()} effective rows for {len(models.controls)} "
                "controls",
                "Use fewer controls",
            )
        regressions = list(map(_Regression.of, by_arm, ranges))
        error = _ErrorOfEffect(problem, models, regressions)
    estimates = error.estimates(np.array([regressions[1].mean - regressions[0].mean]))
    return _result(fitted, models, estimates, overlap)


def _result(
    fitted: PartitionedFit, models: _Models, estimates: Any, overlap: Any
) -> TreatmentEffect:
    """Return the table of the one effect, and issue its warnings."""
    treatment, response = models.treatment, fitted.dataset.response
    over = (
        "the treated rows (the ATT)"
        if models.on_treated
        else "all rows (the average treatment effect)"
    )
    estimand = f"The effect of {treatment.name!r} on the mean of {response.name!r} over {over}."
    notes = Notes([f"Estimand: {estimand}"])
    notes.add(
        "Identified by overlap: rows with like controls occur in every arm. Assumed: given the "
        f"controls, {treatment.name!r} is as good as randomly assigned. The estimate is doubly "
        "robust, so the model for the response need not be right.",
        "On Dask data both models take the formula's columns as they are, with no splines or "
        "products added.",
        *overlap_warnings(
            overlap, ["on='treated'"] * (not models.on_treated) + ["leaving them out"]
        ),
        *small_sample_warnings([treatment.label], estimates.degrees, fitted.problem),
    )
    notes.issue()
    settings: dict[str, object] = {
        "Effect on": "mean",
        "Averaged over": "the treated" if models.on_treated else "all rows",
        "Units": "the response's",
        "Controls": len(models.controls),
    }
    about = replace(About.of(fitted, settings, notes.sentences), grids=[Grid.of_frame(overlap)])
    if fitted.problem.covariance.independent_rows:
        about = replace(about, cov_type="robust")
    bounds = (-1.0, 1.0) if fitted.g.cells.low.tolist() == [0, 1] else UNBOUNDED
    details = Details(design="overlap", estimand=estimand, overlap=with_earlier_names(overlap))
    return TreatmentEffect(estimates, [Key(treatment.label)], about, {}, bounds, details)
