import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import METHODS, draw, k_and_v, loss_and_gradient, stacked, stacked_glm
from scipy import stats

import nbcreg
from nbcreg import NonparametricBoxCox
from nbcreg.hypotheses.hypothesis import read_hypothesis
from nbcreg.selection import pairs

PROBIT = sm.families.Binomial(sm.families.links.Probit())


@pytest.fixture(scope="module")
def wide():
    return NonparametricBoxCox(*draw(200, 250, (2, -2, 0, 0, 0.8))).fit()


def test_one_threshold_gives_the_classical_probit_tests():
    y, x = draw(400)
    table = NonparametricBoxCox(y > 1, x).fit(penalty=None).linear_hypothesis("x3, x4").table()
    ones = np.ones((400, 1))
    full = sm.GLM(y > 1, np.hstack([ones, x]), PROBIT).fit(tol=1e-14)
    null = sm.GLM(y > 1, np.hstack([ones, x[:, [0, 1, 4]]]), PROBIT).fit(tol=1e-14)
    score = null.model.score_test(null.params, exog_extra=x[:, 2:4], observed=False)[0].item()
    wald = full.wald_test("x3, x4", scalar=True).statistic
    expected = [2 * (full.llf - null.llf), score, wald, wald, score]
    assert_allclose(table.statistic, expected, rtol=1e-6)
    assert_allclose(table.pvalue, stats.chi2.sf(expected, 2), rtol=1e-5)


@pytest.mark.parametrize(
    "options", [{"penalty": None}, {"penalty": "lasso", "procedure": "published"}]
)
def test_statistics_follow_their_formulas(options):
    y, x = draw(300, 8, (1, -0.7, 0.3, 0, 1))
    model = NonparametricBoxCox(y, x * 3, thresholds=6)
    rows, target = np.array([[1.0, 1, 0], [0, 1, 2]]), np.array([0, 0.1])
    test = model.fit(**options).linear_hypothesis(rows, target, columns=[0, 1, 2])

    def at(fit):
        used = [model.exog_names.index(name) for name in fit.selected]
        centred = (model.exog - model.exog.mean(axis=0))[:, used]
        eta = (model.exog @ fit.params)[:, None] - fit.cutpoints
        k, v = k_and_v(centred, eta, model.threshold_weights)
        loss, gradient, cut_gradient = loss_and_gradient(model, fit.params, fit.cutpoints)
        c = np.pad(rows, [(0, 0), (0, len(k) - 3)])
        solved, score = c @ np.linalg.inv(k), np.append(gradient[used], cut_gradient)
        return (
            loss,
            solved @ c.T,
            solved @ v @ solved.T,
            score @ np.linalg.solve(k, score),
            solved @ score,
        )

    loss, psi, tee, _, _ = at(test.free_fit)
    null_loss, _, null_tee, score, step = at(test.null_fit)
    gap = rows @ test.free_fit.params[:3] - target
    forms = [v @ np.linalg.solve(m, v) for v, m in [(gap, psi), (gap, tee), (step, null_tee)]]
    assert_allclose(
        test.table().statistic, 300 * np.array([2 * (null_loss - loss), score, *forms]), rtol=1e-6
    )
    assert_allclose(test.weights, np.sort(np.linalg.eigvals(np.linalg.solve(psi, tee)))[::-1])
    assert_allclose(test.effect, gap + target)
    assert_allclose(test.conf_int()[:, 1] - test.effect, 1.959964 * np.sqrt(tee.diagonal() / 300))
    assert test.critical_value(test.pvalue) == pytest.approx(test.statistic)


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "cluster"])
def test_robust_covariances_match_the_clustered_stacked_probit(cov_type):
    (y, x), n = draw(600), 600
    model = NonparametricBoxCox(y, x, thresholds=4)
    groups = (
        np.random.default_rng(0).integers(40, size=n) if cov_type == "cluster" else np.arange(n)
    )
    results = model.fit(
        None, cov_type=cov_type, cov_kwds={"groups": groups} if cov_type == "cluster" else None
    )
    probit = sm.Probit(*stacked(y, x, model.thresholds)).fit(
        disp=0,
        tol=1e-12,
        cov_type="cluster",
        cov_kwds={"groups": np.tile(groups, 4), "use_correction": False},
    )
    factor = {"HC0": 1, "HC1": n / (n - 9), "cluster": 40 / 39 * (n - 1) / (n - 9)}[cov_type]
    assert_allclose(results.cov_params(), factor * probit.cov_params()[:5, :5], rtol=1e-6)
    test = results.linear_hypothesis("x4, x5")
    wald = probit.wald_test(np.eye(9)[3:5], scalar=True).statistic / factor
    assert test.table().statistic["wald_godambe"] == pytest.approx(wald, rel=1e-6)
    bread = np.linalg.inv(-probit.model.hessian(probit.params) / 4)[3:5, 3:5]
    ratios = np.linalg.eigvals(np.linalg.solve(bread, factor * probit.cov_params()[3:5, 3:5]))
    assert_allclose(test.weights, np.sort(ratios)[::-1], rtol=1e-6)
    assert_allclose(test.table().pvalue, test.pvalue, rtol=0.2)


