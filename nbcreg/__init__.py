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
from .analysis.diagnose import SlopeConstancyTest
from .analysis.effect_table import JointTest
from .analysis.event_study import EventStudy
from .analysis.hypothesis_test import HypothesisTest, PartialFit
from .analysis.margins import MarginalEffects
from .analysis.power import PowerAnalysis
from .analysis.predict import Prediction
from .analysis.transform import BoxCoxPower
from .analysis.treatment import TreatmentEffect
from .linear import PartialPenalizedOLS, PartialPenalizedOLSResults
from .model import NonparametricBoxCox, nbc
from .results import NonparametricBoxCoxResults

__version__ = "0.3.0"

__all__ = [
    "BoxCoxPower",
    "ConvergenceWarning",
    "DataWarning",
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
    "SeparationWarning",
    "SlopeConstancyTest",
    "TreatmentEffect",
    "load",
    "nbc",
    "simulation",
]
