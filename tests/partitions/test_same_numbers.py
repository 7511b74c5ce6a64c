"""A fit of Dask data gives the numbers of the fit in memory, however the rows are split."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from split_data import FORMULA, assert_same_fit, assert_same_test, counted, of_parts, split, study

import nbcreg
from nbcreg.estimation.thresholds import make_thresholds
from nbcreg.partitions import cluster_sums, reading, value_table
from nbcreg.partitions.totals import add_all

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def both(data, formula=FORMULA, fit=None, parts=None, **model):
    fit = fit or {}
    ours = nbcreg.nbc(formula, split(data, 2) if parts is None else parts, **model).fit(**fit)
    return ours, nbcreg.nbc(formula, data, **model).fit(solver="quadratic", **fit)


@pytest.mark.parametrize(
    ("model", "fit"),
    [
        ({}, {}),
        ({}, {"penalty": None, "cov_type": "HC0"}),
        ({"weights": "w", "offset": "shift"}, {"use_t": True}),
        ({"freq_weights": "times", "unpenalized": ["noise"]}, {"cov_type": "HC1"}),
        ({"weights": "w"}, CLUSTERS),
        ({"freq_weights": "times"}, CLUSTERS | {"penalty": None}),
        ({"link": "logit", "thresholds": 4}, {"criterion": "bic", "select": "columns"}),
        ({"thresholds": [0.5, 1, 3], "threshold_weights": [1, 2, 1]}, {"penalty": "lasso"}),
    ],
    ids=str,
)
def test_each_option_gives_the_fit_and_the_tests_in_memory(model, fit):
    data = study()
    data.loc[::50, "a"] = np.nan
    data.loc[::70, "g"] = None
    ours, in_memory = both(data, fit=fit, **model)
    assert type(ours) is type(in_memory)
    assert_same_fit(ours, in_memory)
    np.testing.assert_allclose(ours.path.criterion, in_memory.path.criterion, 1e-6)
    assert_same_test(ours, in_memory, "noise = 0, d = b")


def test_few_rows_get_the_same_small_sample_rules():
    ours, in_memory = both(study()[:45], "y ~ a + b", {"penalty": None})
    assert_same_fit(ours, in_memory)
    assert_same_test(ours, in_memory, "a")


def test_one_threshold_is_statsmodels_probit_with_clusters():
    data = study()
    results = nbcreg.nbc("y ~ d + a", split(data), thresholds=[1]).fit(None, **CLUSTERS)
    probit = sm.Probit(data.y >= 1, sm.add_constant(data[["d", "a"]]))
    expected = probit.fit(disp=0, tol=1e-12).params[1:]
    errors = probit.fit(disp=0, cov_type="cluster", cov_kwds={"groups": data.firm}).bse[1:]
    np.testing.assert_allclose(results.params, expected, 1e-7)
    np.testing.assert_allclose(results.bse, errors, 1e-6)


def test_partitions_may_be_empty_sorted_and_lack_levels(monkeypatch):
    monkeypatch.setattr(reading, "_BLOCK_ENTRIES", 32 * 1000)  # Several blocks in a partition.
    data = study().sort_values(["g", "y"])
    data["g"] = data.g.astype(object)
    data.iloc[:5, data.columns.get_loc("a")] = np.nan
    parts = [data[start:end] for start, end in ((0, 0), (0, 5), (5, 6), (6, 2200), (2200, None))]
    parts[3] = parts[3].astype({"firm": float})  # As a missing value would make them.
    formula = "y ~ d + a * g + np.exp(b) + C(times, Sum) + I(noise > 0)"
    ours, in_memory = both(data, formula, CLUSTERS, of_parts(*parts))
    assert_same_fit(ours, in_memory)
    assert_same_test(ours, in_memory, "a:g")


def test_clusters_that_do_not_fit_one_pass_are_dealt_among_several(monkeypatch):
    monkeypatch.setattr(cluster_sums, "MOST_SUMS", 300)
    data = study().assign(firm=lambda data: "firm " + data.firm.astype(str))
    assert_same_fit(*both(data, fit=CLUSTERS))


def test_the_summary_and_each_columns_test_are_those_in_memory():
    ours, in_memory = both(study(), "y ~ d + a + noise")
    pd.testing.assert_frame_equal(ours.test_each(), in_memory.test_each(), rtol=1e-5)
    assert list(map(str, ours.summary().tables)) == list(map(str, in_memory.summary().tables))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1"])
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "times"}], ids=str)
def test_estimates_that_rest_on_few_rows_get_the_same_rule(cov_type, weights):
    data = study()
    data["y"] = np.where(data.y > data.y.quantile(0.6), data.y, 0)
    data["g"] = data.g.mask((data.index % 350 == 0) & (data.times > 0), "rare")
    data.loc[data.g == "rare", "times"] = 1
    ours, in_memory = both(data, "y ~ a + g", {"penalty": None, "cov_type": cov_type}, **weights)
    assert_same_fit(ours, in_memory)
    assert np.isfinite(in_memory.linear_hypothesis("g[T.rare]").df_denom)
    assert_same_test(ours, in_memory, "g[T.rare]")
    assert_same_test(ours, in_memory, "g")


def test_an_estimate_that_rests_on_one_cluster_has_no_pvalue():
    data = study().assign(lone=lambda data: 1 * (data.firm == 3))
    with pytest.warns(nbcreg.InferenceWarning, match="rests on one cluster"):
        results = nbcreg.nbc("y ~ a + lone", split(data)).fit(None, **CLUSTERS)
    with pytest.warns(nbcreg.InferenceWarning, match="rests on one cluster"):
        assert np.isnan(results.linear_hypothesis("a = 0, lone = 0").pvalue)
    assert np.isnan(results.pvalues).tolist() == [False, True]


def test_redundant_columns_are_left_out_as_in_memory():
    data = study().assign(one=1.0, twin=lambda d: 5 - 2 * d.b, total=lambda d: d.a + d.b + 1e6)
    with pytest.warns(nbcreg.DataWarning) as caught:
        ours, in_memory = both(data, "y ~ one + a + b + twin + total + twin:g", {"penalty": None})
    messages = [str(warning.message) for warning in caught]
    assert len(messages) == 6
    assert messages[:3] == messages[3:]
    assert_same_fit(ours, in_memory)


def test_dummies_that_matter_only_as_a_factor_are_noticed():
    data = study()
    dummies = pd.get_dummies(data.firm % 40, prefix="f").iloc[:, 1:].astype(float)
    data = pd.concat([data[["y", "a"]], dummies], axis=1)
    with pytest.warns(nbcreg.InferenceWarning, match="look like the dummies of one factor"):
        nbcreg.nbc("y ~ .", split(data)).fit()


def test_arrays_are_fitted_whatever_their_chunks():
    data = study()
    x, y, w = data[["d", "a", "noise"]].to_numpy(), data.y.to_numpy(), data.w.to_numpy()
    x[7, 1] = np.nan
    lazy = da.from_array(y, 700), da.from_array(x, (1100, 2))
    ours = nbcreg.NonparametricBoxCox(*lazy, weights=w, missing="drop").fit()
    in_memory = nbcreg.NonparametricBoxCox(y, x, weights=w, missing="drop").fit(solver="quadratic")
    assert isinstance(ours.params, np.ndarray)
    assert_same_fit(ours, in_memory)
    np.testing.assert_allclose(ours.predict().compute(), in_memory.predict(), 5e-3)
    np.testing.assert_array_equal(ours.predict(lazy[1]).compute(), ours.predict(x))


def test_a_series_and_a_frame_are_fitted_with_their_names():
    data = study()
    lazy = split(data)
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": lazy.firm}}
    ours = nbcreg.NonparametricBoxCox(lazy.y, lazy[["d", "a"]], offset=lazy["shift"])
    in_memory = nbcreg.NonparametricBoxCox(data.y, data[["d", "a"]], offset=data["shift"])
    clusters_in_memory = {"cov_type": "cluster", "cov_kwds": {"groups": data.firm}}
    assert_same_fit(ours.fit(None, **clusters), in_memory.fit(None, **clusters_in_memory))
    assert (ours.endog_names, ours.exog_names) == ("y", ["d", "a"])


def with_repeated_labels(data):
    """Split 600 rows so that each partition's index starts at 0, as in files without an index."""
    return of_parts(*(data[i : i + 100].reset_index(drop=True) for i in range(0, 600, 100)))


