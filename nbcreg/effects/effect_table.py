"""What marginal effects, treatment effects and event studies share."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from ..covariance.estimates import Estimates
from ..fitting.fitted import Fitted
from ..report import plots
from ..report.table_packages import TableFacts, Tabulated, claim_maketables
from ..report.tables import (
    Displayed,
    Grid,
    Report,
    estimates_frame,
    number,
    probability,
    tidy_frame,
)


@dataclass(frozen=True)
class JointTest(Displayed):
    """A Wald test on several effects, from ``test_equal`` or ``pretrend_test``.

    Attributes
    ----------
    null : str
        The hypothesis.
    statistic : float
        The Wald statistic, on the scale of χ².
    pvalue : float
        Its tail probability: under χ², or under Hotelling's F if the errors are clustered.
    df : int
        The number of independent restrictions.
    df_denom : float
        The degrees of freedom of the covariance; inf without clusters or ``use_t``.
    """

    null: str
    statistic: float
    df: int
    df_denom: float
    pvalue: float

    __repr__ = Displayed.__repr__

    def summary(self) -> Report:
        """Summarize the hypothesis, the statistic and its law.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        law = "chi2" if math.isinf(self.df_denom) else f"Hotelling, {self.df_denom:.1f} df"
        settings = {
            "Statistic": number(self.statistic),
            "P-value": probability(self.pvalue),
            "Restrictions": self.df,
            "Null distribution": law,
        }
        return Report("Joint Test", [Grid.of_settings(settings)], [f"Hypothesis: {self.null}."])


@dataclass(frozen=True)
class Key:
    """What an effect is of, and what tells it from others: a value of `q`, a group, and so on."""

    term: Any
    within: dict[str, Any] = field(default_factory=dict)

    @property
    def label(self) -> Any:
        parts = [f"{name}={value}" for name, value in self.within.items()]
        return ", ".join([str(self.term), *parts]) if parts else self.term


def functional_keys(q: Any, y: Any) -> list[dict[str, Any]]:
    """Return what tells the functionals apart in labels: nothing, unless a list gave them."""
    name, given = ("q", q) if y is None else ("y", y)
    return [{name: value} for value in np.asarray(given).tolist()] if np.ndim(given) else [{}]


@dataclass(frozen=True, eq=False)
class About:
    """What a table of effects says of the fit behind it, and of itself."""

    response: str
    nobs: int
    cov_type: str
    n_clusters: int | None
    absorbed: list[str]
    settings: dict[str, object]
    notes: list[str]
    grids: list[Grid] = field(default_factory=list)

    @classmethod
    def of(cls, fitted: Fitted, settings: dict[str, object], notes: list[str]) -> "About":
        dataset, problem = fitted.dataset, fitted.problem
        absorbed = dataset.absorbed.names if dataset.absorbed else []
        covariance = problem.options.cov_type, problem.covariance.n_clusters
        return cls(dataset.response.name, problem.nobs, *covariance, absorbed, settings, notes)


