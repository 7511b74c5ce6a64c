"""Open the pickles that releases up to 0.3.0 made of effects, tests and other derived results.

Those pickles name private modules, classes and attributes. `install_stand_ins` makes each such name
resolve: where the package no longer has it, to a stand-in that only collects the pickled
attributes. Once the outermost object is complete, a converter in this module turns the attributes
into a document of format 4, and the object becomes the public result that the document describes.

Every attribute name in this module is that of an old release. None follows today's code.
"""

import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from .migrations import Document, migrate
from .registry import describe_frame, restore_result

State = dict[str, Any]


class _StandIn:
    """Takes the place of a private class, and keeps what the pickle gives it."""

    def __new__(cls, *fields: Any) -> "_StandIn":
        stand_in = super().__new__(cls)
        vars(stand_in)["_pickled_fields"] = fields  # Of a named tuple.
        return stand_in

    def __setstate__(self, state: State) -> None:
        vars(self)["_pickled_state"] = state


class _ResultStandIn(_StandIn):
    """Takes the place of a public class, and becomes today's result when its state arrives."""

    kind: str
    convert: Callable[[State], Document]

    def __setstate__(self, state: State) -> None:
        document = {"kind": self.kind, "result": type(self).convert(state), "release": "0.3.0"}
        result = restore_result(migrate(document, 4))
        # The unpickler already holds this object, so it has to change in place. The old state
        # of an effect stays with it, for the converter of an enclosing event study.
        vars(self).clear()
        vars(self).update(vars(result))
        if self.kind == "treatment effect":
            vars(self)["_pickled_state"] = state
        self.__class__ = type(result)


def _state(value: Any) -> State:
    """Return the pickled attributes of a stand-in, or of a class that kept its old address."""
    return vars(value).get("_pickled_state", vars(value))


def _fields(value: Any) -> tuple[Any, ...]:
    """Return the pickled fields of a named tuple, or of its stand-in."""
    return value if isinstance(value, tuple) else value._pickled_fields


def _estimates(estimates: Any) -> Document:
    """Convert a pickled `Estimates`: values, their covariance and degrees of freedom."""
    state = _state(estimates)
    degrees = [_fields(each) for each in state["degrees"]]
    return {
        "values": state["values"],
        "covariance": state["covariance"],
        "df": [each[0] for each in degrees],
        "clusters": [each[1] for each in degrees],
        "hotelling": [each[2] for each in degrees],
    }


def _grid(grid: Any) -> Document:
    return {key: _state(grid)[key] for key in ("rows", "aligns", "headers")}


def _effect_table(state: State) -> Document:
    """Convert what treatment effects, marginal effects and event studies all held."""
    about = _state(state["_about"])
    keys = [_state(key) for key in state["_keys"]]
    return {
        "estimates": _estimates(state["_estimates"]),
        "keys": [{"term": key["term"], "within": list(key["within"].items())} for key in keys],
        "response": about["response"],
        "nobs": about["nobs"],
        "cov_type": about["cov_type"],
        "n_clusters": about["n_clusters"],
        "absorbed": about["absorbed"],
        "settings": about["settings"],
        "notes": about["notes"],
        "grids": [_grid(grid) for grid in about["grids"]],
    }


def _arm_quantile(quantile: Any) -> Document:
    """Convert one arm's quantile, with the distribution function behind its limits."""
    state = _state(quantile)
    distribution = _state(state["distribution"])
    return {
        "kind": "tied quantile",
        "values": distribution["_values"],
        "cdf": distribution["_steps"],
        "probability": state["probability"],
        "cdf_standard_error": state["error"],
    }


def _inverted_test(row: int, inversion: Any) -> Document:
    """Convert the test behind one row's interval: Fieller's, or that of tied quantiles."""
    state = _state(inversion)
    if "effects" in state:
        return {"row": row, "kind": "fieller", "estimates": _estimates(state["effects"])}
    return {
        "row": row,
        "kind": "arms",
        "treated": _arm_quantile(state["after"]),
        "control": _arm_quantile(state["before"]),
        "relative": state["relative"],
        "df": state["df"],
        "worst_case": True,
    }


def _treatment_effect(state: State) -> Document:
    """Convert a pickled `TreatmentEffect`."""
    return _effect_table(state) | {
        "inverted_tests": [_inverted_test(*item) for item in state["_inversions"].items()],
        "overlap": describe_frame(state["overlap"]),
        "first_stage": describe_frame(state["first_stage"]),
    }