def test_a_series_from_another_frame_keeps_its_rows_when_labels_repeat():
    data = study(600)
    y, columns = with_repeated_labels(data[["y"]]).y, with_repeated_labels(data[["d", "a"]])
    in_memory = nbcreg.NonparametricBoxCox(data.y, data[["d", "a"]]).fit(None)
    assert_same_fit(nbcreg.NonparametricBoxCox(y, columns).fit(None), in_memory)
    with pytest.raises(ValueError, match="endog has a different index"):
        nbcreg.NonparametricBoxCox(split(data, 6).y, columns).fit(None)
    with pytest.raises(ValueError, match="endog has 2 partitions"):
        nbcreg.NonparametricBoxCox(split(data, 2).y, columns).fit(None)


def test_fitted_predictions_join_their_own_rows_when_labels_repeat():
    data = study(600)
    lazy = with_repeated_labels(data)
    ours, in_memory = both(data, "y ~ d + a", {"penalty": None}, lazy)
    joined = lazy.assign(index_of_row=ours.predict(which="linear")).compute()
    np.testing.assert_array_equal(joined.a, data.a)
    np.testing.assert_allclose(joined.index_of_row, in_memory.predict(which="linear"), atol=1e-6)


def test_a_comparison_of_text_can_multiply_a_number():
    assert_same_fit(*both(study(600), "y ~ b + I((g == 'q') * a)", {"penalty": None}))


