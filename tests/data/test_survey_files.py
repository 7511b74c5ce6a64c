"""Value labels, identifiers and censored responses, as they come in survey files."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
from cases import clustered, firms
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from nbcreg import DataWarning, NonparametricBoxCox, nbc


def survey(seed=0, n=300):
    rng = np.random.default_rng(seed)
    age, kids = rng.integers(20, 81, n), rng.integers(7, size=n)
    income = np.minimum(np.round(np.exp(9 + age / 50 + rng.standard_normal(n) / 2), -3), 60000)
    return pd.DataFrame({"age": age, "kids": kids, "income": income}).astype("int32")


def through_stata(data, labels, **reading):
    file = io.BytesIO()
    data.to_stata(file, write_index=False, value_labels=labels)
    return pd.read_stata(io.BytesIO(file.getvalue()), **reading)


@settings(max_examples=25)
@given(
    st.integers(0, 1000),
    st.sets(st.sampled_from(["age", "kids", "income"])),
    st.sampled_from(["or more", "Refused", "Don't know"]),
)
def test_a_stata_file_gives_the_clean_fit_or_names_each_labelled_column(seed, labelled, label):
    clean = survey(seed)
    labels = {name: {int(clean[name].max()): label} for name in labelled}

    def fit(data):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = nbc("income ~ age + kids", data).fit(None)
        return results, [str(w.message) for w in caught if "convert_categoricals" in str(w.message)]

    said = fit(through_stata(clean, labels))[1]
    assert {name for name in clean if any(name in text for text in said)} == labelled
    assert all(label in text for text in said)
    remedied, said = fit(through_stata(clean, labels, convert_categoricals=False))
    assert not said
    assert_allclose(remedied.fittedvalues, fit(clean)[0].fittedvalues)


def test_an_effect_in_category_codes_says_so():
    with pytest.warns(DataWarning, match="60000 or more"):
        data = through_stata(survey(), {"income": {60000: "60000 or more"}})
        results = nbc("income ~ age", data).fit()
    assert "codes" in str(results.get_margeff())


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.firm.mask(d.unit < 10, ""), "blank"),
        (lambda d: d.firm.mask(d.year > 4, d.firm + " "), "differ only"),
        (lambda d: d.firm.mask(d.year > 4, d.firm.str.upper()), "differ only"),
        (lambda d: d.unit.astype(object).mask(d.year > 4, d.unit.astype(str)), "as text"),
    ],
)
@pytest.mark.parametrize(("formula", "fit"), [("y ~ x | firm", {}), ("y ~ x", clustered("firm"))])
def test_untidy_identifiers_warn(spoil, message, formula, fit):
    data = firms(60).assign(firm=lambda d: "Firm " + d.unit.astype(str)).assign(firm=spoil)
    with pytest.warns(DataWarning, match=f"firm.*{message}|{message}.*firm"):
        nbc(formula, data).fit(None, **fit)


def test_identifiers_may_be_levels_of_the_index():
    fits = [
        nbc("y ~ x | unit + year", data).fit(None, **clustered())
        for data in (firms(), firms().set_index(["unit", "year"]))
    ]
    assert_allclose(fits[0].bse, fits[1].bse)
    with pytest.raises(ValueError, match="'unit'"):
        fits[1].model.fit(None, **clustered("unti"))


def test_slips_with_censored_data_are_caught():
    data = firms().eval("died = y < 2.5").eval("top = 1.2 * y + 0.1")
    with pytest.warns(DataWarning, match="censored"):
        nbc("y ~ x", data.assign(y=data.y.where(data.died)), status="died")
    with pytest.raises(ValueError, match="upper"):
        nbc("np.log(y) ~ x", data, upper="top")
    with pytest.raises(ValueError, match="status="):
        nbc("Surv(y, died) ~ x", data)


def test_sparse_columns_are_read_unless_they_are_far_too_many():
    data = survey()
    x = data[["age", "kids"]]
    expected = NonparametricBoxCox(data.income, x).fit(None).params
    for exog in (sparse.csr_matrix(x), x.astype(pd.SparseDtype(float, 0))):
        assert_allclose(NonparametricBoxCox(data.income, exog).fit(None).params, expected)
    with pytest.raises(ValueError, match="memory_limit"):
        NonparametricBoxCox(data.income, sparse.csr_matrix((300, 10**7)))


def test_a_panel_remembers_the_rows_that_were_not_fitted():
    data = firms().assign(y=lambda d: 1.0 * (d.y > 1))
    data.loc[data.unit == 3, "y"] = 0
    data.loc[[0, 50], "y"] = np.nan
    absorbed = nbc("y ~ x | unit", data)._dataset.absorbed
    never_varies = data.groupby("unit").y.transform("nunique").eq(1) & data.y.notna()
    assert absorbed.constant_groups.rows.tolist() == data.index[never_varies].tolist()
    pd.testing.assert_frame_equal(absorbed.dropped, data.loc[[0, 50], ["unit", "x"]])
