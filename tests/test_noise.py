"""Every method of the results, on a response that no column affects.

The selection then keeps no column, as it does in most placebo studies. The response is normal, so
g is linear and least squares on the same columns says what the estimates should be.
"""

import functools
import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import nbcreg

N_UNITS, N_YEARS = 48, 12
COLUMNS = ["f[T.q]", "f[T.r]", "d", "x", "z"]
COVARIANCES = {
    "nonrobust": {"cov_type": "nonrobust"},
    "HC0": {"cov_type": "HC0"},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2, "groups": "unit", "time": "year"}},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "batch"]}},
    "CR2": {"cov_type": "CR2", "cov_kwds": {"groups": "unit"}},
}
# Each model's absorbed effects: in nbcreg's formula, and as dummies for least squares.
EFFECTS = {"pooled": ("", ""), "absorbed": (" | unit + year", " + C(unit) + C(year)")}


def noise_panel():
    """Return a panel in which a third of the units adopt d in year 5, and a third in year 8."""
    rng, n = np.random.default_rng(0), N_UNITS * N_YEARS
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x", "z"])
    data["unit"], data["year"] = np.divmod(np.arange(n), N_YEARS)
    data["batch"] = rng.integers(40, size=n)
    data["f"] = rng.choice(list("pqr"), n)
    adoption_year = np.array([5, 8, np.inf])[data.unit % 3]
    data["d"] = (data.year >= adoption_year).astype(int)
    data["y"] = 10 + rng.standard_normal(n)
    return data


DATA = noise_panel()


@functools.cache
def fit(effects, covariance):
    formula = "y ~ d + x + z + f" + EFFECTS[effects][0]
    with pytest.warns(nbcreg.InferenceWarning, match="dropped every term"):
        return nbcreg.nbc(formula, DATA).fit(**COVARIANCES[covariance])


@functools.cache
def least_squares(effects, terms):
    return smf.ols(f"y ~ {terms}" + EFFECTS[effects][1], DATA).fit()


@pytest.fixture(params=list(EFFECTS))
def effects(request):
    return request.param


@pytest.fixture(params=list(COVARIANCES))
def covariance(request):
    return request.param


@pytest.fixture
def results(effects, covariance):
    return fit(effects, covariance)


def assert_insignificant(pvalues):
    """The file makes a few dozen distinct tests of true hypotheses, so none should reach 0.1%."""
    pvalues = np.asarray(pvalues, dtype=float)
    assert pvalues.size and ((pvalues > 0.001) & (pvalues <= 1)).all()


def assert_sound(table):
    """Check a `tidy` table: no significant row, and finite intervals around the estimates."""
    assert_insignificant(table["Pr(>|t|)"])
    assert np.isfinite(table[["2.5%", "97.5%"]]).all(axis=None)
    assert (table["2.5%"] < table.Estimate).all() and (table.Estimate < table["97.5%"]).all()


def test_the_fit_is_empty_and_reports_the_test_of_each_named_column(results):
    assert results.converged and results.selected == [] and results.df_model == 0
    assert (results.params == 0).all()
    for missing in (results.bse, results.pvalues, results.conf_int(), results.cov_params()):
        assert np.isnan(missing).all(axis=None)
    assert results.path.n_selected[results.path.chosen].item() == 0
    table = results.tidy()
    assert sorted(table.index) == sorted(COLUMNS) and not table.Selected.any()
    assert_sound(table)
    summary = results.summary()
    for text in (summary.as_text(), summary.as_html(), summary.as_csv(), str(results.summary2())):
        assert "f[T.q]" in text and "nan" not in text.split()
    assert "tabular" in summary.as_latex()


def test_a_test_of_one_slope_agrees_with_least_squares(results, effects):
    test = results.linear_hypothesis("x")
    # The second selection may add a column that predicts x by chance.
    peer = least_squares(effects, " + ".join(["x", *test.controls]))
    assert test.effect[0] / test.sd[0] == pytest.approx(peer.tvalues["x"], abs=0.3)
    # Robust standard errors estimate the same thing, from as few as 40 clusters.
    assert test.sd[0] == pytest.approx(peer.bse["x"] / peer.scale**0.5, rel=0.3)
    assert_allclose(test.table().pvalue, test.pvalue, atol=0.03)
    assert_sound(test.tidy())
    assert_allclose(results.t_test("x").effect, test.effect)
    assert_allclose(results.wald_test("x").pvalue, test.table().pvalue["wald_godambe"])


def test_joint_tests_find_nothing(results):
    for hypothesis in ("f", "d = 0, x = 0, z = 0", "x = z"):
        test = results.linear_hypothesis(hypothesis)
        assert_insignificant(test.table().pvalue)
        assert "P-value" in str(test.summary())
    assert_insignificant(results.wald_test_terms().pvalues)
    assert_insignificant(results.t_test_pairwise("f").result_frame["pvalue-hs"])
    with pytest.warns(nbcreg.InferenceWarning):
        ratio = results.ratio_conf_int("x", "z")
    assert np.isinf(ratio[["ci_lower", "ci_upper"]]).all()


@pytest.mark.parametrize("adjust", ["holm", "romano-wolf"])
def test_each_column_has_the_test_that_it_has_alone(results, adjust):
    each = results.test_each(adjust=adjust)
    assert_insignificant(each.pvalue)
    assert (each.pvalue_adj >= each.pvalue - 0.01).all()
    assert (each.ci_lower < each.estimate).all() and (each.estimate < each.ci_upper).all()
    assert each.pvalue["x"] == pytest.approx(results.linear_hypothesis("x").pvalue, rel=1e-5)


