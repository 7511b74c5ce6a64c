import os
import subprocess
import sys

import joblib
import pandas as pd
from cases import frame

import nbcreg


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
