"""The estimate of g, its inverse, and the nearest Box-Cox power."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import draw
from scipy import stats

from nbcreg import NonparametricBoxCox
from nbcreg.distribution.transformation import Transformation
from nbcreg.simulation import g1_inverse, g2_inverse


def transformation_of(y, x, **model_options):
    return NonparametricBoxCox(y, x, **model_options).fit(penalty=None)._fitted.transformation


@pytest.mark.parametrize("outlier", [0, 1e7])
def test_g_solves_its_estimating_equation(outlier):
    """The model's marginal probability below g(y) equals the mid-rank of y."""
    y, x = draw(300)
    x[y.argmax(), 0] += outlier
    results = NonparametricBoxCox(y, x + 4, thresholds=9).fit(penalty=None)
    index = results.predict(which="linear")
    all_but_largest = np.sort(y)[:-1]
    shares = stats.norm.cdf(results.transform(all_but_largest)[:, None] - index).mean(axis=1)
    assert_allclose(shares, (np.arange(299) + 0.5) / 300, atol=2e-5)
    assert_allclose(index, (x + 4) @ results.params, atol=1e-6)
    assert_allclose(results.transform(results.model.thresholds), results.cutpoints, atol=0.06)
    assert_allclose(results.inverse_transform(results.transform(y)), y)
    assert_allclose(results.resid, results.transform(y) - index, atol=1e-6)


def test_g_is_constant_beyond_the_data_and_passes_nan_through():
    y, x = draw()
    results = NonparametricBoxCox(y, x).fit()
    assert_array_equal(results.transform([-5, 1e9]), results.transform([y.min(), y.max()]))
    assert_array_equal(results.inverse_transform([-99, 99, np.nan]), [y.min(), y.max(), np.nan])
    assert_array_equal(results.predict(x[:1], "cdf", y=[0, y.max(), np.nan]), [[0, 1, np.nan]])


def test_a_tied_value_takes_the_whole_range_between_its_edges():
    y, x = draw(300)
    g = transformation_of(np.digitize(y, np.quantile(y, [0.3, 0.6, 0.8])), x)
    assert_array_equal(g.inverse(g.edges - 1e-9), [0, 1, 2])
    assert_array_equal(g.inverse(g.edges + 1e-9), [1, 2, 3])
    assert_allclose(g.ceiling(np.array([-1, 0, 1, 2, 3])), [-np.inf, *g.edges, np.inf])


@pytest.mark.parametrize(("link", "error"), [("probit", stats.norm), ("cloglog", stats.gumbel_l)])
def test_the_mean_table_equals_the_sum_over_the_cells(link, error):
    g = transformation_of(*draw(100), link=link)
    index = np.linspace(-2, 2, 9)
    scale = 1.3
    probabilities = np.diff(error.cdf((g.edges - index[:, None]) / scale), prepend=0, append=1)
    means = g.values[0] + g.mean_table(scale)(index / scale)
    assert_allclose(means, probabilities @ g.values, rtol=2e-4)


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_a_transformation_is_restored_from_its_document():
    y, x = draw(100)
    limit = np.quantile(y, 0.8)
    g = transformation_of(np.minimum(y, limit), x, status=1 * (y < limit))
    restored = Transformation.from_document(g.to_document())
    assert restored.is_open
    z = np.linspace(-9, 9, 50)
    assert_array_equal(restored.inverse(z), g.inverse(z))
    assert_array_equal(restored.forward(y), g.forward(y))
    assert_array_equal(restored.ceiling(y), g.ceiling(y))
    assert_array_equal(restored.smooth_inverse(0.5)(z), g.smooth_inverse(0.5)(z))


@pytest.mark.parametrize("inverse", [g1_inverse, g2_inverse])
def test_the_error_of_g_falls_with_the_sample_size(inverse):
    z = np.linspace(-3, 3, 25)

    def mean_error(n):
        errors = []
        for seed in range(8):
            y, x = draw(n, 50, (2, -2), seed=seed, transformation=inverse)
            results = NonparametricBoxCox(y, x).fit()
            errors.append(np.abs(results.transform(inverse(z)) - z).mean())
        return np.mean(errors)

    small, medium, large = map(mean_error, (200, 1000, 5000))
    assert small > 1.5 * medium > 2.25 * large
    assert large < 0.05


@pytest.mark.parametrize("power", [0, 0.5, 1])
def test_the_nearest_power_recovers_a_box_cox_transformation(power):
    def inverse(z):
        return (z + 6) ** (1 / power) if power else np.exp(z)

    nearest = NonparametricBoxCox(*draw(5000, transformation=inverse)).fit().nearest_power()
    assert nearest.power == pytest.approx(power, abs=0.1)
    assert nearest.distance < 0.04
    assert (nearest.log_distance < 0.04) == (power == 0)
    assert (nearest.linear_distance < 0.04) == (power == 1)
