"""Balance, trimming, sensitivity, contrasts and joint effects, against direct calculations."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

import nbcreg
from nbcreg import nbc


def study(n=1200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["a", "b", "noise", "other"])
    data["d"] = 1 * (rng.random(n) < special.ndtr(0.6 * data.a))
    data["dose"] = 0.6 * data.a + rng.normal(size=n)
    data["arm"], data["site"], data["w"] = (
        rng.choice(list("pqr"), n),
        np.arange(n) // 20,
        1 + np.arange(n) % 3,
    )
    data["y"] = 0.5 * data.d + data.a + 0.3 * data.dose + data.noise
    return data.assign(z=0.6 * data.noise + data.other)


DATA = study()
RESULTS = nbc("y ~ d + a + b", DATA).fit()
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}


@pytest.mark.parametrize("options", [{}, {"on": "treated"}, {"trim": 0.2}])
def test_balance_follows_from_the_propensity_scores(options):
    effect = RESULTS.treatment_effect("d", **options)
    score, d, x = effect.propensity, DATA.d, DATA[["a", "b"]]
    weights = (score if "on" in options else 1) / np.where(d, score, 1 - score)
    weights = weights * score.between(options.get("trim", 0), 1 - options.get("trim", 0))
    weights /= weights.groupby(d).transform("sum")
    assert_allclose(effect.weights, weights, rtol=1e-6)
    deviation = np.sqrt(x.groupby(d).var().mean())
    assert_allclose(effect.balance().before, x.groupby(d).mean().diff().iloc[1] / deviation)
    assert_allclose(effect.balance().after, (weights * (2 * d - 1)) @ x / deviation, atol=1e-8)
    assert effect.nobs == (weights > 0).sum()
    assert len(effect.plot_balance().axes[0].get_yticklabels()) == 2
    assert len(effect.plot_propensity().axes[0].get_legend().texts) == 2


def test_the_propensity_score_is_statsmodels_probit():
    effect = nbc("y ~ d + a + b", DATA).fit(None).treatment_effect("d", trim=0.2)
    assert_allclose(
        effect.propensity, smf.probit("d ~ a + b", DATA).fit(disp=0).predict(), atol=1e-6
    )
    assert f"left out {1200 - effect.nobs} of 1200 rows" in " ".join(str(effect).split())


def test_sensitivity_of_a_dose_is_cinelli_and_hazletts():
    """For a linear model, their robustness value is a function of the t statistic alone."""
    data = DATA.assign(y=DATA.y - 0.5 * DATA.d)
    bound = nbc("y ~ dose + a", data).fit(None).treatment_effect("dose").sensitivity(0.1, 0.2)
    peer = smf.ols("y ~ dose + a", data).fit()
    f2 = peer.tvalues["dose"] ** 2 / peer.df_resid
    assert bound.robustness_value == pytest.approx((np.sqrt(f2**2 + 4 * f2) - f2) / 2, rel=0.02)
    bias = peer.bse["dose"] * np.sqrt(peer.df_resid * 0.1 * 0.2 / 0.8)
    assert np.ptp(bound.bounds.to_numpy()) / 2 == pytest.approx(bias, rel=0.02)


def test_the_bound_reaches_zero_at_the_robustness_value():
    effect = RESULTS.treatment_effect("d")
    share = effect.sensitivity().robustness_value
    assert effect.sensitivity(share, share).bounds.lower.item() == pytest.approx(0, abs=1e-12)
    assert_allclose(effect.sensitivity(0, 0).conf_int(), effect.conf_int())


@pytest.mark.parametrize("trim", [None, 0.1])
def test_a_benchmark_tells_a_confounder_from_noise(trim):
    effect = RESULTS.treatment_effect("d", trim=trim)
    strong, weak = (effect.sensitivity(benchmark=name) for name in ("a", ["b"]))
    assert (weak.benchmark[["cf_y", "cf_d"]] < 0.03).all(axis=None)
    assert strong.benchmark.cf_y.item() > 0.5 and strong.benchmark.cf_d.item() > 0.1
    if trim is None:
        naive = DATA.y.groupby(DATA.d).mean().diff().iloc[1]
        assert strong.benchmark.delta_theta.item() == pytest.approx(
            naive - effect.params["d"], abs=0.02
        )
    assert str(pickle.loads(pickle.dumps(strong))) == str(strong)
    assert [text.get_text() for text in strong.plot().axes[0].texts][-2:] == ["assumed", "a"]


@pytest.mark.parametrize("options", [{"which": "median"}, {"instrument": DATA.d ^ (DATA.b > 1)}])
def test_sensitivity_refuses_what_it_cannot_bound(options):
    with pytest.raises(ValueError, match=r"sensitivity\(\).*quantiles.*instrument="):
        RESULTS.treatment_effect("d", **options).sensitivity()


def test_a_contrast_as_text_or_as_a_matrix_is_the_wald_test():
    effect = RESULTS.treatment_effect("d", by=DATA.arm)
    text = effect.linear_hypothesis("d, arm=p - d, arm=q = 0.1")
    matrix = effect.linear_hypothesis([1, -1, 0], 0.1)
    contrast = np.array([1, -1, 0])
    z = (contrast @ effect.params - 0.1) / np.sqrt(contrast @ effect.cov_params() @ contrast)
    assert_allclose([text.pvalue, matrix.pvalue, text.tidy().iloc[0, 3]], 2 * stats.norm.sf(abs(z)))
    both = effect.linear_hypothesis([[1, -1, 0], [0, 1, -1], [1, 0, -1]])
    assert (both.df, both.statistic) == (2, pytest.approx(effect.test_equal().statistic))
    assert str(pickle.loads(pickle.dumps(both))) == str(both)
    with pytest.raises(ValueError, match="not one of the effects"):
        effect.linear_hypothesis("e = 0")


@pytest.mark.parametrize("options", [{}, CLUSTERS])
@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_joint_effects_have_the_covariance_of_a_stacked_regression(options):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0), z=DATA.z.mask(DATA.index < 100))
    effects = {y: nbc(f"{y} ~ d", data).fit(None, **options).treatment_effect("d") for y in "yz"}
    both = nbcreg.joint(pickle.loads(pickle.dumps(effects)))
    long = data.reset_index().melt(["index", "site", "d"], ["y", "z"]).dropna()
    groups = long["site" if options else "index"]
    peer = smf.ols("value ~ 0 + variable + variable:d", long).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    assert list(both.params.index) == ["y", "z"]
    assert_allclose(both.cov_params(), peer.cov_params().iloc[2:, 2:], rtol=0.02)
    assert (both.pvalues <= both.pvalues_adj).all()


def test_an_outcome_given_twice_needs_no_adjustment():
    effect = nbc("z ~ d", DATA).fit(None).treatment_effect("d")
    twice = nbcreg.joint({"first": effect, "second": effect})
    assert_allclose(twice.pvalues_adj, effect.pvalues["d"], atol=0.015)


@pytest.mark.parametrize(
    ("model", "fit", "difference"),
    [
        ({"weights": "w"}, CLUSTERS, "weights"),
        ({}, {}, "cov_type"),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.site // 2}}, "clusters"),
    ],
)
def test_joint_refuses_other_weights_or_clusters(model, fit, difference):
    first = nbc("y ~ d", DATA).fit(None, **CLUSTERS).treatment_effect("d")
    second = nbc("z ~ d", DATA, **model).fit(None, **fit).treatment_effect("d")
    with pytest.raises(ValueError, match=f"differ in their {difference}"):
        nbcreg.joint({"y": first, "z": second})


def test_a_pickled_effect_keeps_its_diagnostics():
    effect = nbc("y ~ arm + a + b", DATA).fit().treatment_effect("arm", trim=0.05)
    copy = pickle.loads(pickle.dumps(effect))
    assert b"effects." not in pickle.dumps(effect)
    for name in ("overlap", "least_squares", "propensity", "weights"):
        pd.testing.assert_frame_equal(getattr(copy, name), getattr(effect, name))
    assert str(copy) == str(effect) and copy.balance().equals(effect.balance())
    assert_allclose(copy.sensitivity().bounds, effect.sensitivity().bounds)


@pytest.mark.parametrize("term", ["C(region)", "C(region, Sum)"])
def test_balance_shows_every_level_of_a_factor(term):
    region = np.where((DATA.d == 1) & (DATA.b > 0.5), 0, DATA.index % 5)
    table = nbc(f"y ~ d + {term}", DATA.assign(region=region)).fit().treatment_effect("d").balance()
    arms = pd.Series(region == 0).groupby(DATA.d)
    difference = arms.mean().diff().iloc[1] / np.sqrt(arms.var().mean())
    assert table.before[f"{term}[0]"] == pytest.approx(difference)
    assert len(table) == (9 if "Sum" in term else 5)


@pytest.mark.parametrize("treatment", ["d", "dose"])
@pytest.mark.parametrize("term", ["a", "np.exp(a / 9)"])
def test_a_benchmark_is_as_strong_if_it_interacts_with_the_treatment(treatment, term):
    crossed, added = (
        nbc(f"y ~ {treatment} {sign} {term} + b", DATA).fit(None).treatment_effect(treatment)
        for sign in "*+"
    )
    for name in ("a", term):
        found, expected = (each.sensitivity(benchmark=name).benchmark for each in (crossed, added))
        assert_allclose(found, expected, atol=0.06)
        assert found.cf_y.item() > 0.4


def test_a_benchmark_that_cannot_be_left_out_is_refused():
    from sklearn.linear_model import Ridge

    with pytest.raises(TypeError, match="benchmark must be a covariate's name"):
        RESULTS.treatment_effect("d").sensitivity(benchmark=3)
    learned = nbc("y ~ d + a + b", DATA, unpenalized=["d"]).fit(controls=Ridge())
    with pytest.raises(ValueError, match="benchmark= cannot leave out 'a'.*controls="):
        learned.treatment_effect("d").sensitivity(benchmark="a")


def test_a_benchmark_that_explains_all_of_the_weights_gives_no_bound():
    data = DATA.assign(dose=DATA.dose + DATA.a)
    bound = nbc("y ~ dose + a", data).fit().treatment_effect("dose").sensitivity(benchmark="a")
    assert bound.benchmark.cf_d.item() == 1
    assert "would put 'dose' anywhere" in " ".join(str(bound).split()) and "-inf" in str(bound)


@pytest.mark.parametrize("slope", [0, 0.5])
def test_the_interval_of_a_bound_has_the_influence_function_of_its_source(slope):
    """In DoubleML and dml.sensemakr, ν² has the influence 2m(α) − α² − ν²."""
    rng, n = np.random.default_rng(0), 5000
    x = rng.uniform(-1, 1, n)
    d = 1 * (rng.random(n) < special.ndtr(slope * x - 1.2))
    errors = np.where(d, 4, 1) * rng.normal(size=n)
    results = nbc("y ~ d + x", pd.DataFrame({"y": x + d + errors, "d": d, "x": x})).fit(None)
    effect = results.treatment_effect("d")
    bound = effect.sensitivity(cf_y=0.8, cf_d=0.8)
    score = effect.propensity
    alpha = d / score - (1 - d) / (1 - score)
    sigma2, nu2 = np.mean(errors**2), np.mean(alpha**2)
    of_nu2 = 2 / score + 2 / (1 - score) - alpha**2 - nu2
    of_scale = (nu2 * (errors**2 - sigma2) + sigma2 * of_nu2) / 2 / np.sqrt(sigma2 * nu2)
    expected = 1.96 * (alpha * errors + np.sqrt(0.8 * 0.8 / 0.2) * of_scale).std() / np.sqrt(n)
    assert (bound.conf_int() - bound.bounds).upper.item() == pytest.approx(expected, rel=0.05)


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
@pytest.mark.parametrize("alpha", [0.2, 0.01])
def test_a_bound_holds_the_exact_interval_of_a_rare_outcome(alpha):
    data = DATA[:400].assign(d=np.arange(400) % 2, y=np.isin(np.arange(400), [1, 3, 5, 7]) * 1)
    effect = nbc("y ~ d + a", data).fit().treatment_effect("d")
    bounds = [pickle.loads(pickle.dumps(effect.sensitivity(c, c))) for c in (0, 0.01, 0.1, 0.5)]
    limits = np.vstack([bound.conf_int(alpha) for bound in bounds])
    assert_allclose(limits[:1], effect.conf_int(alpha))
    assert (np.diff(limits, axis=0) * [-1, 1] >= 0).all()
