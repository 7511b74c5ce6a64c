"""Coverage and precision of treatment_effect on real populations. Name parts to run."""

import os
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from common import percents, repeat, run_parts, show
from populations import (
    ASSIGNMENTS,
    DEVELOPED_ON,
    EFFECTS,
    HELD_OUT,
    HELD_OUT_EFFECTS,
    Population,
    population,
)
from scipy import special
from statsmodels.api import OLS

from nbcreg import NonparametricBoxCox, TreatmentEffect

REPLICATIONS = int(os.environ.get("REPLICATIONS", 500))
DESIGNS = [*ASSIGNMENTS, "dose"]
QUANTILES = [0.1, 0.5, 0.9]
_PART_OF_EFFECT = 0.5


def fit(frame: pd.DataFrame, **options: object) -> object:
    """Effects make their own fits, so the quickest one will do."""
    return NonparametricBoxCox(frame.y, frame.drop(columns="y")).fit(
        lam=10, procedure="published", **options
    )


def covers(effect: TreatmentEffect, truth: object, simultaneous: bool = False) -> np.ndarray:
    low, high = effect.conf_int(simultaneous=simultaneous).to_numpy().T
    slack = 1e-9 * np.abs(truth)
    return (low - slack <= truth) & (truth <= high + slack)


def least_squares(frame: pd.DataFrame) -> float:
    """A regression in each arm, or one on the dose and the covariates."""
    x, y = np.column_stack([np.ones(len(frame)), frame.drop(columns=["y", "d"])]), frame.y
    if frame.d.nunique() > 2:
        return np.linalg.lstsq(np.column_stack([frame.d, x]), y, rcond=1e-7)[0][0]
    one, zero = (np.linalg.lstsq(x[frame.d == a], y[frame.d == a], rcond=1e-7)[0] for a in (1, 0))
    return x.mean(axis=0) @ (one - zero)


def _mean(rng: np.random.Generator, name: str, design: str, effect: str, truth: float) -> list:
    frame = population(name).draw(rng, design, effect)
    found = fit(frame).treatment_effect("d")
    return [covers(found, truth)[0], found.params.iloc[0] - truth, least_squares(frame) - truth]


def _means(title: str, names: Iterable[str], effects: Iterable[str]) -> None:
    cells = {}
    for name in names:
        for design in DESIGNS:
            for seed, effect in enumerate(effects):
                truth = population(name).mean_effect(design, effect)
                draws = repeat(_mean, REPLICATIONS, name, design, effect, truth, seed=seed)
                ours, theirs = np.sqrt((draws[:, 1:] ** 2).mean(axis=0))
                cells[design, name, effect] = 100 * draws[:, 0].mean(), ours / theirs
    table = pd.DataFrame(cells, ["cover", "ratio"]).T
    rows = [
        {
            "treatment": design,
            "coverage, mean": f"{own.cover.mean():.1f}",
            "worst cell": f"{own.cover.min():.1f} ({', '.join(own.cover.idxmin()[1:])})",
            "error over least squares', mean": f"{own.ratio.mean():.2f}",
            "worst": f"{own.ratio.max():.2f} ({', '.join(own.ratio.idxmax()[1:])})",
        }
        for design, own in [*table.groupby(level=0, sort=False), ("all", table)]
    ]
    show(title, rows)


def means() -> None:
    _means("The mean effect", DEVELOPED_ON, EFFECTS)


def held_out() -> None:
    _means("The mean effect, on data and effects held out", HELD_OUT, HELD_OUT_EFFECTS)


def _quantile_effects(people: Population, effect: str) -> np.ndarray:
    after, before = (
        np.quantile(y, QUANTILES, method="inverted_cdf")
        for y in (people.outcome(effect, people.y, 1.0), people.y)
    )
    return after - before


