"""Differences in differences in which the scale, the groups or the timing matter."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from nbcreg import InferenceWarning, nbc

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}


def panel(n_units=600):
    """Odd units start higher and are treated from year 3. `y` is the untreated outcome."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(6 * n_units), 6)
    data = pd.DataFrame({"unit": unit, "year": year, "group": unit % 2, "post": 1 * (year >= 3)})
    data["mean"] = rng.normal(size=n_units)[unit] + 1.5 * data.group + 0.4 * year
    data["noise"], data["skewed"] = rng.normal(size=len(unit)), rng.exponential(size=len(unit))
    return data.eval("d = group * post").eval("y = mean + noise")


def fit(data, formula="y ~ d | unit + year"):
    return nbc(formula, data).fit(None, **CLUSTERS)


def test_skewed_errors_that_bend_g_are_pointed_out_with_the_linear_answer():
    data = panel().eval("y = mean + skewed")
    with pytest.warns(InferenceWarning, match="depends on the response's scale"):
        average = fit(data).event_study("d", "year").average
    peer = smf.ols("y ~ group * post", data).fit().params["group:post"]
    assert average.least_squares.Estimate["d"] == pytest.approx(peer, abs=1e-5)
    with pytest.warns(InferenceWarning, match="depends on the response's scale"):
        fit(data).get_margeff("d", dummy=True)


@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_a_count_with_units_that_are_always_zero_gets_the_warning_too():
    data = panel()
    data["y"] = np.random.default_rng(1).poisson(np.exp(data["mean"] / 2 - 1))
    with pytest.warns(InferenceWarning, match="depends on the response's scale"):
        fit(data).treatment_effect("d", relative=True, on="treated")


@pytest.mark.parametrize("formula", ["y ~ d | unit + year", "y ~ d + group + post"])
def test_each_subgroup_is_compared_with_its_own_untreated_units(formula):
    data = panel().eval("kind = unit // 2 % 2").eval("y = y + d + kind * year")
    effects = fit(data, formula).treatment_effect("d", by="kind")
    apart = [
        smf.ols("y ~ group * post", rows).fit().params["group:post"]
        for _, rows in data.groupby("kind")
    ]
    assert_allclose(effects.params, apart)


def test_effects_by_period_are_referred_to_the_event_study():
    with pytest.raises(ValueError, match="event_study"):
        fit(panel()).treatment_effect("d", by="year")


@pytest.mark.parametrize("formula", ["y ~ d + C(year) | unit", "y ~ d + C(cohort) + C(year)"])
def test_staggered_adoption_is_warned_of_however_it_is_written(formula):
    data = panel(90).eval("cohort = 2 + 2 * (unit % 3)").eval("d = 1 * (year >= cohort)")
    with pytest.warns(InferenceWarning, match="at different times"):
        fit(data, formula).treatment_effect("d")


@pytest.mark.parametrize("formula", ["y ~ d + group + post", "y ~ d | group + year"])
def test_the_adaptive_test_finds_a_difference_in_differences_and_no_placebo(formula):
    data = panel()
    treated, placebo = (
        fit(rows, formula).linear_hypothesis("d", method="adaptive")
        for rows in (data.eval("y = y + d"), data)
    )
    assert treated.pvalue < 1e-10 and placebo.pvalue > 0.05


@pytest.mark.filterwarnings("ignore:The effect depends on the response")
def test_the_adaptive_test_says_that_unequal_spreads_may_be_its_cause():
    data = panel().eval("y = mean + noise * (1 + 2 * group)")
    with pytest.warns(InferenceWarning, match="differ in the spread"):
        fit(data).linear_hypothesis("d", method="adaptive")
