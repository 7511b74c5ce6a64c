import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from nbcreg import DataWarning, InferenceWarning, nbc
from nbcreg.effects.event_study.solved_effects import SolvedEffects


def staggered(g=np.exp, units=200, drift=0.0):
    """Cohorts adopt in years 3 and 5, or never. The effect grows, and `gain` is its true size."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(8 * units), 8)
    start = np.resize([3, 5, 99], units)[unit]
    data = pd.DataFrame({"unit": unit, "year": 2000 + year, "since": year - start})
    data["d"], data["x"] = 1 * (data.since >= 0), rng.standard_normal(len(data))
    index = rng.standard_normal(units)[unit] + (start < 99) * (1 + drift * year) + year / 4
    index = (index + data.x / 2 + rng.standard_normal(len(data))) / 3
    data["y"] = g(index + 0.1 * data.d * (1 + data.since))
    return data.assign(gain=data.y - g(index))


def study(data, formula="y ~ d + x | unit + year", model=(), **options):
    return nbc(formula, data, **dict(model)).fit(None).event_study("d", "year", **options)


def test_a_linear_panel_agrees_with_imputation_by_least_squares():
    data = staggered(lambda index: index)
    untreated = smf.ols("y ~ x + C(unit) + C(year)", data[data.d == 0]).fit()
    gaps = (data.y - untreated.predict(data))[data.d == 1]
    events = study(data)
    assert abs(events.average.params.item() - gaps.mean()) < 0.15 * events.average.bse.item()
    expected = gaps.groupby(data.since).mean()
    assert (abs(events.params.loc[0:] - expected) < 0.25 * events.bse.loc[0:]).all()


@pytest.mark.parametrize("kept", [1.0, 0.85])
@pytest.mark.parametrize("g", [np.exp, lambda index: np.maximum(index - 0.3, 0)])
def test_the_effects_are_in_the_responses_units(g, kept):
    data = staggered(g).sample(frac=kept, random_state=0)
    events, treated = study(data), data[data.d == 1]
    assert abs(events.average.params.item() - treated.gain.mean()) < 2.5 * events.average.bse.item()
    truth = treated.groupby("since").gain.mean()
    assert (abs(events.params.loc[0:] - truth) < 3 * events.bse.loc[0:]).all()
    assert events.pretrend_test.pvalue > 0.05


@pytest.mark.filterwarnings("ignore:The effect depends on the response")
def test_a_relative_effect_is_a_share_of_the_untreated_mean():
    data = staggered()
    effect, share = (study(data, relative=r).average.params.item() for r in (False, True))
    assert_allclose(share, effect / (data.y[data.d == 1].mean() - effect))


def test_weights_count_as_repeated_units():
    data = staggered(units=60).assign(w=lambda d: 1 + d.unit % 2)
    twice = pd.concat([data, data[data.w == 2].assign(unit=lambda d: d.unit + 100)])
    weighted = study(data, model={"weights": "w"})
    assert_allclose(weighted.params.loc[0:], study(twice).params.loc[0:], atol=0.01)


@pytest.mark.filterwarnings("ignore:The effect depends on the response")
def test_diverging_trends_fail_the_placebo_test():
    assert study(staggered(drift=0.3)).pretrend_test.pvalue < 1e-3


def test_units_that_are_always_treated_are_counted_and_left_out():
    data = staggered(units=60)
    extra = data[data.unit < 4].assign(unit=lambda d: d.unit + 100, d=1)
    events = study(pd.concat([data, extra], ignore_index=True))
    assert "always treated" in " ".join(str(events).split())
    assert_allclose(events.params, study(data).params, atol=0.02)


def test_a_treatment_that_switches_off_is_refused():
    data = staggered(units=30)
    data.loc[7, "d"] = 0
    with pytest.raises(ValueError, match="switch"):
        study(data)


def test_the_plot_has_time_across():
    events = study(staggered(units=60))
    left, right = events.plot().axes[0].get_xlim()
    assert left < events.params.index.min() < 0 < events.params.index.max() < right


@pytest.mark.parametrize("verb", ["get_margeff", "treatment_effect"])
def test_other_effects_point_to_it(verb):
    results = nbc("y ~ d + x | unit + year", staggered(units=60)).fit(None)
    with pytest.warns(InferenceWarning, match="event_study"):
        getattr(results, verb)("d")


@pytest.mark.filterwarnings("ignore:Units adopt")
def test_a_fast_growing_effect_does_not_leak_into_the_untreated_outcomes():
    data = staggered(units=600).query("since > -90")
    data = data.assign(untreated=data.y - data.gain)
    data["y"] = data.untreated * np.exp(0.4 * data.d * (1 + data.since))
    compared = data.query("d == 1 and year < 2005")
    average = study(data).average
    assert (
        abs(average.params["d"] - (compared.y - compared.untreated).mean()) < 2 * average.bse["d"]
    )


def test_units_that_are_always_treated_do_not_move_the_estimates():
    data = staggered()
    always = data[data.unit < 40].assign(
        unit=lambda rows: rows.unit + 1000, d=1, y=lambda rows: rows.y**3
    )
    assert_allclose(
        study(pd.concat([data, always], ignore_index=True)).tidy(), study(data).tidy(), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*missing")
def test_adoption_is_dated_by_the_treatment_where_the_response_is_missing():
    data = staggered(lambda index: index).eval("y = y + 3 * d * since")
    data["y"] = data.y.mask(data.year == 2005)
    with pytest.warns(DataWarning, match="No row has a response at the times 2005"):
        events = study(data)
    assert_allclose(events.params.loc[0:1], [0.1, 3.2], atol=0.15)


@pytest.mark.parametrize("trends", ["model", "ranks"])
@pytest.mark.parametrize("moves_with", ["0", "x", "unit + year"])
def test_a_control_that_moves_only_in_treated_rows_is_set_aside(moves_with, trends):
    data = staggered(lambda index: index, units=60).assign(dose=lambda d: d.d * (1 + d.index % 3))
    data = data.eval(f"z = dose + {moves_with}").eval("y = y + dose / 4")
    with pytest.warns(InferenceWarning, match="does not control for 'z'"):
        events = study(data, "y ~ d + x + z | unit + year", trends=trends)
    assert_allclose(events.tidy(), study(data, trends=trends).tidy(), rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("trends", ["model", "ranks"])
def test_frequency_weights_give_the_leads_of_repeated_rows(trends):
    data = staggered(units=60).query("since < -90 or year - since == 2005")
    data["n"] = np.where(data.year == 2000, 1, 3)
    repeated = study(data.loc[data.index.repeat(data.n)], trends=trends)
    weighted = study(data, model={"freq_weights": "n"}, trends=trends)
    assert weighted.params.index.min() == -3
    assert_allclose(weighted.tidy(), repeated.tidy(), atol=1e-3)


@pytest.mark.parametrize("kept", [1.0, 0.2])
def test_the_direct_solve_of_the_effects_agrees_with_dummies(kept):
    data = staggered(units=200).sample(frac=kept, random_state=0).assign(job=lambda d: d.index % 5)
    codes = np.column_stack([pd.factorize(data[name])[0] for name in ("year", "unit", "job")])
    weights = (1 + data.x**2).to_numpy() / (1 + data.x**2).sum()
    fitted = SolvedEffects(codes.astype(np.int32), weights=weights).solved(weights * data.y.values)
    peer = smf.wls("y ~ C(year) + C(unit) + C(job)", data, weights=weights).fit()
    assert_allclose(fitted, peer.fittedvalues)
