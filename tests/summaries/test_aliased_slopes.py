"""A summary names the selected columns that are linear combinations of dropped ones."""

import numpy as np
import pandas as pd
import pytest

import nbcreg
from nbcreg.summaries import aliased_slopes


def fit_with_a_sum(n_noise):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(100, n_noise + 3))).add_prefix("v")
    x["total"] = x.v0 + x.v1
    y = 2 * x.total + x.v2 + rng.normal(size=100)
    return nbcreg.NonparametricBoxCox(y, x).fit()


def notes(results):
    return " ".join(results.summary().extra_txt.split())


@pytest.mark.parametrize("n_noise", [5, 200])
def test_a_significant_column_that_cannot_be_tested_is_named(n_noise):
    results = fit_with_a_sum(n_noise)
    assert results.pvalues[["total", "v2"]].max() < 1e-4
    with pytest.raises(ValueError, match="aliased"):
        results.linear_hypothesis("total")
    assert "These columns are aliased: 'total'. " in notes(results)


def test_a_summary_says_when_the_check_would_take_too_long(monkeypatch):
    monkeypatch.setattr(aliased_slopes, "_MOST_WORK", 0)
    assert "it was not checked" in notes(fit_with_a_sum(200))
