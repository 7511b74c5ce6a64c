"""Regression and linear hypothesis tests with an unknown transformation of the response.

The names in ``__all__``, here and in ``nbcreg.simulation``, are the public interface. The
subpackages are internal.
"""

from . import simulation
from ._loading import load
from ._support.warnings import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    NbcregWarning,
    SeparationWarning,
)
from .diagnostics.diagnose import SlopeConstancyTest
from .effects.contrast import EffectContrast
from .effects.event_study.event_study import EventStudy
from .effects.joint_test import JointTest
from .effects.marginal.marginal_effects import MarginalEffects
from .effects.treatment.joint import joint
from .effects.treatment.sensitivity import Sensitivity
from .effects.treatment.treatment_effect import TreatmentEffect
from .hypotheses.discoveries import Discoveries
from .hypotheses.hypothesis_test import HypothesisTest
from .hypotheses.partial_fit import PartialFit
from .hypotheses.power import PowerAnalysis
from .linear import PartialPenalizedOLS, PartialPenalizedOLSResults
from .model import NonparametricBoxCox, nbc
from .prediction.prediction import Prediction
from .prediction.transform import BoxCoxPower
from .results import NonparametricBoxCoxResults
from .storage.old_pickles import install_stand_ins as _install_stand_ins

_install_stand_ins()

__version__ = "0.5.0"

__all__ = [
    "BoxCoxPower",
    "ConvergenceWarning",
    "DataWarning",
    "Discoveries",
    "EffectContrast",
    "EventStudy",
    "HypothesisTest",
    "InferenceWarning",
    "JointTest",
    "MarginalEffects",
    "NbcregWarning",
    "NonparametricBoxCox",
    "NonparametricBoxCoxResults",
    "PartialFit",
    "PartialPenalizedOLS",
    "PartialPenalizedOLSResults",
    "PowerAnalysis",
    "Prediction",
    "Sensitivity",
    "SeparationWarning",
    "SlopeConstancyTest",
    "TreatmentEffect",
    "joint",
    "load",
    "nbc",
    "simulation",
]
