"""A saved fit or test keeps what it reported, and an outdated file says that it is."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from cases import frame

import nbcreg
from nbcreg.covariance.fit_error import Linearized
from nbcreg.hypotheses.comparison import Comparison
from shared.textbook import panel


def later_release_computes_nothing_alike(patch):
    def refuse(*arguments):
        raise AssertionError("A saved number was computed again.")

    patch.setattr(Linearized, "__init__", refuse)
    patch.setattr(Comparison, "__init__", refuse)


def test_a_loaded_fit_reports_the_saved_numbers(monkeypatch):
    data = frame()
    data["noise"] = np.random.default_rng(0).normal(size=len(data))
    results = nbcreg.nbc("y ~ a + b + noise", data).fit(cov_type="HC1")
    pickled = pickle.dumps(results)
    table, covariance = results.tidy(0.1), results.cov_params()
    assert not table.Selected.all()
    later_release_computes_nothing_alike(monkeypatch)
    loaded = pickle.loads(pickled)
    assert loaded.tidy(0.1).equals(table) and loaded.cov_params().equals(covariance)
    assert loaded.pvalues.equals(results.pvalues) and loaded.df_resid == results.df_resid


@pytest.mark.parametrize("method", ["lr", "adaptive"])
@pytest.mark.parametrize("controls", ["linear", "flexible"])
def test_a_loaded_test_reports_the_saved_numbers(method, controls, monkeypatch):
    def report(test):
        frames = test.tidy(0.1), test.table(), test.free_fit.params, test.null_fit.params
        numbers = test.statistic, test.pvalue, test.df, test.df_denom, test.critical_value(0.01)
        return [frame.to_csv() for frame in frames], numbers, test.controls, str(test.components)

    results = nbcreg.nbc("y ~ a + b", frame()).fit(controls=controls)
    test = results.linear_hypothesis("a", method=method)
    pickled, reported = pickle.dumps(test), report(test)
    with monkeypatch.context() as patch:
        later_release_computes_nothing_alike(patch)
        loaded = pickle.loads(pickled)
        assert report(loaded) == reported
    assert str(loaded) == str(test)


def saved_by(release, result, patch):
    file = io.BytesIO()
    with patch.context() as then:
        then.setattr(nbcreg, "__version__", release)
        result.save(file)
    return file


def fit_with_columns(n_columns):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, n_columns))
    return nbcreg.NonparametricBoxCox(x[:, 0] + rng.normal(size=300), x).fit()


@pytest.mark.parametrize("tested", [False, True])
def test_a_file_from_before_a_correction_says_so_even_if_saved_again(tested, monkeypatch):
    results = fit_with_columns(600)
    file = saved_by("0.4.0", results.linear_hypothesis("x1") if tested else results, monkeypatch)
    message = r"saved by nbcreg 0\.4\.0.*0\.5\.0 corrected the selection among more columns"
    with pytest.warns(nbcreg.InferenceWarning, match=message):
        loaded = nbcreg.load(file)
    with pytest.warns(nbcreg.InferenceWarning, match=message):
        pickle.loads(pickle.dumps(loaded))


def test_an_older_file_that_no_correction_concerns_opens_in_silence(monkeypatch, recwarn):
    nbcreg.load(saved_by("0.1.0", fit_with_columns(5), monkeypatch))
    assert not recwarn.list


def test_an_older_test_that_rests_on_few_rows_says_so(monkeypatch):
    data = frame()
    data["rare"] = 1 * (np.arange(len(data)) < 4)
    test = nbcreg.nbc("y ~ a + rare", data).fit(cov_type="HC1")
    with pytest.warns(nbcreg.InferenceWarning, match=r"0\.4\.0 corrected .* few rows"):
        nbcreg.load(saved_by("0.3.0", test.linear_hypothesis("rare"), monkeypatch))


def test_results_of_format_4_that_were_wrong_say_so():
    folder = Path(__file__).parent / "saved" / "format4"
    for name, subject in [("sensitivity", "the sampling error"), ("prediction", "conformal")]:
        with pytest.warns(nbcreg.InferenceWarning, match=f"0.5.0 corrected {subject}"):
            nbcreg.load(folder / f"{name}.nbc")
    with pytest.warns(nbcreg.InferenceWarning, match="corrected their sampling error"):
        nbcreg.load(folder / "effect.nbc").sensitivity()


@pytest.mark.filterwarnings("ignore:The absorbed levels whose responses are all at one end")
def test_an_older_difference_that_left_out_constant_units_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    data = panel(rng, 200, 4).eval("d = unit % 2 * (year >= 2)").eval("y = 1 * (y > 0.5)")
    effect = nbcreg.nbc("y ~ d * x | unit + year", data).fit(None).treatment_effect("d")
    effect._details.estimand = None  # As in a file of release 0.4.0.
    with pytest.warns(nbcreg.InferenceWarning, match="corrected a difference in differences"):
        nbcreg.load(saved_by("0.4.0", effect, monkeypatch))


@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_an_older_fit_of_a_binary_panel_with_a_strong_predictor_says_so(monkeypatch):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 2))
    y = 2 * x[:, 0] + rng.normal(size=1000) > 0
    results = nbcreg.NonparametricBoxCox(y, x, absorb=np.arange(1000) // 5).fit(None)
    with pytest.warns(nbcreg.InferenceWarning, match="censored response with absorbed effects"):
        nbcreg.load(saved_by("0.4.0", results, monkeypatch))
