"""The event study on ranks, against Mann-Whitney statistics from SciPy and counts of pairs."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import nbcreg
from nbcreg import InferenceWarning, nbc


def panel(n_units=90, starts=(3, 5, 99), seed=0, effect=0.0):
    """Early adopters start higher, and the errors are skewed."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(7 * n_units), 7)
    data = pd.DataFrame({"unit": unit, "year": year, "start": np.resize(starts, n_units)[unit]})
    data["d"] = 1 * (data.year >= data.start)
    data["level"] = rng.normal(size=n_units)[unit] + 0.5 * (data.start < 99)
    data["y"] = data.level + year / 4 + rng.exponential(size=len(unit)) + effect * data.d
    return data


def study(data, formula="y ~ d | unit + year", model=(), fit=(), **options):
    results = nbc(formula, data, **dict(model)).fit(None, **dict(fit))
    return results.event_study("d", "year", trends="ranks", **options)


def by_mann_whitney(data, n_leads):
    """Return the effects by period since adoption, and their average, from SciPy's statistic."""
    y = data.pivot(index="unit", columns="year", values="y")
    start = data.groupby("unit").start.first()
    rows = []
    for cohort, t in itertools.product(start.unique(), y.columns):
        if cohort > y.columns.max() or t < cohort - n_leads:
            continue
        change = pairs = 0
        counted = set()
        for s in range(cohort if t >= cohort else max(cohort - n_leads, 1) * (t > 0)):
            both = y[[s, t]].dropna()
            a, b = both[start[both.index] == cohort], both[start[both.index] > max(t, cohort)]
            if len(a) and len(b):
                change += np.diff(stats.mannwhitneyu(a, b).statistic).item()
                pairs += len(a) * len(b)
                counted |= set(a.index)
        if pairs:
            rows.append((t - cohort, 100 * change / pairs * len(counted), len(counted)))
    sums = pd.DataFrame(rows, columns=["since", "total", "size"]).groupby("since").sum()
    return sums.total / sums["size"], sums.total.loc[0:].sum() / sums["size"].loc[0:].sum()


@pytest.mark.filterwarnings("ignore:.*(many ties|gap|dropped|left out|one cluster|no standard)")
@pytest.mark.parametrize("seed", range(8))
def test_the_effects_are_differences_of_mann_whitney_statistics(seed):
    rng = np.random.default_rng(seed)
    data = panel(45, rng.choice([2, 3, 4, 5, 6, 99], 5, replace=False), seed, effect=0.5)
    if seed % 2:
        data["y"] = data.y.round().clip(1)  # Ties, and units that never leave the floor.
    data["y"] = data.y.mask(rng.random(len(data)) < 0.2 * (seed > 3))
    events = study(data.sample(frac=1, random_state=0), leads=2)
    effects, average = by_mann_whitney(data, 2)
    assert events.params.to_dict() == pytest.approx(effects.to_dict(), abs=1e-9)
    assert events.average.params["d"] == pytest.approx(average, abs=1e-9)


def test_the_standard_error_is_that_of_two_samples_of_placements():
    data = panel(60, (3, 99, 99))
    y = data.pivot(index="unit", columns="year", values="y").to_numpy()
    adopts = np.arange(60) % 3 == 0
    changes = 100 * (y[adopts, None] > y[~adopts]) @ np.repeat([-1 / 3, 1 / 4], [3, 4])
    variance = stats.sem(changes.mean(axis=1)) ** 2 + stats.sem(changes.mean(axis=0)) ** 2
    average = study(data).average
    assert average.bse["d"] == pytest.approx(np.sqrt(variance))
    # Imbens and Kolesár (2016) give Bell and McCaffrey's degrees of freedom for two groups.
    df = 60**2 * 19 * 39 / (20**2 * 19 + 40**2 * 39)
    assert average.pvalues["d"] == pytest.approx(2 * stats.t.sf(abs(average.tvalues["d"]), df))


def test_no_increasing_transformation_changes_it():
    data = panel().assign(x=lambda d: np.sin(d.index))
    each_period = data.assign(y=np.exp(data.y / (1 + data.year)) - 3 * data.year)
    assert_allclose(study(each_period).tidy(), study(data).tidy())
    controlled = "y ~ d + x | unit + year"
    cubed = study(data.assign(y=data.y**3), controlled)
    assert_allclose(cubed.tidy(), study(data, controlled).tidy())


def test_units_that_leave_for_their_level_do_not_look_like_an_effect():
    data = panel(1500, (3, 99))
    average = study(data.query("not (start == 99 and level < 0 and year > 3)")).average
    assert abs(average.tvalues["d"]) < 2.5


def test_weights_and_several_rows_count_as_repeated_units():
    data = panel().assign(w=lambda d: 1 + d.unit % 2)
    twice = pd.concat([data, data[data.w == 2].assign(unit=lambda d: d.unit + 100)])
    assert_allclose(study(data, model={"weights": "w"}).params, study(twice).params)
    repeated = study(data.loc[data.index.repeat(data.w)])
    assert_allclose(study(data, model={"freq_weights": "w"}).tidy(), repeated.tidy())


def test_several_rows_in_a_period_are_ranked_one_by_one():
    data = panel(240, (3, 99)).assign(unit=lambda d: d.unit % 40)
    statistics = data.groupby("year")[["y", "start"]].apply(
        lambda rows: stats.mannwhitneyu(rows.y[rows.start == 3], rows.y[rows.start > 3]).statistic
    )
    expected = 100 * (statistics[3:].mean() - statistics[:3].mean()) / 120**2
    assert study(data).average.params["d"] == pytest.approx(expected)


