"""What marginal effects, treatment effects and event studies share."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.checks import check_probability, listing
from .._support.tolerances import ROUNDING
from .._support.typing import Array
from .._support.warnings import InferenceWarning, Notes
from ..covariance.estimates import Estimates
from ..covariance.null_distributions import critical
from ..hypotheses.familywise import romano_wolf
from ..report import plots
from ..report.table_packages import TableFacts, Tabulated, prefer_hooks_in_maketables
from ..report.tables import Displayed, Grid, Report, estimates_frame, number, tidy_frame
from ..storage.migrations import Document
from ..storage.registry import StoredResult
from .contrast import EffectContrast, contrast_estimates, read_contrast
from .descriptions import About, Key
from .inverted_tests import Fieller, Interval, InvertedTest, restore_inverted_test
from .joint_test import JointTest

UNBOUNDED: Interval = (-math.inf, math.inf)
_USUAL_LEVELS = np.array([[0.1], [0.05], [0.01]])


class EffectTable(Displayed, Tabulated, StoredResult):
    """Effects with their joint covariance.

    Parameters
    ----------
    estimates : Estimates
    keys : list of Key
        The label of each effect.
    about : About
    inverted_tests : dict
        By position, the effects whose interval and p-value invert a test of their own.
    bounds : tuple of float
        The range of possible values, such as -1 and inf for a relative effect on a positive mean.
    """

    _title: str
    _heading = "effect"

    def __init__(
        self,
        estimates: Estimates,
        keys: list[Key],
        about: About,
        inverted_tests: dict[int, InvertedTest] | None = None,
        bounds: Interval = UNBOUNDED,
    ) -> None:
        """Hold m effects, a label for each in `keys`, and the summary's description in `about`.

        `inverted_tests` has, by position, the effects whose interval and p-value invert a test such
        as Fieller's. `bounds` is the range of possible values, at which intervals are cut off.
        """
        self._estimates = estimates
        self._keys = keys
        self._about = about
        self._inverted_tests = inverted_tests or {}
        self._bounds = bounds
        self._labels = pd.Index([key.label for key in keys])

    def _to_document(self) -> Document:
        """Return the table as a dict for saving, from which `_from_document` rebuilds it.

        It holds the summary's heading and notes (`_about`), the effects with their covariance,
        their labels (`keys`), and the range of their possible values (`bounds`). An effect whose
        interval inverts a test, such as Fieller's, has that test stored with its row number.
        """
        return self._about.to_document() | {
            "estimates": self._estimates.to_document(),
            "keys": [key.to_document() for key in self._keys],
            "inverted_tests": [
                {"row": row, **test.to_document()} for row, test in self._inverted_tests.items()
            ],
            "bounds": self._bounds,
        }

    @classmethod
    def _from_document(cls, document: Document) -> Any:
        """Rebuild a saved table of effects from the dict that `_to_document` returned.

        A subclass's constructor takes other arguments, so it is bypassed: the base class's sets the
        shared state, and `_restore_details` sets the rest. If the dict lacks those entries, no
        interval inverts a test, and the effects' range of possible values is unbounded.
        """
        table = object.__new__(cls)
        tests = document.get("inverted_tests", [])
        EffectTable.__init__(
            table,
            Estimates.from_document(document["estimates"]),
            [Key(key["term"], dict(key["within"])) for key in document["keys"]],
            About.from_document(document),
            {test["row"]: restore_inverted_test(test) for test in tests},
            document.get("bounds", UNBOUNDED),
        )
        table._restore_details(document)
        return table

    def _restore_details(self, document: Document) -> None:
        """Set the attributes that a subclass adds."""
        raise NotImplementedError

    def _labelled(self, values: Array) -> pd.Series:
        return pd.Series(values, self._labels, dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The effects."""
        return self._labelled(self._estimates.values)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._labelled(self._estimates.standard_errors)

    @property
    def tvalues(self) -> pd.Series:
        """``params / bse``, or the t statistic that matches the p-value of an inverted test."""
        return self._labelled(self._statistics())

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values; NaN for an effect that rests on one cluster or one row."""
        prefer_hooks_in_maketables()
        return self._labelled(self._pvalues())

    @property
    def pvalues_adj(self) -> pd.Series:
        """Romano and Wolf's (2005) step-down p-values, which bound the familywise error.

        They use the effects' joint normal distribution, so correlated effects lose less than
        under Holm's correction.
        """
        adjusted = self._pvalues()
        known = np.flatnonzero(~np.isnan(adjusted))
        if len(known) > 1:
            covariance = self._estimates.take(known).covariance
            # An effect with a p-value but no standard error counts as independent of the others.
            covariance = np.nan_to_num(covariance) + np.diag(~(covariance.diagonal() > 0))
            # `alpha` affects only the second result, the level of simultaneous intervals.
            adjusted[known], _ = romano_wolf(adjusted[known], covariance, alpha=0.05, seed=0)
        return self._labelled(np.minimum(adjusted, 1))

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
        """Return the effects' p-values: those of t tests, or of an effect's own inverted test."""
        pvalues = self._estimates.pvalues
        for i, test in self._inverted_tests.items():
            pvalues[i] = test.pvalue()
        return pvalues

    def _statistics(self) -> Array:
        """Return t statistics (m,) that never contradict the p-values.

        Most are estimate / standard error. An effect whose p-value comes from an inverted test,
        such as an exact one, gets the t value that has this two-sided p-value, with the estimate's
        sign. A ratio keeps its usual statistic if that and Fieller's test agree at 10%, 5% and 1%.
        """
        estimates = self._estimates
        statistics = estimates.statistics
        pvalues = self._pvalues()
        agrees = ((estimates.pvalues < _USUAL_LEVELS) == (pvalues < _USUAL_LEVELS)).all(axis=0)
        for i, test in self._inverted_tests.items():
            if not (isinstance(test, Fieller) and agrees[i]):
                size = np.abs(critical(pvalues[i], estimates.df[i]))
                statistics[i] = -size if estimates.values[i] < 0 else size
        return statistics

    def _intervals(self, alpha: float) -> Array:
        """Return the effects' limits (m, 2) at coverage 1 - `alpha`, within the possible range.

        They are estimate ± critical value · standard error, unless the effect inverts its own test.
        """
        limits = self._estimates.intervals(alpha)
        for i, test in self._inverted_tests.items():
            limits[i] = test.interval(alpha)
        return self._within_bounds(limits, self._estimates.values[:, None])

    def _within_bounds(self, limits: Array, values: Any) -> Array:
        """Cut limits off at the range of possible values, unless the estimate lies outside it."""
        low, high = self._bounds
        is_inside = (low - ROUNDING <= values) & (values <= high + ROUNDING)
        return np.where(is_inside, np.clip(limits, low, high), limits)

    def _limits(self, alpha: float, simultaneous: bool) -> Array:
        """Return pointwise limits (m, 2), or the sup-t band that covers all effects at once."""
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

    def confidence_set(self, alpha: float = 0.05) -> pd.Series:
        """Return each effect's confidence set, as a list of disjoint intervals.

        The set is the interval of `conf_int`, except for a ratio whose divisor is poorly
        determined, as with a weak instrument. That set can be two rays.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the coverage.

        Returns
        -------
        Series
            For each effect, a list of (lower, upper) pairs.
        """
        sets = [[tuple(limits)] for limits in self._limits(alpha, simultaneous=False).tolist()]
        # Only a set that inverts a test can have two pieces. They are cut off at the effect's range
        # of possible values, and a ray that lies wholly outside it is dropped.
        for i, test in self._inverted_tests.items():
            pieces = self._within_bounds(np.array(test.pieces(alpha)), self._estimates.values[i])
            if len(pieces) > 1:
                sets[i] = [(low, high) for low, high in pieces.tolist() if low < high]
        return pd.Series(sets, self._labels, dtype=object)

    def _notes_on_rays(self, alpha: float) -> list[str]:
        """Describe each confidence set that is two rays, which the table cannot show."""
        return [
            f"The {100 - 100 * alpha:g}% confidence set of {listing([label])} is two rays: every "
            f"value up to {number(pieces[0][1])}, and every value from {number(pieces[1][0])} on. "
            "The table shows the interval that contains both. See confidence_set()."
            for label, pieces in self.confidence_set(alpha).items()
            if len(pieces) > 1
        ]

    def cov_params(self) -> pd.DataFrame:
        """Return the effects' joint covariance.

        Returns
        -------
        DataFrame
        """
        return pd.DataFrame(self._estimates.covariance.copy(), self._labels, self._labels)

    def _frame(self, alpha: float) -> pd.DataFrame:
        """Return a row for each effect, with its test of 0 and its 1 − `alpha` interval.

        The columns are the estimate, its standard error, the z or t statistic, any degrees of
        freedom, the p-value and the two limits. `estimates_frame` fills them by Wald's method. The
        statistic, p-value and limits are then replaced by the table's own. Those differ where an
        effect inverts another test, such as Fieller's, or an interval passes the effect's range.
        """
        frame = estimates_frame(self._estimates, self._labels, alpha)
        # The last three are counted from the end, since a column "df" may precede them.
        frame.iloc[:, 2] = self._statistics()
        frame.iloc[:, -3] = self._pvalues()
        frame.iloc[:, -2:] = self._intervals(alpha)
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
        about = self._about
        frame = self._frame(alpha).rename(columns={"coef": self._heading})
        settings = {"Dep. Variable": about.response, **about.settings}
        settings |= {"No. Observations": about.nobs, "Covariance Type": about.cov_type}
        settings |= {"Clusters": about.n_clusters} if about.n_clusters else {}
        grids = [Grid.of_settings(settings), Grid.of_frame(frame, ["P>|z|", "P>|t|"]), *about.grids]
        return Report(self._title, grids, about.notes + self._notes_on_rays(alpha))

    def _wald_test(
        self, null: str, estimates: Estimates, contrasts: Array, used: Array
    ) -> tuple[JointTest, Notes]:
        """Return the Wald test that `contrasts` (r, m) of `estimates` are 0, and its warnings.

        `null` words the hypothesis, and `used` are the table's rows that it involves. A warning is
        issued if there is no p-value, or if one of those effects has an interval far from the
        normal one, since the Wald test takes every effect as normal.
        """
        test = JointTest(null, *estimates.wald_test(contrasts, self._about.n_clusters))
        notes = Notes()
        inexact = [i for i in used.tolist() if i in self._inverted_tests and not self._is_normal(i)]
        if math.isnan(test.pvalue):
            notes.add(
                InferenceWarning(
                    f"The test that {null} has no p-value: an effect has no standard error, or "
                    "the clusters are too few for so many effects. Compare fewer effects."
                )
            )
        elif inexact:
            notes.add(
                InferenceWarning(
                    f"This Wald test takes {listing(self._labels[inexact])} as normal, although "
                    "few events, ties or a weak divisor give those effects intervals of another "
                    "kind. Its p-value may be too small. Compare conf_int(simultaneous=True)."
                )
            )
        notes.issue()
        return test, notes

    def _is_normal(self, i: int) -> bool:
        """Return whether effect i's interval from its inverted test is close to the usual one.

        At 95%, each limit must lie within half a standard error of the t interval's.
        """
        usual = self._estimates.intervals(0.05)[i]
        gaps = np.abs(self._inverted_tests[i].interval(0.05) - usual)
        return bool(gaps.max() <= 0.5 * self._estimates.standard_errors[i])

    def linear_hypothesis(self, C: Any, t: Any = None) -> EffectContrast:
        """Test Cθ = t for this table's effects θ, by a Wald test on their joint covariance.

        Parameters
        ----------
        C : str, list of str or array_like
            Equations in the effects' labels, such as ``"arm[T.a] = arm[T.b]"``, or a matrix with a
            column for each effect. Write a label that is a number as ``Q('2')``.
        t : float or array_like, optional
            The right-hand sides, by default 0.

        Returns
        -------
        EffectContrast
        """
        names = list(map(str, self._labels))
        hypothesis = read_contrast(names, C, t)
        used = hypothesis.columns
        contrasts = contrast_estimates(self._estimates.take(used), hypothesis.matrix)
        gaps = replace(contrasts, values=contrasts.values - hypothesis.target)
        # Each restriction is scaled by its own standard error, since effects may differ in units.
        gaps = gaps.times(1 / np.where(gaps.standard_errors > 0, gaps.standard_errors, 1))
        null = ", ".join(hypothesis.equations(names))
        # That a single effect is 0 is the table's own test, which may be exact and no Wald test.
        if len(used) == 1 and hypothesis.is_omission:
            statistic, pvalue = self._statistics()[used[0]] ** 2, self._pvalues()[used[0]]
            test = JointTest(
                null, float(statistic), df=1, df_denom=float(gaps.df[0]), pvalue=float(pvalue)
            )
            notes = Notes()
        else:
            test, notes = self._wald_test(null, gaps, np.eye(len(gaps.values)), used)
        labels = hypothesis.labels(names)
        return EffectContrast(test, contrasts, hypothesis.target, labels, notes.sentences)

    def _compared(self) -> Array:
        """Return the positions of the effects that `test_equal` compares."""
        return np.arange(len(self._keys))

    def test_equal(self) -> JointTest:
        """Test that all of the effects are equal.

        Returns
        -------
        JointTest
        """
        if len(at := self._compared()) < 2:
            raise ValueError("There is one effect. Ask for several, with by= or a list for q or y.")
        differences = np.diff(np.eye(len(at)), axis=0)
        effects = self._estimates.take(at)
        test, _ = self._wald_test("the effects are equal", effects, differences, used=at)
        return test

    def _axis_label(self, alpha: float, simultaneous: bool) -> str:
        """Return a plot's label, such as "effect on wage, 95% interval".

        The wording follows the lines of the summary's heading, `settings`. Its "Units" are "share
        of untreated" for a relative effect. "Effect on" names the estimand, which for the
        response's distribution function is "P(Y <= c)" at one value c, and "cdf" at several.
        Intervals with `simultaneous` coverage are called a band.
        """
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
        # A key is an effect's term and its labels `within`, such as {"q": 0.25, "sex": "f"}. If the
        # first label is a numeric q or y it is the x axis, and the rest of the key names a curve.
        along = next(iter(keys[0].within), None) if keys else None
        if along not in ("q", "y") or not all(np.isreal(key.within[along]) for key in keys):
            return plots.coefficients(self.params, limits, label, ax)
        curves = [Key(k.term, {n: v for n, v in k.within.items() if n != along}) for k in keys]
        across = [key.within[along] for key in keys]
        index = pd.MultiIndex.from_arrays([[c.label for c in curves], across], names=[None, along])
        return plots.effect_curves(self.params.set_axis(index), limits, label, ax)
