"""A fit that selects no column, which is the usual outcome of a placebo."""

import numpy as np
import pandas as pd
import pytest

from nbcreg import nbc


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds"),
    [
        ("nonrobust", None),
        ("HC0", None),
        ("HC1", None),
        ("HC3", None),
        ("HAC", {"maxlags": 2}),
        ("cluster", {"groups": "school"}),
        ("cluster", {"groups": ["school", "seat"]}),
        ("CR2", {"groups": "school"}),
    ],
)
@pytest.mark.filterwarnings("ignore:The selection dropped every term")
@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d | seat"])
def test_every_covariance_handles_a_fit_without_columns(formula, cov_type, cov_kwds):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"school": np.arange(400) // 10, "seat": np.arange(400) % 31})
    data["y"] = rng.normal(size=400)
    data["d"] = data.school % 2
    results = nbc(formula, data).fit(cov_type=cov_type, cov_kwds=cov_kwds)
    assert len(results.selected) == 0
    assert results.bse.isna().all()
    assert cov_type in results.summary().as_text()
    assert results.linear_hypothesis("d").pvalue > 0.05
