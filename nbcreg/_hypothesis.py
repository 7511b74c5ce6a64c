"""The outcome of a test, and of a power calculation."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ._base_results import FittedResults
from ._checks import check_probability, listing
from ._typing import Array
from ._warnings import NbcregWarning, warn
from .data.hypotheses import Hypothesis
from .estimation.problem import Fit
from .inference.mixture import mixture_isf
from .inference.statistics import METHODS, Statistics
from .report import notes
from .report.tables import (
    Displayed,
    Grid,
    Report,
    coefficient_frame,
    normal_intervals,
    number,
    probability,
)

_MOST_NAMES = 60


@dataclass(frozen=True, eq=False)
class PartialFit:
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
        Minus the mean composite log-likelihood; in a linear model, half the mean squared error.
    converged : bool
        Whether it met its optimality conditions.
    """

    params: Any
    cutpoints: Array
    selected: list[str]
    lam: float
    loss: float
    converged: bool


class HypothesisTest(Displayed):
    """A test of Cβ = t, from ``linear_hypothesis``.

    Attributes
    ----------
    method : str
        The statistic's name.
    statistic : float
        Its value.
    pvalue : float
        Its tail probability under the null distribution.
    df : int
        The number of independent rows of C.
    weights : ndarray
        The null distribution is the sum of independent χ²(1) variables with these weights.
    """

    def __init__(
        self,
        results: FittedResults,
        hypothesis: Hypothesis,
        statistics: Statistics,
        method: str,
        remarks: list[NbcregWarning],
    ) -> None:
        self._results, self._hypothesis, self._statistics = results, hypothesis, statistics
        self._names = results._dataset.names
        self.method, self.df = method, statistics.df
        self.statistic, self.pvalue = statistics.statistic(method), statistics.pvalue(method)
        self.weights = statistics.null_weights(method).copy()
        self._remarks = remarks + [self._explain(c) for c in statistics.concerns(method)]

    def _explain(self, concern: str) -> NbcregWarning:
        statistics, results = self._statistics, self._results
        if concern == "separated":
            return notes.separation(results._leading_names(statistics.pair.free))
        if concern == "crowded":
            columns = len(statistics.pair.free.columns)
            return notes.crowded(columns, statistics.problem.informative_nobs)
        value = (
            statistics.likelihood_ratio if concern == "negative" else statistics.unexplained_share
        )
        tested = results._dataset.names_of(self._hypothesis.columns)
        return notes.hypothesis_concern(concern, tested, value)

    @cached_property
    def _effect(self) -> tuple[Array, Array]:
        units = self._results._per_standard_unit(self._hypothesis.columns)
        return self._statistics.effect(self._hypothesis.matrix * units)

    @property
    def effect(self) -> Array:
        """Cβ at the unconstrained fit, for each independent row of C."""
        return self._effect[0].copy()

    @property
    def sd(self) -> Array:
        """The standard errors of `effect`."""
        return np.sqrt(np.abs(self._effect[1].diagonal()))

    @property
    def controls(self) -> list[str]:
        """The columns beside the tested ones in the unconstrained fit."""
        return self._control_names(self._statistics.pair.free)

    def _control_names(self, fit: Fit) -> list[str]:
        return [self._names[j] for j in np.sort(fit.columns[len(self._hypothesis.columns) :])]

    @property
    def converged(self) -> bool:
        """Whether both fits met their optimality conditions."""
        return self._statistics.pair.converged

    def _partial_fit(self, fit: Fit) -> PartialFit:
        results, unit = self._results, self._results.model._unit
        return PartialFit(
            results._by_column(results._user_slopes(fit)),
            results._user_cutpoints(fit),
            results._dataset.names_of(np.sort(fit.columns)),
            fit.lam * unit,
            fit.loss * unit**2,
            fit.converged,
        )

    @property
    def free_fit(self) -> PartialFit:
        """The fit without the constraint."""
        return self._partial_fit(self._statistics.pair.free)

    @property
    def null_fit(self) -> PartialFit:
        """The fit with the constraint."""
        return self._partial_fit(self._statistics.pair.null)

    def critical_value(self, alpha: float = 0.05) -> float:
        """Return the value that the statistic must exceed to reject.

        Parameters
        ----------
        alpha : float, default 0.05
            The test's level.

        Returns
        -------
        float
        """
        check_probability("alpha", alpha)
        return mixture_isf(alpha, self.weights)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return a normal interval for each row of Cβ.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each independent row of C.
        """
        return normal_intervals(self.effect, self.sd, alpha)

    def table(self) -> pd.DataFrame:
        """Return all five tests, from the same two fits.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``df`` by method.
        """
        statistics = self._statistics
        if self.method != "lr" and "negative" in statistics.concerns("lr"):
            warn(self._explain("negative"))
        return pd.DataFrame(
            {
                "statistic": [statistics.statistic(method) for method in METHODS],
                "pvalue": [statistics.pvalue(method) for method in METHODS],
                "df": self.df,
            },
            pd.Index(METHODS, name="method"),
        )

    def _control_notes(self) -> list[str]:
        pair, options = self._statistics.pair, self._statistics.options
        text = [
            f"Controls ({len(self.controls)}): {listing(self.controls, _MOST_NAMES) or 'none'}."
        ]
        if predictors := [self._names[j] for j in pair.predictors if j in pair.free.columns]:
            text[0] += (
                f" Added because they predict the tested: {listing(predictors, _MOST_NAMES)}."
            )
        if (constrained := self._control_names(pair.null)) != self.controls:
            text[0] += f" The constrained fit chose: {listing(constrained, _MOST_NAMES) or 'none'}."
        return text + ([] if options.refits else [notes.PUBLISHED])

    def summary(self, alpha: float = 0.05) -> Report:
        """Summarize the hypothesis, the statistic, the estimates and the controls.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the critical value, and one minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        options, hypothesis = self._statistics.options, self._hypothesis
        plain = np.allclose(self.weights, 1)
        settings = {
            "Method": self.method,
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            f"Critical value ({100 * alpha:g}%)": number(self.critical_value(alpha)),
            "Restrictions": self.df,
            "Null distribution": "chi2" if plain else "weighted chi2",
            "Procedure": options.procedure if options.penalty else "no penalty",
            "Covariance Type": options.cov_type,
        }
        rows = coefficient_frame(self.effect, self.sd, hypothesis.equations(self._names), alpha)
        rows = rows.drop(columns=["z", "P>|z|"]).rename(columns={"coef": "left side"})
        text = self._control_notes()
        if not plain:
            weights = ", ".join(f"{weight:.3g}" for weight in self.weights[:8])
            text.append(f"Weights of the chi2(1) terms: {weights}{', ...' * (self.df > 8)}.")
        if hypothesis.target.any():
            text += self._results._scale_notes
        grids = [Grid.of_settings(settings), Grid.of_frame(rows)]
        return Report("Linear Hypothesis Test", grids, text + list(map(str, self._remarks)))


@dataclass(frozen=True)
class PowerAnalysis:
    """The power of a test against one alternative. ``float()`` of it is the power.

    Attributes
    ----------
    power : float
        The probability of rejecting with `nobs` rows.
    nobs : float
        The number of rows for which `power` holds.
    required_nobs : float
        The fewest rows that reach `target_power`; inf if the alternative is the null.
    target_power : float
        The power aimed at.
    alpha : float
        The test's level.
    """

    power: float
    nobs: float
    required_nobs: float
    target_power: float
    alpha: float

    def __float__(self) -> float:
        return self.power


def fieller_interval(estimates: Array, covariance: Array, z: float) -> tuple[float, float] | None:
    """Return the ratios r for which a - r b is within z errors of 0, if they are bounded."""
    (a, b), (aa, ab), bb = estimates, z * z * covariance[0], z * z * covariance[1, 1]
    leading, middle = b * b - bb, a * b - ab
    if not leading > 0 or math.isnan(middle):
        return None
    root = math.sqrt(max(middle * middle - leading * (a * a - aa), 0))
    return float((middle - root) / leading), float((middle + root) / leading)
