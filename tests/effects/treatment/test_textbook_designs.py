"""Each textbook design is recognized, and its effect agrees with least squares."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import nbcreg
from shared.textbook import CASES, DESIGNS, EVENT_STUDIES

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")


def fit_both(name, effect):
    study = DESIGNS[name](np.random.default_rng(1)).with_effect(effect)
    terms, _, absorbed = study.formula.partition(" | ")
    dummies = "".join(f" + C({factor})" for factor in absorbed.split(" + ") if factor)
    peer = smf.ols(terms + dummies, study.data).fit()
    return nbcreg.nbc(study.formula, study.data).fit(**study.covariance), peer


@pytest.mark.parametrize("effect", [0, 1])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_treatment_effect_agrees_with_least_squares(name, effect):
    results, peer = fit_both(name, effect)
    ours = results.treatment_effect("d", design="additive" if CASES[name] == "declared" else "auto")
    assert ours.least_squares.loc["d", "Estimate"] == pytest.approx(peer.params["d"], abs=1e-6)
    tolerance = (0.5 if CASES[name] == "overlap" else 1e-4) * ours.bse["d"]
    assert ours.params["d"] == pytest.approx(peer.params["d"], abs=tolerance)
    assert ours.design == CASES[name].replace("declared", "additive")


def test_dummies_made_by_hand_are_warned_of_since_selection_breaks_them_up():
    study = DESIGNS["difference_with_own_dummies"](np.random.default_rng(1))
    with pytest.warns(nbcreg.InferenceWarning, match="one factor"):
        nbcreg.nbc(study.formula, study.data).fit(**study.covariance)


@pytest.mark.parametrize("name", DESIGNS)
def test_the_models_own_verbs_agree_with_least_squares(name):
    results, peer = fit_both(name, 1)
    margin = results.get_margeff("d", dummy=True)
    assert abs(margin.params["d"] - peer.params["d"]) < margin.bse["d"]
    assert results.linear_hypothesis("d = 0").pvalue < 0.01
    if name in EVENT_STUDIES:
        average = results.event_study("d", "year").average
        assert abs(average.params["d"] - peer.params["d"]) < average.bse["d"]


@pytest.mark.parametrize(
    ("name", "running"), [("discontinuity", "x"), ("interrupted_series", "month")]
)
def test_a_discontinuity_is_refused_by_its_running_variable(name, running):
    with pytest.raises(ValueError, match=f"'{running}' determine 'd'"):
        fit_both(name, 1)[0].treatment_effect("d")