def test_parquet_files_are_fitted_with_a_dot_and_an_ordered_response(tmp_path):
    import dask.dataframe as dd

    data = study()[["y", "a", "g", "firm"]]
    data["y"] = pd.cut(data.y, [0, 0.7, 1.5, np.inf], labels=["low", "middle", "high"])
    split(data).to_parquet(tmp_path)
    ours, in_memory = both(data, "y ~ . - firm", CLUSTERS, dd.read_parquet(tmp_path))
    assert_same_fit(ours, in_memory)
    pd.testing.assert_frame_equal(
        ours.predict(which="prob").compute(), in_memory.predict(which="prob"), atol=1e-4
    )


@pytest.mark.parametrize("which", [{"which": "mean"}, {}, {"which": "cdf", "y": [1, 2]}], ids=str)
def test_predictions_are_lazy_and_near_those_in_memory(which, monkeypatch):
    monkeypatch.setattr(value_table, "MOST_BINS", 2**16)
    monkeypatch.setattr(value_table, "MOST_CELLS", 1000)
    data = study()
    data["y"] = np.where(data.y < 0.5, 0, data.y)
    data.loc[3, "a"] = np.nan
    lazy, reads = counted(data)
    ours, in_memory = both(data, parts=lazy, offset="shift")
    reads.clear()
    fitted, new = ours.predict(**which), ours.predict(lazy, **which)
    assert not reads
    expected = in_memory.predict(**which)
    assert fitted.compute().index.equals(expected.index)
    assert np.quantile(np.abs(fitted.compute() - expected), 0.99) < 5e-3
    np.testing.assert_allclose(new.compute().drop(3), fitted.compute(), 1e-9)
    assert np.isnan(new.compute().loc[3]).all()
    np.testing.assert_array_equal(
        in_memory.predict(lazy, **which).compute().drop(3).shape, expected.shape
    )


@pytest.mark.parametrize("hypothesis", ["a", "noise", "d = b", "g"])
def test_a_default_fit_and_one_test_read_the_data_at_most_15_times(hypothesis):
    lazy, reads = counted(study())
    model = nbcreg.nbc(FORMULA, lazy)
    assert not reads
    model.fit().linear_hypothesis(hypothesis).table()
    assert 5 <= len(reads) <= 15


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from([1, 7, 19]), st.booleans())
def test_thresholds_are_exact_for_any_values_and_any_split(seed, count, is_weighted):
    rng = np.random.default_rng(seed)
    kinds = [np.zeros(300), 1e9 + rng.normal(size=300) * 1e-5, rng.standard_cauchy(300) ** 3]
    kinds += [rng.integers(-3, 3, 300) * 1.0, -np.zeros(300)]
    y = np.choose(rng.choice(5, 300, p=rng.dirichlet(np.ones(5))), kinds)
    y[:2] = 1, 2
    weights = rng.integers(1, 5, 300) * 1.0 if is_weighted else np.ones(300)
    parts = np.array_split(np.argsort(y) if seed % 2 else np.arange(300), rng.integers(1, 6))

    def look_within(table, bins):
        ends = value_table.ValueTable(table.low[bins], table.high[bins], table.sums[:, bins])
        found = add_all(ends.within(y[rows], weights[rows]) for rows in parts)
        return {int(bins[i]): part for i, part in found.items()}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(value_table, "MOST_BINS", 8)
        table = add_all(value_table.ValueTable.of(y[rows], weights[rows], None) for rows in parts)
        assert len(table.low) <= 8
        for thresholds in (count, np.array([1.5, 2])):
            found = value_table.exact_thresholds(table, thresholds, None, 1.0, look_within)
            np.testing.assert_array_equal(found, make_thresholds(y, thresholds, None, weights))


def test_a_cluster_whose_sampling_weights_dominate_leaves_no_pvalue():
    data = study()
    data["w"] = np.where(data.firm == 3, data.firm.nunique() / 2, 1)
    with pytest.warns(nbcreg.InferenceWarning, match="rests on one cluster"):
        results = nbcreg.nbc("y ~ a", split(data), weights="w").fit(None, **CLUSTERS)
    assert np.isnan(results.pvalues["a"])
