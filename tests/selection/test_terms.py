import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import draw, loss_and_gradient, panel, penalty_slope

import nbcreg
from nbcreg import NonparametricBoxCox, nbc
from nbcreg.estimation.design import NO_COLUMNS, make_design
from nbcreg.estimation.term_basis import TermBasis
from nbcreg.selection.path import PathSolver


def survey(seed, n=500):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["d", "a", "b", "c", "e"])
    data["g"], data["h"] = rng.choice(list("pqrst"), n), rng.choice(list("uvwxyz"), n)
    data["d"] += 0.5 * (data.h == "u") + 0.4 * data.c
    latent = (
        0.3 * data.a * data.b
        + 0.5 * (data.g == "p")
        + 0.25 * data.a * (data.g == "q")
        + 0.3 * np.sin(2 * data.e)
    )
    return data.assign(y=np.exp(latent + rng.standard_normal(n)))


@pytest.mark.filterwarnings("ignore:The tested direction")
@settings(max_examples=20)
@given(
    seed=st.integers(0, 1000),
    coding=st.sampled_from(["Sum", "Helmert", "Poly", "Treatment(3)"]),
    likelihood=st.sampled_from(["composite", "full"]),
    penalty=st.sampled_from(["scad", "lasso"]),
)
def test_nothing_depends_on_codings_or_origins(seed, coding, likelihood, penalty):
    def answers(data, coding):
        g, h = f"C(g, {coding})", f"C(h, {coding})"
        model = nbc(
            f"y ~ d + a*b + c + a*{g} + {h} + bs(e, df=5)",
            data,
            likelihood=likelihood,
            unpenalized=["d"],
        )
        results = model.fit(penalty)
        return [
            *results.predict(data),
            *(results.linear_hypothesis(C).pvalue for C in ("d", h, f"a:{g}", "a:b")),
        ]

    data = survey(seed)
    assert_allclose(
        answers(data.assign(a=data.a + 30, b=data.b - 7), coding),
        answers(data, "Treatment"),
        rtol=1e-5,
    )


def test_terms_enter_whole_with_their_margins():
    results = nbc("y ~ d + a*b + c + g + h", survey(1, 2000)).fit()
    assert set(results.selected) == {"a", "b", "a:b", *(f"g[T.{k}]" for k in "qrst")}
    assert results.linear_hypothesis("d").controls == ["g", "h", "a", "b", "a:b", "c"]
    assert "h" in results.linear_hypothesis("h[T.v]").controls
    each = results.test_each(["d", "h[T.v]", "a:b"])
    assert_allclose(
        each.pvalue, [results.linear_hypothesis(C).pvalue for C in each.index], rtol=1e-5
    )
    with pytest.warns(nbcreg.InferenceWarning, match="select='terms'"):
        by_columns = results.model.fit(select="columns", lam=0.08)
    assert "a:b" in by_columns.selected and "b" not in by_columns.selected


@pytest.mark.parametrize("penalty", ["scad", "mcp", "lasso"])
def test_the_group_penalty_meets_its_optimality_conditions(penalty):
    model = nbc("y ~ d + a*b + a*g + h + bs(e, df=5)", survey(2))
    problem = model.fit(penalty)._fitted.problem
    terms, runs = problem.terms, problem.terms.penalty_groups(9.0, False)
    tracer = PathSolver(
        replace(problem, design=terms.basis(), terms=None, penalty_groups=runs),
        np.empty(0, np.intp),
        None,
    )
    lam = 0.3 * tracer.grid[0]
    (fit,) = tracer.follow(np.array([lam]))
    slopes = fit.slopes_of(np.arange(len(runs.widths)))
    on_basis = SimpleNamespace(
        exog=terms.basis().standardized(np.arange(terms.starts[-1])),
        **{k: getattr(model, k) for k in ("endog", "thresholds", "threshold_weights")},
    )
    gradient, active = loss_and_gradient(on_basis, slopes, fit.cutpoints)[1], []
    for own in np.split(np.arange(len(slopes)), terms.starts[1:-1]):
        size = np.linalg.norm(slopes[own])
        weight = penalty_slope(penalty, np.array(size), lam * runs.rates[own[0]])
        if size:
            assert_allclose(-gradient[own], weight * slopes[own] / size, atol=1e-6)
            active.append(len(own))
        else:
            assert np.linalg.norm(gradient[own]) <= weight + 1e-6
    assert max(active) > 1 and len(active) < terms.count


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_default_fit_keeps_control_of_unit_effects():
    results = nbc("y ~ x + C(unit)", panel(100, 6, slope=0), unpenalized=["x"]).fit(
        cov_type="cluster", cov_kwds={"groups": "unit"}
    )
    test = results.linear_hypothesis("x")
    assert test.pvalue > 0.01 and test.controls == ["C(unit)"]
    assert "C(unit)[T.5]" not in str(results.summary())


