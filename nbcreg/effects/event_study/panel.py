"""The panel behind an event study: each row's unit, its period and its time since adoption."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import listing
from ..._support.typing import Array
from ...data.adoption_dates import Adoption
from ...data.dataset import Dataset
from ...data.labels import Absorbed, ConstantGroups, numbered
from ...data.periods import period_numbers
from ...data.rows import per_row
from ...estimation.absorption import Absorption, is_nested
from ...opinions.policy import Policy
from ..treatment.assignment import Assignment

# More leads leave fewer periods to compare them with, and weaken their joint test.
_DEFAULT_LEADS = 5
# Each period's effect has an influence function on every row, so this bounds the memory.
MOST_PERIODS = 500


@dataclass(frozen=True, eq=False)
class Panel:
    """The fitted rows, followed by the rows of groups with no variation in the outcome.

    The fit dropped such groups, for example the units whose binary outcome is always 0. An event
    study counts them with an effect of 0.

    Attributes
    ----------
    units, periods : (rows,) arrays
        Each row's unit and period, numbered from 0.
    treated : (rows,) array
        Whether each row is treated.
    weights : (rows,) array
        The rows' weights. Those of the fitted rows sum to 1.
    response : (rows,) array
        The observed outcome.
    adoption : Adoption
        When each unit adopts the treatment.
    times : Series
        The user's values of time that were numbered as periods.
    """

    units: Array
    periods: Array
    treated: Array
    weights: Array
    response: Array
    adoption: Adoption
    times: pd.Series

    @cached_property
    def event_time(self) -> Array:
        """Each row's number of periods since adoption, which is -inf if its unit never adopts."""
        return self.periods - self.adoption.first_treated[self.units]

    def counts(self, of_fitted: Array | None) -> Array | None:
        """Return the frequency weights of all rows of the panel, or None if there are none.

        `of_fitted` holds those of the fitted rows, which come first. `self.weights` is proportional
        to the frequency weights in all rows, so the first row gives the factor.
        """
        if of_fitted is None:
            return None
        return np.round(self.weights * (of_fitted[0] / self.weights[0]))

    def lead_periods(self, rows: Array, counts: Array | None, leads: int | None) -> Array:
        """Return the leads: the event times from -1 back whose placebo effects test for trends.

        A row's `event_time` is its period less that in which its unit adopts the treatment, or -inf
        if it never does. Only the rows in the mask `rows` with a finite, negative one count. Those
        before the earliest lead are the baseline that the leads are compared with, so the earliest
        period is never a lead.

        `leads` is the most to return. By default there are up to `_DEFAULT_LEADS`, and they stop
        before one whose baseline would have under half as many rows as the lead itself. `counts`
        are the fitted rows' frequency weights or None, and `self.counts` extends them to all of the
        panel's rows.
        """
        rows = rows & np.isfinite(self.event_time) & (self.event_time < 0)
        repeats = self.counts(counts)
        repeats = None if repeats is None else repeats[rows]
        n_rows = np.bincount(-self.event_time[rows].astype(np.intp), repeats)
        periods = -np.flatnonzero(n_rows)
        if not len(periods):
            return periods
        n_rows = n_rows[-periods]
        if leads is None:
            n_baseline_rows = n_rows.sum() - np.cumsum(n_rows)
            # argmin finds the first period that fails. The earliest has no baseline, so one does.
            leads = min(_DEFAULT_LEADS, int(np.argmin(2 * n_baseline_rows >= n_rows)))
        return periods[: min(leads, len(periods) - 1)]

    def policy(self, treatment: Assignment) -> Policy:
        """Return the panel as the estimators that do not rest on the model take it."""
        time = "year" if self.times.name is None else str(self.times.name)
        rows = self.units, self.periods, self.response, self.weights
        return Policy(treatment.name, time, treatment.positions, *rows, self.adoption.first_treated)


def require_few_lags(n_lags: int) -> None:
    """Raise ValueError unless some periods since adoption have an effect, and not too many."""
    if not 0 < n_lags <= MOST_PERIODS:
        raise ValueError(
            f"{n_lags} periods since adoption have both treated and untreated units. There must be "
            f"from 1 to {MOST_PERIODS}: add units that adopt later or never, or merge periods."
        )


