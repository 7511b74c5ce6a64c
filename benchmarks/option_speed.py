"""Time the options beside their peers, on one thread. Needs pyfixest, and R's glmnet and rms."""

import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import Timer, in_turns, row, run_parts, show, timer
from designs import ames
from speed import SIZES, glmnet, sample
from threadpoolctl import threadpool_limits

from nbcreg import NonparametricBoxCox, nbc

FULL = partial(NonparametricBoxCox, likelihood="full")


def seconds_in_r(data: pd.DataFrame, library: str, call: str) -> float:
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name, index=False)
        code = f"library({library}); d <- read.csv('{file.name}'); cat(system.time({call})[3])"
        return float(
            subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout
        )


def peak(work: partial) -> int:
    tracemalloc.start()
    work()
    size = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return size


def growth(name: str, large: partial, small: partial) -> dict[str, str]:
    times = in_turns(1, timer(large, warm=False), timer(small))
    return row(
        f"{name}; a tenth of the rows (arrays' peak {peak(large) / peak(small):.1f}×)", *times
    )


def full() -> None:
    def tested(y: np.ndarray, x: np.ndarray) -> float:
        return FULL(y, x).fit().linear_hypothesis("x1 + x2").pvalue

    def unpenalized(y: np.ndarray, x: np.ndarray) -> np.ndarray:
        return FULL(y, x).fit(penalty=None).bse

    rows = []
    for n, p in SIZES:
        with glmnet(*(data := sample(n, p)), "logistic") as (peer, _):
            times = in_turns(5, timer(partial(tested, *data)), peer)
        rows.append(row(f"fit and test, {n} × {p}; one glmnet path", *times))
    y, x = sample(100_000, 50)
    tall, constant = partial(unpenalized, y, x), sm.add_constant(x)
    probit = timer(lambda: sm.Probit(y > np.median(y), constant).fit(disp=0).bse)
    rows.append(row("no penalty, 100,000 × 50; Probit", *in_turns(5, timer(tall), probit)))
    rows.append(
        growth("no penalty, 1,000,000 × 50", partial(unpenalized, *sample(10**6, 50)), tall)
    )
    y, x = sample(2000, 20)
    orm = seconds_in_r(pd.DataFrame(x).assign(y=y), "rms", "orm(y ~ ., d, family = probit)")
    rows.append(
        row("no penalty, 2000 × 20; orm", *in_turns(5, timer(partial(unpenalized, y, x))), orm)
    )
    show("The full likelihood", rows)


def large_panel(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, year = np.arange(n) // 10, rng.integers(20, size=n)
    effect = rng.standard_normal(n // 10)[unit] + rng.standard_normal(20)[year] / 2
    x = rng.standard_normal((n, 10)) + effect[:, None] / 2
    y = np.exp((x @ np.linspace(0, 0.3, 10) + effect + rng.standard_normal(n)) / 2)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, unit=unit, year=year)


def panel() -> None:
    import pyfixest

    formula, data = (
        f"y ~ {' + '.join(f'x{j}' for j in range(10))} | unit + year",
        large_panel(10**6),
    )

    def ours(frame: pd.DataFrame) -> pd.Series:
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
        return nbc(formula, frame).fit(penalty=None, **options).bse

    peers = {
        name: partial(getattr(pyfixest, name), formula, vcov={"CRV1": "unit"})
        for name in ("fepois", "feols")
    }
    for peer in peers.values():
        peer(data[:5000])  # Compiles.
    works = [partial(work, data) for work in (ours, *peers.values())]
    own, *theirs = in_turns(3, *(timer(work, warm=False) for work in works))
    rows = [row(f"1,000,000 × 10; {name}", own, t) for name, t in zip(peers, theirs, strict=True)]
    rows.append(growth("1,000,000 × 10", works[0], partial(ours, large_panel(10**5))))
    show("100,000 units and 20 years absorbed", rows)


def houses() -> None:
    model = nbc("Sale_Price ~ .", ames())
    x = pd.DataFrame(model.exog).assign(y=model.endog > np.median(model.endog))
    path = "family = 'binomial', nlambda = 50, lambda.min.ratio = 0.05"
    peer = seconds_in_r(x, "glmnet", f"cv.glmnet(as.matrix(d[, -ncol(d)]), d$y, {path})")
    rows = []
    for select in ("terms", "columns"):
        fit = partial(model.fit, select=select, progress=False)
        results = fit()
        tested = timer(lambda fit=fit: fit().linear_hypothesis("Lot_Area").pvalue)
        each = timer(partial(results.test_each, progress=False), warm=False)
        folds = timer(partial(fit, criterion="cv"), warm=False)
        rows += [
            row(
                f"get_margeff, {select}; the fit",
                *in_turns(3, timer(results.get_margeff), timer(fit)),
            ),
            row(f"test_each, {select}; one fit and test", *in_turns(1, each, tested)),
            row(f'criterion="cv", {select}; cv.glmnet', folds(), peer),
        ]
    show("The Ames formula", rows)


def awkward() -> None:
    """Data that must not take much longer than their plain twins."""
    rng = np.random.default_rng(0)
    x, error = rng.standard_normal((2, 5000))
    level = rng.integers(100, size=5000)
    data = pd.DataFrame({"x": x, "many": level, "two": level == 1, "id": np.arange(5000) // 5})
    data = data.assign(y=x + 3 * data.two + error, close=x + 0.003 * error, loose=x + error)

    def effects(formula: str) -> Timer:
        results = nbc(formula, data).fit(select="columns")
        return timer(partial(results.get_margeff, replications=20, progress=False))

    held = nbc("y ~ x + C(id)", data, unpenalized=["C(id)"])
    pairs = {
        "effects with 98 dropped levels; with none": map(
            effects, ("y ~ x + C(many)", "y ~ x + two")
        ),
        "effects of a close fit; of a loose one": map(effects, ("close ~ x", "loose ~ x")),
        "1000 unpenalized levels; no penalty": map(timer, (held.fit, partial(held.fit, None))),
    }
    show("Awkward data", [row(name, *in_turns(3, *pair)) for name, pair in pairs.items()])


def _chain(n: int) -> partial:
    """Each worker links a firm to the next, which is the slowest way for two factors to connect."""
    rng, worker = np.random.default_rng(0), np.arange(n) // 10
    data = pd.DataFrame({"worker": worker, "firm": worker + np.arange(n) % 2})
    data["x"] = rng.standard_normal(n)
    data["y"] = data.x + rng.standard_normal(n)
    return partial(lambda: nbc("y ~ x | worker + firm", data).fit(penalty=None).bse)


def _joint_cr2(levels: int) -> partial:
    data = large_panel(5000).assign(k=np.random.default_rng(1).integers(levels, size=5000))
    results = nbc("y ~ x1 + C(k)", data).fit(None, cov_type="CR2", cov_kwds={"groups": "unit"})
    return partial(lambda: results.linear_hypothesis("C(k)").pvalue)


def limits() -> None:
    rows = [growth("a chain of 100,000 rows", _chain(100_000), _chain(10_000))]
    show("Two factors connected as a chain", rows)
    peaks = {f"{levels} levels": peak(_joint_cr2(levels)) // 10**6 for levels in (50, 150)}
    show("Peak memory of a joint CR2 test on 5000 rows, in MB", [peaks])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        run_parts(full, panel, houses, awkward, limits)
