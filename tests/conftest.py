import os

import pytest
from hypothesis import HealthCheck, settings
from reference import simulated_frame
from threadpoolctl import threadpool_limits

os.environ.setdefault("MPLBACKEND", "Agg")
# Test processes run side by side, and their matrices are small.
threadpool_limits(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def frame():
    return simulated_frame()