def read_panel(
    dataset: Dataset, weights: Array, treatment: Assignment, time: Any, unit: str | None
) -> Panel:
    """Return an event study's panel: each row's unit, period and status, and the adoption dates.

    `time` is the name or the values of the time variable. `unit` names the absorbed factor whose
    levels adopt the treatment, and is inferred if None. `weights` (n,) are those of the fitted
    rows. A row's arm is 1 if it is treated, 0 if not, and -1 if that is unknown. `adoption` holds
    each unit's last untreated and first treated period.

    The panel has the fitted rows, followed by those of the fixed-effect groups with a constant
    outcome, which the fit dropped but which count with an effect of 0. Other dropped rows, with a
    missing response for example, still show which periods exist and when the treatment began. They
    are used for that alone, so only `times`, the calendar, includes them.
    """
    absorbed = dataset.absorbed
    assert absorbed is not None
    fitted_times = dataset.fitted_values("time", time)
    unit = _choose_unit(absorbed, period_numbers(fitted_times), treatment.values == 1, unit)
    labels = absorbed.labels(absorbed.names.index(unit))
    rows = pd.DataFrame({"unit": labels.array, "time": fitted_times.array, "arm": treatment.values})
    response = dataset.response.values
    if absorbed.constant_groups is not None:
        constant_rows = _constant_rows(dataset, absorbed.constant_groups, treatment, time, unit)
        rows = pd.concat([rows, constant_rows])
        weights = np.append(weights, absorbed.constant_groups.weights)
        response = np.append(response, absorbed.constant_groups.response)
    n_rows = len(rows)
    dropped_rows = _dropped_rows(dataset, treatment, time, unit)
    if dropped_rows is not None:
        rows = pd.concat([rows, dropped_rows])

    units = numbered(rows["unit"])[0]
    periods = period_numbers(rows["time"])
    arms = rows["arm"].to_numpy()
    treated = arms == 1
    adoption = Adoption.of(units[:n_rows], periods[:n_rows], treated[:n_rows])
    _require_staying_on(adoption, treatment, unit)
    # Dropped rows help to date adoption if their status is known and their unit is in the panel.
    is_dating_row = (arms >= 0) & np.isin(units, units[:n_rows])
    is_dating_row[:n_rows] = False
    adoption = adoption.narrowed_by(
        units[is_dating_row], periods[is_dating_row], treated[is_dating_row]
    )
    return Panel(
        units=units[:n_rows],
        periods=periods[:n_rows],
        treated=treated[:n_rows],
        weights=weights,
        response=response,
        adoption=adoption,
        times=rows["time"].rename(fitted_times.name),
    )


def _choose_unit(absorbed: Absorbed, periods: Array, treated: Array, unit: str | None) -> str:
    """Return the name of the absorbed factor whose levels are the units that adopt the treatment.

    A candidate has some level that spans several `periods`. The user's `unit` must be one. By
    default it is the candidate with the most levels in which no level is untreated again after it
    is `treated`. If there is none, the first candidate is returned, for the caller to refuse.
    """
    # `order` runs from the factor with the most levels to that with the fewest.
    codes_of = {
        absorbed.names[factor]: absorbed.codes[:, factor]
        for factor in Absorption(absorbed.codes).order
        if not is_nested(absorbed.codes[:, factor], periods)
    }
    candidates = list(codes_of)
    if not candidates or unit not in (None, *candidates):
        raise ValueError(
            "unit must be an absorbed factor whose levels span several periods, and those are: "
            f"{listing(candidates) or 'none'}. Write 'y ~ treated | unit + year'."
        )
    if unit is not None:
        return unit
    for name, codes in codes_of.items():
        if not Adoption.of(codes, periods, treated).switches_off.any():
            return name
    return candidates[0]


def _require_staying_on(adoption: Adoption, treatment: Assignment, unit: str) -> None:
    """Raise ValueError if a unit is untreated again after it adopts."""
    count = int(adoption.switches_off.sum())
    if count:
        raise ValueError(
            f"{treatment.name!r} switches off, or differs within a period, in {count} levels of "
            f"{unit!r}. An event study needs a treatment that stays on: code it as 1 from each "
            "unit's first treated period and 0 before, or name the factor that adopts with unit=."
        )


