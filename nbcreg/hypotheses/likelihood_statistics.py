"""The likelihood ratio, score and Wald statistics of Zhou and Zou, and their robust forms.

Write K for the Hessian of the mean loss, V for the variance of its gradient g, and φ for the
dispersion. A hat marks the free fit, and a tilde the constrained one.
"""

import math
from abc import abstractmethod
from dataclasses import replace
from operator import attrgetter
from typing import Any, ClassVar

import numpy as np

from .._support.tolerances import HALF_THE_DIGITS
from .._support.warnings import InferenceWarning, NbcregWarning, with_label
from ..covariance.few_rows import under_null
from ..covariance.null_distributions import critical_value, pvalue
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.problem import Problem
from .comparison import Comparison
from .evidence import Evidence, quadratic_form
from .statistic import Outcome, Statistic

# A test at 5% that is expected to reject more often than this is warned of.
_WORST_SIZE = 0.1


class LikelihoodStatistic(Statistic):
    """A statistic that is a formula in the `Evidence`, and so serves stacks of hypotheses too."""

    # Whether it is evaluated at the constrained fit.
    at_null_fit: ClassVar[bool] = False
    # For a statistic that does not exist when the estimate is unbounded, its counterpart that does.
    stand_in: ClassVar["LikelihoodStatistic | None"] = None

    @property
    def needs_finite_estimate(self) -> bool:
        return self.stand_in is not None

    @property
    def may_use_null_variance(self) -> bool:
        """Whether its weights can come from the constrained fit, as a Wald statistic's cannot."""
        return not (self.inverts_covariance or self.needs_finite_estimate)

    @abstractmethod
    def value(self, evidence: Evidence) -> Any:
        """Return the statistic, or an array of them for a stack."""

    def reference(self, problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
        """Return its degrees of freedom, given those of the estimate's variance."""
        return degrees

    def evaluate(self, comparison: Comparison) -> Outcome:
        """Return the statistic, which is NaN if it does not exist, with its null distribution.

        That is χ² if the statistic inverts the robust covariance, and otherwise Σ λⱼ χ²(1) with the
        weights of `Evidence.mixture_weights`. If the hypothesis rests on few rows, the weights are
        also taken at the constrained fit, and the larger p-value stands (see `few_rows`).
        """
        if self.stand_in is not None and comparison.is_unbounded_by_chance:
            return self.stand_in.evaluate(comparison)
        weights = comparison.mixture_weights
        degrees = self.reference(comparison.problem, comparison.degrees)
        exists = not math.isnan(weights[0])
        exists &= not (self.needs_finite_estimate and comparison.unbounded)
        if self.inverts_covariance:
            weights = np.ones(comparison.df)
            exists &= not comparison.too_few_clusters
            joint_df = comparison.problem.covariance.joint_df(comparison.df)
            if joint_df < degrees.df:
                degrees = DegreesOfFreedom(joint_df)
        value = max(float(self.value(comparison.evidence)), 0.0) if exists else math.nan
        warnings = comparison.warnings()
        if not comparison.pair.free.separated:
            warnings += self._warnings(comparison, degrees)
        outcome = Outcome(value, weights, degrees, warnings)
        needs_null = comparison.needs_null_variance or comparison.is_unbounded_by_chance
        if not (exists and self.may_use_null_variance and needs_null):
            return outcome
        degrees = under_null(comparison.problem, degrees)
        at_null = replace(outcome, weights=comparison.null_weights, degrees=degrees)
        # Without a finite estimate the first outcome has the constrained fit's variance too.
        return at_null if comparison.unbounded else max(at_null, outcome, key=attrgetter("pvalue"))

    def _warnings(self, comparison: Comparison, degrees: DegreesOfFreedom) -> list[NbcregWarning]:
        """Warn if χ² would reject too often, were the clusters' variance a Wishart matrix."""
        n_clusters = comparison.problem.covariance.n_clusters
        if not self.inverts_covariance or n_clusters is None or comparison.df < 2:
            return []
        is_hotelling = math.isfinite(degrees.df) and degrees.hotelling
        if comparison.too_few_clusters or math.isnan(degrees.df) or is_hotelling:
            return []
        ones = np.ones(comparison.df)
        size = pvalue(critical_value(0.05, ones, degrees), ones, DegreesOfFreedom(n_clusters - 1))
        if size <= _WORST_SIZE:
            return []
        warning = InferenceWarning(
            "The clusters are few for so many restrictions, so this Wald or score test rejects "
            "too often. Use linear_hypothesis(method='lr'), or test fewer restrictions."
        )
        return [with_label(warning, "many restrictions for the clusters")]


class LikelihoodRatio(LikelihoodStatistic):
    """2n (loss(β̃) − loss(β̂)) / φ. It can be negative if the two fits selected differently."""

    name = "lr"

    def value(self, evidence: Evidence) -> Any:
        return evidence.nobs * (2 * evidence.gain) / evidence.dispersion

    def _warnings(self, comparison: Comparison, degrees: DegreesOfFreedom) -> list[NbcregWarning]:
        """Warn if the ratio is negative by more than rounding."""
        value = float(self.value(comparison.evidence))
        if not value < -10 * HALF_THE_DIGITS:
            return []
        warning = InferenceWarning(
            f"The likelihood ratio is negative ({value:.3g}) and is reported as 0: the "
            "constrained fit selected other columns than the free one, or shrank them less, and "
            "fits better. procedure='double' fits both on the same columns."
        )
        return [with_label(warning, "negative likelihood ratio")]


class Score(LikelihoodStatistic):
    """n g̃'K̃⁻¹g̃ / φ."""

    name = "score"
    at_null_fit = True

    def value(self, evidence: Evidence) -> Any:
        return evidence.nobs * evidence.null().score / evidence.dispersion


class Wald(LikelihoodStatistic):
    """n (Cβ̂ − t)'(C K⁻¹ C')⁻¹(Cβ̂ − t) / φ."""

    name = "wald"
    stand_in = LikelihoodRatio()

    def value(self, evidence: Evidence) -> Any:
        distance = quadratic_form(evidence.gap, evidence.free.bread)
        return evidence.nobs * distance / evidence.dispersion


class RobustScore(LikelihoodStatistic):
    """n (C K̃⁻¹g̃)'(C K̃⁻¹ Ṽ K̃⁻¹ C')⁻¹(C K̃⁻¹g̃)."""

    name = "score_godambe"
    at_null_fit = True
    inverts_covariance = True

    def value(self, evidence: Evidence) -> Any:
        return evidence.nobs * quadratic_form(evidence.null().step, evidence.null().covariance)

    def reference(self, problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
        """Its variance is taken under the null hypothesis."""
        return under_null(problem, degrees)


class RobustWald(LikelihoodStatistic):
    """n (Cβ̂ − t)'(C K⁻¹ V K⁻¹ C')⁻¹(Cβ̂ − t)."""

    name = "wald_godambe"
    stand_in = RobustScore()
    inverts_covariance = True

    def value(self, evidence: Evidence) -> Any:
        return evidence.nobs * quadratic_form(evidence.gap, evidence.free.covariance)
