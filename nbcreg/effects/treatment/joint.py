"""Treatment effects on several outcomes, as one table with their joint covariance."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._support.checks import listing
from ...covariance.estimates import Estimates
from ...report.tables import Grid
from ..descriptions import Key
from ..effect_table import UNBOUNDED
from ..inverted_tests import InvertedTest
from .row_influence import MismatchError, RowInfluence, stacked
from .treatment_effect import Details, TreatmentEffect


def joint(effects: Mapping[str, TreatmentEffect]) -> TreatmentEffect:
    """Join treatment effects that were estimated on the same data, such as on several outcomes.

    Each effect keeps its estimate, standard error and p-value. Their correlations come from the
    rows' influence functions, under the fits' clusters or lags. So the result offers Romano and
    Wolf's ``pvalues_adj``, simultaneous intervals, and ``linear_hypothesis`` across outcomes.

    Rows are aligned by their index, so the fits may have dropped different ones. Their clusters
    and weights must be the same.

    Parameters
    ----------
    effects : dict of TreatmentEffect
        The effects, by name. A single effect is labelled by its name, and each of several in one
        table by "name: label".

    Returns
    -------
    TreatmentEffect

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
    try:
        influence = stacked([_influence_of(name, effect) for name, effect in effects.items()])
    except MismatchError as error:
        raise ValueError(
            f"joint() cannot join {listing(effects)}: they differ in {error}."
        ) from None

    errors = np.concatenate([table._estimates.standard_errors for table in tables])
    covariance = influence.correlation() * np.outer(errors, errors)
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
    degrees = [reference for table in tables for reference in table._estimates.degrees]

    first = tables[0]._about
    about = replace(
        first,
        response=", ".join(dict.fromkeys(table._about.response for table in tables)),
        nobs=max(table._about.nobs for table in tables),
        settings={
            name: value
            for name, value in first.settings.items()
            if all(table._about.settings.get(name) == value for table in tables)
        },
        notes=[
            note if len(names) == len(tables) else f"For {', '.join(names)}: {note}"
            for note, names in notes.items()
            if "shown for comparison" not in note
        ],
        grids=[],
    )
    bounds = {table._bounds for table in tables}
    estimates = Estimates(values, covariance, degrees)
    shared_bounds = bounds.pop() if len(bounds) == 1 else UNBOUNDED
    result = TreatmentEffect(
        estimates, keys, about, tests, shared_bounds, Details(influence=influence)
    )
    adjusted = pd.DataFrame({"P>|z|": result.pvalues, "Romano-Wolf": result.pvalues_adj})
    about.grids.append(Grid.of_frame(adjusted, list(adjusted)))
    return result


def _influence_of(name: str, effect: TreatmentEffect) -> RowInfluence:
    """Return an effect's influence functions, or refuse an object that has none."""
    if not isinstance(effect, TreatmentEffect):
        raise TypeError(
            f"joint() takes results of treatment_effect(), and {name!r} is a "
            f"{type(effect).__name__}. For an event study, give its average."
        )
    if effect._details.influence is None:
        raise ValueError(
            f"joint() needs each row's influence, which {name!r} lacks because an earlier release "
            "pickled it. Estimate it again."
        )
    return effect._details.influence
