"""Tests in the shapes that statsmodels returns, and ratios of coefficients."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults, t_test_multi

from .._support.checks import check_probability, listing
from .._support.warnings import InferenceWarning, warn
from ..covariance.estimates import fieller_interval
from ..covariance.null_distributions import LARGEST_DF, conventional_df, critical, f_distribution
from ..estimation.dependence import DegreesOfFreedom
from ..fitting.fitted import Fitted
from .hypothesis import Hypothesis, read_hypothesis
from .hypothesis_test import HypothesisTest, run_test
from .methods import statistic_named


def z_tests(fitted: Fitted, r_matrix: Any, use_t: bool | None) -> ContrastResults:
    """Return a separate Wald test of each restriction in Rβ = q, as statsmodels' `t_test` does.

    `r_matrix` is text, a matrix R (with q = 0) or a pair (R, q). If the fit selects variables, each
    restriction is tested in its own refit, whose controls are selected for the coefficients that it
    involves. The result holds each estimate of Rβ, its standard error, and the statistic (estimate
    − q) / standard error.

    The reference distribution is normal if all tests' degrees of freedom are infinite. Otherwise it
    is t, with `LARGEST_DF` in place of inf. `use_t` True forces t, and False the normal.
    """
    hypothesis = read_hypothesis(fitted.dataset.as_given, r_matrix)
    tests = [run_test(fitted, hypothesis.row(i), "wald") for i in range(len(hypothesis.matrix))]
    effect = np.concatenate([test.effect for test in tests])
    sd = np.concatenate([test.sd for test in tests])
    z = (effect - hypothesis.target) / sd
    df = np.array([_chosen_reference(test, "use_t", use_t).df for test in tests])
    if np.isinf(df).all():
        result = ContrastResults(effect=effect, statistic=z, sd=sd, distribution="norm")
    else:
        result = ContrastResults(effect=effect, t=z, sd=sd, df_denom=np.minimum(df, LARGEST_DF))
    result.c_names = hypothesis.equations(fitted.dataset.parameter_names)
    return result


def joint_wald_test(
    fitted: Fitted, r_matrix: Any, use_f: bool | None, scalar: bool | None
) -> ContrastResults:
    """Return the robust Wald test of Rβ = q, as statsmodels' `wald_test` does.

    The statistic is χ² if its variance has infinite degrees of freedom, and is otherwise rescaled
    to F. `use_f` forces either form. With `scalar=False` it is a (1, 1) array.
    """
    test = run_test(fitted, read_hypothesis(fitted.dataset.as_given, r_matrix), "wald_godambe")
    statistic = np.array([[test.statistic]]) if scalar is False else test.statistic
    degrees = _chosen_reference(test, "use_f", use_f)
    # statsmodels takes the degrees of freedom of χ², the number of restrictions, as `df_denom`.
    if math.isinf(degrees.df):
        return ContrastResults(
            statistic=statistic, df_denom=test.df, distribution="chi2", dist_args=(test.df,)
        )
    denominator, factor = f_distribution(test.df, degrees)
    return ContrastResults(F=statistic * factor, df_denom=denominator, df_num=test.df)


def _chosen_reference(
    test: HypothesisTest, argument: str, wants_finite: bool | None
) -> DegreesOfFreedom:
    """Return the denominator degrees of freedom that use_t= or use_f= asks for.

    `wants_finite` is that option's value, and `argument` its name. None keeps the test's own, and
    False gives inf, for the normal or χ² distribution. True keeps the test's own if they are
    finite, and otherwise gives statsmodels' n − k, or G − 1 for G clusters. NaN, which means that
    one row or cluster determines the estimate, is always kept.
    """
    if wants_finite not in (None, True, False):
        raise ValueError(f"{argument} must be True, False or None, not {wants_finite!r}.")
    degrees = test._outcome.degrees
    if wants_finite is None or math.isnan(degrees.df):
        return degrees
    if not wants_finite:
        return DegreesOfFreedom()
    if math.isfinite(degrees.df):
        return degrees
    comparison = test._comparison
    df = conventional_df(comparison.problem, len(comparison.pair.free.columns))
    return DegreesOfFreedom(df, hotelling=False)


def term_tests(
    fitted: Fitted, skip_single: bool, extra_constraints: Any, combine_terms: Any, method: str
) -> WaldTestResults:
    """Return a table of tests that each term's slopes are all 0, for `wald_test_terms`.

    As in statsmodels, `skip_single` leaves out terms of one column, each string in `combine_terms`
    adds a joint test of the terms whose names contain it, and `extra_constraints` adds pairs of a
    name and a hypothesis. A term that cannot be tested gets NaN and a warning. If the statistic is
    a robust Wald or score test, and any term has finite denominator degrees of freedom, all
    statistics are rescaled from χ² to F by the factor `to_f`.
    """
    statistic = statistic_named(method)
    terms = fitted.dataset.all_terms()
    hypotheses = [
        (name, Hypothesis.zero(columns))
        for name, columns in terms.items()
        if len(columns) > int(skip_single)
    ]
    for part in combine_terms or []:
        if not (columns := [j for name in terms if part in name for j in terms[name]]):
            raise fitted.dataset.unknown("combine_terms", part)
        hypotheses.append((part, Hypothesis.zero(columns)))
    hypotheses += [
        (k, read_hypothesis(fitted.dataset.as_given, C)) for k, C in extra_constraints or []
    ]
    rows = []
    doubts: dict[str, str] = {}
    for name, hypothesis in hypotheses:
        try:
            test = HypothesisTest(fitted, hypothesis, method)
        except ValueError as error:
            rows.append((math.nan, math.nan, 0, math.nan, 1.0))
            doubts[name] = str(error)
            continue
        degrees = test._outcome.degrees
        df_denom, to_f = degrees.df, 1 / test.df
        if math.isfinite(degrees.df):
            df_denom, to_f = f_distribution(test.df, degrees)
        rows.append((test.statistic, test.pvalue, test.df, df_denom, to_f))
        if test._notes.warnings:
            doubts[name] = str(test._notes.warnings[-1])
    names = [name for name, _ in hypotheses]
    table = pd.DataFrame(rows, names, ["statistic", "pvalue", "df_constraint", "df_denom", "to_f"])
    if doubts:
        warn(_doubtful_terms(doubts, table.index[table.pvalue.isna()].tolist(), method))
    if statistic.inverts_covariance and np.isfinite(table.df_denom).any():
        table["statistic"] *= table.pop("to_f")
        return WaldTestResults(None, "F", None, table=table)
    return WaldTestResults(None, "chi2", None, table=table.iloc[:, :3])


def _doubtful_terms(doubts: dict[str, str], missing: list[str], method: str) -> InferenceWarning:
    """Return one warning for all the problems in a table of tests of the formula's terms.

    `doubts` maps a term's name to the error or warning that its test gave. `missing` names the
    terms whose p-value is NaN. Only one reason is quoted, preferably a missing test's. Unless
    `method` is already "lr", the likelihood ratio is suggested, because it can also test a term
    with an unbounded slope.
    """
    sentences = []
    if missing:
        sentences.append(f"Terms {listing(missing)} cannot be tested, and are NaN.")
    if others := [term for term in doubts if term not in missing]:
        sentences.append(f"The tests of {listing(others)} are doubtful.")
    first = next(iter(missing or doubts))
    sentences.append(f"For {first!r}: {doubts.get(first, '')}")
    if method != "lr":
        sentences.append("For the likelihood ratio's table call wald_test_terms(method='lr').")
    return InferenceWarning(" ".join(sentences))


def ratio_interval(fitted: Fitted, numerator: Any, denominator: Any, alpha: float) -> pd.Series:
    """Return the ratio a / b of two slopes, and its 1 − `alpha` interval by Fieller (1954).

    The interval holds each ρ at which the Wald test of a − ρb = 0 does not reject. It is the whole
    line if b does not differ significantly from 0.
    """
    check_probability("alpha", alpha)
    dataset = fitted.dataset
    columns = dataset.columns("numerator", numerator) + dataset.columns("denominator", denominator)
    if len(columns) != 2 or columns[0] == columns[1]:
        raise ValueError("numerator and denominator must be two different single columns.")
    # The joint test supplies both estimates and their covariance, as `_effect`.
    test = run_test(fitted, Hypothesis.zero(columns), "wald")
    if test.df < 2:
        raise ValueError(f"One of {dataset.quote(columns)} is aliased, so they have no ratio.")
    # The critical value of t takes the smaller of the two slopes' degrees of freedom.
    limits = fieller_interval(*test._effect, float(critical(alpha, test._row_df.min())))
    if math.isinf(limits[0]):
        warn(
            InferenceWarning(
                f"The coefficient of {dataset.quote(columns[1:])} may be zero, so the ratio's "
                "interval is unbounded. Divide by a better determined coefficient."
            )
        )
    ratio = test.effect[0] / test.effect[1]
    return pd.Series([ratio, *limits], ["ratio", "ci_lower", "ci_upper"])


def pairwise_tests(
    results: Any,
    fitted: Fitted,
    term_name: str,
    method: Any = "hs",
    alpha: float = 0.05,
    factor_labels: Any = None,
) -> SimpleNamespace:
    """Test for each pair of a factor's levels that their effects are equal, for `t_test_pairwise`.

    `term_name` names the factor, and `factor_labels` may rename its L levels. `fitted` supplies the
    factor's coding. `results` is the public results object of the same fit, whose `t_test`
    statsmodels calls for the Wald tests. `method` adjusts them for multiplicity at the level
    `alpha`, by default as Holm-Šidák.

    The result has statsmodels' attributes. `result_frame` has a row for each of the L(L - 1) / 2
    pairs, with the later level's effect less the earlier one's, and its raw and adjusted p-values.
    `contrasts` (pairs, slopes) gives those differences from the slopes, and `contrast_matrix` (L,
    factor's columns) is the coding.
    """
    dataset = fitted.dataset.as_given
    term = term_name
    labels = factor_labels
    columns = dataset.columns("term_name", term)
    if (coding := dataset.factor_coding(columns)) is None:
        raise ValueError(f"term_name must be one factor of the formula, and {term!r} is not.")
    levels, contrast = coding[0], coding[1].toarray()
    if labels is not None and len(labels) != len(levels):
        raise ValueError(f"factor_labels must have a label for each of the {len(levels)} levels.")
    labels = levels if labels is None else labels
    first, second = np.triu_indices(len(levels), 1)
    matrix = np.zeros((len(first), len(dataset.names)))
    # Row l of `contrast` is level l's coding in the factor's columns, so a difference of two rows,
    # times the slopes, is the difference of those levels' effects.
    matrix[:, columns] = contrast[second] - contrast[first]
    names = [f"{labels[j]}-{labels[i]}" for i, j in zip(first, second, strict=True)]
    table = t_test_multi(results, matrix, method, alpha, contrast_names=names)
    return SimpleNamespace(
        result_frame=table,
        contrasts=matrix,
        term=term,
        contrast_labels=names,
        contrast_matrix=contrast,
    )
