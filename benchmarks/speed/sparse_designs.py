"""Time on sparse designs and large factors.

The four real designs hold words of titles, and dummies of factors with thousands of levels. The
glmnet path is that of [wide designs](wide_designs.md), on the same sparse matrix.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox, nbc
from shared.effort import sized
from shared.findings import Findings, Table, at_most, by_row
from shared.glmnet import glmnet
from shared.sparse_data import DESIGNS, FLIGHTS_FORMULA, flight_frame
from shared.timing import alone, cpu_seconds, duration, in_turns, peak_bytes, timer

NEEDS_R = True
FROM_FORMULA = "flights, from a formula"


def _fit(y: np.ndarray, x: Any, solver: str) -> object:
    return NonparametricBoxCox(y, x).fit(solver=solver, progress=False)


def _fit_and_test(name: str) -> list[float]:
    """Return both times, the number of columns in the test, and the process's peak in GB."""
    if name == FROM_FORMULA:
        build, tested = partial(nbc, FLIGHTS_FORMULA, flight_frame()), "distance"
    else:
        build, tested = partial(NonparametricBoxCox, *DESIGNS[name]()), "x1"
    fitting, results = cpu_seconds(lambda: build().fit(progress=False))
    testing, test = cpu_seconds(lambda: results.linear_hypothesis(tested))
    return [fitting, testing, len(test._comparison.pair.free.columns), peak_bytes() / 1e9]


def fits_and_tests() -> Findings:
    """A fit and a test.

    The first table gives the time to build the model and fit it, over that of the glmnet path. The
    second is for the default fit and one test. The test takes in all dummies of a factor whose
    levels matter jointly. The formula of flights selects the factor of 4,037 aircraft in the fit
    itself. The peak is that of the whole process.
    """
    rows = {}
    for name in sized(list(DESIGNS), ["artworks"]):
        y, x = DESIGNS[name]()
        ours = [timer(partial(_fit, y, x, own), warm=False) for own in ("fast", "quadratic")]
        with glmnet(y, x) as (peer, _):
            default, quadratic, path = in_turns(3, *ours, peer)
        rows[name] = ["{:,} × {:,}".format(*x.shape), path, default / path, quadratic / path]
    fits = by_row(rows, "design", columns=["size", "glmnet", "default", "quadratic"])
    medians = fits[["default", "quadratic"]].median()
    shown = pd.concat([fits, by_row({"median": medians}, "design")])
    yield Table(shown, None, {"glmnet": duration}, ".2f")

    columns = ["build and fit", "one test", "columns in the test", "peak, GB"]
    rows = {name: alone(_fit_and_test, name) for name in [*fits.index, *sized([FROM_FORMULA], [])]}
    whole = by_row(rows, "design", columns=columns)
    yield Table(whole, None, {"peak, GB": ".2f"}, duration)
    yield at_most("The default fit's median time, in glmnet paths,", medians.default, 3, ".2f")
    yield at_most("The quadratic solver's", medians.quadratic, 1, ".2f")
    yield at_most(
        "One test's time, in glmnet paths,", whole["one test"][fits.index] / fits.glmnet, 3
    )
    yield at_most("The time of a fit and a test, in seconds,", whole[columns[:2]].sum(axis=1), 30)
    yield at_most("The peak memory, in GB,", whole["peak, GB"], 1.5, ".2f")


PARTS = [fits_and_tests]
