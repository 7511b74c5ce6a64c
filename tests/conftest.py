"""Settings and fixtures for all tests."""

import os
import sys

import pytest
from hypothesis import HealthCheck, settings
from reference import simulated_frame
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
# One BLAS thread is fastest, since the tests run in several processes and their matrices are small.
threadpool_limits(1)

# Property-based tests draw the same examples on every run.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def close_figures():
    """Close a test's figures, or a later test would get matplotlib's warning of too many."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def frame():
    """A seeded data frame, simulated from the model."""
    return simulated_frame()
