"""Time and memory on Dask data.

The work is a default fit and one test, on 20 simulated variables in partitions of 250,000 rows.
Times are processor seconds, summed over threads.
"""

import tempfile
from functools import partial
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

import nbcreg
from shared.effort import sized
from shared.findings import Findings, Table, at_most, by_row
from shared.timing import alone, cpu_seconds, peak_bytes

PEERS = ["dask", "dask-glm"]
PARTITION_ROWS = sized(250_000, 1000)


def records(number: int) -> pd.DataFrame:
    """Return a partition of 20 variables, with a skewed response that is 0 in a quarter of rows."""
    rng = np.random.default_rng([2026, number])
    x = rng.random((19, PARTITION_ROWS)) * 12**0.5
    data = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(1, 20)], copy=False)
    data["d"] = rng.integers(2, size=PARTITION_ROWS)
    latent = 0.1 * data.d + 0.5 ** np.arange(1, 7) @ x[:6] + rng.standard_normal(PARTITION_ROWS)
    return data.assign(y=np.maximum(np.exp(latent) - 2.7, 0))


def _generated(n_partitions: int) -> dd.DataFrame:
    return dd.from_map(records, range(n_partitions))


def fit_and_test(data: Any, **options: Any) -> Any:
    results = nbcreg.nbc("y ~ .", data).fit(progress=False, **options)
    results.linear_hypothesis("d")
    return results


def _at_scale(n_partitions: int) -> list[float]:
    with dask.config.set(scheduler="threads", num_workers=2):
        seconds, results = cpu_seconds(lambda: fit_and_test(_generated(n_partitions)))
    passes = results.model._partitioned.source.progress.passes
    return [passes, seconds, peak_bytes() / 1e9, results.params["d"], results.bse["d"]]


def scale() -> Findings:
    """Rows beyond memory.

    Every pass generates the rows anew on two threads, and the times include that. The peak is that
    of the whole process. The true slope of d is 0.1.
    """
    rows = {f"{n * PARTITION_ROWS:,}": alone(_at_scale, n) for n in sized([40, 400], [2])}
    columns = ["passes", "seconds", "peak, GB", "slope of d", "its standard error"]
    table = by_row(rows, "rows", columns=columns)
    yield Table(table, None, {"seconds": ".0f", "peak, GB": ".2f"}, ".4f")
    yield at_most("The peak memory, in GB,", table["peak, GB"], 2, ".2f")
    yield at_most("The number of passes", table.passes, 15, ".0f")
    growth = table.seconds.iloc[-1] / table.seconds.iloc[0]
    yield at_most("The ratio of times for ten times the rows", growth, 12)


def peers() -> Findings:
    """A million rows, beside other fits.

    dask-glm fits a logistic regression of one threshold. It selects nothing and gives no standard
    errors. The table gives seconds.
    """
    from dask_glm.estimators import LogisticRegression

    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        _generated(sized(4, 2)).to_parquet(folder, write_index=False)
        lazy = dd.read_parquet(folder)
        data = lazy.compute()
        held, median = lazy.persist(), data.y.median()

        def logistic(rows: dd.DataFrame, **options: Any) -> Any:
            table = rows.astype(float).to_dask_array(lengths=[PARTITION_ROWS] * rows.npartitions)
            x, y = table[:, :-1], table[:, -1] > median
            if rows is held:
                x, y = dask.persist(x, y)
            return LogisticRegression(max_iter=sized(100, 2), **options).fit(x, y)

        # The work, and its data in Parquet and in memory.
        fits = {
            "nbcreg on a Dask frame": (fit_and_test, lazy, held),
            "nbcreg on a pandas frame": (fit_and_test, None, data),
            "the same with the quadratic solver": (
                lambda rows: fit_and_test(rows, solver="quadratic"),
                None,
                data,
            ),
            "dask-glm's default, ADMM": (logistic, None, held),
            "dask-glm's L-BFGS": (lambda rows: logistic(rows, solver="lbfgs"), lazy, held),
            "dask-glm's Newton": (lambda rows: logistic(rows, solver="newton"), lazy, held),
        }
        rows = {
            name: [np.nan if own is None else cpu_seconds(partial(fit, own))[0] for own in sources]
            for name, (fit, *sources) in fits.items()
        }
    table = by_row(rows, "fit", columns=["from Parquet", "from memory"])
    yield Table(table)
    ratios = table["from memory"].iloc[0] / table["from memory"]
    yield at_most("The time over dask-glm's", ratios.filter(like="dask-glm"), 1, ".2f")
    yield at_most("The time over our own fit on a pandas frame", ratios.iloc[1:3], 2, ".2f")


PARTS = [scale, peers]
