"""The outcome of a test."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._support.checks import check_probability, listing
from .._support.typing import Array
from .._support.warnings import Notes
from ..covariance.small_samples import few_rows_sentences
from ..estimation.fit import Fit
from ..estimation.likelihoods import Likelihood
from ..fitting.corrections import corrections_to_inference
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
from ..storage.documents import describe_warnings, restore_warnings
from ..storage.migrations import Document
from ..storage.outdated import Correction
from ..storage.registry import StoredResult
from .comparison import Comparison
from .hypothesis import Hypothesis
from .methods import CLASSICAL, statistic_named
from .model_checks import flexible_pvalue, is_quick, overturns, varying_slope_sentences
from .partial_fit import PartialFit
from .policy_check import notes_on_policy
from .run import PreparedTest, prepare_test
from .statistic import Outcome, Statistic
from .stray_levels import MERGES

PUBLISHED_PROCEDURE = (
    "The published procedure drops controls of moderate size, and can then reject a true "
    "hypothesis far too often. procedure='double' guards against that."
)
# A summary names at most this many controls, to stay within a paragraph.
_MOST_NAMES = 60
# The cached properties of a test that are plain data, by their key in its file.
_SAVED_AS_THEY_ARE = {
    "labels": "_labels",
    "equations": "_equations",
    "effect": "_effect",
    "row_df": "_row_df",
    "controls": "controls",
    "control_notes": "_control_notes",
    "converged": "converged",
    "classical": "_classical",
}


class HypothesisTest(Displayed, StoredResult, kind="hypothesis test"):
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
    components : DataFrame or None
        For ``method="adaptive"``, the ``statistic`` and ``pvalue`` of its tests for a shift of the
        "whole" distribution, of its "top" and of its "bottom". Those p-values are not adjusted.
    """

    def __init__(self, fitted: Fitted, hypothesis: Hypothesis, method: str) -> None:
        """Test the `hypothesis` Cβ = t in a `fitted` model, by the statistic that `method` names.

        The model is fitted with and without the constraint, and the statistic compares the two
        fits. `_request` keeps the model and the hypothesis as they were given, while `_hypothesis`
        is the part that can be tested, without redundant rows or aliased columns. `_outcome` holds
        the statistic's value and null distribution. Warnings are collected in `_notes`, and are not
        yet issued.
        """
        self._request = fitted, hypothesis
        self.method = method
        # The first use of the cached `_prepared` makes the two fits, which `_comparison` holds.
        self._hypothesis = self._prepared.hypothesis
        self._outcome = self._statistic.evaluate(self._comparison)
        self._notes = Notes([*self._prepared.warnings, *self._outcome.warnings])
        self._report(self._comparison.df, self._outcome.pvalue)

    def _report(self, df: int, pvalue: float) -> None:
        """Publish the result of a new or a loaded test of Cβ = t as its attributes.

        `df` is the number r of restrictions. The rest comes from the evaluated statistic,
        `_outcome`. Its null distribution is Σ wⱼ χ²(1), for the (r,) `weights` w. `components` is
        None except for the adaptive test, where it is a table of the tests that it combines.
        `pvalue` is passed in so that a loaded test keeps the one that it was saved with.
        """
        self.df = df
        self.statistic = self._outcome.value
        self.pvalue = pvalue
        self.weights = self._outcome.weights.copy()
        self.components = self._outcome.components

    def _to_document(self) -> Document:
        """Return the test as a dictionary of plain data, to be saved in a file.

        Its "numbers" are everything that the test reports, so that loading it computes nothing
        again. The other keys hold the user's request, from which a loaded test can still run the
        model checks of its summary. The request has the hypothesis as it was written, and "numbers"
        the part that was tested.
        """
        fitted, hypothesis = self._request
        # `_SAVED_AS_THEY_ARE` maps file keys to the cached properties that need no conversion.
        numbers = {key: getattr(self, name) for key, name in _SAVED_AS_THEY_ARE.items()} | {
            "df": self.df,
            "pvalue": self.pvalue,
            "hypothesis": vars(self._hypothesis),
            "outcome": self._outcome.to_document(),
            "warnings": describe_warnings(self._notes.warnings),
            "fits": [fit._to_document() for fit in (self.free_fit, self.null_fit)],
            # The p-value with flexible controls costs a new fit, so it is saved only if known.
            "flexible_pvalue": vars(self).get("_flexible_pvalue"),
        }
        request = {"fit": fitted.to_bytes(), "hypothesis": vars(hypothesis), "method": self.method}
        return request | {"numbers": numbers}

    @classmethod
    def _from_document(cls, document: Document) -> "HypothesisTest":
        """Rebuild a saved test from the dictionary that `_to_document` wrote, without refitting.

        The `document` holds the user's request, which is the fitted model, the hypothesis as
        written and the method. Its "numbers" are the results, among them the part of the hypothesis
        that could be tested. They are assigned directly, because `__init__` would run the test
        again. That is done only for an old file, which has no numbers.
        """
        request = Fitted.from_bytes(document["fit"]), Hypothesis(**document["hypothesis"])
        if (numbers := document["numbers"]) is None:  # A file from before release 0.5.0.
            return cls(*request, document["method"])
        test = object.__new__(cls)
        test._request, test.method = request, document["method"]
        test._hypothesis = Hypothesis(**numbers["hypothesis"])
        test._outcome = Outcome.from_document(numbers["outcome"])
        test._notes = Notes(restore_warnings(numbers["warnings"]))
        test._report(numbers["df"], numbers["pvalue"])
        # Fill the cached properties, which `_SAVED_AS_THEY_ARE` names by their key in the file.
        vars(test).update({name: numbers[key] for key, name in _SAVED_AS_THEY_ARE.items()})
        test.free_fit, test.null_fit = map(PartialFit._from_document, numbers["fits"])
        if numbers["flexible_pvalue"] is not None:
            test._flexible_pvalue = numbers["flexible_pvalue"]
        return test

    def _corrections(self) -> list[Correction]:
        """List the errors of earlier releases that affect a test like this one.

        Loading a file that was saved before such an error was corrected gives a warning. Each entry
        has the correcting release and a phrase for that warning. Some errors concern all inference
        from the fitted model, `_request[0]`, and depend on its options and the variance's degrees
        of freedom. One concerns only tests that merge a factor's very rare ("stray") levels with
        its reference level. Those are known by their warning, which begins with the text `MERGES`.
        """
        corrections = corrections_to_inference(self._request[0], [self._outcome.degrees])
        if any(note.startswith(MERGES) for note in self._notes.sentences):
            subject = "the test of a factor with a stray level, which had no power"
            corrections.append(Correction("0.5.0", subject))
        return corrections

    @property
    def _statistic(self) -> Statistic:
        return statistic_named(self.method)

    @cached_property
    def _prepared(self) -> PreparedTest:
        """The two fits. A loaded test makes them only for the checks in its summary."""
        return prepare_test(*self._request, self._statistic)

    @property
    def _fitted(self) -> Fitted:
        """The fit in which the test ran. Flexible controls may have been rebuilt for it."""
        fitted = self._request[0]
        return fitted if fitted.controls.is_linear else self._prepared.fitted

    @property
    def _comparison(self) -> Comparison:
        return self._prepared.comparison

    @cached_property
    def _labels(self) -> list[str]:
        return self._hypothesis.labels(self._fitted.dataset.parameter_names)

    @cached_property
    def _equations(self) -> list[str]:
        return self._hypothesis.equations(self._fitted.dataset.parameter_names)

    @cached_property
    def _effect(self) -> tuple[Array, Array]:
        """The estimate (r,) of Cβ in the user's units, and its covariance (r, r).

        The fits' slopes are for standardized columns, so C takes on the factors that convert them.
        """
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
        """The degrees of freedom of the variance: inf, unless rows or clusters are few."""
        return self._outcome.degrees.df

    @cached_property
    def _row_df(self) -> Array:
        """The degrees of freedom (r,) of the t interval for each row of Cβ; inf means normal."""
        rows = self._hypothesis.matrix * self._fitted.per_standard_unit(self._hypothesis.columns)
        return np.array([degrees.df for degrees in self._comparison.row_degrees_of_freedom(rows)])

    @cached_property
    def controls(self) -> list[str]:
        """What else the unconstrained fit holds: terms if those are selected, or else columns."""
        return self._control_names(self._comparison.pair.free)

    def _control_names(self, fit: Fit) -> list[str]:
        """Return the names of a fit's controls, which are its columns after the tested ones."""
        tested = len(self._comparison.pair.constraint.columns)
        return self._fitted.term_names(fit.columns[tested:])

    @cached_property
    def _flexible_pvalue(self) -> float:
        return flexible_pvalue(self._fitted, self._comparison, self._statistic)

    @property
    def _has_linear_controls(self) -> bool:
        """Whether it makes sense to repeat the test with splines and interactions of the controls.

        That check asks if the result depends on the controls' entering linearly. So the fit must
        not have flexible controls already, the test must have a p-value, and the hypothesis must
        involve some column's slope, and not only coefficients of the error's scale.
        """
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
        return self._has_linear_controls and overturns(self.pvalue, self._flexible_pvalue)

    def _model_checks(self) -> list[str]:
        """Return sentences for the summary that say if the result rests on a doubtful model.

        - Must the controls be linear? Reading `form_sensitive` repeats the test with their splines
          and interactions, caches that `_flexible_pvalue`, and is True if the verdict at 5% clearly
          changes. If that is slow and not yet cached, a sentence says that it was not checked.
        - Do the tested slopes differ across the response's thresholds? If so, a sentence suggests
          the adaptive test, which has power against that.

        `quick` says that the data are small enough for a check to take about a second. The second
        check is made only then. Neither is made on Dask data, whose rows are not in memory.
        """
        if not self._fitted.problem.in_memory:
            return [
                "The controls are linear. On Dask data it is not checked whether splines and "
                "interactions would overturn this result: test a sample in memory for that."
            ]
        quick = is_quick(self._fitted, self._comparison)
        sentences = []
        if self._has_linear_controls and not quick and "_flexible_pvalue" not in vars(self):
            sentences.append(
                "The controls are linear. Whether splines and interactions would overturn this "
                "result was not checked, as that takes a while: ask for the test's form_sensitive, "
                "or fit with controls='flexible'."
            )
        elif self.form_sensitive:
            sentences.append(
                "This result depends on the controls being linear. With splines and interactions, "
                f"the p-value is {self._flexible_pvalue:.2g}. Prefer fit(controls='flexible')."
            )
        # `follows_estimate` is true of every statistic but the adaptive one itself.
        if quick and self._statistic.follows_estimate:
            sentences += varying_slope_sentences(self._fitted, self._comparison)
        return sentences

    @cached_property
    def converged(self) -> bool:
        """Whether both fits met their optimality conditions."""
        return self._comparison.pair.converged

    def _partial_fit(self, fit: Fit) -> PartialFit:
        """Return one of the test's two fits as the user sees it in `free_fit` or `null_fit`.

        `fit` is the solver's result, with or without the constraint, on standardized columns. The
        record that is returned has it in the user's units: the slopes (p,) of all columns, with 0
        for those left out, the cutpoints, the names of the columns in the fit, the penalty's λ and
        the mean loss.

        Least squares is solved for the response divided by `unit`, so λ is multiplied back by that
        and the loss by its square.
        """
        # The bias correction multiplies the slopes by a factor that depends on the fit's columns.
        # The test chose its own controls, so its problem's factor replaces the reported model's.
        fitted = replace(self._fitted, problem=self._comparison.problem)
        unit = self._fitted.unit
        return PartialFit(
            params=fitted.by_column(fitted.slopes(fit)),
            cutpoints=fitted.cutpoints(fit),
            # `given` leaves out derived columns, such as splines.
            selected=fitted.dataset.names_of(fitted.given(np.sort(fit.columns))),
            lam=fit.lam * unit,
            loss=fit.loss * unit**2,
            converged=fit.converged,
        )

    @cached_property
    def free_fit(self) -> PartialFit:
        """The fit without the constraint."""
        return self._partial_fit(self._comparison.pair.free)

    @cached_property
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
        return self._outcome.critical_value(alpha)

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

    @cached_property
    def _classical(self) -> Document:
        """The likelihood ratio, score, Wald, robust Wald and robust score tests, for `table`.

        All five (`CLASSICAL`) are evaluated on this test's fits with and without the constraint,
        `_comparison`. The result is plain data, so that it can be saved: a list each of their
        names, statistics and p-values. A warning that several of them raise is kept once.
        """
        outcomes = {statistic.name: statistic.evaluate(self._comparison) for statistic in CLASSICAL}
        distinct = {str(own): own for outcome in outcomes.values() for own in outcome.warnings}
        return {
            "method": list(outcomes),
            "statistic": [outcome.value for outcome in outcomes.values()],
            "pvalue": [outcome.pvalue for outcome in outcomes.values()],
            "warnings": describe_warnings(list(distinct.values())),
        }

    def table(self) -> pd.DataFrame:
        """Return five classical tests of this hypothesis, to compare their conclusions.

        They are the likelihood ratio, score and Wald tests, and the robust (Godambe) Wald and score
        tests. All use this test's fits with and without the constraint.

        Returns
        -------
        DataFrame
            A row for each method, with its ``statistic``, its ``pvalue`` and the number of
            restrictions, ``df``.
        """
        tests = self._classical
        # Issue only the warnings that the user did not already get when this test was made.
        issued = self._notes.sentences
        Notes(
            each for each in restore_warnings(tests["warnings"]) if str(each) not in issued
        ).issue()
        return pd.DataFrame(
            {"statistic": tests["statistic"], "pvalue": tests["pvalue"], "df": self.df},
            pd.Index(tests["method"], name="method"),
        )

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a table of estimates for the hypothesis Cβ = t, under pyfixest's column names.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each restriction c'β = t on the coefficients β. Its six columns are the
            unconstrained estimate of c'β, its standard error, the t value (c'β − t) / error, the
            p-value, and the lower and upper confidence limits. A single restriction has this
            test's p-value. With several, each has that of its own Wald test.
        """
        # `effect` is the estimate of Cβ, with standard errors `sd` on `_row_df` degrees of freedom.
        gaps = self.effect - self._hypothesis.target
        table = tidy_frame(
            coefficient_frame(gaps, self.sd, self._labels, alpha, self._row_df), alpha
        )
        # The t values test Cβ − t, but the estimate (column 0) and its limits (4 and 5) are of Cβ.
        table.iloc[:, 0] = self.effect
        table.iloc[:, 4:] = self.conf_int(alpha)
        if self.df == 1 and not self._statistic.follows_estimate:
            # Only the adaptive statistic is no function of Cβ − t in large samples. The t value
            # would not match its p-value, so its own signed root is shown instead.
            table["t value"] = np.copysign(np.sqrt(self.statistic), gaps)
        return table.assign(**{"Pr(>|t|)": self.pvalue}) if self.df == 1 else table

    @cached_property
    def _control_notes(self) -> list[str]:
        """The summary's paragraphs on which controls the test adjusted for, and why.

        The first lists the `controls` of the unconstrained fit, `pair.free`. It then names those
        that double selection added because they predict the tested columns, `pair.predictors`, and
        the controls of the constrained fit, `pair.null`, if they differ. Each list is cut at
        `_MOST_NAMES`.

        The published procedure, which alone tests on penalized fits (`refits` is false), gets a
        second paragraph. It warns that dropping controls of moderate size can make the test reject
        too often.
        """
        pair = self._comparison.pair
        text = f"Controls ({len(self.controls)}): {listing(self.controls, _MOST_NAMES) or 'none'}."
        predictors = self._fitted.term_names(np.intersect1d(pair.predictors, pair.free.columns))
        if predictors:
            text += f" Added because they predict the tested: {listing(predictors, _MOST_NAMES)}."
        constrained = self._control_names(pair.null)
        if constrained != self.controls:
            text += f" The constrained fit chose: {listing(constrained, _MOST_NAMES) or 'none'}."
        return [text] if self._fitted.procedure.refits else [text, PUBLISHED_PROCEDURE]

    def summary(self, alpha: float = 0.05) -> Report:
        """Return a printable report of the test of Cβ = t.

        The first table has the statistic, its p-value and its null distribution. That is a sum of
        χ²(1) variables with the given `weights`, and so a plain χ² if all are 1. It becomes an F if
        the variance has finite degrees of freedom, `df_denom`. The second table has the estimate of
        each restriction's left side, with its standard error and interval. The adaptive test adds a
        table of the tests that it combines, its `components`. Notes follow on checks of the model,
        the controls and any warnings.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the critical value, and one minus the intervals' coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        check_probability("alpha", alpha)
        options = self._fitted.problem.options
        hypothesis = self._hypothesis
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
        rows = coefficient_frame(self.effect, self.sd, self._equations, alpha, self._row_df)
        if np.isfinite(self.df_denom):
            settings["Null distribution"] = "F" if plain else "weighted F"
            settings["Df of the variance"] = f"{self.df_denom:.1f}"
        # The rows' own tests are left out, since they would test Cβ = 0 and not Cβ = t.
        rows = rows.drop(columns=["z", "P>|z|", "t", "P>|t|"], errors="ignore").rename(
            columns={"coef": "left side"}
        )
        text = self._outcome.sentences + self._model_checks() + self._control_notes
        text += few_rows_sentences([", ".join(self._labels)], [self._outcome.degrees])
        if not plain:
            weights = ", ".join(f"{weight:.3g}" for weight in self.weights[:8])
            text.append(f"Weights of the chi2(1) terms: {weights}{', ...' * (self.df > 8)}.")
        # A right side t other than 0 has a meaning only in the slopes' units, so explain those.
        if hypothesis.target.any():
            text += scale_sentences(self._fitted.problem.likelihood)
        grids = [Grid.of_settings(settings), Grid.of_frame(rows)]
        if self.components is not None:
            grids.append(Grid.of_frame(self.components, ["pvalue"], "component"))
        return Report("Linear Hypothesis Test", grids, text + self._notes.sentences)


