"""Both sides of every size at which the code changes its route. docs/architecture.md lists them.

Three devices change a size and leave the answer alone. Frequency weights stand for repeated rows.
Constant columns widen a design and add no candidate. Moving one row to a value of its own adds a
distinct value and hardly any information. Where none serves, each side is compared with a peer.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from reference import draw, loss_and_gradient
from scipy import stats

from nbcreg import NonparametricBoxCox, PartialPenalizedOLS, nbc
from nbcreg.covariance import cr2
from nbcreg.formula import evaluator

# Constant columns, repeated rows and crowded models draw warnings, which other files test.
pytestmark = pytest.mark.filterwarnings(
    "ignore::nbcreg.DataWarning", "ignore::nbcreg.InferenceWarning"
)


def lower_limit(monkeypatch, module, limit, new_limit):
    """Replace the module's one constant that equals `limit`."""
    (name,) = (k for k, v in vars(module).items() if k.isupper() and np.array_equal(v, limit))
    monkeypatch.setattr(module, name, new_limit)


def counts_adding_to(total, n_rows):
    return total // n_rows + (np.arange(n_rows) < total % n_rows)


def padded(x, n_columns):
    return np.hstack([x, np.ones((len(x), n_columns - x.shape[1]))])


# Rows


def numbers_reported(results, new):
    test, effect = results.linear_hypothesis("x4"), results.get_margeff("x1")
    return np.concatenate(
        [
            results.params,
            results.bse[:3],
            test.table().statistic,
            results.test_each().statistic,
            [results.test_constant_slopes().statistic],
            np.ravel(results.get_prediction(new).summary_frame()),
            np.ravel([effect.params, effect.bse]),
        ]
    )


COMPOSITE, FULL, OPTIMAL = {}, {"likelihood": "full"}, {"threshold_weights": "optimal"}
# The last number of rows on the first route, and a model that has both routes.
ROW_LIMITS = {
    "one block of the kernels": (256, COMPOSITE),
    "one block of the full likelihood": (256, FULL),
    "no lower bound on the path's loss, under 50 rows a column": (299, COMPOSITE),
    "one span of a few correlations": (2048, COMPOSITE),
    "all of test_each in one batch": (33_333, COMPOSITE),
    "one chunk of the thresholds' scores": (8192, OPTIMAL),
    "derivatives are cached": (12_483, COMPOSITE),
    "one slab of rows": (16_383, COMPOSITE),
    "one run of sums in the correlations": (16_384, FULL),
    "fewer than eight slabs": (65_535, COMPOSITE),
    "the path runs on the rows": (49_999, FULL),
}


