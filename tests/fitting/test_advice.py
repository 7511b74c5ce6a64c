"""No message about a fit recommends a call that the same fit would refuse."""

import numpy as np
import pandas as pd
import pytest
from cases import firms
from sklearn.linear_model import Ridge

from nbcreg import InferenceWarning, PartialPenalizedOLS, nbc
from nbcreg.fitting.advice import would_accept


def text(results):
    return " ".join(str(results.summary()).split())


def heteroscedastic():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 1500))
    y = x + np.exp(x / 2) * noise
    grade = pd.qcut(y, 8, labels=list("abcdefgh"))
    return pd.DataFrame({"x": x, "y": y, "capped": np.minimum(y, 3), "seen": y < 3, "grade": grade})


def test_a_rejected_model_recommends_treatment_effects_only_where_they_exist():
    data = heteroscedastic()
    censored = text(nbc("capped ~ x", data, status="seen").fit(None))
    assert "reject the model" in censored and "treatment_effect" not in censored
    ordinal = nbc("grade ~ x", data).fit(None)
    assert "treatment_effect() with which='cdf'" in text(ordinal)
    assert ordinal.treatment_effect("x", which="cdf", y="d").params["x"] < 0


def test_flexible_controls_are_not_told_to_drop_the_penalty():
    with pytest.warns(InferenceWarning, match="name them in unpenalized=\\.$"):
        nbc("y ~ a | unit", firms()).fit(controls="flexible")


def test_columns_that_a_regressor_fitted_are_not_recommended_for_testing():
    results = nbc("y ~ x + z + a + b", firms(), unpenalized=["x"]).fit(controls=Ridge(), folds=3)
    assert "test_each" not in text(results) and "linear_hypothesis" not in text(results)


def test_absorbing_is_recommended_only_to_a_fit_that_can_absorb():
    model = nbc("y ~ x + z", firms())
    assert would_accept(model.fit()._fitted, "absorb=")
    assert not would_accept(model.fit(criterion="cv")._fitted, "absorb=")
    linear = PartialPenalizedOLS.from_formula("y ~ x + z", firms()).fit()
    assert not would_accept(linear._fitted, "absorb=")
