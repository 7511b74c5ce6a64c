"""Selection among factors of many levels and among thousands of sparse columns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.estimation.design import NO_COLUMNS, make_design
from nbcreg.estimation.term_basis import FactorBasis
from nbcreg.selection.gram import Quadratic
from nbcreg.selection.shortlist import on_columns, shortlist

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")


def study(n_levels, spread=0.0, n=8000):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"d": rng.integers(2, size=n), "x": rng.normal(size=n)})
    data["k"] = np.arange(n) % n_levels
    effects = spread * rng.normal(size=n_levels)[data.k]
    return data.assign(y=np.exp((0.6 * data.d + data.x + effects + rng.normal(size=n)) / 2))


@pytest.mark.parametrize(("n_levels", "first"), [(5, 1), (30, 1), (30, 0)])
def test_a_factors_basis_is_orthonormal_and_its_probes_are_the_levels(n_levels, first):
    rng = np.random.default_rng(n_levels)
    indicators = 1.0 * (rng.integers(n_levels, size=(900, 1)) == np.arange(n_levels))
    design = make_design(indicators[:, first:], rng.random(900), NO_COLUMNS)
    basis = FactorBasis.of(design, np.arange(n_levels - first))
    store, center = basis.stored()
    values = store[:, :] - center
    assert_allclose(values.T * design.weights @ values, np.eye(n_levels - 1), atol=1e-12)
    z = design.standardized(basis.columns)
    left, right = (factor.matrix() for factor in basis.factors())
    assert_allclose(z @ left @ right, values, atol=1e-10)

    levels = make_design(np.roll(indicators, 1 - first, axis=1), design.weights, NO_COLUMNS)
    expected = levels.standardized(np.arange(n_levels))
    assert_allclose(z @ basis.level_weights(), expected, atol=1e-10)
    assert_allclose(basis.by_level(values.T).T, expected, atol=1e-10)


def test_ten_times_the_levels_take_under_fifteen_times_the_memory():
    def peak(n_levels):
        data = study(n_levels)
        tracemalloc.start()
        results = nbc("y ~ d + x + C(k)", data).fit()
        assert results.linear_hypothesis("d").pvalue < 1e-10
        assert results.discover().groups == [["x"], ["d"]]
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(3000) < min(15 * peak(300), 8 * 3000**2 / 4)


def test_a_factor_too_wide_for_the_path_is_selected_if_it_matters():
    data = study(320, spread=0.5, n=4000)
    model = nbc("y ~ d + x + C(k)", data)
    assert_allclose(model.fit().params, model.fit(penalty=None).params, atol=1e-7)


def test_the_quadratic_solver_finds_the_signals_among_thousands_of_sparse_columns():
    rng, n, p = np.random.default_rng(0), 3000, 1500
    x = sparse.csc_matrix((np.ones(40 * p), (rng.integers(n, size=40 * p), np.arange(40 * p) % p)))
    signals = np.arange(5, p, 150)
    y = np.exp(x @ np.isin(np.arange(p), signals) * 1.5 + rng.normal(size=n))
    stored, dense = (
        NonparametricBoxCox(y, columns, unpenalized=[700]).fit(solver="quadratic")
        for columns in (x, x.toarray())
    )
    assert len(shortlist(stored._fitted.problem)) < p / 20
    assert np.isin([*signals, 700], np.flatnonzero(stored.params)).all()
    assert_allclose(stored.params, dense.params, atol=1e-7)


@pytest.mark.slow
def test_among_a_thousand_levels_only_the_separated_one_has_no_standard_error():
    data = study(1100, n=11_000)
    data["y"] = np.where(data.k == 7, 1, np.arange(len(data)) // 1100 % 2)
    results = nbc("y ~ x + C(k)", data).fit(penalty=None)
    assert results.bse.index[results.bse.isna()].tolist() == ["C(k)[T.7]"]


def test_a_shortlist_leaves_the_number_of_candidates_that_sets_a_columns_cost():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 50))
    problem = NonparametricBoxCox(x[:, 0] + rng.normal(size=200), x).fit()._fitted.problem
    listed = on_columns(problem, np.arange(5))
    assert Quadratic(np.eye(5), np.zeros(5), 0.0).as_problem(listed, 1.0).n_candidates == 50