def test_size_holds_when_the_reference_level_is_the_one_that_differs():
    rejected = 0
    for seed in range(40):
        rng = np.random.default_rng(seed)
        site = rng.choice(20, 600, p=[0.1] + [0.9 / 19] * 19)
        x, latent = (site == 0) + rng.standard_normal((2, 600))
        results = nbc(
            "y ~ x + C(site)", {"site": site, "x": x, "y": latent}, unpenalized=["x"]
        ).fit()
        rejected += results.linear_hypothesis("x").pvalue < 0.05
    assert rejected <= 5


def test_dummies_in_an_array_are_recognized():
    data = panel(100, 6, slope=0)
    x = np.column_stack([data.x, pd.get_dummies(data.unit, drop_first=True)])
    with pytest.warns(nbcreg.InferenceWarning, match="dummies of one factor"):
        NonparametricBoxCox(data.y, x, unpenalized=[0]).fit()
    assert not NonparametricBoxCox(draw(600)[0], x).fit().selected


@pytest.mark.parametrize("drop_first", [True, False])
def test_tests_control_for_all_the_dummies_of_a_neglected_factor(drop_first):
    data = panel(100, 6, slope=0)
    x = np.column_stack([data.x, pd.get_dummies(data.unit, drop_first=drop_first)])
    with pytest.warns(nbcreg.InferenceWarning, match="dummies of one factor"):
        selected = NonparametricBoxCox(data.y, x).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nbcreg.NbcregWarning)
        expected = NonparametricBoxCox(data.y, x).fit(penalty=None).linear_hypothesis("x1")
        test = selected.linear_hypothesis("x1")
    assert test.statistic == pytest.approx(expected.statistic, rel=1e-4)


def test_the_full_likelihood_sheds_chance_columns():
    sizes = [
        len(
            NonparametricBoxCox(*draw(200, 250, [0.8, -0.8] * 5, seed=seed), likelihood="full")
            .fit()
            .selected
        )
        for seed in range(8)
    ]
    assert sizes == pytest.approx([10] * 8, abs=2)


@pytest.mark.parametrize("coding", [np.eye(7)[:, 1:], np.eye(7), np.vander(np.arange(7), 7)[:, :6]])
def test_a_factor_has_a_sparse_orthonormal_basis_in_any_coding(coding):
    rng = np.random.default_rng(0)
    level = rng.choice(7, 900, p=[0.4, 0.2, 0.1, 0.02, 0.1, 0.1, 0.08])
    design = make_design(np.asfortranarray(coding[level], float), rng.random(900), NO_COLUMNS)
    basis = TermBasis.of(design, np.arange(coding.shape[1]), NO_COLUMNS)
    values = basis.values()
    assert_allclose(values, design.standardized(basis.columns) @ basis.weights, atol=1e-6)
    assert_allclose(values.T * design.weights @ values, np.eye(6), atol=1e-12)
    assert all(len(np.unique(column[level != 3])) == 2 for column in values.T)
