"""Intervals with few events, extreme quantiles and weak divisors."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

from nbcreg import InferenceWarning, nbc

pytestmark = pytest.mark.filterwarnings(
    "ignore:Quasi-sep", "ignore:The untreated value", "ignore:A few rows"
)


def two_arms(events, rows):
    y = np.concatenate([np.arange(n) < k for k, n in zip(events, rows, strict=True)])
    return nbc("y ~ d", pd.DataFrame({"d": np.repeat([1, 0], rows), "y": 1 * y})).fit(None)


@pytest.mark.parametrize("events", [(0, 20), (3, 20), (9, 4)])
def test_few_events_combine_each_arms_exact_limits(events):
    rows = np.array([50, 400])
    rates = events / rows
    low, high = proportion_confint(np.array(events), rows, method="beta")
    below = np.hypot(rates[0] - low[0], high[1] - rates[1])
    above = np.hypot(high[0] - rates[0], rates[1] - low[1])
    effect = two_arms(events, rows).treatment_effect("d")
    assert_allclose(effect.conf_int().iloc[0], rates[0] - rates[1] + np.array([-below, above]))
    assert_allclose(2 * stats.norm.sf(abs(effect.tvalues)), effect.pvalues)
    assert np.abs(effect.conf_int(alpha=effect.pvalues["d"])).min(axis=None) < 1e-6


def test_an_arm_without_events_is_no_certain_fall():
    limits = two_arms((0, 20), (20, 180)).treatment_effect("d", relative=True).conf_int().iloc[0]
    assert limits[0] == -1 and limits[1] > 0


def test_a_risk_ratio_is_near_the_exact_conditional_interval():
    limits = two_arms((5, 30), (500, 500)).treatment_effect("d", relative=True).conf_int().iloc[0]
    share = np.array(proportion_confint(5, 35, method="beta"))
    assert_allclose(limits, share / (1 - share) - 1, atol=0.01)


def test_a_quantile_beyond_an_arms_rows_is_unbounded_and_drawn_so():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(400) < 20), "y": rng.lognormal(size=400)})
    with pytest.warns(InferenceWarning, match="too few rows to bound.*q=0.95"):
        effect = nbc("y ~ d", data).fit(None).treatment_effect("d", "quantile", q=[0.5, 0.95])
    assert np.isinf(effect.conf_int()).to_numpy().tolist() == [[False, False], [False, True]]
    assert effect.bse.isna().tolist() == [False, True]
    assert "^" in [line.get_marker() for line in effect.plot().axes[0].lines]


def test_a_small_arm_gets_the_pooled_variance_and_t():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": 1 * (np.arange(300) < 12), "y": rng.normal(size=300)})
    data.loc[data.d == 1, "y"] = 0.3 + data.y / 100
    effect = nbc("y ~ d", data).fit(None).treatment_effect("d")
    pooled = stats.ttest_ind(data.y[:12], data.y[12:])
    assert effect.tvalues["d"] == pytest.approx(pooled.statistic, rel=0.01)
    assert effect.pvalues["d"] == pytest.approx(2 * stats.t.sf(pooled.statistic, 12), rel=0.03)


def test_a_weak_instruments_set_is_the_two_rays_that_anderson_and_rubin_keep():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(400) % 2, "d": rng.normal(size=400)})
    data["y"] = 0.6 * data.z + rng.normal(size=400)
    with pytest.warns(InferenceWarning, match="weak instrument"):
        effect = nbc("y ~ d", data).fit(None).treatment_effect("d", instrument="z")
    (start, low), (high, end) = effect.confidence_set()["d"]
    assert (start, end) == (-np.inf, np.inf) and "two rays" in " ".join(str(effect).split())
    for limit in (low, high):
        residual = data.y - limit * data.d
        t = stats.ttest_ind(residual[1::2], residual[::2], equal_var=False).statistic
        assert abs(t) == pytest.approx(1.96, abs=0.02)
