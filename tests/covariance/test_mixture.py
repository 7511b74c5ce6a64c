import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nbcreg.covariance.mixture import mixture_isf, mixture_sf


def paired_tail(x, weights):
    """With each weight twice, the mixture is a sum of exponentials, whose tail is explicit."""
    with mpmath.workdps(200):
        w = [mpmath.mpf(weight) for weight in weights]
        return float(
            sum(
                mpmath.exp(-x / (2 * a)) * mpmath.fprod(a / (a - b) for b in w if b != a) for a in w
            )
        )


@given(
    weights=st.lists(st.integers(1, 10**6), min_size=2, max_size=30, unique=True),
    exponent=st.floats(0.001, 50),
)
def test_tail_and_quantile_match_the_closed_form(weights, exponent):
    weights, probability = np.array(weights) / 1e6, 10**-exponent
    x = mixture_isf(probability, np.repeat(weights, 2))
    assert paired_tail(x, weights) == pytest.approx(probability, rel=1e-7, abs=0)


@pytest.mark.parametrize("x", [1e-9, 0.01, 1, 10, 66])
@pytest.mark.parametrize("small", [0.29, 0.03, 1e-7])
def test_two_weights_match_an_integral_over_the_circle(x, small):
    with mpmath.workdps(30):

        def tail(angle):
            return mpmath.exp(
                -x / (2 * (0.3 * mpmath.cos(angle) ** 2 + small * mpmath.sin(angle) ** 2))
            )

        edges = sorted({*np.linspace(0, np.pi / 2, 40), *(np.pi / 2 - np.geomspace(1e-7, 0.1, 10))})
        expected = float(mpmath.quad(tail, edges) * 2 / mpmath.pi)
    assert mixture_sf(x, np.array([0.3, small])) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("df", [1, 3, 50, 2000])
@pytest.mark.parametrize("noncentrality", [0, 0.5, 30, 900])
@pytest.mark.parametrize("probability", [0.999, 0.5, 0.05, 1e-12])
def test_equal_weights_match_the_noncentral_chi2(df, noncentrality, probability):
    law = stats.ncx2(df, noncentrality) if noncentrality else stats.chi2(df)
    x, shifts = law.isf(probability), np.full(df, np.sqrt(noncentrality / df))
    assert mixture_sf(x / 4, np.full(df, 0.25), shifts) == pytest.approx(law.sf(x), rel=1e-6, abs=0)


def test_the_papers_monte_carlo_agrees():
    weights, z = np.array([0.4, 0.25, 0.1]), np.random.default_rng(0).standard_normal((10**6, 3))
    assert mixture_isf(0.05, weights) == pytest.approx(np.quantile(z**2 @ weights, 0.95), rel=0.005)
    shifts = np.array([1.0, -2, 0.5])
    assert mixture_sf(2, weights, shifts) == pytest.approx(
        np.mean((z + shifts) ** 2 @ weights > 2), abs=0.002
    )


def test_extremes():
    weights = np.array([0.3, 0.1])
    assert [mixture_sf(x, weights) for x in (0, 1e30, np.inf)] == [1, 0, 0]
    assert 0 < mixture_sf(400, weights) < 1e-280
