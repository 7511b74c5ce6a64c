"""How strong a hidden confounder would have to be to overturn an effect.

This follows Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis (2022), "Long story short". An
estimate Σ wᵢyᵢ has the Riesz representer αᵢ = n·wᵢ. A confounder biases it by at most

    |ρ| · √(cf_y · cf_d / (1 − cf_d)) · √(σ²ν²),

where σ² is the mean squared residual of the outcome, and ν² is the mean of α². The confounder
explains the share cf_y of the residual variance and the share cf_d of the representer's variance,
and ρ is the correlation between those two parts.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ..._support.checks import check_probability, listing
from ..._support.tolerances import ROUNDING, TINY
from ..._support.typing import Array
from ...covariance.null_distributions import critical
from ...report.plots import make_axes, plain_text
from ...report.tables import Displayed, Grid, Report, number
from ...storage.migrations import Document
from ...storage.outdated import Correction
from ...storage.registry import StoredResult, describe_frame, restore_frame
from ..effect_table import EffectTable
from ..estimate import Estimate, with_covariance
from .doubly_robust import DoublyRobust
from .estimator import Estimator


@dataclass(frozen=True, eq=False)
class BiasScales:
    """What the bound needs of m effects. Each array has shape (m,).

    Attributes
    ----------
    effects, outcome_variances, representer_variances
        The estimates θ, and their σ² and ν².
    scale_variances, covariances
        The sampling variance of √(σ²ν²), and its covariance with θ.
    is_outdated : bool
        Whether those two are from release 0.4.0, which gave the influence of ν² the wrong sign.
    """

    effects: Array
    outcome_variances: Array
    representer_variances: Array
    scale_variances: Array
    covariances: Array
    is_outdated: bool = False

    @classmethod
    def of(
        cls, estimator: Estimator, estimates: list[Estimate], compared: list[tuple[int, int]]
    ) -> "BiasScales":
        """Return what is needed to bound the bias of m `estimates` from a hidden confounder.

        The bias is at most the confounder's strength times S = √(σ²ν²) (Chernozhukov et al., 2022).
        The result has (m,) arrays of the estimates θ, σ², ν², Var(S) and Cov(θ, S). The last two
        give the bounds their confidence limits.

        `compared` has the treated arm and the subgroup of by= of each estimate θ = Σ wᵢyᵢ. Let t
        (`target`) be the rows' sampling weights, which sum to 1 in that subgroup and are 0 outside.
        The Riesz representer is αᵢ = wᵢ / tᵢ, and with the outcome's residuals e, σ² = Σ tᵢeᵢ² and
        ν² = Σ tᵢαᵢ².

        σ² has the influence function e² − σ², and ν² has 2m(α) − α² − ν², where m(α) is a row's α
        in the treated arm less its α in the reference. Each is stored times t, so that its sum is
        the estimation error. By the delta method, that of S is (ν² IF(σ²) + σ² IF(ν²)) / 2S.
        """
        sample = estimator.sample
        parts = []
        for estimate, (arm, group) in zip(estimates, compared, strict=True):
            target = sample.target(group)
            representer = np.divide(
                estimate.weights, target, out=np.zeros(len(target)), where=target > 0
            )
            sigma2 = target @ estimate.residuals**2
            nu2 = target @ representer**2
            sigma2_influence = target * (estimate.residuals**2 - sigma2)
            # 2m(α) − α² − ν² is taken as 2(m(α) − ν²) − (α² − ν²). The call gives t(m(α) − ν²).
            nu2_influence = 2 * _effect_on_representer(estimator, arm, group)
            nu2_influence -= target * (representer**2 - nu2)
            scale = math.sqrt(sigma2 * nu2)
            influence = (nu2 * sigma2_influence + sigma2 * nu2_influence) / max(2 * scale, TINY)
            # S keeps the effect's row weights, since it rests on the same rows. It is not a
            # weighted sum of the outcomes, so it has no residuals.
            zeros = np.zeros(len(target))
            both = [estimate, replace(estimate, value=scale, influence=influence, residuals=zeros)]
            variance = with_covariance(sample.problem, both).covariance
            parts.append([estimate.value, sigma2, nu2, variance[1, 1], variance[0, 1]])
        effects, sigma2, nu2, scale_variances, covariances = np.array(parts).T
        return cls(effects, sigma2, nu2, scale_variances, covariances)

    @property
    def scales(self) -> Array:
        """√(σ²ν²), the bias from a confounder of unit strength."""
        return np.sqrt(self.outcome_variances * self.representer_variances)

    def benchmark(self, shorter: "BiasScales", labels: pd.Index) -> pd.DataFrame:
        """Return how strongly some observed covariates confound, as a yardstick for a hidden one.

        `shorter` is from estimates that leave those covariates out, and has the subscript s below.
        θ is an effect, σ² the outcome's residual variance, and ν² the mean square of the Riesz
        representer (Chernozhukov et al., 2022). The frame has a row for each of the effects'
        `labels`:

            cf_y = (σ²ₛ − σ²) / σ²,    cf_d = (ν² − ν²ₛ) / ν²ₛ,
            delta_theta = θₛ − θ,      rho = (θₛ − θ) / √((σ²ₛ − σ²)(ν² − ν²ₛ)).

        cf_y and cf_d serve as shares of variance and rho as a correlation, but the estimates can
        fall outside those ranges. So they are clipped to [0, 1] and to [−1, 1].
        """
        outcome_gain = np.maximum(shorter.outcome_variances - self.outcome_variances, 0)
        representer_gain = np.maximum(self.representer_variances - shorter.representer_variances, 0)
        change = shorter.effects - self.effects
        largest_change = np.sqrt(outcome_gain * representer_gain)
        rho = np.sign(change) * np.minimum(np.abs(change) / np.maximum(largest_change, TINY), 1)
        with np.errstate(invalid="ignore"):
            strengths = {
                "cf_y": np.minimum(outcome_gain / self.outcome_variances, 1),
                "cf_d": np.minimum(representer_gain / shorter.representer_variances, 1),
            }
        return pd.DataFrame({**strengths, "rho": rho, "delta_theta": change}, labels)


def _effect_on_representer(estimator: Estimator, arm: int, group: int) -> Array:
    """Return the (n,) terms tᵢ(mᵢ − Σ tⱼmⱼ), a part of the influence function of ν² = E[α²].

    α is the Riesz representer of the effect of `arm` in a `group` of by=: the function for which
    the effect is E[αy]. The weights t sum to 1 over the rows that the effect is averaged over. mᵢ
    is α in the `arm` less α in the reference arm 0, at row i's covariates, and has the mean ν²
    (Chernozhukov et al., 2022).

    Under propensity weighting α is an arm's weight, negated in the reference. So for the average
    effect m = 1 / P(arm | x) + 1 / P(reference | x). In a regression on the treatment, α is the
    treatment's residual over its variance, so m is the same in every row and the terms are 0.
    """
    sample = estimator.sample
    if not isinstance(estimator, DoublyRobust):
        return np.zeros(len(sample.rows))
    target_arm = estimator.target_arm(arm)
    contrast = np.zeros(len(sample.rows))
    for side in (arm, 0):
        weights = estimator.propensity.weights(side, target_arm)
        # Rescale, so that the weights times the arm's indicator have mean 1 in the group.
        contrast += weights / (sample.target(group) @ (weights * (sample.assigned.arms == side)))
    averaged_over = sample.target(group, target_arm)
    return averaged_over * (contrast - averaged_over @ contrast)


def _strength(cf_y: Any, cf_d: Any, rho: float) -> Any:
    """Return a confounder's strength |ρ| √(cf_y · cf_d / (1 − cf_d)), elementwise.

    Its bias is at most this times the effect's scale √(σ²ν²) (Chernozhukov et al., 2022). It
    explains the share `cf_y` of the outcome's residual variance and the share `cf_d` of the Riesz
    representer's, and `rho` is the correlation of those two parts. At cf_d = 1 the strength is
    infinite, unless cf_y or ρ is 0, in which case it is 0.
    """
    product = np.asarray(rho**2 * cf_y * cf_d)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.where(product == 0, 0, product / (1 - cf_d)))


def _equal_shares(strength: Array) -> Array:
    """Return the share c = cf_y = cf_d at which a confounder has a given `strength` s.

    The confounder explains that share of the variance of both the outcome's residuals and the Riesz
    representer, so s = √(c² / (1 − c)). The root in [0, 1] is c = 2 / (1 + √(1 + 4 / s²)), a form
    that also holds at s = 0 and at s = ∞.
    """
    with np.errstate(divide="ignore"):
        return 2 / (1 + np.sqrt(1 + 4 / strength**2))


class _Effects(EffectTable):
    """The effects behind a loaded `Sensitivity`, of which it needs only the intervals."""

    def _restore_details(self, document: Document) -> None:
        """There are none."""


class Sensitivity(Displayed, StoredResult, kind="sensitivity"):
    """Bounds on treatment effects under a hidden confounder, from ``sensitivity``.

    Attributes
    ----------
    cf_y, cf_d, rho : float
        The assumed confounder: the share of the outcome's residual variance that it explains, its
        share of the variance of the weights, and the correlation between the two.
    bounds : DataFrame
        The ``lower`` and ``upper`` bound on each effect, under that confounder.
    robustness_value : float or Series
        The cf_y = cf_d at which a bound reaches 0. It is a Series if there are several effects.
    benchmark : DataFrame or None
        The strength of the observed covariates that were named: their ``cf_y``, ``cf_d`` and
        ``rho``, and ``delta_theta``, the change in the estimate when they are left out.
    """

    def __init__(
        self,
        scales: BiasScales,
        effects: EffectTable,
        confounder: tuple[float, float, float],
        benchmark: pd.DataFrame | None,
        benchmark_names: list[str],
    ) -> None:
        """Compute the bounds and robustness values of the `effects` under a hidden `confounder`.

        `scales` has each effect θ and its scale of bias S = √(σ²ν²), for the outcome's residual
        variance σ² and the mean square ν² of the Riesz representer (Chernozhukov et al., 2022).
        The confounder explains the shares cf_y and cf_d of those two, with the correlation ρ. The
        bounds are θ ± strength · S, at its strength |ρ| √(cf_y · cf_d / (1 − cf_d)). Any
        `benchmark` has the same three numbers for the observed covariates in `benchmark_names`.
        """
        self._scales = scales
        self._effects = effects
        self._labels = effects._labels
        self._benchmark_names = benchmark_names
        self.cf_y, self.cf_d, self.rho = confounder
        self.benchmark = benchmark
        self.bounds = self._frame(self._bounds(_strength(*confounder)))
        # A bound reaches 0 at the strength |θ| / S. The robustness value is the share cf_y = cf_d
        # that has this strength.
        self._robustness = self._shares_for(
            np.abs(scales.effects) / np.maximum(scales.scales, TINY)
        )
        values = pd.Series(self._robustness, self._labels)
        self.robustness_value = float(values.iloc[0]) if len(values) == 1 else values

    def _frame(self, limits: Array) -> pd.DataFrame:
        return pd.DataFrame(limits, self._labels, ["lower", "upper"])

    def _shares_for(self, strength: Array) -> Array:
        """Return the share c = cf_y = cf_d for which |ρ| √(c² / (1 − c)) equals each `strength`.

        That is the share of variance that a hidden confounder must explain, in both the outcome and
        the weights, at the assumed correlation ρ. The floor on |ρ| avoids a division by 0.
        """
        return _equal_shares(strength / max(abs(self.rho), ROUNDING))

    def _bounds(self, strength: Any) -> Array:
        """Return the bounds θ ± `strength` · S on m effects θ, as an array (m, 2).

        S = √(σ²ν²) is an effect's largest bias from a hidden confounder of unit strength
        (Chernozhukov et al., 2022). `strength` is one number, or one for each effect.
        """
        return self._scales.effects[:, None] + np.outer(strength * self._scales.scales, [-1, 1])

    def _limits(self, strength: float, alpha: float) -> Array:
        """Return confidence limits for the bounds θ ± `strength` · S, as an array (m, 2).

        θ are m effects, and S their estimated largest bias from a hidden confounder of unit
        strength. Let a be the distance from θ to its own limit at coverage 1 − `alpha`, b be
        `strength` times the margin of error of S, and r be the correlation of θ and S. A bound's
        margin is √(a² ± 2rab + b²), with the minus for the lower bound. That is the delta method if
        the effect's interval is symmetric, and carries an exact interval over otherwise (Zou and
        Donner, 2008). There may be no confounding, so the limits are widened to contain the
        effect's own interval.
        """
        scales, estimates = self._scales, self._effects._estimates
        sides = np.array([-1, 1])
        own = self._effects._intervals(alpha)
        own_margins = np.abs(own - scales.effects[:, None])
        scale_errors = np.sqrt(np.maximum(scales.scale_variances, 0))
        bias_margins = (strength * critical(alpha, estimates.df) * scale_errors)[:, None]
        errors = estimates.standard_errors * scale_errors
        correlation = np.divide(scales.covariances, errors, np.zeros(len(errors)), where=errors > 0)
        correlation = sides * np.clip(correlation, -1, 1)[:, None]
        # The square is completed, so that an infinite margin stays infinite.
        margins = np.hypot(
            own_margins + correlation * bias_margins, np.sqrt(1 - correlation**2) * bias_margins
        )
        return sides * np.maximum(sides * self._bounds(strength) + margins, sides * own)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals that allow for both the confounder and sampling error.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage. Each bound has alpha / 2, so that with no confounding this is
            the effect's usual interval.

        Returns
        -------
        DataFrame
        """
        check_probability("alpha", alpha)
        return self._frame(self._limits(_strength(self.cf_y, self.cf_d, self.rho), alpha))

    def _robustness_of_intervals(self, alpha: float) -> Array:
        """Return the robustness value of each effect's interval at coverage 1 − `alpha`, as (m,).

        It is the share of variance cf_y = cf_d that a hidden confounder must explain for the
        confidence limits of the bounds θ ± strength · S to reach 0. The strength is found between 0
        and |θ| / S, where the bound itself is 0, and is then converted to a share. The value is 0
        if the interval already holds 0. It is NaN if the interval is undefined or the scale of bias
        S is 0.
        """

        def distance_from_zero(strength: float, i: int) -> float:
            """Return how far effect i's limits are from 0, which is negative if they enclose it."""
            low, high = self._limits(strength, alpha)[i]
            return float(max(low, -high))

        strengths = np.full(len(self._labels), np.nan)
        for i, (effect, scale) in enumerate(
            zip(self._scales.effects, self._scales.scales, strict=True)
        ):
            if distance_from_zero(0, i) <= 0:
                strengths[i] = 0
            elif distance_from_zero(0, i) > 0 and scale > 0:
                strengths[i] = optimize.brentq(
                    distance_from_zero, 0, abs(effect) / scale, args=(i,)
                )
        return self._shares_for(strengths)

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarize how far a hidden confounder could move each effect.

        The table has each effect's bounds under the assumed confounder, and confidence limits for
        those bounds. The confounder explains the share cf_y of the outcome's residual variance and
        the share cf_d of the variance of the estimate's weights, and rho is the correlation of
        those two parts. The robustness value (RV) is the share cf_y = cf_d at which a bound reaches
        0. The RV of the interval is that at which a confidence limit does. With a benchmark, a
        second table has the bounds under a confounder with the shares of the named covariates.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        limits = self.conf_int(alpha)
        table = pd.DataFrame(
            {
                "effect": self._scales.effects,
                "lower bound": self.bounds.lower,
                "upper bound": self.bounds.upper,
                f"[{alpha / 2:g}": limits.lower,
                f"{1 - alpha / 2:g}]": limits.upper,
                "RV": self._robustness,
                "RV of interval": self._robustness_of_intervals(alpha),
            },
            self._labels,
        )
        settings: dict[str, object] = {"cf_y": self.cf_y, "cf_d": self.cf_d, "rho": self.rho}
        grids = [Grid.of_settings(settings), Grid.of_frame(table)]
        notes = [
            f"The bounds hold if a hidden confounder explains at most {self.cf_y:.1%} of the "
            f"outcome's residual variance (cf_y), and {self.cf_d:.1%} of the variance of the "
            "weights (cf_d). The interval adds sampling error.",
            "RV is the robustness value: a confounder that explains this share of both could bring "
            f"the effect to 0. For {self._labels[0]!r} that is {self._robustness[0]:.1%}. At the "
            "RV of the interval, the effect could stop being significant.",
        ]
        if self.benchmark is not None:
            bounds = self._bounds(_strength(self.benchmark.cf_y, self.benchmark.cf_d, self.rho))
            extended = self.benchmark.assign(
                **{"lower bound": bounds[:, 0], "upper bound": bounds[:, 1]}
            )
            grids.append(Grid.of_frame(extended, corner="benchmark"))
            outcome = f"between {number(bounds[0, 0])} and {number(bounds[0, 1])}"
            if np.isinf(bounds[0]).any():
                outcome = "anywhere, since it would explain all the variance of the weights"
            notes.append(
                f"The benchmark is the strength of {listing(self._benchmark_names)}. A hidden "
                f"confounder as strong would put {self._labels[0]!r} {outcome}."
            )
        return Report("Sensitivity to a Hidden Confounder", grids, notes)

    def plot(self, ax: Any = None, effect: Any = None) -> Any:
        """Plot how strong a hidden confounder must be to bring an effect θ to 0.

        The axes are the shares that it explains of the variance of the estimate's weights (cf_d)
        and of the outcome's residual variance (cf_y). The contours are of the bound on the side of
        0,

            θ − sign(θ) · abs(ρ) √(cf_y · cf_d / (1 − cf_d)) · S,

        where ρ is the assumed correlation of those two parts, and S the effect's bias at unit
        strength. The contour at 0 is red. Points mark the assumed confounder, and any observed
        covariates that were named as a benchmark.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        effect : str, optional
            The label of the effect to draw, by default the first.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if effect is not None and effect not in self._labels:
            raise ValueError(f"effect={effect!r} is not one of {listing(self._labels)}.")
        i = 0 if effect is None else self._labels.get_loc(effect)
        value = self._scales.effects[i]
        if math.isnan(value):
            raise ValueError(f"{self._labels[i]!r} is not identified. Name another with effect=.")
        points = {"assumed": (self.cf_d, self.cf_y)}
        if self.benchmark is not None:
            points[", ".join(self._benchmark_names)] = tuple(
                self.benchmark[["cf_d", "cf_y"]].iloc[i]
            )
        # The axes go a little past the points, and past the robustness value, where the contour at
        # 0 crosses the diagonal. They stop short of 1, where the bias is infinite.
        reach = min(1.4 * max(self._robustness[i], np.max(list(points.values())), 0.02), 0.99)
        cf_d, cf_y = np.meshgrid(*[np.linspace(0, reach, 120)] * 2)
        bias = _strength(cf_y, cf_d, self.rho) * self._scales.scales[i]
        bound = value - math.copysign(1, value) * bias

        ax = make_axes(ax, 5)
        if np.ptp(bound):
            ax.clabel(ax.contour(cf_d, cf_y, bound, 8, colors="0.5", linewidths=0.8), fontsize=8)
        if bound.min() < 0 < bound.max():
            ax.clabel(ax.contour(cf_d, cf_y, bound, [0], colors="C3"), fmt="0")
        for name, point in points.items():
            ax.plot(*point, "o", color="C0", clip_on=False)
            ax.annotate(plain_text(name), point, xytext=(5, 5), textcoords="offset points")
        ax.set(
            xlabel="cf_d: the confounder's share of the weights' variance",
            ylabel="cf_y: its share of the outcome's residual variance",
            title=plain_text(f"{'Lower' if value > 0 else 'Upper'} bound on {self._labels[i]}"),
        )
        return ax.figure

    def _corrections(self) -> list[Correction]:
        """List the errors that past releases made in a sensitivity analysis, with when each ended.

        A `Correction` has the release that fixed an error, and the words for what was wrong.
        Loading a saved result warns of each one that is later than the release that computed the
        result.
        """
        subject = (
            "the sampling error of a bound, and the benchmark of a covariate that interacts with "
            "the treatment"
        )
        return [Correction("0.5.0", subject)]

    def _to_document(self) -> Document:
        """Return the dict from which this sensitivity analysis is saved, and rebuilt when loaded.

        It has the constructor's arguments: the effects' scales of bias, their table, the assumed
        confounder's two shares of variance and their correlation, and any benchmark covariates'
        strengths and names. The bounds are computed again from these. Only the effects' intervals
        are needed, so the base class's method saves their table without its diagnostics.
        """
        return {
            "scales": vars(self._scales),
            "effects": EffectTable._to_document(self._effects),
            "confounder": (self.cf_y, self.cf_d, self.rho),
            "benchmark": describe_frame(self.benchmark),
            "benchmark_names": self._benchmark_names,
        }

    @classmethod
    def _from_document(cls, document: Document) -> "Sensitivity":
        """Rebuild a saved sensitivity analysis from `document`, a dict of constructor arguments.

        Three of them were saved as plain dicts, and become objects again: the effects' scales of
        bias, the table of effects, and the frame of the benchmark covariates' strengths, which may
        be None. The constructor then computes the bounds again.
        """
        parts = dict(document)
        parts["scales"] = BiasScales(**document["scales"])
        parts["effects"] = _Effects._from_document(document["effects"])
        parts["benchmark"] = restore_frame(document["benchmark"])
        return cls(**parts)
