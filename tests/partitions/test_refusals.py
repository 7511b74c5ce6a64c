"""What Dask data cannot do is refused by name, and bad data get their usual errors."""

import inspect
import subprocess
import sys

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from split_data import FORMULA, counted, of_parts, split, study

import nbcreg

REFUSAL = r"not available for Dask data.* data\.sample\("


@pytest.fixture(scope="module")
def results():
    return nbcreg.nbc(FORMULA, split(study(1000), 1)).fit()


@pytest.mark.parametrize(
    ("formula", "model", "fit", "named"),
    [
        ("y ~ a | g", {}, {}, "absorb="),
        ("y ~ center(a)", {}, {}, r"center\(a\)"),
        ("y ~ bs(a, df=4)", {}, {}, "bs"),
        ("y ~ I(a - a.mean())", {}, {}, r"a\.mean"),
        ("y.rank() ~ a", {}, {}, "rank"),
        ("y ~ a", {"likelihood": "full"}, {}, "likelihood='full'"),
        ("y ~ a", {"status": "d"}, {}, "status="),
        ("y ~ a", {"upper": "w"}, {}, "upper="),
        ("y ~ a", {"scale": "b"}, {}, "scale="),
        ("y ~ a", {"subset": [1]}, {}, "subset="),
        ("y ~ a", {"thresholds": 5000}, {}, "thresholds="),
        ("y ~ a", {"threshold_weights": "optimal"}, {}, "optimal"),
        ("y ~ a", {"weights": np.ones(100)}, {}, "weights in memory"),
        ("y ~ a", {}, {"cov_type": "CR2", "cov_kwds": {"groups": "firm"}}, "CR2"),
        ("y ~ a", {}, {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "g"]}}, "groups"),
        (
            "y ~ a",
            {},
            {"cov_type": "cluster", "cov_kwds": {"groups": "firm", "strata": "g"}},
            "strata",
        ),
        ("y ~ a", {}, {"cov_type": "HC3"}, "HC3"),
        ("y ~ a", {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, "HAC"),
        ("y ~ a", {}, {"procedure": "published"}, "published"),
        ("y ~ a", {}, {"criterion": "cv"}, "criterion='cv'"),
        ("y ~ a", {}, {"lam": 0.1}, "lam="),
        ("y ~ a", {}, {"controls": "flexible"}, "flexible"),
        ("y ~ a", {}, {"bias_correction": True}, "bias_correction"),
        ("y ~ a", {}, {"solver": "paper"}, "paper"),
    ],
)
def test_an_option_is_refused_before_any_row_is_read(formula, model, fit, named):
    lazy, reads = counted(study(100))
    with pytest.raises(ValueError, match=f"{named}.*{REFUSAL}"):
        nbcreg.nbc(formula, lazy, **model).fit(**fit)
    assert not reads


def test_a_misspelt_name_is_not_taken_for_code_on_other_rows():
    with pytest.raises(ValueError, match="name 'nois' is not defined. Did you mean 'noise'"):
        nbcreg.nbc("y ~ I(a * nois)", split(study(100)))


def test_a_model_never_shows_made_up_rows_as_its_data():
    model = nbcreg.nbc("y ~ a", split(study(100), 1))
    assert model.exog is model.endog is None
    assert model.exog_names == ["a"]
    assert model.exog is model.endog is model.data.exog is None


