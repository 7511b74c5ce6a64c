"""A prediction that the range of the fitted responses cuts short says so, and no other does."""

import pickle

import numpy as np
import pandas as pd
import pytest

from nbcreg import InferenceWarning, nbc

SALES = pd.DataFrame({"month": np.arange(132)})
SALES["y"] = 100 + 2 * SALES.month + 5 * np.random.default_rng(0).normal(size=132)
CALLS = {
    "median": lambda fit, new: fit.predict(new),
    "mean": lambda fit, new: fit.predict(new, "mean"),
    "quantiles": lambda fit, new: fit.predict(new, "quantile", q=[0.5, 0.9]),
    "cdf": lambda fit, new: fit.predict(new, "cdf", y=400),
    "interval": lambda fit, new: fit.get_prediction(new).conf_int(),
    "saved": lambda fit, new: pickle.loads(pickle.dumps(fit.get_prediction(new))).predicted_mean,
}


@pytest.mark.parametrize("call", CALLS)
def test_next_year_of_a_rising_series_is_cut_short(call):
    results = nbc("y ~ month", SALES[:120]).fit()
    with pytest.warns(InferenceWarning, match="In 6 of 8 rows.*cut short by the range"):
        CALLS[call](results, SALES.iloc[[50, 60, *range(126, 132)]])
    CALLS[call](results, SALES[20:100])


def test_fitted_values_and_a_probability_inside_the_range_are_not_cut_short(recwarn):
    results = nbc("y ~ month", SALES[:120]).fit()
    assert results.fittedvalues.notna().all()
    assert (results.predict(SALES[126:], "cdf", y=200) < 1e-6).all()
    assert not recwarn.list


@pytest.mark.parametrize("kind", ["binary", "rating", "labels", "top code"])
def test_a_bound_of_the_response_cuts_nothing_short(kind, recwarn):
    y = np.maximum(SALES.y + 60 * np.random.default_rng(1).normal(size=132) - 150, 0)
    responses = {
        "binary": 1 * (y > 100),
        "rating": np.minimum(y // 50, 4) + 1,
        "labels": pd.cut(y, [-1, 0, 100, y.nlargest(2).min(), 999], labels=list("abcd")),
        "top code": np.minimum(y, 150),
    }
    results = nbc("y ~ month", SALES.assign(y=responses[kind])).fit(None)
    recwarn.clear()
    new = pd.DataFrame({"month": [-300, 500]})
    results.get_prediction(new).summary_frame()
    limits = results.get_prediction(new, method="conformal").conf_int(alpha=0.1)
    assert results.model.endog.min() == limits.min() and limits.max() == results.model.endog.max()
    assert not [warning for warning in recwarn if "cut short" in str(warning.message)]
