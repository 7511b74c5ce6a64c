"""Every derived result is pickled through the public format, and its files keep opening."""

import io
import json
import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from cases import firms
from numpy.testing import assert_allclose
from reference import simulated_frame

import nbcreg

SAVED = Path(__file__).parent / "saved"
pytestmark = pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")


def derived_results():
    data = simulated_frame()[:120].assign(d=np.arange(120) % 2)
    results = nbcreg.nbc("y ~ a + b + d", data).fit()
    effect = results.treatment_effect("d")
    test = results.linear_hypothesis("a", method="adaptive")
    states = firms(30).eval("d = (unit < 15) & (year > 3)")
    return {
        "fit": results,
        "effect": effect,
        "quantiles": results.treatment_effect("d", "quantile", q=[0.05, 0.5]),
        "rare_events": results.treatment_effect("d", "cdf", y=data.y.quantile(0.1)),
        "joint": nbcreg.joint({"mean": effect, "median": results.treatment_effect("d", "median")}),
        "sensitivity": effect.sensitivity(benchmark="a"),
        "contrast": effect.linear_hypothesis("d = 0.1"),
        "margins": results.get_margeff(),
        "event_study": nbcreg.nbc("y ~ d | unit + year", states).fit(None).event_study("d", "year"),
        "test": test,
        "power": results.power("a", 0.1),
        "prediction": results.get_prediction(data[:5], method="conformal"),
        "discoveries": results.discover(),
        "nearest_power": results.nearest_power(),
        "constant_slopes": results.test_constant_slopes(),
    }


def numbers(result):
    """Return a result's table, or else its numeric attributes."""
    for method in ("tidy", "summary_frame", "table", "conf_int"):
        if hasattr(result, method):
            return getattr(result, method)().select_dtypes("number").to_numpy(float).ravel()
    return np.array(list(vars(result).values()), float)


def test_pickles_name_only_the_public_loader_and_keep_everything():
    for name, result in derived_results().items():
        pickled = pickle.dumps(result)
        texts = [text for _, text, _ in pickletools.genops(pickled) if isinstance(text, str)]
        assert texts == ["nbcreg", "load"], name
        file = io.BytesIO()
        result.save(file)
        for copy in (pickle.loads(pickled), nbcreg.load(io.BytesIO(file.getvalue()))):
            assert type(copy) is type(result) and repr(copy) == repr(result), name


@pytest.mark.parametrize(
    "file", sorted(SAVED.glob("format*/*.nbc")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_the_files_of_each_format_still_open(file):
    """The files and their answers are those of the format's first release. Never rewrite them."""
    expected = json.loads((file.parent / "expected.json").read_text())[file.stem]
    assert_allclose(numbers(nbcreg.load(file)), np.array(expected, float), rtol=1e-5, atol=1e-12)
