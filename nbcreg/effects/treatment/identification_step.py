"""The one step that decides what identifies a treatment effect, before anything is estimated.

There are two designs.

- **Overlap.** Rows with like controls occur in every arm, or with different doses. The effect is
  estimated by a doubly robust method, on the rows that have a comparison.
- **An additive model.** The controls' effects add up. That identifies the effect even where they
  determine the treatment, as in a difference in differences. Least squares estimates it.

The user may declare either. Otherwise the design is overlap, unless crossed controls determine the
treatment or are absorbed. A discontinuity, and what lies between the designs, must be declared.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..._support.checks import listing
from ..._support.typing import Array
from ...data.dataset import Dataset
from ...estimation.absorption import is_nested
from .comparable_rows import comparable_rows
from .determination import Determination, determination_by, linear_relation
from .discrete_controls import Control, examined_controls, leading_terms
from .sample import Sample

DESIGNS = ("auto", "overlap", "additive")
# A factor with at most so many rows in each level, on average, is never left to the selection. With
# many levels it is absorbed. That changes the estimator, and not the design.
MANY_LEVELS = 10
_ROWS_IN_SMALL_BLOCKS = 25


class NotIdentifiedError(ValueError):
    """The controls determine the treatment, so that the data say nothing of its effect."""


@dataclass(frozen=True, eq=False)
class Identification:
    """What identifies an effect.

    Attributes
    ----------
    design : {"overlap", "additive"}
    examined : list of Control
        The controls that were examined.
    blocks : list of Control
        The factors whose effects are absorbed, whether or not they stand after the bar.
    determination : Determination or None
        Under an additive model, the controls that determine the assignment, if any do.
    comparable : ndarray of bool or None
        Under overlap of arms, the rows that have a comparison.
    limiting : list of Control
        The factors in whose levels the other rows lie.
    """

    design: str
    examined: list[Control]
    blocks: list[Control]
    determination: Determination | None = None
    comparable: Array | None = None
    limiting: list[Control] = field(default_factory=list)

    @property
    def is_additive(self) -> bool:
        """Whether an additive model identifies the effect. Otherwise overlap does."""
        return self.design == "additive"

    @property
    def running_variable(self) -> Control | None:
        """The number with which the assignment steps, in a regression discontinuity."""
        found = self.determination
        return found.controls[-1] if found and found.kind == "cutoff" else None

    @property
    def is_determined(self) -> bool:
        """Whether crossed controls determine the assignment, as in a difference in differences."""
        return self.determination is not None and self.running_variable is None

    @property
    def rests_on_treated(self) -> bool:
        """Whether only the treated rows' effects are identified.

        That is so if the assignment is constant in the cells of crossed controls, or if a numeric
        control such as time helps to determine it. It is not so in a panel of two factors with one
        row in each cell, where units may switch in and out of treatment at random.
        """
        found = self.determination
        if found is None or not self.is_determined:
            return False
        return found.kind == "cells" or not all(control.is_factor for control in found.controls)

    @property
    def controls(self) -> list[Control]:
        """The controls that determine the assignment, or else those that limit the rows."""
        return self.determination.controls if self.determination else self.limiting

    @property
    def names(self) -> list[str]:
        """The names of `controls`."""
        return [control.name for control in self.controls]


def identify(sample: Sample, dataset: Dataset, design: str) -> Identification:
    """Decide which assumption identifies a treatment's effect, or raise NotIdentifiedError.

    Under "overlap", rows with like controls differ in treatment and can be compared. Under
    "additive", the controls' effects add up, which serves even if they determine the treatment, as
    in a difference in differences. The result names one of these, with the controls that led to it
    and, for overlap of treatment arms, a mask of the rows that have a comparison.

    The assignment is the treatment, or the instrument if there is one. It has discrete `arms`, or
    is a continuous dose. If it is constant within the levels of one factor, or linear in the
    controls, nothing identifies its effect. Otherwise this looks for one or two controls that
    determine it (`found`), and for the rows whose factor levels hold every arm. `_chosen` weighs
    those findings against the user's `design`, which is "auto", "overlap" or "additive".
    """
    assigned = sample.assigned
    # Search only the absorbed factors and the terms most correlated with the assignment.
    terms = leading_terms(sample)
    controls = examined_controls(sample, terms, dataset)
    factors = [control for control in controls if control.is_factor]
    for factor in factors:
        if is_nested(factor.codes, assigned.values):
            raise not_identified(assigned.name, [factor.name])
    if (names := linear_relation(sample, terms)) is not None:
        raise not_identified(assigned.name, names + [f.name for f in factors if f.is_absorbed])

    # Blocks are the factors that get a fixed effect for each level, without any selection: those
    # that the user absorbed, and those whose levels are many and too small to be judged.
    blocks = [
        f
        for f in factors
        if f.is_absorbed or (f.n_levels >= MANY_LEVELS and has_small_levels(f, sample))
    ]
    found = determination_by(sample, controls)
    overlap = Identification("overlap", examined=controls, blocks=blocks)
    is_crossed = False
    if assigned.arms is None:
        # A dose's regression under overlap already has the absorbed factors as additive effects. So
        # if only they determine the dose, the design need not change.
        if design != "additive" and found and all(c.is_absorbed for c in found.controls):
            return overlap
    else:
        # Flag the rows whose levels hold every arm. The `limiting` factors rule out the others.
        comparable, limiting = comparable_rows(sample, factors, blocks)
        overlap = replace(overlap, comparable=comparable, limiting=limiting)
        # If no row is left, the factors' cells determine the assignment, unless a cutoff does.
        if not comparable.any() and not (found and found.kind == "cutoff"):
            found = Determination("cells", found.controls if found else limiting)
        absorption = sample.problem.rows.absorption
        # Crossed fixed effects, such as of units and periods, make the additive model the default.
        is_crossed = absorption is not None and not absorption.is_one_way
    return _chosen(sample, overlap, found, design, is_crossed)


def identify_after_separation(
    sample: Sample, overlap: Identification, columns: Array, design: str
) -> Identification:
    """Decide anew what identifies an effect, once covariates are found to predict the treatment.

    `overlap` is the earlier decision to compare treated and untreated rows with like controls. A
    fit has since found that the covariates at the indices `columns` determine the treatment, or its
    instrument, so that there is no such comparison.

    If all of the formula's columns among them belong to factors, then the cells of those factors
    and of the fixed effects determine it, as in a difference in differences. The result is then the
    decision to rely on an additive model, or NotIdentifiedError if the user's `design` insists on
    "overlap". Any other column, or the lack of any factor, suggests a regression discontinuity at
    an unknown cutoff, which also raises that error.
    """
    # Of the controls that the earlier decision `examined`, take the fixed effects (`blocks`) and
    # any that have a column in `columns`.
    used = [c for c in overlap.examined if c in overlap.blocks or np.isin(c.columns, columns).any()]
    factors = [control for control in used if control.is_factor]
    in_factors = [j for factor in factors for j in factor.columns.tolist()]
    names = sample.covariates.names  # Only the formula's columns have names, and they come first.
    others = [names[j] for j in columns.tolist() if j not in in_factors and j < len(names)]
    if others or not factors:
        raise _discontinuity(sample, others or names, knows_cutoff=False)
    return _chosen(sample, overlap, Determination("cells", factors), design)


def _chosen(
    sample: Sample,
    overlap: Identification,
    found: Determination | None,
    design: str,
    is_crossed: bool = False,
) -> Identification:
    """Choose between overlap and an additive model to identify a treatment's effect, or refuse.

    Overlap compares rows with like controls that differ in treatment. An additive model assumes
    that the controls' effects add up, and needs no such rows. The result records the choice and the
    controls behind it. `overlap` is that record, ready for the first choice. A refusal is a
    NotIdentifiedError.

    `found` holds any controls that determine the treatment or instrument. Its kind is "cutoff" for
    a discontinuity, "cells" if the treatment is constant in the cells of crossed controls, "panel"
    if those cells are single rows, and "unclear" if it is only nearly constant. `is_crossed` says
    that crossed fixed effects, such as units and years, are absorbed. The user's `design` decides:

    - "additive" is always granted, and a cutoff is refused under any other design.
    - "overlap" is refused for the kind "cells", which leaves hardly any rows to compare.
    - "auto" is additive if anything was found or fixed effects are crossed, and is otherwise
      overlap. Without crossed effects, it refuses the kind "unclear".
    """
    additive = Identification("additive", overlap.examined, overlap.blocks, determination=found)
    kind = found.kind if found else None
    name, names = sample.assigned.name, listing(additive.names)
    if design == "additive":
        return additive
    if kind == "cutoff":
        raise _discontinuity(sample, additive.names)
    if design == "overlap":
        if kind == "cells":
            raise NotIdentifiedError(
                f"design='overlap' needs rows with like controls that differ in {name!r}, and "
                f"{names} together determine it. If their effects on the response add up, as in "
                "a difference in differences, pass design='additive'."
            )
        return overlap
    if kind == "unclear" and not is_crossed:
        raise NotIdentifiedError(
            f"{names} together all but determine {name!r}, so the design is unclear. For a "
            "difference in differences pass design='additive'. To compare only the rows that "
            "differ within their cells, pass design='overlap'."
        )
    return additive if found or is_crossed else overlap


def not_identified(name: str, others: list[str]) -> NotIdentifiedError:
    """Return the refusal of a variable that is a linear function of these others."""
    return NotIdentifiedError(
        f"The controls or the absorbed effects determine {name!r}: it is a linear function of "
        f"{listing(others)}. So there is no overlap, and its effect is not identified. Leave one "
        "of these out of the model."
    )


def _discontinuity(
    sample: Sample, names: list[str], knows_cutoff: bool = True
) -> NotIdentifiedError:
    """Return the error to raise if the treatment switches at a cutoff in the controls `names`.

    That is a regression discontinuity, which is fuzzy if it is an instrument that switches. No
    treated and untreated rows then have like controls, so the message says how else to estimate the
    effect.

    `knows_cutoff` is False if a fit showed that the controls determine the treatment, but not where
    it switches. The jump cannot then be located, so the user is told to supply the distance from
    the cutoff.
    """
    kind = "regression discontinuity or an interrupted time series"
    method = "Least squares"
    if sample.instrument is not None:
        kind, method = "fuzzy regression discontinuity", "Two-stage least squares"
    first = "" if knows_cutoff else "replace them by each row's signed distance from its cutoff, "
    return NotIdentifiedError(
        f"The controls {listing(names)} determine {sample.assigned.name!r}, so there is no "
        f"overlap. For a {kind}, use the package rdrobust, which chooses a bandwidth. Or {first}"
        f"fit the rows near the cutoff and pass design='additive'. {method} then gives the jump at "
        "the cutoff, which is right only if the formula has the right shape on each side. If this "
        "is no discontinuity, leave those controls out."
    )


def has_small_levels(factor: Control, sample: Sample) -> bool:
    """Return whether a factor's levels hold too few rows for a selection to judge them."""
    return sample.problem.nobs <= _ROWS_IN_SMALL_BLOCKS * factor.n_levels
