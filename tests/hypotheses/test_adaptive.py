import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from nbcreg import InferenceWarning, PartialPenalizedOLS, nbc
from nbcreg.hypotheses.adaptive import row_scores
from nbcreg.hypotheses.union_probability import union_probability

pytestmark = pytest.mark.filterwarnings("ignore:.*dropped every term")
CORRELATION = np.array([[1, 0.7, 0.6], [0.7, 1, 0.1], [0.6, 0.1, 1]])


def study(n=800):
    """The treatment widens the distribution and leaves its centre alone."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    data["d"], data["f"] = rng.integers(2, size=n), rng.choice(list("pqr"), n)
    data["site"], data["w"] = np.arange(n) % 50, 1 + np.arange(n) % 3
    return data.assign(y=np.exp((0.5 * data.a + data.noise) * (1 + 0.7 * data.d)), seen=data.b < 1)


DATA = study()
RESULTS = nbc("y ~ d + a + b + f", DATA).fit()


def adaptive(results, hypothesis="d"):
    return results.linear_hypothesis(hypothesis, method="adaptive")


@pytest.mark.parametrize("level", [0.3, 0.05, 0.001])
def test_the_union_probability_is_scipys_normal_integral(level):
    tails = level * np.array([4, 1, 1]) / 6
    bounds = stats.norm.isf(tails / 2)
    inside = stats.multivariate_normal.cdf(
        bounds, cov=CORRELATION, abseps=1e-7, releps=1e-7, lower_limit=-bounds
    )
    assert union_probability(tails, CORRELATION, 1) == pytest.approx(1 - inside, rel=0.005)


@pytest.mark.parametrize("df", [2, 5])
def test_the_union_probability_of_several_columns_matches_a_simulation(df):
    tails = np.array([0.08, 0.02, 0.02])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORRELATION, (200_000, df))
    expected = ((draws**2).sum(axis=1) > stats.chi2.isf(tails, df)).any(axis=1).mean()
    assert union_probability(tails, CORRELATION, df) == pytest.approx(expected, rel=0.02)


def test_the_far_tail_is_exact_for_independent_and_for_equal_components():
    tails = np.array([4e-200, 1e-200, 1e-200])
    assert union_probability(tails, np.eye(3), 1) == pytest.approx(6e-200, rel=1e-6, abs=0)
    assert union_probability(tails, np.ones((3, 3)), 1) == pytest.approx(4e-200, rel=1e-2, abs=0)


def test_without_controls_the_whole_shifts_score_is_wilcoxons():
    data = DATA[:200]
    scores = row_scores(adaptive(nbc("y ~ d", data, link="logit").fit(None))._comparison)
    assert_allclose(scores[:, 0], (2 * stats.rankdata(data.y) - 1) / 200 - 1, atol=1e-4)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({}, {"controls": "flexible"}),
        ({"weights": "w"}, {}),
        ({"absorb": "site"}, {}),
        ({"status": "seen"}, {}),
        ({"scale": "a", "link": "cloglog"}, {"penalty": None}),
        ({}, {"cov_type": "CR2", "cov_kwds": {"groups": "site"}}),
        ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
    ],
)
def test_it_finds_a_change_in_spread_under_each_option(model, fit):
    results = nbc("y ~ d + a + f", DATA, **model).fit(**fit)
    assert adaptive(results).pvalue < 1e-3 and adaptive(results, "f").pvalue > 0.05


def test_it_says_where_the_evidence_lies_and_the_default_test_suggests_it():
    test, default = adaptive(RESULTS), RESULTS.linear_hypothesis("d")
    assert (test.components.pvalue < 1e-3).to_dict() == {
        "whole": False,
        "top": True,
        "bottom": True,
    }
    assert "which='quantile'" in str(test) and test.statistic > test.critical_value()
    assert default.pvalue > 0.05 and "method='adaptive'" in str(default)
    assert "adaptive" not in str(RESULTS.linear_hypothesis("b"))
    assert test.table().equals(default.table())


def test_it_is_invariant_repeatable_and_the_same_in_test_each():
    expected = adaptive(RESULTS).pvalue
    assert adaptive(nbc("np.log(y) ~ d + a + b + f", DATA).fit()).pvalue == pytest.approx(
        expected, rel=1e-6, abs=0
    )
    assert pickle.loads(pickle.dumps(adaptive(RESULTS))).pvalue == pytest.approx(
        expected, rel=1e-6, abs=0
    )
    assert RESULTS.test_each(method="adaptive").pvalue["d"] == pytest.approx(
        expected, rel=1e-6, abs=0
    )


def test_frequency_weights_are_repeated_rows():
    repeated = DATA.loc[DATA.index.repeat(DATA.w)].reset_index(drop=True)
    counted, expected = (
        nbc("y ~ b + a", DATA, freq_weights="w").fit(None),
        nbc("y ~ b + a", repeated).fit(None),
    )
    assert_allclose(
        adaptive(counted, "b").components, adaptive(expected, "b").components, rtol=1e-4
    )


def test_with_a_binary_response_it_is_the_score_test():
    results = nbc("I(y > 2) ~ d + a", DATA).fit()
    assert adaptive(results).pvalue == results.linear_hypothesis("d", method="score").pvalue


def test_one_treated_row_gives_no_pvalue():
    results = nbc("y ~ d + a", DATA.assign(d=1 * (DATA.index == 0))).fit(None)
    with pytest.warns(InferenceWarning, match="one row"):
        assert np.isnan(adaptive(results).pvalue)


def test_null_pvalues_are_uniform():
    rng = np.random.default_rng(1)
    pvalues = []
    for _ in range(150):
        data = DATA[:300].assign(
            d=1 * (rng.random(300) < special.expit(DATA.a[:300])),
            y=np.exp(DATA.a[:300] + rng.normal(size=300)),
        )
        pvalues.append(adaptive(nbc("y ~ d + a", data).fit(None)).pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "call",
    [
        lambda: adaptive(RESULTS, "d = 0.3"),
        lambda: adaptive(RESULTS, "a = b"),
        lambda: adaptive(PartialPenalizedOLS.from_formula("y ~ d", DATA).fit(None)),
        lambda: RESULTS.test_each(method="adaptive", adjust="romano-wolf"),
        lambda: RESULTS.power("d", 0.1, method="adaptive"),
    ],
)
def test_what_it_cannot_test_is_refused(call):
    with pytest.raises(ValueError, match="method='adaptive'"):
        call()
