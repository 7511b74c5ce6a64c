"""A saved fit of Dask data, its progress bar, and Dask's schedulers."""

import io
import pickle
import signal
import threading
import time

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from split_data import FORMULA, assert_same_fit, counted, split, study

import nbcreg

CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


@pytest.mark.parametrize("fit", [{}, CLUSTERS], ids=str)
def test_a_saved_fit_keeps_its_numbers_and_predicts_but_needs_rows_to_test(fit):
    data = study()
    results = nbcreg.nbc("y ~ d + np.exp(a) + g + noise", split(data), offset="shift").fit(**fit)
    test = results.linear_hypothesis("d")
    file = io.BytesIO()
    results.save(file)
    file.seek(0)
    loaded = nbcreg.load(file)
    assert str(loaded.summary()) == str(results.summary())
    pd.testing.assert_frame_equal(loaded.cov_params(), results.cov_params())
    new = data[data.a.abs() < 1]
    pd.testing.assert_series_equal(loaded.predict(new, "mean"), results.predict(new, "mean"))
    pd.testing.assert_series_equal(loaded.predict(split(new)).compute(), results.predict(new))
    assert str(pickle.loads(pickle.dumps(loaded)).summary()) == str(results.summary())
    assert str(pickle.loads(pickle.dumps(test)).summary()) == str(test.summary())
    model = pickle.loads(pickle.dumps(results.model))
    needing_rows = [loaded.test_each, loaded.predict, loaded.model.fit, model.fit]
    needing_rows += [lambda: loaded.linear_hypothesis("d"), lambda: loaded.treatment_effect("d")]
    for call in needing_rows:
        with pytest.raises(ValueError, match="holds no rows.*pass the Dask data"):
            call()


def test_a_saved_fit_holds_no_value_of_any_rows_columns():
    data = study()
    saved = pickle.dumps(nbcreg.nbc("y ~ a * g + np.exp(b)", split(data)).fit(None))
    assert not any(value.tobytes() in saved for value in data[["a", "b"]].to_numpy()[::7].ravel())
    assert data.a.to_numpy()[:1].tobytes() in pickle.dumps(nbcreg.nbc("y ~ a", data).fit())


def test_the_progress_bar_counts_the_passes(capsys):
    lazy, reads = counted(study(1000))
    results = nbcreg.nbc(FORMULA, lazy).fit(progress=True)
    assert f"passes over the data: {len(reads)}it" in capsys.readouterr().err
    results.test_each("a", progress=False)
    assert not capsys.readouterr().err


def test_threads_give_the_same_numbers_to_the_last_digit():
    lazy = split(study(), 5)
    alone = nbcreg.nbc(FORMULA, lazy).fit()
    with dask.config.set(scheduler="threads", num_workers=2):
        on_threads = nbcreg.nbc(FORMULA, lazy).fit()
    pd.testing.assert_frame_equal(on_threads.tidy(), alone.tidy(), check_exact=True)


def test_ctrl_c_cancels_the_pass_and_leaves_the_model_usable(request):
    # A process that was started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    data, reads = study(), []

    def read(number):
        reads.append(number)
        if len(reads) == 12:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.2)
        return data[number::10]

    model = nbcreg.nbc("y ~ a", dd.from_map(read, range(10), meta=data[:0]))
    with dask.config.set(scheduler="threads", num_workers=1), pytest.raises(KeyboardInterrupt):
        model.fit()
    time.sleep(0.3)
    assert len(reads) == 12
    assert model.nobs == len(data)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_numbers(tmp_path):
    distributed = pytest.importorskip("distributed")
    data = study()

    def read(number):
        import os

        with open(tmp_path / "reads", "a") as log:
            log.write(".")
        if (tmp_path / "reads").stat().st_size >= 10 and not (tmp_path / "lost").exists():
            (tmp_path / "lost").touch()
            os._exit(1)  # This worker dies in the middle of a pass.
        return data[number * 1000 : (number + 1) * 1000]

    formula = "y ~ d + np.exp(a) + C(g)"
    expected = nbcreg.nbc(formula, data).fit(solver="quadratic", **CLUSTERS)
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **options) as cluster,
        dask.config.set(scheduler=None),
        distributed.Client(cluster),
    ):
        results = nbcreg.nbc(formula, dd.from_map(read, range(3), meta=data[:0])).fit(**CLUSTERS)
        predictions = results.predict(which="mean").compute()
        effect = results.treatment_effect("d")
    assert (tmp_path / "lost").exists()
    assert_same_fit(results, expected)
    np.testing.assert_allclose(predictions, expected.predict(which="mean"), 1e-2)
    assert effect.pvalues.item() < 0.05
