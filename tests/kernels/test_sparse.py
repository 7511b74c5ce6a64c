"""Columns that are mostly one value take routes of their own, which must change no number."""

import numpy as np
import pytest
import statsmodels.api as sm
from nbcreg._kernels.cholesky import unexplained_shares
from numpy.testing import assert_allclose
from scipy import sparse

from nbcreg import NonparametricBoxCox
from nbcreg.estimation.design import ALIASED, NO_COLUMNS, make_design
from nbcreg.estimation.problem import Solver
from nbcreg.estimation.store import ColumnStore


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
    listed, dense = (
        NonparametricBoxCox(y, columns, likelihood=likelihood).fit(penalty=None)
        for columns in (x, x + 1e-12 * rng.standard_normal(x.shape))
    )
    assert_allclose(listed.params, dense.params, atol=1e-8)
    assert_allclose(listed.cov_params(), dense.cov_params(), atol=1e-10)


@pytest.mark.parametrize("dense_columns", [2, 60])
@pytest.mark.parametrize("n_left", [1, 5, 40])
def test_correlations_of_compressed_columns_match_numpy(dense_columns, n_left):
    rng = np.random.default_rng(n_left)
    x = np.hstack([mixed_columns(2500, rng), rng.normal(size=(2500, dense_columns))])
    x = np.hstack([x, rng.poisson(0.02, (2500, 20))])
    design = make_design(ColumnStore.of(sparse.csr_matrix(x)), rng.random(2500), NO_COLUMNS)
    left, right = (rng.permutation(x.shape[1])[:count] for count in (n_left, 30))
    covariances = np.cov(x.T, aweights=design.weights)
    deviations = np.sqrt(covariances.diagonal())
    expected = (covariances / np.outer(deviations, deviations))[left]
    assert_allclose(design.correlations_between(left), expected, atol=1e-13)
    assert_allclose(design.correlations_between(left, right), expected[:, right], atol=1e-13)


def test_a_factor_in_panels_leaves_out_the_collinear_columns():
    x = np.random.default_rng(0).normal(size=(400, 333))
    x[:, 70], x[:, 300] = x[:, 3] - x[:, 68], x[:, 100] + x[:, 299]
    x /= np.linalg.norm(x, axis=0)
    shares = unexplained_shares(x.T @ x, ALIASED)
    assert np.flatnonzero(shares < ALIASED).tolist() == [70, 300]
    independent = np.delete(x, [70, 300], axis=1)
    assert_allclose(shares[shares >= ALIASED], np.linalg.qr(independent)[1].diagonal() ** 2)


def crossed_factors(n=6000):
    rng = np.random.default_rng(0)
    levels = [rng.integers(count, size=(n, 1)) for count in (280, 40)]
    dummies = [level == np.arange(1, level.max() + 1) for level in levels]
    x = np.column_stack([rng.normal(size=(n, 2)), *dummies])
    return x @ rng.normal(0, 0.15, x.shape[1]) + rng.normal(size=n), x


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_conjugate_gradients_find_the_probit_fit_of_statsmodels():
    latent, x = crossed_factors()
    model = NonparametricBoxCox(latent > np.median(latent), sparse.csc_matrix(x))
    solver = Solver(model._problem, np.arange(x.shape[1]))
    solver.start(np.arange(x.shape[1]))
    assert solver.solution(solver.kernel.solve(0, 1e-10)).converged
    assert solver.kernel.conjugate.n_products and not solver.kernel.failures
    ours = model.fit(penalty=None)
    theirs = sm.Probit(model.endog, sm.add_constant(x)).fit(disp=0)
    assert_allclose(ours.params, theirs.params[1:], atol=1e-7)


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_conjugate_gradients_give_the_tests_of_a_factored_hessian():
    latent, x = crossed_factors(3000)
    jittered = x + 1e-12 * np.random.default_rng(1).normal(size=x.shape)  # Nothing is sparse here.
    ours, dense = (NonparametricBoxCox(latent, c).fit(penalty=None) for c in (x, jittered))
    assert_allclose(ours.params, dense.params, atol=1e-7)
    statistics = [fit.linear_hypothesis("x1 = x5 + 0.1").statistic for fit in (ours, dense)]
    assert_allclose(*statistics, rtol=1e-6)
