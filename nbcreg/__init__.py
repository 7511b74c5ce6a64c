"""Regression and linear hypothesis tests with an unknown transformation of the response.

The names in ``__all__``, here and in ``nbcreg.simulation``, are the public interface. The
subpackages are internal.
"""

from . import simulation
from ._diagnostics import SlopeConstancyTest
from ._hypothesis import HypothesisTest, PartialFit, PowerAnalysis
from ._margins import MarginalEffects
from ._prediction import BoxCoxPower, Prediction
from ._saving import load
from ._warnings import (
    ConvergenceWarning,
    DataWarning,
    InferenceWarning,
    NbcregWarning,
    SeparationWarning,
)
from .linear import PartialPenalizedOLS, PartialPenalizedOLSResults
from .model import NonparametricBoxCox, nbc
from .results import NonparametricBoxCoxResults

__version__ = "0.1.0"

__all__ = [
    "BoxCoxPower",
    "ConvergenceWarning",
    "DataWarning",
    "HypothesisTest",
    "InferenceWarning",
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
    "load",
    "nbc",
    "simulation",
]
