import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import draw
from scipy import stats

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import g1_inverse, g2_inverse


@pytest.mark.parametrize("outlier", [0, 1e7])
def test_g_solves_its_equation(outlier):
    y, x = draw(300)
    x[y.argmax(), 0] += outlier
    results = NonparametricBoxCox(y, x + 4, thresholds=9).fit(penalty=None)
    index, inner = results.predict(which="linear"), np.sort(y)[:-1]
    shares = stats.norm.cdf(results.transform(inner)[:, None] - index).mean(axis=1)
    assert_allclose(shares, (np.arange(299) + 0.5) / 300, atol=2e-5)
    assert_allclose(index, (x + 4) @ results.params, atol=1e-6)
    assert_allclose(results.transform(results.model.thresholds), results.cutpoints, atol=0.06)
    assert_allclose(results.inverse_transform(results.transform(y)), y)
    assert_allclose(results.resid, results.transform(y) - index, atol=1e-6)


def test_tails_are_flat_and_nan_passes_through():
    y, x = draw()
    results = NonparametricBoxCox(y, x).fit()
    assert_array_equal(results.transform([-5, 1e9]), results.transform([y.min(), y.max()]))
    assert_array_equal(results.inverse_transform([-99, 99, np.nan]), [y.min(), y.max(), np.nan])
    assert_array_equal(results.predict(x[:1], "cdf", y=[0, y.max(), np.nan]), [[0, 1, np.nan]])


@pytest.mark.parametrize("inverse", [g1_inverse, g2_inverse])
def test_the_error_of_g_falls_with_n(inverse):
    z = np.linspace(-3, 3, 25)

    def error(n, seed):
        results = NonparametricBoxCox(
            *draw(n, 50, (2, -2), seed=seed, transformation=inverse)
        ).fit()
        return np.abs(results.transform(inverse(z)) - z).mean()

    small, medium, large = (np.mean([error(n, s) for s in range(8)]) for n in (200, 1000, 5000))
    assert small > 1.5 * medium > 2.25 * large
    assert large < 0.05


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_nearest_power(power):
    def inverse(t):
        return (t + 6) ** (1 / power) if power else np.exp(t)

    near = NonparametricBoxCox(*draw(5000, transformation=inverse)).fit().nearest_power()
    assert near.power == pytest.approx(power, abs=0.1)
    assert near.distance < 0.04
    assert (near.log_distance < 0.04, near.linear_distance < 0.04) == (power == 0, power == 1)
