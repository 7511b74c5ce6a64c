"""A scikit-learn regressor as the model of the controls."""

import joblib
import numpy as np
import pytest
import sklearn
from cases import firms
from sklearn import cluster, compose, ensemble, linear_model, model_selection, neighbors
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from nbcreg import nbc

DATA = firms(60).assign(w=lambda data: np.where(data.a > 0.5, 20, 1))


def slope(learner, weights=None, **options):
    """Return the coefficient of x when the learner models the other columns."""
    model = nbc("y ~ x + z + a + b", DATA, unpenalized=["x"], weights=weights)
    return model.fit(controls=learner, folds=3, **options).params["x"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda inner: make_pipeline(StandardScaler(), inner),
        lambda inner: model_selection.GridSearchCV(inner, {"fit_intercept": [True]}, cv=2),
        lambda inner: model_selection.GridSearchCV(make_pipeline(inner), {}, cv=2),
    ],
)
def test_weights_reach_a_wrapped_regressor(wrap):
    bare = linear_model.LinearRegression()
    assert slope(wrap(bare), weights="w") == pytest.approx(slope(bare, weights="w"))


def test_a_regressor_that_takes_no_weights_is_refused():
    with pytest.raises(ValueError, match="weights, and KNeighborsRegressor"):
        slope(neighbors.KNeighborsRegressor(), weights="w")


class ArrayOnlyRegression(linear_model.LinearRegression):
    """Indexes its input in a way that fails on a DataFrame."""

    def fit(self, x, y):
        return super().fit(x[:, :], y)


def test_a_regressor_that_needs_an_array_gets_one():
    assert slope(ArrayOnlyRegression()) == pytest.approx(slope(linear_model.LinearRegression()))


def test_a_shuffled_splitter_is_seeded():
    grid = {"alpha": np.geomspace(0.1, 300, 8)}
    search = model_selection.GridSearchCV(
        linear_model.Ridge(), grid, cv=model_selection.ShuffleSplit(1)
    )
    assert slope(search) == slope(search)


@pytest.mark.parametrize(
    "make_search",
    [
        lambda base, forest: model_selection.GridSearchCV(base, {"model": [forest]}, cv=2),
        lambda base, forest: model_selection.RandomizedSearchCV(
            base, [{"model": (make_pipeline(forest),)}], n_iter=1, cv=2
        ),
    ],
)
def test_regressors_in_the_grid_of_a_search_are_seeded(make_search):
    forest = ensemble.RandomForestRegressor(2)
    search = make_search(Pipeline([("model", linear_model.Ridge())]), forest)
    assert slope(search, seed=1) == slope(forest, seed=1)
    assert forest.random_state is None


def test_a_seed_beyond_the_range_of_scikit_learn_is_accepted():
    seed = 2**32 + 5
    with_seed_5 = ensemble.RandomForestRegressor(2, random_state=5)
    assert slope(ensemble.RandomForestRegressor(2), seed=seed) == slope(with_seed_5, seed=seed)


def test_the_configuration_of_scikit_learn_reaches_the_workers():
    """The second step finds its column by name only if the first step returns a DataFrame."""
    square = compose.make_column_transformer((PolynomialFeatures(), ["z"]), remainder="passthrough")
    pipeline = make_pipeline(StandardScaler(), square, linear_model.Ridge())
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config("threading"):
        assert slope(pipeline, n_jobs=2) == slope(pipeline, n_jobs=1)


def test_a_pipeline_can_choose_columns_by_name():
    bare = linear_model.LinearRegression()
    columns = compose.make_column_transformer((StandardScaler(), ["z", "a", "b"]))
    assert slope(make_pipeline(columns, bare)) == pytest.approx(slope(bare))


def test_a_stack_counts_as_a_regressor():
    bare = linear_model.LinearRegression()
    stack = ensemble.StackingRegressor([("line", bare)], cv=2)
    assert slope(stack) == pytest.approx(slope(bare), abs=0.05)


@pytest.mark.parametrize(
    "other", [cluster.KMeans(3), ensemble.IsolationForest(), linear_model.LogisticRegression()]
)
def test_other_estimators_are_refused_by_name(other):
    with pytest.raises(ValueError, match=type(other).__name__):
        slope(other)
