"""Flexible controls on real data.

A placebo study keeps 500 rows of the real controls and response of a data set, and adds a simulated
treatment that has no effect. `benchmarks/shared/placebo.py` builds the treatment from noise and the
three controls that are most correlated with the response.

| treatment | how it depends on those controls |
| --- | --- |
| normal | It is their sum plus normal noise. |
| binary | It is 1 where the normal treatment exceeds a threshold. |
| skewed | It is an exponential function of the normal treatment. |
| bent | It is an absolute value and a product of them, plus noise. |
| clustered | As "bent", but clusters of 10 rows share half of the noise. The test uses CR2. |
| stepped | It is a step function and an interaction of them, plus heteroscedastic noise. |
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design
from shared.effort import cases, samples, sized
from shared.findings import Findings, Table, at_least, at_most, by_row, with_mean
from shared.peers import DOUBLE_ML, partially_linear
from shared.placebo import DEVELOPED, HELD_OUT, TREATMENTS, draw, nonlinear
from shared.simulate import rates

PEERS = DOUBLE_ML
SAMPLES = samples(200)
TESTS = ["flexible", "linear", "linear, with no note"]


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


def _sizes(names: Iterable[str], kinds: list[str]) -> Findings:
    cells = {
        (kind, name): rates(_outcomes, SAMPLES, name, kind)
        for kind in cases(kinds)
        for name in cases(names)
    }
    table = by_row(cells, "treatment", "data", columns=TESTS)
    yield Table(with_mean(table), SAMPLES)
    yield at_most("The flexible test's mean size", table.flexible.mean(), 6.5)
    yield at_most("Its size in each cell", table.flexible, 10)
    yield at_most("The rate of false rejections with no note", table["linear, with no note"], 10)


def size() -> Findings:
    """Size.

    A printed test with linear controls adds a note when flexible controls would change its
    conclusion. The last column counts the samples in which it rejected without that note.
    """
    yield from _sizes(DEVELOPED, [*TREATMENTS, "clustered"])


def held_out() -> Findings:
    """Size on other data.

    These data sets, and the stepped treatment, were not used to develop the flexible controls.
    """
    yield from _sizes(HELD_OUT, [*TREATMENTS, "stepped"])


def power() -> Findings:
    """Power.

    The normal treatment shifts the response's normal scores by 0.1 for each standard deviation.
    """
    rows = {k: rates(_outcomes, SAMPLES, k, "normal", 0.1)[:2] for k in cases(DEVELOPED | HELD_OUT)}
    table = by_row(rows, "data", columns=TESTS[:2])
    yield Table(with_mean(table), SAMPLES)
    yield at_most("The mean loss from flexible controls", (table.linear - table.flexible).mean(), 5)


def _beside_peer(rng: np.random.Generator, name: str) -> list[bool]:
    y, x, _ = draw(rng, name, "normal", sized(500, 100), effect=0.1)
    ours = NonparametricBoxCox(y, x, unpenalized=[0]).fit(controls="flexible")
    theirs = [
        partially_linear(response, x, learner).pval[0]
        for learner in sized(["LightGBM", "forest"], ["LightGBM"] * 2)
        for response in (y, np.log1p(y))
    ]
    return [pvalue < 0.05 for pvalue in (ours.linear_hypothesis("x1").pvalue, *theirs)]


def beside_double_ml() -> Findings:
    """Power beside DoubleML.

    The effect is the same, and the samples come in equal numbers from the first six data sets.
    DoubleML's partially linear model has untuned learners. With so few samples, a difference under
    about 10 points can be chance.
    """
    names, count = sized(list(DEVELOPED), ["concrete"]), samples(10)
    power = np.mean([rates(_beside_peer, count, name) for name in names], axis=0)
    columns = ["nbcreg", "LightGBM on y", "LightGBM on log y", "forest on y", "forest on log y"]
    yield Table(pd.DataFrame([power], columns=columns), count * len(names))


def _is_noted(rng: np.random.Generator, h1: float) -> bool:
    results = NonparametricBoxCox(*paper_design(h1=h1)(rng)).fit()
    return results.linear_hypothesis("x1 + x2").form_sensitive


def needless_notes() -> Findings:
    """False alarms.

    On the paper's design the controls really are linear, so the note is needless. The hypothesis is
    true at h₁ = 0.
    """
    table = by_row({h1: rates(_is_noted, SAMPLES, h1) for h1 in (0, 0.2)}, "h₁", columns=["noted"])
    yield Table(table, SAMPLES)
    yield at_most("The percentage of tests with the note", table.noted, 10)


def _covers(rng: np.random.Generator, n: int, shape: str) -> list[bool]:
    model = NonparametricBoxCox(*nonlinear(rng, n, shape), unpenalized=[0])
    fits = model.fit(controls="flexible"), model.fit()
    return [
        low < 0.5 < high for fit in fits for low, high in fit.linear_hypothesis("x1").conf_int()
    ]


def coverage() -> Findings:
    """Coverage.

    The data are simulated from g(y) = θd + f(x) + ε with a nonlinear f, and the interval is for θ.
    """
    rows = {
        (shape, n): rates(_covers, SAMPLES, n, shape)
        for shape in ("smooth", "kinked")
        for n in (500, 2000)
    }
    table = by_row(rows, "f", "rows", columns=TESTS[:2])
    yield Table(table, SAMPLES)
    yield at_least("The coverage with flexible controls", table.flexible, 90)


PARTS = [size, held_out, power, beside_double_ml, needless_notes, coverage]
