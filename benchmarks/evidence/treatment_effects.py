"""Treatment effects on real responses.

Each sample has 1000 rows of a real data set, for which the model is false, and a simulated
treatment whose effect is known. `benchmarks/shared/populations.py` defines them.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy import special

from nbcreg import NonparametricBoxCox, TreatmentEffect
from shared.effort import cases, samples
from shared.findings import Findings, Table, at_least, at_most, by_row
from shared.populations import (
    ASSIGNMENTS,
    DEVELOPED_ON,
    EFFECTS,
    HELD_OUT,
    HELD_OUT_EFFECTS,
    QUANTILES,
    Population,
    population,
)
from shared.simulate import repeat

SAMPLES = samples(300)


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


def _means(names: Iterable[str], effects: Iterable[str]) -> Findings:
    cells = {}
    for name in cases(names):
        for design in cases([*ASSIGNMENTS, "dose"]):
            for seed, effect in cases(enumerate(effects)):
                truth = population(name).mean_effect(design, effect)
                draws = repeat(_mean, SAMPLES, name, design, effect, truth, seed=seed)
                ours, theirs = np.sqrt((draws[:, 1:] ** 2).mean(axis=0))
                cells[design, name, effect] = 100 * draws[:, 0].mean(), ours / theirs
    table = by_row(cells, "treatment", "data", "effect", columns=["coverage", "error"])
    rows = {
        design: {
            "mean coverage": own.coverage.mean(),
            "lowest coverage": own.coverage.min(),
            "mean relative error": own.error.mean(),
            "highest relative error": own.error.max(),
        }
        for design, own in [*table.groupby(level=0, sort=False), ("all", table)]
    }
    formats = {"mean relative error": ".2f", "highest relative error": ".2f"}
    yield Table(by_row(rows, "treatment"), SAMPLES, formats)
    yield at_most("The mean coverage's distance from 95", abs(table.coverage.mean() - 95), 1)
    yield at_least("The coverage in each cell", table.coverage, 91)
    yield at_most("The mean relative error", table.error.mean(), 0.9, ".2f")
    yield at_most("The relative error in each cell", table.error, 1.15, ".2f")


def means() -> Findings:
    """The effect on the mean.

    The treatment is randomized, confounded linearly, confounded nonlinearly ("bent"), or a
    confounded dose. Its effect is zero, additive, multiplicative, or confined to the top or the
    bottom of the distribution. A cell is one treatment with one effect, in CPS1988, NMES1988, ames
    or MedExp. The relative error is nbcreg's root mean squared error divided by least squares'.
    """
    yield from _means(DEVELOPED_ON, EFFECTS)


def held_out() -> Findings:
    """The same on other data.

    The data are diamonds, CreditCard and HI, and the effects compress the response or move its
    middle. No choice in the estimator was tuned on them.
    """
    yield from _means(HELD_OUT, HELD_OUT_EFFECTS)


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
        "ATT": covers(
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
    for label, share in {"strong instrument": 0.5, "weak instrument": 0.04}.items():
        rows = rng.integers(len(people.y), size=n)
        z = rng.random(n) < special.expit(0.5 * people.index[rows])
        # Those who comply are a random share. Of the others, the higher responses are treated.
        d = np.where(rng.random(n) < share, z, people.y[rows] > np.median(people.y))
        complier = fit(people.frame(rows, 1.0 * d, effect)).treatment_effect("d", instrument=z)
        found[label] = covers(complier, gains.mean())[0]
    return found


def _of_name(rng: np.random.Generator, work: Callable, name: str, effect: str) -> dict[str, float]:
    return work(rng, population(name), effect)


def _by_population(work: Callable) -> pd.DataFrame:
    effects, rows = ["scaled", "added", "top", "bottom", "compressed", "middle", "compressed"], {}
    for name, effect in cases(zip(DEVELOPED_ON | HELD_OUT, effects, strict=True)):
        draws = pd.DataFrame(list(repeat(_of_name, SAMPLES, work, name, effect)))
        rows[name, effect] = 100 * draws.mean()
    return by_row(rows, "data", "effect")


def other_estimands() -> Findings:
    """Other estimands.

    The treatment is confounded. The table gives the coverage of the relative effect, the average
    effect on the treated (ATT), the effects in two subgroups, and three quantile effects. The band
    covers the three quantile effects simultaneously.
    """
    table = _by_population(_targets)
    yield Table(table, SAMPLES)
    yield at_least("The coverage", table, 90)


def harder_designs() -> Findings:
    """Harder designs.

    The table gives the coverage of the mean effect with 50 clusters that are treated whole, with
    200 rows and 250 columns, and with an instrument that changes the treatment of 50% (strong) or
    4% (weak) of the rows.
    """
    table = _by_population(_designs)
    yield Table(table, SAMPLES)
    yield at_least("The coverage without an instrument", table[["clusters", "200 × 250"]], 90)
    yield at_least("The coverage with an instrument", table.filter(like="instrument"), 93)


PARTS = [means, held_out, other_estimands, harder_designs]
