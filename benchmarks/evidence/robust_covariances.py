"""Heteroscedastic and clustered errors.

Each sample has 400 rows of the design "moderate" of [correlated controls](correlated_controls.md),
and the hypothesis β₁ = 0 is true. The robust covariance is HC1 for heteroscedastic errors, and
`"cluster"` for clustered ones.
"""

import numpy as np

from nbcreg import NonparametricBoxCox
from shared.controls import Clustered, Heteroscedastic
from shared.effort import cases, samples, sized
from shared.findings import ROBUST_SIZE, Findings, Table, at_most, by_row
from shared.simulate import SEED
from shared.sizes import rejections

SAMPLES = samples(1000)
# In these designs the estimate of β₁ converges to 0, so a robust covariance can repair the test.
CONSISTENT = {"exp(u / 2)": "own", "abs(u)": "own size"}
INCONSISTENT = {"exp(x1 / 2)": "monotone", "√(0.2 + 0.8 x1²)": "symmetric"}


def heteroscedastic() -> Findings:
    """Heteroscedasticity.

    The variable u is the part of x1 that x2 does not explain. Where the error's scale depends on x1
    itself, the estimate of β₁ does not converge to 0. No covariance can repair that, so those
    designs have no target.
    """
    sizes, limits, n_rows = {}, {}, sized(400_000, 4000)
    for scale, shape in cases((CONSISTENT | INCONSISTENT).items()):
        for cov_type in ("nonrobust", "HC1"):
            sizes[scale, cov_type] = rejections(Heteroscedastic(shape), SAMPLES, cov_type=cov_type)
        large = Heteroscedastic(shape, n=n_rows, p=8)(np.random.default_rng(SEED))
        limits[scale] = NonparametricBoxCox(*large).fit(penalty=None).params[0]
    table = by_row(sizes, "error's scale", "covariance")
    yield Table(table, SAMPLES)
    columns = [f"estimate of β₁ from {n_rows:,} rows"]
    yield Table(by_row(limits, "error's scale", columns=columns), default=".3f")
    robust = table.xs("HC1", level="covariance").filter(CONSISTENT, axis=0)
    yield at_most("HC1's size where the scale depends on u", robust, ROBUST_SIZE)


def clustered() -> Findings:
    """Clusters.

    There are 50 clusters of 8 rows. Half of the variance of the errors lies between clusters, and
    so does half of the variance of x1 or of every column. The default procedure's adjustment for
    clusters was tuned on these two designs.
    """
    sizes = {}
    for name, design in {"x1": Clustered(False), "every column": Clustered(True)}.items():
        sizes[name, "nonrobust"] = rejections(design, SAMPLES)
        sizes[name, "cluster"] = rejections(
            design, SAMPLES, cov_type="cluster", cov_kwds={"groups": design.groups}
        )
    table = by_row(sizes, "shared within clusters", "covariance")
    yield Table(table, SAMPLES)
    yield at_most("The clustered test's size", table.xs("cluster", level=1), ROBUST_SIZE)


PARTS = [heteroscedastic, clustered]
