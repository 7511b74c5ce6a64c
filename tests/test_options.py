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
    "unpenalized": ("penalty", {}, {"penalty": None}),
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
    "quadratic": ("solver", {}, {"solver": "quadratic"}),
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


REFUSED_PAIRS = {
    frozenset((a, b))
    for first, second in [
        ("status upper scale absorb", "composite thresholds optimal paper"),
        ("full", "thresholds optimal paper"),
        ("status", "upper"),
        ("weights", "freq_weights"),
        ("cloglog", "paper"),
        ("scale terms corrected absorb", "published"),
        ("absorb", "scale cv"),
        ("scale", "CR2"),
        ("freq_weights", "HAC"),
        ("flexible regressor", "scale published unpenalized"),
        ("regressor", "status upper absorb"),
    ]
    for a in first.split()
    for b in second.split()
}


def answers(results, options):
    """Call every verb with its defaults, and check what ties their numbers together."""
    slope, test = results.params["x"], results.linear_hypothesis("x")
    each, effect = results.test_each().loc["x"], results.get_margeff("x", "linear")
    assert_allclose([each.estimate, each.std_err], [test.effect[0], test.sd[0]], rtol=1e-5)
    assert_allclose(results.t_test("x").effect, test.effect)
    assert_allclose(results.wald_test("x").pvalue, test.table().pvalue.wald_godambe, rtol=1e-6)
    if "flexible" not in options:  # There x is a control too, and need not be linear.
        assert_allclose(
            [effect.params["x"], effect.bse["x"], effect.pvalues["x"], *effect.conf_int()[0]],
            [slope, results.bse["x"], results.pvalues["x"], *results.conf_int().loc["x"]],
            rtol=1e-6,
        )
    found = [*results.linear_hypothesis("x = 0.7").table().pvalue, each.pvalue]
    # Censoring hides the mean.
    target = {"which": "cdf", "y": 1.0} if "status" in options else {}
    predicts = "regressor" not in options
    margins = results.get_margeff(**target) if predicts else results.get_margeff("x")
    assert 0.3 < abs(margins.tvalues["x"]) / results.tvalues["x"] < 2
    if predicts:
        moved = [DATA.assign(x=DATA.x + step) for step in (0.01, -0.01)]
        above, below = (results.predict(rows, **{"which": "mean"} | target) for rows in moved)
        weights = DATA.w if options & {"weights", "freq_weights"} else None
        assert_allclose(margins.params["x"], np.average(above - below, None, weights) / 0.02, 0.03)
        assert_allclose(results.predict(DATA), results.fittedvalues)
    if not options & {"status", "upper"}:  # Censored responses are refused.
        robust = results.treatment_effect("x")
        assert not predicts or 0.5 < robust.params["x"] / margins.params["x"] < 2
        found += [robust.params["x"], robust.bse["x"]]
    assert_allclose(results.tidy().Estimate["x"], slope)
    return [*found, margins.params["x"], margins.bse["x"]]


@pytest.mark.filterwarnings("ignore::nbcreg.InferenceWarning")
@pytest.mark.parametrize(("a", "b"), PAIRS)
def test_a_pair_works_or_is_refused(a, b):
    words, model, fit = zip(OPTIONS[a], OPTIONS[b], strict=True)
    model = model[0] | model[1]

    def fitted():
        return nbcreg.nbc("y ~ x + z + g", DATA, **model).fit(**fit[0], **fit[1])

    if frozenset((a, b)) in REFUSED_PAIRS:
        with pytest.raises(ValueError, match="cannot go together") as refusal:
            fitted()
        assert all(word in str(refusal.value) for word in words)
        return
    results = fitted()
    assert results.converged and 0.5 < results.params["x"] < 2.2
    found = answers(results, {a, b})
    assert np.isfinite(found).all()
    assert_allclose(answers(pickle.loads(pickle.dumps(results)), {a, b}), found, rtol=1e-7)


def test_the_manual_lists_the_refused_pairs():
    page = (Path(__file__).parents[1] / "docs" / "rare-options.md").read_text(encoding="utf8")
    rows = [
        line.split("|")[1:3] for line in page.split("## Refused")[1].splitlines() if "`" in line[:4]
    ]
    listed = [[re.findall("`(.*?)`", cell.replace('"', "'")) for cell in row] for row in rows]
    assert listed == [[first, second] for first, second, _ in REFUSED]
