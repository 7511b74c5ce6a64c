"""The outcome of a test."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability, listing
from .._support.typing import Array
from .._support.warnings import NbcregWarning, warn
from ..covariance.null_laws import critical_value
from ..estimation.fit import Fit
from ..fitting import fit_messages
from ..fitting.fitted import Fitted
from ..report.tables import (
    Displayed,
    Grid,
    Report,
    coefficient_frame,
    confidence_limits,
    number,
    probability,
    tidy_frame,
)
from . import hypothesis_messages
from .comparison import Comparison
from .form_check import flexible_pvalue, is_quick, overturns
from .hypothesis import Hypothesis
from .statistics import METHODS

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
        Where `df_denom` is finite, its tail is widened as F widens that of χ².
    """

    def __init__(
        self,
        fitted: Fitted,
        hypothesis: Hypothesis,
        comparison: Comparison,
        method: str,
        remarks: list[NbcregWarning],
    ) -> None:
        self._fitted, self._hypothesis, self._comparison = fitted, hypothesis, comparison
        self._names = fitted.dataset.parameter_names
        self.method, self.df = method, comparison.df
        self.statistic, self.pvalue = comparison.statistic(method), comparison.pvalue(method)
        self.weights = comparison.null_weights(method).copy()
        self._remarks = remarks + [self._explain(c) for c in comparison.concerns(method)]

    def _explain(self, concern: str) -> NbcregWarning:
        comparison, fitted = self._comparison, self._fitted
        if concern == "separated":
            return fit_messages.separation(fitted.leading_names(comparison.pair.free))
        if concern == "crowded":
            columns = len(comparison.pair.free.columns)
            return fit_messages.crowded(columns, comparison.problem.informative_nobs)
        value = comparison.degrees.clusters
        if concern in ("negative", "explained"):
            value = (
                comparison.likelihood_ratio
                if concern == "negative"
                else comparison.unexplained_share
            )
        tested = fitted.dataset.names_of(self._hypothesis.columns)
        return hypothesis_messages.hypothesis_concern(concern, tested, value, fitted.problem)

    @cached_property
    def _effect(self) -> tuple[Array, Array]:
        units = self._fitted.per_standard_unit(self._hypothesis.columns)
        return self._comparison.effect(self._hypothesis.matrix * units)

    @property
    def effect(self) -> Array:
        """Cβ at the unconstrained fit, for each independent row of C."""
        return self._effect[0].copy()

    @property
    def sd(self) -> Array:
        """The standard errors of `effect`."""
        return np.sqrt(np.abs(self._effect[1].diagonal()))

    @property
    def df_denom(self) -> float:
        """The degrees of freedom of the variance: inf, unless under CR2 or ``use_t``."""
        return self._comparison.degrees_for(self.method).df

    @cached_property
    def _row_df(self) -> Array:
        rows = self._hypothesis.matrix * self._fitted.per_standard_unit(self._hypothesis.columns)
        return np.array([own.df for own in self._comparison.row_degrees_of_freedom(rows)])

    @property
    def controls(self) -> list[str]:
        """What else the unconstrained fit holds: terms if those are selected, or else columns."""
        return self._control_names(self._comparison.pair.free)

    def _control_names(self, fit: Fit) -> list[str]:
        tested = len(self._comparison.pair.constraint.columns)
        return self._fitted.term_names(fit.columns[tested:])

    @cached_property
    def _flexible_pvalue(self) -> float:
        return flexible_pvalue(self._fitted, self._comparison, self.method)

    @property
    def _has_form(self) -> bool:
        return (
            self._fitted.controls.is_linear
            and not np.isnan(self.pvalue)
            and len(self._comparison.pair.constraint.columns) > 0
        )

    @property
    def form_sensitive(self) -> bool:
        """Whether splines and interactions of the controls would overturn the result at 5%.

        It makes a flexible fit when first asked for. It is False if the controls are flexible.
        """
        return self._has_form and overturns(self.pvalue, self._flexible_pvalue)

    def _form_notes(self) -> list[str]:
        if not self._has_form:
            return []
        if "_flexible_pvalue" not in vars(self) and not is_quick(self._fitted, self._comparison):
            return [hypothesis_messages.FORM_UNCHECKED]
        return (
            [hypothesis_messages.form_sensitive(self._flexible_pvalue)]
            if self.form_sensitive
            else []
        )

    @property
    def converged(self) -> bool:
        """Whether both fits met their optimality conditions."""
        return self._comparison.pair.converged

    def _partial_fit(self, fit: Fit) -> PartialFit:
        fitted, unit = replace(self._fitted, problem=self._comparison.problem), self._fitted.unit
        return PartialFit(
            fitted.by_column(fitted.slopes(fit)),
            fitted.cutpoints(fit),
            fitted.dataset.names_of(fitted.given(np.sort(fit.columns))),
            fit.lam * unit,
            fit.loss * unit**2,
            fit.converged,
        )

    @property
    def free_fit(self) -> PartialFit:
        """The fit without the constraint."""
        return self._partial_fit(self._comparison.pair.free)

    @property
    def null_fit(self) -> PartialFit:
        """The fit with the constraint."""
        return self._partial_fit(self._comparison.pair.null)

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
        return critical_value(alpha, self.weights, self._comparison.degrees_for(self.method))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return an interval for each row of Cβ.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        ndarray
            A row of lower and upper limits for each independent row of C.
        """
        return confidence_limits(self.effect, self.sd, alpha, self._row_df)

    def table(self) -> pd.DataFrame:
        """Return all five tests, from the same two fits.

        Returns
        -------
        DataFrame
            ``statistic``, ``pvalue`` and ``df`` by method.
        """
        comparison = self._comparison
        if self.method != "lr" and "negative" in comparison.concerns("lr"):
            warn(self._explain("negative"))
        return pd.DataFrame(
            {
                "statistic": [comparison.statistic(method) for method in METHODS],
                "pvalue": [comparison.pvalue(method) for method in METHODS],
                "df": self.df,
            },
            pd.Index(METHODS, name="method"),
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each row of Cβ as a frame, under pyfixest's column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            One restriction has this test's p-value. Several have each one's Wald test.
        """
        labels, gaps = self._hypothesis.labels(self._names), self.effect - self._hypothesis.target
        table = tidy_frame(coefficient_frame(gaps, self.sd, labels, alpha, self._row_df), alpha)
        table.iloc[:, 0], table.iloc[:, 4:] = self.effect, self.conf_int(alpha)
        return table.assign(**{"Pr(>|t|)": self.pvalue}) if self.df == 1 else table

    def _control_notes(self) -> list[str]:
        pair = self._comparison.pair
        text = [
            f"Controls ({len(self.controls)}): {listing(self.controls, _MOST_NAMES) or 'none'}."
        ]
        if predictors := self._fitted.term_names(
            np.intersect1d(pair.predictors, pair.free.columns)
        ):
            text[0] += (
                f" Added because they predict the tested: {listing(predictors, _MOST_NAMES)}."
            )
        if (constrained := self._control_names(pair.null)) != self.controls:
            text[0] += f" The constrained fit chose: {listing(constrained, _MOST_NAMES) or 'none'}."
        return text + ([] if self._fitted.procedure.refits else [hypothesis_messages.PUBLISHED])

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
        options, hypothesis = self._fitted.problem.options, self._hypothesis
        plain = np.allclose(self.weights, 1)
        settings = {
            "Method": self.method,
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            f"Critical value ({100 * alpha:g}%)": number(self.critical_value(alpha)),
            "Restrictions": self.df,
            "Null distribution": "chi2" if plain else "weighted chi2",
            "Procedure": self._fitted.procedure.name,
            "Covariance Type": options.cov_type,
        }
        rows = coefficient_frame(
            self.effect, self.sd, hypothesis.equations(self._names), alpha, self._row_df
        )
        if np.isfinite(self.df_denom):
            settings["Null distribution"] = "F" if plain else "weighted F"
            settings["Df of the variance"] = f"{self.df_denom:.1f}"
        rows = rows.drop(columns=["z", "P>|z|", "t", "P>|t|"], errors="ignore").rename(
            columns={"coef": "left side"}
        )
        text = self._form_notes() + self._control_notes()
        if not plain:
            weights = ", ".join(f"{weight:.3g}" for weight in self.weights[:8])
            text.append(f"Weights of the chi2(1) terms: {weights}{', ...' * (self.df > 8)}.")
        if hypothesis.target.any():
            text += hypothesis_messages.on_scale(self._fitted.problem.likelihood)
        grids = [Grid.of_settings(settings), Grid.of_frame(rows)]
        return Report("Linear Hypothesis Test", grids, text + list(map(str, self._remarks)))
