"""The likelihood ratio, score and Wald statistics of Zhou and Zou, and their robust forms."""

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
        """Whether it needs a finite Cβ̂, as Wald statistics do. Only those name a `stand_in`."""
        return self.stand_in is not None

    @property
    def may_use_null_variance(self) -> bool:
        """Whether the weights λ of its null distribution Σ λⱼ χ²(1) may come from the null fit.

        That holds for the likelihood ratio and the plain score statistic. One that inverts the
        robust covariance has no weights, and a Wald statistic belongs to the unconstrained fit.
        """
        return not (self.inverts_covariance or self.needs_finite_estimate)

    @abstractmethod
    def value(self, evidence: Evidence) -> Any:
        """Return the statistic, or an array of them for a stack."""

    def reference(self, problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
        """Return its degrees of freedom, given those of the estimate's variance."""
        return degrees

    def evaluate(self, comparison: Comparison) -> Outcome:
        """Return this likelihood ratio, score or Wald statistic, with its null distribution.

        `comparison` holds the fits with and without r = `comparison.df` linear restrictions, and
        `self.value` is the statistic's formula in their losses and derivatives (`evidence`). The
        result holds the value, or NaN if there is none, the weights λ (r,) of its null distribution
        Σ λⱼ χ²(1), denominator `degrees` of freedom, and any warnings.

        Every λ is 1 if the statistic inverts the robust covariance. Otherwise they are the
        eigenvalues of that covariance relative to the inverse Hessian. Finite `degrees` widen the
        tail, as F does that of χ². If the estimate rests on few rows, the unconstrained fit may
        understate its variance. The likelihood ratio and plain score tests
        (`may_use_null_variance`) then take λ at the constrained fit too, and the larger p-value
        stands.
        """
        if self.stand_in is not None and comparison.is_unbounded_by_chance:
            # In a small sample a strong effect can make the estimate infinite. A Wald test then
            # gives way to the likelihood ratio or robust score test.
            return self.stand_in.evaluate(comparison)
        weights = comparison.mixture_weights
        # These are the degrees of freedom of the estimate's variance, which a subclass may adjust.
        degrees = self.reference(comparison.problem, comparison.degrees)
        # λ is NaN under perfect separation, or if the loss is flat in a tested direction.
        exists = not math.isnan(weights[0])
        exists &= not (self.needs_finite_estimate and comparison.unbounded)
        if self.inverts_covariance:
            weights = np.ones(comparison.df)
            exists &= not comparison.too_few_clusters
            # Two-way clustering leaves a test of many restrictions fewer degrees of freedom.
            joint_df = comparison.problem.covariance.joint_df(comparison.df)
            if joint_df < degrees.df:
                degrees = DegreesOfFreedom(joint_df)
        # A likelihood ratio can be negative if the two fits selected different columns.
        value = max(float(self.value(comparison.evidence)), 0.0) if exists else math.nan
        warnings = comparison.warnings()
        if not comparison.pair.free.separated:
            warnings += self._warnings(comparison, degrees)
        outcome = Outcome(value, weights, degrees, warnings)
        needs_null = comparison.needs_null_variance or comparison.is_unbounded_by_chance
        if not (exists and self.may_use_null_variance and needs_null):
            return outcome
        # A large estimate raises a variance that is taken under the null hypothesis, so t is needed
        # less often, and the degrees of freedom may become infinite.
        degrees = under_null(comparison.problem, degrees)
        at_null = replace(outcome, weights=comparison.null_weights, degrees=degrees)
        # With an unbounded estimate, `outcome` took λ at the constrained fit already.
        return at_null if comparison.unbounded else max(at_null, outcome, key=attrgetter("pvalue"))

    def _warnings(self, comparison: Comparison, degrees: DegreesOfFreedom) -> list[NbcregWarning]:
        """Warn if a robust test of several restrictions has too few clusters to hold its size.

        The test has `comparison.df` restrictions, and `degrees` are its denominator degrees of
        freedom. If the covariance from G clusters is Wishart, the statistic is really Hotelling's
        T² with G − 1 of those. `size` is the probability that this exceeds the test's own 5%
        critical value. A test that already uses Hotelling's distribution, or has no p-value, needs
        no warning.
        """
        n_clusters = comparison.problem.covariance.n_clusters
        if not self.inverts_covariance or n_clusters is None or comparison.df < 2:
            return []
        is_hotelling = math.isfinite(degrees.df) and degrees.hotelling
        if comparison.too_few_clusters or math.isnan(degrees.df) or is_hotelling:
            return []
        # These are the weights of the statistic's χ²(1) terms.
        ones = np.ones(comparison.df)
        size = pvalue(
            critical_value(0.05, ones, degrees),
            ones,
            DegreesOfFreedom(n_clusters - 1, hotelling=True),
        )
        if size <= _WORST_SIZE:
            return []
        warning = InferenceWarning(
            "The clusters are few for so many restrictions, so this Wald or score test rejects "
            "too often. Use linear_hypothesis(method='lr'), or test fewer restrictions."
        )
        return [with_label(warning, "many restrictions for the clusters")]


class LikelihoodRatio(LikelihoodStatistic):
    """The likelihood ratio test."""

    name = "lr"

    def value(self, evidence: Evidence) -> Any:
        """Return the likelihood ratio statistic 2n (loss(β̃) − loss(β̂)) / φ.

        `gain` is that difference of mean losses, between the constrained fit β̃ and the
        unconstrained β̂. The dispersion φ is 1 except in least squares. The statistic can be
        negative if the two fits selected different columns.
        """
        return evidence.nobs * (2 * evidence.gain) / evidence.dispersion

    def _warnings(self, comparison: Comparison, degrees: DegreesOfFreedom) -> list[NbcregWarning]:
        """Return a warning if the likelihood ratio statistic is negative by more than rounding.

        A fit under the null hypothesis cannot beat the unconstrained fit of the same model, but it
        can if the two selected different columns. The caller then reports the statistic as 0.
        `degrees` is unused, and is there for the method that this overrides.
        """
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
    """Rao's score test."""

    name = "score"
    at_null_fit = True

    def value(self, evidence: Evidence) -> Any:
        """Return the score statistic n g'K⁻¹g / φ.

        g and K are the gradient and the Hessian of the mean loss at the constrained fit, whose
        `score` is g'K⁻¹g. The dispersion φ is 1 except in least squares.
        """
        return evidence.nobs * evidence.null().score / evidence.dispersion


class Wald(LikelihoodStatistic):
    """The Wald test that measures distance by the Hessian alone."""

    name = "wald"
    stand_in = LikelihoodRatio()

    def value(self, evidence: Evidence) -> Any:
        """Return the Wald statistic n (Cβ̂ − t)'(C K⁻¹ C')⁻¹(Cβ̂ − t) / φ.

        `gap` (r,) is Cβ̂ − t, and `bread` (r, r) is C K⁻¹ C', for the Hessian K of the mean loss at
        the unconstrained fit. The dispersion φ is 1 except in least squares.
        """
        distance = quadratic_form(evidence.gap, evidence.free.bread)
        return evidence.nobs * distance / evidence.dispersion


class RobustScore(LikelihoodStatistic):
    """The score test with the sandwich (Godambe) covariance."""

    name = "score_godambe"
    at_null_fit = True
    inverts_covariance = True

    def value(self, evidence: Evidence) -> Any:
        """Return the robust score statistic n (C K⁻¹g)'(C K⁻¹ V K⁻¹ C')⁻¹(C K⁻¹g), for Cβ = t.

        At the constrained fit, g and K are the gradient and the Hessian of the mean loss, and V is
        the variance of one row's gradient. `step` (r,) is C K⁻¹g, and `covariance` (r, r) is the
        sandwich C K⁻¹ V K⁻¹ C'.
        """
        return evidence.nobs * quadratic_form(evidence.null().step, evidence.null().covariance)

    def reference(self, problem: Problem, degrees: DegreesOfFreedom) -> DegreesOfFreedom:
        """Return the degrees of freedom for a variance that is taken under the null hypothesis.

        A large estimate raises such a variance, so t is needed less often than `degrees`, those of
        the unconstrained fit, would say.
        """
        return under_null(problem, degrees)


class RobustWald(LikelihoodStatistic):
    """The Wald test with the sandwich (Godambe) covariance."""

    name = "wald_godambe"
    stand_in = RobustScore()
    inverts_covariance = True

    def value(self, evidence: Evidence) -> Any:
        """Return the robust Wald statistic n (Cβ̂ − t)'(C K⁻¹ V K⁻¹ C')⁻¹(Cβ̂ − t).

        At the unconstrained fit, K is the Hessian of the mean loss, and V is the variance of one
        row's gradient. `gap` (r,) is Cβ̂ − t, and `covariance` (r, r) is C K⁻¹ V K⁻¹ C'.
        """
        return evidence.nobs * quadratic_form(evidence.gap, evidence.free.covariance)
