import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference import panel

from nbcreg import nbc


def sample():
    data, rng = panel(50, 10, slope=0.5), np.random.default_rng(5)
    data["d"] = 1.0 * (rng.random(500) < 0.4)
    data["y"] *= np.exp(0.25 * data.d)
    limit, low = rng.uniform(1.5, 5, 500), np.floor(2 * data.y) / 2
    return data.assign(
        time=data.y.clip(upper=limit), seen=data.y <= limit, low=low, high=low + 0.5, w=limit
    )


CDF = {"which": "cdf", "y": 1.2}


@pytest.mark.filterwarnings("ignore:The effect depends on the model")
@pytest.mark.parametrize(
    ("formula", "model", "options"),
    [
        ("y ~ x * d", {}, {}),
        ("y ~ x * d", {"weights": "w"}, {"which": "median"}),
        ("y ~ x * d", {"link": "logit"}, {"by": "d", "method": "eydx"}),
        ("y ~ x * d", {"likelihood": "full"}, CDF | {"at": "mean"}),
        ("time ~ x + d", {"status": "seen"}, CDF),
        ("low ~ x + d", {"upper": "high"}, {}),
        ("y ~ x + d", {"scale": "x + d"}, {"which": "quantile", "q": 0.7}),
        ("y ~ x + d | unit", {}, {}),
    ],
)
def test_influence_functions_give_the_errors_of_the_bootstrap(formula, model, options):
    results = nbc(formula, sample(), **model).fit(penalty=None)
    analytic, resampled = (
        results.get_margeff(dummy=True, replications=count, **options) for count in (None, 200)
    )
    # The bootstrap's own Monte Carlo error is 5%.
    assert_allclose(analytic.bse, resampled.bse, rtol=0.15)


@pytest.mark.parametrize("method", ["dydx", "eydx", "dyex", "eyex"])
def test_elasticities_of_a_binary_response_are_statsmodels(method):
    data = sample().assign(y=lambda d: 1 * (d.y > 1.2), x=lambda d: d.x + 6)
    ours = nbc("y ~ x + w", data).fit(penalty=None).get_margeff(method=method)
    theirs = smf.probit("y ~ x + w", data).fit(disp=0).get_margeff(method=method)
    assert_allclose(ours.params, theirs.margeff, rtol=2e-3)
    assert_allclose(ours.bse, theirs.margeff_se, rtol=0.1)
