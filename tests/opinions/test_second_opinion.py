"""Each verb's check against an estimator with other assumptions."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from cases import clustered
from numpy.testing import assert_allclose

import nbcreg
from nbcreg import InferenceWarning, nbc
from nbcreg.estimation.absorption import Absorption
from nbcreg.opinions.percentile_rises import PercentileRises, PolicyPanel
from nbcreg.opinions.poisson import fit_poisson
from nbcreg.opinions.policy import find_policy

ON_SCALE = "The effect depends on the response's scale"


def panel(n_units=400, tilt=1.5):
    """Odd units start higher by `tilt`, and adopt in year 3. Every outcome is untreated."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(6 * n_units), 6)
    data = pd.DataFrame({"unit": unit, "year": year, "group": unit % 2, "post": 1 * (year >= 3)})
    index = rng.normal(size=n_units)[unit] + tilt * data.group + 0.4 * year
    return data.eval("d = group * post").assign(
        skewed=index + rng.lognormal(0, 0.8, len(unit)),
        lognormal=np.exp((index + rng.normal(size=len(unit))) / 2),
        count=rng.poisson(np.exp(index / 2)),
        x=rng.normal(size=len(unit)),
        month=np.array(["May", "June", "July", "August", "September", "October"])[year],
    )


def heard(call):
    """Return a call's result, and the text of its warnings on another estimator."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, [str(w.message) for w in caught if "The effect depends on" in str(w.message)]


def number_by(source, message):
    return float(re.search(rf"(?:but|and) (-?[\d.e-]+)[^;]*? by {source}", message)[1])


@pytest.mark.parametrize(
    ("formula", "tested"),
    [
        ("d | unit + year", "d"),
        ("d + x | year + unit", "d"),
        ("d + C(year) | unit", "d"),
        ("d | unit + month", "d"),
        ("group:post | unit + year", "group:post"),
        ("d | group + year", "d"),
    ],
)
def test_a_test_of_a_policy_warns_however_the_panel_is_written(formula, tested):
    """Trends are parallel in y, and the skewed errors bend g."""
    data = panel(1200 if "group + year" in formula else 400)
    results = nbc(f"skewed ~ {formula}", data).fit(None, bias_correction=True, **clustered())
    pvalue, (message,) = heard(lambda: results.linear_hypothesis(tested).pvalue)
    assert pvalue < 0.05 and message.startswith(ON_SCALE) and f"(p = {pvalue:.2g})" in message
    results = nbc("skewed ~ d | unit + year", data).fit(None)
    on_ranks = results.event_study("d", "year", trends="ranks").average.params["d"]
    assert number_by("the test on ranks", message) == pytest.approx(on_ranks, abs=0.05)


@pytest.mark.parametrize(
    ("formula", "column", "time"),
    [
        ("d + C(unit) + C(year)", "d", "year"),
        ("group * post", "group:post", "post"),
        ("I(1 - d) | unit + year", "I(1 - d)", "year"),
        ("I(1 * (x > 0)) | unit + year", "I(1 * (x > 0))", None),
        ("x | unit + year", "x", None),
    ],
)
@pytest.mark.filterwarnings("ignore:With this link")
def test_a_policy_is_a_column_that_stays_on(formula, column, time):
    data = panel(20)
    fitted = nbc(f"lognormal ~ {formula}", data).fit(None, bias_correction=True)._fitted
    policy = find_policy(fitted, fitted.dataset.position[column])
    assert (policy and policy.time) == time
    assert policy is None or np.array_equal(policy.treated, data.d)


def test_the_warning_changes_no_number_and_is_saved(tmp_path):
    results = nbc("skewed ~ d | unit + year", panel()).fit(None, **clustered())
    with pytest.warns(InferenceWarning, match=ON_SCALE):
        test = results.linear_hypothesis("d", method="wald")
    assert test.pvalue == pytest.approx(results.pvalues["d"])
    test.save(tmp_path / "test.nbc")
    assert "test on ranks" in " ".join(str(nbcreg.load(tmp_path / "test.nbc")).split())


@pytest.mark.parametrize("effect", [1.0, 1.5])
def test_a_model_that_is_right_hears_nothing(effect):
    data = panel().eval(f"y = lognormal * {effect} ** d")
    results = nbc("y ~ d + x | unit + year", data).fit(None, **clustered())
    assert (results.linear_hypothesis("d").pvalue < 0.05) == (effect > 1)
    for relative in (False, True):
        assert not heard(lambda: results.event_study("d", "year", relative=relative))[1]  # noqa: B023


@pytest.mark.parametrize("effect", [1.0, 1.5])
@pytest.mark.parametrize("options", [{}, {"relative": True, "on": "treated"}])
def test_least_squares_on_the_wrong_scale_is_told_so_with_or_without_an_effect(effect, options):
    data = panel().eval(f"y = lognormal * {effect} ** d")
    results = nbc("y ~ d | unit + year", data).fit(None, **clustered())
    _, (message,) = heard(lambda: results.treatment_effect("d", **options))
    assert "parallel in 'y' itself" in message
    if effect > 1:
        truth = 0.5 if options else 0.5 * data.lognormal[data.d == 1].mean()
        assert number_by("the test on ranks", message) == pytest.approx(truth, rel=0.3)


def test_controls_that_cost_precision_cost_the_ranks_as_much():
    """A trend for the adopters leaves the effect uncertain, which is no disagreement."""
    data = panel(100, tilt=0).eval("y = log(lognormal) + 0.3 * d")
    results = nbc("y ~ d + group:year | unit + year", data).fit(None, **clustered())
    test, messages = heard(lambda: results.linear_hypothesis("d"))
    assert test.pvalue > 0.05 and not messages
    assert not heard(lambda: results.event_study("d", "year"))[1]


def test_an_effect_on_few_units_is_no_disagreement_under_random_adoption():
    data = panel(tilt=0).eval("y = skewed + 12 * d * (unit % 10 == 1)")
    assert not heard(lambda: nbc("y ~ d | unit + year", data).fit(None).treatment_effect("d"))[1]


def test_repeated_cross_sections_are_checked_too():
    data = panel(600).sample(frac=0.8, random_state=0).drop(columns="unit")
    results = nbc("lognormal ~ d + group + post", data).fit(None)
    with pytest.warns(InferenceWarning, match="by the test on ranks"):
        results.treatment_effect("d")


@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_small_counts_are_checked_against_poisson_regression():
    data = panel(150).eval("count = count * (unit > 5)")
    results = nbc("count ~ d | unit + year", data).fit(None, **clustered())
    _, (message,) = heard(lambda: results.linear_hypothesis("d"))
    with pytest.warns(InferenceWarning, match="small counts"):
        on_ranks = results.event_study("d", "year", trends="ranks").average.params["d"]
    policy = find_policy(results._fitted, 0)
    assert len(results._fitted.dataset.rows) < len(policy.units) == len(data)
    rows = policy.units, policy.periods, policy.response, policy.weights
    panel_of_check = PolicyPanel(*rows, policy.first_treated, policy.clusters(None))
    assert PercentileRises(panel_of_check).average().value == pytest.approx(on_ranks)
    data = data[data.groupby("unit")["count"].transform("max") > 0]
    peer = smf.glm("count ~ d + C(unit) + C(year)", data, family=sm.families.Poisson()).fit()
    slope = re.search(r"(\S+) in the log of the mean", message)[1]
    assert float(slope) == pytest.approx(peer.params["d"], abs=1e-3)


@pytest.mark.parametrize("absorbed", [False, True])
def test_poisson_regression_agrees_with_statsmodels(absorbed):
    data = panel(40).eval("y = lognormal * exp(x)").eval("w = 1 + unit % 3")
    formula = "y ~ d + x" + absorbed * " + C(unit) + C(year)"
    peer = smf.glm(formula, data, family=sm.families.Poisson(), var_weights=data.w)
    peer = peer.fit(cov_type="HC0")
    absorption = Absorption(data[["unit", "year"]].to_numpy(np.int32)) if absorbed else None
    arrays = data.y.to_numpy(), data[["d", "x"]].to_numpy(), data.w.to_numpy(float)
    fit = fit_poisson(*arrays, absorption)
    assert_allclose(fit.slopes, peer.params[["d", "x"]], atol=1e-3)
    assert np.linalg.norm(fit.influence(np.array([0, 1]))) == pytest.approx(peer.bse.x, rel=0.05)


def trade(seed, countries=40):
    """Return overdispersed flows, a third of them 0, whose mean has a distance elasticity of -1."""
    rng = np.random.default_rng(seed)
    size, place = rng.normal(0, 1.3, countries), rng.uniform(size=(countries, 2))
    origin, target = np.nonzero(~np.eye(countries, dtype=bool))
    dist = np.hypot(*(place[origin] - place[target]).T) + 0.05
    mean = np.exp(size[origin] + size[target]) / dist
    flows = {
        "flow": rng.poisson(mean * rng.gamma(2, 0.5, len(dist))),
        "lognormal": mean * rng.lognormal(0, 0.5, len(dist)),
    }
    return pd.DataFrame({"dist": dist, "origin": origin, "target": target, **flows})


@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
@pytest.mark.parametrize("seed", range(3))
def test_an_elasticity_with_zero_flows_is_checked_against_poisson_regression(seed):
    def elasticity(response):
        model = nbc(f"{response} ~ np.log(dist) | origin + target", trade(seed))
        return heard(lambda: model.fit(None, cov_type="HC1").get_margeff("dist", method="eyex"))

    effect, (message,) = elasticity("flow")
    assert effect.params.item() < -1.15
    formula = "flow ~ np.log(dist) + C(origin) + C(target)"
    peer = smf.glm(formula, trade(seed), family=sm.families.Poisson()).fit().params["np.log(dist)"]
    assert number_by("Poisson regression", message) == pytest.approx(peer, abs=2e-3)
    assert not elasticity("lognormal")[1]


def test_an_effect_that_is_no_shift_is_corrected_by_least_squares():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": np.arange(3000) % 2})
    data["y"] = rng.lognormal(0.3 * data.d, 0.4 + 0.6 * data.d)
    _, (message,) = heard(lambda: nbc("y ~ d", data).fit(None).get_margeff("d", dummy=True))
    gap = data.groupby("d").y.mean().diff()[1]
    assert number_by("least squares", message) == pytest.approx(gap, rel=1e-3)


@pytest.mark.parametrize("varies", [False, True])
def test_an_effect_with_an_instrument_is_checked_against_two_stage_least_squares(varies):
    """Offers are rare at one site. If the effect differs there, 2SLS gives it less weight."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"site": np.arange(n) % 2})
    data["z"] = 1 * (rng.random(n) < 0.5 - 0.4 * data.site)
    data["d"] = data.z * (rng.random(n) < 0.7)
    data["y"] = data.d * (1 + 3 * varies * data.site) + rng.normal(size=n)
    results = nbc("y ~ d + site", data).fit(None)
    _, messages = heard(lambda: results.treatment_effect("d", instrument="z"))
    assert len(messages) == varies
    if varies:
        first, reduced = (smf.ols(f"{v} ~ z + site", data).fit().params.z for v in "dy")
        peer = reduced / first
        assert number_by("two-stage least squares", messages[0]) == pytest.approx(peer, rel=1e-3)
