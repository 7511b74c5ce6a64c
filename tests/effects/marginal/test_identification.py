"""What absorbed effects leave unidentified gets no number, and no unit is lost from an average."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import firms
from scipy import stats

from nbcreg import DataWarning, InferenceWarning, NbcregWarning, nbc
from shared.textbook import DESIGNS


def test_an_absorbed_variable_that_interacts_has_no_effect():
    data = firms(60).assign(treat=lambda d: 1 * (d.unit < 30), post=lambda d: 1 * (d.year > 3))
    with pytest.warns(DataWarning, match="absorb"):
        results = nbc("y ~ treat * post | unit + year", data).fit(None)
    with pytest.warns(NbcregWarning, match="absorb"):
        assert np.isnan(results.get_margeff("treat", dummy=True).params["treat"])


def test_an_absorbed_factors_own_effect_is_missing():
    results = nbc("y ~ x + x:C(f) | unit + f", firms(40)).fit(None)
    with pytest.warns(InferenceWarning, match="not identified"):
        assert results.get_margeff("f").params.isna().all()


def test_no_prediction_crosses_disconnected_markets():
    data = firms(80, 6)
    data["firm"] = 4 * (data.unit // 40) + np.random.default_rng(0).integers(4, size=len(data))
    results = nbc("y ~ x | unit + firm", data).fit(None)
    with pytest.warns(NbcregWarning, match="connect"):
        predicted = results.predict(pd.DataFrame({"unit": 0, "firm": [3, 7], "x": 0.0}))
    assert predicted.isna().tolist() == [False, True]


def test_an_average_counts_the_units_that_never_change():
    data = firms(300, 10)
    index = 3.3 * data.shock - 1 + 0.5 * data.a
    data["y"] = 1 * (index + data.b > 0)
    results = nbc("y ~ a | unit", data).fit(None)
    truth = 0.5 * stats.norm.pdf(index).mean()
    assert results.get_margeff("a").params["a"] == pytest.approx(truth, rel=0.15)


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
def test_a_control_with_an_unbounded_slope_does_not_widen_the_interval():
    """Both rows of one pair lie beyond the last threshold, so that pair's dummy is unbounded."""
    study = DESIGNS["pairs_as_dummies"](np.random.default_rng([2026, 0])).with_effect(1)
    effects = nbc(study.formula, study.data).fit().get_margeff("d", dummy=True)
    least_squares = smf.ols(study.formula, study.data).fit()
    assert effects.margeff_se["d"] == pytest.approx(least_squares.bse["d"], rel=0.15)
