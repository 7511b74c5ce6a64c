import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import nbcreg
from nbcreg import InferenceWarning, NonparametricBoxCox, nbc
from nbcreg.hypotheses.candidates import Candidates
from nbcreg.hypotheses.term_scan import TermScan, pvalue_of_gain

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")


def study(n=400):
    """x0 has a near copy and an exact one. x5 stands alone, and so does the factor."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 60))).add_prefix("x")
    data["x1"], data["x2"] = data.x0 + 0.02 * data.x1, 1 - 2 * data.x0
    data["f"] = rng.choice(list("pqrs"), n)
    latent = 0.8 * (data.x0 - data.x5) + 1.2 * (data.f == "q") + rng.normal(size=n)
    return data, latent


DATA, LATENT = study()
RESPONSE = np.exp(LATENT)
SITE = np.arange(400) % 80
EXPECTED = [["f[T.q]", "f[T.r]", "f[T.s]"], ["x0", "x1", "x2"], ["x5"]]


def fit(y=RESPONSE, model=None, **options):
    return nbc("y ~ .", DATA.assign(y=y), **(model or {})).fit(**options)


def test_the_scan_gives_statsmodels_partial_f_tests():
    fitted = fit()._fitted
    design, names = fitted.problem.design, fitted.dataset.names
    candidates = Candidates(fitted.dataset, design, np.empty(0, np.intp))
    held = np.array([names.index("x0"), names.index("x7")])
    gains, df = TermScan(design, stats.zscore(LATENT.to_numpy()), candidates).gains(held)
    short = sm.OLS(LATENT, sm.add_constant(design.matrix[:, held])).fit()
    for candidate in (4, 20, len(candidates) - 1):
        columns = np.append(held, candidates.columns(candidate))
        long = sm.OLS(LATENT, sm.add_constant(design.matrix[:, columns])).fit()
        assert pvalue_of_gain(gains[candidate], df) == pytest.approx(
            long.compare_f_test(short)[1], rel=1e-6, abs=0
        )


@pytest.mark.filterwarnings("ignore:With so many columns")
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"y": np.floor(np.exp(LATENT / 2))},
        {"y": 1 * (LATENT > 0.3)},
        {"y": np.minimum(LATENT, 1), "model": {"status": LATENT < 1}},
        {"y": LATENT + 3 * np.sin(SITE), "model": {"absorb": SITE}},
        {"model": {"weights": 1 + SITE % 2}},
        {"cov_type": "cluster", "cov_kwds": {"groups": SITE}},
        {"controls": "flexible"},
        {"select": "columns"},
    ],
)
def test_copies_share_a_group_and_a_factor_is_one_candidate(arguments):
    assert sorted(map(sorted, fit(**arguments).discover(0.005).groups)) == EXPECTED


def test_the_result_is_tabulated_plotted_and_saved(tmp_path):
    found = fit().discover()
    table = found.tidy().set_index("leading")
    assert table.direction[["x5", "f"]].tolist() == ["-", "varies"]
    assert sorted(table["size"]) == [1, 1, 3] and (table.pvalue < 1e-6).all()
    assert len(found.plot().axes[0].get_yticklabels()) == 3
    found.save(tmp_path / "found.nbc")
    for copy in (nbcreg.load(tmp_path / "found.nbc"), pickle.loads(pickle.dumps(found))):
        assert copy.groups == found.groups and str(copy) == str(found)


def test_unpenalized_columns_are_controls_and_no_discoveries():
    groups = fit(model={"unpenalized": ["x0", "f"]}).discover().groups
    assert groups == [["x5"]]


def test_noise_gives_an_empty_result_that_still_prints():
    found = fit(np.random.default_rng(1).normal(size=400)).discover()
    assert found.groups == [] and found.tidy().empty and "No column is significant" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found) and found.plot().axes


def test_columns_that_only_follow_the_clusters_are_no_discoveries():
    rng = np.random.default_rng(0)
    groups = np.arange(1200) // 30
    x = rng.normal(size=(40, 100))[groups] + 0.3 * rng.normal(size=(1200, 100))
    model = NonparametricBoxCox(rng.normal(size=40)[groups] + rng.normal(size=1200), x)
    assert model.fit().discover().groups
    assert model.fit(cov_type="cluster", cov_kwds={"groups": groups}).discover().groups == []


def test_too_many_signals_for_the_rows_are_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1500))
    results = NonparametricBoxCox(x[:, 0] + x[:, 1] + rng.normal(size=60), x).fit()
    with pytest.warns(InferenceWarning, match="too many for the rows"):
        results.discover()


def test_the_refusal_of_an_aliased_column_names_its_partner_and_points_here():
    with pytest.raises(ValueError, match=r"duplicate of 'x0'.*discover\(\)"):
        fit().linear_hypothesis("x2 = 0")


def survey_with_a_stray_level(stray):
    rng, n = np.random.default_rng(0), 600
    data = pd.DataFrame({"g": rng.choice(list("abc"), n), "x": rng.normal(size=n)})
    data["y"] = np.exp(2.0 * (data.g == "b") + 0.5 * data.x + rng.normal(size=n))
    data.loc[0, "g"] = stray
    return data.assign(high=1 * (data.y > 2), site=np.arange(n) % 60)


CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
@pytest.mark.parametrize("stray", ["other", "A reference"])
@pytest.mark.parametrize(("response", "options"), [("y", CLUSTERED), ("high", {})])
def test_a_stray_level_costs_no_discovery_and_no_power(response, options, stray):
    data = survey_with_a_stray_level(stray)
    results = nbc(f"{response} ~ g + x", data).fit(**options)
    assert results.discover().tidy().leading.tolist() == ["g", "x"]
    with pytest.warns(InferenceWarning, match="merges 'g.T.(other|c).' with the reference"):
        test = results.linear_hypothesis("g")
    clean = nbc(f"{response} ~ g + x", data[1:]).fit(**options).linear_hypothesis("g")
    assert test.df == 2 and np.log(test.pvalue) == pytest.approx(np.log(clean.pvalue), rel=0.02)


def test_a_column_that_the_clusters_refute_does_not_displace_a_true_one():
    rng = np.random.default_rng(0)
    site = np.arange(1200) // 40
    shocks = rng.normal(size=30)
    x = np.column_stack([rng.normal(size=1200), (0.3 * shocks + rng.normal(size=30))[site]])
    model = NonparametricBoxCox(0.25 * x[:, 0] + shocks[site] + rng.normal(size=1200), x)
    assert model.fit().discover().tidy().leading.tolist() == ["x2", "x1"]
    found = model.fit(cov_type="cluster", cov_kwds={"groups": site}).discover(0.01)
    assert found.tidy().leading.tolist() == ["x1"]


@pytest.mark.parametrize("controls", ["linear", "flexible"])
def test_columns_that_share_a_curve_in_a_control_are_no_discoveries(controls):
    rng = np.random.default_rng(0)
    age = rng.uniform(-2, 2, 400)
    x = pd.DataFrame(rng.normal(size=(400, 40))).add_prefix("g")
    x.iloc[:, :10] += 0.6 * age[:, None] ** 2
    y = np.exp(0.6 * age**2 + 0.5 * x.g30 + rng.normal(size=400))
    model = NonparametricBoxCox(y, x.assign(age=age), unpenalized=["age"])
    found = model.fit(controls=controls).discover()
    assert found.groups == [["g30"]] and "gave 'age' a curve" in str(found)


def test_flexible_controls_hold_products_and_find_a_column_with_no_trend():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(500, 20))).add_prefix("g")
    x["g2"] += x.g0 * x.g1
    y = x.g0 * x.g1 + 0.6 * x.g9**2 + rng.normal(size=500)
    found = NonparametricBoxCox(y, x, unpenalized=["g0", "g1"]).fit(controls="flexible").discover()
    assert found.groups == [["g9"]] and found.tidy().direction.item() == "varies"


def test_a_skewed_column_that_acts_through_its_logarithm_is_the_only_discovery():
    rng, leading = np.random.default_rng(0), []
    for _ in range(10):
        z = rng.normal(size=(300, 40))
        for j in range(1, 40):
            z[:, j] = 0.8 * z[:, j - 1] + 0.6 * z[:, j]
        results = NonparametricBoxCox(z[:, 20] + 0.7 * rng.normal(size=300), np.exp(z)).fit()
        with pytest.warns(InferenceWarning, match="skewed 'x21' is not linear.*np.log"):
            found = results.discover()
        leading += found.tidy()[["leading", "direction"]].to_numpy().tolist()
    assert leading == [["x21", "+"]] * 10


def test_a_large_block_of_near_copies_is_one_group():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1)) + 0.03 * rng.normal(size=(300, 120))
    found = NonparametricBoxCox(np.exp(x[:, 0] + rng.normal(size=300)), x).fit().discover()
    assert list(map(len, found.groups)) == [120]


def test_a_signal_that_too_many_could_stand_for_is_not_called_insignificant():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 1)) + 0.5 * rng.normal(size=(300, 120))
    found = NonparametricBoxCox(0.33 * x.mean(axis=1) + rng.normal(size=300), x).fit().discover()
    assert not found.groups and "over 50 candidates" in str(found)
    assert "No column is significant" not in str(found)
