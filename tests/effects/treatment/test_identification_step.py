"""Treatments that other columns determine, in whole or in part."""

import pickle

import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special

from nbcreg import InferenceWarning, nbc
from nbcreg.effects.treatment.determination import Control, _disorder
from shared.textbook import DESIGNS, panel, people

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.DataWarning", "ignore:.*dropped every term")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_an_interaction_of_group_and_period_is_least_squares(rng):
    data = people(rng, 1000).assign(post=rng.integers(2, size=1000))
    data["y"] += data.d + data.post
    effect = nbc("y ~ d * post", data).fit().treatment_effect("d:post")
    peer = smf.ols("y ~ d * post", data).fit(cov_type="HC2")
    assert_allclose(
        [effect.params.item(), effect.bse.item()], [peer.params["d:post"], peer.bse["d:post"]]
    )


@pytest.mark.parametrize(
    ("column", "slope"),
    [
        ("age**2", "2 * age"),
        ("(age - 40)**3", "3 * (age - 40)**2"),
        ("log(age)", "1 / age"),
        ("age * x", "x"),
    ],
)
def test_a_column_computed_from_a_dose_moves_with_it(rng, column, slope):
    data = people(rng, 2000).assign(age=rng.uniform(20, 60, 2000))
    data["made"] = data.eval(column)
    weight = 2 / data.made.std()
    data["y"] += 0.05 * data.age + weight * data.made
    effect = nbc("y ~ age + made + x", data).fit().treatment_effect("age")
    assert (
        abs(effect.params["age"] - 0.05 - weight * data.eval(slope).mean()) < 3 * effect.bse["age"]
    )
    assert "'made' are computed from 'age'" in " ".join(str(effect).split())


def test_a_product_with_the_treatment_is_read_as_the_formulas_interaction(rng):
    data = people(rng).eval("dx = d * (x - 1)").eval("y = y + d + dx")
    ours = nbc("y ~ d + x + dx", data).fit(None).treatment_effect("d")
    assert_allclose(
        ours.tidy(), nbc("y ~ d * x", data).fit(None).treatment_effect("d").tidy(), rtol=1e-4
    )


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("y ~ d + C(unit)", r"C\(unit\)"),
        ("y ~ d + x | unit", "unit"),
        ("y ~ d + x + rest", "'x', 'rest'"),
    ],
)
def test_a_linear_function_of_the_controls_is_refused_by_name(rng, formula, names):
    data = panel(rng, 20, 30).eval("d = unit % 2").eval("rest = d - x")
    with pytest.raises(ValueError, match=f"linear function of .*{names}"):
        nbc(formula, data).fit().treatment_effect("d")


def test_other_arms_given_as_columns_are_left_out_of_the_comparison(rng):
    data = DESIGNS["arms_as_columns"](rng).data
    with pytest.warns(InferenceWarning, match="'other' that lack a level of 'd'"):
        effect = nbc("y ~ d + other + x", data).fit(None).treatment_effect("d")
    alone = nbc("y ~ d + x", data[data.other == 0]).fit(None).treatment_effect("d")
    assert_allclose(effect.tidy(), alone.tidy(), rtol=1e-6)


def test_a_dose_that_never_varies_in_a_group_has_no_effect_there(rng):
    data = (
        people(rng)
        .eval("dose = d * abs(x)")
        .assign(site=lambda frame: frame.d.map({0: "none", 1: "trial"}))
    )
    with pytest.warns(InferenceWarning, match="site=none' are not identified"):
        effect = nbc("y ~ dose + site", data).fit(None).treatment_effect("dose", by="site")
    assert effect.tidy().isna().all(axis=1).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
def test_a_binary_difference_in_differences_keeps_the_units_that_never_change(rng):
    data = panel(rng, 200, 4).eval("d = unit % 2 * (year >= 2)").eval("y = 1 * (y + d > 0.5)")
    effect = nbc("y ~ d | unit + year", data).fit().treatment_effect("d")
    peer = smf.ols("y ~ d + C(unit) + C(year)", data).fit()
    assert (effect.nobs, effect.params["d"]) == (800, pytest.approx(peer.params["d"]))


