"""Labels that only resemble dates, and arguments at the limits of what numbers can hold."""

import numpy as np
import pytest
from cases import frame

from nbcreg import nbc
from nbcreg.sklearn import BoxCoxRegressor

DATA = frame()
RESULTS = nbc("y ~ a + b", DATA).fit()


def with_labels(labels):
    return nbc("y ~ a + period", DATA.assign(period=np.resize(labels, len(DATA))))


@pytest.mark.parametrize(
    "labels",
    [
        ["1960-64", "1965-69", "1970-74"],
        ["2000-04", "2005-09", "2010-14"],
        ["2001-02", "2002-03", "2003-04"],
        ["18 bis 24", "25 bis 34", "35 bis 44"],
    ],
)
def test_ranges_are_a_factor(labels):
    assert with_labels(labels).exog_names[:2] == [f"period[T.{label}]" for label in labels[1:]]


@pytest.mark.parametrize(
    "labels", [["2001-02", "2001-03", "2002-03"], ["1 Jan 2020", "1 FEB 2020", "3 mar 2020"]]
)
def test_dates_are_still_refused(labels):
    with pytest.raises(ValueError, match="holds dates"):
        with_labels(labels)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("freq_weights", lambda: nbc("y ~ a", DATA, freq_weights=np.full(len(DATA), 1e18))),
        ("folds", lambda: RESULTS.model.fit(criterion="cv", folds=10**30)),
        ("maxiter", lambda: RESULTS.model.fit(maxiter=10**30)),
        ("nobs", lambda: RESULTS.power("a", 0.1, nobs=[100, 200])),
        ("alpha", lambda: RESULTS.linear_hypothesis("a").summary(alpha=None)),
    ],
)
def test_a_bad_argument_is_refused_by_name(name, call):
    with pytest.raises(ValueError, match=name):
        call()


def test_the_regressor_takes_weights_too_large_to_count_as_sampling_weights():
    x = DATA[["a", "b"]]
    regressor = BoxCoxRegressor().fit(x, DATA.y, sample_weight=np.full(len(x), 1e18))
    assert regressor.coef_ == pytest.approx(RESULTS.params.to_numpy())


def test_a_tiny_level_gives_an_unbounded_conformal_interval():
    prediction = RESULTS.get_prediction(DATA[:1], method="conformal")
    with pytest.warns(UserWarning, match="unbounded"):
        assert np.isinf(prediction.conf_int(alpha=1e-320)).all()


@pytest.mark.parametrize("cov_type", ["robust", {"CRV1": "g"}])
def test_another_package_s_covariance_is_refused_under_the_name_that_was_given(cov_type):
    with pytest.raises(TypeError, match=r"^cov_type=.* Use cov_type='HC1'"):
        RESULTS.model.fit(cov_type=cov_type)