@pytest.mark.parametrize(("within", "factor"), [(False, 1 + 7 / 8 * 3 / 37), (True, 1)])
def test_default_tests_allow_for_columns_that_are_constant_within_clusters(within, factor):
    groups, rng = np.arange(320) // 8, np.random.default_rng(0)
    x = rng.standard_normal((40, 3))[groups]
    if within:
        x[:, 0] = np.tile([-1, 1], 160)
    model = NonparametricBoxCox(x[:, 1] + rng.standard_normal(320), x, unpenalized=[0, 1, 2])
    default, plain = (
        model.fit(penalty, cov_type="cluster", cov_kwds={"groups": groups}).linear_hypothesis("x1")
        for penalty in ("scad", None)
    )
    assert_allclose(default.weights, factor * plain.weights, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:.*effective clusters")
def test_few_clusters_warn():
    model, kwds = NonparametricBoxCox(*draw()), {"groups": np.arange(200) % 3}
    with pytest.warns(nbcreg.InferenceWarning, match="only 3 clusters"):
        results = model.fit(None, cov_type="cluster", cov_kwds=kwds)
    with pytest.warns(nbcreg.InferenceWarning, match="as many rows as there are clusters"):
        assert np.isnan(results.linear_hypothesis("x1, x2, x3", method="wald_godambe").pvalue)


def test_every_form_of_c(wide):
    expected = wide.linear_hypothesis("x1 + x2 = 0, x3 = 2*x4 + 0.1")
    rows, target = np.array([[1.0, 1, 0, 0], [0, 0, 1, -2]]), [0, 0.1]
    names = ["x1", "x2", "x3", "x4"]
    tests = [
        wide.linear_hypothesis(["x1 = -x2", "(x3 - 0.1) / 2 == x4"]),
        wide.linear_hypothesis(["x1 + x2", "x3 - 2*x4"], target),
        wide.linear_hypothesis(pd.DataFrame(rows, columns=names).iloc[:, ::-1], target),
        wide.linear_hypothesis(np.pad(rows, [(0, 0), (0, 246)]), target),
        wide.linear_hypothesis((np.pad(rows, [(0, 0), (0, 246)]), target)),
        wide.linear_hypothesis(rows, target, columns=names),
        wide.linear_hypothesis(np.array([[1, 2], [3, -1]]) @ rows, [0.2, -0.1], columns=range(4)),
        wide.linear_hypothesis("x1 + x2 = 0, 2*x1 = -2*x2, x3 = 2*x4 + 0.1, 0 = 0"),
    ]
    for test in tests:
        assert test.df == 2
        assert_allclose(test.table(), expected.table(), rtol=1e-6)


def test_a_term_is_all_of_its_columns(frame):
    results = nbcreg.nbc("y ~ I(a**2) + b + C(g) + b:C(g)", frame).fit()
    by_term = results.linear_hypothesis("C(g)")
    assert by_term.df == 2
    chained = results.linear_hypothesis("C(g)[T.south] = C(g)[T.west] = 0")
    assert by_term.statistic == pytest.approx(chained.statistic)
    assert results.linear_hypothesis("C(g), C(g):b = 0, I(a**2) = b").df == 5


@given(
    st.lists(
        st.lists(
            st.tuples(
                st.sampled_from("+-"),
                st.sampled_from(["", "2*", "1e-1 * ", "-3*"]),
                st.integers(1, 12),
            ),
            min_size=1,
            max_size=5,
        ),
        min_size=1,
        max_size=3,
    )
)
def test_equations_are_read_as_patsy_reads_them(wide, equations):
    text = ", ".join(
        "".join(f" {s} {k}x{j}" for s, k, j in side) + " = (x20 + 3) / 2" for side in equations
    )
    expected = patsy.DesignInfo(wide.model.exog_names[:20]).linear_constraint(text)
    found = read_hypothesis(wide.model._dataset, text)
    matrix = np.zeros((len(equations), 20))
    matrix[:, found.columns] = found.matrix
    assert_allclose(matrix, expected.coefs, atol=1e-12)
    assert_allclose(found.target, expected.constants.ravel())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("x1 = 0, 2*x1 = 1",), "inconsistent"),
        (("xx12 = 0",), "'xx12'.*Did you mean 'x12'"),
        (("Intercept",), "cutpoints"),
        (("x1 * x2 = 0",), "not linear"),
        (("x1 = ",), "lacks a name"),
        (("x1 / 0",), "divides by zero"),
        (("x1 - x1",), "restricts no coefficient"),
        (("x1 = 0", 1), "Leave out t"),
        (("x1 = 1e999",), "NaN or inf"),
        (([[1, np.nan]], None, "lr", [0, 1]), "C holds NaN"),
        (([[1, 1]],), "columns="),
        (([[1, 1]], [0, 0], "lr", [0, 1]), "t has 2 values"),
        (([[1, 1]], None, "lr", [0, 0]), "twice"),
        (([[1]], None, "lr", [250]), "position 250"),
        (("x1", None, "walt"), "Did you mean 'wald'"),
        ((np.eye(250),), "too many"),
    ],
)
def test_bad_hypotheses(wide, arguments, message):
    with pytest.raises(ValueError, match=message):
        wide.linear_hypothesis(*arguments)