def binary_panel(rng):
    """Many units never change. Most of those are adopters whose outcome is always 1."""
    data = panel(rng, 200, 8).eval("d = unit % 2 * (year >= 4)")
    return data.eval("y = 1 * (y + unit % 2 + d > 0.5)")


@pytest.mark.filterwarnings("ignore:There are only 8 clusters")
@pytest.mark.filterwarnings("ignore:The effect depends on")
@pytest.mark.parametrize(
    ("cov_type", "keywords", "peers"),
    [
        (
            "cluster",
            {"groups": ["unit", "year"]},
            lambda d: ("cluster", {"groups": d[["unit", "year"]].to_numpy()}),
        ),
        (
            "HAC",
            {"maxlags": 2, "time": "year", "groups": "unit"},
            lambda d: ("hac-panel", {"maxlags": 2, "groups": d.unit}),
        ),
        (
            "HAC",
            {"maxlags": 2, "time": "year"},
            lambda d: (
                "hac-groupsum",
                {"maxlags": 2, "time": d.year.to_numpy(), "use_correction": "hac"},
            ),
        ),
    ],
    ids=["two-way", "HAC within units", "Driscoll-Kraay"],
)
def test_no_covariance_changes_a_binary_difference_in_differences(rng, cov_type, keywords, peers):
    data = binary_panel(rng)
    results = nbc("y ~ d | unit + year", data).fit(None, cov_type=cov_type, cov_kwds=keywords)
    effect = results.treatment_effect("d")
    peer = smf.ols("y ~ d + C(unit) + C(year)", data).fit("pinv", *peers(data))
    assert results.nobs < 1400
    assert (effect.nobs, effect.params["d"]) == (1600, pytest.approx(peer.params["d"]))
    # The two differ in their small-sample factors.
    assert effect.bse["d"] == pytest.approx(peer.cov_params().d["d"] ** 0.5, rel=0.15)


@pytest.mark.filterwarnings("ignore:The effect depends on")
@pytest.mark.parametrize("given", ["by name", "as values", "after loading"])
def test_units_that_never_change_stay_in_their_states_clusters(rng, given):
    data = binary_panel(rng).eval("state = unit % 40")
    groups = data.state.to_numpy() if given == "as values" else "state"
    model = nbc("y ~ d | unit + year", data)
    results = model.fit(None, cov_type="cluster", cov_kwds={"groups": groups})
    if given == "after loading":
        results = pickle.loads(pickle.dumps(results))
    effect = results.treatment_effect("d")
    peer = pyfixest.feols("y ~ d | unit + year", data, vcov={"CRV1": "state"})
    assert effect._about.n_clusters == 40
    assert effect.params["d"] == pytest.approx(peer.coef()["d"])
    assert effect.bse["d"] == pytest.approx(peer.se()["d"], rel=0.02)


@pytest.mark.filterwarnings("ignore:The effect depends on")
def test_an_additive_model_that_lacks_the_units_that_never_change_warns(rng):
    data = binary_panel(rng).assign(x=rng.normal(size=1600))
    with pytest.warns(InferenceWarning, match="could not be added to this regression"):
        nbc("y ~ d * x | unit + year", data).fit(None).treatment_effect("d")


def test_parallel_trends_in_logs_are_pointed_out(rng):
    data = panel(rng, 400, 6).eval("d = unit % 2 * (year >= 3)")
    data["y"] = np.exp(0.3 * data.y + data.unit % 2 + 0.2 * data.year)
    with pytest.warns(InferenceWarning, match="depends on the response's scale"):
        nbc("y ~ d | unit + year", data).fit().treatment_effect("d")


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
def test_the_effect_on_the_treated_of_a_rare_treatment(rng):
    estimates = []
    for _ in range(12):
        a, noise = rng.normal(size=(2, 16000))
        d = 1 * (rng.random(16000) < special.ndtr(a - 3.2))
        data = pd.DataFrame({"y": d + np.maximum(1.4 * a - 2, 0) ** 2 + noise, "d": d, "a": a})
        estimates.append(
            nbc("y ~ d + a", data).fit(None).treatment_effect("d", on="treated").params["d"]
        )
    assert np.mean(estimates) == pytest.approx(1, abs=0.2)