class EffectTable(Displayed, Tabulated):
    """Effects with their joint covariance."""

    _title: str
    _heading = "effect"

    def _hold(self, estimates: Estimates, keys: list[Key], about: About) -> None:
        self._estimates, self._keys, self._about = estimates, keys, about
        self._labels = pd.Index([key.label for key in keys])

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._labels, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The effects."""
        return self._labelled(self._estimates.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._labelled(self._estimates.errors)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``."""
        return self._labelled(self._estimates.statistics)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; NaN for an effect that rests on one cluster."""
        claim_maketables()
        return self._labelled(self._pvalues())

    @property
    def nobs(self) -> int:
        """The number of rows behind them."""
        return self._about.nobs

    @property
    def model(self) -> TableFacts:
        """The names that statsmodels' ``summary_col`` reads."""
        return self._table_facts()

    def _table_facts(self) -> TableFacts:
        about, names = self._about, list(map(str, self._labels))
        covariance = about.cov_type, about.n_clusters
        return TableFacts(about.response, names, about.nobs, *covariance, about.absorbed, {})

    def _pvalues(self) -> Array:
        return self._estimates.pvalues

    def _intervals(self, alpha: float) -> Array:
        return self._estimates.intervals(alpha)

    def _limits(self, alpha: float, simultaneous: bool) -> Array:
        check_probability("alpha", alpha)
        return self._intervals(self._estimates.simultaneous_level(alpha) if simultaneous else alpha)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> Any:
        """Return intervals for the effects.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.
        simultaneous : bool, default False
            Whether all intervals are to cover at once, as a sup-t band.

        Returns
        -------
        DataFrame
            Lower and upper limits.
        """
        return pd.DataFrame(self._limits(alpha, simultaneous), self._labels)

    def cov_params(self) -> pd.DataFrame:
        """Return the effects' joint covariance.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._estimates.covariance.copy(), self._labels, self._labels)

    def _frame(self, alpha: float) -> pd.DataFrame:
        frame = estimates_frame(self._estimates, self._labels, alpha)
        frame.iloc[:, -3], frame.iloc[:, -2:] = self._pvalues(), self._intervals(alpha)
        return frame

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the effects as a frame, under pyfixest's column names.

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
        """Summarize the effects, and what they assume.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        about, frame = self._about, self._frame(alpha).rename(columns={"coef": self._heading})
        settings = {"Dep. Variable": about.response, **about.settings}
        settings |= {"No. Observations": about.nobs, "Covariance Type": about.cov_type}
        settings |= {"Clusters": about.n_clusters} if about.n_clusters else {}
        grids = [Grid.of_settings(settings), Grid.of_frame(frame, ["P>|z|", "P>|t|"]), *about.grids]
        return Report(self._title, grids, about.notes)

    def _joint_test(self, null: str, at: Array, contrasts: Array) -> JointTest:
        test = JointTest(
            null, *self._estimates.take(at).wald_test(contrasts, self._about.n_clusters)
        )
        if math.isnan(test.pvalue):
            warn(
                InferenceWarning(
                    f"The test that {null} has no p-value: an effect has no standard error, or "
                    "the clusters are too few for so many effects. Compare fewer effects."
                )
            )
        return test

    def _compared(self) -> Array:
        return np.arange(len(self._keys))

    def test_equal(self) -> JointTest:
        """Test that all of the effects are equal.

        Returns
        -------
        JointTest
        """
        if len(at := self._compared()) < 2:
            raise ValueError("There is one effect. Ask for several, with by= or a list for q or y.")
        return self._joint_test("the effects are equal", at, np.diff(np.eye(len(at)), axis=0))

    def _axis_label(self, alpha: float, simultaneous: bool) -> str:
        settings, kind = self._about.settings, "band" if simultaneous else "interval"
        effect = "relative effect" if "share" in str(settings.get("Units")) else "effect"
        affected = self._about.response
        if str(settings.get("Effect on")).startswith(("P(", "cdf")):
            affected = f"P({affected} <= y)"
        return f"{effect} on {affected}, {100 - 100 * alpha:g}% {kind}"

    def plot(self, ax: Any = None, alpha: float = 0.05, simultaneous: bool = False) -> Any:
        """Plot the effects with their intervals: along `q` or `y` if those vary, else as a list.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha, simultaneous
            As for `conf_int`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        limits, keys = self._limits(alpha, simultaneous), self._keys
        label = self._axis_label(alpha, simultaneous)
        along = next(iter(keys[0].within), None) if keys else None
        if along not in ("q", "y") or not all(np.isreal(key.within[along]) for key in keys):
            return plots.coefficients(self.params, limits, label, ax)
        curves = [Key(k.term, {n: v for n, v in k.within.items() if n != along}) for k in keys]
        across = [key.within[along] for key in keys]
        index = pd.MultiIndex.from_arrays([[c.label for c in curves], across], names=[None, along])
        return plots.effect_curves(self.params.set_axis(index), limits, label, ax)
