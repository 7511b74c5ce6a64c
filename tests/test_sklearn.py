import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from nbcreg import NonparametricBoxCox
from nbcreg.sklearn import BoxCoxRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 6)), columns=list("abcdef"))
Y = np.exp((X.a - X.d + RNG.normal(size=300)) / 2)


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
@parametrize_with_checks([BoxCoxRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_gives_the_models_numbers():
    weights = RNG.uniform(0.5, 2, 300)
    regressor = BoxCoxRegressor(unpenalized=["b"]).fit(X, Y, sample_weight=weights)
    results = NonparametricBoxCox(Y, X, weights=weights, unpenalized=["b"]).fit()
    assert list(X.columns[regressor.get_support()]) == results.selected
    assert_allclose(regressor.predict(X), results.predict(X, "mean"))
    assert_allclose(
        regressor.predict_quantile(X, [0.1, 0.9]), results.predict(X, "quantile", q=[0.1, 0.9])
    )
    limits = results.get_prediction(X, method="conformal").conf_int(alpha=0.2)
    assert_allclose(regressor.predict_interval(X, alpha=0.2), limits)


def test_a_grid_search_over_a_pipeline_rejects_a_penalty_that_drops_everything():
    pipeline = make_pipeline(StandardScaler(), BoxCoxRegressor(penalty="lasso"))
    search = GridSearchCV(pipeline, {"boxcoxregressor__lam": [100.0, 0.01]}, cv=3).fit(X, Y)
    assert search.best_score_ > 0.4
