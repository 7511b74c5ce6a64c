"""Tables of effects, rebuilt from plain data. The keys are the file format: see docs/saving.md."""

from typing import Any

import numpy as np

from ...covariance.estimates import Estimates
from ...estimation.dependence import DegreesOfFreedom
from ...report.tables import Grid
from ...storage.migrations import Document
from ..effect_table import About, JointTest, Key
from ..marginal.marginal_effects import MarginalEffects
from ..treatment.intervals import AtHeap, Fieller, Inversion
from ..treatment.quantiles import ArmQuantile, Distribution
from ..treatment.treatment import TreatmentEffect
from .event_study import EventStudy


def _estimates(document: Document) -> Estimates:
    degrees = map(DegreesOfFreedom, document["df"], document["clusters"], document["hotelling"])
    return Estimates(document["values"], document["covariance"], list(degrees))


def _table(document: Document) -> tuple[Estimates, list[Key], About]:
    keys = [Key(key["term"], dict(key["within"])) for key in document["keys"]]
    facts = ("response", "nobs", "cov_type", "n_clusters", "absorbed", "settings", "notes")
    grids = [Grid(**grid) for grid in document["grids"]]
    about = About(**{name: document[name] for name in facts}, grids=grids)
    return _estimates(document["estimates"]), keys, about


def _arm_quantile(document: Document) -> ArmQuantile:
    distribution = object.__new__(Distribution)
    distribution._values, distribution._steps = document["values"], document["cdf"]
    unused: Any = None
    probability, error = document["probability"], document["cdf_standard_error"]
    return ArmQuantile(unused, np.empty(0), distribution, probability, error, True)


def _inversion(document: Document) -> Inversion:
    if document["kind"] == "fieller":
        return Fieller(_estimates(document["estimates"]))
    treated, control = _arm_quantile(document["treated"]), _arm_quantile(document["control"])
    return AtHeap(treated, control, document["relative"], document["df"])


def restore_treatment_effect(document: Document) -> TreatmentEffect:
    inversions = {test["row"]: _inversion(test) for test in document["inverted_tests"]}
    overlap, first_stage = document["overlap"], document["first_stage"]
    return TreatmentEffect(*_table(document), inversions, overlap, first_stage)


def restore_marginal_effects(document: Document) -> MarginalEffects:
    return MarginalEffects(*_table(document), document["method"])


def restore_event_study(document: Document) -> EventStudy:
    study = object.__new__(EventStudy)
    study._hold(*_table(document))
    study._labels = study._labels.rename("periods since adoption")
    study.average = restore_treatment_effect(document["average"])
    study.pretrend_test = JointTest(**document["pretrend_test"])
    return study
