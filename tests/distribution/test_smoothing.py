"""The binned sum of distribution functions, compared with the direct sum from SciPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from nbcreg.distribution.smoothing import SmoothSteps
from nbcreg.estimation.links import LINKS

ERRORS = {
    "probit": stats.norm,
    "logit": stats.logistic,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
}


@pytest.mark.parametrize("outlier", [0, 1e6])
@pytest.mark.parametrize("link", ERRORS)
def test_values_derivatives_and_inverse_equal_the_direct_sum(link, outlier):
    rng = np.random.default_rng(0)
    locations = rng.normal(0, 2, 200)
    locations[0] -= outlier
    masses = rng.dirichlet(np.ones(200))
    points = np.linspace(-4, 4, 33)
    expected = ERRORS[link].cdf(np.minimum(points[:, None] - locations, 100)) @ masses
    derivative = ERRORS[link].pdf(np.minimum(points[:, None] - locations, 100)) @ masses

    steps = SmoothSteps(locations, masses, LINKS[link])
    assert_allclose(steps(points), expected, atol=2e-5)
    assert_allclose(steps.slope(points), derivative, atol=1e-5)
    assert_allclose(steps.inverse(expected), points, atol=1e-4)
