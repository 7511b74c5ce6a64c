import pickle
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.miscmodels.ordinal_model import OrderedModel

import nbcreg
from nbcreg import InferenceWarning, NonparametricBoxCox, nbc
from nbcreg.prediction import folds


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    data["f"], data["site"], data["w"] = (
        rng.choice(list("pqr"), n),
        np.arange(n) // 5,
        1 + np.arange(n) % 3,
    )
    data["y"] = np.exp((data.a + 0.5 * data.b**2 + (data.f == "q") + rng.normal(size=n)) / 2)
    return data.assign(visits=np.floor(data.y))


DATA, NEW = sample(300), sample(3000, seed=1)


def conformal(results, new=NEW, alpha=0.1):
    return results.get_prediction(new, method="conformal").conf_int(alpha=alpha)


@pytest.mark.parametrize("response", ["y", "visits"])
def test_the_limits_are_order_statistics_of_separate_fits(response):
    formula, new = f"{response} ~ a + b + f", NEW[:40]
    results = nbc(formula, DATA, likelihood="full").fit()
    fold_of_row = np.random.default_rng(0).permutation(300) % 10
    proposals = []
    for fold in range(10):
        held = DATA[fold_of_row == fold]
        fit = nbc(formula, DATA[fold_of_row != fold], likelihood="full").fit()
        fitted = fit._fitted
        g = fitted.transformation.continued(0.0 if response == "y" else None, np.inf)
        residuals = fitted.on_latent_scale(g.forward(held[response])) - fit.predict(held, "linear")
        latent = fit.predict(new, "linear").to_numpy()[:, None] + residuals.to_numpy()
        proposals.append(g.inverse(latent - fitted.index_origin(fitted.fit)))
    expected = np.sort(np.hstack(proposals), axis=1)[:, [14, -15]]
    assert_allclose(conformal(results, new), expected, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({"weights": "w"}, {}),
        ({"freq_weights": "w"}, {}),
        ({"offset": "c"}, {}),
        ({"link": "logit"}, {"penalty": None}),
        ({"threshold_weights": "optimal", "unpenalized": ["c"]}, {"solver": "quadratic"}),
        ({}, {"controls": "flexible"}),
        ({}, {"procedure": "published", "folds": 5}),
        ({}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}),
    ],
)
def test_intervals_cover_under_each_option_although_the_model_is_wrong(model, fit):
    low, high = conformal(nbc("y ~ a + b + c + f", DATA, **model).fit(**fit)).T
    assert 0.86 < np.mean((low <= NEW.y) & (NEW.y <= high)) < 0.95


def test_folds_keep_clusters_whole_and_are_computed_once(monkeypatch):
    results = nbc("y ~ a + b", DATA).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    assert (
        pd.Series(folds._assign_folds(results._fitted.problem)).groupby(DATA.site).nunique() == 1
    ).all()
    narrow = conformal(results, alpha=0.5)
    monkeypatch.setattr(folds, "_fit_fold", None)
    wide = conformal(results)
    assert (wide[:, 0] <= narrow[:, 0]).all() and (narrow[:, 1] <= wide[:, 1]).all()


def test_workers_pickles_and_missing_values_change_nothing_else():
    results = nbc("y ~ a + b", DATA).fit()
    new = NEW[:20].assign(a=NEW.a[:20].mask(NEW.index[:20] == 3))
    prediction = results.get_prediction(new, method="conformal")
    again = pickle.loads(pickle.dumps(results)).get_prediction(new, method="conformal", n_jobs=2)
    for other in (again, pickle.loads(pickle.dumps(prediction))):
        assert_allclose(other.summary_frame(), prediction.summary_frame(), rtol=1e-9)
    assert_array_equal(np.isnan(prediction.conf_int()).any(axis=1), new.a.isna())


def test_too_few_rows_for_a_level_give_an_unbounded_interval():
    with pytest.warns(InferenceWarning, match="at least 399 rows"):
        limits = conformal(nbc("y ~ a", DATA).fit(), alpha=0.005)
    assert (limits == [-np.inf, np.inf]).all()


