"""The paper's test at the sizes of real studies: 12 to 300 rows, and often thousands of columns.

    python benchmarks/small_studies.py [wide] [likelihoods] [small] [robust]

Figures are percentages of 300 samples. SAMPLES in the environment changes that. The targets:

- `wide`, averaged over its designs: at most 0.6 false columns, a size of at most 6.5 for a = 0 and
  of 8.5 for a = b, and a coverage of at least 90.
- `small`: a size of at most 7.5, and power within 8 points of least squares on the true scale.
"""

import os
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import repeat, run_parts, show
from wide_data import WIDE_DATA, wide_design

import nbcreg

SAMPLES = int(os.environ.get("SAMPLES", 300))
METHODS = ["lr", "score", "wald", "wald_godambe", "score_godambe", "adaptive"]
# Rows, columns, the correlation of neighbouring columns, and the slopes of the columns after the
# first. The first two slopes are equal.
SIMULATED = {
    "40 × 1000": (40, 1000, 0, [1.5, 1.5]),
    "64 × 1000": (64, 1000, 0, [1, 1, 1]),
    "100 × 1000": (100, 1000, 0, [1, 1, 1]),
    "100 × 1000, moderate": (100, 1000, 0.5, [0.5] * 5),
    "100 × 5000, collinear": (100, 5000, 0.8, [0.5, 0.5, 0, 0.5]),
}
WIDE_COLUMNS = ["false columns", "size, a = 0", "size, a = b", "coverage", "power", "warns"]


def _draw(rng: np.random.Generator, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the columns, the positions and slopes of those that matter, and one that does not."""
    if name in WIDE_DATA:
        x = wide_design(name)
        idle, *active = rng.choice(x.shape[1], 4, replace=False)
        return x, np.array(active), np.full(3, 0.6 * np.sqrt(200 / len(x))), idle
    n, p, correlation, slopes = SIMULATED[name]
    x = rng.standard_normal((n, p))
    for j in range(1, p if correlation else 0):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    return x, np.arange(1, len(slopes) + 1), np.array(slopes), 0


def _wide_trial(rng: np.random.Generator, name: str, likelihood: str, solver: str) -> list[float]:
    x, active, slopes, idle = _draw(rng, name)
    y = np.exp(x[:, active] @ slopes + rng.standard_normal(len(x)))
    model = nbcreg.NonparametricBoxCox(y, x, likelihood=likelihood)
    results = model.fit(solver=solver, progress=False)
    first, second = (f"x{j + 1}" for j in active[:2])
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            test = results.linear_hypothesis(first)
        of_idle, of_contrast = map(
            results.linear_hypothesis, [f"x{idle + 1}", f"{first} = {second}"]
        )
    except ValueError as error:  # A few real columns are exact sums of others.
        if "aliased" not in str(error):
            raise
        return [np.nan] * len(WIDE_COLUMNS)
    low, high = test.conf_int()[0]
    events = [
        of_idle.pvalue < 0.05,
        of_contrast.pvalue < 0.05,
        low < slopes[0] < high,
        test.pvalue < 0.05,
        any("too many for the rows" in str(warning.message) for warning in caught),
    ]
    n_false = len({int(column[1:]) - 1 for column in results.selected} - set(active))
    return [n_false, *(100.0 * event for event in events)]


def _wide_row(name: str, likelihood: str = "composite", solver: str = "fast") -> pd.Series:
    trials = repeat(_wide_trial, SAMPLES, name, likelihood, solver)
    return pd.Series(np.nanmean(trials, axis=0), WIDE_COLUMNS)


def wide() -> None:
    table = pd.DataFrame({name: _wide_row(name) for name in [*SIMULATED, "tissue", "hepatic"]}).T
    table.loc["mean"] = table.mean()
    show("Few rows and many columns", table.round(1).reset_index(names="design"))


def likelihoods() -> None:
    pairs = [("composite", "quadratic"), ("full", "fast"), ("full", "quadratic")]
    table = pd.DataFrame({", ".join(pair): _wide_row("64 × 1000", *pair) for pair in pairs}).T
    show("64 × 1000", table.round(1).reset_index(names="likelihood and solver"))


def _small_trial(rng: np.random.Generator, n: int, effect: float, cov_type: str) -> list[bool]:
    """Test a treatment of half of the rows, beside three covariates of which one matters."""
    x = np.column_stack([np.arange(n) % 2, rng.standard_normal((n, 3))])
    latent = x @ [effect, 0.5, 0, 0] + rng.standard_normal(n)
    results = nbcreg.NonparametricBoxCox(np.exp(latent), x).fit(cov_type=cov_type, progress=False)
    pvalues = [results.linear_hypothesis("x1", method=method).pvalue for method in METHODS]
    pvalues.append(sm.OLS(latent, sm.add_constant(x)).fit().pvalues[1])
    return [pvalue < 0.05 for pvalue in pvalues]


def _small_table(cov_type: str, sizes: list[int]) -> None:
    # A size is estimated from more samples, since its target is narrower.
    for title, t_value, samples in [("Size", 0, 3 * SAMPLES), ("Power", 3, SAMPLES)]:
        rates = [
            repeat(_small_trial, samples, n, 2 * t_value / np.sqrt(n), cov_type).mean(axis=0)
            for n in sizes
        ]
        table = pd.DataFrame(rates, pd.Index(sizes, name="rows"), [*METHODS, "least squares"])
        show(f"{title}, cov_type={cov_type!r}", (100 * table).round(1).reset_index())


def small() -> None:
    _small_table("nonrobust", [12, 16, 20, 30, 40])


def robust() -> None:
    for cov_type in ("HC1", "HC3"):
        _small_table(cov_type, [12, 20, 40])


if __name__ == "__main__":
    run_parts(wide, likelihoods, small, robust)
