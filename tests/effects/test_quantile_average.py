import numpy as np
import pandas as pd
import pytest
from scipy import stats

from nbcreg import nbc
from nbcreg.effects.quantile_average import QuantileAverage
from nbcreg.effects.requested import FUNCTIONALS


class TrimmedMean(QuantileAverage):
    label = "trimmed mean"
    probabilities = np.linspace(0.11, 0.89, 40)


def test_a_trimmed_mean_takes_one_class_and_gives_yuens_test(monkeypatch):
    monkeypatch.setitem(FUNCTIONALS, "trimmed", lambda _: TrimmedMean())
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": np.arange(4000) % 2})
    data["y"] = np.exp(0.3 * data.d + rng.normal(size=4000))
    treated, control = data.y[1::2], data.y[::2]
    difference = stats.trim_mean(treated, 0.1) - stats.trim_mean(control, 0.1)
    yuen = stats.ttest_ind(treated, control, equal_var=False, trim=0.1)

    results = nbc("y ~ d", data).fit(None)
    effect = results.treatment_effect("d", "trimmed")
    assert effect.params["d"] == pytest.approx(difference, rel=0.01)
    assert effect.tvalues["d"] == pytest.approx(yuen.statistic, rel=0.03)
    margin = results.get_margeff("d", "trimmed", dummy=True)
    assert margin.params["d"] == pytest.approx(difference, abs=effect.bse["d"])