def test_power_follows_from_the_standard_error(results):
    standard_error = results.linear_hypothesis("x").sd[0]
    analysis = results.power("x", 2.8 * standard_error)  # The textbook's rule for 80% power.
    assert analysis.power == pytest.approx(0.8, abs=0.04)
    assert analysis.required_nobs == pytest.approx(len(DATA), rel=0.1)


def test_predictions_agree_with_least_squares(results, effects):
    peer = least_squares(effects, "1").get_prediction(DATA).summary_frame(alpha=0.2)
    table = results.get_prediction(DATA).summary_frame(alpha=0.2)
    # An effect rests on 12 rows, and a quantile has a standard error of 0.07.
    for column in ("mean", "obs_ci_lower", "obs_ci_upper"):
        assert (table[column] - peer[column]).abs().mean() < 0.1
    assert_allclose(table["median"], results.fittedvalues)
    assert DATA.y.between(table.obs_ci_lower, table.obs_ci_upper).mean() == pytest.approx(
        0.8, abs=0.06
    )
    quantiles = results.predict(DATA, "quantile", q=0.3)
    assert_allclose(results.predict(DATA, "cdf", y=quantiles), 0.3, atol=1e-5)
    assert stats.kstest(results.resid / results.resid.std(), "norm").pvalue > 0.01
    assert_allclose(results.inverse_transform(results.transform([9.0, 11.0])), [9, 11])
    assert results.nearest_power().linear_distance < 0.1


def test_an_empty_fit_predicts_the_samples_own_distribution(covariance):
    results = fit("pooled", covariance)
    assert_allclose(results.predict(DATA, "mean"), DATA.y.mean(), atol=1e-4)
    assert_allclose(results.predict(DATA), DATA.y.median(), atol=1e-3)


def test_a_dropped_variable_is_refitted_for_its_marginal_effect(results, effects):
    assert results.get_margeff().tidy().empty
    # The default likelihood reads the response at 19 thresholds, so it is a little noisier.
    effect, peer = results.get_margeff("x"), least_squares(effects, "x")
    assert_sound(effect.tidy())
    assert effect.params["x"] == pytest.approx(peer.params["x"], abs=0.5 * peer.bse["x"])


def test_the_marginal_effect_of_a_lone_unpenalized_column(effects, covariance):
    model = nbcreg.nbc("y ~ d + x + z" + EFFECTS[effects][0], DATA, unpenalized=["x"])
    results = model.fit(**COVARIANCES[covariance])
    assert results.selected == ["x"]
    effect, peer = results.get_margeff(), least_squares(effects, "x")
    assert_sound(effect.tidy())
    assert effect.params["x"] == pytest.approx(peer.params["x"], abs=0.3 * peer.bse["x"])
    assert effect.bse["x"] == pytest.approx(peer.bse["x"], rel=0.3)


@pytest.mark.filterwarnings("ignore:.*at different times")
@pytest.mark.parametrize("variable", ["d", "x"])
def test_a_treatment_effect_agrees_with_least_squares(results, effects, variable):
    effect, peer = results.treatment_effect(variable), least_squares(effects, "d + x + z + f")
    assert_sound(effect.tidy())
    standard_error = peer.bse[variable]
    assert effect.params.item() == pytest.approx(peer.params[variable], abs=0.5 * standard_error)
    assert effect.bse.item() == pytest.approx(standard_error, rel=0.35)
    assert variable in str(effect.summary())


def test_an_event_study_finds_no_effect_and_no_trend(covariance):
    study = fit("absorbed", covariance).event_study("d", "year")
    assert_sound(study.tidy())
    assert_insignificant(study.pretrend_test.pvalue)


def test_the_checks_of_the_model(results):
    with pytest.raises(ValueError, match="absorb=|column in the model"):
        results.test_constant_slopes()
    links = results.compare_links()
    assert links.converged.all() and np.isfinite(links.aic).all()
    assert links.delta_aic.iloc[0] == 0


def test_saved_and_pickled_results_give_the_same_tests(results):
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    expected = results.linear_hypothesis("x").table()
    for restored in (nbcreg.load(file), pickle.loads(pickle.dumps(results))):
        assert restored.selected == [] and restored.cov_type == results.cov_type
        pd.testing.assert_frame_equal(restored.linear_hypothesis("x").table(), expected)
        assert_allclose(restored.predict(DATA), results.predict(DATA))


def test_the_linear_model_is_least_squares(covariance):
    options = COVARIANCES[covariance]
    model = nbcreg.PartialPenalizedOLS.from_formula("y ~ d + x + z + f", DATA)
    with pytest.warns(nbcreg.InferenceWarning, match="dropped every term"):
        results = model.fit(procedure="double", **options)
    assert results.selected == []
    assert_allclose(results.predict(DATA), DATA.y.mean())
    assert_sound(results.tidy())
    test = results.linear_hypothesis("x")
    peer = least_squares("pooled", " + ".join(["x", *test.controls]))
    assert_allclose(test.effect, peer.params["x"])


def test_the_plots(effects):
    results = fit(effects, "cluster")
    curve = results.plot_transformation().axes[0].lines[0]
    assert_allclose(curve.get_ydata(), results.transform(curve.get_xdata()))
    assert len(results.plot_qq().axes[0].lines[0].get_xdata()) == len(DATA)
    assert results.plot_path().axes[0].get_xlabel() == "λ"
    assert (results.plot_control("x").axes[0].lines[0].get_ydata() == 0).all()
    assert len(results.plot_coefficients().axes[0].get_yticks()) == 0
    if effects == "pooled":
        assert not results.plot_slopes().axes[0].lines
    plt.close("all")
