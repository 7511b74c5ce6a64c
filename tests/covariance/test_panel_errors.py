"""Errors follow the fit's covariance, and not how the effects or the rows are written."""

import numpy as np
import pytest
from cases import clustered, firms
from numpy.testing import assert_allclose
from scipy import signal, stats
from statsmodels.formula.api import ols
from statsmodels.stats.sandwich_covariance import cov_nw_panel

from nbcreg import InferenceWarning, NbcregWarning, PartialPenalizedOLS, nbc


def persistent(units=30, periods=40):
    noise = np.random.default_rng(0).standard_normal((2, units, periods))
    x, y = signal.lfilter([0.6], [1, -0.8], noise).reshape(2, -1)
    return firms(units, periods).assign(x=x, y=y)


def hac(**keywords):
    return {"penalty": None, "cov_type": "HAC", "cov_kwds": {"maxlags": 8} | keywords}


def test_hac_within_units_is_statsmodels_panel_estimator_in_any_order():
    data = persistent()
    spans = [(start, start + 40) for start in range(0, len(data), 40)]
    expected = cov_nw_panel(ols("y ~ x", data).fit(), 8, spans, use_correction=False)
    model = PartialPenalizedOLS.from_formula("y ~ x", data.sample(frac=1, random_state=0))
    results = model.fit(**hac(time="year", groups="unit"))
    assert_allclose(results.bse["x"] ** 2, expected[1, 1], rtol=0.005)


def test_hac_on_a_panel_sorted_by_year_warns():
    with pytest.warns(NbcregWarning, match="groups"):
        nbc("y ~ x | unit + year", persistent().sort_values(["year", "unit"])).fit(**hac())


def test_more_lags_than_rows_are_refused():
    with pytest.raises(ValueError, match="maxlags"):
        nbc("y ~ x", firms()).fit(**hac(maxlags=100_000))


def test_an_effect_keeps_hac_with_many_absorbed_levels():
    data = persistent(1, 1200).assign(season=lambda d: d.year % 52)
    results = nbc("y ~ x | season", data).fit(**hac())
    assert_allclose(results.get_margeff("x", "linear").bse, results.bse)


def test_two_way_resamples_say_that_they_are_conservative():
    results = nbc("y ~ x", firms(35, 35)).fit(None, **clustered(["unit", "year"]))
    with pytest.warns(InferenceWarning, match="conservative"):
        results.get_margeff("x", replications=5)


def test_two_way_joint_tests_hold_their_size():
    rejected = 0
    for seed in range(30):
        data = firms(32, 32, seed).assign(k=np.random.default_rng(seed).integers(9, size=1024))
        results = nbc("a ~ C(k)", data).fit(None, **clustered(["unit", "year"]))
        assert np.linalg.eigvalsh(results.cov_params()).min() > 0
        rejected += not results.wald_test("C(k)").pvalue >= 0.05
    assert rejected <= 4


@pytest.mark.parametrize("options", [{}, {"cov_type": "HC3"}, clustered(), clustered(kind="CR2")])
def test_the_order_of_factors_and_a_redundant_one_change_nothing(options):
    data = firms(60, 3).assign(region=lambda d: d.unit // 2)
    first, *others = (
        nbc(f"y ~ x + z | {effects}", data).fit(None, **options).bse
        for effects in ("unit + region:year", "region:year + unit", "region + unit + region:year")
    )
    assert_allclose(others, [first, first], rtol=1e-4)


def test_hc3_counts_the_leverage_of_absorbed_effects():
    with pytest.warns(InferenceWarning):
        absorbed, dummies = (
            nbc(formula, firms(60, 2), likelihood="full")
            .fit(None, cov_type="HC3", bias_correction=False)
            .bse["x"]
            for formula in ("y ~ x + z | unit", "y ~ x + z + C(unit)")
        )
    assert absorbed == pytest.approx(dummies, rel=0.05)


def test_use_t_false_gives_the_normal_law():
    results = nbc("y ~ x + z + a", firms()).fit(None, use_t=True, **clustered())
    test = results.t_test("a = 0", use_t=False)
    assert_allclose(np.ravel(test.pvalue), 2 * stats.norm.sf(abs(np.ravel(test.tvalue))))
