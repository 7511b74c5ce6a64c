import io
import json
import pickle
import subprocess
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import assert_same_fit, draw

import nbcreg
from nbcreg.storage import archive

SAVED = Path(__file__).parent / "saved"


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    return nbcreg.load(file)


def test_a_new_process_gets_everything(frame, tmp_path):
    knots = [2, 3]  # noqa: F841

    def cubed(x):
        return np.power(x, 3)

    formula = "y ~ bs(a, knots=knots) + center(b)*C(g, Sum) + cubed(c) + np.log(a)"
    groups = {"groups": np.arange(300) % 60}
    results = nbcreg.nbc(formula, frame, weights="a").fit(cov_type="cluster", cov_kwds=groups)
    results.save(tmp_path / "saved")
    (tmp_path / "pickled").write_bytes(pickle.dumps(results))
    frame.to_pickle(tmp_path / "frame")
    report = "[str(r.summary()), r.predict(d[:9]).tolist(), r.linear_hypothesis('cubed(c)').pvalue,"
    report += "r.get_margeff(replications=3).margeff_se.dropna().tolist(), r.path.to_json()]"
    script = f"""
import json, pickle, pandas, nbcreg
d = pandas.read_pickle('frame')
print(json.dumps([{report} for r in (nbcreg.load('saved'), pickle.load(open('pickled', 'rb')))]))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(output.stdout) == 2 * [eval(report, {"r": results, "d": frame})]


DAYS = pd.date_range("2020-01-01", periods=300, name="day")


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        DAYS.tz_localize("Europe/Paris"),
        DAYS.to_period("M"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.Index([f"r{i}" for i in range(300)]),
        pd.Index([1, "a", (2, 3), None, Decimal("1.5")] * 60),
        pd.MultiIndex.from_arrays([np.arange(300) // 3, DAYS], names=["firm", None]),
        pd.CategoricalIndex(["a", "b"] * 150),
        pd.interval_range(0, 300),
    ],
    ids=lambda index: f"{type(index).__name__}-{index.dtype}",
)
def test_row_labels_survive(frame, index):
    results = nbcreg.nbc("y ~ a + g", frame.set_axis(index)).fit()
    pd.testing.assert_series_equal(reloaded(results).resid, results.resid, check_freq=False)


def test_levels_of_any_kind_survive(frame):
    data = frame.assign(
        day=DAYS[np.arange(300) % 3], band=pd.cut(frame.c, 3), n=pd.array(np.arange(300) % 2)
    )
    results = nbcreg.nbc("y ~ C(day) + band + C(n) + I(b > 0)", data).fit(penalty=None)
    assert_allclose(reloaded(results).predict(data), results.fittedvalues)


@pytest.mark.parametrize("model", [nbcreg.NonparametricBoxCox, nbcreg.PartialPenalizedOLS])
def test_arrays_models_and_tests(model):
    y, x = draw()
    results = model(y, x, unpenalized=[4], offset=x[:, 3]).fit(criterion="cv")
    assert_same_fit(reloaded(results), results, rtol=0)
    assert_same_fit(pickle.loads(pickle.dumps(results.model)).fit(criterion="cv"), results)
    test = results.linear_hypothesis("x3")
    assert pickle.loads(pickle.dumps(test)).table().equals(test.table())


def test_damaged_and_newer_files_are_refused(frame, tmp_path, monkeypatch):
    results, path = nbcreg.nbc("y ~ .", frame).fit(), tmp_path / "fit.nbc"
    results.save(path)
    whole = path.read_bytes()
    flipped = whole[:5000] + bytes([whole[5000] ^ 1]) + whole[5001:]
    for damaged in (b"", whole[: len(whole) // 2], whole[:-5], flipped, pickle.dumps(1)):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"fit\.nbc.*truncated, damaged"):
            nbcreg.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "FORMAT_VERSION", 99)
        results.save(path)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        nbcreg.load(path)


def test_a_failed_save_leaves_the_old_file(frame, tmp_path, monkeypatch):
    results, path = nbcreg.nbc("y ~ .", frame).fit(), tmp_path / "fit.nbc"
    path.write_bytes(b"old")

    def full_disk(*args, **kwargs):
        raise OSError("No space left")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        results.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("fit.nbc", b"old")]


def test_loading_runs_no_formula_code(frame, capsys):
    def loud(x):
        print("ran")
        return x

    results = nbcreg.nbc("y ~ loud(a) + b", frame).fit()
    capsys.readouterr()
    loaded = reloaded(results)
    loaded.summary(), loaded.test_each(), loaded.predict()
    assert not capsys.readouterr().out
    loaded.predict(frame)
    assert "ran" in capsys.readouterr().out


@pytest.mark.parametrize("pickled", [False, True])
def test_format_1_still_opens(pickled):
    """The files and their answers were written by the first release. Never write them again."""
    expected = json.loads((SAVED / "format1.json").read_text())
    with zipfile.ZipFile(SAVED / "format1.nbc") as file:
        assert json.loads(file.read("nbcreg.json"))["version"] == 1
    results = nbcreg.load(SAVED / "format1.nbc")
    if pickled:
        model, results = pickle.loads((SAVED / "format1.pickle").read_bytes())
        assert model.exog_names == list(expected["params"])
    assert results.params.to_dict() == pytest.approx(expected["params"])
    assert_allclose(results.bse.dropna(), expected["bse"])
    assert_allclose(
        results.predict(pd.DataFrame(expected["new"])), expected["predicted"], rtol=1e-6
    )
    assert results.linear_hypothesis("c").statistic == pytest.approx(
        expected["statistic"], rel=1e-6
    )
    assert results.resid.index[0] == "r0"


@pytest.mark.parametrize("name", ["panel", "censored"])
def test_format_2_still_opens(name):
    """The files and their answers were written by version 0.2.0. Never write them again."""
    answers = json.loads((SAVED / "format2.json").read_text())
    pickled, expected = pickle.loads((SAVED / "format2.pickle").read_bytes()), answers[name]
    for results in (nbcreg.load(SAVED / f"format2_{name}.nbc"), pickled[name]):
        assert_allclose(results.params, expected["params"])
        predicted = results.predict(pd.DataFrame(answers["new"]), "linear")
        assert_allclose(predicted, expected["predicted"], rtol=1e-6)
        assert_allclose(results.linear_hypothesis("a").statistic, expected["statistic"], rtol=1e-5)


@pytest.mark.parametrize("edit", [lambda part: part.pop("fit"), lambda part: part.update(fit=1)])
def test_a_file_with_a_missing_or_unknown_part_is_damaged(frame, edit):
    saved, edited = io.BytesIO(), io.BytesIO()
    nbcreg.nbc("y ~ a + b", frame).fit().save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(edited, "w") as new:
        document = json.loads(old.read("nbcreg.json"))
        edit(document["content"]["dict"]["results"]["dict"])
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "nbcreg.json" else old.read(name))
    edited.seek(0)
    with pytest.raises(ValueError, match="damaged"):
        nbcreg.load(edited)


def test_format_3_still_opens():
    """The file and its answers were written by version 0.3.0. Never write them again."""
    expected = json.loads((SAVED / "format3.json").read_text())
    # It is a panel of three rows a unit, in which many responses are at a floor.
    with pytest.warns(nbcreg.InferenceWarning, match="censored response with absorbed effects"):
        results = nbcreg.load(SAVED / "format3.nbc")
    assert_allclose(results.params, expected["params"])
    assert_allclose(results.path_params.sum(), expected["path"])
    assert_allclose(results.get_margeff("x").params, expected["effect"], rtol=1e-5)
