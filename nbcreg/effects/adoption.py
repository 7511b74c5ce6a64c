"""The warning on staggered adoption."""

import itertools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._support.typing import Array
from .._support.warnings import InferenceWarning, NbcregWarning
from ..data.adoption_dates import Adoption
from ..data.dataset import Dataset
from ..data.frames import as_numbers
from ..data.labels import Absorbed, numbered
from ..data.periods import has_time_order, period_numbers
from ..fitting.fitted import Fitted


def staggered_warnings(fitted: Fitted, names: list[str]) -> list[NbcregWarning]:
    """Warn if one of these variables is a treatment that units adopt at different times.

    Two-way fixed effects then use already-treated units as controls, which biases the estimate
    when the effect changes over time (Goodman-Bacon, 2021). The model does not say which absorbed
    factor is the unit and which is time, so each pair of factors is tried.
    """
    dataset = fitted.dataset.as_given
    absorbed = dataset.absorbed
    if absorbed is None or len(absorbed.names) < 2:
        return []
    for name in names:
        if name not in dataset.variable_columns():
            continue
        pairs = itertools.permutations(range(len(absorbed.names)), 2)
        for treated, (unit, time) in itertools.product(_treated_rows(dataset, name), pairs):
            if _is_staggered(absorbed, unit, time, treated):
                return [_staggered_warning(dataset, name, absorbed.names[time])]
    return []


def staggered_by_controls(name: str, controls: list[Array], treated: Array) -> list[NbcregWarning]:
    """Warn of staggered adoption where units and periods enter as two factors among the controls.

    Two-way fixed effects then compare late adopters with units that are already treated. `controls`
    holds each factor's level codes (n,), and the one with more levels is taken for the units.
    `treated` (n,) flags the rows that have one of the two values of the treatment `name`.
    """
    if len(controls) != 2:
        return []
    units, periods = sorted(controls, key=np.max, reverse=True)
    if not any(_is_staggered_in_some_order(units, periods, rows) for rows in (treated, ~treated)):
        return []
    return [
        InferenceWarning(
            f"Units adopt {name!r} at different times, so this effect also compares late adopters "
            "with those already treated, and can be far off. Write the units and periods after a "
            f"bar, as in 'y ~ {name} | unit + year', and use event_study({name!r}, time='year')."
        )
    ]


def _treated_rows(dataset: Dataset, name: str) -> list[Array]:
    """Return the possible masks of treated rows, which are none unless the variable has two values.

    The higher of two numbers is the treated one. Of two labels, either may be.
    """
    values = dataset.variable(name).values
    numbers = as_numbers(values)
    if numbers is not None:
        is_highest = numbers == numbers.max()
        # There are just two values if every row has either the highest or the lowest, but not both.
        return [is_highest] if (is_highest ^ (numbers == numbers.min())).all() else []
    codes, levels = numbered(values)
    return [codes == 1, codes == 0] if len(levels) == 2 else []


def _is_staggered(absorbed: Absorbed, unit: int, time: int, treated: Array) -> bool:
    """Return whether units adopt the treatment at different times, and then stay treated.

    `unit` and `time` are the positions of the two absorbed factors that are taken for those roles,
    and `treated` (n,) flags the treated rows. If the periods' labels have no order, as month names
    have none, it is enough that some order of them shows this.
    """
    units = absorbed.codes[:, unit]
    periods = absorbed.codes[:, time]
    times = pd.Series(absorbed.levels[time])
    if has_time_order(times):
        return Adoption.of(units, period_numbers(times)[periods], treated).is_staggered
    # The next test cannot tell units from periods, so the factor with fewer levels is time.
    if len(times) > len(absorbed.levels[unit]):
        return False
    return _is_staggered_in_some_order(units, periods, treated)


def _is_staggered_in_some_order(units: Array, periods: Array, treated: Array) -> bool:
    """Return whether periods of unknown order, such as month names, show staggered adoption.

    The arguments have each row's unit number, period number and treatment status. A graph gets a
    node for each unit's adoption and for each period, and each row gives an edge from the earlier
    of its two nodes to the later. Some order of the periods keeps every unit treated after its
    adoption exactly if that graph has no cycle. Adoption is then staggered if, among the units that
    are seen to adopt, some period has both treated and untreated ones.
    """
    n_units = units.max() + 1
    n_nodes = n_units + periods.max() + 1
    earlier = np.where(treated, units, n_units + periods)
    later = np.where(treated, n_units + periods, units)
    graph = sparse.coo_matrix((np.ones(len(units), bool), (earlier, later)), (n_nodes, n_nodes))
    # A cycle would join several nodes into one strongly connected component.
    if connected_components(graph, connection="strong")[0] < n_nodes:
        return False
    adopts = Adoption.of(units, periods, treated).adopts[units]
    some_have_adopted = np.bincount(periods, adopts & treated) > 0
    some_have_not = np.bincount(periods, adopts & ~treated) > 0
    return bool((some_have_adopted & some_have_not).any())


def _staggered_warning(dataset: Dataset, name: str, time: str) -> InferenceWarning:
    """Return the warning that staggered adoption of the treatment `name` biases its estimate.

    Two-way fixed effects use units that are already treated as controls. The warning recommends
    `event_study`, with the factor `time` as the periods. That needs a numeric response without
    censoring (`cells.are_exact`), a numeric treatment and ordered periods, so the message also says
    how to mend whichever of these the data lack.
    """
    steps = []
    if not dataset.cells.are_exact or dataset.response.labels is not None:
        steps.append(f"replace {dataset.response.name!r} by a 0/1 indicator")
    if as_numbers(dataset.variable(name).values) is None:
        steps.append(f"code {name!r} as 1 from adoption on and 0 before")
    if not has_time_order(dataset.fitted_values("time", time)):
        steps.append(f"make {time!r} an ordered categorical")
    preparation = f" First {' and '.join(steps)}." if steps else ""
    return InferenceWarning(
        f"Units adopt {name!r} at different times, so this effect also compares late adopters with "
        f"those already treated, and can be far off. Use event_study({name!r}, time={time!r})."
        + preparation
    )
