import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from reference import METHODS, draw
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

from nbcreg import NonparametricBoxCox, PartialPenalizedOLS, nbc
from nbcreg.hypotheses import hypothesis_test


def bent(n=1500, slope=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.standard_normal((n, 6)), columns=["a", "b", "c", "e", "f", "d"])
    data["g"] = rng.choice(list("pqr"), n)
    shape = data.a**2 / 2 + 0.6 * data.b * data.c
    data["d"] += 0.7 * shape
    return data.assign(
        y=np.exp((slope * data.d + shape + 0.5 * (data.g == "q") + rng.standard_normal(n)) / 3)
    )


def squeezed(value):
    return " ".join(str(value).split())


@pytest.mark.parametrize("likelihood", ["composite", "full"])
@pytest.mark.filterwarnings("ignore:.*cut short by the range")
def test_bends_and_products_are_found_and_named(likelihood):
    data = bent(slope=0.3)
    results = nbc("y ~ .", data, unpenalized=["d"], likelihood=likelihood).fit(controls="flexible")
    assert results.params.index.tolist() == results.model.exog_names
    assert results.cov_params().shape == (8, 8) and results.cov_type == "HC3"
    assert abs(results.params["d"] - 0.3) < 2.5 * results.bse["d"]
    assert (results.linear_hypothesis("d = 0.3, e = 0").table().pvalue[METHODS] > 0.01).all()
    text = squeezed(results.summary())
    assert "have linear splines: a" in text and ("b with c" in text or "c with b" in text)
    curve = results.plot_control("a").axes[0].lines[0].get_xydata()
    assert np.std(curve[:, 1] - curve[:, 0] ** 2 / 2) < 0.12
    assert_allclose(results.predict(data[::-1]).sort_index(), results.fittedvalues)
    moved = [results.predict(data.assign(a=data.a + h), "mean") for h in (1e-4, -1e-4)]
    effect = results.get_margeff("a", replications=2).margeff["a"]
    assert effect == pytest.approx((moved[0] - moved[1]).mean() / 2e-4, abs=2e-3)
    assert results.model.fit(controls="flexible", cov_type="nonrobust").cov_type == "nonrobust"


def test_it_is_exactly_invariant_and_reproducible():
    data = bent(600)
    one, other = (
        nbc("y ~ .", own).fit(controls="flexible") for own in (data, data.assign(y=-1 / data.y))
    )
    assert_array_equal(one.params, other.params)
    pd.testing.assert_frame_equal(one.test_each(), other.test_each(n_jobs=2), check_exact=True)
    assert_allclose(
        one.test_each(["d", "a"]).pvalue, [one.linear_hypothesis(x).pvalue for x in "da"], rtol=1e-6
    )


def test_nothing_is_derived_from_a_tested_variable():
    results = nbc("y ~ . + I(a**3) + a:e", bent()).fit(controls="flexible")
    assert "bend(a)" in results.linear_hypothesis("d").controls
    for tested in ("a", "I(a ** 3)"):
        form = results.linear_hypothesis(tested)._fitted.dataset
        assert not {form.names[j] for j in form.expansion.inputs} & {"a", "I(a ** 3)", "a:e"}


def test_more_columns_than_rows():
    y, x = draw(300, 800, (0, 1), transformation="identity")
    x[:, 0] += abs(x[:, 500])
    test = (
        NonparametricBoxCox(y + 1.5 * abs(x[:, 500]), x)
        .fit(controls="flexible")
        .linear_hypothesis("x1")
    )
    assert "bend(x501)" in test.controls and test.pvalue > 0.01


def test_a_linear_test_says_when_its_form_decides(monkeypatch):
    model = nbc("y ~ .", bent(), unpenalized=["d"])
    test = model.fit().linear_hypothesis("d")
    assert test.pvalue < 1e-6 and "_flexible_pvalue" not in vars(test)
    assert "controls='flexible'" in squeezed(test) and test.form_sensitive
    flexible = model.fit(controls="flexible").linear_hypothesis("d")
    assert test._flexible_pvalue == pytest.approx(flexible.pvalue) and not flexible.form_sensitive
    plain = NonparametricBoxCox(*draw()).fit().linear_hypothesis("x1")
    assert not plain.form_sensitive and "flexible" not in str(plain)
    monkeypatch.setattr(hypothesis_test, "is_quick", lambda *_: False)
    assert "was not checked" in squeezed(model.fit().linear_hypothesis("d"))


@pytest.mark.parametrize(
    "options", [{"penalty": None}, {"procedure": "published"}, {"bias_correction": True}]
)
def test_every_linear_fit_can_be_checked(options):
    data = bent(800)
    assert nbc("y ~ .", data).fit(**options).linear_hypothesis("d", method="wald").form_sensitive


def test_hc3_is_statsmodels():
    y, x = draw(80, transformation="identity")
    theirs = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC3")
    assert_allclose(PartialPenalizedOLS(y, x).fit(None, cov_type="HC3").bse, theirs.bse[1:])


def test_a_regressor_gives_the_estimate_and_refuses_the_rest():
    data, learner = bent(slope=0.3), make_pipeline(PolynomialFeatures(2), LinearRegression())
    model = nbc("y ~ .", data, unpenalized=["d"])
    results = model.fit(controls=learner)
    assert abs(results.params["d"] - 0.3) < 2 * results.bse["d"] < 0.07
    assert_allclose(results.linear_hypothesis("d").conf_int()[0], results.conf_int().loc["d"])
    assert results.test_each().index.tolist() == ["d"] and "Pipeline" in str(results.summary())
    assert results.get_margeff("d", replications=2).margeff["d"] == pytest.approx(
        data.y.mean() / 10, rel=0.2
    )
    loaded = pickle.loads(pickle.dumps(results))
    assert loaded.linear_hypothesis("d = 0.3").pvalue == pytest.approx(
        results.linear_hypothesis("d = 0.3").pvalue
    )
    for call in (
        lambda: results.predict(data),
        results.get_margeff,
        lambda: results.linear_hypothesis("a"),
    ):
        with pytest.raises(ValueError, match="controls='flexible'"):
            call()
    for controls, message in [
        (LogisticRegression(), "classifier"),
        (LinearRegression, "such as"),
        ("flex", "Did you"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(controls=controls)
    with pytest.raises(ValueError, match="unpenalized="):
        nbc("y ~ .", data).fit(controls=learner)


class Spy(LinearRegression):
    """Refuses to predict a cluster that it was trained on."""

    def fit(self, x, y):
        self.seen_ = set(x.unit)
        return super().fit(x, y)

    def predict(self, x):
        assert self.seen_.isdisjoint(x.unit), "leak"
        return super().predict(x)


@pytest.mark.filterwarnings("ignore:groups='unit' is also")
def test_folds_are_seeded_and_keep_clusters_whole():
    model = nbc("y ~ unit + d + a", bent(400).assign(unit=np.arange(400) // 8), unpenalized=["d"])
    model.fit(controls=Spy(), cov_type="cluster", cov_kwds={"groups": "unit"})
    with pytest.raises(ValueError, match="leak"):
        model.fit(controls=Spy())
    trees = ExtraTreesRegressor(5)
    fits = [
        model.fit(controls=trees, folds=3, **options).params["d"]
        for options in ({}, {"n_jobs": 2}, {"seed": 1})
    ]
    assert fits[0] == fits[1] != fits[2] and trees.random_state is None
