"""Size and power with correlated controls.

"Default" means `procedure="double"`, and "published" means the procedure of Zhou and Zou's paper.
LR stands for the likelihood ratio. A missing p-value counts as a rejection, and a missing interval
as a miss. `benchmarks/shared/controls.py` defines the designs.
"""

from dataclasses import dataclass

import numpy as np

from nbcreg.simulation import GaussianDesign, paper_design
from shared.controls import CONTROLS, UNTUNED, with_controls
from shared.effort import cases, samples
from shared.findings import ROBUST_SIZE, Findings, Table, at_least, at_most, by_row
from shared.sizes import COVERAGES, JOINT_SIZES, SIZES, rejections, size_and_coverage

SAMPLES = samples(1000)


def _default_test(designs: dict) -> Findings:
    table = by_row({k: size_and_coverage(designs[k], SAMPLES) for k in cases(designs)}, "design")
    yield Table(table, SAMPLES, caption="The default procedure.")
    yield at_most("The default's size", table[SIZES + JOINT_SIZES], ROBUST_SIZE)
    yield at_least("Its coverage", table[COVERAGES], 90)


def size() -> Findings:
    """Size and coverage.

    A sample has 200 rows and 250 normal columns, and columns j and k have the correlation ρ to the
    power |j − k|. The tested slope β₁ is 0. The joint hypothesis is β₁ = 0, β₃₀ = 0 and β₃₁ = β₃₂.
    The intervals are those of `test_each`.
    """
    slopes = {
        name: [rho, ", ".join(f"{slope:.2g}" for slope in rest[:10]) + ", ..." * (len(rest) > 10)]
        for name, (rho, rest) in CONTROLS.items()
    }
    yield Table(by_row(slopes, "design", columns=["ρ", "β₂, β₃, ... (later slopes are 0)"]))
    designs = {name: with_controls(name) for name in cases(CONTROLS)}
    yield from _default_test(designs)
    published = {k: rejections(own, SAMPLES, procedure="published") for k, own in designs.items()}
    yield Table(by_row(published, "design"), SAMPLES, caption="The published procedure's size.")


def untuned() -> Findings:
    """Designs that played no part in tuning.

    Three designs have other sizes. The others have columns with three common factors, dummy
    columns, and the real columns of the Ames housing data.
    """
    yield from _default_test(UNTUNED)


@dataclass(frozen=True)
class Oracle:
    """The same samples, with only the tested and the true columns."""

    design: GaussianDesign

    def __call__(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        y, x = self.design(rng)
        return y, x[:, np.union1d([0], np.flatnonzero(self.design.beta))]


def power() -> Findings:
    """Power.

    The oracle is an unpenalized fit that is told which columns matter. In the paper's design,
    g(y) = 2x₁ − (2 + h₁)x₂ + ε, and its hypothesis (i) is β₁ + β₂ = 0, which is true when h₁ = 0.
    On "moderate" and "collinear" the published procedure does not hold its size, so its rates there
    do not measure power.
    """
    own = {
        f"{name}, β₁ = 0.3": (with_controls(name, 0.3), "x1")
        for name in ("moderate", "strong", "collinear")
    }
    papers = {
        f"paper's (i), h₁ = 0.2, ρ = {rho}": (paper_design(rho=rho, h1=0.2), "x1 + x2")
        for rho in (0.5, 0.8)
    }
    rows = {}
    for name, (design, hypothesis) in cases((own | papers).items()):
        rows[name, "default"] = rejections(design, SAMPLES, hypothesis)
        rows[name, "published"] = rejections(design, SAMPLES, hypothesis, procedure="published")
        rows[name, "oracle"] = rejections(Oracle(design), SAMPLES, hypothesis, penalty=None)
    table = by_row(rows, "design", "fit")
    yield Table(table, SAMPLES)
    shortfall = table.xs("oracle", level="fit") - table.xs("default", level="fit")
    is_own = shortfall.index.isin(own)
    yield at_most("The default's shortfall from the oracle for β₁ = 0.3", shortfall[is_own], 8)


PARTS = [size, untuned, power]
