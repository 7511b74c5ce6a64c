"""A policy that units adopt over time, and how to find one among a model's variables."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support.typing import Array
from ..data.adoption_dates import Adoption
from ..data.dataset import Dataset
from ..data.labels import numbered
from ..data.periods import has_time_order, is_named_like_time, period_numbers
from ..estimation.absorption import Absorption, is_nested
from ..fitting.fitted import Fitted

# Only the factors with the most levels are tried as units and periods, since each pair costs a
# pass over the rows.
_MOST_FACTORS = 4
# Independent rows are split into at most this many parts of each group, which gives a variance
# about as many degrees of freedom. Each part needs this many rows in a period, on average.
_MOST_PARTS = 40
_ROWS_PER_PART = 4


@dataclass(frozen=True, eq=False)
class Policy:
    """A treatment that stays on once a unit adopts it.

    The n rows are the fitted ones, followed by those of any groups with no variation in the
    outcome, which the fit dropped.

    Attributes
    ----------
    name, time : str
        The names of the treatment and of the periods.
    columns : array of int
        The design's columns that involve the treatment.
    units, periods : (n,) arrays of int
        Each row's unit and period, numbered from 0.
    response, weights : (n,) arrays
    first_treated : (units,) array
        The period in which each unit adopts, or inf if it never does.
    sign : int
        -1 if the treatment's variable is lower in treated rows, and otherwise 1.
    """

    name: str
    time: str
    columns: Array
    units: Array
    periods: Array
    response: Array
    weights: Array
    first_treated: Array
    sign: int = 1

    @cached_property
    def treated(self) -> Array:
        """Whether each row is treated."""
        return self.periods >= self.first_treated[self.units]

    @property
    def treated_mean(self) -> float:
        """The mean response in the treated rows."""
        return float(np.average(self.response, weights=self.weights * self.treated))

    @property
    def is_staggered(self) -> bool:
        """Whether units adopt at different times."""
        starts = self.first_treated
        return len(np.unique(starts[np.isfinite(starts) & (starts > self.periods.min())])) > 1

    def clusters(self, groups: Array | None) -> Array | None:
        """Return each unit's cluster, given those of the fitted rows, or None if they split units.

        A unit is its own cluster if there are no `groups`, or if it has no fitted row.
        """
        n_units = len(self.first_treated)
        if groups is None:
            return np.arange(n_units)
        units = self.units[: len(groups)]
        if groups.ndim == 2 or not is_nested(units, groups):
            return None
        clusters = np.full(n_units, -1)
        clusters[units] = groups
        is_unfitted = clusters < 0
        clusters[is_unfitted] = groups.max() + 1 + np.arange(is_unfitted.sum())
        return clusters

    def varies_in_both_ways(self, values: Array) -> bool:
        """Return whether the unit's effect or the period's cannot stand for these fitted values."""
        n = len(values)
        return not (is_nested(self.units[:n], values) or is_nested(self.periods[:n], values))

    def strata(self, absorption: Absorption | None) -> tuple[Array | None, list[int]]:
        """Return each row's stratum or None, and the absorbed factors that strata do not cover.

        A factor such as region × year gives each region its own trend, which is met by comparing
        units within regions. A unit that has no fitted row is a stratum by itself.
        """
        strata, others = None, []
        n_units = len(self.first_treated)
        for factor, codes in enumerate([] if absorption is None else absorption.codes.T):
            units, periods = self.units[: len(codes)], self.periods[: len(codes)]
            if not self.varies_in_both_ways(codes) or is_nested(codes, units):
                continue
            links = np.ones(len(codes), bool), (units, n_units + codes)
            graph = sparse.coo_matrix(links, (n_units + codes.max() + 1,) * 2)
            regions = connected_components(graph, directed=False)[1].astype(np.intp)[self.units]
            cells = regions[: len(codes)] * (periods.max() + 1) + periods
            if not is_nested(pd.factorize(cells)[0], codes):
                others.append(factor)
            else:
                strata = regions if strata is None else pd.factorize(strata * n_units + regions)[0]
        return strata, others

    def with_sampled_units(self, groups: Array | None) -> "Policy":
        """Return the policy on the units that were sampled, if its own are a few large groups.

        Two groups that are seen before and after are the usual case. The test on ranks needs many
        units, and must take the rows to be as dependent as the fit does. So each cluster within a
        group becomes a unit. Independent rows are dealt into parts at random, which is the method
        of random groups (Wolter, 2007).
        """
        n_units, n_rows = len(self.first_treated), len(self.units)
        n_parts = min(n_rows // (n_units * (self.periods.max() + 1) * _ROWS_PER_PART), _MOST_PARTS)
        if groups is None and n_parts > 1:
            order = np.random.default_rng(0).permutation(n_rows)
            order = order[np.lexsort((self.periods[order], self.units[order]))]
            parts = np.empty(n_rows, np.intp)
            parts[order] = np.arange(n_rows) % n_parts
            units = numbered(pd.Series(self.units * n_parts + parts))[0]
        elif groups is not None and groups.shape == (n_rows,) and groups.max() >= n_units:
            if not is_nested(groups, self.units) or is_nested(groups, self.periods):
                return self
            units = groups
        else:
            return self
        first_treated = np.empty(units.max() + 1)
        first_treated[units] = self.first_treated[self.units]
        return replace(self, units=units, first_treated=first_treated)


@dataclass(frozen=True, eq=False)
class _Factor:
    """A candidate for the units or the periods: each fitted row's level, and the levels' labels."""

    name: str
    codes: Array
    levels: pd.Index


def find_policy(fitted: Fitted, column: int, variables: list[str] | None = None) -> Policy | None:
    """Return the policy that a design column stands for, or None if it is not one.

    The column must take two values, and stay on within the levels of one factor as those of
    another go by. The factors are the absorbed ones and the named `variables`, which by default
    are the model's categorical variables and the two of which the column may be the product.
    """
    dataset = fitted.dataset.as_given
    absorbed = dataset.absorbed
    if not (absorbed or variables or dataset.has_compound_terms):
        return None
    values = dataset.columns_at(np.array([column]))[:, 0]
    is_high = values == values.max()
    if not (is_high ^ (values == values.min())).all():
        return None
    columns_of = dataset.variable_columns()
    owners = [name for name, columns in columns_of.items() if column in columns]
    if variables is None:
        in_fit = set(fitted.fit.columns.tolist())
        variables = owners * (len(owners) == 2) + [
            name
            for name, columns in columns_of.items()
            if len(columns) > 1 and name not in owners and in_fit.intersection(columns)
            if dataset.variable(name).levels
        ]
    if len(variables) + (len(absorbed.names) if absorbed else 0) < 2:
        return None

    factors = [_Factor(name, *numbered(dataset.variable(name).values)) for name in variables]
    if absorbed:
        factors[:0] = map(_Factor, absorbed.names, absorbed.codes.T, absorbed.levels)
    factors = sorted(factors, key=lambda factor: -len(factor.levels))[:_MOST_FACTORS]
    factors = [factor for factor in factors if factor.codes.min() >= 0]
    units = sorted(factors, key=lambda factor: _is_unlike_units(factor, fitted.problem.rows.groups))
    pairs = [(unit, time) for unit in units for time in factors if time is not unit]
    name = owners[0] if len(owners) == 1 else dataset.names[column]
    columns = np.array(columns_of[name] if len(owners) == 1 else [column], np.intp)
    for (unit, time), sign in itertools.product(pairs, (1, -1)):
        treated = is_high if sign == 1 else ~is_high
        place_of_level = _time_order(time, treated)
        periods = place_of_level[time.codes]
        adoption = Adoption.of(unit.codes, periods, treated)
        starts = adoption.first_treated
        if not adoption.switches_off.any() and (starts[adoption.adopts] < starts.max()).any():
            rows = unit.codes, periods, dataset.response.values, fitted.problem.weights
            policy = Policy(name, time.name, columns, *rows, starts, sign)
            return _with_constant_groups(policy, dataset, unit, time, place_of_level)
    return None


def _is_unlike_units(factor: _Factor, groups: Array | None) -> tuple[bool, bool]:
    """Return two signs that a factor is the periods: its name, and that it crosses the clusters.

    Where the treated units' labels are the highest, the rows alone cannot tell units from periods.
    """
    crosses = groups is not None and groups.ndim == 1 and not is_nested(factor.codes, groups)
    return is_named_like_time(factor.name), crosses


def _time_order(time: _Factor, treated: Array) -> Array:
    """Return each level's place in time. Labels such as month names go by their treated share."""
    if time.levels.dtype.kind in "iuf":
        return np.argsort(np.argsort(time.levels.to_numpy()))
    labels = pd.Series(time.levels)
    if has_time_order(labels):
        return period_numbers(labels)
    shares = np.bincount(time.codes, treated) / np.bincount(time.codes)
    return np.argsort(np.argsort(shares, kind="stable"))


def _with_constant_groups(
    policy: Policy, dataset: Dataset, unit: _Factor, time: _Factor, places: Array
) -> Policy:
    """Add the units whose outcome never varies. Leaving them out would select on the outcome.

    `places` gives the period's number of each level of `time`.
    """
    constant = dataset.absorbed and dataset.absorbed.constant_groups
    if not constant or not {unit.name, time.name, policy.name} <= set(constant.variables):
        return policy
    labels = constant.variables[unit.name]
    times = time.levels.get_indexer(constant.variables[time.name])
    rows = (unit.levels.get_indexer(labels) < 0) & (times >= 0)
    if not rows.any():
        return policy
    units, periods = numbered(labels[rows])[0], places[times[rows]]
    when_treated = dataset.variable(policy.name).values[policy.treated].unique()
    treated = constant.variables[policy.name].isin(when_treated).to_numpy(bool)[rows]
    return replace(
        policy,
        units=np.append(policy.units, len(policy.first_treated) + units),
        periods=np.append(policy.periods, periods),
        response=np.append(policy.response, constant.response[rows]),
        weights=np.append(policy.weights, constant.weights[rows]),
        first_treated=np.append(
            policy.first_treated, Adoption.of(units, periods, treated).first_treated
        ),
    )