@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.parametrize("route", ROW_LIMITS)
def test_repeated_rows_agree_with_frequency_weights(route, beyond):
    limit, options = ROW_LIMITS[route]
    y, x = draw(125, 6, (1, -1, 1))
    counts = counts_adding_to(limit + beyond, len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    weighted = NonparametricBoxCox(y, x, freq_weights=counts, **options).fit(cov_type="HC0")
    repeated = NonparametricBoxCox(y[rows], x[rows], **options).fit(cov_type="HC0")
    assert repeated.selected == weighted.selected
    assert_allclose(
        numbers_reported(repeated, x[:3]), numbers_reported(weighted, x[:3]), rtol=2e-5, atol=1e-9
    )


@pytest.mark.parametrize("model", [{"absorb": "unit"}, {"scale": "x1"}, {"status": "seen"}])
def test_tall_data_get_the_exact_fit_of_the_true_columns(model):
    """From 50,000 rows, the full likelihood selects on its quadratic approximation."""
    y, x = draw(50_000, 4, (0.5, -0.1))
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"])
    data = data.assign(y=np.ceil(3 * np.log(y)).clip(-6, 6), unit=data.index % 50)
    data["seen"] = data.y < 6
    selected = nbc("y ~ x1 + x2 + x3 + x4", data, **model).fit()
    exact = nbc("y ~ x1 + x2", data, **model).fit(penalty=None)
    assert selected.selected == ["x1", "x2"]
    assert_allclose(selected.params[:2], exact.params, rtol=1e-6)
    assert_allclose(selected.bse[:2], exact.bse, rtol=1e-6)


@pytest.mark.parametrize("n_rows", [20_000, 20_001])
def test_the_path_is_optimal_with_and_without_the_low_precision_screen(n_rows):
    """The screen serves designs of more than 2**17 entries and at most 20,000 rows."""
    model = NonparametricBoxCox(*draw(n_rows, 8, (1, -0.5, 0.05)))
    results = model.fit("lasso", "published", lam=0.01)
    gradient = loss_and_gradient(model, results.params, results.cutpoints)[1] / model.exog.std(0)
    active = results.params != 0
    assert 0 < active.sum() < 8
    assert_allclose(gradient[active], -0.01 * np.sign(results.params[active]), atol=1e-8)
    assert (np.abs(gradient[~active]) < 0.01).all()


@pytest.mark.parametrize("n_rows", [79, 80])
def test_the_quadratic_solver_needs_two_rows_a_column(n_rows):
    y, x = draw(n_rows, 3, (1.5, -1.5))
    model = NonparametricBoxCox(y, padded(x, 40))
    assert_allclose(model.fit(solver="quadratic").params, model.fit().params, rtol=1e-6)


@pytest.mark.parametrize(("n_rows", "n_columns"), [(7999, 101), (8000, 101), (900, 65), (900, 66)])
def test_flexible_controls_find_an_interaction_in_a_sample_of_rows_or_columns(n_rows, n_columns):
    """The screen skips rows from 800,000 entries, and pairs at most 64 of the controls."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n_rows, n_columns))
    confounder = x[:, 1] * x[:, 2] + x[:, 1] + x[:, 2]
    x[:, 0] += 0.5 * confounder
    y = 0.5 * confounder + rng.standard_normal(n_rows)
    results = NonparametricBoxCox(y, x, unpenalized=[0]).fit(controls="flexible")
    assert abs(results.tvalues[0]) < 3  # Without the interaction it exceeds 6.


def test_a_stateful_transform_learns_from_scaled_down_frequencies(monkeypatch):
    y, x = draw(100, 1, (1,))
    data = pd.DataFrame({"y": y, "x": x[:, 0], "count": 100 * (1 + np.arange(100) % 3)})

    def slope():
        return nbc("y ~ standardize(x)", data, freq_weights="count").fit(penalty=None).params

    expected = slope()
    lower_limit(monkeypatch, evaluator, 5_000_000, 2000)
    assert_allclose(slope(), expected, rtol=0.01)


@pytest.mark.parametrize("n_rows", [2000, 2001])
def test_a_thinned_quantile_plot_keeps_the_extremes(n_rows):
    results = NonparametricBoxCox(*draw(n_rows)).fit()
    points = results.plot_qq().axes[0].lines[0].get_ydata()
    plt.close("all")
    assert len(points) <= 2000
    assert_allclose(points[[0, -1]], [results.resid.min(), results.resid.max()])


# Columns


@pytest.mark.parametrize("likelihood", ["composite", "full"])
@pytest.mark.parametrize("n_columns", [2, 3, 4, 5, 16, 17, 24, 25, 31, 32, 33, 64, 65])
def test_a_binary_fit_of_any_width_is_statsmodels_probit(n_columns, likelihood):
    """The kernels work in tiles of 4, 16, 32 and 64, and update the Hessian by BFGS from 32."""
    y, x = draw(900, n_columns, (0.5, -0.5))
    y = (y > 1) * 1.0
    results = NonparametricBoxCox(y, x, likelihood=likelihood).fit(None, cov_type="HC0")
    peer = sm.Probit(y, sm.add_constant(x)).fit(disp=False, cov_type="HC0")
    assert_allclose(results.params, peer.params[1:], atol=1e-7)
    assert_allclose(results.bse, peer.bse[1:], rtol=1e-6)


@pytest.mark.parametrize("n_columns", [5, 6, 52, 53])
def test_the_gradient_vanishes_however_the_hessian_is_kept(n_columns):
    """With 19 thresholds it is recomputed up to 5 columns, reused up to 52, and then updated."""
    model = NonparametricBoxCox(*draw(600, n_columns))
    results = model.fit(penalty=None)
    gradients = loss_and_gradient(model, results.params, results.cutpoints)[1:]
    assert_allclose(np.concatenate(gradients), 0, atol=1e-8)


@pytest.mark.parametrize(("n_dummies", "n_ones"), [(9, 100), (10, 100), (10, 101), (40, 30)])
def test_sparse_columns_give_statsmodels_probit(n_dummies, n_ones):
    """A column is sparse if at most a sixth of it differs. Ten such get their own products."""
    rng = np.random.default_rng(0)
    dummies = np.zeros((600, n_dummies))
    for column in dummies.T:
        column[rng.choice(np.arange(16, 600), n_ones, replace=False)] = 1
    x = np.column_stack([rng.standard_normal(600), dummies])
    y = (0.5 * x[:, 0] + rng.standard_normal(600) > 0) * 1.0
    results = NonparametricBoxCox(y, x).fit(None, cov_type="HC0")
    peer = sm.Probit(y, sm.add_constant(x)).fit(disp=False, cov_type="HC0")
    assert_allclose(results.params, peer.params[1:], atol=1e-7)
    assert_allclose(results.bse, peer.bse[1:], rtol=1e-6)


@pytest.mark.parametrize("n_columns", [159, 160, 256, 257, 1000, 1001, 2048, 2049])
@pytest.mark.parametrize("n_true", [3, 30])
def test_constant_columns_change_nothing(n_true, n_columns):
    """Correlations are kept for all columns, or computed as needed, by these sizes.

    They are kept for a model of over 24 columns, and a sixth of at most 1000. test_each keeps them
    when it tests over a quarter of at most 2048. The low-precision screen starts at 512 by 257.
    """
    y, x = draw(512, 40, np.resize([0.5, 0.4, -0.5], n_true), rho=0.3)
    narrow, wide = (NonparametricBoxCox(y, z).fit() for z in (x, padded(x, n_columns)))
    assert wide.selected == narrow.selected and (len(wide.selected) > 24) == (n_true > 24)
    assert_allclose(wide.params[:40], narrow.params, rtol=1e-6)
    expected = narrow.test_each().statistic
    assert_allclose(wide.test_each(list(range(40))).statistic, expected, rtol=1e-4, atol=1e-8)
    assert_allclose(wide.test_each().statistic[:40], expected, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("n_columns", [1000, 1001])
def test_the_quadratic_solver_takes_at_most_1000_columns(n_columns):
    y, x = draw(2002, 10)
    results = NonparametricBoxCox(y, padded(x, n_columns)).fit(solver="quadratic")
    assert_allclose(results.params[:10], NonparametricBoxCox(y, x).fit().params, rtol=1e-6)


@pytest.mark.parametrize("n_columns", [100, 101])
def test_the_bound_on_the_loss_does_not_end_a_path_too_soon(n_columns):
    """Up to 100 columns, the loss of the model with all columns tells when the path may stop."""
    model = NonparametricBoxCox(*draw(5050, n_columns, (1, -0.5, 0.2)))
    early = model.fit(procedure="published")
    whole = model.fit(procedure="published", lam=early.path.lam[0] * np.geomspace(1, 0.05, 50))
    assert early.selected == whole.selected


@pytest.mark.parametrize("n_covariates", [64, 65])
def test_a_treatment_effect_agrees_with_least_squares_among_many_covariates(n_covariates):
    """Up to 64 covariates join the regression adjustment even if they are not selected."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((1500, n_covariates))).add_prefix("z")
    data["d"] = rng.integers(2, size=1500)
    data["y"] = 0.5 * data.d + data.z0 + rng.standard_normal(1500)
    effect = nbc("y ~ .", data).fit().treatment_effect("d")
    peer = sm.OLS(data.y, sm.add_constant(data[["d", "z0"]])).fit()
    assert effect.params.item() == pytest.approx(peer.params["d"], abs=0.4 * peer.bse["d"])
    assert effect.bse.item() == pytest.approx(peer.bse["d"], rel=0.05)


@pytest.mark.parametrize(("n_dropped", "n_rows_shown"), [(20, 21), (21, 1)])
def test_the_summary_tests_up_to_20_dropped_columns(n_dropped, n_rows_shown):
    y, x = draw(400, 1 + n_dropped, (1,))
    data = pd.DataFrame(x).add_prefix("x")
    results = nbc("y ~ " + " + ".join(data), data.assign(y=y)).fit()
    assert results.selected == ["x0"]
    assert len(results.tidy()) == n_rows_shown


def test_a_hypothesis_has_the_same_test_after_64_others_have_displaced_its_fits():
    results = NonparametricBoxCox(*draw()).fit()
    first = results.linear_hypothesis("x1 = 1").pvalue
    for value in np.linspace(0.5, 0.9, 65):
        results.linear_hypothesis(f"x1 = {value}")
    assert results.linear_hypothesis("x1 = 1").pvalue == pytest.approx(first, rel=1e-9)


# Levels


@pytest.mark.parametrize("n_levels", [31, 32])
def test_an_unpenalized_factor_of_over_30_columns_is_left_out_of_the_summary(n_levels):
    y, x = draw(900, 1, (1,))
    data = pd.DataFrame({"y": y, "x": x[:, 0], "g": np.arange(900) % n_levels})
    results = nbc("y ~ x + C(g)", data, unpenalized=["x", "C(g)"]).fit()
    assert_allclose(results.params, results.model.fit(penalty=None).params, atol=1e-7)
    assert ("C(g)[T.5]" in str(results.summary())) == (n_levels == 31)


@pytest.mark.parametrize("n_firms", [39, 40])
@pytest.mark.parametrize("linked_in_a_chain", [False, True])
def test_absorbed_effects_equal_dummies_with_either_preconditioner(n_firms, linked_in_a_chain):
    """Two factors of 40 levels or more, linked in a long chain, are solved on a spanning tree."""
    rng, n = np.random.default_rng(0), 16 * (n_firms + 10)
    worker = np.arange(n) // 16
    step = np.arange(n) % 2 if linked_in_a_chain else rng.integers(n_firms, size=n)
    firm = np.minimum(worker + step, n_firms - 1) if linked_in_a_chain else step
    data = pd.DataFrame({"worker": worker, "firm": firm, "x": rng.standard_normal(n)})
    data["y"] = data.x + 0.01 * worker + rng.standard_normal(n)
    absorbed = nbc("y ~ x | worker + firm", data).fit(None, bias_correction=False)
    dummies = nbc("y ~ x + C(worker) + C(firm)", data, likelihood="full").fit(None)
    assert absorbed.params["x"] == pytest.approx(dummies.params["x"], rel=1e-6)
    assert absorbed.llf == pytest.approx(dummies.llf, rel=1e-9)


def test_the_bias_correction_is_continuous_where_it_starts_to_simulate():
    """With ties, the analytic factor is checked from 2 parameters for every 100 rows."""
    y, x = draw(1001, 1, (1,))
    data = pd.DataFrame({"y": np.digitize(y, [0.5, 2]), "x": x[:, 0], "g": np.arange(1001) % 20})
    fewer, more = (nbc("y ~ x | g", rows).fit(None) for rows in (data[:-1], data))
    assert more.params["x"] == pytest.approx(fewer.params["x"], abs=0.3 * fewer.bse["x"])


# Clusters


def bell_mccaffrey(y, x, groups):
    """Return the CR2 standard error of the first slope and its degrees of freedom, by the book."""
    x = np.column_stack([x, np.ones(len(y))])
    contrast = np.linalg.pinv(x)[0]
    annihilator = np.eye(len(y)) - x @ np.linalg.pinv(x)
    vectors = []
    for group in np.unique(groups):
        rows = groups == group
        values, basis = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        vectors.append(annihilator[:, rows] @ (basis / np.sqrt(values)) @ basis.T @ contrast[rows])
    gram = np.array(vectors) @ np.array(vectors).T
    return np.linalg.norm(np.array(vectors) @ y), np.trace(gram) ** 2 / (gram**2).sum()


@pytest.mark.parametrize("n_clusters", [11, 12, 13, 40])
def test_cr2_with_fewer_and_more_clusters_than_parameters(n_clusters):
    y, x = draw(240, 11, (0.1,), transformation=lambda latent: latent)
    groups = np.arange(240) % n_clusters
    results = PartialPenalizedOLS(y, x).fit(None, cov_type="CR2", cov_kwds={"groups": groups})
    standard_error, df = bell_mccaffrey(y, x, groups)
    assert results.bse[0] == pytest.approx(standard_error)
    assert results.pvalues[0] == pytest.approx(2 * stats.t.sf(abs(results.tvalues[0]), df))


@pytest.mark.parametrize(("most_pairs", "tolerance"), [(4e7, 1e-8), (1e5, 0.02)])
def test_cr2_joint_tests_agree_by_columns_by_rows_and_by_a_sample_of_clusters(
    monkeypatch, most_pairs, tolerance
):
    """The routes change at 1000 parameters times restrictions, and at 4e7 pairs of rows."""
    model = NonparametricBoxCox(*draw(600, 6))

    def pvalue():
        results = model.fit(None, cov_type="CR2", cov_kwds={"groups": np.arange(600) % 60})
        return results.wald_test("x4 = 0, x5 = 0, x6 = 0").pvalue

    expected = pvalue()
    lower_limit(monkeypatch, cr2, 1000, 1)
    lower_limit(monkeypatch, cr2, 4e7, most_pairs)
    assert pvalue() == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("n_restrictions", [2, 3])
def test_two_way_joint_tests_agree_with_the_chi_squared_when_clusters_are_many(n_restrictions):
    """From three restrictions the reference is Hotelling's, which tends to the same limit."""
    y, x = draw(4000, 5, (1,))
    groups = np.random.default_rng(0).integers(400, size=(4000, 2))
    results = NonparametricBoxCox(y, x).fit(None, cov_type="cluster", cov_kwds={"groups": groups})
    tested = slice(1, 1 + n_restrictions)
    slopes = results.params[tested]
    statistic = slopes @ np.linalg.solve(results.cov_params()[tested, tested], slopes)
    expected = stats.chi2.sf(statistic, n_restrictions)
    assert results.wald_test(np.eye(5)[tested]).pvalue == pytest.approx(expected, abs=0.01)


# Distinct values of the response


@pytest.mark.parametrize(
    ("n_values", "n_rows", "model", "options"),
    [
        pytest.param(2, 900, FULL, {}, id="a binary response"),
        pytest.param(2, 900, {"absorb": "unit"}, {}, id="a binary panel"),
        pytest.param(20, 900, COMPOSITE, {}, id="a threshold at every value"),
        pytest.param(20, 900, FULL, {"criterion": "cv"}, id="folds merge no values"),
        pytest.param(20, 900, {"absorb": "unit", "link": "logit"}, {}, id="a coarse simulation"),
        pytest.param(100, 900, {"absorb": "unit", "link": "logit"}, {}, id="simulated in full"),
        pytest.param(1000, 2000, FULL, {}, id="no start from least squares"),
        pytest.param(20_000, 20_100, {"absorb": "unit"}, {}, id="values are not binned"),
    ],
)
def test_one_more_distinct_value_changes_little(n_values, n_rows, model, options):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.standard_normal(n_rows), "unit": np.arange(n_rows) % 60})
    ranks = stats.rankdata(0.7 * data.x + rng.standard_normal(n_rows)).astype(int) - 1
    coarse = (ranks * n_values // n_rows).astype(float)
    # Of the rows that share the highest tied value, the smallest moves half a step down.
    highest_tie = coarse == np.flatnonzero(np.bincount(coarse.astype(int)) > 1)[-1]
    finer = coarse - 0.5 * (ranks == ranks[highest_tie].min())
    assert (len(set(coarse)), len(set(finer))) == (n_values, n_values + 1)
    first, second = (
        nbc("y ~ x", data.assign(y=y), **model).fit(**options) for y in (coarse, finer)
    )
    # The bias of a binary panel has a formula. With a third value it is simulated, with some noise.
    slack = 2.5 if n_values == 2 and "absorb" in model else 1
    assert second.params["x"] == pytest.approx(first.params["x"], abs=0.2 * slack * first.bse["x"])
    assert second.bse["x"] == pytest.approx(first.bse["x"], rel=0.02 * slack)
    change = second.predict(which="mean") - first.predict(which="mean")
    assert change.abs().mean() < 0.01 * coarse.std()


@pytest.mark.parametrize("spread", [1, 30, 3000])
def test_a_mean_is_the_sum_of_its_probabilities_however_long_the_index(spread):
    """A long table of means is convolved by FFT, and beyond 2**16 nodes it is made coarser."""
    rng = np.random.default_rng(0)
    offset, x = spread * rng.uniform(-2, 2, 1000), rng.standard_normal((1000, 1))
    y = (stats.rankdata(offset + x[:, 0] + rng.standard_normal(1000)) - 1) // 2
    results = NonparametricBoxCox(y, x, offset=offset).fit(penalty=None)
    survival = 1 - results.predict(which="cdf", y=list(range(500)))
    assert_allclose(results.predict(which="mean"), survival.sum(axis=1), atol=0.01)
