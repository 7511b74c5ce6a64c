"""The settings of joblib, scikit-learn and tqdm are followed."""

import os
import subprocess
import sys
import warnings

import joblib
import pandas as pd
import pytest
import sklearn
from cases import frame

import nbcreg
from nbcreg._support.parallel import Workers
from nbcreg.simulation import GaussianDesign, rejection_rates


def test_joblib_multiprocessing_backend():
    """joblib's "multiprocessing" backend gives the results of no backend."""
    results = nbcreg.nbc("y ~ a + b + k", frame()).fit()
    expected = results.test_each()
    with joblib.parallel_config(backend="multiprocessing"):
        pd.testing.assert_frame_equal(results.test_each(n_jobs=2), expected)


def test_tqdm_disable_silences_the_default_bar(tmp_path):
    """With TQDM_DISABLE=1, a call of over two seconds shows no bar unless one is asked for."""
    program = """
import time
from nbcreg import simulation

def slow(generator):
    time.sleep(0.6)
    return simulation.GaussianDesign(60, 3, [1])(generator)

simulation.rejection_rates(slow, "x2 = 0", replications=5)
"""
    environment = os.environ | {"TQDM_DISABLE": "1"}
    run = subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=tmp_path, capture_output=True
    )
    assert run.returncode == 0, run.stderr
    assert b"%|" not in run.stderr


def test_a_demand_for_shared_memory_overrides_our_preference_for_processes():
    design = GaussianDesign(60, 3, [1])
    expected = rejection_rates(design, "x2 = 0", 12)
    filters = list(warnings.filters)
    with joblib.parallel_config(require="sharedmem"):
        table = rejection_rates(design, "x2 = 0", 12, n_jobs=2)
    pd.testing.assert_frame_equal(table, expected)
    assert warnings.filters == filters


@pytest.mark.parametrize("prefer", ["threads", pytest.param("processes", marks=pytest.mark.slow)])
def test_scikit_learns_configuration_reaches_the_workers(prefer):
    def read_setting(key, batch):
        return [sklearn.get_config()[key]]

    def settings_in_workers():
        return Workers(2, False).map(read_setting, "transform_output", [[0], [1]], "", prefer)

    with sklearn.config_context(transform_output="pandas"):
        assert settings_in_workers() == ["pandas", "pandas"]
    assert settings_in_workers() == ["default", "default"]
