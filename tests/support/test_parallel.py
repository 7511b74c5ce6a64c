import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import dask
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from reference import draw

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design, rejection_rates


def everything(model, **options):
    results = model.fit(criterion="cv", **options)
    return [
        results.path,
        results.test_each(**options),
        results.get_margeff(replications=30, **options).summary_frame(),
        rejection_rates(paper_design(100, 20, h1=0.3), "x1 + x2", 30, **options),
    ]


@pytest.fixture(scope="module")
def model():
    return NonparametricBoxCox(*draw(300, 400, (2, -2, 1)))


def test_workers_do_not_change_results(model):
    for one, two in zip(everything(model), everything(model, n_jobs=2), strict=True):
        pd.testing.assert_frame_equal(one, two, check_exact=True)


def test_threads_on_a_tall_fit_do_not_change_results():
    model = NonparametricBoxCox(*draw(40000, 6))
    one, two = model.fit(cov_type="HC1"), model.fit(cov_type="HC1", n_jobs=2)
    assert_array_equal([one.params, one.bse], [two.params, two.bse])
    pd.testing.assert_frame_equal(one.test_each([0, 5]), two.test_each([0, 5]), check_exact=True)
    assert two.test_each([5]).pvalue.item() == pytest.approx(two.linear_hypothesis("x6").pvalue)


def test_fits_from_several_threads_equal_those_in_series(model):
    shared = model.fit()

    def work(j):
        results = model.fit(["scad", "mcp", "lasso"][j % 3], ["double", "published"][j % 2])
        return [
            *results.params,
            *(r.linear_hypothesis(f"x{j + 1}", method="wald").pvalue for r in (results, shared)),
        ]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(12))) == [work(j) for j in range(12)]


def count_arrivals():
    """Make a worker count the designs that it unpickles."""
    from nbcreg.estimation.design import Design

    Design.arrivals = 0

    def arrive(self, state):
        Design.arrivals += 1
        self.__dict__.update(state)

    Design.__setstate__ = arrive


def arrivals():
    from nbcreg.estimation.design import Design

    return Design.arrivals


def test_dask_gives_the_same_results_and_gets_the_design_once(model):
    import sys

    import cloudpickle

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    # Dask frees unused copies every two seconds, which a long call sees many times.
    eager = dask.config.set({"distributed.scheduler.active-memory-manager.interval": "50ms"})
    with eager, LocalCluster(processes=True, **options) as cluster, Client(cluster) as client:
        client.run(count_arrivals)
        with joblib.parallel_config(backend="dask"):
            model.fit().test_each()
            counts = list(client.run(arrivals).values())
            remote = everything(model)
    assert max(counts) == 1
    for here, there in zip(everything(model), remote, strict=True):
        pd.testing.assert_frame_equal(here, there)


def test_the_progress_bar_can_be_turned_off(model, capsys):
    results = model.fit()
    results.test_each(range(60), progress=True)
    assert "60/60" in capsys.readouterr().err
    results.test_each(range(60), progress=False)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("shape", [(100_000, 50), (300, 20_000)])
def test_memory_stays_near_one_copy_of_the_design(shape):
    y, x = draw(*shape)
    tracemalloc.start()
    NonparametricBoxCox(y, x).fit().linear_hypothesis("x1 = x2").table()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert x.nbytes < peak < 1.5 * np.asarray(x).nbytes


def test_earlier_tests_do_not_change_a_correlation():
    fresh, used = (NonparametricBoxCox(*draw(300, 60))._problem.design for _ in range(2))
    for columns in (np.arange(40), np.arange(3, 20), np.array([1])):
        used.correlation_rows(columns)
    for columns in (np.arange(5), np.arange(30)):
        rows = used.correlation_rows(columns)
        assert_array_equal(rows, fresh.correlation_rows(columns))
        assert_allclose(rows, np.corrcoef(used.matrix[:, :].T)[columns], atol=1e-14)
