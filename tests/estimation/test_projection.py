import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose

from nbcreg.estimation.absorption import Absorption
from nbcreg.estimation.projection import Projection


def test_it_is_weighted_least_squares_with_dummies_for_the_absorbed_factors():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(200, 3)), rng.uniform(0.5, 2, 200)
    responses = rng.normal(size=(200, 2)) * [1e-8, 1e8]
    codes = rng.integers([8, 5], size=(200, 2)).astype(np.int32)
    dummies = pd.get_dummies(pd.DataFrame(codes).astype(str), drop_first=True, dtype=float)
    fit = Projection(x, weights, Absorption(codes))
    for j, y in enumerate(responses.T):
        peer = sm.WLS(y, np.column_stack([x, np.ones(200), dummies]), weights).fit()
        assert_allclose(fit.slopes(responses)[:, j], peer.params[:3], rtol=1e-5)
        assert_allclose(fit.residuals(y), peer.resid, atol=1e-5 * y.std())


def test_a_repeated_column_identifies_only_the_sum_of_its_slopes():
    x = np.random.default_rng(0).normal(size=(50, 2))[:, [0, 0, 1]]
    fit = Projection(x)
    assert fit.rank == 2
    assert fit.identifies(np.array([1, 1, 0])) and not fit.identifies(np.array([1, 0, 0]))
