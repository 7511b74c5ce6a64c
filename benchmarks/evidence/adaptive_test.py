"""Power in experiments, and the adaptive test.

Each sample has 1000 rows of a real data set, of which a random half is treated. The effect adds a
constant, multiplies the response, shifts its normal scores, raises only its top or its bottom, or
narrows its distribution. Each effect is sized so that least squares expects t = 2.5 on the best of
four scales. A treated outcome is rounded at random to a value that the response really takes, so
that no test can spot the treated rows by their digits.

LR is the default test, the likelihood ratio. Least squares has HC1 standard errors. The "best
scale" is least squares on y, √y, arcsinh y or normal scores, whichever had the most power in that
cell. No user could make that choice in advance.
"""

from collections.abc import Iterable

import numpy as np
from scipy import optimize, stats

from nbcreg import NonparametricBoxCox
from shared.effort import cases, samples, sized
from shared.findings import Findings, Table, at_least, at_most, by_row, with_mean
from shared.populations import DEVELOPED_ON, HELD_OUT, population
from shared.simulate import rates

SAMPLES = samples(500)
SHAPES = ["added", "scaled", "shifted", "top", "bottom", "narrowed"]


def _scales(y: np.ndarray) -> np.ndarray:
    normal_scores = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1))
    return np.column_stack([y, np.sqrt(y - min(y.min(), 0)), np.arcsinh(y), normal_scores])


def _treated(rng: np.random.Generator, y: np.ndarray, shape: str, size: float) -> np.ndarray:
    rank = (stats.rankdata(y + 1e-9 * y.std() * rng.random(len(y))) - 0.5) / len(y)
    if shape in ("shifted", "narrowed"):
        z = stats.norm.ppf(rank)
        z = z + size if shape == "shifted" else z * np.exp(-size) + size / 2
        wanted = np.interp(stats.norm.cdf(z), np.linspace(0, 1, len(y)), np.sort(y))
    else:
        gains = {
            "added": y.std(),
            "scaled": y,
            "top": 4 * y.std() * np.clip((rank - 0.65) / 0.2, 0, 1),
            "bottom": 2 * y.std() * np.clip((0.45 - rank) / 0.2, 0, 1),
        }
        wanted = y + size * gains[shape]
    support = np.unique(y)
    wanted = np.clip(wanted, support[0], support[-1])
    above = np.clip(np.searchsorted(support, wanted), 1, len(support) - 1)
    low, high = support[above - 1], support[above]
    return np.where(rng.random(len(y)) < (wanted - low) / (high - low), high, low)


