"""However the columns are stored, every verb gives the selection and numbers of dense doubles."""

import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import nbcreg
from nbcreg import NonparametricBoxCox, PartialPenalizedOLS, nbc

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")


def counts(seed, n=300, p=60, most=3):
    """Return a response and columns of small counts, from rare to common, with odd ones too."""
    rng = np.random.default_rng(seed)
    shares = np.append([0.5, 0.3, 0.1], rng.choice([0.01, 0.05, 0.15, 0.4, 0.95], p - 3))
    x = (rng.random((n, p)) < shares) * rng.integers(1, most + 1, (n, p)).astype(float)
    x[:, 0] = x[:, 0] > 0
    x[:, -1], x[:, -2], x[:, -3] = 0, 1, x[:, 2]
    return np.exp((x[:, :6] @ rng.choice([-0.8, 0.8], 6) + rng.normal(size=n)) / 3), x


def untidy(x):
    """Return a CSC matrix with split entries, stored zeros, and unsorted 64-bit indices."""
    n, p = x.shape
    rng = np.random.default_rng(0)
    rows = [rng.permutation(np.r_[c.nonzero()[0], c.nonzero()[0], c.argmin()]) for c in x.T]
    values = [x[r, j] / np.bincount(r, minlength=n)[r] for j, r in enumerate(rows)]
    starts = np.cumsum([0, *map(len, rows)])
    matrix = sparse.csc_matrix((np.concatenate(values), np.concatenate(rows), starts), (n, p))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), starts.astype(np.int64)
    return matrix


def mapped(x, dtype, order, folder):
    np.save(folder / "x.npy", np.array(x, dtype, order=order))
    return np.load(folder / "x.npy", mmap_mode="r")


def mixed_frame(x):
    kinds = ["float64", "int8", pd.SparseDtype(float, 0), "float32", pd.SparseDtype(int, 1)]
    return pd.DataFrame({f"x{j + 1}": pd.Series(c).astype(kinds[j % 5]) for j, c in enumerate(x.T)})


STORAGES = {
    "csr": lambda x, _: sparse.csr_matrix(x),
    "coo array": lambda x, _: sparse.coo_array(x.astype(np.int16)),
    "untidy": lambda x, _: untidy(x),
    "float32": lambda x, _: x.astype(np.float32),
    "int8": lambda x, _: np.asfortranarray(x, np.int8),
    "bool": lambda x, _: x.astype(bool),
    "map by rows": lambda x, folder: mapped(x, np.int8, "C", folder),
    "map of doubles by rows": lambda x, folder: mapped(x, float, "C", folder),
    "map by columns": lambda x, folder: mapped(x, np.float32, "F", folder),
    "frame": lambda x, _: mixed_frame(x),
}


def assert_same(ours, dense):
    assert_allclose(np.asarray(ours, float), np.asarray(dense, float), rtol=1e-7, atol=1e-9)


def assert_same_fit(ours, dense):
    assert_array_equal(np.asarray(ours.params) != 0, np.asarray(dense.params) != 0)
    assert_same(ours.params, dense.params)
    assert_same(ours.bse, dense.bse)


def reloaded(results):
    file = io.BytesIO()
    results.save(file)
    return nbcreg.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(("seed", "storage"), list(enumerate(STORAGES)))
def test_every_verb_gives_the_dense_numbers(seed, storage, tmp_path):
    y, x = counts(seed, most=1 if storage == "bool" else 3)
    stored = STORAGES[storage](x, tmp_path)
    ours, dense = (NonparametricBoxCox(y, columns).fit() for columns in (stored, x))
    assert_same_fit(ours, dense)
    assert_same(ours.model.exog, x)
    assert_same(ours.model.predict(np.arange(60.0)), x @ np.arange(60.0))
    assert_same(ours.predict(stored), dense.predict(x))
    assert ours.discover().groups == dense.discover().groups
    for verb in (
        lambda r: r.linear_hypothesis("x2 = x9").pvalue,
        lambda r: r.test_each(range(12)).pvalue,
        lambda r: r.get_margeff(["x1", "x2"]).tidy().select_dtypes("number"),
        lambda r: r.treatment_effect("x1").tidy().select_dtypes("number"),
        lambda r: reloaded(r).linear_hypothesis("x4").pvalue,
    ):
        assert_same(verb(ours), verb(dense))


