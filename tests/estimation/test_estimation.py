import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import (
    assert_same_fit,
    draw,
    k_and_v,
    loss_and_gradient,
    mills,
    penalty_slope,
    stacked_glm,
)
from scipy import optimize
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

import nbcreg
from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design, paper_hypotheses


def test_classes_are_statsmodels_classes():
    model = NonparametricBoxCox(*draw())
    assert isinstance(model, LikelihoodModel)
    assert isinstance(model.fit(), LikelihoodModelResults)


@pytest.mark.parametrize(
    ("respond", "options"),
    [
        (np.asarray, {}),
        (np.floor, {}),
        (np.asarray, {"thresholds": 45}),
        (np.asarray, {"thresholds": [0.5, 3, 1], "threshold_weights": [1, 5, 2]}),
    ],
)
def test_unpenalized_fit_is_the_stacked_probit(respond, options):
    y, x = draw(n=517)
    model = NonparametricBoxCox(respond(y), x * [1, 10, 0.1, 1, 1] + 3, **options)
    results = model.fit(penalty=None)
    glm = stacked_glm(model.endog, model.exog, model.thresholds, model.threshold_weights)
    assert_allclose(np.append(results.params, results.cutpoints), glm.params, atol=1e-7)
    assert results.llf == pytest.approx(
        -517 * loss_and_gradient(model, results.params, results.cutpoints)[0]
    )


def test_one_threshold_is_statsmodels_probit():
    y, x = draw()
    results = NonparametricBoxCox(y > 1, x).fit(penalty=None)
    probit = sm.Probit(y > 1, np.column_stack([x, -np.ones(len(y))])).fit(disp=0, tol=1e-12)
    assert_allclose(np.append(results.params, results.cutpoints), probit.params, atol=1e-8)
    assert results.llf == pytest.approx(probit.llf)


def test_covariance_is_the_papers_sandwich():
    y, x = draw()
    model = NonparametricBoxCox(y, x, thresholds=5, threshold_weights=[3, 1, 1, 2, 2])
    results = model.fit(penalty=None)
    k, v = k_and_v(x, (x @ results.params)[:, None] - results.cutpoints, model.threshold_weights)
    expected = np.linalg.inv(k) @ v @ np.linalg.inv(k) / len(y)
    assert_allclose(results.cov_params(), expected[:5, :5], rtol=1e-8)


def test_v_is_the_simulated_variance_of_the_score():
    rng, (y, x) = np.random.default_rng(1), draw(n=100, p=3)
    model = NonparametricBoxCox(y, x, thresholds=4)
    results = model.fit(penalty=None)
    eta = (x @ results.params)[:, None] - results.cutpoints
    sign = np.sign(eta + rng.standard_normal((20000, 100, 1)))
    by_threshold = np.where(sign > 0, mills(eta), -mills(-eta)) / 4
    standard = (x - x.mean(axis=0)) / x.std(axis=0)
    scores = np.hstack([by_threshold.sum(axis=2) @ standard, -by_threshold.sum(axis=1)]) / 10
    k = k_and_v(standard, eta, model.threshold_weights)[0]
    scores = scores[:, :3] - scores[:, 3:] @ np.linalg.solve(k[3:, 3:], k[3:, :3])
    variance = results._fitted.problem.information(results._fitted.fit).model_variance
    scale = np.sqrt(np.outer(variance.diagonal(), variance.diagonal()))
    assert_allclose(np.cov(scores.T) / scale, variance / scale, atol=0.035)


def assert_optimal(model, fit, penalty, free=(), rows=None):
    scale = model.exog.std(axis=0)
    _, gradient, cut_gradient = loss_and_gradient(model, fit.params, fit.cutpoints)
    gradient, slopes = gradient / scale, fit.params * scale
    weights = penalty_slope(penalty, np.abs(slopes), fit.lam)
    weights[list(free)] = 0
    if rows is not None:
        normals = (rows / scale[free]).T
        gradient[free] -= normals @ np.linalg.lstsq(normals, gradient[free], rcond=None)[0]
    violation = np.where(
        slopes == 0, np.abs(gradient) - weights, np.abs(gradient + weights * np.sign(slopes))
    )
    assert max(violation.max(), np.abs(cut_gradient).max()) < 1e-6