def run_test(fitted: Fitted, hypothesis: Hypothesis, method: str) -> HypothesisTest:
    """Test the linear `hypothesis` Cβ = t in a fitted model, and issue the test's warnings.

    `method` names the statistic, such as "lr" or "wald". The result holds its value and p-value,
    and the estimate of Cβ. If the hypothesis is that a policy adopted by some units of a panel has
    no effect, the test is a difference in differences, which assumes parallel trends in g(y). Then
    `notes_on_policy` adds whether other estimators agree. It adds nothing to any other test.
    """
    with fitted.showing_progress():
        test = HypothesisTest(fitted, hypothesis, method)
    test._notes.add(*notes_on_policy(test._prepared, test.pvalue))
    test._notes.issue()
    return test


def scale_sentences(likelihood: Likelihood) -> list[str]:
    """Return a note for a test's summary on the slopes' units, which 'a = 0.3' depends on.

    In g(y) = x'β + ε with g unknown, the slopes are not in the units of y. Their scale is set by
    the error's distribution, and `link.meaning` is a sentence that interprets it, as by odds ratios
    for the logit. If the error's scale is modelled as exp(z'γ) (`error_scale`), that holds only at
    z = 0. Least squares, the only likelihood that `has_dispersion`, has slopes in the units of y
    and gets no note.
    """
    if likelihood.has_dispersion:
        return []
    where = " That holds where the columns of scale are 0." if likelihood.error_scale else ""
    return [
        f"{likelihood.link.meaning}{where} Signs, ratios and hypotheses like 'a = 0' or 'a = 2*b' "
        "mean what they do in OLS; 'a = 0.3' is a statement on this scale."
    ]
