"""Few rows, and more columns than rows."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

import nbcreg
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row, with_mean
from shared.simulate import mentions, rates, recorded_warnings, repeat
from shared.wide_data import WIDE_DATA, wide_design

SAMPLES = samples(300)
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
        with recorded_warnings() as caught:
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
        mentions(caught, "too many for the rows"),
    ]
    n_false = len({int(column[1:]) - 1 for column in results.selected} - set(active))
    return [n_false, *(100.0 * event for event in events)]


def _wide_row(name: str, likelihood: str = "composite", solver: str = "fast") -> pd.Series:
    trials = repeat(_wide_trial, SAMPLES, name, likelihood, solver)
    return pd.Series(np.nanmean(trials, axis=0), WIDE_COLUMNS)


def wide() -> Findings:
    """More columns than rows.

    Two to five columns matter, of which the first two, a and b, have equal slopes. "Size, a = 0"
    tests a column that does not matter. Coverage and power are for the slope of a. The last two
    designs have [real columns](discoveries.md), with 189 and 281 rows. On hepatic, some columns are
    nonzero in very few rows. Their slopes are then unbounded, and the missing interval counts as a
    miss. "Warns" is the share of tests that say that the signals may be too many for the rows.
    """
    rows = {name: _wide_row(name) for name in cases([*SIMULATED, "tissue", "hepatic"])}
    table = with_mean(by_row(rows, "design"))
    yield Table(table, SAMPLES)
    mean = table.loc["mean"]
    yield at_most("The mean number of false columns", mean["false columns"], 0.6)
    yield at_most("The mean size for a = 0", mean["size, a = 0"], 6.5)
    yield at_most("The mean size for a = b", mean["size, a = b"], 8.5)
    yield at_least("The mean coverage", mean["coverage"], 90)


def likelihoods() -> Findings:
    """Other likelihoods and solvers.

    The design is 64 × 1000, as above.
    """
    pairs = [("composite", "quadratic"), ("full", "fast"), ("full", "quadratic")]
    table = by_row({own: _wide_row("64 × 1000", *own) for own in pairs}, "likelihood", "solver")
    yield Table(table, SAMPLES)
    yield at_most("The number of false columns", table["false columns"], 0.6)
    yield at_least("The coverage", table.coverage, 90)


def _small_trial(rng: np.random.Generator, n: int, effect: float, cov_type: str) -> list[bool]:
    """Test a treatment of half of the rows, beside three covariates of which one matters."""
    x = np.column_stack([np.arange(n) % 2, rng.standard_normal((n, 3))])
    latent = x @ [effect, 0.5, 0, 0] + rng.standard_normal(n)
    results = nbcreg.NonparametricBoxCox(np.exp(latent), x).fit(cov_type=cov_type, progress=False)
    pvalues = [results.linear_hypothesis("x1", method=method).pvalue for method in METHODS]
    pvalues.append(sm.OLS(latent, sm.add_constant(x)).fit().pvalues[1])
    return [pvalue < 0.05 for pvalue in pvalues]


def small() -> Findings:
    """From 12 to 40 rows.

    Half of the rows are treated, and one of three covariates matters. Least squares is given the
    true scale, log y, and assumes equal variances. Power is against an effect of three standard
    errors.
    """
    settings = [("nonrobust", n) for n in (12, 16, 20, 30, 40)]
    settings += [(cov_type, n) for cov_type in ("HC1", "HC3") for n in (12, 20, 40)]

    def rejection_rates(t_value: float, count: int) -> pd.DataFrame:
        rows = {
            (cov_type, n): rates(_small_trial, count, n, 2 * t_value / np.sqrt(n), cov_type)
            for cov_type, n in cases(settings)
        }
        return by_row(rows, "covariance", "rows", columns=[*METHODS, "least squares"])

    # A size is estimated from more samples, since its target is narrower.
    size, power = rejection_rates(0, samples(900)), rejection_rates(3, SAMPLES)
    yield Table(size, samples(900), caption="Size.")
    yield Table(power, SAMPLES, caption="Power.")
    shortfall = power[METHODS].rsub(power["least squares"], axis=0)
    yield at_most("The nonrobust size", size.loc["nonrobust", METHODS], ROBUST_SIZE)
    yield at_most("The robust size", size.drop("nonrobust")[METHODS], ROBUST_SIZE)
    yield at_most("The nonrobust shortfall from least squares", shortfall.loc["nonrobust"], 8)
    yield at_most("The robust shortfall from least squares", shortfall.drop("nonrobust"), 8)


PARTS = [wide, likelihoods, small]
