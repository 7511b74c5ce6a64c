"""Small samples keep their power, and agree with least squares where that is exact."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import nbcreg

# Small samples have warnings of their own, on their bias and their columns.
pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")

METHODS = ["lr", "score", "wald", "wald_godambe", "score_godambe", "adaptive"]


def experiment(n, effect, seed=0):
    """Return a treatment of half of the rows, three covariates, and the normal response."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.arange(n) % 2, rng.standard_normal((n, 3))])
    return x, x @ [effect, 0.5, 0, 0] + rng.standard_normal(n)


@pytest.mark.parametrize("n", [12, 30, 54])
def test_a_small_linear_model_has_the_exact_t_test(n):
    x, y = experiment(n, 1)
    results = nbcreg.PartialPenalizedOLS(y, x).fit(None)
    expected = sm.OLS(y, sm.add_constant(x)).fit()
    np.testing.assert_allclose(results.pvalues, expected.pvalues[1:], rtol=1e-7)
    assert results.linear_hypothesis("x1").pvalue == pytest.approx(expected.pvalues[1])


@pytest.mark.parametrize(
    ("likelihood", "cov_type"),
    [("composite", "nonrobust"), ("composite", "HC1"), ("composite", "HC3"), ("full", "nonrobust")],
)
def test_every_statistic_rejects_about_as_often_as_least_squares(likelihood, cov_type):
    rejections = []
    for seed in range(40):
        for effect in (0, 1.6):
            x, y = experiment(16, effect, seed)
            model = nbcreg.NonparametricBoxCox(np.exp(y), x, likelihood=likelihood)
            results = model.fit(cov_type=cov_type)
            pvalues = [results.linear_hypothesis("x1", method=m).pvalue for m in METHODS]
            linear = sm.OLS(y, sm.add_constant(x)).fit(cov_type=cov_type, use_t=True)
            pvalues.append(linear.pvalues[1])
            rejections.append(np.less(pvalues, 0.05))
    size, power = np.reshape(rejections, (40, 2, -1)).mean(axis=0)
    assert size.max() <= 0.125
    assert power.min() >= power[-1] - 0.15 > 0.3


@pytest.mark.parametrize("n", [12, 20, 40])
def test_the_cutpoints_use_up_one_degree_of_freedom_of_the_reference(n):
    x, y = experiment(n, 0.5)
    results = nbcreg.NonparametricBoxCox(np.exp(y), x[:, :1]).fit(None)
    assert results.linear_hypothesis("x1", method="wald").df_denom == n - 2
    assert 0.75 * n <= results.df_resid <= n - 2


def test_groups_without_overlap_get_the_likelihood_ratio_in_place_of_wald():
    data = pd.DataFrame({"y": np.arange(12.0), "d": np.arange(12) // 6})
    results = nbcreg.nbc("y ~ d", data).fit(None)
    with pytest.warns(nbcreg.SeparationWarning, match="in their place"):
        test = results.linear_hypothesis("d", method="wald")
    pvalues = test.table().pvalue
    assert test.pvalue == pvalues["lr"] < 0.01
    assert pvalues["wald_godambe"] == pvalues["score_godambe"]
    assert np.isnan(test.conf_int()).all()


@pytest.mark.parametrize("method", METHODS[:5])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_a_batch_of_tests_equals_the_single_ones(method, cov_type):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((30, 80))
    results = nbcreg.NonparametricBoxCox(1.5 * x[:, 0] + rng.standard_normal(30), x).fit(
        cov_type=cov_type
    )
    table = results.test_each(["x1", "x2", "x3"], method=method)
    for name, row in table.iterrows():
        test = results.linear_hypothesis(name, method=method)
        ours = [row.estimate, row.std_err, row.pvalue]
        np.testing.assert_allclose(ours, [*test.effect, *test.sd, test.pvalue], rtol=1e-6)
