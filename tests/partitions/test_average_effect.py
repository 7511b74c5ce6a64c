"""The effect of a 0/1 treatment on Dask data."""

import pickle

import numpy as np
import pandas as pd
import pytest
from split_data import FORMULA, split, study

import nbcreg


@pytest.mark.parametrize(
    ("formula", "model", "fit", "on"),
    [
        (FORMULA, {}, {}, "all"),
        ("y ~ d * a + b", {"weights": "w"}, {}, "treated"),
        ("y ~ arm + a", {"freq_weights": "times"}, {"use_t": True}, "all"),
        ("y ~ C(d) * b + a", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}, "all"),
        ("y ~ d", {}, {}, "all"),
        ("y ~ d + a + b", {"offset": "a"}, {}, "all"),
    ],
)
def test_the_effect_is_that_of_the_unpenalized_fit_in_memory(formula, model, fit, on):
    data = study().assign(arm=lambda data: np.where(data.d, "new", "control"))
    variable = "arm" if "arm" in formula else "d"
    ours, in_memory = (
        nbcreg.nbc(formula, rows, **model).fit(None, **fit).treatment_effect(variable, on=on)
        for rows in (split(data, 2), data)
    )
    assert ours.params.index.equals(in_memory.params.index)
    assert abs((ours.params - in_memory.params) / in_memory.bse).item() < 1e-4
    # In memory the leverage that the model's prediction adds is approximate, and here it is exact.
    np.testing.assert_allclose(ours.bse, in_memory.bse, 0.05)
    assert (ours.design, ours.estimand) == (in_memory.design, in_memory.estimand)
    pd.testing.assert_frame_equal(ours.overlap, in_memory.overlap, rtol=1e-5)
    assert str(pickle.loads(pickle.dumps(ours)).summary()) == str(ours.summary())


def test_an_offset_that_is_no_control_is_refused_since_it_may_confound():
    results = nbcreg.nbc("y ~ d + b", split(study(400)), offset="a").fit(None)
    with pytest.raises(ValueError, match="offset that is not also a column"):
        results.treatment_effect("d")


@pytest.mark.parametrize("fit", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}])
def test_a_variance_that_a_few_extreme_responses_make_is_warned_of_as_in_memory(fit):
    data = study(600)
    data.loc[data.index[data.d == 1][:2], "y"] = 500
    for rows in (split(data, 2), data):
        results = nbcreg.nbc("y ~ d", rows, freq_weights="times").fit(None, **fit)
        with pytest.warns(nbcreg.InferenceWarning) as caught:
            results.treatment_effect("d")
        times = data.times[data.y == 500].sum()
        assert any(f"carry the estimate of 'd': about {times}." in str(w.message) for w in caught)


def test_without_controls_it_is_the_difference_in_means_with_welchs_error():
    data = study()
    effect = nbcreg.nbc("y ~ d", split(data)).fit().treatment_effect("d")
    arms = data.groupby("d").y
    np.testing.assert_allclose(effect.params, arms.mean().diff().iloc[1])
    np.testing.assert_allclose(effect.bse, np.sqrt((arms.var() / arms.size()).sum()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"d": lambda data: 1 * (data.a > 0)}, "determine 'd'"),
        ({"d": lambda data: data.d * (data.g != "s")}, r"'g\[T.s\]' never vary in one arm"),
        ({"d": lambda data: data.d * (data.g != "p")}, "in some rows determine 'd'"),
        ({"noise": lambda data: data.d * data.b}, "'noise' never vary in one arm"),
        ({"d": lambda data: data.times}, "not a 0/1 treatment"),
        ({"d": lambda data: data.d * data.w.clip(upper=1)}, "not a 0/1 treatment"),
    ],
)
def test_an_effect_without_overlap_or_without_arms_is_refused(change, message):
    results = nbcreg.nbc(FORMULA, split(study(1500).assign(**change), 1)).fit(None)
    with pytest.raises(ValueError, match=f"{message}.* not available for Dask data"):
        results.treatment_effect("d")


def test_a_treatment_that_a_curve_determines_is_refused_although_no_probit_sees_it():
    data = study().assign(d=lambda data: 1 * (data.a.abs() > 1))
    model = nbcreg.nbc("y ~ d + a", split(data, 1))
    with pytest.raises(ValueError, match="the controls determine 'd'.* not available for Dask"):
        model.fit().treatment_effect("d")
    in_memory = nbcreg.nbc("y ~ d + a", data).fit(None).treatment_effect("d")
    np.testing.assert_allclose(model.fit(None).treatment_effect("d").params, in_memory.params, 1e-3)


def test_poor_overlap_is_warned_of():
    data = study().assign(d=lambda data: 1 * (2 * data.a + data.noise > 0))
    with pytest.warns(nbcreg.InferenceWarning, match="Overlap is poor"):
        nbcreg.nbc("y ~ d + a", split(data, 1)).fit().treatment_effect("d")
