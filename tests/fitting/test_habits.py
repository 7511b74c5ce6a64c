"""What statsmodels users type, beside statsmodels where it has the same quantity."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import frame
from numpy.testing import assert_allclose
from scipy import stats

import nbcreg
from nbcreg.hypotheses.familywise import romano_wolf

DATA = frame(300).assign(high=lambda d: 1 * (d.y > d.y.median()))


def both(formula, **options):
    ours = nbcreg.nbc(formula, DATA, **options).fit(penalty=None, cov_type="HC0")
    return ours, smf.probit(formula, DATA, **options).fit(disp=0, cov_type="HC0")


# statsmodels ignores atexog under "zero".
@pytest.mark.parametrize(
    ("at", "held"),
    [("overall", 1.5), ("mean", None), ("mean", 1.5), ("median", 1.5), ("zero", None)],
)
def test_effects_at_a_point(at, held):
    ours, theirs = both("high ~ a + b + k")
    expected = theirs.get_margeff(at, atexog=held and {2: held})
    effects = ours.get_margeff(["a", "b", "k"], at=at, atexog=held and {"b": held}, replications=2)
    assert_allclose(effects.margeff, expected.margeff, rtol=0.02)


def test_held_values_run_through_interactions_and_stateful_transforms():
    results = nbcreg.nbc("y ~ center(a) * g + b", DATA).fit(penalty=None)
    up, down = (results.predict(DATA.assign(a=a, g="q"), "mean").mean() for a in (0.55, 0.45))
    effect = results.get_margeff("a", atexog={"a": 0.5, "g": "q"}, replications=2).margeff
    assert_allclose(effect, (up - down) / 0.1, rtol=0.01)


@pytest.mark.parametrize("term", ["g", "C(k, Sum)"])
def test_pairwise_tests(term):
    ours, theirs = (r.t_test_pairwise(term).result_frame for r in both(f"high ~ a + {term}"))
    assert ours.index.equals(theirs.index) and ours.columns.equals(theirs.columns)
    assert_allclose(ours.coef, theirs.coef, atol=1e-5)
    assert_allclose(ours["pvalue-hs"], theirs["pvalue-hs"], atol=1e-4)


def test_dropped_columns_and_the_second_summary():
    ours, theirs = both("high ~ a * g + b + k", drop_cols=["g[T.q]", "a:g[T.r]", "b"])
    table, expected = ours.summary2().tables[1], theirs.summary2().tables[1][1:]
    assert table.index.equals(expected.index) and table.columns.equals(expected.columns)
    assert_allclose(table, expected, atol=1e-4)
    assert "a:g[T.q]" in str(ours.summary2())
    assert_allclose(ours.predict(DATA[:7], "linear"), ours.predict(which="linear")[:7])
    with pytest.raises(ValueError, match="drop_cols names 'z'"):
        nbcreg.nbc("y ~ a + b", DATA, drop_cols=["z"])


def test_disp_and_eval_env(capsys):
    shift = 2  # noqa: F841
    nbcreg.nbc("y ~ I(a + shift)", DATA, eval_env=None).fit(disp=0)
    assert not capsys.readouterr().out
    nbcreg.nbc("y ~ a", DATA).fit(disp=True)
    assert "terminated successfully" in capsys.readouterr().out


def test_arguments_without_a_meaning_get_an_answer():
    with pytest.raises(TypeError, match="tol= has no meaning"):
        nbcreg.nbc("y ~ a", DATA).fit(tol=1e-4)


@pytest.mark.parametrize("make_model", [nbcreg.nbc, nbcreg.PartialPenalizedOLS.from_formula])
def test_starting_values_are_accepted_and_change_nothing(make_model):
    model = make_model("y ~ a", DATA)
    assert model.fit(start_params=[5]).params.equals(model.fit().params)


def test_romano_wolf_is_sidak_when_independent_and_nothing_when_identical():
    pvalues = np.array([0.04, 0.01, 0.3])
    adjusted, level = romano_wolf(pvalues, np.eye(3), 0.05, 0)
    assert_allclose(adjusted, [1 - 0.96**2, 1 - 0.99**3, 0.3], atol=0.01)
    assert level == pytest.approx(1 - 0.95 ** (1 / 3), abs=0.003)
    assert_allclose(romano_wolf(pvalues, np.ones((3, 3)), 0.05, 0)[0], pvalues, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}])
def test_simultaneous_intervals_follow_the_estimates_correlation(options):
    data = DATA.assign(twin=DATA.a + 0.1 * np.cos(np.arange(300)), unit=np.arange(300) // 3)
    results = nbcreg.nbc("y ~ a + twin", data).fit(penalty=None, **options)
    with pytest.warns(nbcreg.InferenceWarning):
        each = results.test_each(adjust="romano-wolf")
    width = ((each.ci_upper - each.estimate) / each.std_err).iloc[0]
    covariance = results.cov_params().to_numpy()
    errors = np.sqrt(covariance.diagonal())
    law = stats.multivariate_normal(cov=covariance / np.outer(errors, errors))
    assert law.cdf([width] * 2, lower_limit=[-width] * 2) == pytest.approx(0.95, abs=0.008)
