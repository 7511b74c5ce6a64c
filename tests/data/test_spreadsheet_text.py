import warnings

import pandas as pd
import patsy
import pytest
from cases import complaints, frame, simple
from numpy.testing import assert_allclose

import nbcreg


@pytest.mark.parametrize("library", ["pyarrow", "polars"])
def test_declared_categories_of_digits_are_a_factor(library):
    """An Arrow dictionary or a polars Categorical gets dummies, as a pandas categorical does."""
    module = pytest.importorskip(library)
    data = frame()[["y", "k"]].astype({"k": str})
    expected = patsy.dmatrix("k", data.astype({"k": "category"}))[:, 1:]
    if library == "pyarrow":
        codes = module.array(data.k.tolist()).dictionary_encode()
        data["k"] = pd.arrays.ArrowExtensionArray(codes)
    else:
        data = module.DataFrame(data.to_dict("list")).cast({"k": module.Categorical})
    model = nbcreg.nbc("y ~ k", data)
    assert model.exog.shape == expected.shape
    assert_allclose(model.exog, expected)


def test_polars_mask_as_subset():
    """A polars mask selects the rows that filtering by it does."""
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(frame().to_dict("list"))
    expected = nbcreg.nbc("y ~ a + b", data.filter(data["k"] > 0))
    assert_allclose(nbcreg.nbc("y ~ a + b", data, subset=data["k"] > 0).exog, expected.exog)


def test_unused_polars_struct_column():
    """A Struct column that the formula does not name changes nothing."""
    pl = pytest.importorskip("polars")
    data = pl.DataFrame(frame().to_dict("list"))
    nested = data.with_columns(extra=pl.struct("k", "g"))
    assert_allclose(nbcreg.nbc("y ~ a + b", nested).exog, data.select("a", "b").to_numpy())


@pytest.mark.parametrize("form", ["%b %d, %Y", "%d %B %Y", "%b-%y", "%m/%Y"])
def test_dates_as_spreadsheets_write_them_do_not_become_dummies_in_silence(form):
    data, rng = simple(600)
    months = pd.date_range("2020-01-15", periods=36, freq="30D")
    data["when"] = months[rng.integers(36, size=600)].strftime(form)
    assert "dates" in complaints("y ~ .", data)


@pytest.mark.parametrize("form", ["{} kg", "EUR {}"])
def test_numbers_with_a_unit_do_not_become_dummies_in_silence(form):
    data, rng = simple(600)
    data["amount"] = [form.format(value) for value in rng.integers(50, 90, 600)]
    assert "'amount'" in complaints("y ~ .", data)


@pytest.mark.parametrize("twin", ["Côte  Nord", "Côte\u00a0Nord", "Co\u0302te Nord"])
def test_levels_that_look_the_same_are_reported(twin):
    data, rng = simple(200)
    data["region"] = rng.choice(["Estrie", "Côte Nord", twin], 200)
    assert "differ only in" in complaints("y ~ .", data)


def test_cells_of_blanks_do_not_become_the_reference_level_in_silence():
    data, rng = simple(200)
    data["region"] = rng.choice(["north", "south", " "], 200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = nbcreg.nbc("y ~ .", data)
    assert model.nobs < 200 or any("'region'" in str(warning.message) for warning in caught)


def test_a_spline_of_numbers_with_decimal_commas_names_the_column():
    data, _ = simple(100)
    data["hours"] = data.x.round(1).astype(str).str.replace(".", ",")
    with pytest.raises(ValueError, match="'hours' looks numeric but is text"):
        nbcreg.nbc("y ~ bs(hours, df=4)", data)
