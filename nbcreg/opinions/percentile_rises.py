"""A difference in differences on ranks: the rise in the adopters' percentile among other units.

Athey and Imbens (2006) assume that, without the treatment, y = hₜ(u) for any increasing functions
hₜ, and that each group's distribution of u is the same in every period. One group's position
within another then stays where it is. For a cohort c and a period t, with the units that adopt
after both as the comparison, that position in a period s is the Mann-Whitney statistic

    A(s) = P(a cohort unit's y exceeds a comparison unit's, in period s) + P(they tie) / 2.

The cohort's effect is A(t) less the mean of A(s) over the periods before its adoption, in
percentile points. Cohorts are averaged by their weights.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._support.tolerances import ROUNDING
from .._support.typing import Array
from ..covariance.clusters import ONE_CLUSTER
from ..covariance.estimates import Estimates
from ..covariance.kinds import covariance_of
from ..covariance.sampling_error import SamplingError
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.known_rows import Rows
from ..estimation.options import FitOptions
from ..estimation.problem import RowProblem
from .placements import RankedPanel

_ADOPTERS, _OTHERS = 0, 1
PERCENTILE_POINTS = "percentile points"


@dataclass(frozen=True, eq=False)
class PolicyPanel:
    """The n rows of N units, some of which adopt a treatment that then stays on.

    Attributes
    ----------
    units, periods : (n,) arrays of int
        Each row's unit and period, numbered from 0.
    values : (n,) array
        What is ranked: the response, or the latent response less the controls' part.
    weights : (n,) array
    first_treated : (N,) array
        The period in which each unit adopts, or inf if it never does.
    clusters : (N,) array of int
        Each unit's cluster, numbered from 0.
    strata : (n,) array of int, or None
        Units are compared only within these, such as regions that have their own period effects.
        All rows of a unit lie in one stratum.
    """

    units: Array
    periods: Array
    values: Array
    weights: Array
    first_treated: Array
    clusters: Array
    strata: Array | None = None

    @property
    def event_time(self) -> Array:
        """Each row's number of periods since adoption, which is -inf if its unit never adopts."""
        return self.periods - self.first_treated[self.units]

    def of_rows(self, rows: Array | slice) -> "PolicyPanel":
        """Return the panel of some rows. The units keep their numbers."""
        return replace(
            self,
            units=self.units[rows],
            periods=self.periods[rows],
            values=self.values[rows],
            weights=self.weights[rows],
            strata=None if self.strata is None else self.strata[rows],
        )

    def by_stratum(self) -> Iterator[tuple[Array | slice, RankedPanel]]:
        """Yield the numbers of each stratum's units, with their ranked rows."""
        if self.strata is None:
            columns = self.units, self.periods, self.values, self.weights
            yield slice(None), RankedPanel(*columns, len(self.first_treated))
            return
        order = np.argsort(self.strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(self.strata[order])) + 1):
            members, units = np.unique(self.units[rows], return_inverse=True)
            columns = units, self.periods[rows], self.values[rows], self.weights[rows]
            yield members, RankedPanel(*columns, len(members))


@dataclass(frozen=True, eq=False)
class Rise:
    """An estimate in percentile points.

    Attributes
    ----------
    value : float
    influence : (N,) array
        Each unit's contribution to the estimation error, enlarged for its cluster's leverage.
    degrees : DegreesOfFreedom
    """

    value: float
    influence: Array
    degrees: DegreesOfFreedom