def test_the_treated_are_those_for_whom_the_formula_is_true(rng):
    data = people(rng).eval("y = y + d")
    data["arm"] = np.where(data.d, "drug", "placebo")
    named = nbc("y ~ I(arm == 'drug') + x", data).fit(None).treatment_effect("arm", on="treated")
    coded = nbc("y ~ d + x", data).fit(None).treatment_effect("d", on="treated")
    assert named.params["arm[T.drug]"] == pytest.approx(coded.params["d"])


def test_renaming_a_controls_levels_changes_no_effect(rng):
    data = people(rng).assign(f=rng.choice(list("pqr"), 600))
    renamed = data.assign(f=data.f.map({"p": "z", "q": "a", "r": "m"}))
    first, second = (
        nbc("y ~ d + x + f", frame).fit().treatment_effect("d") for frame in (data, renamed)
    )
    assert_allclose(first.tidy(), second.tidy(), rtol=1e-6)


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
def test_many_unrelated_factors_do_not_hide_a_difference_in_differences(rng):
    data = DESIGNS["difference_with_groups"](rng).data.drop(columns="unit")
    data[[f"f{j}" for j in range(15)]] = rng.choice(list("pqr"), (len(data), 15))
    effect = nbc("y ~ .", data).fit(None).treatment_effect("d")
    assert "'group', 'year' together determine" in " ".join(str(effect).split()).replace(
        "'year', 'group'", "'group', 'year'"
    )


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
def test_the_years_since_adoption_are_no_running_variable(rng):
    data = DESIGNS["staggered"](rng).data
    data["since"] = data.groupby("unit").d.cumsum()
    effect = nbc("y ~ d + since | unit + year", data).fit().treatment_effect("d")
    peer = smf.ols("y ~ d + since + C(unit) + C(year)", data).fit()
    assert effect.params["d"] == pytest.approx(peer.params["d"], abs=1e-6)


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
@pytest.mark.parametrize(
    ("assignment", "formula", "declared", "strays"),
    [
        ("group * (year >= 4)", "y ~ d + group + I(year >= 4)", "auto", 40),
        ("group * (year >= 4)", "y ~ d + group + year", "auto", 0),
        ("1 * (year >= 4)", "y ~ d * year", "additive", 40),
    ],
    ids=["difference", "with a trend", "cutoff"],
)
def test_frequency_weights_give_the_design_of_the_repeated_rows(
    rng, assignment, formula, declared, strays
):
    data = pd.DataFrame({"group": rng.integers(2, size=4000), "year": rng.integers(8, size=4000)})
    data["d"] = data.eval(assignment)
    data["y"] = rng.poisson(2 + data.d + data.group)
    data["d"] = data.d.mask(data.index < strays, 1 - data.d)
    table = data.value_counts().reset_index(name="n")
    repeated, weighted = (
        model.fit(None).treatment_effect("d", design=declared)
        for model in (nbc(formula, data), nbc(formula, table, freq_weights="n"))
    )
    assert (weighted.design, weighted.estimand) == ("additive", repeated.estimand)
    assert_allclose(weighted.tidy(), repeated.tidy(), rtol=1e-6, atol=1e-12)


def test_a_formula_that_allows_no_jump_at_the_cutoff_is_refused(rng):
    results = nbc("y ~ x + d:x", people(rng).eval("d = 1 * (x > 0)")).fit(None)
    with pytest.raises(ValueError, match=r"allows no jump at the cutoff. Write 'd \* x'"):
        results.treatment_effect("d", design="additive")


@pytest.mark.parametrize("seed", range(3))
def test_the_disorder_of_a_treatment_in_time_counts_a_tie_as_half(seed):
    """The design that is read from the data must not depend on the order of the rows."""
    rng = np.random.default_rng(seed)
    state, year, counts = rng.integers(4, size=60), rng.integers(3, size=60), rng.integers(1, 4, 60)
    treated = year + rng.normal(size=60) > 1
    pairs = np.outer(counts * treated, counts * ~treated) * (state[:, None] == state)
    share = np.average((np.sign(year - year[:, None]) + 1) / 2, weights=pairs)
    controls = [Control("x", codes, np.arange(1), None) for codes in (state, year)]
    assert _disorder(counts, treated, *controls) == pytest.approx(2 * min(share, 1 - share))
