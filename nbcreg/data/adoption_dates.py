"""When each unit of a panel adopts a treatment."""

from dataclasses import dataclass

import numpy as np

from .._support.typing import Array


@dataclass(frozen=True, eq=False)
class Adoption:
    """The periods between which each unit switched from untreated to treated.

    Attributes
    ----------
    first_treated : (units,) array
        The first period in which the unit is treated, or inf if it never is.
    last_untreated : (units,) array
        The last period in which the unit is untreated, or -inf if it is always treated.
    """

    first_treated: Array
    last_untreated: Array

    @classmethod
    def of(cls, units: Array, periods: Array, treated: Array) -> "Adoption":
        """Date adoption from each row's unit number, period number and treatment status."""
        unseen = np.full(units.max() + 1, np.inf)
        return cls(unseen, -unseen)._updated(units, periods, treated)

    def narrowed_by(self, units: Array, periods: Array, treated: Array) -> "Adoption":
        """Use further rows, such as those with no response, to date adoption more exactly.

        A row counts only if it lies between its unit's last untreated and first treated period.
        """
        in_gap = (self.last_untreated[units] < periods) & (periods < self.first_treated[units])
        rows = in_gap & treated
        dated = self._updated(units[rows], periods[rows], treated[rows])
        rows = in_gap & (periods < dated.first_treated[units])
        return dated._updated(units[rows], periods[rows], treated[rows])

    def _updated(self, units: Array, periods: Array, treated: Array) -> "Adoption":
        """Return the dates of adoption once these further rows are counted."""
        first_treated = self.first_treated.copy()
        last_untreated = self.last_untreated.copy()
        np.minimum.at(first_treated, units[treated], periods[treated].astype(float))
        np.maximum.at(last_untreated, units[~treated], periods[~treated].astype(float))
        return Adoption(first_treated, last_untreated)

    @property
    def switches_off(self) -> Array:
        """Whether each unit has an untreated row in or after its first treated period."""
        return self.last_untreated >= self.first_treated

    @property
    def adopts(self) -> Array:
        """Whether each unit is seen both untreated and treated."""
        return np.isfinite(self.first_treated) & np.isfinite(self.last_untreated)

    @property
    def is_uncertain(self) -> Array:
        """Whether each unit adopts after a period in which its treatment is unknown."""
        return self.adopts & (self.first_treated > self.last_untreated + 1)

    @property
    def n_cohorts(self) -> int:
        """The number of different periods in which some unit adopts."""
        return len(np.unique(self.first_treated[self.adopts]))

    @property
    def is_staggered(self) -> bool:
        """Whether the treatment stays on in every unit, and no one date of adoption fits all.

        A unit whose row is absent in the period of adoption agrees with that date.
        """
        if self.switches_off.any() or not self.adopts.any():
            return False
        return bool(self.first_treated[self.adopts].min() <= self.last_untreated[self.adopts].max())