class PercentileRises:
    """The effects in each period since adoption, and placebo effects before it.

    A is a two-sample U-statistic, so a unit's influence is its own change in placement among the
    other side, less the mean change (Hoeffding, 1948). An adopter's is measured from the mean of
    all cohorts, so that a cohort of one unit still adds to the variance.

    Parameters
    ----------
    panel : PolicyPanel
    n_leads : int
        The number of periods before adoption that get a placebo effect. Each is compared with the
        periods before all of its cohort's leads, and with the units that adopt after that cohort.

    Attributes
    ----------
    event_times : list of int
        The periods since adoption that have an estimate, in ascending order.
    """

    def __init__(self, panel: PolicyPanel, n_leads: int = 0) -> None:
        self._clusters = panel.clusters
        self._n_leads = n_leads
        n_periods = int(panel.periods.max()) + 1
        shape = 2, n_leads + n_periods, len(panel.first_treated)
        # For each side, period since adoption and unit: its weight, and that times its change.
        self._weights, self._changes = np.zeros(shape), np.zeros(shape)
        for members, ranked in panel.by_stratum():
            first_treated = panel.first_treated[members]
            stop = int(min(first_treated.max(), ranked.seen.shape[1]))
            for cohort in np.unique(first_treated[first_treated < stop]).astype(int).tolist():
                in_cohort = first_treated == cohort
                is_seen = ranked.seen[in_cohort].any(axis=0)
                # A cohort with few periods before adoption keeps its first as the leads' base.
                first_lead = max(cohort - n_leads, int(is_seen.argmax()) + 1)
                for first, end in ((first_lead, cohort), (cohort, stop)):
                    if is_seen[:first].any() and is_seen[first:end].any():
                        is_later = first_treated[:, None] > np.arange(first, end).clip(cohort)
                        takes_part = is_later | in_cohort[:, None]
                        compared = ranked.compare(in_cohort, takes_part, first)
                        times = slice(n_leads + first - cohort, n_leads + end - cohort)
                        self._add(*compared, in_cohort, ranked.unit_weights, times, members)

        totals = self._weights[_ADOPTERS].sum(axis=1)
        self.event_times = (np.flatnonzero(totals) - n_leads).tolist()
        self._effects = self._changes[_ADOPTERS].sum(axis=1) / np.where(totals, totals, 1)
        self._changes[_ADOPTERS] -= self._effects[:, None] * self._weights[_ADOPTERS]

    def _add(
        self,
        scores: Array,
        pairs: Array,
        in_cohort: Array,
        unit_weights: Array,
        times: slice,
        members: Array | slice,
    ) -> None:
        """Add one cohort's comparisons, each of which counts by the weight of its adopters.

        `scores` and `pairs` are the (units, m) arrays of a `CohortChange`, and are overwritten.
        `members` gives those units' numbers in the whole panel, and `times` the places of the m
        target periods. The cohort's effect in a period is its summed scores over its summed pairs.
        Both are rescaled so that the pairs sum to the weight of the adopters that take part.
        """
        cohort_pairs = pairs[in_cohort]
        all_pairs = cohort_pairs.sum(axis=0)
        all_pairs[all_pairs == 0] = np.inf
        scale = unit_weights[in_cohort] @ (cohort_pairs > 0) / all_pairs
        effects = scores[in_cohort].sum(axis=0) / all_pairs
        adopters = np.arange(len(self._clusters))[members][in_cohort]
        self._weights[_ADOPTERS][times, adopters] = (cohort_pairs * scale).T
        self._changes[_ADOPTERS][times, adopters] = (scores[in_cohort] * scale).T
        scores[in_cohort] = pairs[in_cohort] = 0
        self._weights[_OTHERS][times, members] += (pairs * scale).T
        self._changes[_OTHERS][times, members] += ((scores - effects * pairs) * scale).T

    def at(self, event_time: int) -> Rise:
        """Return the effect in one period since adoption."""
        return self._pooled(slice(self._n_leads + event_time, self._n_leads + event_time + 1))

    def average(self) -> Rise:
        """Return the mean effect over the treated units and their treated periods."""
        return self._pooled(slice(self._n_leads, None))

    @property
    def values(self) -> Array:
        """The effect at each of `event_times`, followed by the average."""
        totals = self._weights[_ADOPTERS, self._n_leads :].sum(axis=1)
        average = np.average(self._effects[self._n_leads :], weights=totals)
        return 100 * np.append(self._effects[np.add(self.event_times, self._n_leads)], average)

    def has_effect(self, units: Array, event_times: Array) -> Array:
        """Return whether each of these adopters counts in the effect at its event time."""
        return np.asarray(self._weights[_ADOPTERS, self._n_leads + event_times, units] > 0)

    @property
    def compared_units(self) -> Array:
        """Whether each unit takes part in some comparison."""
        return np.asarray(self._weights.any(axis=(0, 1)))

    def _pooled(self, times: slice) -> Rise:
        """Return the mean effect over some periods since adoption, weighted by their adopters."""
        weights = self._weights[:, times].sum(axis=1)
        total = weights[_ADOPTERS].sum()
        value = self._weights[_ADOPTERS, times].sum(axis=1) @ self._effects[times] / total
        changes = self._changes[:, times].sum(axis=1)
        shares = [np.bincount(self._clusters, side) / total for side in weights]
        gains, degrees = _small_sample_adjustment(shares)
        influence = sum(
            gain[self._clusters] * side for gain, side in zip(gains, changes, strict=True)
        )
        return Rise(100 * float(value), 100 / total * influence, degrees)


