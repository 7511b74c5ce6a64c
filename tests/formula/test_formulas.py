import sys

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from reference import assert_same_fit, simulated_frame

import nbcreg

DATA = simulated_frame(120).assign(h=np.tile([1990, 2000], 60))
ATOMS = [
    *("a", "b", "c", "g", "C(h)", "np.log(a)", "I(a + b)", "I(b**2)", "center(c)", "I(b > 0)"),
    *(
        "bs(a, df=4)",
        "C(g, Sum)",
        "C(g, Treatment('west'))",
        "Q('h')",
        "I(a*1e-3)",
        "I(g == 'a+(b')",
    ),
]
TERMS = st.recursive(
    st.sampled_from(ATOMS[:-1]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", " + ", " - ", ":", "*", " / "]), inner).map("".join),
        inner.map("({})".format),
        inner.map("({})**2".format),
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(TERMS)
@pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")
def test_formulas_agree_with_patsy(terms):
    try:
        expected = patsy.dmatrix(terms, DATA, return_type="dataframe").iloc[:, 1:]
    except patsy.PatsyError:
        with pytest.raises(ValueError, match="formula"):
            nbcreg.nbc(f"y ~ {terms}", DATA)
        return
    assume(expected.shape[1] and expected.std().max() > 0)
    model = nbcreg.nbc(f"y ~ {terms}", DATA)
    assert model.exog_names == expected.columns.tolist()
    assert_allclose(model.exog, expected, rtol=1e-12)
    again = model._dataset.replay(DATA[5:9].copy(), np.arange(expected.shape[1]), [])
    assert_allclose(again[:, :-1], expected[5:9], rtol=1e-12)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        (".", "g[T.south] g[T.west] a b c h"),
        (". - h - Q('g')", "a b c"),
        ("np.log(a) + C(h) + . - g", "C(h)[T.2000] np.log(a) b c"),
        (". + a:b - g - h", "a b c a:b"),
        ("(. - g - h)**2", "a b c a:b a:c b:c"),
        ("h:(. - g - h)", "h:a h:b h:c"),
        ("-1 + a", "a"),
    ],
)
def test_dot(terms, names):
    assert nbcreg.nbc(f"np.log(y) ~ {terms}", DATA).exog_names == names.split()


def test_a_square_leaves_its_column_in_the_dot():
    assert nbcreg.nbc("y ~ I(a**2) + .", DATA[["y", "a"]]).exog_names == ["I(a ** 2)", "a"]


def test_operators_inside_strings_are_text():
    data = DATA.assign(g=DATA.g.replace("west", "a+(b~"))
    assert_array_equal(nbcreg.nbc("y ~ I(g == 'a+(b~')", data).exog[:, 0], DATA.g == "west")


def test_ten_thousand_names():
    values, limit = np.random.default_rng(0).standard_normal((30, 10001)), sys.getrecursionlimit()
    names = [f"v{j}" for j in range(10000)]
    data = pd.DataFrame(values, columns=["y", *names])
    for terms in (" + ".join(names), "."):
        model = nbcreg.nbc(f"y ~ {terms}", data)
        assert model.exog_names == names
        assert_array_equal(model.exog, values[:, 1:])
    assert sys.getrecursionlimit() == limit


@pytest.mark.parametrize("terms", ["0 + C(g)", "C(g) - 1", "1 + C(g)"])
def test_the_intercept_changes_nothing(frame, terms):
    plain = nbcreg.nbc("y ~ C(g)", frame).fit(penalty=None)
    assert_same_fit(nbcreg.nbc(f"y ~ {terms}", frame).fit(penalty=None), plain)


def test_names_come_from_the_callers_scope(frame):
    power = 3

    def raised(x):
        return x**power

    assert_allclose(
        nbcreg.nbc("y ~ raised(a) + I(b * power)", frame).exog.T, [frame.a**3, 3 * frame.b]
    )


def test_unpenalized_takes_terms_names_and_positions(frame):
    model = nbcreg.nbc("y ~ g + a + b + c", frame, unpenalized=["g", "c", 2])
    assert model.fit(lam=10, procedure="published").selected == [
        "g[T.south]",
        "g[T.west]",
        "a",
        "c",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a + b", "one '~'"),
        ("y + a ~ b", "one response"),
        ("y ~ a +", "its end"),
        ("y ~ (a + b", "'\\)' belongs"),
        ("y ~ np.log(a", "unmatched"),
        ("y ~ a b", "neither a column"),
        ("y ~ 1", "no terms"),
        ("y ~ a + 2", "bare number"),
        ("y ~ a**b", "positive integer"),
        ("y ~ (1 + a):b", "inside an interaction"),
        ("y ~ aa", "'aa'.*Did you mean 'a'"),
        ("y ~ . - hh", "subtracts 'hh'.*Did you mean 'h'"),
        ("y ~ I(a.mean())", "one value for each"),
        ("y ~ " + "(" * 500 + "a" + ")" * 500, "nests"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        nbcreg.nbc(formula, DATA)
