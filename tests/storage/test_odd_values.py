import json
import pickle
import zipfile

import numpy as np
import pandas as pd
from cases import frame
from dateutil import tz
from numpy.testing import assert_allclose

import nbcreg


def test_index_in_a_dateutil_time_zone_loads(tmp_path):
    """A fit on rows that are labelled in a dateutil time zone loads with the same instants."""
    data = frame()
    data.index = pd.date_range("2020-01-01", periods=len(data), tz=tz.gettz("Europe/Paris"))
    results = nbcreg.nbc("y ~ a + b", data).fit()
    results.save(tmp_path / "fit.nbc")
    loaded = nbcreg.load(tmp_path / "fit.nbc")
    assert (loaded.fittedvalues.index == data.index).all()
    assert_allclose(loaded.fittedvalues, results.fittedvalues)


def test_timedelta64_in_a_formula_is_saved(tmp_path):
    """A formula that divides by an np.timedelta64 of the caller's saves, loads and predicts."""
    data = frame().assign(stay=lambda d: pd.to_timedelta(d.k, unit="D"))
    names = {"day": np.timedelta64(1, "D")}
    nbcreg.nbc("y ~ a + I(stay / day)", data, eval_env=names).fit().save(tmp_path / "fit.nbc")
    expected = nbcreg.nbc("y ~ a + k", data).fit().predict(data)
    assert_allclose(nbcreg.load(tmp_path / "fit.nbc").predict(data), expected)


def test_saved_json_is_standard_json(tmp_path):
    """Open-ended bands are saved without a bare Infinity, which strict JSON readers refuse."""
    data = frame().assign(band=lambda d: pd.cut(d.b, [-np.inf, 0, 1, np.inf]))
    nbcreg.nbc("y ~ a + band", data).fit().save(tmp_path / "fit.nbc")
    bare = []
    with zipfile.ZipFile(tmp_path / "fit.nbc") as archive:
        json.loads(archive.read("nbcreg.json"), parse_constant=bare.append)
    assert bare == []


class OwnModel(nbcreg.NonparametricBoxCox):
    """A user's subclass, at module level so that pickle can name it."""


def test_pickling_keeps_a_subclass():
    """A subclass comes back from a pickle as itself, as those of statsmodels' models do."""
    model = OwnModel.from_formula("y ~ a + b", frame())
    assert type(pickle.loads(pickle.dumps(model))) is OwnModel