ROWS = np.random.default_rng(0)
OPTIONS = [
    ({}, {"solver": "quadratic"}),
    ({}, {"criterion": "cv", "solver": "quadratic"}),
    ({}, {"criterion": "cv", "folds": 3}),
    ({}, {"procedure": "published"}),
    ({}, {"penalty": None, "cov_type": "HC3"}),
    ({}, {"controls": "flexible"}),
    ({}, {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(300) // 6}}),
    ({"likelihood": "full", "link": "logit"}, {}),
    ({"weights": ROWS.lognormal(size=300) * (np.arange(300) > 4)}, {}),
    ({"freq_weights": ROWS.integers(1, 4, 300)}, {}),
    ({"absorb": np.arange(300) % 20}, {}),
    ({"scale": ROWS.normal(size=300)}, {}),
]


@pytest.mark.parametrize("storage", ["csr", "map by rows"])
@pytest.mark.parametrize("case", range(len(OPTIONS)))
def test_every_option_gives_the_dense_numbers(case, storage, tmp_path):
    (y, x), (arguments, options) = counts(100 + case, p=40), OPTIONS[case]
    ours, dense = (
        NonparametricBoxCox(y, columns, unpenalized=[0], **arguments).fit(**options)
        for columns in (STORAGES[storage](x, tmp_path), x)
    )
    assert_same_fit(ours, dense)
    assert_same(reloaded(ours).linear_hypothesis("x2").pvalue, dense.linear_hypothesis("x2").pvalue)


@pytest.mark.parametrize("storage", ["csr", "int8", "map by rows", "map by columns"])
def test_wide_and_tall_designs_give_the_dense_selection(storage, tmp_path):
    for n, p in ((150, 2500), (33_000, 30)):
        y, x = counts(n, n, p)
        stored = STORAGES[storage](x, tmp_path)
        for model in (NonparametricBoxCox, PartialPenalizedOLS):
            assert_same_fit(model(y, stored).fit(), model(y, x).fit())
        del stored  # Windows cannot replace a file that is mapped.


def test_conformal_intervals_and_pickles_keep_sparse_columns():
    y, x = counts(0)
    ours, dense = (NonparametricBoxCox(y, columns).fit() for columns in (sparse.csr_array(x), x))
    new = sparse.csr_array(x[:5])
    assert_same(
        pickle.loads(pickle.dumps(ours)).get_prediction(new, method="conformal").conf_int(),
        dense.get_prediction(x[:5], method="conformal").conf_int(),
    )


def test_the_users_matrix_is_neither_changed_nor_kept():
    y, x = counts(1)
    matrix = untidy(x)
    before = [array.copy() for array in (matrix.data, matrix.indices, matrix.indptr)]
    model = NonparametricBoxCox(y, matrix)
    for array, copy in zip((matrix.data, matrix.indices, matrix.indptr), before, strict=True):
        assert_array_equal(array, copy, strict=True)
    matrix.data[:] = 0
    assert_same(model.exog, x)


@pytest.mark.parametrize(
    "convert",
    [sparse.csr_matrix, np.float32, lambda x: pd.DataFrame(x).astype(pd.SparseDtype(float, 0))],
)
def test_bad_values_give_the_errors_of_dense_columns(convert):
    y, x = counts(2)
    for value, problem in ((np.nan, "missing values"), (np.inf, "hold inf")):
        x[7, 4] = value
        with pytest.raises(ValueError, match=f"'(x5|4)'.*{problem}"):
            NonparametricBoxCox(y, convert(x))
    x[7, 4] = np.nan
    ours, dense = (NonparametricBoxCox(y, c, missing="drop").fit() for c in (convert(x), x))
    assert ours.nobs == 299
    assert_same_fit(ours, dense)
    assert np.flatnonzero(np.isnan(ours.predict(convert(x)))).tolist() == [7]


def test_a_sparse_matrix_whose_indices_are_out_of_range_is_refused():
    y, x = counts(2)
    matrix = sparse.csc_matrix(x)
    matrix.indices[5] = 10**6
    with pytest.raises(ValueError, match="exog is not a valid sparse matrix"):
        NonparametricBoxCox(y, matrix)


def test_what_must_be_dense_obeys_the_limit_and_names_its_option():
    y, x = counts(3)
    limited = {"endog": y, "exog": sparse.csr_matrix(x), "memory_limit": 1e5}
    results = NonparametricBoxCox(**limited).fit(cov_type="HC3")
    assert_same_fit(results, NonparametricBoxCox(y, x).fit(cov_type="HC3"))
    with pytest.raises(ValueError, match=r"model\.exog needs 60 columns.*memory_limit"):
        _ = results.model.exog
    with pytest.raises(ValueError, match=r"absorb=.* needs 58 columns.*memory_limit"):
        NonparametricBoxCox(**limited, absorb=np.arange(300) % 20)


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_a_sparse_design_is_never_made_dense():
    rng, n = np.random.default_rng(0), 5000
    x = sparse.csr_matrix((np.ones(4 * n), tuple(rng.integers(0, n, (2, 4 * n)))), (n, n))
    x = sparse.hstack([rng.integers(2, size=(n, 1)), x])
    y = rng.lognormal(size=n)

    def analyse():
        results = reloaded(NonparametricBoxCox(y, x).fit())
        results.summary(), results.linear_hypothesis("x2"), results.discover()
        results.predict(x), results.get_margeff("x1"), results.treatment_effect("x1")

    assert peak_bytes(analyse) < 8 * n * n / 2


def test_a_read_only_map_is_used_in_place_and_a_writable_one_is_copied(tmp_path):
    y, x = counts(4, n=2000, p=2000)
    read_only = mapped(x, np.int8, "C", tmp_path)
    assert peak_bytes(lambda: NonparametricBoxCox(y, read_only)) < x.size / 4
    writable = np.load(tmp_path / "x.npy", mmap_mode="r+")
    model = NonparametricBoxCox(y, writable)
    writable[:] = 0
    assert_same(model.exog, x)


def factors(n=900):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(
        {name: rng.integers(k, size=n) for name, k in zip("abc", (25, 5, 6), strict=True)}
    )
    data["x"], data["d"] = rng.normal(size=n), rng.integers(2, size=n)
    return data.assign(y=np.exp((data.a % 3 + data.x + data.d + rng.normal(size=n)) / 3))


@pytest.mark.parametrize(
    "terms",
    [
        "C(a, Treatment(7)) + x",
        "C(b) * C(c) + x:C(a)",
        "C(a):bs(x, df=3) + C(b, Sum):C(a)",
        "C(b):C(c):x + C(a, Treatment(-1))",
    ],
)
def test_large_factors_and_their_interactions_give_patsys_columns(terms):
    data = factors()
    expected = patsy.dmatrix(terms, data, return_type="dataframe").drop(columns="Intercept")
    dropped = [expected.columns[3], expected.columns[-2]]
    for drop_cols in ([], dropped):
        model = nbc(f"y ~ {terms}", data, drop_cols=drop_cols)
        columns = expected.drop(columns=drop_cols)
        assert model.exog_names == columns.columns.tolist()
        assert_same(model.exog, columns)
        assert model._dataset.matrix.nbytes < columns.size * 8 / 2
    ours = reloaded(model.fit(select="columns"))
    dense = NonparametricBoxCox(data.y, columns).fit()
    assert_same_fit(ours, dense)
    assert_same(ours.predict(data[:50]), dense.predict(columns[:50]))


def test_a_formula_keeps_sparse_and_narrow_columns():
    y, x = counts(6)
    frame = mixed_frame(x).assign(y=y)
    ours, dense = nbc("y ~ . + x2:x3", frame), nbc("y ~ . + x2:x3", frame.astype(float))
    assert ours._dataset.matrix.nbytes < 0.75 * x.nbytes
    assert_same_fit(reloaded(ours.fit()), dense.fit())


def test_too_many_new_rows_of_many_columns_are_refused_with_a_number_that_fits():
    y, x = counts(7)
    results = NonparametricBoxCox(y, sparse.csr_matrix(x)).fit(penalty=None)
    with pytest.raises(ValueError, match=r"memory_limit.*at most [\d,]+ rows at a time"):
        results.predict(sparse.csc_matrix((10**8, 60)))
