"""Slopes, scale coefficients, marginal effects and Romano-Wolf share the fit's covariance."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import panel
from scipy import signal

from nbcreg import InferenceWarning, nbc

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")


def clustered(kind="cluster", groups="unit"):
    return {"penalty": None, "cov_type": kind, "cov_kwds": {"groups": groups}}


def treated(count, seed=0):
    return panel(30, 10, seed=seed).assign(t=lambda d: 1.0 * (d.unit < count))


def crossed(seed=0):
    """The shocks are by year, the finer clustering."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(2400), 60)
    x = rng.normal(size=60)[year] + 0.3 * rng.normal(size=2400)
    y = np.exp((0.3 * x + rng.normal(size=60)[year] + rng.normal(size=2400)) / 3)
    return pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})


@pytest.mark.parametrize("kind", ["cluster", "CR2"])
@pytest.mark.parametrize("options", [{}, {"which": "median"}, {"replications": 3}])
def test_the_effect_of_one_treated_cluster_has_no_pvalue(kind, options):
    results = nbc("y ~ t + x", treated(1)).fit(**clustered(kind))
    with pytest.warns(InferenceWarning, match="'t' rests on one cluster"):
        effects = results.get_margeff(dummy=True, **options)
    assert effects.pvalues.isna().tolist() == [True, False]
    assert np.isnan(effects.conf_int()).tolist() == [[True, True], [False, False]]


def test_the_scale_coefficient_of_one_cluster_has_no_pvalue():
    with pytest.warns(InferenceWarning, match=r"'scale\(t\)' rests on one cluster"):
        results = nbc("y ~ x", treated(1), scale="t").fit(**clustered())
    assert np.isnan(results.linear_hypothesis("scale(t)").pvalue)
    assert results.linear_hypothesis("x").pvalue < 0.001


def test_effects_keep_the_size_of_cr2():
    fits = (nbc("y ~ t + x", treated(2, seed)).fit(**clustered("CR2")) for seed in range(40))
    assert sum(fit.get_margeff("t", dummy=True).pvalues["t"] < 0.05 for fit in fits) <= 4


def test_an_effect_uses_both_clusterings():
    results = nbc("y ~ x", crossed()).fit(**clustered(groups=["unit", "year"]))
    assert results.get_margeff("x").tvalues["x"] == pytest.approx(results.tvalues["x"], rel=0.1)


def test_romano_wolf_uses_both_clusterings():
    """Two slopes share the years' shocks, so that one test is nearly the other."""
    data, rng = crossed(), np.random.default_rng(1)
    half = data.unit < 20
    data = data.assign(a=data.x * half, b=data.x * ~half, y=data.y / np.exp(0.1 * data.x))
    data["y"] *= np.exp(0.01 * rng.normal(size=2400))
    results = nbc("y ~ a + b", data).fit(**clustered(groups=["unit", "year"]))
    table = results.test_each(adjust="romano-wolf")
    assert np.all((table.ci_upper - table.estimate) / table.std_err < 2.15)  # Šidák's is 2.24.


@pytest.mark.parametrize("replications", [None, 100])
def test_an_effect_keeps_hac_with_many_absorbed_levels(replications):
    noise = np.random.default_rng(0).standard_normal((2, 1200))
    x, error = signal.lfilter([np.sqrt(0.19)], [1, -0.9], noise)
    data = pd.DataFrame({"x": x, "y": np.exp(0.2 * x + error), "season": np.arange(1200) % 52})
    results = nbc("y ~ x | season", data).fit(None, cov_type="HAC", cov_kwds={"maxlags": 20})
    effects = results.get_margeff("x", "linear", replications=replications)
    assert_allclose(effects.bse, results.bse, rtol=0.2 if replications else 1e-7)


@pytest.mark.parametrize(
    ("options", "words"),
    [(clustered("CR2"), "CR2"), (clustered(groups=["unit", "year"]), "two-way")],
)
def test_resamples_that_cannot_follow_the_covariance_say_so(options, words):
    results = nbc("y ~ x", crossed()[:600]).fit(**options)
    with pytest.warns(InferenceWarning, match=f"Resampled errors.*{words}"):
        results.get_margeff(replications=3)
