"""Pickles that release 0.3.0 made of derived results, and the numbers that it gave for them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import nbcreg

FOLDER = Path(__file__).parent / "saved" / "0.3.0"
pytestmark = pytest.mark.skipif(
    int(np.__version__.split(".")[0]) < 2 or int(pd.__version__.split(".")[0]) < 3,
    reason="They hold objects of NumPy 2 and pandas 3, which earlier versions cannot unpickle.",
)


def effect_numbers(effect):
    return [effect.tidy(alpha=0.1), effect.cov_params(), effect.nobs]


NUMBERS = {
    "TreatmentEffect": effect_numbers,
    "MarginalEffects": lambda margins: [*effect_numbers(margins), margins.margeff],
    "EventStudy": lambda study: [
        *effect_numbers(study),
        study.average.tidy(),
        study.pretrend_test.pvalue,
    ],
    "JointTest": lambda test: [test.statistic, test.df, test.pvalue],
    "HypothesisTest": lambda test: [test.statistic, test.pvalue, test.effect, test.sd],
    "PartialFit": lambda fit: [fit.params, fit.cutpoints, fit.loss],
    "Prediction": lambda prediction: [prediction.summary_frame(alpha=0.2)],
    "PowerAnalysis": lambda power: [power.power, power.required_nobs],
    "BoxCoxPower": lambda nearest: [nearest.power, nearest.distance],
    "SlopeConstancyTest": lambda test: [test.pvalue, test.table()],
    "Report": lambda summary: [len(summary.as_text()), len(summary.as_csv())],
}


def numbers(result):
    parts = NUMBERS[type(result).__name__](result)
    return np.concatenate([np.asarray(part, float).ravel() for part in parts])


def unpickle(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", [path.stem for path in sorted(FOLDER.glob("*.pickle"))])
def test_an_old_pickle_opens_as_a_public_result_with_its_numbers(name):
    expected = json.loads((FOLDER / "expected.json").read_text())[name]
    result = unpickle(name)
    if expected["class"] != "Report":
        assert type(result) is getattr(nbcreg, expected["class"])
    compared = np.ones(len(expected["numbers"]), bool)
    if name in ("tied_quantiles", "compliers"):
        # Their t statistics contradicted their p-values, and now match them.
        compared[2 : result.tidy().size : 6] = False
        np.testing.assert_allclose(2 * stats.norm.sf(result.tvalues), result.pvalues)
    released = np.array(expected["numbers"])[compared]
    np.testing.assert_allclose(numbers(result)[compared], released, rtol=1e-6, atol=1e-10)
    assert repr(result)
