import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import METHODS, draw
from statsmodels.stats.multitest import multipletests

import nbcreg
from nbcreg import NonparametricBoxCox, PartialPenalizedOLS
from nbcreg.hypotheses import each

ROWS = np.random.default_rng(1).integers(1, 4, 200)
NUMBERS = ["estimate", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]


@pytest.fixture
def long_route(monkeypatch):
    """The columns that have taken it."""
    taken, original = [], each._long_test

    def spy(task, column, predictors):
        taken.append(column)
        return original(task, column, predictors)

    monkeypatch.setattr(each, "_long_test", spy)
    return taken


def assert_rows_are_own_tests(results, table, method):
    for name, row in table.iterrows():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            test = results.linear_hypothesis(name, method=method)
        expected = [test.effect[0], test.sd[0], test.statistic, test.pvalue, *test.conf_int()[0]]
        assert_allclose(row[NUMBERS].astype(float), expected, rtol=1e-6, atol=1e-10)
        assert (row.n_controls, bool(row.note)) == (len(test.controls), bool(caught))


@pytest.mark.parametrize(
    ("model", "arguments", "options"),
    [
        (NonparametricBoxCox, {}, {}),
        (NonparametricBoxCox, {}, {"penalty": None}),
        (NonparametricBoxCox, {"thresholds": 1}, {"cov_type": "HC0"}),
        (NonparametricBoxCox, {"weights": ROWS}, {}),
        (NonparametricBoxCox, {"freq_weights": ROWS}, {"cov_type": "HC1"}),
        (NonparametricBoxCox, {"freq_weights": ROWS, "offset": ROWS / 5}, {}),
        (PartialPenalizedOLS, {}, {"procedure": "double"}),
        (PartialPenalizedOLS, {}, {"penalty": None, "cov_type": "HC1"}),
    ],
)
def test_the_short_route_gives_each_columns_own_test(model, arguments, options, long_route):
    y, x = draw(200, 12, (1, -1, 0.7))
    results = model(np.log(y), x, unpenalized=[7], **arguments).fit(**options)
    for method in METHODS:
        assert_rows_are_own_tests(results, results.test_each(method=method), method)
    assert not long_route


@pytest.mark.parametrize(
    "options",
    [
        {"procedure": "published"},
        {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(200) // 2}},
    ],
)
@pytest.mark.parametrize("method", ["score", "wald"])
def test_so_does_the_long_route(options, method, long_route):
    results = NonparametricBoxCox(*draw(200, 25, (2, -2, 1)), unpenalized=[7]).fit(**options)
    assert_rows_are_own_tests(results, results.test_each(method=method), method)
    assert len(long_route) == 25


@pytest.mark.parametrize("method", ["lr", "wald"])
def test_irregular_columns_are_flagged_as_they_are_alone(method, long_route):
    y, x = draw(200, 20, (1, -1))
    x[:, 9] = x[:, 10] + x[:, 11] + 0.02 * x[:, 9]
    x[:, 15] = y == y.max()
    x[:, 16] = x[:, 0] - x[:, 1]
    results = NonparametricBoxCox(y, x, unpenalized=[0, 1]).fit()
    with pytest.warns(nbcreg.InferenceWarning, match="missing or doubtful"):
        table = results.test_each(method=method)
    assert {15, 16} <= set(long_route)
    assert (table.note[["x10", "x16", "x17"]] != "").all()
    assert np.isnan(table.pvalue["x17"])
    assert_rows_are_own_tests(results, table.drop(["x1", "x2", "x16", "x17"]), method)


def test_a_fit_that_runs_out_of_steps_says_so():
    with pytest.warns(nbcreg.NbcregWarning):
        table = NonparametricBoxCox(*draw(200, 8)).fit(penalty=None, maxiter=2).test_each()
    assert table.note.str.contains("converge").any()


def test_adjustment_and_subsets():
    results = NonparametricBoxCox(*draw(200, 25, (2, -2, 1))).fit()
    table = results.test_each()
    assert_allclose(table.pvalue_adj, multipletests(table.pvalue, method="holm")[1])
    some = results.test_each(["x9", 0], adjust="fdr_bh")
    assert_allclose(some.pvalue, table.pvalue[["x9", "x1"]], rtol=1e-6)
    assert_allclose(some.pvalue_adj, multipletests(some.pvalue, method="fdr_bh")[1])


def test_a_model_that_selected_nothing():
    results = NonparametricBoxCox(*draw(200, 10, (0,))).fit()
    assert not results.selected
    assert_rows_are_own_tests(results, results.test_each(), "lr")