@settings(max_examples=40)
@given(
    penalty=st.sampled_from(["scad", "mcp", "lasso"]),
    lam=st.sampled_from([None, 0.12, 0.07]),
    rho=st.sampled_from([0, 0.5, 0.98]),
    seed=st.integers(0, 1000),
)
@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
def test_penalized_fits_meet_their_optimality_conditions(penalty, lam, rho, seed):
    y, x = draw(150, 200, (1, -1, 0.5, 0, 0, 0.7), rho, seed)
    model = NonparametricBoxCox(y, x * np.linspace(0.5, 20, 200) + 5, unpenalized=[9])
    results = model.fit(penalty, "published", lam=lam)
    assert_optimal(model, results, penalty, [9])
    rows, target = np.array([[1.0, 1, 0], [0, 2, -1]]), [0.1, -3]
    test = results.linear_hypothesis(rows, target, "wald", columns=[0, 1, 3])
    assert_optimal(model, test.free_fit, penalty, [0, 1, 3, 9])
    assert_optimal(model, test.null_fit, penalty, [0, 1, 3, 9], np.pad(rows, [(0, 0), (0, 1)]))
    assert_allclose(rows @ test.null_fit.params[[0, 1, 3]], target, atol=1e-8)


@pytest.mark.parametrize(
    ("penalty", "rho", "name"), [("lasso", 0.5, "iii"), ("scad", 0.5, "i"), ("scad", 0.8, "iv")]
)
def test_the_two_solvers_agree(penalty, rho, name):
    model = NonparametricBoxCox(*paper_design(200, 250, rho, 0.2)(np.random.default_rng(5)))
    lam = [0.2, 0.1, 0.05] if penalty == "lasso" else None
    fast, paper = (model.fit(penalty, "published", lam=lam, solver=s) for s in ("fast", "paper"))
    assert_allclose(fast.params, paper.params, atol=1e-6)
    tables = [
        results.linear_hypothesis(paper_hypotheses()[name]).table() for results in (fast, paper)
    ]
    assert_allclose(*tables, rtol=1e-5)


@settings(max_examples=20)
@given(procedure=st.sampled_from(["double", "published"]), seed=st.integers(0, 1000))
def test_invariance(procedure, seed):
    rng, (y, x) = np.random.default_rng(seed), draw(150, 180, (2, -2, 1), seed=seed)
    units = 10 ** rng.uniform(-8, 12, 180) * rng.choice([-1, 1], 180)
    order = rng.permutation(150)
    plain = NonparametricBoxCox(y, x).fit(procedure=procedure)
    moved = (x + rng.uniform(-1e3, 1e3, 180)) * units
    changed = NonparametricBoxCox(np.cbrt(np.log(y))[order], moved[order]).fit(procedure=procedure)
    assert_allclose(changed.params * units, plain.params, rtol=1e-6)
    assert_allclose(changed.bse * np.abs(units), plain.bse, rtol=1e-6)
    rows = np.array([[1.0, 1, 0], [1, -1, 1]])
    expected = plain.linear_hypothesis(rows, [0, 4], "score", [0, 1, 3])
    found = changed.linear_hypothesis(rows * units[[0, 1, 3]], [0, 4], "score", [0, 1, 3])
    assert found.pvalue == pytest.approx(expected.pvalue, rel=1e-5)


def test_thresholds_are_order_statistics():
    y, x = draw(n=101)
    assert_array_equal(NonparametricBoxCox(y, x).thresholds, np.sort(y)[5:100:5])
    assert_array_equal(
        NonparametricBoxCox(y[:10], x[:10], thresholds=3).thresholds, np.sort(y[:10])[[3, 5, 7]]
    )


def test_tied_thresholds_merge_and_leave_the_minimum():
    y = np.repeat([0, 1, 2, 7], [50, 20, 20, 11])
    model = NonparametricBoxCox(y, draw(n=101)[1])
    assert_array_equal(model.thresholds, [1, 2, 7])
    assert_allclose(model.threshold_weights, np.array([13, 4, 2]) / 19)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(nbcreg.ConvergenceWarning, match="maxiter"):
        results = NonparametricBoxCox(*draw()).fit(penalty=None, maxiter=1)
    assert not results.converged
    assert "did not converge" in str(results.summary())


def test_optimal_weights_minimize_the_trace():
    y, x = draw(400, 3)
    x = x / x.std(axis=0)
    equal = NonparametricBoxCox(y, x, thresholds=5).fit(penalty=None)
    eta = (x @ equal.params)[:, None] - equal.cutpoints

    def trace(logs):
        k, v = k_and_v(x, eta, np.exp(logs))
        return np.trace((np.linalg.inv(k) @ v @ np.linalg.inv(k))[:3, :3])

    best = np.exp(optimize.minimize(trace, np.zeros(5)).x)
    optimal = NonparametricBoxCox(y, x, 5, "optimal").fit(penalty=None)
    assert_allclose(optimal.threshold_weights, best / best.sum(), atol=2e-3)
    assert_same_fit(
        optimal, NonparametricBoxCox(y, x, 5, optimal.threshold_weights).fit(penalty=None)
    )