def _marginal_effects(state: State) -> Document:
    return _effect_table(state) | {"method": state["_heading"].replace("/", "")}


def _event_study(state: State) -> Document:
    return _effect_table(state) | {
        "average": _treatment_effect(_state(state["average"])),
        "pretrend_test": _state(state["pretrend_test"]),
    }


def _hypothesis_test(state: State) -> Document:
    hypothesis = {key: _state(state["_hypothesis"])[key] for key in ("columns", "matrix", "target")}
    return {"fit": state["_fitted"], "hypothesis": hypothesis, "method": state["method"]}


def _partial_fit(state: State) -> Document:
    params = state["params"]
    return state | {"params": np.asarray(params), "names": getattr(params, "index", None)}


def _constant_slopes(state: State) -> Document:
    numbers = {key: state[key] for key in ("statistic", "df", "pvalue")}
    return numbers | {"table": describe_frame(state["_table"])}


def _prediction(state: State) -> Document:
    """Convert a pickled `Prediction`, whose intervals were always the model's."""
    g = _state(state["_transformation"])
    rows = _state(state["_rows"])
    transformation = {
        "link": g["link"].name,
        "cells": {key: _state(g["cells"])[key] for key in ("low", "high", "first", "last")},
        "masses": g["masses"],
        "edges": g["edges"],
        "scores": g["scores"],
        "latent_knots": g["_z"],
        "response_knots": g["_y"],
        "beyond": list(g["_beyond"]),
        "error_scale": g["error"],
        "bias_factor": g["bias_factor"],
    }
    return {
        "transformation": transformation,
        "index": rows["index"],
        "labels": rows["labels"],
        "error_scale": rows["error_scale"],
        "units": state["_units"],
        "intervals": {"kind": "model", "error_scale": state["_error_scale"]},
    }


# The public classes by their old address, each with its kind of document and its converter.
_RESULTS: dict[str, tuple[str, Callable[[State], Document]]] = {
    "analysis.treatment.TreatmentEffect": ("treatment effect", _treatment_effect),
    "analysis.margins.MarginalEffects": ("marginal effects", _marginal_effects),
    "analysis.event_study.EventStudy": ("event study", _event_study),
    "analysis.effect_table.JointTest": ("joint test", dict),
    "analysis.hypothesis_test.HypothesisTest": ("hypothesis test", _hypothesis_test),
    "analysis.hypothesis_test.PartialFit": ("partial fit", _partial_fit),
    "analysis.power.PowerAnalysis": ("power analysis", dict),
    "analysis.transform.BoxCoxPower": ("nearest power", dict),
    "analysis.diagnose.SlopeConstancyTest": ("constant slopes test", _constant_slopes),
    "analysis.predict.Prediction": ("prediction", _prediction),
}

# The private classes inside those pickles, by module.
_PARTS = {
    "analysis.effect_table": "About Key",
    "analysis.new_rows": "Rows",
    "data.hypotheses": "Hypothesis",
    "inference.comparison": "Comparison",
    "covariance.estimates": "Estimates",
    "effects.adjustment": "Scored",
    "effects.intervals": "AtHeap Fieller",
    "effects.quantiles": "ArmQuantile Distribution",
    "estimation.dependence": "DegreesOfFreedom",
    "report.tables": "Grid",
}


def install_stand_ins() -> None:
    """Make every address in an old pickle resolve. Call it once the package is imported."""
    for address, (kind, convert) in _RESULTS.items():
        module, _, name = address.rpartition(".")
        _provide(module, name, type(name, (_ResultStandIn,), {"kind": kind, "convert": convert}))
    # A test pickled its fit as a saved file, which the document holds as it is.
    _provide("analysis.fitted", "_unpickle", bytes)
    for module, names in _PARTS.items():
        for name in names.split():
            _provide(module, name, type(name, (_StandIn,), {}))


def _provide(module: str, name: str, stand_in: Any) -> None:
    """Put `stand_in` at an old address, unless the package still has something there."""
    vars(_module(f"nbcreg.{module}")).setdefault(name, stand_in)


def _module(address: str) -> ModuleType:
    """Return the module at `address`, after making an empty one if it no longer exists."""
    try:
        return importlib.import_module(address)
    except ModuleNotFoundError:
        _module(address.rpartition(".")[0])
        return sys.modules.setdefault(address, ModuleType(address))
