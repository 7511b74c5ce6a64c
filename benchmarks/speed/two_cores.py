"""Time on two cores."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.simulation import paper_design, rejection_rates
from shared.controls import ames
from shared.effort import sized
from shared.findings import Findings, Table, at_least, by_row
from shared.timing import duration, in_turns, timer
from shared.workloads import paper_sample

MACHINE = "independent matrix products"


def _independent_products(n_jobs: int, progress: bool) -> None:
    square = np.ones((200, 200))
    with ThreadPoolExecutor(n_jobs) as pool:
        list(pool.map(lambda _: [(square @ square)[0, 0] for _ in range(500)], range(2)))


def speed_up() -> Findings:
    """`n_jobs=2` beside `n_jobs=1`.

    The times leave out starting the worker processes, which takes a few seconds once. The last row
    does not use nbcreg. It is perfectly parallel work, and shows how much the machine's second core
    can give.
    """
    wide = NonparametricBoxCox(*paper_sample(400, sized(1000, 20)))
    tall = NonparametricBoxCox(*paper_sample(sized(10**6, 1000), 50))
    houses = nbc(sized("Sale_Price ~ .", "Sale_Price ~ Lot_Area + Street"), ames())
    works = {
        "`test_each`, 400 × 1000": (wide.fit().test_each, 9),
        "the same under the published procedure": (wide.fit(procedure="published").test_each, 3),
        "cross-validation on ames": (partial(houses.fit, criterion="cv"), 3),
        "400 simulated samples, 200 × 250": (
            partial(rejection_rates, paper_design(), "x1 + x2", sized(400, 4)),
            3,
        ),
        "an unpenalized fit, 1,000,000 × 50": (partial(tall.fit, penalty=None), 3),
        MACHINE: (_independent_products, 9),
    }
    rows = {
        name: in_turns(rounds, *(timer(partial(work, n_jobs=n, progress=False)) for n in (1, 2)))
        for name, (work, rounds) in works.items()
    }
    table = by_row(rows, "work", columns=["one core", "two cores"])
    table["speed-up"] = table["one core"] / table["two cores"]
    yield Table(table, None, {"speed-up": ".2f"}, duration)
    yield at_least("nbcreg's speed-up", table["speed-up"].drop(MACHINE), 1.2, ".2f")


PARTS = [speed_up]