def _small_sample_adjustment(sides: list[Array]) -> tuple[list[Array], DegreesOfFreedom]:
    """Return the factor on each cluster's influence, for each side, and the degrees of freedom.

    These are Bell and McCaffrey's (2002), for a difference of two weighted means, where they have
    a closed form. Let a side's clusters have the shares a, which sum to 1, and independent errors
    of variance 1. Their residuals from the weighted mean have the covariance

        C_gh = 1(g = h) + e_g + e_h,   with e = Σa² / 2 - a.

    Dividing each residual by √C_gg makes the variance estimate unbiased. With b = a² / C_gg,
    Satterthwaite's degrees of freedom are (Σ a²)² / Σ_gh b_g b_h C_gh², where both sums run over
    both sides. There are none if one cluster determines a side's mean.
    """
    gains = []
    mean = spread = 0.0
    for shares in sides:
        squares = shares**2
        if squares.max() > ONE_CLUSTER * squares.sum():
            return [np.ones(len(shares))] * 2, DegreesOfFreedom(math.nan)
        e = squares.sum() / 2 - shares
        kept = 1 + 2 * e
        b = squares / kept
        gains.append(1 / np.sqrt(kept))
        mean += squares.sum()
        spread += b**2 @ (1 + 4 * e) + 2 * b.sum() * (b @ e**2) + 2 * (b @ e) ** 2
    # A cluster that holds units of both sides is still only one cluster.
    n_clusters = int(np.count_nonzero(sum(sides)))
    return gains, DegreesOfFreedom(min(float(mean**2 / spread), n_clusters - 1))


class _ErrorOfRises(SamplingError):
    """The sampling error of rises, in a problem that has one row for each unit."""

    def __init__(self, rises: list[Rise], clusters: Array) -> None:
        units = Rows(np.full(len(clusters), 1 / len(clusters)), groups=clusters)
        options = FitOptions(cov_type="cluster", groups=clusters)
        super().__init__(RowProblem(covariance_of(units, options), options), n_columns=0)
        self._rises = rises

    def _variance(self) -> Array:
        return self.problem.covariance.variance_of(np.array([r.influence for r in self._rises]))

    def _degrees(self) -> list[DegreesOfFreedom]:
        return [rise.degrees for rise in self._rises]

    def _repaired(self, i: int, variance: float) -> float:
        return variance

    def _factor(self) -> float:
        return 1.0  # The influence is already enlarged for leverage.


def with_cluster_covariance(rises: list[Rise], clusters: Array) -> Estimates:
    """Return the estimates with their joint covariance, given each unit's cluster.

    An estimate has no standard error if no unit's placement changed, as when the two sides never
    overlap.
    """
    estimates = _ErrorOfRises(rises, clusters).estimates(np.array([rise.value for rise in rises]))
    is_unknown = (estimates.standard_errors < 100 * ROUNDING) | np.isnan(estimates.df)
    return estimates.without_standard_errors(is_unknown)
