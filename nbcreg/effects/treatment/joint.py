"""Treatment effects on several outcomes, as one table with their joint covariance."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._support.checks import listing
from ..._support.warnings import InferenceWarning, Notes
from ...covariance.estimates import Estimates
from ...report.tables import Grid
from ..descriptions import Key
from ..effect_table import UNBOUNDED, EffectTable
from ..inverted_tests import InvertedTest
from .row_influence import RowInfluence
from .stacking import MismatchError, Union, stacked
from .treatment_effect import Details, TreatmentEffect


def joint(effects: Mapping[str, EffectTable]) -> TreatmentEffect:
    """Join treatment effects or event studies, such as on several outcomes or in several samples.

    Each effect keeps its estimate, standard error and p-value. Their correlations come from the
    rows' influence functions, under the fits' clusters or lags. So the result offers Romano and
    Wolf's ``pvalues_adj``, simultaneous intervals, and ``linear_hypothesis`` across the effects.

    Rows are matched by their index if the data's columns bear that out, and otherwise by those
    columns. So the fits may have dropped or reordered rows. In the rows that they share, their
    clusters and weights must be the same. Effects from separate samples, such as men and women, are
    independent, except through the clusters that the samples share.

    Parameters
    ----------
    effects : dict of TreatmentEffect or EventStudy
        The effects, by name. A single effect is labelled by its name, and each of several in one
        table by "name: label", such as "women: 2" for period 2 of an event study.

    Returns
    -------
    TreatmentEffect

    Raises
    ------
    ValueError
        If nothing in the data tells which rows are the same.

    Examples
    --------
    >>> import numpy as np, pandas as pd, nbcreg
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame(rng.lognormal(size=(400, 2)) ** 0.5, columns=["reading", "maths"])
    >>> data["tutor"] = rng.integers(2, size=400)
    >>> fits = {y: nbcreg.nbc(f"{y} ~ tutor", data).fit(None) for y in ["reading", "maths"]}
    >>> both = nbcreg.joint({y: fit.treatment_effect("tutor") for y, fit in fits.items()})
    >>> both.pvalues_adj.index.tolist()
    ['reading', 'maths']
    """
    if not isinstance(effects, Mapping) or not effects:
        raise TypeError("joint() takes a dict of effects by name, such as {'reading': effect}.")
    tables = list(effects.values())
    parts = [_influence_of(name, effect) for name, effect in effects.items()]
    try:
        # Match the effects' rows, and set their influence functions side by side on all of them.
        union = Union.of([part.identity for part in parts])
        influence = stacked(parts, union)
    except MismatchError as error:
        raise ValueError(f"joint() cannot join {listing(effects)}: {error}.") from None
    on_rows = _notes_on_rows(list(effects), union)
    on_rows.issue()

    errors = np.concatenate([table._estimates.standard_errors for table in tables])
    # Only the correlations between tables come from the stacked influence functions. Each table's
    # own block is restored below.
    covariance = influence.correlation() * np.outer(errors, errors)
    # Keys label the rows of the table. An inverted test, such as Fieller's, replaces a row's normal
    # interval. Each note is listed with the effects that have it.
    keys: list[Key] = []
    tests: dict[int, InvertedTest] = {}
    notes: dict[str, list[str]] = {}
    for name, table in effects.items():
        block = slice(len(keys), len(keys) + len(table._keys))
        covariance[block, block] = table._estimates.covariance
        tests |= {block.start + i: test for i, test in table._inverted_tests.items()}
        if len(table._keys) == 1:
            keys.append(Key(str(name)))
        else:
            keys += [Key(f"{name}: {key.term}", key.within) for key in table._keys]
        for note in table._about.notes:
            notes.setdefault(note, []).append(str(name))
    values = np.concatenate([table._estimates.values for table in tables])
    degrees = [df for table in tables for df in table._estimates.degrees]

    # `_about` is a summary's heading, notes and further tables (`grids`).
    first = tables[0]._about
    # Tables that share rows are one sample, whose size is that of the largest.
    nobs: dict[int, int] = {}
    for sample, table in zip(union.samples, tables, strict=True):
        nobs[sample] = max(nobs.get(sample, 0), table._about.nobs)
    n_clusters = first.n_clusters
    if n_clusters and len(nobs) > 1:
        # Clusters are numbered from 0. Under two-way clustering, the smaller count is reported.
        n_clusters = int(influence.dependence["groups"].max(axis=0).min()) + 1
    about = replace(
        first,
        response=", ".join(dict.fromkeys(table._about.response for table in tables)),
        nobs=sum(nobs.values()),
        n_clusters=n_clusters,
        settings={
            name: value
            for name, value in first.settings.items()
            if all(table._about.settings.get(name) == value for table in tables)
        },
        notes=[
            note if len(names) == len(tables) else f"For {', '.join(names)}: {note}"
            for note, names in notes.items()
            if "shown for comparison" not in note  # The least-squares tables are not carried over.
        ]
        + on_rows.sentences,
        grids=[],
    )
    # Intervals are clipped to the effects' possible range only if all tables have the same one.
    bounds = {table._bounds for table in tables}
    estimates = Estimates(values, covariance, degrees)
    shared_bounds = bounds.pop() if len(bounds) == 1 else UNBOUNDED
    # An event study has no `design` or `estimand`, but its average has both.
    stated: list[Any] = [getattr(table, "average", table) for table in tables]
    designs = {effect.design for effect in stated}
    estimands = dict.fromkeys(effect.estimand for effect in stated)
    details = Details(
        design=designs.pop() if len(designs) == 1 else None,
        estimand=None if None in estimands else " ".join(estimands),
        influence=influence,
    )
    result = TreatmentEffect(estimates, keys, about, tests, shared_bounds, details)
    adjusted = pd.DataFrame({"P>|z|": result.pvalues, "Romano-Wolf": result.pvalues_adj})
    about.grids.append(Grid.of_frame(adjusted, list(adjusted)))
    return result


def _influence_of(name: str, effect: EffectTable) -> RowInfluence:
    """Return an effect's influence functions, or refuse an object that has none."""
    if not hasattr(effect, "_influence"):
        raise TypeError(
            f"joint() takes results of treatment_effect() and event_study(), and {name!r} is a "
            f"{type(effect).__name__}."
        )
    if effect._influence is None:
        raise ValueError(
            f"joint() needs each row's influence, which {name!r} lacks because an earlier release "
            "saved it. Estimate it again."
        )
    return effect._influence


def _notes_on_rows(names: list[str], union: Union) -> Notes:
    """Say which effects are from separate samples, and warn of rows that were paired on trust.

    `union` matches the rows of the effects with these `names`. For each effect, `union.samples`
    gives the number of the first effect in its sample, and different samples share no row.
    """
    notes = Notes()
    if len(firsts := sorted(set(union.samples))) > 1:
        notes.add(
            f"{listing([names[first] for first in firsts])} have no row in common. They are taken "
            "as independent, except through any clusters that they share."
        )
    if not union.is_confirmed:
        notes.add(
            InferenceWarning(
                "joint() paired the rows by their index, which the data's columns do not confirm. "
                "If rows were sorted or dropped before a reset_index(), the correlations are "
                "wrong. Estimate the effects again from frames with a column that identifies each "
                "row."
            )
        )
    return notes
