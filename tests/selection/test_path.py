import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import assert_same_fit, draw
from scipy import stats

from nbcreg import NonparametricBoxCox
from nbcreg.selection.tuning import assign_folds
from nbcreg.simulation import paper_design


@pytest.mark.parametrize(
    ("criterion", "cost"), [("gic", np.log(np.log(200)) * np.log(250)), ("bic", np.log(200))]
)
def test_path_and_criterion(criterion, cost):
    model = NonparametricBoxCox(*paper_design()(np.random.default_rng(0)))
    results = model.fit(procedure="published", criterion=criterion)
    path = results.path
    assert_allclose(path.criterion, 200 * path.loss + cost * path.n_selected)
    assert path.lam[path.chosen].item() == results.lam == path.lam[path.criterion.idxmin()]
    assert results.selected == ["x1", "x2"]
    assert_allclose(results.path_params.loc[results.lam, ["x1", "x2"]], results.params[:2])
    assert np.isnan(results.bse[2:]).all()
    assert_same_fit(model.fit(procedure="published", lam=results.lam), results)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("shape", [(200, 250), (1500, 20)])
def test_the_early_stop_loses_nothing(seed, shape):
    model = NonparametricBoxCox(*draw(*shape, (1, 0.8, 0, -1, 0.3), seed=seed))
    early = model.fit(procedure="published")
    whole = model.fit(procedure="published", lam=early.path.lam[0] * np.geomspace(1, 0.05, 50))
    assert early.selected == whole.selected


def test_a_grid_is_fitted_in_full():
    grid = np.geomspace(0.3, 0.01, 50)
    assert_allclose(NonparametricBoxCox(*draw(200, 250)).fit("lasso", lam=grid).path.lam, grid)


def test_default_fit_adds_predictors_and_refits():
    y, x = draw(300, 100, (0.5, 0, 0, 0, 1), rho=0.7)
    results = NonparametricBoxCox(y, x, unpenalized=["x1"]).fit()
    assert {"x1", "x2", "x5"} <= set(results.selected)
    kept = results.params != 0
    refitted = NonparametricBoxCox(y, x[:, kept]).fit(penalty=None)
    assert_allclose(results.params[kept], refitted.params, rtol=1e-7)
    assert_allclose(results.bse[kept], refitted.bse, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_cross_validation_loss_is_that_of_held_out_rows():
    y, x = draw(200, 30)
    model = NonparametricBoxCox(y, x)
    results = model.fit(criterion="cv", lam=[10, 1e-6], folds=4, seed=3)
    fold, total = assign_folds(results._fitted.problem), 0
    for k in range(4):
        trained = NonparametricBoxCox(y[fold != k], x[fold != k], model.thresholds).fit(
            penalty=None
        )
        chances = stats.norm.cdf((x[fold == k] @ trained.params)[:, None] - trained.cutpoints)
        total += np.mean(((y[fold == k, None] >= model.thresholds) - chances) ** 2) / 4
    assert results.path.criterion[1] == pytest.approx(total, rel=1e-4)


def test_cross_validation_is_seeded_and_keeps_clusters_whole():
    model, groups = NonparametricBoxCox(*draw(200, 60, (1, -1, 1))), np.arange(200) % 40
    first, again, other = (model.fit(criterion="cv", seed=seed) for seed in (1, 1, 2))
    assert first.path.equals(again.path)
    assert not first.path.criterion.equals(other.path.criterion)
    assert {"x1", "x2", "x3"} <= set(first.selected)
    results = model.fit(criterion="cv", cov_type="cluster", cov_kwds={"groups": groups})
    fold = assign_folds(results._fitted.problem)
    assert all(len(set(fold[groups == g])) == 1 for g in range(40))
