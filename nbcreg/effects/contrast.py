"""A test of any linear hypothesis on the rows of a table of effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability, listing, suggestion
from .._support.typing import Array
from ..covariance.estimates import Estimates
from ..data.dataset import Dataset
from ..estimation.dependence import DegreesOfFreedom
from ..hypotheses.hypothesis import Hypothesis, read_hypothesis
from ..report.tables import Displayed, Grid, Report, estimates_frame, tidy_frame
from ..storage.migrations import Document
from ..storage.registry import StoredResult
from .joint_test import JointTest


class _EffectNames(Dataset):
    """The labels of some effects, standing in for a model's columns while a hypothesis is read."""

    def __init__(self, names: list[str]) -> None:
        self.names = names
        self.terms = {}
        self.error_scale = None

    def unknown(self, argument: str, name: object) -> ValueError:
        return ValueError(
            f"{argument} names {name!r}, which is not one of the effects {listing(self.names)}."
            + suggestion(name, self.names)
        )


def read_contrast(names: list[str], C: Any, t: Any) -> Hypothesis:
    """Return the independent rows of the hypothesis Cθ = t on the effects θ labelled `names`."""
    # A label such as "train, q=0.5" names one effect, and must not be parsed as equations.
    if isinstance(C, str) and C in names:
        return read_hypothesis(_EffectNames(names), np.eye(len(names))[names.index(C)], t)
    return read_hypothesis(_EffectNames(names), C, t).independent(names)


def contrast_estimates(effects: Estimates, matrix: Array) -> Estimates:
    """Return the contrasts Cθ with their covariance C Σ C', for C = `matrix` (r, m).

    Each contrast gets the fewest degrees of freedom among the effects θ that it involves.
    """
    df = [float(np.min(effects.df[row != 0])) for row in matrix]
    covariance = matrix @ effects.covariance @ matrix.T
    return Estimates(matrix @ effects.values, covariance, list(map(DegreesOfFreedom, df)))


class EffectContrast(Displayed, StoredResult, kind="effect contrast"):
    """A Wald test of Cθ = t on a table's effects θ, from its ``linear_hypothesis``.

    Attributes
    ----------
    statistic : float
        The Wald statistic, on the scale of χ².
    pvalue : float
        Its tail probability under the null hypothesis.
    df : int
        The number of independent rows of C.
    df_denom : float
        The degrees of freedom of the covariance, which are inf if rows and clusters are many.
    effect, sd : ndarray
        Cθ and its standard errors, for each independent row of C.
    """

    def __init__(
        self,
        test: JointTest,
        estimates: Estimates,
        target: Array,
        labels: list[str],
        notes: list[str],
    ) -> None:
        """Hold the result of testing Cθ = t, for r linear contrasts Cθ of a table's effects θ.

        `test` is the joint test of all r restrictions, and `notes` are the remarks for its summary.
        `estimates` has the contrasts Cθ̂ with their covariance, `target` (r,) is t, and `labels`
        names each contrast. `_gaps` are Cθ̂ − t, from which each restriction gets its own test.
        """
        self._test = test
        self._estimates = estimates
        self._target = target
        self._gaps = replace(estimates, values=estimates.values - target)
        self._labels = labels
        self._notes = notes
        self.statistic = test.statistic
        self.pvalue = test.pvalue
        self.df = test.df
        self.df_denom = test.df_denom
        self.effect = estimates.values.copy()
        self.sd = estimates.standard_errors

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return an interval for each row of Cθ.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each independent row of C.
        """
        check_probability("alpha", alpha)
        return self._estimates.intervals(alpha)

    def _frame(self, alpha: float) -> pd.DataFrame:
        """Return a table with a row for each restriction of the hypothesis Cθ = t on effects θ.

        Its columns are the contrast Cθ̂, its standard error, the statistic (Cθ̂ − t) / s.e., any
        degrees of freedom, the p-value, and the two limits for Cθ at coverage 1 − `alpha`.
        `_estimates` holds Cθ̂, and `_gaps` holds Cθ̂ − t with the same covariance.
        """
        check_probability("alpha", alpha)
        frame = estimates_frame(self._estimates, self._labels, alpha)
        # Replace the statistic and the p-value, which so far test Cθ = 0. A single contrast shows
        # the overall p-value, which may come from an exact test, so that the two agree.
        frame.iloc[:, 2] = self._gaps.statistics
        frame.iloc[:, -3] = self.pvalue if len(frame) == 1 else self._gaps.pvalues
        return frame

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row of Cθ with its own test, under pyfixest's column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
        """
        return tidy_frame(self._frame(alpha), alpha)

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarize the test, and the estimate of each contrast.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        frame = self._frame(alpha).rename(columns={"coef": "left side"})
        grids = [self._test._grid(), Grid.of_frame(frame, ["P>|z|", "P>|t|"])]
        return Report("Test on Effects", grids, [f"Hypothesis: {self._test.null}.", *self._notes])

    def _to_document(self) -> Document:
        """Return the dict from which this test of Cθ = t is saved, and rebuilt when loaded.

        It has the constructor's arguments: the joint test, the contrasts Cθ̂ with their covariance,
        the right side t, the contrasts' names, and the summary's remarks.
        """
        return {
            "test": self._test._to_document(),
            "estimates": self._estimates.to_document(),
            "target": self._target,
            "labels": self._labels,
            "notes": self._notes,
        }

    @classmethod
    def _from_document(cls, document: Document) -> "EffectContrast":
        test = JointTest._from_document(document["test"])
        estimates = Estimates.from_document(document["estimates"])
        return cls(test, estimates, document["target"], document["labels"], document["notes"])