def _targets(rng: np.random.Generator, people: Population, effect: str) -> dict[str, float]:
    frame, gains = (
        people.draw(rng, "confounded", effect),
        people.outcome(effect, people.y, 1.0) - people.y,
    )
    chances, results = ASSIGNMENTS["confounded"](people.index), fit(frame)
    column = np.abs(people.x.T @ people.index).argmax()
    cut = np.quantile(people.x[:, column], 0.4)
    high = people.x[:, column] > cut
    groups = results.treatment_effect("d", by=frame[f"x{column}"] > cut)
    quantiles, truths = (
        results.treatment_effect("d", "quantile", q=QUANTILES),
        _quantile_effects(people, effect),
    )
    return {
        "ratio": covers(
            results.treatment_effect("d", relative=True), gains.mean() / people.y.mean()
        )[0],
        "treated": covers(
            results.treatment_effect("d", on="treated"), np.average(gains, weights=chances)
        )[0],
        **dict(
            zip(
                ["group 1", "group 2"],
                covers(groups, [gains[~high].mean(), gains[high].mean()]),
                strict=True,
            )
        ),
        **{f"q = {q}": own for q, own in zip(QUANTILES, covers(quantiles, truths), strict=True)},
        "band": covers(quantiles, truths, simultaneous=True).all(),
    }


def _designs(rng: np.random.Generator, people: Population, effect: str) -> dict[str, float]:
    gains, n = people.outcome(effect, people.y, 1.0) - people.y, 1000
    # Each of 50 clusters draws from one fifth of the responses' range, and is treated whole.
    cluster, order = np.arange(n) // 20, np.argsort(people.y, kind="stable")
    place = (rng.integers(5, size=50)[cluster] + rng.random(n)) / 5
    frame = people.frame(
        order[(place * len(order)).astype(int)], rng.integers(2, size=50)[cluster], effect
    )
    clustered = fit(frame, cov_type="cluster", cov_kwds={"groups": cluster})
    found = {"clusters": covers(clustered.treatment_effect("d"), gains.mean())[0]}
    frame = people.draw(rng, "confounded", effect, 200)
    noise = pd.DataFrame(rng.standard_normal((200, 251 - frame.shape[1]))).add_prefix("z")
    found["200 × 250"] = covers(fit(frame.join(noise)).treatment_effect("d"), gains.mean())[0]
    for label, share in {"strong instrument": 0.5, "weak": 0.04}.items():
        rows = rng.integers(len(people.y), size=n)
        z = rng.random(n) < special.expit(0.5 * people.index[rows])
        # Those who comply are a random share. Of the others, the higher responses are treated.
        d = np.where(rng.random(n) < share, z, people.y[rows] > np.median(people.y))
        complier = fit(people.frame(rows, 1.0 * d, effect)).treatment_effect("d", instrument=z)
        found[label] = covers(complier, gains.mean())[0]
    return found


def _of_name(rng: np.random.Generator, work: Callable, name: str, effect: str) -> dict[str, float]:
    return work(rng, population(name), effect)


def _by_population(title: str, work: Callable) -> None:
    effects, rows = ["scaled", "added", "top", "bottom", "compressed", "middle", "compressed"], []
    for name, effect in zip(DEVELOPED_ON | HELD_OUT, effects, strict=True):
        draws = pd.DataFrame(list(repeat(_of_name, REPLICATIONS, work, name, effect)))
        rows.append({"data": f"{name}, {effect}"} | {k: percents(own) for k, own in draws.items()})
    show(title, rows)


def targets() -> None:
    _by_population("Coverage of other effects, with a confounded treatment", _targets)


def designs() -> None:
    _by_population("Coverage of the mean effect in other designs", _designs)


def _rejections(rng: np.random.Generator, name: str, effect: str) -> list[bool]:
    people = population(name)
    frame = people.draw(rng, "randomized", "none")
    # A part of the effect, so that no test is sure to find it.
    frame["y"] = people.outcome(effect, frame.y, _PART_OF_EFFECT * frame.d)
    x = frame.drop(columns="y")
    test = NonparametricBoxCox(frame.y, x, unpenalized=["d"]).fit().linear_hypothesis("d")
    peers = (OLS(y, x.assign(one=1)).fit(cov_type="HC1") for y in (frame.y, np.log1p(frame.y)))
    return [test.pvalue < 0.05, *(peer.pvalues["d"] < 0.05 for peer in peers)]


def power() -> None:
    rows = []
    for effect in EFFECTS:
        cells = {name: repeat(_rejections, REPLICATIONS, name, effect) for name in DEVELOPED_ON}
        cells["mean"] = np.concatenate(list(cells.values()))
        rows.append({"effect": effect} | {name: percents(own) for name, own in cells.items()})
    show("Power in experiments: nbcreg / least squares on y / on log(1 + y)", rows)


if __name__ == "__main__":
    run_parts(means, held_out, targets, designs, power)
