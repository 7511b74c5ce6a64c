"""Columns and matrices from polars, Arrow and SciPy give the results of the same data in pandas."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from cases import frame
from numpy.testing import assert_allclose
from scipy import sparse

from nbcreg import NonparametricBoxCox, nbc

DATA = frame()
X = DATA[["a", "b"]].to_numpy()
LEVELS = ["low", "mid", "high"]
GRADE = pd.qcut(DATA.y, 3, labels=LEVELS)


@pytest.mark.parametrize(
    ("dtype", "value"),
    [
        ("UInt64", 2**63 + 1),
        ("UInt128", 2**127 + 1),
        ("Int128", -(2**100)),
        ("Decimal", Decimal("1.5")),
        ("Binary", b"key"),
        ("Time", datetime.time(9)),
        ("Duration", datetime.timedelta(1)),
        ("Null", None),
    ],
)
@pytest.mark.parametrize("has_null", [False, True])
def test_an_unused_polars_column_of_any_type_is_ignored(dtype, value, has_null):
    if not hasattr(pl, dtype):
        pytest.skip(f"This version of polars has no {dtype}.")
    values = [None if has_null else value] + [value] * (len(DATA) - 1)
    key = pl.Series("key", values, getattr(pl, dtype))
    data = pl.DataFrame(DATA.to_dict("list")).with_columns(key)
    assert_allclose(nbc("y ~ a + b", data).exog, X)


@pytest.mark.parametrize("by_name", [False, True])
def test_hashes_that_differ_in_the_last_bits_are_different_levels(by_name):
    key = pl.Series("key", [None] + [2**63 + k for k in DATA.k[1:]], pl.UInt64)
    data = pl.DataFrame(DATA.to_dict("list")).with_columns(key)
    options = {"penalty": None, "bias_correction": False}
    results = nbc("y ~ a", data, absorb="key" if by_name else key).fit(**options)
    assert_allclose(results.params, nbc("y ~ a | k", DATA[1:]).fit(**options).params)


@pytest.mark.parametrize(
    "response",
    [
        pl.Series("grade", GRADE.tolist(), pl.Enum(LEVELS)),
        pl.Series("grade", GRADE.tolist(), pl.Enum(LEVELS)).to_frame(),
        pa.array(GRADE),
        pa.chunked_array([pa.array(GRADE)]),
        pd.CategoricalIndex(GRADE),
    ],
    ids=lambda response: type(response).__name__,
)
def test_an_ordered_response_keeps_its_order(response):
    expected = NonparametricBoxCox(GRADE.cat.codes, X).fit(None).params
    assert_allclose(NonparametricBoxCox(response, X).fit(None).params, expected)


@pytest.mark.parametrize("container", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_every_sparse_format_gives_the_dense_result(layout, container):
    as_sparse = getattr(sparse, f"{layout}_{container}")
    y = DATA.y.to_numpy()
    dense = NonparametricBoxCox(y, X).fit(None)
    results = NonparametricBoxCox(as_sparse(y[:, None]), as_sparse(X)).fit(None)
    assert_allclose(results.params, dense.params)
    assert_allclose(results.predict(as_sparse(X[:5])), dense.predict(X[:5]))
    assert_allclose(results.model.predict([1, 2], as_sparse(X)), X @ [1, 2])
    contrast = results.linear_hypothesis(as_sparse(np.array([[1.0, -1.0]])))
    assert_allclose(contrast.pvalue, dense.linear_hypothesis("x1 = x2").pvalue)
    with pytest.raises(TypeError, match=r"from_spmatrix\(data"):
        nbc("y ~ a", as_sparse(X))


def test_a_sparse_matrix_may_hold_the_columns_of_the_error_scale():
    dense, from_sparse = (
        NonparametricBoxCox(DATA.y, X, scale=columns).fit(None)
        for columns in (X[:, :1], sparse.dok_array(X[:, :1]))
    )
    assert_allclose(from_sparse.params, dense.params)
