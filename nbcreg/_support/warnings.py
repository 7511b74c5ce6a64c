"""The package's warnings."""

import os
import sys
import warnings

from statsmodels.tools import sm_exceptions


class NbcregWarning(UserWarning):
    """The base of every warning that nbcreg issues."""


class DataWarning(NbcregWarning):
    """Rows, columns or levels were left out, or look like a mistake."""


class InferenceWarning(NbcregWarning):
    """A p-value or an interval is missing, or should not be taken at face value."""


class ConvergenceWarning(NbcregWarning, sm_exceptions.ConvergenceWarning):
    """The solver stopped before the optimality conditions held."""


class SeparationWarning(NbcregWarning, sm_exceptions.PerfectSeparationWarning):
    """Some columns predict the response perfectly, so their coefficients are unbounded."""


def warn(warning: NbcregWarning) -> None:
    """Issue a warning from the user's line, however deep in the package it arose."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
