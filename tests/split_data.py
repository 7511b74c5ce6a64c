"""Data for the tests of rows in partitions, and ways to split them."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

FORMULA = "y ~ d + a + b + g + noise"


def study(n=3000, seed=0):
    """A skewed response with a confounded treatment, a factor, clusters, weights and an offset."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "noise"])
    data["g"] = rng.choice(list("pqrs"), n)
    data["d"] = 1 * (0.5 * data.a + rng.normal(size=n) > 0.3)
    data["firm"] = rng.integers(80, size=n)
    data["w"] = rng.uniform(0.5, 2, n)
    data["times"] = rng.integers(4, size=n)
    data["shift"] = rng.normal(size=n) / 4
    latent = data.a + 0.3 * data.b + 0.5 * (data.g == "q") + 0.3 * data.d + data["shift"]
    shocks = 0.3 * rng.normal(size=80)[data.firm] + rng.normal(size=n)
    data["y"] = np.exp((latent + shocks) / 2)
    return data


def split(data, count=3):
    return dd.from_pandas(data, count, sort=False)


def of_parts(*parts):
    """Return a Dask frame of exactly these partitions, whose types Dask does not check."""
    delayed = [dask.delayed(part, traverse=False) for part in parts]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(delayed, meta=parts[0].iloc[:0], verify_meta=False)


def counted(data):
    """Return the split data, and a list that gets an entry whenever its one partition is read."""
    reads = []

    def read():
        reads.append(None)
        return data

    return dd.from_delayed([dask.delayed(read)()], meta=data.iloc[:0]), reads


def assert_same_fit(ours, in_memory, rtol=1e-6):
    assert ours.selected == in_memory.selected
    assert (ours.nobs, ours.df_resid) == (in_memory.nobs, in_memory.df_resid)
    np.testing.assert_array_equal(ours.model.thresholds, in_memory.model.thresholds)
    for name in ("params", "bse", "cutpoints", "llf"):
        np.testing.assert_allclose(getattr(ours, name), getattr(in_memory, name), rtol, 1e-9)
    np.testing.assert_allclose(ours.conf_int(), in_memory.conf_int(), rtol, 1e-8)


def assert_same_test(ours, in_memory, hypothesis):
    tests = [results.linear_hypothesis(hypothesis) for results in (ours, in_memory)]
    assert tests[0].controls == tests[1].controls
    np.testing.assert_allclose(tests[0].df_denom, tests[1].df_denom, 1e-6)
    tables = [test.table() for test in tests]
    np.testing.assert_allclose(tables[0].statistic, tables[1].statistic, 1e-6, 1e-8)
    np.testing.assert_allclose(*(np.log(table.pvalue + 1e-300) for table in tables), 1e-6, 1e-6)