def test_copies_of_a_unit_in_its_cluster_add_no_precision():
    data = panel().assign(state=lambda d: d.unit)
    copies = pd.concat([data, data.assign(unit=data.unit + 100)])
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "state"}}
    assert_allclose(study(copies, fit=clustered).tidy(), study(data).tidy())


@pytest.mark.filterwarnings("ignore:.*(many ties|no variation)")
def test_units_that_the_fit_dropped_stay_in_their_clusters():
    data = panel().assign(state=lambda d: d.unit // 3 % 10, y=lambda d: d.y.clip(2))
    clustered = {"cov_type": "CR2", "cov_kwds": {"groups": "state"}}
    # A floor that differs between periods leaves every unit in the fit.
    kept = study(data.eval("y = y + year / 100"), fit=clustered)
    assert_allclose(study(data, fit=clustered).tidy(), kept.tidy())


@pytest.mark.slow
def test_a_control_that_moves_with_adoption_is_taken_out_with_its_slopes_error():
    def with_control(seed):
        data = panel(150, (3, 99), seed)
        data["x"] = 10 * data.d + np.random.default_rng(seed).normal(size=len(data))
        return data.eval("y = y + x / 10")

    assert study(with_control(0)).average.pvalues["d"] < 1e-6
    averages = [study(with_control(s), "y ~ d + x | unit + year").average for s in range(25)]
    values, errors = np.array([(a.params["d"], a.bse["d"]) for a in averages]).T
    assert abs(values.mean()) < 3 * stats.sem(values)
    assert 0.7 < errors.mean() / values.std() < 1.4


def test_regions_with_their_own_periods_are_compared_apart():
    data = panel(120, (3, 99)).assign(region=lambda d: d.unit // 60)
    data["y"] += data.region * data.year
    apart = [study(rows).average.params["d"] for _, rows in data.groupby("region")]
    together = study(data, "y ~ d | unit + region:year").average.params["d"]
    assert together == pytest.approx(np.mean(apart))


def test_ordered_labels_are_ranked():
    data = panel().assign(y=lambda d: pd.qcut(d.y, 40, labels=False))
    labelled = data.assign(y=pd.Categorical(data.y.map("grade {:02}".format), ordered=True))
    assert_allclose(study(labelled).params, study(data).params)


def test_diverging_trends_fail_the_test_of_the_leads():
    data = panel(400, (4, 99))
    assert study(data).pretrend_test.pvalue > 0.05
    assert study(data.eval("y = y + (start < 99) * year / 4")).pretrend_test.pvalue < 1e-3


def test_one_adopter_gets_no_p_value_and_two_get_about_one_degree_of_freedom():
    with pytest.warns(InferenceWarning, match="rests on one cluster"):
        one = study(panel(40, [3] + [99] * 39)).average
    assert np.isfinite(one.params["d"]) and np.isnan(one.pvalues["d"]) and np.isnan(one.bse["d"])
    two = study(panel(40, [3] * 2 + [99] * 38)).average
    df = 40**2 * 1 * 37 / (2**2 * 1 + 38**2 * 37)
    assert two.pvalues["d"] == pytest.approx(2 * stats.t.sf(abs(two.tvalues["d"]), df))


def test_small_counts_warn():
    data = panel().assign(y=lambda d: np.random.default_rng(0).poisson(np.exp(d.level / 2 + 1)))
    with pytest.warns(InferenceWarning, match="small counts"):
        study(data)


def test_adopters_beyond_the_others_range_warn_and_get_no_false_precision():
    data = panel(starts=(3, 99))
    with pytest.warns(InferenceWarning, match="outside the range"):
        study(data.eval("y = y + 4 * (start < 99)"))
    with pytest.warns(InferenceWarning, match="outside the range|no standard error"):
        apart = study(data.eval("y = y + 30 * (start < 99)")).average
    assert abs(apart.params["d"]) < 1e-9 and np.isnan(apart.pvalues["d"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"relative": True}, "relative=True and trends='ranks'"),
        ({"fit": {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "year"]}}}, "whole units"),
        ({"formula": "y ~ d | unit + year + job"}, "absorbed factor 'job'"),
    ],
)
@pytest.mark.filterwarnings("ignore:There are only")
def test_what_ranks_cannot_follow_is_refused(arguments, message):
    data = panel().assign(job=lambda d: d.index % 4)
    with pytest.raises(ValueError, match=message):
        study(data, **arguments)


def test_it_is_saved_plotted_and_joined_like_the_models_study(tmp_path):
    data = panel(effect=1)
    events = study(data)
    events.save(tmp_path / "study.nbc")
    for copy in (nbcreg.load(tmp_path / "study.nbc"), pickle.loads(pickle.dumps(events))):
        assert copy.summary().as_text() == events.summary().as_text()
        assert "percentile" in copy.plot(simultaneous=True).axes[0].get_ylabel()
    other = study(data.assign(y=np.exp(data.y)))
    both = nbcreg.joint({"y": events.average, "exp": other.average})
    assert_allclose(both.cov_params(), events.average.bse["d"] ** 2)
    periods = nbcreg.joint({"y": events, "exp": other}).cov_params()
    assert_allclose(periods.iloc[: len(events.params), len(events.params) :], events.cov_params())
