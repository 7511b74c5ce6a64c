"""Summaries, tidy frames and exports show the finding, and keep users' text as text."""

import csv
import io

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import clustered, firms
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

from nbcreg import InferenceWarning, NonparametricBoxCox, PartialPenalizedOLS, nbc

DATA = firms().assign(d=lambda d: 1 * (d.b > 0))


def test_a_dropped_term_shows_its_own_test():
    results = nbc("y ~ a + x + z", DATA).fit()
    row, test = results.tidy().loc["a"], results.linear_hypothesis("a")
    assert results.params["a"] == 0 and not row.Selected
    assert_allclose([row["Estimate"], row["Pr(>|t|)"]], [test.effect[0], test.pvalue], rtol=1e-5)
    assert f"{test.effect[0]:.4f}" in str(results.summary())
    assert list(row.index[:6]) == list(test.tidy().columns[:6])


def test_dropping_every_named_term_warns():
    with pytest.warns(InferenceWarning, match="unpenalized=.*penalty=None"):
        nbc("y ~ a | unit", DATA).fit()


def test_the_summary_says_when_the_model_is_rejected():
    data = firms(200).assign(wild=lambda d: d.x + np.exp(d.x / 2) * d.a, tame=lambda d: d.x + d.a)
    wild, tame = (str(nbc(f"{y} ~ x", data).fit().summary()) for y in ("wild", "tame"))
    assert "treatment_effect" in wild and "treatment_effect" not in tame


def test_maketables_shows_effects_covariance_and_rows():
    results = nbc("y ~ d + x + z | unit + year", DATA).fit(None, **clustered())
    effect, peer = results.treatment_effect("d"), smf.ols("y ~ d + x + z", DATA).fit()
    table = maketables.ETable([results, effect, results.get_margeff(), peer]).df.droplevel(0)
    assert table.loc["unit"].tolist() == ["x", "x", "x", "-"]
    assert table.loc["d"].iloc[1].startswith(f"{effect.params['d']:.3f}")
    assert {"cluster (30)", "240"} <= set(table.iloc[:, 0])


def test_maketables_shows_the_datas_labels_and_keeps_its_own_readers():
    data, peer = DATA.copy(), smf.ols("y ~ x", DATA).fit()
    maketables.set_var_labels(data, {"x": "Firm size"})
    results = nbc("y ~ d + x", data).fit(None)
    for _ in range(2):
        assert "Firm size" in maketables.ETable([results]).df.index.get_level_values(1)
    readers = maketables.extractors._EXTRACTOR_REGISTRY
    assert maketables.get_extractor(peer) in readers
    assert maketables.get_extractor(results) not in readers


def test_maketables_shows_the_linear_models_log_likelihood():
    ours = PartialPenalizedOLS.from_formula("y ~ d + x", DATA).fit(None)
    table = maketables.ETable([ours, smf.ols("y ~ d + x", DATA).fit()], model_stats=["ll"]).df
    assert table.iloc[-1, 0] == table.iloc[-1, 1] != "-"


def test_maketables_spells_combined_factors_as_pyfixest_does():
    results = nbc("y ~ x | f^year", DATA).fit(None)
    assert maketables.get_extractor(results).fixef_string(results) == "f^year"


def test_summary_col_takes_effects_beside_least_squares():
    results, peer = nbc("y ~ d + x + z", DATA).fit(None), smf.ols("y ~ d + x + z", DATA).fit()
    columns = [results.treatment_effect("d"), results.get_margeff(), peer]
    row = summary_col(columns).tables[0].loc["d"]
    assert row.tolist() == [f"{own.params['d']:.4f}" for own in columns]


@pytest.mark.parametrize("summary", ["summary", "summary2"])
def test_markup_in_a_label_stays_text(summary):
    data = DATA.replace({"f": {"p": "0", "q": "<b>5% & up</b>"}})
    report = getattr(nbc("y ~ x + f", data).fit(None), summary)()
    assert "<b>" not in report.as_html() and "&lt;b&gt;" in report.as_html()
    assert r"5\% \& up" in report.as_latex()


def test_csv_keeps_a_name_in_one_cell_and_runs_no_formula():
    data = DATA[["y", "x", "z"]].rename(columns={"z": "=1+1"})
    text = nbc("y ~ bs(x, df=4) + .", data).fit(None).summary().as_csv()
    cells = [row[0].strip() for row in csv.reader(io.StringIO(text)) if row]
    assert "bs(x, df=4)[0]" in cells and "'=1+1" in cells


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda r: r.model.fit(vcov="hetero"), TypeError, "cov_type"),
        (lambda r: r.model.fit(cluster="unit"), TypeError, "cov_kwds"),
        (lambda r: r.summary(eform=True), TypeError, "exp"),
        (lambda r: nbc("y ~ i(year)", DATA), ValueError, r"C\("),
        (lambda r: nbc("y ~ z | x ~ a", DATA), ValueError, "instrument="),
        (lambda r: r.summary(xname=["one"]), ValueError, "xname"),
        (lambda r: r.threshold_weights, AttributeError, "likelihood"),
        (lambda r: r.get_margeff(replications=10**9), ValueError, "replications"),
    ],
)
def test_habits_and_slips_get_a_pointer(call, error, message):
    with pytest.raises(error, match=message):
        call(nbc("y ~ x + z", DATA, likelihood="full").fit())


def test_the_first_table_after_importing_maketables_is_read_through_the_hooks(monkeypatch):
    results = nbc("y ~ d + x | f", DATA).fit()
    readers = [type(reader)() for reader in maketables.extractors._EXTRACTOR_REGISTRY]
    monkeypatch.setattr(maketables.extractors, "_EXTRACTOR_REGISTRY", readers)
    first, second = (maketables.ETable([results]).df for _ in range(2))
    assert first.equals(second) and "f" in first.index.get_level_values(1)
    # Whoever asks, and from wherever, gets the p-values.
    assert eval("r.pvalues", {"r": results, "__name__": "maketables.extractors"}).notna().any()


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("name", ["x\r=1+1", "x\n=1+1", "x;=1+1", "x\t@A1", 'x",=1+1', " =1+1"])
def test_no_part_of_a_name_becomes_a_formula_in_a_spreadsheet(name, separator):
    model = NonparametricBoxCox(DATA.y, DATA[["d", "x"]].rename(columns={"x": name}))
    text = model.fit(None).summary().as_csv()
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator)
    assert not [cell for row in rows for cell in row if cell.lstrip().startswith(("=", "@"))]
    cells = [cell for row in csv.reader(io.StringIO(text, newline="")) for cell in row]
    assert name in [cell.replace("'", "") for cell in cells]
