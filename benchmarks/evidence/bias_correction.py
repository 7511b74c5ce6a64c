"""The bias correction.

A likelihood with few rows for each parameter overstates every slope.
"""

import numpy as np

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.estimation.links import LINKS
from shared.controls import ALL_DESIGNS
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row
from shared.panels import SHORT_PANEL_SLOPE, short_panel
from shared.simulate import rates, repeat
from shared.sizes import FULL

# Each kind of response, and the fewest rows of a unit from which the correction is meant to work.
RESPONSES = {"continuous": 2, "30% at a floor": 2, "five categories": 2, "censored": 2, "binary": 3}


def _corrected(rng: np.random.Generator, name: str) -> list[bool]:
    design, events = ALL_DESIGNS[name], []
    y, x = design(rng)
    for model in (NonparametricBoxCox, FULL):
        results = model(y, x).fit(bias_correction=True, progress=False)
        each = results.test_each(["x1", "x2"], progress=False)
        covers = each.ci_lower.iloc[1] < design.beta[1] < each.ci_upper.iloc[1]
        events += [not each.pvalue.iloc[0] >= 0.05, covers]
    return events


def many_columns() -> Findings:
    """Many columns.

    The twelve designs of [correlated controls](correlated_controls.md) are fitted with
    `bias_correction=True`. The size is that of the test of β₁ = 0, and the coverage is that of the
    nonzero slope β₂.
    """
    columns = [f"{own}, {what}" for own in ("composite", "full") for what in ("size", "coverage")]
    count = samples(500)
    rows = {name: rates(_corrected, count, name) for name in cases(ALL_DESIGNS)}
    table = by_row(rows, "design", columns=columns)
    yield Table(table, count)
    yield at_most("The size", table.filter(like="size"), ROBUST_SIZE)
    yield at_least("The coverage", table.filter(like="coverage"), 90)


def _slope(rng: np.random.Generator, link: str, response: str, skewed: bool, rows: int) -> list:
    data = short_panel(rng, link, response, skewed, rows)
    status = "seen" if response == "censored" else None
    results = nbc("y ~ x | unit", data, link=link, status=status).fit(penalty=None)
    low, high = results.conf_int().loc["x"]
    warned = any("bias" in str(remark) for remark in results._fitted.warnings)
    return [
        results.params["x"] / SHORT_PANEL_SLOPE,
        100 * (low < SHORT_PANEL_SLOPE < high),
        100 * warned,
    ]


def short_panels() -> Findings:
    """Short panels.

    A panel has 2400 rows, absorbed unit effects and a slope of 0.7. The ratio is the mean of the
    corrected slope divided by the true slope. "Warns" is the percentage of fits that warn of the
    bias. A binary response with two rows a unit has no target.
    """
    count = samples(200)
    settings = [
        (response, rows, skewed) for response, rows in RESPONSES.items() for skewed in (False, True)
    ]
    cells = {
        (response, rows, "skewed" if skewed else "normal", link): repeat(
            _slope, count, link, response, skewed, rows
        ).mean(axis=0)
        for response, rows, skewed in cases([*settings, ("binary", 2, False)])
        for link in cases(LINKS)
    }
    labels = ["response", "rows a unit", "unit effects", "link"]
    table = by_row(cells, *labels, columns=["ratio", "coverage", "warns"])
    yield Table(table, count, {"ratio": ".2f"})
    served = table[[key[:2] in RESPONSES.items() for key in table.index]]
    yield at_most("The bias, in percent of the slope,", 100 * (served.ratio - 1).abs(), 5)
    yield at_least("The coverage", served.coverage, 91)


PARTS = [many_columns, short_panels]
