import inspect
import re
from xml.etree import ElementTree

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference import draw
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import nbcreg
from nbcreg import NonparametricBoxCox

NAMES = ["<b>&x", "_50%", "$a$ {b}", "[c]\\d"]


@pytest.fixture(scope="module")
def awkward():
    y, x = draw(400, 4, (1, -1, 1, -1), rho=0)
    return NonparametricBoxCox(pd.Series(y, name="y<1"), pd.DataFrame(x, columns=NAMES)).fit()


def test_summary_counts_the_dropped_columns():
    results = NonparametricBoxCox(*draw(200, 2000, (2, -2)), unpenalized=["x77"]).fit(
        procedure="published"
    )
    text = " ".join(str(results.summary()).split())
    assert len(str(results.summary()).splitlines()) < 40
    for expected in [
        "1997 columns were dropped",
        "x77",
        "error's standard deviation",
        "as given",
        "test_each",
    ]:
        assert expected in text
    assert f"x1 {results.params[0]:.4f} {results.bse[0]:.4f}" in text
    assert "x1" in results.summary().as_csv()


def test_an_empty_model_has_a_summary():
    results = NonparametricBoxCox(*draw()).fit(lam=10)
    assert "5 columns were dropped" in str(results.summary())
    assert np.ptp(results.fittedvalues) == 0


def test_names_stay_text(awkward):
    shown = [awkward, awkward.linear_hypothesis(NAMES), awkward.get_margeff(replications=5)]
    for item in [*shown, awkward.test_constant_slopes()]:
        page = ElementTree.fromstring(f"<div>{item._repr_html_()}</div>")
        assert all(name in "".join(page.itertext()) for name in NAMES)
        assert page.find(".//b") is None
        latex = item.summary().as_latex()
        assert r"\textless{}b\textgreater{}\&x" in latex
        assert not re.search(r"(?<!\\)[%_$]|[<>]", latex)


def test_tables_beside_ols(frame):
    ours, ols = nbcreg.nbc("y ~ a + b + c", frame).fit(), smf.ols("y ~ a + b + c", frame).fit()
    text = str(summary_col([ols, ours], stars=True, info_dict={"N": lambda r: int(r.nobs)}))
    assert f"{ours.params['a']:.4f}***" in text
    assert f"({ours.bse['b']:.4f})" in text
    table = maketables.ETable([ols, ours])
    assert f"{ours.params['a']:.3f}" in table.make(type="tex")
    assert "300" in table.make(type="gt").as_raw_html()


@pytest.mark.parametrize("plot", ["transformation", "path", "coefficients", "qq", "slopes"])
def test_plots_draw_where_they_are_told(awkward, plot):
    figure, ax = plt.subplots()
    assert getattr(awkward, f"plot_{plot}")(ax=ax) is figure
    assert ax.has_data()
    figure.canvas.draw()
    assert getattr(awkward, f"plot_{plot}")() is not figure
    plt.close("all")


def test_plots_show_the_estimates(awkward):
    line = awkward.plot_transformation().axes[0].lines[0]
    assert_allclose(line.get_ydata(), awkward.transform(line.get_xdata()))
    assert_allclose(awkward.plot_qq().axes[0].lines[0].get_ydata(), np.sort(awkward.resid))
    assert_allclose(
        awkward.plot_coefficients().axes[0].lines[0].get_xdata().astype(float), awkward.params
    )
    y, x = awkward.model.endog, awkward.model.exog
    median = (
        NonparametricBoxCox(y >= awkward.model.thresholds[9], x).fit(None).params[0] * x[:, 0].std()
    )
    assert awkward.plot_slopes([0]).axes[0].lines[0].get_ydata()[9] == pytest.approx(median)
    plt.close("all")


@pytest.mark.parametrize("model", [NonparametricBoxCox, nbcreg.PartialPenalizedOLS])
def test_nothing_public_is_inherited_unreviewed(model):
    results = model(*draw()).fit()
    for value, base, kept in [
        (results, LikelihoodModelResults, set()),
        (results.model, LikelihoodModel, {"endog_names", "exog_names", "initialize"}),
    ]:
        public = [name for name in dir(base) if not name.startswith("_")]
        same = {
            n for n in public if inspect.getattr_static(value, n) is inspect.getattr_static(base, n)
        }
        assert same == kept
    for method in (results.f_test, results.model.loglike, results.model.hessian):
        with pytest.raises(NotImplementedError, match="Use"):
            method("x1")
    with pytest.raises(NotImplementedError, match="need the data"):
        results.remove_data()


def test_attributes_agree_with_one_another(frame):
    results = nbcreg.nbc("y ~ a + b + c", frame).fit()
    assert_allclose(np.diag(results.cov_params()), results.bse**2)
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.params / results.bse)))
    assert_allclose(results.conf_int(0.1)[1], results.params + stats.norm.ppf(0.95) * results.bse)
    assert results.cov_params(column="a") == pytest.approx(results.bse["a"] ** 2)
    both = results.cov_params([[1, 1, 0], [0, 1, 1]])
    assert both[0, 0] == pytest.approx(results.cov_params(column=["a", "b"]).to_numpy().sum())
    assert np.isnan(both[1]).all()
    assert (results.nobs, results.df_model, results.df_resid) == (300, 2, 279)
    assert_allclose(results.model.predict(results.params), results.predict(which="linear"))