def test_methods_share_their_fits(wide, monkeypatch):
    calls, refit = [], pairs.refit
    wide.linear_hypothesis("x9")
    monkeypatch.setattr(pairs, "refit", lambda *a: calls.append(1) or refit(*a))
    for method in METHODS:
        wide.linear_hypothesis("x7 = x8", method=method).table()
    assert len(calls) == 2


def test_a_negative_likelihood_ratio_is_zero_with_a_warning():
    negative = 0
    for seed in range(15):
        results = NonparametricBoxCox(*draw(200, 250, [0] + [0.5] * 5, seed=seed)).fit(
            procedure="published"
        )
        wald = results.linear_hypothesis("x1", method="wald")
        if wald.null_fit.loss < wald.free_fit.loss:
            negative += 1
            with pytest.warns(nbcreg.InferenceWarning, match="negative.*selected other columns"):
                test = results.linear_hypothesis("x1")
            assert (test.statistic, test.pvalue) == (0, 1)
    assert negative


def test_the_published_null_fit_is_the_fit_without_the_column():
    y, x = draw(200, 100, (2, -2, 0, 1))
    test = NonparametricBoxCox(y, x).fit(procedure="published").linear_hypothesis("x50")
    without = NonparametricBoxCox(y, np.delete(x, 49, axis=1)).fit(procedure="published")
    assert_allclose(np.delete(test.null_fit.params, 49), without.params, atol=1e-7)


def test_default_test_is_the_unpenalized_test_on_its_controls():
    y, x = draw(200, 250, (0, 0, 0, 1, 1), rho=0.7)
    test = NonparametricBoxCox(y, x).fit().linear_hypothesis("x1")
    assert {"x2", "x4", "x5"} <= set(test.controls)
    assert "predict the tested: 'x2'" in " ".join(str(test.summary()).split())
    used = [0] + [int(name[1:]) - 1 for name in test.controls]
    plain = NonparametricBoxCox(y, x[:, used]).fit(penalty=None).linear_hypothesis("x1")
    assert test.statistic == pytest.approx(plain.statistic, rel=1e-6)
    assert_allclose(test.weights, plain.weights * 200 / (199 - len(used)))


