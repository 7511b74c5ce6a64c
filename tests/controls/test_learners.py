import numpy as np
import pytest
from cases import firms
from sklearn import cluster, compose, ensemble, linear_model, model_selection, neighbors
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nbcreg import nbc

DATA = firms(60).assign(w=lambda d: np.where(d.a > 0.5, 20, 1))


def slope(learner, **model):
    model = nbc("y ~ x + z + a + b", DATA, unpenalized=["x"], **model)
    return model.fit(controls=learner, folds=3).params["x"]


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
    with pytest.raises((ValueError, TypeError), match="weight"):
        slope(neighbors.KNeighborsRegressor(), weights="w")


class ByPosition(linear_model.LinearRegression):
    def fit(self, x, y):
        return super().fit(x[:, :], y)


def test_a_regressor_that_needs_an_array_gets_one():
    assert slope(ByPosition()) == pytest.approx(slope(linear_model.LinearRegression()))


def test_a_shuffled_splitter_is_seeded():
    grid = {"alpha": np.geomspace(0.1, 300, 8)}
    search = model_selection.GridSearchCV(
        linear_model.Ridge(), grid, cv=model_selection.ShuffleSplit(1)
    )
    assert slope(search) == slope(search)


def test_a_pipeline_names_its_columns_and_a_stack_is_a_regressor():
    bare = linear_model.LinearRegression()
    columns = compose.make_column_transformer((StandardScaler(), ["z", "a", "b"]))
    assert slope(make_pipeline(columns, bare)) == pytest.approx(slope(bare))
    stack = ensemble.StackingRegressor([("line", bare)], cv=2)
    assert slope(stack) == pytest.approx(slope(bare), abs=0.05)


@pytest.mark.parametrize(
    "other", [cluster.KMeans(3), ensemble.IsolationForest(), linear_model.LogisticRegression()]
)
def test_other_estimators_are_refused_by_name(other):
    with pytest.raises((ValueError, TypeError), match=type(other).__name__):
        slope(other)
