import os

import pytest
from hypothesis import HealthCheck, settings
from reference import simulated_frame

os.environ.setdefault("MPLBACKEND", "Agg")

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
