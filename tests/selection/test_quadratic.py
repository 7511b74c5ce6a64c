import numpy as np
import pandas as pd
import pytest
from cases import clustered, firms
from numpy.testing import assert_allclose

from nbcreg import NonparametricBoxCox, SeparationWarning, nbc
from nbcreg.simulation import paper_design

DATA = firms(150).assign(w=lambda d: 1 + d.year % 3)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({}, {"select": "columns"}),
        ({}, clustered()),
        ({"likelihood": "full"}, {"penalty": "mcp"}),
        ({"link": "cloglog", "weights": "w"}, {}),
        ({"absorb": "unit"}, {}),
    ],
)
def test_the_reported_fit_is_exact_on_the_true_columns(model, fit):
    results = nbc("y ~ x + z + a + b + f", DATA, **model).fit(solver="quadratic", **fit)
    exact = nbc("y ~ x + z", DATA, **model).fit(**fit | {"penalty": None})
    assert list(results.selected) == ["x", "z"]
    assert_allclose(results.params[["x", "z"]], exact.params, rtol=1e-6)
    assert_allclose(results.bse[["x", "z"]], exact.bse, rtol=1e-6)
    assert results.plot_path().axes


@pytest.mark.parametrize("select", ["terms", "columns"])
def test_each_column_has_the_test_that_it_has_alone(select):
    results = nbc("y ~ x + z + a + b + f", DATA).fit(solver="quadratic", select=select)
    alone = [results.linear_hypothesis(name).pvalue for name in "xzab"]
    assert_allclose(results.test_each().pvalue[list("xzab")], alone, rtol=1e-4)


def test_cross_validation_keeps_the_true_columns():
    results = nbc("y ~ x + z + a + b + f", DATA).fit(solver="quadratic", criterion="cv")
    assert {"x", "z"} <= set(results.selected)


def test_a_wide_design_takes_the_usual_path():
    model = NonparametricBoxCox(*paper_design()(np.random.default_rng(0)))
    assert_allclose(model.fit(solver="quadratic").params, model.fit().params)


@pytest.mark.parametrize("seed", range(6))
def test_tall_data_are_fitted_when_every_column_matters(seed):
    """The path then ends at the quadratic's minimum of 0, which may round to either side."""
    rng, n = np.random.default_rng(seed), 50_000
    x = np.column_stack([rng.integers(0, 2, n), rng.normal(size=n)])
    y = np.exp(x @ [0.5, 0.5] + rng.normal(size=n))
    results = NonparametricBoxCox(y, x, likelihood="full").fit()
    assert_allclose(results.params, 0.5, atol=0.04)


def test_a_column_that_predicts_the_response_without_error_is_kept():
    amount = np.random.default_rng(0).uniform(-1, 1, 600).clip(min=0)
    data = pd.DataFrame({"amount": amount, "paid": 1 * (amount > 0)})
    with pytest.warns(SeparationWarning, match="amount"):
        nbc("paid ~ amount", data).fit(solver="quadratic", controls="flexible")


@pytest.mark.parametrize("criterion", ["gic", "bic"])
def test_the_papers_criteria_select_as_under_the_default_solver(criterion):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 30))
    y = np.exp(x[:, :4] @ [1, 1, 0.17, 0.17] + rng.normal(size=1000))  # z is about 5 for x3, x4.
    model = NonparametricBoxCox(y, x)
    ours, usual = (model.fit(criterion=criterion, solver=own) for own in ("quadratic", "fast"))
    assert ours.selected == usual.selected == ["x1", "x2"]
    assert model.fit(solver="quadratic").selected == ["x1", "x2", "x3", "x4"]
