"""What absorbed effects leave unidentified gets no number, and no unit is lost from an average."""

import numpy as np
import pandas as pd
import pytest
from cases import firms
from scipy import stats

from nbcreg import DataWarning, InferenceWarning, NbcregWarning, nbc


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
