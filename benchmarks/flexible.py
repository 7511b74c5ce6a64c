"""Size and power of flexible controls on real data. `peers` needs DoubleML and LightGBM."""

import warnings
from typing import Any

import numpy as np
from common import duration, in_turns, percents, repeat, run_parts, show, timer
from placebo import DEVELOPED, HELD_OUT, TREATMENTS, draw
from threadpoolctl import threadpool_limits

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design

REPLICATIONS, PEER_REPLICATIONS = 500, 20


def _outcomes(rng: np.random.Generator, name: str, kind: str, effect: float = 0.0) -> list[bool]:
    """Return whether the flexible test rejects, the linear one, and the linear one with no note.

    The flexible p-value is the one that `form_sensitive` finds, which a test holds equal to that of
    `fit(controls="flexible")`. A missing one counts as a rejection.
    """
    y, x, groups = draw(rng, name, kind, effect=effect)
    options = {"cov_type": "CR2", "cov_kwds": {"groups": groups}} if kind == "clustered" else {}
    test = NonparametricBoxCox(y, x, unpenalized=[0]).fit(**options).linear_hypothesis("x1")
    rejects = not test.pvalue >= 0.05
    return [not test._flexible_pvalue >= 0.05, rejects, rejects and not test.form_sensitive]


def _size_table(title: str, names: Any, kinds: list[str]) -> None:
    cells = {(k, name): repeat(_outcomes, REPLICATIONS, name, k) for k in kinds for name in names}
    rows = [{"treatment": k} | {name: percents(cells[k, name]) for name in names} for k in kinds]
    show(f"{title}: flexible / linear / linear with no note", rows)
    print("\nMeans:", percents(np.concatenate(list(cells.values()))), flush=True)


def size() -> None:
    _size_table("Size", DEVELOPED, [*TREATMENTS, "clustered"])


def held_out() -> None:
    _size_table("Size on other data", HELD_OUT, [*TREATMENTS, "stepped"])


def power() -> None:
    names = DEVELOPED | HELD_OUT
    cells = {name: repeat(_outcomes, REPLICATIONS, name, "normal", 0.1)[:, :2] for name in names}
    cells["mean"] = np.concatenate(list(cells.values()))
    show("Power: flexible / linear", [{name: percents(own) for name, own in cells.items()}])


def notes() -> None:
    def noted(rng: np.random.Generator, h1: float) -> bool:
        results = NonparametricBoxCox(*paper_design(h1=h1)(rng)).fit()
        return results.linear_hypothesis("x1 + x2").form_sensitive

    rates = {f"h₁ = {h1}": percents(repeat(noted, REPLICATIONS, h1)) for h1 in (0, 0.2)}
    show("Needless notes on the paper's design", [rates])


def nonlinear(rng: np.random.Generator, n: int, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """The first of 21 columns has a slope of 0.5, and depends on the same controls as y."""
    x = rng.standard_normal((n, 20))
    a, b, c = x[:, :3].T
    f = {
        "smooth": np.sin(1.5 * a) + 0.4 * b**2 + 0.5 * c,
        "kinked": abs(a) + 0.5 * b * c + 0.5 * b,
    }[shape]
    d = 0.6 * f + 0.3 * a + rng.standard_normal(n)
    return np.exp(0.5 * d + f + rng.standard_normal(n)), np.column_stack([d, x])


def coverage() -> None:
    def covers(rng: np.random.Generator, n: int, shape: str) -> list[bool]:
        model = NonparametricBoxCox(*nonlinear(rng, n, shape), unpenalized=[0])
        fits = model.fit(controls="flexible"), model.fit()
        return [
            low < 0.5 < high for fit in fits for low, high in fit.linear_hypothesis("x1").conf_int()
        ]

    rows = [
        {"f": shape}
        | {f"n = {n}": percents(repeat(covers, REPLICATIONS, n, shape)) for n in (500, 2000)}
        for shape in ("smooth", "kinked")
    ]
    show("Coverage of θ: flexible / linear", rows)


def double_ml(y: np.ndarray, x: np.ndarray, learner: str) -> Any:
    """Fit DoubleML's partially linear model, with its 5 folds and an untuned learner."""
    from doubleml import DoubleMLData, DoubleMLPLR
    from lightgbm import LGBMRegressor
    from sklearn.ensemble import RandomForestRegressor

    np.random.seed(0)
    made = {"LightGBM": LGBMRegressor(n_jobs=1, verbose=-1), "forest": RandomForestRegressor()}[
        learner
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return DoubleMLPLR(DoubleMLData.from_arrays(x[:, 1:], y, x[:, 0]), made, made).fit()


def peers() -> None:
    def rejects(rng: np.random.Generator, name: str) -> list[bool]:
        y, x, _ = draw(rng, name, "normal", effect=0.1)
        ours = NonparametricBoxCox(y, x, unpenalized=[0]).fit(controls="flexible")
        theirs = [
            double_ml(v, x, own).pval[0] for own in ("LightGBM", "forest") for v in (y, np.log1p(y))
        ]
        return [pvalue < 0.05 for pvalue in (ours.linear_hypothesis("x1").pvalue, *theirs)]

    labels = ["flexible", "LightGBM, y", "LightGBM, log y", "forest, y", "forest, log y"]
    outcomes = np.concatenate([repeat(rejects, PEER_REPLICATIONS, name) for name in DEVELOPED])
    show("Mean power beside DoubleML", [dict(zip(labels, map(percents, outcomes.T), strict=True))])


def timing() -> None:
    rows, rng = [], np.random.default_rng(0)
    samples = {
        f"{name}, {n:,} rows": draw(rng, name, "bent", n)[:2]
        for name, n in [("Boston", 500), ("ames", 500), ("diamonds", 10_000)]
    }
    for name, (y, x) in (
        samples | {"20 normal columns, 10,000 rows": nonlinear(rng, 10_000, "kinked")}
    ).items():

        def ours(y: np.ndarray = y, x: np.ndarray = x) -> float:
            return (
                NonparametricBoxCox(y, x, unpenalized=[0])
                .fit(controls="flexible")
                .linear_hypothesis("x1")
                .pvalue
            )

        with threadpool_limits(1):
            own, peer = in_turns(
                5, timer(ours), timer(lambda y=y, x=x: double_ml(y, x, "LightGBM"))
            )
        rows.append(
            {
                "data": name,
                "nbcreg": duration(own),
                "DoubleML": duration(peer),
                "ratio": f"{own / peer:.2f}×",
            }
        )
    show("A flexible fit and test, beside DoubleML with LightGBM", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(size, held_out, power, notes, coverage, peers, timing)
