"""The full likelihood.

The designs and the columns of the tables are those of
[correlated controls](correlated_controls.md).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.simulation import paper_design
from shared.controls import ALL_DESIGNS, Heteroscedastic, with_controls
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row
from shared.simulate import repeat
from shared.sizes import COVERAGES, FULL, JOINT_SIZES, SIZES, rejections, size_and_coverage

SAMPLES = samples(1000)


def _null_slopes(rng: np.random.Generator, r_squared: float) -> list[float]:
    """Return a zero slope's estimate by least squares on g(y), and by each likelihood."""
    x = rng.standard_normal((20_000, 2))
    latent = np.sqrt(r_squared / (1 - r_squared)) * x[:, 0] + rng.standard_normal(20_000)
    best = np.linalg.lstsq(x - x.mean(axis=0), latent, rcond=None)[0][1]
    models = NonparametricBoxCox(np.exp(latent), x), FULL(np.exp(latent), x)
    return [best, *(model.fit(penalty=None).params[1] for model in models)]


def efficiency() -> Findings:
    """Efficiency.

    This is the variance of least squares on the true g(y), divided by the variance of nbcreg's
    estimate, for a slope of 0 and 20,000 rows. R² is the share of the variance of g(y) that the
    columns explain.
    """
    rows = {}
    for r_squared in cases([0, 0.6, 0.9, 0.97]):
        best, *ours = (repeat(_null_slopes, SAMPLES, r_squared) ** 2).mean(axis=0)
        rows[r_squared] = best / np.array(ours)
    table = by_row(rows, "R²", columns=["composite", "full"])
    yield Table(table, SAMPLES, default=".3f")
    yield at_least("The full likelihood's efficiency", table.full, 0.95, ".3f")


def size() -> Findings:
    """Size and coverage."""
    rows = {k: size_and_coverage(ALL_DESIGNS[k], SAMPLES, FULL) for k in cases(ALL_DESIGNS)}
    table = by_row(rows, "design")
    yield Table(table, SAMPLES)
    yield at_most("The size", table[SIZES + JOINT_SIZES], ROBUST_SIZE)
    yield at_least("The coverage", table[COVERAGES], 90)


@dataclass(frozen=True)
class Censored:
    """`moderate`, with a top code that is lower where x1 is high; or with bands that follow x1."""

    kind: str

    def __call__(self, rng: np.random.Generator) -> NonparametricBoxCox:
        y, x = with_controls("moderate", n=400)(rng)
        y = np.argsort(np.argsort(y)) / len(y)
        top = np.where(x[:, 0] > 0, 0.6, 0.9)
        if self.kind == "status":
            return NonparametricBoxCox(np.minimum(y, top), x, status=y <= top)
        if self.kind == "upper":
            width = np.where(x[:, 0] > 0, 0.25, 0.1)
            return NonparametricBoxCox(width * (y // width), x, upper=width * (y // width + 1))
        return NonparametricBoxCox(np.minimum(y, top), x)


@dataclass(frozen=True)
class WithScale:
    design: Any
    scale: str

    def __call__(self, rng: np.random.Generator) -> NonparametricBoxCox:
        y, x = self.design(rng)
        frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])
        return nbc("y ~ .", frame.assign(y=y), scale=self.scale)


def tilted(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    x, own, error = rng.standard_normal((3, 1000))
    d = 0.7 * x + 0.7 * own
    return np.exp(1.5 * x + error * np.exp(0.3 * d)), np.column_stack([d, x])


def repairs() -> Findings:
    """Censoring, or an error scale, that depends on the tested column.

    The table gives the size of the test of x1. A default fit with HC1 ignores the problem, and a
    fit with the option models it.
    """
    rows = {}
    for name, ignoring, option, modelling in cases(
        [
            ("top code that falls with x1", Censored("ignored"), "status=", Censored("status")),
            ("bands whose width follows x1", None, "upper=", Censored("upper")),
            *(
                (f"scale {name}", design, f'scale="{scale}"', WithScale(design, scale))
                for name, design, scale in [
                    ("exp(0.3 x1), 1000 × 2", tilted, "x1"),
                    ("exp(x1 / 2)", Heteroscedastic("monotone"), "x1"),
                    ("√(0.2 + 0.8 x1²)", Heteroscedastic("symmetric"), "abs(x1)"),
                ]
            ),
        ]
    ):
        if ignoring is not None:
            rows[name, "default with HC1"] = rejections(ignoring, SAMPLES, cov_type="HC1")
        rows[name, f"`{option}`"] = rejections(modelling, SAMPLES)
    table = by_row(rows, "data", "fit")
    yield Table(table, SAMPLES)
    yield at_most("The size with the option", table.drop("default with HC1", level=1), ROBUST_SIZE)


def power() -> Findings:
    """Power.

    This is the likelihood ratio test's power on the paper's design and hypothesis (i), at h₁ = 0.2.
    """
    rows = {
        (rho, procedure): [
            rejections(
                paper_design(rho=rho, h1=0.2), SAMPLES, "x1 + x2", own, procedure=procedure
            ).LR
            for own in (NonparametricBoxCox, FULL)
        ]
        for rho in (0.5, 0.8)
        for procedure in ("double", "published")
    }
    table = by_row(rows, "ρ", "procedure", columns=["composite", "full"])
    yield Table(table, SAMPLES)
    yield at_least("The full likelihood's gain in power", table.full - table.composite, 0)


PARTS = [efficiency, size, repairs, power]
