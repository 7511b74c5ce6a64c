"""Columns that are mostly one value take routes of their own, which must change no number."""

import numpy as np
import pytest
import statsmodels.api as sm
from nbcreg._kernels.cholesky import unexplained_shares
from numpy.testing import assert_allclose

from nbcreg import NonparametricBoxCox
from nbcreg.estimation.design import ALIASED, NO_COLUMNS, make_design


def mixed_columns(n, rng):
    """Dummies, rare amounts above a floor, and dense columns, in no order."""
    dummies = rng.integers(13, size=(n, 1)) == np.arange(12)
    amounts = 7 + rng.exponential(size=(n, 9)) * (rng.random((n, 9)) < 0.1)
    x = np.column_stack([dummies, amounts, rng.standard_normal((n, 6))])
    return np.asfortranarray(rng.permutation(x, axis=1))


@pytest.mark.parametrize("n", [203, 512, 40_001])
@pytest.mark.parametrize("skew", [0, 4])
def test_products_match_numpy(n, skew):
    rng = np.random.default_rng(n)
    x, weights = mixed_columns(n, rng), np.exp(skew * rng.standard_normal(n))
    design, columns = make_design(x, weights, NO_COLUMNS), rng.permutation(27)[:23]
    z, slopes, values = design.standardized(columns), rng.normal(size=23), rng.normal(size=n)
    assert_allclose(design.correlations(columns), z.T * design.weights @ z, atol=1e-13)
    assert_allclose(design.standard.combine(columns, slopes), z @ slopes, atol=1e-11)
    assert_allclose(design.standard.products(columns, values), values @ z, atol=1e-9)


@pytest.mark.parametrize("n", [3000, 600_000])
def test_rounding_does_not_hide_a_dummy_trap(n):
    level = np.random.default_rng(0).integers(16, size=(n, 1))
    x = np.asfortranarray(np.hstack([level == np.arange(16), level // 2 == np.arange(8)]), float)
    correlations = make_design(x, None, NO_COLUMNS).correlations(np.arange(24))
    assert np.abs(unexplained_shares(correlations, ALIASED)[15:]).max() < ALIASED / 10


@pytest.mark.parametrize("n", [1501, 33_333])
def test_a_binary_fit_matches_statsmodels(n):
    rng = np.random.default_rng(n)
    x = mixed_columns(n, rng)
    y = (x - x.mean(axis=0)) @ rng.normal(0, 0.2, 27) > rng.standard_normal(n)
    ours = NonparametricBoxCox(y, x).fit(penalty=None, cov_type="HC0")
    theirs = sm.Probit(y, sm.add_constant(x)).fit(disp=0, cov_type="HC0")
    assert_allclose(ours.params, theirs.params[1:], atol=1e-7)
    # The robust variance of a column that a few rows dominate is given a floor.
    squares = (x - x.mean(axis=0)) ** 2
    common = squares.sum(axis=0) ** 2 / (squares**2).sum(axis=0) > 40
    assert_allclose(ours.bse[common], theirs.bse[1:][common], rtol=1e-6)
    assert (ours.bse >= theirs.bse[1:] * (1 - 1e-6)).all()


@pytest.mark.parametrize("likelihood", ["composite", "full"])
def test_a_jitter_that_makes_the_columns_dense_changes_nothing(likelihood):
    rng = np.random.default_rng(1)
    x = mixed_columns(700, rng)
    y = x @ rng.normal(0, 0.4, 27) + rng.standard_normal(700)
    sparse, dense = (
        NonparametricBoxCox(y, columns, likelihood=likelihood).fit(penalty=None)
        for columns in (x, x + 1e-12 * rng.standard_normal(x.shape))
    )
    assert_allclose(sparse.params, dense.params, atol=1e-8)
    assert_allclose(sparse.cov_params(), dense.cov_params(), atol=1e-10)