def _residuals(x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    x = np.column_stack([np.ones(len(x)), x])
    return columns - x @ np.linalg.lstsq(x.T @ x, x.T @ columns, rcond=None)[0]


def _effect_size(x: np.ndarray, y: np.ndarray, shape: str) -> float:
    copies = max(1, 30_000 // len(y))

    def excess(size: float) -> float:
        after = [_treated(np.random.default_rng(k), y, shape, size) for k in range(copies)]
        both = _scales(np.concatenate([np.tile(y, copies), *after]))
        arms = _residuals(np.tile(x, (2 * copies, 1)), both).reshape(2, len(y) * copies, -1)
        t = (arms[1].mean(axis=0) - arms[0].mean(axis=0)) / np.sqrt(
            arms.var(axis=1).sum(axis=0) / 500
        )
        return np.abs(t).max() - 2.5

    return optimize.brentq(excess, 0, 2, rtol=0.01)


def _fit(y: np.ndarray, d: np.ndarray, x: np.ndarray, **options: object) -> object:
    columns = np.column_stack([d, x[:, x.std(axis=0) > 0]])
    return NonparametricBoxCox(y, columns).fit(progress=False, **options)


def _rejections(rng: np.random.Generator, name: str, shape: str, size: float) -> list[bool]:
    """Return whether the adaptive test, the likelihood ratio and each scale's t test reject."""
    people = population(name)
    rows = rng.integers(len(people.y), size=1000)
    d = 1.0 * (rng.random(1000) < 0.5)
    y = np.where(d == 1, _treated(rng, people.y, shape, size)[rows], people.y[rows])
    x = people.x[rows]
    results = _fit(y, d, x)
    ours = [results.linear_hypothesis("x1", method=m).pvalue < 0.05 for m in ("adaptive", "lr")]
    v, scales = np.split(_residuals(x, np.column_stack([d, _scales(y)])), [1], axis=1)
    sums = (v * scales).sum(axis=0)
    scores = v * (scales - v * sums / (v**2).sum())
    t = sums / np.sqrt((scores**2).sum(axis=0) * 1000 / (998 - x.shape[1]))
    return [*ours, *(np.abs(t) > 1.96)]


def _power(names: Iterable[str]) -> Findings:
    cells = {}
    for name in sized(list(names), list(names)[1:2]):
        people = population(name)
        for shape in cases(SHAPES):
            effect = _effect_size(people.x, people.y, shape)
            adaptive, lr, *scales = rates(_rejections, SAMPLES, name, shape, effect)
            cells[shape, name] = [lr, scales[0], scales[2], max(scales), adaptive]
    columns = ["LR", "least squares on y", "on arcsinh y", "best scale", "adaptive"]
    table = by_row(cells, "effect", "data", columns=columns)
    means = with_mean(table.groupby(level="effect", sort=False).mean())
    yield Table(means, SAMPLES, caption="Means over the data sets.")
    gain = table.adaptive - table["best scale"]
    yield at_least("The adaptive test's mean gain over the best scale", gain.mean(), 10)
    yield at_least("Its gain in each cell", gain, -10)


def power() -> Findings:
    """Power.

    The data are CPS1988, NMES1988, ames and MedExp, on which the adaptive test was developed.
    """
    yield from _power(DEVELOPED_ON)


def held_out() -> Findings:
    """Power on other data.

    The test was fixed before it was run on diamonds, CreditCard and HI.
    """
    yield from _power(HELD_OUT)


def _false_rejection(rng: np.random.Generator, name: str, design: str) -> bool:
    people = population(name)
    n = 200 if design == "200 rows" else 1000
    rows = rng.integers(len(people.y), size=n)
    index = people.index[rows]
    propensities = {
        "10% treated": 0.1,
        "confounded": 1 / (1 + np.exp(0.4 - 0.8 * index)),
        "bent": 0.15 + 0.6 * (1 - np.exp(-(index**2))),
    }
    d = 1.0 * (rng.random(n) < propensities.get(design, 0.5))
    options: dict[str, object] = (
        {"controls": "flexible"} if design in ("confounded", "bent") else {}
    )
    if design == "30 clusters":  # They differ in their responses, and are treated whole.
        latent = stats.norm.ppf(stats.rankdata(people.y[rows]) / (n + 1)) + 3 * rng.normal(size=n)
        clusters = (stats.rankdata(latent, "ordinal") - 1) * 30 // n
        d = 1.0 * (rng.permutation(30)[clusters] % 2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    results = _fit(people.y[rows], d, people.x[rows], **options)
    return results.linear_hypothesis("x1", method="adaptive").pvalue < 0.05


def size() -> Findings:
    """The adaptive test's size.

    In the last two designs the treatment is confounded, linearly or not, and the fit has flexible
    controls.
    """
    count = samples(300)
    designs = ["1000 rows", "200 rows", "10% treated", "30 clusters", "confounded", "bent"]
    rows = {
        design: {name: rates(_false_rejection, count, name, design) for name in cases(DEVELOPED_ON)}
        for design in cases(designs)
    }
    table = by_row(rows, "design")
    yield Table(table, count)
    yield at_most("The mean size", table.mean(axis=None), 6)
    yield at_most("The size in each cell", table, 8)


PARTS = [power, held_out, size]