def test_too_many_columns_or_levels_are_refused():
    with pytest.raises(ValueError, match=f"more than 1000 columns.*{REFUSAL}"):
        nbcreg.NonparametricBoxCox(da.ones(10), da.ones((10, 1001)))
    data = study(6000).assign(g=np.arange(6000) // 2)
    with pytest.raises(ValueError, match=f"more than 1000 columns.*{REFUSAL}"):
        nbcreg.nbc("y ~ C(g)", split(data)).fit()


def test_the_linear_model_says_what_to_do():
    with pytest.raises(TypeError, match=r"Dask.*compute\(\)"):
        nbcreg.PartialPenalizedOLS.from_formula("y ~ a", split(study(100)))


WORKING = {
    "t_test": ["a"],
    "wald_test": ["a"],
    "wald_test_terms": [],
    "t_test_pairwise": ["g"],
    "linear_hypothesis": ["a"],
    "test_each": ["a"],
    "ratio_conf_int": ["d", "a"],
    "power": ["a", 0.1],
    "treatment_effect": ["d"],
    "transform": [1.0],
    "inverse_transform": [0.0],
    **{name: [] for name in ["summary", "summary2", "tidy", "conf_int", "cov_params", "predict"]},
    **{
        name: []
        for name in ["nearest_power", "plot_transformation", "plot_path", "plot_coefficients"]
    },
}
REFUSED = {
    "event_study": ["d", "times"],
    "plot_control": ["a"],
    **{name: [] for name in ["get_prediction", "discover", "get_margeff", "compare_links"]},
    **{name: [] for name in ["test_constant_slopes", "plot_qq", "plot_slopes"]},
}


@pytest.mark.slow
def test_every_method_of_the_results_either_works_or_is_refused_by_name(results):
    """A new method must be listed here, or it might take the moment rows for the data."""
    members = inspect.getmembers(type(results), inspect.isfunction)
    methods = {name for name, _ in members if not name.startswith("_")}
    never_available = {"f_test", "initialize", "remove_data"}
    assert methods == {*WORKING, *REFUSED, *never_available, "save"}
    for name, arguments in WORKING.items():
        assert getattr(results, name)(*arguments) is not None
    for name, arguments in REFUSED.items():
        with pytest.raises(ValueError, match=f"{name}.*{REFUSAL}"):
            getattr(results, name)(*arguments)


@pytest.mark.parametrize(
    "call",
    [
        lambda results: results.resid,
        lambda results: results.model.predict(results.params),
        lambda results: results.linear_hypothesis("a", method="adaptive"),
        lambda results: results.linear_hypothesis("a").form_sensitive,
        lambda results: results.test_each(adjust="romano-wolf"),
        lambda results: results.treatment_effect("d", "median"),
        lambda results: results.treatment_effect("d", by="g"),
        lambda results: results.treatment_effect("d", relative=True),
        lambda results: results.treatment_effect("d", design="additive"),
    ],
)
def test_what_needs_single_rows_is_refused(results, call):
    with pytest.raises(ValueError, match=REFUSAL):
        call(results)


def test_an_effects_checks_say_that_they_need_the_rows(results):
    effect = results.treatment_effect("d")
    for call in (effect.balance, effect.sensitivity, effect.plot_propensity):
        with pytest.raises(ValueError, match=REFUSAL):
            call()
    with pytest.raises(ValueError, match=REFUSAL):
        nbcreg.joint({"first": effect, "second": effect})


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", "n/a", "Column 'a' looks numeric but is text, because of 'n/a'"),
        ("y", "n/a", "Column 'y' looks numeric but is text, because of 'n/a'"),
        ("a", np.inf, "Columns 'a' hold inf"),
        ("a", 1e200, "Columns 'a' are too large to square"),
        ("y", np.inf, "The response 'y' holds inf"),
        ("w", -1, "weights must not be negative"),
        ("firm", np.nan, "groups is missing in 1 fitted rows"),
    ],
)
def test_a_bad_value_in_one_partition_gets_its_usual_error(column, value, message):
    data = study(5000)
    last = data[1000:].astype({column: object if isinstance(value, str) else float})
    last.loc[4990, column] = value
    with pytest.raises(ValueError, match=message):
        model = nbcreg.nbc("y ~ a + g", of_parts(data[:1000], last), weights="w")
        model.fit(cov_type="cluster", cov_kwds={"groups": "firm"})


def test_missing_values_are_counted_over_all_partitions():
    data = study(1000)
    data.loc[600:, "a"] = np.nan
    with pytest.raises(ValueError, match="400 of 1000 rows have missing values.*'a' lacks 400"):
        nbcreg.nbc("y ~ a", split(data), missing="raise").fit()
    with pytest.warns(nbcreg.DataWarning, match="leaves 600 of 1000 rows"):
        assert nbcreg.nbc("y ~ a", split(data)).nobs == 600
    count = (data.b < -2).sum()
    with pytest.warns(nbcreg.DataWarning, match=rf"undefined \(NaN\) in {count} rows"):
        nbcreg.nbc("y ~ d + np.log(b + 2)", split(data)).fit(None)
    with pytest.raises(ValueError, match="no rows"):
        nbcreg.nbc("y ~ a", of_parts(data[:0])).fit()
    with pytest.raises(ValueError, match="'y' is constant"):
        nbcreg.nbc("y ~ b", split(data.assign(y=1))).fit()


def test_a_column_that_is_derived_from_the_response_is_warned_of():
    data = study(1000).assign(leak=lambda data: np.log(data.y) + 0.01 * data.noise)
    with pytest.warns(nbcreg.DataWarning, match="'leak' all but determines the response"):
        nbcreg.nbc("y ~ a + leak", split(data, 1)).fit(None)


def test_a_separation_is_warned_of_as_in_memory():
    data = study(300).assign(y=lambda data: 1 * (data.a > 0))
    with pytest.warns(nbcreg.SeparationWarning, match="predicted without error by 'a'"):
        assert not nbcreg.nbc("y ~ a + b", split(data, 1)).fit().converged


def test_selection_is_refused_if_the_fit_that_it_starts_from_fails():
    with pytest.raises(ValueError, match=f"Selection after a first fit.*{REFUSAL}"):
        nbcreg.nbc("y ~ a + b", split(study(300), 1)).fit(maxiter=1)


@pytest.mark.parametrize("first_changed", [2, 5])
@pytest.mark.parametrize(
    "change",
    [
        lambda data: pd.concat([data, data[:1]]),
        lambda data: data.assign(g=data.g.replace("p", "new")),
        lambda data: data.assign(a=data.a.to_numpy()[::-1]),
    ],
)
def test_data_that_change_between_passes_stop_the_fit(change, first_changed):
    data, reads = study(1000), []

    def read():
        reads.append(None)
        return change(data) if len(reads) >= first_changed else data

    lazy = dd.from_delayed([dask.delayed(read)()], meta=data[:0])
    with pytest.raises(ValueError, match="The data changed between two passes"):
        nbcreg.nbc(FORMULA, lazy).fit()
    assert len(reads) == first_changed


@pytest.mark.slow
def test_dask_is_not_imported_for_data_in_memory():
    program = (
        "import sys, nbcreg; "
        "nbcreg.NonparametricBoxCox([1, 3, 2, 5, 4, 6], [1, 2, 3, 4, 5, 7]).nobs; "
        "assert 'dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
