"""One of the two fits behind a test, in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from ..storage.migrations import Document
from ..storage.registry import StoredResult


@dataclass(frozen=True, eq=False)
class PartialFit(StoredResult, kind="partial fit"):
    """One of the two fits behind a test.

    Attributes
    ----------
    params : Series or ndarray
        The slopes of all columns.
    cutpoints : ndarray
        The cutpoints; in a linear model, minus the intercept.
    selected : list of str
        The tested columns and the controls.
    lam : float
        Its own λ, or 0 if it is unpenalized.
    loss : float
        Minus the mean log-likelihood; in a linear model, half the mean squared error.
    converged : bool
        Whether it met its optimality conditions.
    """

    params: Any
    cutpoints: Array
    selected: list[str]
    lam: float
    loss: float
    converged: bool

    def _to_document(self) -> Document:
        names = getattr(self.params, "index", None)
        return vars(self) | {"params": np.asarray(self.params), "names": names}

    @classmethod
    def _from_document(cls, document: Document) -> "PartialFit":
        fields = dict(document)
        if (names := fields.pop("names")) is not None:
            fields["params"] = pd.Series(fields["params"], names)
        return cls(**fields)
