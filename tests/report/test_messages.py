import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import complaints, frame, simple
from numpy.testing import assert_allclose

import nbcreg


def test_a_dict_hypothesis_is_one_restriction_and_warns():
    results = nbcreg.nbc("y ~ a + b + k", frame()).fit(penalty=None)
    with pytest.warns(nbcreg.InferenceWarning, match="A dict gives the weights"):
        test = results.linear_hypothesis({"a": 1, "b": 0.5})
    expected = results.linear_hypothesis("a + 0.5*b = 0")
    assert (test.df, test.statistic) == (1, pytest.approx(expected.statistic))


def test_array_names_count_an_added_constant_and_say_so():
    data = frame()
    y, x = data.y.to_numpy(), sm.add_constant(data[["a", "b", "k"]].to_numpy())
    with pytest.warns(nbcreg.DataWarning) as caught:
        results = nbcreg.NonparametricBoxCox(y, x).fit(penalty=None)
    assert "add_constant" in str(caught[0].message)
    expected = nbcreg.NonparametricBoxCox(y, x[:, 1:]).fit(penalty=None).params[1]
    assert_allclose(results.t_test("x3").effect, expected, rtol=1e-4)


@pytest.mark.parametrize("form", ["as_html", "as_latex"])
def test_extra_text_shows_in_every_form_of_a_summary(form):
    """Text from add_extra_txt stands in HTML and LaTeX, as in statsmodels."""
    data = frame()
    theirs = sm.OLS(data.y, data[["a", "b"]]).fit().summary()
    ours = nbcreg.nbc("y ~ a + b", data).fit().summary()
    for summary in (theirs, ours):
        summary.add_extra_txt(["Source is the spring survey"])
    assert "Source is the spring survey" in getattr(theirs, form)()
    assert "Source is the spring survey" in getattr(ours, form)()


def test_a_response_that_is_an_exact_sum_of_columns_is_reported_as_a_leak():
    # Prices in cents, stored in single precision: equal changes differ by rounding alone.
    rng = np.random.default_rng(3)
    walk = 50 * np.exp(np.cumsum(0.002 + 0.02 * rng.standard_normal(692)))
    price = walk.round(2).astype("float32").astype(float)
    now, before, earlier = price[2:], price[1:-1], price[:-2]
    data = pd.DataFrame({"price": now, "lag2": earlier, "change": now - before})
    data["ret"], data["ret1"] = 100 * (now / before - 1), 100 * (before / earlier - 1)
    data["y"] = before - earlier  # price - change - lag2
    assert "derived from the response" in complaints("y ~ .", data)


def test_a_leak_among_many_rows_must_hold_in_all_of_them():
    rng = np.random.default_rng(0)
    counts = rng.integers(9, size=(5000, 3))
    data = pd.DataFrame(counts + 1e-6 * rng.standard_normal((5000, 3)), columns=["a", "b", "c"])
    data["y"] = data.a + data.b + 1e-6 * rng.standard_normal(5000)
    assert "exact function" in complaints("y ~ .", data)
    data["y"] += 0.05 * (data.index % 9 == 1) * rng.standard_normal(5000)
    assert "exact function" not in complaints("y ~ .", data)


def test_summary_flags_a_coefficient_that_the_data_cannot_identify():
    data, _ = simple(200)
    data["firm"], data["year"] = np.divmod(np.arange(200), 20)
    data["row"] = 20 * data.firm + data.year
    data["y"] += 0.3 * data.year - 0.6 * data.firm
    results = nbcreg.nbc("y ~ x + firm + year + row", data).fit()
    assert results.pvalues[["firm", "year", "row"]].min() < 1e-6
    text = str(results.summary()).lower()
    assert "aliased" in text or "linear combination" in text


def test_far_more_thresholds_than_rows_are_refused_or_cost_no_memory():
    data, _ = simple(100)
    tracemalloc.start()
    try:
        nbcreg.nbc("y ~ x", data, thresholds=10**7)
    except ValueError as error:
        assert "thresholds" in str(error)
    finally:
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 20e6


@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_the_advice_on_missing_values_can_be_pasted_into_the_formula():
    data, rng = simple(200)
    for block, name in enumerate("abc"):
        data[name] = np.where(data.index // 40 == block, np.nan, rng.standard_normal(200))
    data.loc[190:, "y"] = np.nan
    data = data.rename(columns={"y": "2020 pay"})
    formula = "Q('2020 pay') ~ ."
    with pytest.raises(ValueError, match="leave them out with") as refusal:
        nbcreg.nbc(formula, data)
    advice = str(refusal.value).split("leave them out with '")[1].split("'. To accept")[0]
    assert "2020 pay" not in advice
    nbcreg.nbc(f"{formula} {advice}", data)
