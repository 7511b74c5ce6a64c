import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from nbcreg import DataWarning, NonparametricBoxCox
from nbcreg.sklearn import BoxCoxRegressor

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(300, 6)), columns=list("abcdef"))
Y = np.exp((X.a - X.d + RNG.normal(size=300)) / 2)


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
@parametrize_with_checks([BoxCoxRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:.*cut short by the range")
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


@pytest.mark.filterwarnings("ignore:.*cut short by the range")
def test_a_grid_search_over_a_pipeline_rejects_a_penalty_that_drops_everything():
    pipeline = make_pipeline(StandardScaler(), BoxCoxRegressor(penalty="lasso"))
    search = GridSearchCV(pipeline, {"boxcoxregressor__lam": [100.0, 0.01]}, cv=3).fit(X, Y)
    assert search.best_score_ > 0.4


def test_a_failed_fit_leaves_no_model():
    regressor = BoxCoxRegressor().fit(X, Y).set_params(penalty="ridge")
    with pytest.raises(ValueError, match="penalty"):
        regressor.fit(X, Y)
    with pytest.raises(NotFittedError):
        regressor.predict(X)


def test_populations_as_weights_are_warned_of_and_a_table_of_counts_is_not():
    people = np.random.default_rng(0).integers(500, 5000, 300)
    with pytest.warns(DataWarning, match="sample_weight / sample_weight.mean"):
        BoxCoxRegressor().fit(X, Y, sample_weight=people)
    assert BoxCoxRegressor().fit(X, Y, people / people.mean()).get_support(True).tolist() == [0, 3]
    table = pd.DataFrame({"a": X.a.round(), "y": Y.round()}).value_counts().reset_index()
    assert BoxCoxRegressor().fit(table[["a"]], table.y, table["count"]).results_.nobs == 300


def test_selectors_keep_a_feature_that_enters_through_a_spline():
    y = Y * np.exp(X.b**2 / 2)
    regressor = BoxCoxRegressor(controls="flexible")
    for selector in (SelectFromModel(regressor), RFE(regressor, n_features_to_select=3)):
        assert list(X.columns[selector.fit(X, y).get_support()]) == ["a", "b", "d"]
    # On the scale of g the term is b².
    assert abs(regressor.fit(X, y).coef_[1]) == pytest.approx((X.b**2).std() / X.b.std(), rel=0.2)
    assert regressor.coef_[0] == regressor.results_.params["a"]


def test_a_name_for_a_column_of_an_array_is_warned_of_and_the_remedies_work():
    named = X.set_axis([f"x{j}" for j in range(6)], axis=1)
    pipeline = make_pipeline(StandardScaler(), BoxCoxRegressor(unpenalized=["x2"]))
    with pytest.warns(DataWarning, match=r"unpenalized names 'x2'.*positions \[1\]"):
        pipeline.fit(named, Y)
    assert "scikit-learn counts from x0" in " ".join(str(pipeline[-1].results_).split())
    assert pipeline.set_output(transform="pandas").fit(named, Y)[-1].get_support()[2]
    assert BoxCoxRegressor(unpenalized=[2]).fit(X.to_numpy(), Y).get_support()[2]


@pytest.mark.parametrize("container", [list, np.array, pd.Series])
def test_a_mask_of_unpenalized_features_is_refused_with_a_remedy_that_works(container):
    mask = container([False, False, True, False, False, False])
    with pytest.raises(ValueError, match=r"unpenalized takes names or positions.*np\.flatnonzero"):
        BoxCoxRegressor(unpenalized=mask).fit(X, Y)
    assert BoxCoxRegressor(unpenalized=np.flatnonzero(mask)).fit(X, Y).get_support()[2]


@pytest.mark.parametrize("make", [np.random.RandomState, np.random.default_rng])
def test_random_state_may_be_a_generator(make):
    first, same, other = (
        BoxCoxRegressor(random_state=make(seed)).fit(X, Y).predict_interval(X[:3])
        for seed in (0, 0, 1)
    )
    assert (first == same).all() and (first != other).any()


@pytest.mark.parametrize(
    ("options", "arguments", "name"),
    [
        ({}, {"groups": np.arange(50)}, "groups"),
        ({}, {"groups": "site"}, "groups"),
        ({"random_state": 0.5}, {}, "random_state"),
        ({"random_state": -1}, {}, "random_state"),
    ],
)
def test_a_bad_argument_is_refused_by_name(options, arguments, name):
    with pytest.raises(ValueError, match=name):
        BoxCoxRegressor(**options).fit(X, Y, **arguments)


def test_only_constant_features_are_left_out_in_silence():
    assert BoxCoxRegressor().fit(X.assign(b=1.0).to_numpy(), Y).coef_[1] == 0
    with pytest.warns(DataWarning, match="duplicate"):
        BoxCoxRegressor().fit(X.assign(b=X.a), Y)


def test_a_fit_never_touches_the_warning_filters_that_threads_share(monkeypatch):
    BoxCoxRegressor().fit(X, Y)  # The first fit imports the progress bar.
    ours = []

    def record(*arguments, **options):
        ours.append(sys._getframe(1).f_globals["__name__"].startswith("nbcreg"))

    monkeypatch.setattr(warnings, "simplefilter", record)
    monkeypatch.setattr(warnings, "filterwarnings", record)
    BoxCoxRegressor().fit(X.assign(b=1.0), Y)
    assert not any(ours)


@pytest.mark.parametrize("convert", [sparse.csr_array, sparse.coo_matrix, np.int8, "frame"])
def test_compact_features_stay_so_and_give_the_dense_predictions(convert):
    rng = np.random.default_rng(0)
    X = rng.poisson(0.1, (400, 50)).astype(float)
    y = np.exp(X[:, :3].sum(axis=1) + rng.normal(size=400) / 2)
    if convert == "frame":
        stored = pd.DataFrame(X).add_prefix("w").astype(pd.SparseDtype(float, 0))
    else:
        stored = convert(X)
    ours, dense = (BoxCoxRegressor().fit(features, y) for features in (stored, X))
    assert ours.results_.model._dataset.matrix.nbytes < X.nbytes / 4
    np.testing.assert_allclose(ours.predict(stored), dense.predict(X), rtol=1e-7)
