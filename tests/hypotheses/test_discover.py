import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import nbcreg
from nbcreg import InferenceWarning, NonparametricBoxCox, nbc
from nbcreg.hypotheses.candidates import Candidates
from nbcreg.hypotheses.term_scan import TermScan, pvalue_of_gain

pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.DataWarning")


def study(n=400):
    """x0 has a near copy and an exact one. x5 stands alone, and so does the factor."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 60))).add_prefix("x")
    data["x1"], data["x2"] = data.x0 + 0.02 * data.x1, 1 - 2 * data.x0
    data["f"] = rng.choice(list("pqrs"), n)
    latent = 0.8 * (data.x0 - data.x5) + 1.2 * (data.f == "q") + rng.normal(size=n)
    return data, latent


DATA, LATENT = study()
RESPONSE = np.exp(LATENT)
SITE = np.arange(400) % 80
EXPECTED = [["f[T.q]", "f[T.r]", "f[T.s]"], ["x0", "x1", "x2"], ["x5"]]


def fit(y=RESPONSE, model=None, **options):
    return nbc("y ~ .", DATA.assign(y=y), **(model or {})).fit(**options)


def test_the_scan_gives_statsmodels_partial_f_tests():
    fitted = fit()._fitted
    design, names = fitted.problem.design, fitted.dataset.names
    candidates = Candidates(fitted.dataset, design, np.empty(0, np.intp))
    held = np.array([names.index("x0"), names.index("x7")])
    gains, df = TermScan(design, stats.zscore(LATENT.to_numpy()), candidates).gains(held)
    short = sm.OLS(LATENT, sm.add_constant(design.matrix[:, held])).fit()
    for candidate in (4, 20, len(candidates) - 1):
        columns = np.append(held, candidates.columns(candidate))
        long = sm.OLS(LATENT, sm.add_constant(design.matrix[:, columns])).fit()
        assert pvalue_of_gain(gains[candidate], df) == pytest.approx(
            long.compare_f_test(short)[1], rel=1e-6, abs=0
        )


@pytest.mark.filterwarnings("ignore:With so many columns")
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"y": np.floor(np.exp(LATENT / 2))},
        {"y": 1 * (LATENT > 0.3)},
        {"y": np.minimum(LATENT, 1), "model": {"status": LATENT < 1}},
        {"y": LATENT + 3 * np.sin(SITE), "model": {"absorb": SITE}},
        {"model": {"weights": 1 + SITE % 2}},
        {"cov_type": "cluster", "cov_kwds": {"groups": SITE}},
        {"controls": "flexible"},
        {"select": "columns"},
    ],
)
def test_copies_share_a_group_and_a_factor_is_one_candidate(arguments):
    assert sorted(map(sorted, fit(**arguments).discover(0.005).groups)) == EXPECTED


def test_the_result_is_tabulated_plotted_and_saved(tmp_path):
    found = fit().discover()
    table = found.tidy().set_index("leading")
    assert table.direction[["x5", "f"]].tolist() == ["-", "varies"]
    assert sorted(table["size"]) == [1, 1, 3] and (table.pvalue < 1e-6).all()
    assert len(found.plot().axes[0].get_yticklabels()) == 3
    found.save(tmp_path / "found.nbc")
    for copy in (nbcreg.load(tmp_path / "found.nbc"), pickle.loads(pickle.dumps(found))):
        assert copy.groups == found.groups and str(copy) == str(found)


def test_unpenalized_columns_are_controls_and_no_discoveries():
    groups = fit(model={"unpenalized": ["x0", "f"]}).discover().groups
    assert groups == [["x5"]]


def test_noise_gives_an_empty_result_that_still_prints():
    found = fit(np.random.default_rng(1).normal(size=400)).discover()
    assert found.groups == [] and found.tidy().empty and "No column is significant" in str(found)
    assert str(pickle.loads(pickle.dumps(found))) == str(found) and found.plot().axes


def test_columns_that_only_follow_the_clusters_are_no_discoveries():
    rng = np.random.default_rng(0)
    groups = np.arange(1200) // 30
    x = rng.normal(size=(40, 100))[groups] + 0.3 * rng.normal(size=(1200, 100))
    model = NonparametricBoxCox(rng.normal(size=40)[groups] + rng.normal(size=1200), x)
    assert model.fit().discover().groups
    assert model.fit(cov_type="cluster", cov_kwds={"groups": groups}).discover().groups == []


def test_too_many_signals_for_the_rows_are_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 1500))
    results = NonparametricBoxCox(x[:, 0] + x[:, 1] + rng.normal(size=60), x).fit()
    with pytest.warns(InferenceWarning, match="too many for the rows"):
        results.discover()


def test_the_refusal_of_an_aliased_column_names_its_partner_and_points_here():
    with pytest.raises(ValueError, match=r"duplicate of 'x0'.*discover\(\)"):
        fit().linear_hypothesis("x2 = 0")
