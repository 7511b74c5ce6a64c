"""Time nbcreg beside its peers. Needs Rscript with glmnet. Name parts to run only those."""

import multiprocessing
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from common import Timer, duration, environment, in_turns, row, show, timer
from designs import ames
from scipy import sparse
from scipy.special import log_ndtr
from threadpoolctl import threadpool_limits

import nbcreg
from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design, rejection_rates

SIZES = [(200, 250), (400, 1000), (464, 6398), (5000, 2000)]


def sample(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's design, stored by rows as NumPy users have it."""
    y, x = paper_design(n, p)(np.random.default_rng(0))
    return y, np.ascontiguousarray(x)


@contextmanager
def glmnet(
    y: np.ndarray, x: np.ndarray | sparse.csc_matrix, family: str, clock: str = "wall"
) -> Iterator[tuple[Timer, np.ndarray]]:
    """Give the timer of a path for y split at its median, and rows of (λ, intercept, slopes)."""
    with tempfile.TemporaryDirectory() as folder:
        if sparse.issparse(x):
            x.data.tofile(f"{folder}/x")
            x.indices.astype(np.int32).tofile(f"{folder}/rows")
            x.indptr.astype(np.int32).tofile(f"{folder}/starts")
        else:
            x.T.tofile(f"{folder}/x")
        (y > np.median(y)).astype(float).tofile(f"{folder}/y")
        script = Path(__file__).with_name("glmnet.R")
        command = ["Rscript", *map(str, (script, folder, *x.shape, family, clock))]
        with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as r:

            def seconds() -> float:
                print(file=r.stdin, flush=True)
                return float(r.stdout.readline())

            r.stdout.readline()
            yield seconds, np.fromfile(f"{folder}/path").reshape(-1, x.shape[1] + 2)


def fit_and_test(y: np.ndarray, x: np.ndarray, hypothesis: str, **options: str) -> list[float]:
    results = NonparametricBoxCox(y, x).fit(**options)
    return [results.linear_hypothesis(hypothesis, method=m).pvalue for m in ("lr", "score", "wald")]


def both_procedures(y: np.ndarray, x: np.ndarray, hypothesis: str) -> list[float]:
    """Return the times of the published procedure, the default one and glmnet."""
    work = partial(fit_and_test, y, x, hypothesis)
    ours = [timer(partial(work, procedure=procedure)) for procedure in ("published", "double")]
    with glmnet(y, x, "logistic") as (peer, _):
        return in_turns(31 if x.size < 1e6 else 9, *ours, peer)


def paths() -> None:
    rows = []
    for n, p in SIZES:
        published, double, peer = both_procedures(*sample(n, p), "x1 + x2")
        rows.append(row(f"published, {n} × {p}", published, peer))
        rows.append(row(f"double, {n} × {p}", double, peer))
    show("A fit and three tests, against one glmnet logistic path", rows)


def probit_row(y: np.ndarray, x: np.ndarray) -> dict[str, str]:
    with glmnet(y, x, "probit") as (peer, path):
        above, lams = y > np.median(y), path[:, 0]

        def fit() -> nbcreg.NonparametricBoxCoxResults:
            return NonparametricBoxCox(above, x).fit("lasso", "published", lam=lams)

        times = in_turns(11 if x.size < 1e6 else 3, timer(fit), peer)
    results, scale = fit(), x.std(axis=0)
    slopes = results.path_params.reindex(columns=results.model.exog_names, fill_value=0)
    ours = results.path.loss + lams * (slopes.abs().to_numpy() @ scale)
    margins = np.where(above, 1, -1)[:, None] * (path[:, 1] + x @ path[:, 2:].T)
    theirs = -log_ndtr(margins).mean(axis=0) + lams * (np.abs(path[:, 2:]) @ scale)
    excess = {"objective less glmnet's, at worst": f"{(ours - theirs).max():.0e}"}
    return row(f"{len(x)} × {x.shape[1]}, {len(ours)} λ", *times) | excess


def probit() -> None:
    rows = [probit_row(*sample(n, p)) for n, p in SIZES]
    show("The same work: a probit lasso path, against glmnet's", rows)


def others() -> None:
    y, x = sample(100_000, 50)
    constant = sm.add_constant(x)
    times = in_turns(
        5,
        timer(lambda: NonparametricBoxCox(y, x).fit(penalty=None).bse),
        timer(lambda: sm.Probit(y > np.median(y), constant).fit(disp=0).bse),
    )
    rows = [row("no penalty, 100,000 × 50; statsmodels Probit on one threshold", *times)]
    work = partial(fit_and_test, *sample(200, 250), "x1 + x2", procedure="published")
    times = in_turns(3, timer(work), timer(partial(work, solver="paper"), warm=False))
    rows.append(row("fast solver, 200 × 250; the paper's solver", *times))
    model = NonparametricBoxCox(*sample(400, 1000))
    results = model.fit()
    times = in_turns(
        5,
        timer(partial(results.test_each, progress=False)),
        timer(lambda: [results.linear_hypothesis(name).pvalue for name in model.exog_names]),
    )
    rows.append(row("test_each, 400 × 1000; 1000 separate tests", *times))
    y, x = sample(464, 6398)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y)
    terms = [patsy.Term([patsy.LookupFactor(name)]) for name in data.columns[:-1]]
    by_patsy = timer(lambda: patsy.dmatrix(patsy.ModelDesc([], terms), data), warm=False)
    times = in_turns(1, timer(lambda: nbcreg.nbc("y ~ .", data)), by_patsy)
    rows.append(row("y ~ . with 6398 columns; patsy term by term", *times))
    show("Other peers", rows)


