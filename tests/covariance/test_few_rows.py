"""The rule for robust variances that rest on few rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from nbcreg import InferenceWarning, PartialPenalizedOLS, nbc
from nbcreg.covariance.few_rows import effective_rows, kish_rows


def rare_column(n_ones):
    """The rows with d = 1 happen to have almost equal responses."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(400) < n_ones), "y": rng.normal(size=400)})
    return data.assign(y=np.where(data.d, 0.8 + data.y / 100, data.y))


def test_rows_are_counted_as_kish_and_satterthwaite_do():
    weights, counts = np.array([1.0, 1, 2]), np.array([1.0, 1, 2])
    assert kish_rows(weights, None) == effective_rows(weights) == pytest.approx(16 / 6)
    assert kish_rows(weights, counts) == effective_rows(weights, counts) == pytest.approx(4)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC3"])
def test_four_equal_rows_get_the_pooled_variance_and_t(cov_type):
    data = rare_column(4)
    ours = PartialPenalizedOLS.from_formula("y ~ d", data).fit(None, cov_type=cov_type)
    pooled = smf.ols("y ~ d", data).fit()
    assert ours.bse["d"] == pytest.approx(pooled.bse["d"], rel=0.01)
    assert ours.pvalues["d"] == pytest.approx(2 * stats.t.sf(pooled.tvalues["d"], 3.08), rel=0.02)
    assert "rests on few rows" in " ".join(str(ours).split())


@pytest.mark.parametrize("method", ["lr", "wald", "score_godambe"])
def test_both_routes_of_a_test_apply_the_rule(method):
    results = nbc("y ~ d", rare_column(4)).fit(None, cov_type="HC1")
    pvalue = results.linear_hypothesis("d", method=method).pvalue
    assert pvalue > 0.05
    assert results.test_each(method=method).pvalue["d"] == pytest.approx(pvalue, rel=1e-5)


def test_one_row_gives_no_pvalue_and_says_why():
    with pytest.warns(InferenceWarning, match="rests on one row"):
        results = nbc("y ~ d", rare_column(1)).fit(None, cov_type="HC3")
        table = results.test_each()
    assert np.isnan(table.pvalue["d"]) and table.note["d"] == "rests on one row"


def test_a_marginal_effect_that_changes_in_few_units_keeps_its_rows_variance():
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(1600), 40)
    data = pd.DataFrame({"unit": unit, "d": 1.0 * ((unit < 1) & (year > 19))})
    data["y"] = rng.normal(size=40)[unit] + rng.normal(size=1600)
    margin = nbc("y ~ d | unit", data).fit(None, cov_type="HC1").get_margeff("d")
    peer = smf.ols("y ~ d + C(unit)", data).fit(cov_type="HC1")
    assert margin.bse["d"] == pytest.approx(peer.bse["d"], rel=0.1)


def test_the_default_test_of_a_rare_column_takes_the_variance_under_the_null():
    """With no other column, that variance is the same for a rare column as for a common one."""
    data = rare_column(4).assign(common=np.arange(400) % 2)
    data.loc[:3, "y"] = [0.8, 1.2, 1.5, 2.5]
    results = nbc("y ~ d", data).fit(None)
    test = results.linear_hypothesis("d")
    common = nbc("y ~ common", data).fit(None).linear_hypothesis("common")
    assert test.weights == pytest.approx(common.weights, rel=0.01)
    assert results.linear_hypothesis("d", method="wald").weights < 0.9 * test.weights
    assert results.test_each().pvalue["d"] == pytest.approx(test.pvalue, rel=1e-5)
