"""One hypothesis's pair of fits: what they estimate, and what makes a test on them doubtful."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._kernels.cholesky import unexplained_shares
from .._support.checks import listing
from .._support.tolerances import NEGLIGIBLE, ROUNDING
from .._support.typing import Array
from .._support.warnings import (
    ConvergenceWarning,
    InferenceWarning,
    NbcregWarning,
    SeparationWarning,
    with_label,
)
from ..covariance import small_samples
from ..covariance.few_residuals import understates_scale
from ..covariance.few_rows import needs_null_variance
from ..covariance.fit_error import ErrorOfFit
from ..covariance.sandwich import Sandwich, Undetermined
from ..estimation.cells import Cells
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.design import ALIASED
from ..estimation.fit import Fit, guarded_inverse
from ..estimation.information import Information
from ..estimation.problem import is_crowded
from ..fitting import fit_messages
from ..selection.pairs import AliasedError, FitPair
from ..selection.procedures import procedure_of
from .evidence import Evidence, relative_eigen

# The share of a tested direction's variance that the controls leave, at a variance inflation of 50.
ALL_BUT_EXPLAINED = 0.02
EXPLAINED_LABEL = "all but explained by the controls"
CROWDED_LABEL = "too many controls"


def _numbered(columns: Array) -> list[str]:
    return [f"column {j}" for j in columns]


class Comparison:
    """Everything that follows from a pair of fits, each part computed when first needed.

    Parameters
    ----------
    pair : FitPair
    cells : Cells
        The response's distinct values or intervals.
    names_of : callable, optional
        Returns the names of columns, for warnings.

    Attributes
    ----------
    df : int
        The number of restrictions.
    degrees : DegreesOfFreedom
        Those of the estimate's variance.
    unbounded : bool
        Whether the free fit leaves a tested slope unbounded. The Wald statistics then do not
        exist, and the others take their null distribution from the constrained fit.
    needs_null_variance : bool
        Whether so few rows are tested that the free fit may understate the model's own variance.
    """

    def __init__(
        self, pair: FitPair, cells: Cells, names_of: Callable[[Array], list[str]] = _numbered
    ) -> None:
        """Prepare the tests of Cβ = t, by computing the sandwich covariance of Cβ̂.

        `pair` holds the constraint, the unconstrained fit `free` at which the covariance is taken,
        and the constrained fit `null`. `cells`, the response's distinct values or intervals, is
        only stored. `names_of` turns column numbers into names, for warnings.

        `df` is the number of rows of C, and `degrees` has the denominator degrees of freedom of the
        joint test. `_tested` holds the positions of C's columns among the fit's parameters.
        `_dispersion` is the error variance in least squares, and otherwise 1. Raise `AliasedError`
        if a tested column is a linear combination of the fit's other columns.
        """
        problem = pair.problem
        free = pair.free
        self.pair = pair
        self.problem = problem
        self.cells = cells
        self.df = len(pair.constraint.matrix)
        self._names_of = names_of
        self._tested = pair.constraint.positions(len(free.columns))
        self._dispersion = problem.dispersion(len(free.columns), free.loss)

        # This holds the loss's Hessian and the rows' scores.
        information = problem.information(free)
        # This flags each parameter that has no estimate, as `aliased` or as `unbounded`.
        undetermined = Undetermined.at(problem, free, information)
        if undetermined.aliased[self._tested].any():
            aliased = free.columns[undetermined.aliased[: len(free.columns)]]
            # The tested columns come first in the fit, so the first aliased one is reported.
            raise AliasedError(aliased[:1], aliased[1:])
        # A slope is unbounded if its column predicts some rows perfectly (quasi-separation).
        self._is_unbounded = undetermined.unbounded[self._tested]
        self.unbounded = bool(self._is_unbounded.any())
        error = self._error_at(free, information, pair.constraint.matrix)
        self.degrees = error.joint_degrees
        self._free_sandwich = error.sandwich()
        assert information.working is not None
        # If the estimate rests on few rows, the free fit may understate a model-based variance. The
        # likelihood ratio and score tests then take it at the constrained fit too. This applies
        # only if the tests use unpenalized fits (`refits`).
        self.needs_null_variance = procedure_of(problem).refits and needs_null_variance(
            problem, information.working, error.directions
        )

    @property
    def is_unbounded_by_chance(self) -> bool:
        """Whether the estimate is unbounded in a small sample, where a strong effect often is.

        Two groups of six fail to overlap in one sample of seven if they are 1.7 standard deviations
        apart. A Wald test that then had no p-value would miss the strongest effects.
        """
        return self.unbounded and bool(understates_scale(self.problem, len(self.pair.free.columns)))

    @property
    def tested_names(self) -> list[str]:
        """The names of the tested columns, including any of the error scale."""
        constraint = self.pair.constraint
        of_scale = self.problem.scale_columns[constraint.error_scale]
        return self._names_of(np.concatenate([constraint.columns, of_scale]))

    def row_degrees_of_freedom(self, rows: Array) -> list[DegreesOfFreedom]:
        """Return the degrees of freedom of each restriction in `rows` (m, q), if tested alone.

        `rows` has a column for each tested parameter. The joint test's degrees of freedom serve if
        it has one restriction, or if it is asymptotic and no clusters were counted.
        """
        if self.df == 1 or (math.isinf(self.degrees.df) and math.isinf(self.degrees.clusters)):
            return [self.degrees] * len(rows)
        free = self.pair.free
        return self._error_at(free, self.problem.information(free), rows).degrees

    def _error_at(self, fit: Fit, information: Information, rows: Array) -> ErrorOfFit:
        """Return an object that gives the variances of m combinations of the q tested parameters.

        The combinations are the `rows` (m, q). With G for `rows` padded with zeros for the fit's
        other parameters, n times their covariance is the sandwich GK⁻¹VK⁻¹G'. The result computes
        that matrix and its degrees of freedom on demand. `information` supplies the loss's Hessian
        K and the scores' variance V at `fit`, which may be the constrained or the unconstrained
        one.

        At either fit, `_dispersion` is the unconstrained fit's error variance in least squares, and
        otherwise 1. With `post_selection`, a small-sample factor on the variance allows for the
        controls having been selected from the same data.
        """
        gradients = np.zeros((len(rows), len(fit.parameters)))
        gradients[:, self.pair.constraint.positions(len(fit.columns))] = rows
        post_selection = procedure_of(self.problem).post_selection
        return ErrorOfFit(
            self.problem, information, fit.columns, gradients, self._dispersion, post_selection
        )

    @cached_property
    def _null_sandwich(self) -> Sandwich:
        """The matrices of the score tests of Cβ = t, evaluated at the constrained fit.

        With the loss's gradient s and Hessian K, and the scores' variance V, they are the `bread`
        CK⁻¹C' (r, r), the `covariance` CK⁻¹VK⁻¹C' (r, r), the Newton `step` CK⁻¹s (r,) and the
        scalar `score` s'K⁻¹s.

        A covariance estimator that is derived only for an unconstrained fit, as the cluster-robust
        CR2 is, has `suits_null_fit` False. Its covariance is taken from that fit instead, unless a
        tested estimate there is `unbounded` by separation.
        """
        null = self.pair.null
        error = self._error_at(null, self.problem.information(null), self.pair.constraint.matrix)
        # The unconstrained fit's degrees of freedom decide whether to correct for few rows.
        sandwich = error.sandwich(of_free_fit=self.degrees)
        if self.problem.covariance.suits_null_fit or self.unbounded:
            return sandwich
        return replace(sandwich, covariance=self._free_sandwich.covariance)

    @property
    def evidence(self) -> Evidence:
        """The quantities from which the likelihood ratio, score and Wald tests of Cβ = t are made.

        - `gain` is the mean loss that the constraint adds. The likelihood ratio statistic is
          2n · gain / dispersion, where the dispersion is the error variance in least squares, and
          otherwise 1.
        - `gap` (r,) is Cβ̂ − t at the unconstrained fit, which the Wald tests compare with 0.
        - `free` holds that fit's (r, r) matrices CK⁻¹C' and CK⁻¹VK⁻¹C', for the loss's Hessian K
          and the scores' variance V. The second is n times the covariance of the gap.
        - `null` returns those matrices at the constrained fit, with its score. It is a function, so
          that they are computed only if a test needs them.
        """
        constraint = self.pair.constraint
        free = self.pair.free
        return Evidence(
            nobs=self.problem.nobs,
            dispersion=self._dispersion,
            gain=self.pair.null.loss - free.loss,
            gap=constraint.matrix @ free.parameters[self._tested] - constraint.target,
            free=self._free_sandwich,
            null=lambda: self._null_sandwich,
        )

    @property
    def too_few_clusters(self) -> bool:
        """Whether the clusters are too few for the covariance of r restrictions to be inverted.

        That is so if there are at most r clusters, or if the F distribution has no denominator
        degrees of freedom: ν − r + 1 for Hotelling's T², and otherwise ν. It is also so if the
        covariance has a negative eigenvalue, as two-way clustering can give. Here r is `self.df`,
        and ν is `self.degrees.df`.
        """
        n_clusters = self.problem.covariance.n_clusters
        if n_clusters is None:
            return False
        covariance = self._free_sandwich.covariance
        denominator_df = self.degrees.df - (self.df - 1) * self.degrees.hotelling
        is_indefinite = np.linalg.eigvalsh(covariance)[0] < -ROUNDING * covariance.trace()
        return bool(n_clusters <= self.df or denominator_df <= 0 or is_indefinite)

    @cached_property
    def mixture_weights(self) -> Array:
        """The weights λ (r,) of the likelihood ratio's null distribution Σ λⱼ χ²(1).

        They are taken at the unconstrained fit, or at the constrained one if the estimate is
        unbounded. They are NaN under perfect separation, or if the loss has no curvature in a
        tested direction even at the constrained fit, so that the bread C K⁻¹ C' is huge.
        """
        sandwich = self._null_sandwich if self.unbounded else self._free_sandwich
        is_flat = self.unbounded and sandwich.bread.diagonal().max() > 1 / ROUNDING
        if self.pair.free.separated or is_flat:
            return np.full(self.df, np.nan)
        return self.evidence.mixture_weights(sandwich)

    @cached_property
    def null_weights(self) -> Array:
        """The weights λ (r,) of the null distribution Σ λⱼ χ²(1), for a test on few rows.

        The unconstrained fit may then understate the variance, so each sorted weight is the larger
        of its usual value and its value at the constrained fit.
        """
        return np.maximum(self.mixture_weights, self.evidence.mixture_weights(self._null_sandwich))

    def effect(self, rows: Array) -> tuple[Array, Array]:
        """Return the estimates (m,) of linear combinations Lβ, and their covariance (m, m).

        β holds the q parameters in the hypothesis Cβ = t, at the unconstrained fit. L is `rows`
        (m, q), and must lie in the span of C's rows. Those are orthonormal, so L = MC for M = LC'.
        The covariance is MΣM' / n, where Σ / n is the sandwich covariance of Cβ̂. It is NaN for a
        combination that involves a slope which separation leaves unbounded.

        The slopes are multiplied by `bias_factor`, which removes the incidental parameters bias of
        fixed effects, and is 1 without that correction.
        """
        # The parameters are the slopes and then any coefficients of the error scale, which get no
        # bias correction. `_tested` holds β's positions among them.
        is_slope = self._tested < len(self.pair.free.columns)
        rows = rows * np.where(is_slope, self.problem.bias_factor, 1)
        mixing = rows @ self.pair.constraint.matrix.T
        covariance = mixing @ self._free_sandwich.covariance @ mixing.T / self.problem.nobs
        if self.unbounded:
            undetermined = (rows[:, self._is_unbounded] != 0).any(axis=1)
            covariance[undetermined] = covariance[:, undetermined] = np.nan
        return rows @ self.pair.free.parameters[self._tested], covariance

    def influence(self) -> Array:
        """Return each row's influence on Cβ̂ at the unconstrained fit, up to sign, as (r, n).

        It is C K⁻¹ sᵢ, for the loss's Hessian K and row i's weighted gradient sᵢ.
        """
        information = self.problem.information(self.pair.free)
        return self.problem.covariance.scores(
            information, self.pair.constraint.matrix @ information.inverse[self._tested]
        )

    def local_distribution(self, inverts_covariance: bool, gap: Array) -> tuple[Array, Array]:
        """Return λ and δ, each (r,), of a statistic's distribution Σ λⱼ (Zⱼ + √n δⱼ)².

        The Zⱼ are independent standard normals, and the alternative is Cβ − t = `gap`. The
        statistic is n g'M⁻¹g for the estimated gap g, whose covariance is Σ / n. M is Σ if the
        statistic `inverts_covariance`, and otherwise the bread C K⁻¹ C', for the loss's Hessian K.
        Then Σvⱼ = λⱼMvⱼ with vⱼ'Mvⱼ = 1, and δⱼ = vⱼ'gap / √λⱼ (Zhou and Zou, Theorem 2).
        """
        sandwich = self._free_sandwich
        metric = sandwich.covariance if inverts_covariance else sandwich.bread
        weights, vectors = relative_eigen(sandwich.covariance, metric)
        # A singular Σ would otherwise give a division by 0.
        weights = np.maximum(weights, NEGLIGIBLE * weights.max())
        return weights, vectors.T @ gap / np.sqrt(weights)

    @cached_property
    def unexplained_share(self) -> float:
        """The reciprocal of the largest factor by which the controls inflate a tested variance.

        Let R be the correlation matrix of the fit's columns, of which the tested ones (1) come
        first. In least squares, Cβ̂ has a variance proportional to C (R₁₁)⁻¹ C' without the
        controls, and to C (R⁻¹)₁₁ C' with them. The result is the least ratio of the two over all
        combinations of the restrictions, which is their smallest generalized eigenvalue. For one
        tested column it is 1 − R² of its regression on the controls.
        """
        design = self.problem.design
        columns = self.pair.free.columns
        rows = self.pair.constraint.slope_rows
        n_tested = len(self.pair.constraint.columns)
        if not n_tested:
            # Only the error scale is tested.
            return 1.0
        if n_tested == 1:
            # Each column is regressed on those before it, so the tested one is put last.
            return float(unexplained_shares(design.correlations(columns[::-1].copy()), ALIASED)[-1])
        correlations = design.correlations(columns)
        alone = rows @ guarded_inverse(correlations[:n_tested, :n_tested]) @ rows.T
        controlled = rows @ guarded_inverse(correlations)[:n_tested, :n_tested] @ rows.T
        if len(rows) == 1:
            return float(alone[0, 0] / controlled[0, 0])
        return float(relative_eigen(alone, controlled)[0][0])

    def warnings(self) -> list[NbcregWarning]:
        """Return the reasons why a test of this hypothesis is missing or doubtful, as warnings.

        Perfect separation leaves no test, so it is reported alone. Otherwise there is a warning,
        with a short label, for each of these:

        - A tested estimate is unbounded. In a small sample a strong effect can cause that
          (`is_unbounded_by_chance`), and other tests then replace the Wald tests.
        - The constrained or the unconstrained fit did not converge.
        - The controls are too many for the rows, or all but explain a tested column.
        - The clusters are too few to invert the sandwich covariance, as the Godambe tests must.
        - The estimate rests on one cluster, one row or few effective clusters. `degrees`, the
          test's degrees of freedom, records those counts.
        """
        free = self.pair.free
        problem = self.problem
        if free.separated:
            separation = fit_messages.separation(self._names_of(free.leading_columns))
            return [with_label(separation, "perfect separation")]
        by_label: dict[str, NbcregWarning] = {}
        if self.is_unbounded_by_chance:
            by_label["unbounded estimate"] = SeparationWarning(
                f"Quasi-separation: the estimate for {listing(self.tested_names)} is unbounded, so "
                "it has no interval, and the Wald tests report the likelihood ratio and score "
                "tests in their place. In so small a sample, a strong effect can cause that. "
                "treatment_effect() gives the effect in the response's units."
            )
        elif self.unbounded:
            by_label["unbounded estimate"] = SeparationWarning(
                f"Quasi-separation: the estimate for {listing(self.tested_names)} is unbounded, so "
                "the Wald tests and intervals are NaN. Use method='lr' or 'score' where they have "
                "a value, or merge rare levels."
            )
        if not self.pair.converged:
            by_label["not converged"] = ConvergenceWarning(fit_messages.UNCONVERGED)
        # "Crowded" means so many columns for the rows that tests reject too often.
        if is_crowded(problem, len(free.columns)):
            by_label[CROWDED_LABEL] = fit_messages.crowded(
                len(free.columns), problem.informative_nobs
            )
        if self.unexplained_share < ALL_BUT_EXPLAINED:
            by_label[EXPLAINED_LABEL] = InferenceWarning(
                f"The tested direction of {listing(self.tested_names)} is all but explained by the "
                f"controls, which leave {self.unexplained_share:.2%} of its variance. The test has "
                "little power; consider testing the related columns jointly."
            )
        if self.too_few_clusters:
            by_label["too few clusters"] = InferenceWarning(
                "The hypothesis has as many rows as there are clusters to inform it, so the "
                "Godambe tests are NaN and the others unreliable. Test fewer restrictions."
            )
        warnings = [with_label(warning, label) for label, warning in by_label.items()]
        if self.degrees.on_one_cluster:
            warnings.append(small_samples.one_cluster(self.tested_names))
        if self.degrees.on_one_row:
            warnings.append(small_samples.one_row(self.tested_names))
        if small_samples.rests_on_few_clusters(self.degrees):
            clusters = self.degrees.clusters
            warnings.append(
                small_samples.few_effective_clusters(self.tested_names, clusters, problem)
            )
        return warnings
