"""Small limits, so that a few thousand rows take every route that many millions would."""

import pytest

from nbcreg.partitions import survey, value_table

dask = pytest.importorskip("dask")


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(value_table, "MOST_BINS", 1024)
    with dask.config.set(scheduler="synchronous"):
        yield