def independent_products(n_jobs: int, progress: bool) -> None:
    """Work that shares nothing, to show what this machine's second core is worth."""
    square = np.ones((200, 200))
    with ThreadPoolExecutor(n_jobs) as pool:
        list(pool.map(lambda _: [(square @ square)[0, 0] for _ in range(500)], range(2)))


def cores() -> None:
    wide, tall = NonparametricBoxCox(*sample(400, 1000)), NonparametricBoxCox(*sample(10**6, 50))
    houses = nbcreg.nbc("Sale_Price ~ .", ames())
    study = partial(rejection_rates, paper_design(), "x1 + x2", 400)
    works = [
        ("test_each, 400 × 1000", wide.fit().test_each, 9),
        ("test_each, published, 400 × 1000", wide.fit(procedure="published").test_each, 3),
        ("cross-validation, ames", partial(houses.fit, criterion="cv"), 3),
        ("400 simulated samples, 200 × 250", study, 3),
        ("no penalty, 1,000,000 × 50", partial(tall.fit, penalty=None), 3),
        ("the machine itself: independent matrix products", independent_products, 9),
    ]
    rows = []
    for name, work, rounds in works:
        timers = (timer(partial(work, n_jobs=jobs, progress=False)) for jobs in (1, 2))
        one, two = in_turns(rounds, *timers)
        times = {"one": duration(one), "two": duration(two), "gain": f"{one / two:.2f}×"}
        rows.append({"work": name} | times)
    show("Two cores against one, with the workers already started", rows)


def large_work(n: int, p: int) -> Callable[[], object]:
    """Return a fit and a test, on data drawn without a temporary as large as itself."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    x[:, 1] = 0.5 * x[:, 0] + 0.75**0.5 * x[:, 1]
    y = 2 * x[:, 0] - 2 * x[:, 1] + rng.standard_normal(n)
    return lambda: NonparametricBoxCox(y, x).fit().linear_hypothesis("x1 + x2").table()


def peak_memory(n: int, p: int) -> float:
    """Return the growth of a new process's peak memory, over the design's size (on Linux)."""

    def peak() -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])

    work, before = large_work(n, p), peak()
    work()
    return (peak() - before) / (8 * n * p)


def scale() -> None:
    rows = []
    for large, small, rounds in [((10**6, 50), (10**5, 50), 3), ((1000, 10**5), (1000, 10**4), 5)]:
        with multiprocessing.get_context("spawn").Pool(1) as new_process:
            memory = new_process.apply(peak_memory, large)
        time, tenth = in_turns(rounds, timer(large_work(*large)), timer(large_work(*small)))
        rows.append(
            {
                "design": "{:,} × {:,}".format(*large),
                "fit and test": duration(time),
                "against a tenth of the size": f"{time / tenth:.1f}×",
                "peak memory over the design's": f"{memory:.2f}×",
            }
        )
    show("Scale", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", nbcreg.NbcregWarning)
    versions = 'cat(R.version.string, "with glmnet", format(packageVersion("glmnet")))'
    print(environment(), subprocess.check_output(["Rscript", "-e", versions], text=True), sep="; ")
    print("One thread everywhere, BLAS included, except where two cores are named.")
    parts = {part.__name__: part for part in (paths, probit, others, cores, scale)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
