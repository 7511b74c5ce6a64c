"""statsmodels' MICE pools our fits by Rubin's rules."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.imputation import mice

import nbcreg

# statsmodels' imputation warns of its own use of pandas.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def imputer(model, **options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 3)), columns=["a", "b", "noise"])
    data["y"] = data.a - data.b + rng.normal(size=150)
    data.loc[:29, "a"] = np.nan
    np.random.seed(0)
    return mice.MICE("y ~ a + b + noise", model, mice.MICEData(data), **options)


@pytest.mark.parametrize(
    "options", [{"fit_kwds": {"penalty": None}}, {"init_kwds": {"unpenalized": ["noise"]}}]
)
def test_pooled_standard_errors_follow_rubins_rules(options):
    imputations = imputer(nbcreg.NonparametricBoxCox, **options)
    pooled = imputations.fit(1, 3)
    slopes = np.array([fit.params for fit in imputations.results_list])
    within = np.mean([fit.bse**2 for fit in imputations.results_list], axis=0)
    between = slopes.var(axis=0, ddof=1)
    assert (between > 0).all()
    assert_allclose(pooled.params, slopes.mean(axis=0))
    assert_allclose(pooled.bse, np.sqrt(within + (1 + 1 / 3) * between))
    assert list(pooled.summary().tables[1].index) == ["a", "b", "noise"]


def test_the_pooled_linear_model_equals_pooled_least_squares():
    ours = imputer(nbcreg.PartialPenalizedOLS, fit_kwds={"penalty": None})
    pooled = ours.fit(1, 3)
    peers = [sm.OLS(f.model.endog, sm.add_constant(f.model.exog)).fit() for f in ours.results_list]
    ours.results_list = peers
    expected = ours.combine()
    assert_allclose(pooled.params, expected.params[1:], rtol=1e-6)
    assert_allclose(pooled.bse, expected.bse[1:], rtol=1e-6)


def test_pooling_a_dropped_column_says_how_to_keep_it():
    with pytest.warns(nbcreg.InferenceWarning, match="dropped 'noise'.*'penalty': None"):
        pooled = imputer(nbcreg.NonparametricBoxCox).fit(1, 3)
    assert np.isnan(pooled.bse).tolist() == [False, False, True]