@pytest.mark.parametrize(
    ("model", "fit", "name"),
    [
        ({"absorb": "f"}, {}, "absorb"),
        ({"scale": "c"}, {}, "scale"),
        ({"status": DATA.c < 1}, {}, "censored"),
        ({}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "HAC"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(model, fit, name):
    with pytest.raises(ValueError, match=f"conformal.*{name}"):
        conformal(nbc("y ~ a + b", DATA, **model).fit(**fit))


@pytest.mark.filterwarnings("ignore:.*cut short by the range")
def test_the_default_warns_after_a_wide_selection():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 300))
    results = NonparametricBoxCox(np.exp(x[:, :3].sum(axis=1) + rng.normal(size=100)), x).fit()
    with pytest.warns(InferenceWarning, match="too short.*conformal"):
        results.get_prediction(x).conf_int()


def test_category_probabilities_are_statsmodels():
    data = DATA.assign(grade=pd.qcut(DATA.y, 4, labels=["poor", "fair", "good", "top"]))
    ours = nbc("grade ~ a + b", data, likelihood="full").fit(None).predict(NEW, "prob")
    peer = OrderedModel(data.grade, data[["a", "b"]]).fit(method="newton", disp=0)
    assert list(ours.columns) == ["poor", "fair", "good", "top"]
    assert_allclose(ours, peer.predict(NEW[["a", "b"]]), atol=1e-6)


def test_probabilities_of_counts_add_up_to_the_distribution_function():
    results = nbc("visits ~ a + b", DATA).fit()
    probabilities = results.predict(NEW, "prob")
    cdf = results.predict(NEW, "cdf", y=list(probabilities.columns))
    assert_allclose(probabilities.cumsum(axis=1), cdf, atol=1e-12)
    assert_allclose(probabilities.sum(axis=1), 1)
    with pytest.raises(ValueError, match="300 distinct values"):
        nbc("y ~ a", DATA).fit().predict(NEW, "prob")


@pytest.mark.slow
def test_importing_the_package_does_not_import_scikit_learn():
    code = f"import sys, {nbcreg.__name__}; sys.exit('sklearn' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def clustered(rng, n_clusters, size):
    site = np.repeat(np.arange(n_clusters), size)
    a, noise = rng.normal(size=(2, len(site)))
    return pd.DataFrame(
        {"site": site, "a": a, "y": a + 2 * rng.normal(size=n_clusters)[site] + noise}
    )


def test_clusters_are_the_units_that_a_level_needs():
    data = clustered(np.random.default_rng(0), 4, 50)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The fit has its own warning of few clusters.
        results = nbc("y ~ a", data).fit(cov_type="cluster", cov_kwds={"groups": "site"})
    with pytest.warns(InferenceWarning, match="39 clusters.*in effect 4.*at least 0.4,"):
        assert np.isinf(conformal(results, data[:2], 0.05)).all()
    assert np.isfinite(conformal(results, data[:2], 0.4)).all()
    with pytest.warns(InferenceWarning, match="4 clusters.*too short for rows of a new cluster"):
        results.get_prediction({"a": 0}).conf_int(alpha=0.5)


def test_with_clusters_of_one_row_the_limits_are_those_of_rows():
    results = nbc("y ~ a + b", DATA).fit(None)
    groups = {"groups": np.arange(300)}
    as_clusters = nbc("y ~ a + b", DATA).fit(None, cov_type="cluster", cov_kwds=groups)
    for alpha in (0.1, 2 / 301):
        assert_allclose(
            conformal(as_clusters, NEW[:20], alpha), conformal(results, NEW[:20], alpha)
        )


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_table_of_counts_has_the_intervals_of_its_rows(alpha):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.integers(0, 3, 5000)})
    rows["y"] = rng.poisson(1 + rows.a)
    table = rows.value_counts().rename("n").reset_index()
    new = pd.DataFrame({"a": [0, 1, 2]})
    of_table = conformal(nbc("y ~ a", table, freq_weights="n").fit(), new, alpha)
    assert_array_equal(of_table, conformal(nbc("y ~ a", rows).fit(), new, alpha))


@pytest.mark.filterwarnings("ignore:With so many columns")
def test_forty_rows_give_limits_beyond_their_range_that_keep_the_response_s_sign():
    rng, shares = np.random.default_rng(0), []
    for _ in range(20):
        x = rng.normal(size=(440, 2))
        y = np.exp(x.sum(axis=1) + rng.normal(size=440))
        low, high = conformal(NonparametricBoxCox(y[:40], x[:40]).fit(None), x[40:], 0.05).T
        assert 0 <= low.min() < y[:40].min() and y[:40].max() < high.max() < np.inf
        shares.append(np.mean((low <= y[40:]) & (y[40:] <= high)))
    assert 0.93 < np.mean(shares) < 0.98
