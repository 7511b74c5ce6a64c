"""The tests that results offer, each through its own partially penalized fits."""

import math
from collections import Counter
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.stats.multitest import multitest_alias

from ._checks import check_choice, check_probability, finite_array, listing
from ._hypothesis import HypothesisTest, PowerAnalysis, fieller_interval
from ._parallel import Workers
from ._summary import SummarizedResults
from ._warnings import InferenceWarning, NbcregWarning, warn
from .data.hypotheses import Hypothesis, read_hypothesis
from .estimation.problem import Constraint
from .inference.each import adjust_pvalues, each_column
from .inference.mixture import LocalPower
from .inference.procedures import AliasedError, Estimate, basis_for_tests, fit_pair
from .inference.statistics import METHODS, Statistics
from .report import notes
from .report.tables import normal_intervals

_REMEMBERED_HYPOTHESES = 64


class TestableResults(SummarizedResults):
    """Results that test linear hypotheses."""

    __test__ = False

    def _constraint(self, hypothesis: Hypothesis) -> Constraint:
        rows = hypothesis.matrix * self._per_standard_unit(hypothesis.columns)
        return Constraint.from_rows(hypothesis.columns, rows, hypothesis.target)

    @cached_property
    def _basis(self) -> Estimate:
        return basis_for_tests(self._problem, self._options, self._reported)

    @cached_property
    def _statistics(self) -> Callable[[Constraint], Statistics]:
        # Not a method, whose cache would hold the results and their design in a cycle.
        problem, options, basis = self._problem, self._options, self._basis
        return lru_cache(_REMEMBERED_HYPOTHESES)(
            lambda constraint: Statistics(
                problem, options, fit_pair(problem, options, basis, constraint)
            )
        )

    def _redundant(self, columns: Any) -> list[int]:
        usable, aliased = self._problem.design.usable, self._reported.aliased.tolist()
        return [j for j in columns.tolist() if not usable[j] or j in aliased]

    def _reduced(
        self, hypothesis: Hypothesis, columns: Any, reason: str, remarks: list[NbcregWarning]
    ) -> Hypothesis:
        """Leave aliased columns out of a test that all are zero, or refuse any other."""
        rest = hypothesis.columns[~np.isin(hypothesis.columns, columns)]
        message = f"The hypothesis involves {self._dataset.quote(columns)}: {reason}"
        if not hypothesis.is_omission or not len(rest):
            raise ValueError(
                f"{message}. The data cannot identify such a coefficient; remove the redundant "
                "columns from the model, or test the ones that stand for them."
            )
        remarks.append(
            InferenceWarning(f"{message}. The test covers its other {len(rest)} columns.")
        )
        return Hypothesis.zero(rest)

    def _test(self, hypothesis: Hypothesis, method: str) -> HypothesisTest:
        check_choice("method", method, METHODS)
        dataset, design = self._dataset, self._problem.design
        hypothesis = hypothesis.independent(dataset.names)
        remarks: list[NbcregWarning] = []
        if redundant := self._redundant(hypothesis.columns):
            twins = [design.original[j] for j in redundant if design.original[j] not in (-1, j)]
            reason = "constant or aliased" + (
                f", a duplicate of {dataset.quote(twins)}" if twins else ""
            )
            hypothesis = self._reduced(hypothesis, redundant, reason, remarks)
        while True:
            try:
                statistics = self._statistics(self._constraint(hypothesis))
                break
            except AliasedError as error:
                reason = f"aliased, a linear combination of {dataset.quote(error.others)}"
                columns = error.columns
            hypothesis = self._reduced(hypothesis, columns, reason, remarks)
        if design.n_usable < len(dataset.names):
            copies = np.flatnonzero(np.isin(design.original, hypothesis.columns) & ~design.usable)
            remarks += [notes.tested_duplicates(dataset.names_of(copies))] if len(copies) else []
        test = HypothesisTest(self, hypothesis, statistics, method, remarks)
        for warning in test._remarks:
            warn(warning)
        return test

    def linear_hypothesis(
        self, C: Any, t: Any = None, method: str = "lr", columns: Any = None
    ) -> HypothesisTest:
        """Test Cβ = t, with the tested columns unpenalized, whether or not they were selected.

        Parameters
        ----------
        C : str, list of str, DataFrame or array_like
            Equations such as ``"a = 0, b = 2*c"``; a term's name, for all of its columns being
            zero; a frame with named columns; or a matrix. Redundant rows are dropped.
        t : array_like, optional
            The right-hand side, by default 0.
        method : {"lr", "score", "wald", "wald_godambe", "score_godambe"}, default "lr"
            The statistic. All five share the two fits, which are made once.
        columns : list of str or int, optional
            The columns that a matrix `C` refers to; by default all.

        Returns
        -------
        HypothesisTest
        """
        return self._test(read_hypothesis(self._dataset, C, t, columns), method)

    def test_each(
        self,
        names: Any = None,
        method: str = "lr",
        adjust: str | None = "holm",
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test that each coefficient is zero, as `linear_hypothesis` would one by one.

        Parameters
        ----------
        names : list of str or int, optional
            Terms, column names or positions; by default all columns, dropped ones too.
        method : str, default "lr"
            As for `linear_hypothesis`.
        adjust : str or None, default "holm"
            A method of statsmodels' ``multipletests``, applied to the rows that have a p-value.
        alpha : float, default 0.05
            One minus the intervals' coverage. The intervals are not adjusted.
        n_jobs : int, optional
            The number of joblib workers; -1 for all cores. Results are the same.
        progress : bool, optional
            Whether to show a progress bar; by default after two seconds.

        Returns
        -------
        DataFrame
            ``estimate``, ``std_err``, ``statistic``, ``pvalue``, ``pvalue_adj``, ``ci_lower``,
            ``ci_upper``, ``n_controls``, and a ``note`` on any doubtful or missing result.
        """
        check_choice("method", method, METHODS)
        check_choice("adjust", adjust, [None, *multitest_alias])
        check_probability("alpha", alpha)
        dataset = self._dataset
        chosen = range(len(dataset.names)) if names is None else dataset.columns("names", names)
        columns = list(dict.fromkeys(chosen))
        tests = each_column(
            self._problem, self._options, self._basis, columns, method, Workers(n_jobs, progress)
        )
        units = self._per_standard_unit(columns)
        estimates = units * [test.estimate for test in tests]
        errors = units * np.sqrt(np.abs([test.variance for test in tests]))
        pvalues = np.array([test.pvalue for test in tests])
        limits = normal_intervals(estimates, errors, alpha)
        if concerns := Counter(notes.BRIEF[c] for test in tests for c in test.concerns):
            counts = "; ".join(f"{concern} ({count})" for concern, count in concerns.items())
            doubtful = [j for j, test in zip(columns, tests, strict=True) if test.concerns]
            warn(
                InferenceWarning(
                    f"The tests of {dataset.quote(doubtful)} are missing or doubtful: {counts}. "
                    "See the column 'note', and linear_hypothesis() for the details of one."
                )
            )
        return pd.DataFrame(
            {
                "estimate": estimates,
                "std_err": errors,
                "statistic": [test.statistic for test in tests],
                "pvalue": pvalues,
                "pvalue_adj": adjust_pvalues(pvalues, adjust, alpha),
                "ci_lower": limits[:, 0],
                "ci_upper": limits[:, 1],
                "n_controls": [test.n_controls for test in tests],
                "note": ["; ".join(notes.BRIEF[c] for c in test.concerns) for test in tests],
            },
            self._names[columns],
        )

    def ratio_conf_int(self, numerator: Any, denominator: Any, alpha: float = 0.05) -> pd.Series:
        """Estimate the ratio of two coefficients, which is free of β's scale.

        Parameters
        ----------
        numerator, denominator : str or int
            Two columns. Both are left unpenalized.
        alpha : float, default 0.05
            One minus the coverage of Fieller's interval.

        Returns
        -------
        Series
            ``ratio``, ``ci_lower`` and ``ci_upper``. The limits are infinite, with a warning, if
            the denominator may be zero.
        """
        check_probability("alpha", alpha)
        dataset = self._dataset
        columns = dataset.columns("numerator", numerator) + dataset.columns(
            "denominator", denominator
        )
        if len(columns) != 2 or columns[0] == columns[1]:
            raise ValueError("numerator and denominator must be two different single columns.")
        test = self._test(Hypothesis.zero(columns), "wald")
        if test.df < 2:
            raise ValueError(f"One of {dataset.quote(columns)} is aliased, so they have no ratio.")
        limits = fieller_interval(*test._effect, -special.ndtri(alpha / 2))
        if limits is None:
            limits = -math.inf, math.inf
            warn(
                InferenceWarning(
                    f"The coefficient of {dataset.quote(columns[1:])} may be zero, so the ratio's "
                    "interval is unbounded. Divide by a better determined coefficient."
                )
            )
        ratio = test.effect[0] / test.effect[1]
        return pd.Series([ratio, *limits], ["ratio", "ci_lower", "ci_upper"])

    def power(
        self,
        C: Any,
        effect: Any,
        *,
        t: Any = None,
        columns: Any = None,
        nobs: float | None = None,
        target_power: float = 0.8,
        alpha: float = 0.05,
        method: str = "lr",
    ) -> PowerAnalysis:
        """Return a test's power, and the rows it needs, for data like these.

        It is the noncentral law of the paper's Theorem 2, at this test's unconstrained fit.

        Parameters
        ----------
        C : str, list of str, DataFrame or array_like
            The hypothesis, as for `linear_hypothesis`, with independent rows.
        effect : float or array_like
            Cβ − t under the alternative.
        t, columns, method
            As for `linear_hypothesis`.
        nobs : float, optional
            The number of rows for the power; by default as fitted.
        target_power : float, default 0.8
            The power for which the number of rows is wanted.
        alpha : float, default 0.05
            The test's level.

        Returns
        -------
        PowerAnalysis
        """
        check_probability("alpha", alpha)
        check_probability("target_power", target_power)
        rows = float(self.nobs if nobs is None else finite_array("nobs", nobs))
        if rows <= 0 or target_power <= alpha:
            raise ValueError("nobs must be positive, and target_power above alpha.")
        written = read_hypothesis(self._dataset, C, t, columns)
        test, gap = self._test(written, method), finite_array("effect", effect).ravel()
        if test.df != len(written.matrix) or len(gap) not in (1, test.df):
            raise ValueError("effect needs one value for each row of C, and C independent rows.")
        if np.isnan(test.sd).any():
            raise ValueError("The tested coefficients have no variance here, so no power either.")
        shifted = Hypothesis(written.columns, written.matrix, gap * np.ones(test.df))
        law = LocalPower(
            *test._statistics.local_law(method, self._constraint(shifted).target), alpha
        )
        return PowerAnalysis(law.power(rows), rows, law.rows_for(target_power), target_power, alpha)

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:
        """Return statsmodels' z test of each row, each from its own partially penalized fit.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Any `C` of `linear_hypothesis`, or a tuple ``(C, t)``.
        use_t : False or None
            The reference distribution is always normal.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        _refuse_small_sample_law("use_t", use_t)
        hypothesis = read_hypothesis(self._dataset, r_matrix)
        tests = [self._test(hypothesis.row(i), "wald") for i in range(len(hypothesis.matrix))]
        effect = np.concatenate([test.effect for test in tests])
        sd = np.concatenate([test.sd for test in tests])
        z = (effect - hypothesis.target) / sd
        result = ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")
        result.c_names = hypothesis.equations(self._dataset.names)
        return result

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool | None = True
    ) -> ContrastResults:
        """Return statsmodels' joint χ² test, which is ``method="wald_godambe"``.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Any `C` of `linear_hypothesis`, or a tuple ``(C, t)``.
        use_f : False or None
            The reference distribution is always χ².
        scalar : bool, default True
            With False the statistic is a 1 × 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        _refuse_small_sample_law("use_f", use_f)
        test = self.linear_hypothesis(r_matrix, method="wald_godambe")
        statistic = np.array([[test.statistic]]) if scalar is False else test.statistic
        return ContrastResults(
            statistic=statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool | None = True,
    ) -> WaldTestResults:
        """Return a `wald_test` that all of a term's columns are zero, for each term.

        Parameters
        ----------
        skip_single : bool, default False
            Whether to leave out the terms of one column.
        extra_constraints : list of (str, array_like), optional
            Further hypotheses, each with a label.
        combine_terms : list of str, optional
            For each string, a joint test of all terms whose names contain it.
        scalar : bool, optional
            Accepted for statsmodels' sake; the table always holds scalars.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms = self._dataset.all_terms()
        hypotheses = [
            (name, Hypothesis.zero(columns))
            for name, columns in terms.items()
            if len(columns) > int(skip_single)
        ]
        for part in combine_terms or []:
            if not (columns := [j for name in terms if part in name for j in terms[name]]):
                raise self._dataset.unknown("combine_terms", part)
            hypotheses.append((part, Hypothesis.zero(columns)))
        hypotheses += [(k, read_hypothesis(self._dataset, C)) for k, C in extra_constraints or []]
        rows, failed = [], {}
        for name, hypothesis in hypotheses:
            try:
                test = self._test(hypothesis, "wald_godambe")
                rows.append((test.statistic, test.pvalue, test.df))
            except ValueError as error:
                rows.append((math.nan, math.nan, 0))
                failed[name] = error
        if failed:
            first = next(iter(failed.values()))
            warn(
                InferenceWarning(f"Terms {listing(failed)} cannot be tested, and are NaN. {first}")
            )
        names = [name for name, _ in hypotheses]
        table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint"])
        return WaldTestResults(None, "chi2", None, table=table)

    def f_test(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `linear_hypothesis` or `wald_test`."""
        raise NotImplementedError("There is no F test here. Use linear_hypothesis or wald_test.")

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: use `t_test` with a row for each pair."""
        raise NotImplementedError(
            "t_test_pairwise is not available. Use t_test or linear_hypothesis with an equation "
            "for each pair, as in 'g[T.a] = g[T.b]'."
        )


def _refuse_small_sample_law(argument: str, value: bool | None) -> None:
    if value:
        raise ValueError(f"{argument}=True is not available: these tests are asymptotic. Omit it.")
