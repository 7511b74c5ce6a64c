"""What a test statistic must offer. `methods.METHODS` lists the statistics by name."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..covariance.null_distributions import critical_value, pvalue
from ..estimation.dependence import DegreesOfFreedom
from ..estimation.fit import Constraint
from ..estimation.problem import Problem
from ..storage.documents import describe_warnings, restore_warnings
from ..storage.migrations import Document
from ..storage.registry import describe_frame, restore_frame
from .comparison import Comparison


@dataclass(frozen=True, eq=False)
class Outcome:
    """A statistic's value and its null distribution.

    Attributes
    ----------
    value : float
        NaN if the statistic does not exist.
    weights : ndarray of shape (r,)
        The null distribution is Σ weightsⱼ χ²(1).
    degrees : DegreesOfFreedom
        Where these are finite, its tail is widened as F widens that of χ².
    warnings : list of NbcregWarning
        What makes this result missing or doubtful.
    components : DataFrame or None
        The parts of a statistic that combines several tests.
    sentences : list of str
        What the printed test should say of this statistic.
    """

    value: float
    weights: Array
    degrees: DegreesOfFreedom
    warnings: list[NbcregWarning] = field(default_factory=list)
    components: pd.DataFrame | None = None
    sentences: list[str] = field(default_factory=list)

    @property
    def pvalue(self) -> float:
        """The value's tail probability."""
        if math.isnan(self.value):
            return math.nan
        return pvalue(self.value, self.weights, self.degrees)

    def critical_value(self, alpha: float) -> float:
        """Return the value that the statistic must exceed to reject at level `alpha`."""
        return critical_value(alpha, self.weights, self.degrees)

    def to_document(self) -> Document:
        """Return this test statistic's value and null distribution as a dictionary to be saved.

        It has a key for each field, so the fields' names are part of the file format. Three fields
        hold objects, which become plain data: the variance's degrees of freedom, the warnings, and
        the table of a combined test's components.
        """
        return vars(self) | {
            "degrees": self.degrees._asdict(),
            "warnings": describe_warnings(self.warnings),
            "components": describe_frame(self.components),
        }

    @classmethod
    def from_document(cls, document: Document) -> "Outcome":
        """Rebuild a test statistic's value and null distribution from a saved dictionary.

        The `document`, as `to_document` wrote it, has a key for each field. Three of them were
        saved as plain data and become objects again: the variance's degrees of freedom, the
        warnings, and the table of a combined test's components.
        """
        parts = {
            "degrees": DegreesOfFreedom(**document["degrees"]),
            "warnings": restore_warnings(document["warnings"]),
            "components": restore_frame(document["components"]),
        }
        return cls(**document | parts)


class Statistic(ABC):
    """A test statistic for Cβ = t, computed from the fits with and without that constraint."""

    # The value of method= that selects it.
    name: ClassVar[str]
    # Whether it is a quadratic form in the estimate's robust covariance, and so is χ² itself.
    inverts_covariance: ClassVar[bool] = False
    # Whether it is asymptotically a quadratic form in Cβ̂ − t. Power analysis and Romano and Wolf's
    # adjustment rest on that.
    follows_estimate: ClassVar[bool] = True

    def require_support(self, problem: Problem, constraint: Constraint) -> None:  # noqa: B027
        """Raise ValueError if it cannot test this constraint. By default it tests any."""

    @abstractmethod
    def evaluate(self, comparison: Comparison) -> Outcome:
        """Return its value and its null distribution."""