def _constant_rows(
    dataset: Dataset, constant_groups: ConstantGroups, treatment: Assignment, time: Any, unit: str
) -> pd.DataFrame:
    """Return the unit, time and arm (1 if treated, else 0) of groups with a constant outcome."""
    arms = treatment.arms_of(constant_groups.values(treatment.name))
    times = _unfitted_times(dataset, time, constant_groups.variables, constant_groups.rows)
    if times is None or times.isna().any():
        raise ValueError(
            "Some groups have no variation in the outcome and were not fitted, and time is unknown "
            "in their rows. Fit the data again, and give time a value in every row of the data."
        )
    return pd.DataFrame(
        {"unit": constant_groups.values(unit).array, "time": times.array, "arm": arms}
    )


def _dropped_rows(
    dataset: Dataset, treatment: Assignment, time: Any, unit: str
) -> pd.DataFrame | None:
    """Return the unit, time and arm of the rows that the fit dropped as incomplete or singletons.

    An event study uses them to date each unit's adoption of the treatment. The arm is 1 if the row
    is treated, 0 if not, and -1 if that is unknown. `time` is the name or the values of the time
    variable, and `unit` names the units' factor. `absorbed.dropped` holds these rows' variables,
    indexed by position in the user's data. It lacks the groups that were dropped for a constant
    outcome. Rows with no unit or time are left out, and the result is None if none remains.
    """
    assert dataset.absorbed is not None
    variables = dataset.absorbed.dropped
    if variables is None:
        return None
    times = _unfitted_times(dataset, time, variables, variables.index.to_numpy())
    if times is None:
        return None
    arms = np.full(len(variables), -1)
    if treatment.name in variables:
        is_known = variables[treatment.name].notna().to_numpy()
        arms[is_known] = treatment.arms_of(variables[treatment.name][is_known])
    rows = pd.DataFrame({"unit": variables[unit].array, "time": times.array, "arm": arms}).dropna()
    return rows if len(rows) else None


def _unfitted_times(
    dataset: Dataset, time: Any, variables: pd.DataFrame, positions: Array | None
) -> pd.Series | None:
    """Return the times of m rows that the fit dropped, to place them in an event study, or None.

    `time` is the user's argument: a name, or values for all rows or for the fitted ones only.
    `variables` holds the model's variables in the m rows, and `positions` (m,) their places in the
    user's data, if known. The first of these sources that has the times is used:

    1. the model's variable that `time` names;
    2. the user's frame (`source`, which a loaded fit lacks), its index, or values for all rows;
    3. the model's variable that has the same name as the series of values;
    4. an absorbed factor, such as the year, each of whose levels has one time.
    """
    if isinstance(time, str):
        if time in variables:
            return variables[time]
        covers_all_rows = dataset.source is not None and time in dataset.source
        covers_all_rows |= time in dataset.source_index.names
    else:
        covers_all_rows = len(time) == len(dataset.source_index)
    if covers_all_rows and positions is not None:
        return per_row("time", time, dataset.source_index, dataset.source).iloc[positions]
    fitted_times = dataset.fitted_values("time", time)
    if fitted_times.name in variables:
        return variables[fitted_times.name]
    return _times_from_absorbed_factor(dataset, fitted_times, variables)


def _times_from_absorbed_factor(
    dataset: Dataset, fitted_times: pd.Series, variables: pd.DataFrame
) -> pd.Series | None:
    """Return the times of some unfitted rows, looked up through an absorbed factor, or None.

    `variables` holds the model's variables in those rows. The factor must have one time in each of
    its levels among the fitted rows, as the year does. A level with no fitted row gets a missing
    time. The result is None if no factor serves.
    """
    absorbed = dataset.absorbed
    assert absorbed is not None
    periods = period_numbers(fitted_times)
    for name, levels, codes in zip(absorbed.names, absorbed.levels, absorbed.codes.T, strict=True):
        if name in variables and is_nested(codes, periods):
            first_rows = np.unique(codes, return_index=True)[1]
            time_of_level = fitted_times.array.take(first_rows)
            places = levels.get_indexer(variables[name])
            return pd.Series(time_of_level.take(places, allow_fill=True))
    return None
