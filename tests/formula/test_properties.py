"""Generated formulas on frames that vary in index, order, dtypes, gaps and library."""

import io

import numpy as np
import pandas as pd
import patsy
import polars as pl
import pytest
from cases import frame
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import nbcreg

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")

LOCAL = ["a", "g", "C(k)", "I(k * k * 20)", "I(k // 2)", "np.exp(b)", "center(b)", "a:g"]
LOCAL += ["I(a > 0)", "I(k.astype(str))", "b.clip(0)", "I(g == 'p')", "cr(b, df=3)"]
READ_OTHER_ROWS = ["I(k / k.max())", "I(b > b.median())", "b.rank()", "b.cumsum()"]
READ_OTHER_ROWS += ["b.groupby(k).transform('mean')", "pd.cut(b, 3, labels=False)"]


@st.composite
def frames(draw):
    """Return a clean frame of the complete rows, and all rows as a user might hold them."""
    generator = np.random.default_rng(draw(st.integers(0, 999)))
    data = frame(90).iloc[generator.permutation(90)]
    data.loc[data.index[: draw(st.sampled_from([0, 6]))], "y"] = np.nan
    data.loc[data.index[-3:], ["a", "b", "k", "g", "y"] if draw(st.booleans()) else []] = np.nan
    clean = data.dropna().astype({"k": "int64", "g": object})
    data = data.astype(
        {
            "k": draw(st.sampled_from(["Int8", "UInt8", "Int64"])),
            "a": draw(st.sampled_from(["float64", "Float64", object])),
            "g": draw(st.sampled_from([object, "string", "category"])),
        }
    )
    if draw(st.booleans()):
        return clean, pl.DataFrame(data.astype(object).where(data.notna(), None).to_dict("list"))
    labels = [data.index, np.arange(90) // 3, pd.date_range("2020", periods=90, tz="UTC")]
    return clean, data.set_axis(labels[draw(st.integers(0, 2))])


def formulas(terms):
    return st.lists(st.sampled_from(terms), min_size=1, max_size=3, unique=True).map(" + ".join)


@settings(max_examples=60)
@given(formulas(LOCAL), frames())
def test_the_design_is_patsys_on_the_clean_frame(terms, both):
    expected, model = patsy.dmatrix(terms, both[0]), nbcreg.nbc(f"y ~ {terms}", both[1])
    assert model.exog_names == expected.design_info.column_names[1:]
    assert_allclose(model.exog, expected[:, 1:], atol=1e-10)


@settings(max_examples=60)
@given(formulas(LOCAL + READ_OTHER_ROWS), frames(), st.integers(1, 20), st.booleans())
def test_any_rows_predict_their_fitted_values_or_are_refused(terms, both, count, is_saved):
    clean, data = both
    results = nbcreg.nbc(f"y ~ {terms}", data).fit(penalty=None)
    fitted = results.predict(which="linear").to_numpy()
    if is_saved:
        results.save(file := io.BytesIO())
        results = nbcreg.load(file)
    complete = ~np.isnan(data["y"].to_numpy())
    assert_allclose(results.predict(data, "linear")[complete], fitted, atol=1e-8)
    rows = np.random.default_rng(count).permutation(len(clean))[:count]
    if any(term in terms for term in READ_OTHER_ROWS):
        with pytest.raises(ValueError, match="other rows"):
            results.predict(clean.iloc[rows])
    else:
        assert_allclose(results.predict(clean.iloc[rows], "linear"), fitted[rows], atol=1e-8)