@pytest.mark.parametrize("seed", range(5))
def test_predictors_are_those_of_a_scaled_lasso(seed):
    from sklearn.linear_model import Lasso

    y, x = draw(120, 150, [0], rho=0.9, seed=seed)
    x[:, 0] += 0.3 * x[:, 60:100:8].sum(axis=1)
    test = NonparametricBoxCox(y, x).fit(lam=10).linear_hypothesis("x1")
    z, sigma = stats.zscore(x), 1
    for _ in range(60):
        lasso = Lasso(sigma * np.sqrt(2 * np.log(150) / 119), tol=1e-10, max_iter=10**5).fit(
            z[:, 1:], z[:, 0]
        )
        sigma = np.std(z[:, 0] - lasso.predict(z[:, 1:]))
    assert test.controls == [f"x{j + 2}" for j in np.flatnonzero(lasso.coef_)]


def test_explained_directions_and_crowded_models_are_reported():
    y, x = draw(200, 30)
    x[:, 9] = x[:, 10] + x[:, 11] + 0.02 * x[:, 9]
    with pytest.warns(nbcreg.InferenceWarning, match="all but explained"):
        NonparametricBoxCox(y, x).fit().linear_hypothesis("x10")
    with pytest.warns(nbcreg.InferenceWarning, match="Too many controls"):
        NonparametricBoxCox(*draw(100, 60)).fit().linear_hypothesis(np.eye(60)[10:35])


def test_statsmodels_tests_use_the_same_fits(wide, frame):
    t_test = wide.t_test("x1 = 2, x9 = 0")
    for i, text in enumerate(["x1 = 2", "x9 = 0"]):
        test = wide.linear_hypothesis(text, method="wald")
        assert t_test.pvalue[i] == pytest.approx(test.pvalue)
        assert_allclose(t_test.conf_int()[i], test.conf_int()[0])
    assert "x9 = 0" in str(t_test)
    joint = wide.linear_hypothesis("x3, x9", method="wald_godambe")
    assert wide.wald_test("x3, x9").pvalue == pytest.approx(joint.pvalue)
    results = nbcreg.nbc("y ~ a + b + c + g", frame).fit()
    table = results.wald_test_terms().table
    assert table.df_constraint.to_dict() == {"g": 2, "a": 1, "b": 1, "c": 1}
    assert table.statistic["g"] == pytest.approx(results.wald_test("g").statistic)


def test_ratio_limits_are_where_the_wald_test_starts_to_reject():
    y, x = draw(300)
    results = NonparametricBoxCox(y, x).fit(penalty=None)
    ratio = results.ratio_conf_int("x2", "x1")
    glm = stacked_glm(y, x, results.model.thresholds, results.threshold_weights)
    assert ratio["ratio"] == pytest.approx(glm.params[1] / glm.params[0])
    for limit in ratio.iloc[1:]:
        assert results.linear_hypothesis(f"x2 = {limit}*x1", method="wald").pvalue == pytest.approx(
            0.05
        )
    with pytest.warns(nbcreg.InferenceWarning, match="unbounded"):
        assert results.ratio_conf_int("x1", "x5")["ci_upper"] == np.inf


def test_power_of_one_restriction_is_that_of_a_z_test(wide):
    z = 0.2 / wide.linear_hypothesis("x9").sd[0]
    analysis = wide.power("x9", 0.2)
    assert analysis.power == pytest.approx(
        stats.norm.sf(1.959964 - z) + stats.norm.sf(1.959964 + z), rel=1e-6
    )
    enough = analysis.required_nobs
    assert (
        wide.power("x9", 0.2, nobs=enough - 1).power
        < 0.8
        <= wide.power("x9", 0.2, nobs=enough).power
    )
    null = wide.power("x9, x20", 0)
    assert (null.power, null.required_nobs) == (pytest.approx(0.05), np.inf)
