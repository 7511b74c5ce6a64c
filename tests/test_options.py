"""Every pair of options works throughout, or is refused at once by a message that names both."""

import itertools
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import panel
from sklearn.linear_model import Ridge

import nbcreg
from nbcreg.data.compatibility import REFUSED

DATA = panel(36, 8, slope=0.7).assign(
    w=np.arange(288) % 3 + 1,
    seen=np.arange(288) % 9 > 0,
    top=lambda d: d.y * (1 + 0.2 * (d.year % 2)),
    g=np.resize(list("abc"), 288),
    shift=lambda d: d.z / 10,
    batch=np.arange(288) % 31,
)
# For each label: the word that a refusal must hold, and the arguments of the model and of the fit.
OPTIONS = {
    "composite": ("likelihood", {"likelihood": "composite"}, {}),
    "full": ("likelihood", {"likelihood": "full"}, {}),
    "logit": ("link", {"link": "logit"}, {}),
    "cloglog": ("link", {"link": "cloglog"}, {}),
    "status": ("status", {"status": "seen"}, {}),
    "upper": ("upper", {"upper": "top"}, {}),
    "scale": ("scale", {"scale": "z"}, {}),
    "absorb": ("absorb", {"absorb": "unit"}, {}),
    "weights": ("weights", {"weights": "w"}, {}),
    "freq_weights": ("freq_weights", {"freq_weights": "w"}, {}),
    "offset": ("offset", {"offset": "shift"}, {}),
    "thresholds": ("thresholds", {"thresholds": 5}, {}),
    "optimal": ("threshold_weights", {"threshold_weights": "optimal"}, {}),
    "no penalty": ("penalty", {}, {"penalty": None}),
    "lasso": ("penalty", {}, {"penalty": "lasso"}),
    "published": ("procedure", {}, {"procedure": "published"}),
    "cv": ("criterion", {}, {"criterion": "cv", "folds": 3}),
    "terms": ("select", {}, {"select": "terms"}),
    "columns": ("select", {}, {"select": "columns"}),
    "corrected": ("bias_correction", {}, {"bias_correction": True}),
    "flexible": ("controls", {}, {"controls": "flexible"}),
    "regressor": ("controls", {"unpenalized": ["x", "z"]}, {"controls": Ridge(), "folds": 4}),
    "HC3": ("cov_type", {}, {"cov_type": "HC3"}),
    "paper": ("solver", {}, {"solver": "paper"}),
    "use_t": ("use_t", {}, {"use_t": True}),
    "HC1": ("cov_type", {}, {"cov_type": "HC1"}),
    "HAC": ("cov_type", {}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}),
    "cluster": ("cov_type", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}),
    "two-way": ("groups", {}, {"cov_type": "cluster", "cov_kwds": {"groups": ["unit", "batch"]}}),
    "CR2": ("cov_type", {}, {"cov_type": "CR2", "cov_kwds": {"groups": "unit"}}),
}
PAIRS = [
    (a, b)
    for a, b in itertools.combinations(OPTIONS, 2)
    if not (OPTIONS[a][1] | OPTIONS[a][2]).keys() & (OPTIONS[b][1] | OPTIONS[b][2]).keys()
]


def answers(results, predicts):
    found = [
        *results.linear_hypothesis("x = 0.7").table().pvalue,
        *results.test_each(["x", "z"]).pvalue,
    ]
    if predicts:
        effects = results.get_margeff("x", "cdf", y=1.0, replications=2)
        found += [*results.predict(DATA[:3], "cdf", y=1.0), *effects.margeff, *effects.margeff_se]
    return found


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
@pytest.mark.parametrize(("a", "b"), PAIRS)
def test_a_pair_works_or_is_refused(a, b):
    words, model, fit = zip(OPTIONS[a], OPTIONS[b], strict=True)
    try:
        results = nbcreg.nbc("y ~ x + z + g", DATA, **model[0], **model[1]).fit(**fit[0], **fit[1])
    except ValueError as error:
        assert "cannot go together" in str(error) and all(word in str(error) for word in words)
        return
    assert results.converged and "Converged" in str(results.summary())
    assert 0.5 < results.params["x"] < 2.2
    found = answers(results, predicts := "regressor" not in (a, b))
    assert np.isfinite(found).all()
    assert_allclose(answers(pickle.loads(pickle.dumps(results)), predicts), found, rtol=1e-7)


def test_the_manual_lists_the_refused_pairs():
    page = (Path(__file__).parents[1] / "docs" / "options.md").read_text(encoding="utf8")
    rows = [
        line.split("|")[1:3] for line in page.split("## Refused")[1].splitlines() if "`" in line[:4]
    ]
    listed = [[re.findall("`(.*?)`", cell.replace('"', "'")) for cell in row] for row in rows]
    assert listed == [[first, second] for first, second, _ in REFUSED]
