"""A program written against any release keeps working. `released_names.txt` only ever grows."""

import inspect
from functools import cache
from pathlib import Path

import pytest
from cases import firms
from reference import simulated_frame

import nbcreg
from nbcreg.sklearn import BoxCoxRegressor


@cache
def owners():
    results = nbcreg.nbc("y ~ a + b", simulated_frame()).fit()
    linear = nbcreg.PartialPenalizedOLS.from_formula("y ~ a", simulated_frame()).fit()
    test = results.linear_hypothesis("a")
    states = firms(90).eval("d = (unit < 45) & (year > 3)")
    study = nbcreg.nbc("y ~ d | unit + year", states).fit(None).event_study("d", "year")
    returned = [
        results,
        results.model,
        linear,
        linear.model,
        test,
        test.free_fit,
        results.power("a", 0.1),
        results.get_prediction(),
        results.nearest_power(),
        results.get_margeff(replications=2),
        results.test_constant_slopes(),
        nbcreg.simulation.paper_design(),
        results.treatment_effect("a"),
        study,
        study.pretrend_test,
        study.linear_hypothesis("Q('0') = Q('1')"),
        results.treatment_effect("a").sensitivity(),
        results.discover(),
        BoxCoxRegressor(),
    ]
    modules = {"nbcreg": nbcreg, "simulation": nbcreg.simulation}
    return modules | {type(value).__name__: value for value in returned}


def parameters(function):
    """Return the parameters that may go by position, and all, with their defaults."""
    listed = [
        p for p in inspect.signature(function).parameters.values() if "VAR" not in p.kind.name
    ]
    text = {p: p.name + ("" if p.default is p.empty else f"={p.default!r}") for p in listed}
    return [text[p] for p in listed if p.kind != p.KEYWORD_ONLY], list(text.values())


@pytest.mark.filterwarnings("ignore:The effect depends on the response")
def test_released_names_and_signatures():
    lines = Path(__file__).with_name("released_names.txt").read_text().splitlines()
    assert len(lines) > 200
    for line in lines:
        path, *signature = line.split(" | ")
        owner, name = path.split(".")
        assert name in dir(owners()[owner]), line
        if signature:
            positional, by_name = ([] if part == "-" else part.split("; ") for part in signature)
            now_positional, now = parameters(getattr(owners()[owner], name))
            assert now_positional[: len(positional)] == positional, line
            assert set(by_name) <= set(now), line
            assert all("=" in new for new in set(now) - {*positional, *by_name}), line
