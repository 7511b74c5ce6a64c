"""However a frame is stored, it gives the result of a clean frame of floats."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_same_fit, draw, simulated_frame

import nbcreg
from nbcreg import NonparametricBoxCox

CLEAN = simulated_frame().assign(
    a=lambda d: (20 * d.a).round(), b=lambda d: (8 * d.b).round() / 8, c=lambda d: (d.c > 0) * 1.0
)
FORMULAS = ["y ~ .", "y ~ I(a**2) + center(b)*c + C(g)"]


def with_blank_rows(data):
    blank = pd.DataFrame(np.nan, range(3), data.columns).astype({"g": object})
    return pd.concat([data[:50], blank, data[50:]], ignore_index=True)


STORED = {
    "nullable": lambda d: d.convert_dtypes().astype({"c": "boolean"}),
    "nullable with blanks": lambda d: with_blank_rows(d).convert_dtypes().astype({"c": "boolean"}),
    "arrow": lambda d: with_blank_rows(d).convert_dtypes(dtype_backend="pyarrow"),
    "strings": lambda d: d.astype({"g": "string"}),
    "objects": lambda d: with_blank_rows(d).astype(object),
    "decimals": lambda d: d.assign(b=d.b.map(Decimal)),
    "bool": lambda d: d.astype({"c": bool}),
    "small": lambda d: d.astype({"a": "int8", "b": "float32", "c": "uint8"}),
    "sparse": lambda d: d.astype({"c": pd.SparseDtype(float, 0)}),
    "duplicated index": lambda d: d.set_axis(np.arange(len(d)) // 7),
    "multi-level index": lambda d: with_blank_rows(d).set_index(
        [np.arange(303) % 5, np.arange(303)]
    ),
    "blank rows": with_blank_rows,
    "unused levels": lambda d: d.assign(
        g=pd.Categorical(d.g, ["east", "north", "south", "up", "west"])
    ),
    "polars": lambda d: pl.DataFrame({name: d[name].tolist() for name in d}),
    "dict": lambda d: {name: d[name].tolist() for name in d},
}


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("kind", STORED)
def test_storage_does_not_matter(kind, formula):
    data, clean = STORED[kind](CLEAN), nbcreg.nbc(formula, CLEAN).fit(penalty=None)
    results = nbcreg.nbc(formula, data).fit(penalty=None)
    assert results.params.index.equals(clean.params.index)
    assert_same_fit(results, clean)
    assert_allclose(results.predict(data).dropna(), clean.fittedvalues, rtol=1e-6)


@settings(max_examples=40)
@given(
    dtypes=st.lists(
        st.sampled_from(["float64", "float32", "Float64", "object", "double[pyarrow]"]),
        min_size=3,
        max_size=3,
    ),
    holes=st.lists(st.tuples(st.integers(0, 299), st.integers(0, 4)), max_size=20),
    formula=st.sampled_from(FORMULAS),
)
def test_holes_anywhere_are_dropped_and_the_data_is_untouched(dtypes, holes, formula):
    data = CLEAN.astype({"g": object})
    for row, column in holes:
        data.iloc[row, column] = None
    data = data.astype(dict(zip("abc", dtypes, strict=True)))
    before, complete = data.copy(deep=True), CLEAN.drop(index=[row for row, _ in holes])
    results = nbcreg.nbc(formula, data).fit()
    assert_same_fit(results, nbcreg.nbc(formula, complete).fit())
    assert results.resid.index.equals(complete.index)
    assert results.summary().tables[0][2][1].data == str(300 - len(complete))
    results.predict(data)
    pd.testing.assert_frame_equal(data, before)


def test_unused_blank_columns_cost_no_rows():
    assert nbcreg.nbc("y ~ . - blank", CLEAN.assign(blank=np.nan)).nobs == 300


def test_a_comparison_does_not_hide_a_missing_value():
    data = CLEAN.assign(b=CLEAN.b.mask(CLEAN.index < 10))
    assert nbcreg.nbc("y ~ a + I(b > 0)", data).nobs == 290
    assert nbcreg.nbc("y ~ a + b.fillna(0) + b.isna()", data).nobs == 300


def test_an_ordered_response():
    grade = pd.qcut(CLEAN.y, 3, labels=["low", "mid", "high"])
    coded = nbcreg.nbc("y ~ .", CLEAN.assign(y=grade.cat.codes)).fit()
    results = nbcreg.nbc("y ~ .", CLEAN.assign(y=grade)).fit()
    assert_same_fit(results, coded)
    assert_allclose(results.predict(which="cdf", y="mid"), coded.predict(which="cdf", y=1))


def test_awkward_names():
    names = ["my col", "a.b", "é", "class", 7, "it's", "1+x"]
    y, x = draw(300, 7, [0.5] * 7)
    data = pd.DataFrame(x, columns=names).assign(y=y)
    results, plain = nbcreg.nbc("y ~ .", data).fit(None), NonparametricBoxCox(y, x).fit(None)
    assert results.params.index.tolist() == list(map(str, names))
    assert_same_fit(results, plain)
    assert_allclose(results.predict(data), plain.predict(x))
    for j, name in enumerate(names):
        assert results.linear_hypothesis(str(name)).pvalue == pytest.approx(
            plain.test_each([j]).pvalue.item()
        )
    assert results.linear_hypothesis("my col = a.b, Q('7') = class").df == 2
    assert nbcreg.nbc("y ~ np.exp(Q('my col')) + . - class - Q(7)", data).exog.shape[1] == 5


def test_array_layouts():
    y, x = draw(200, 8)
    expected, frozen = NonparametricBoxCox(y, x).fit(), x.copy()
    frozen.flags.writeable = False
    layouts = [frozen, np.repeat(x, 2, axis=1)[:, ::2], x[::-1].copy()[::-1], x.astype(">f8")]
    for exog in [*layouts, x.tolist(), x.astype(object), pl.DataFrame(x), pd.DataFrame(x)]:
        assert_same_fit(NonparametricBoxCox(y[:, None], exog).fit(), expected)


def test_changing_the_data_later_does_not_change_the_model():
    y, x = draw()
    expected = NonparametricBoxCox(y, x).fit().linear_hypothesis("x4").pvalue
    results = NonparametricBoxCox(y, x).fit()
    x[:], y[:] = 0, 0
    assert results.linear_hypothesis("x4").pvalue == expected


@pytest.mark.parametrize("by_name", [True, False])
def test_subset_missing_weights_offset_and_groups_stay_aligned(by_name):
    rng = np.random.default_rng(0)
    data = CLEAN.assign(
        w=rng.integers(0, 4, 300), o=rng.random(300), firm=rng.integers(50, size=300)
    )
    data = data.assign(b=data.b.mask(rng.random(300) < 0.1)).set_axis(rng.integers(99, size=300))

    def fit(data, **options):
        w, o, firm = (name if by_name else data[name].to_numpy() for name in ("w", "o", "firm"))
        model = nbcreg.nbc("y ~ a + b + g", data, weights=w, offset=o, **options)
        return model.fit(cov_type="cluster", cov_kwds={"groups": firm})

    results, kept = fit(data, subset=data.a > 25), data[(data.a > 25) & (data.w > 0)].dropna()
    assert_same_fit(results, fit(kept))
    assert_array_equal(results.fittedvalues.index, kept.index)
    assert_same_fit(results.model.fit(cov_type="cluster", cov_kwds={"groups": kept.firm}), results)


def test_subset_by_labels():
    data = CLEAN.set_axis(np.arange(300)[::-1])
    assert_array_equal(nbcreg.nbc("y ~ a", data, subset=range(100)).endog, data.y.loc[range(100)])


@pytest.mark.parametrize("options", [{}, {"procedure": "published"}, {"cov_type": "HC1"}])
def test_frequency_weights_equal_repeated_rows(options):
    (y, x), counts = draw(150, 40, (1, -1, 1)), np.random.default_rng(0).integers(0, 4, 150)
    weighted = NonparametricBoxCox(y, x, freq_weights=counts).fit(**options)
    repeated = NonparametricBoxCox(y.repeat(counts), x.repeat(counts, axis=0)).fit(**options)
    assert_array_equal(weighted.model.thresholds, repeated.model.thresholds)
    assert weighted.nobs == repeated.nobs
    assert_same_fit(weighted, repeated)
    assert_allclose(
        *(r.linear_hypothesis("x4, x1 = x3").table() for r in (weighted, repeated)), rtol=1e-6
    )
    for which in ("median", "mean"):
        assert_allclose(weighted.predict(x, which), repeated.predict(x, which), rtol=1e-6)


def test_an_offset_is_a_coefficient_held_at_one():
    y, x = draw()
    results = NonparametricBoxCox(y, x[:, 1:], offset=x[:, 0] + 50).fit(penalty=None)
    held = NonparametricBoxCox(y, x).fit(penalty=None).linear_hypothesis("x1 = 1").null_fit
    assert_allclose(results.params, held.params[1:], rtol=1e-6)
    assert_allclose(results.cutpoints, held.cutpoints + 50, rtol=1e-6)
    assert_allclose(results.predict(x[:, 1:], offset=x[:, 0] + 50), results.fittedvalues)
    with pytest.raises(ValueError, match="offset="):
        results.predict(x[:, 1:])


def test_sampling_weights_give_the_weighted_probit_and_its_sandwich():
    (y, x), weights = draw(400), np.random.default_rng(0).uniform(1, 50, 400)
    results = NonparametricBoxCox(y > 1, x, weights=weights).fit(penalty=None)
    family = sm.families.Binomial(sm.families.links.Probit())
    glm = sm.GLM(y > 1, sm.add_constant(x), family, var_weights=weights).fit(
        method="newton", cov_type="HC0"
    )
    assert results.cov_type == "HC1"
    assert_allclose(results.params, glm.params[1:], rtol=1e-6)
    assert_allclose(results.bse, glm.bse[1:] * np.sqrt(400 / 394), rtol=1e-6)
