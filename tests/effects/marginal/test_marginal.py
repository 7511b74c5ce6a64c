import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import draw

import nbcreg
from nbcreg import NonparametricBoxCox


@pytest.mark.filterwarnings("ignore:.*cut short by the range")
def test_effects_are_changes_in_average_predictions(frame):
    results = nbcreg.nbc("y ~ np.log(a) + b*g + I(b**2) + I(c > 0)", frame).fit(penalty=None)
    for options in [{"which": "mean"}, {"which": "cdf", "y": 3}, {"which": "linear"}]:

        def average(options=options, **change):
            return results.predict(frame.assign(**change), **options).mean()

        expected = {
            "g[T.south]": average(g="south") - average(g="north"),
            "g[T.west]": average(g="west") - average(g="north"),
            "c (+1)": average(c=frame.c + 1) - average(),
            "a": (average(a=frame.a + 0.01) - average(a=frame.a - 0.01)) / 0.02,
            "b": (average(b=frame.b + 0.01) - average(b=frame.b - 0.01)) / 0.02,
        }
        found = results.get_margeff(replications=2, **options).margeff
        assert found.to_dict() == pytest.approx(expected, rel=2e-3)


def test_effects_on_a_binary_response_match_statsmodels():
    import statsmodels.api as sm

    y, x = draw(3000, 3)
    x[:, 2] = x[:, 2] > 0
    ours = NonparametricBoxCox(y > 1, x).fit(None).get_margeff(dummy=True, replications=400)
    theirs = sm.Probit(y > 1, sm.add_constant(x)).fit(disp=0).get_margeff(dummy=True)
    assert_allclose(ours.margeff, theirs.margeff, rtol=2e-3)
    assert_allclose(ours.margeff_se, theirs.margeff_se, rtol=0.15)
    assert ours.summary_frame().columns.equals(theirs.summary_frame().columns)


def test_effects_intervals_cover_the_truth():
    # With y = exp(t / 2), the effect of x1 is 0.4 times the mean or the quantile itself.
    spread, covered = np.exp(0.48 / 8), []
    truths = {"mean": 0.4 * spread * np.exp(1 / 8), "median": 0.4 * spread}
    for seed in range(40):
        y, x = draw(300, 2, (0.8, -0.4), seed=seed, transformation=lambda t: np.exp(t / 2))
        results = NonparametricBoxCox(y, x).fit(penalty=None)
        for which, truth in truths.items():
            low, high = results.get_margeff("x1", which, replications=40).conf_int()[0]
            covered.append(low < truth < high)
            assert high - low < 0.35
    assert np.mean(covered) > 0.86


def test_the_bootstrap_resamples_clusters():
    y, x = draw(100, 2, (1, -1))
    copies, groups = NonparametricBoxCox(y.repeat(9), x.repeat(9, axis=0)), np.arange(100).repeat(9)
    clustered = copies.fit(None, cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(
        clustered.get_margeff(replications=200).margeff_se,
        NonparametricBoxCox(y, x).fit(None).get_margeff(replications=200).margeff_se,
        rtol=1e-3,
    )


def test_a_dropped_variables_effect_comes_from_a_fit_that_holds_it(frame):
    results = nbcreg.nbc("y ~ a + b + c", frame).fit()
    assert results.params["c"] == 0
    expected = nbcreg.nbc("y ~ a + b + c", frame).fit(penalty=None).get_margeff("c")
    assert_allclose(results.get_margeff("c").tidy(), expected.tidy(), rtol=1e-3)
    with pytest.raises(ValueError, match="Did you mean 'a'"):
        results.get_margeff("aa")
