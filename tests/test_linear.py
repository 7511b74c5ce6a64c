import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference import draw
from sklearn.linear_model import Lasso

from nbcreg import PartialPenalizedOLS


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "HC1", "cluster"])
def test_without_a_penalty_it_is_ols(frame, cov_type):
    kwds = {"groups": np.arange(300) % 37} if cov_type == "cluster" else None
    formula = "y ~ a + b + c + g"
    ours = PartialPenalizedOLS.from_formula(formula, frame).fit(
        None, cov_type=cov_type, cov_kwds=kwds
    )
    ols = smf.ols(formula, frame).fit(cov_type=cov_type, cov_kwds=kwds)
    assert_allclose([ours.intercept, *ours.params], ols.params)
    assert_allclose(ours.bse, ols.bse.iloc[1:])
    assert_allclose([ours.scale, ours.llf, ours.df_resid], [ols.scale, ols.llf, ols.df_resid])
    assert_allclose(ours.resid, ols.resid, atol=1e-8)
    assert_allclose(ours.predict(frame[:5]), ols.predict(frame[:5]))
    wald = ols.wald_test("c = 0, a + b = 0.1", use_f=False, scalar=True)
    table = ours.linear_hypothesis("c = 0, a + b = 0.1").table()
    same = slice(None) if cov_type == "nonrobust" else ["wald_godambe"]
    assert_allclose(table.statistic[same], wald.statistic, rtol=1e-6)
    assert_allclose(table.pvalue[same], wald.pvalue, rtol=1e-5)


def test_a_fixed_scale_replaces_the_estimate(frame):
    results = PartialPenalizedOLS.from_formula("y ~ a + b + c", frame).fit(None, scale=1)
    gain = smf.ols("y ~ a + b", frame).fit().ssr - smf.ols("y ~ a + b + c", frame).fit().ssr
    assert_allclose(results.linear_hypothesis("c").table().statistic, gain, rtol=1e-6)
    assert "1 (fixed)" in str(results.summary())
    with pytest.raises(ValueError, match="scale"):
        results.model.fit(scale=0)


@pytest.mark.parametrize("solver", ["fast", "paper"])
def test_lasso_matches_scikit_learn(solver):
    y, x = draw(100, 150, transformation=lambda t: 50 + 7 * t)
    x /= x.std(axis=0)
    expected = Lasso(1.5, tol=1e-13, max_iter=10**5).fit(x, y)
    results = PartialPenalizedOLS(y, x).fit("lasso", lam=1.5, solver=solver)
    assert_allclose(results.params, expected.coef_, atol=1e-6)
    assert (results.lam, results.intercept) == pytest.approx((1.5, expected.intercept_))


@pytest.mark.parametrize("procedure", ["published", "double"])
def test_selection_ignores_the_responses_unit(procedure):
    y, x = draw(200, 250, (2, -2), transformation="identity")
    first, second = (PartialPenalizedOLS(v, x).fit(procedure=procedure) for v in (y, 1e6 * y + 1e9))
    assert first.selected == second.selected == ["x1", "x2"]
    assert first.linear_hypothesis("x3").pvalue == pytest.approx(
        second.linear_hypothesis("x3").pvalue
    )
