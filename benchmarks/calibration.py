"""The size, coverage and power of the default procedure. Name parts to run only those."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from common import repeat, run_parts, show
from designs import CONTROLS, UNTUNED, Clustered, Heteroscedastic, with_controls

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import GaussianDesign, paper_design, rejection_rates

REPLICATIONS = int(os.environ.get("REPLICATIONS", 1000))
SEED = 2026
JOINT = "x1 = 0, x30 = 0, x31 = x32"


def rates(
    design: Callable, hypothesis: str = "x1", model: Any = NonparametricBoxCox, **options: Any
) -> str:
    table = rejection_rates(
        design,
        hypothesis,
        REPLICATIONS,
        model=model,
        fit_options=options,
        seed=SEED,
        n_jobs=-1,
        progress=False,
    )
    return " / ".join(f"{100 * rate:.1f}" for rate in table.rate)


def _outcomes(rng: np.random.Generator, design: Any, model: Any, options: dict) -> list[bool]:
    results = model(*design(rng)).fit(**options)
    tests = [
        results.linear_hypothesis(C, method=m)
        for C in ("x1", JOINT)
        for m in ("lr", "score", "wald")
    ]
    each = results.test_each(["x1", "x2"], progress=False)
    truth = np.array(design.beta[:2])
    covered = (each.ci_lower < truth) & (truth < each.ci_upper)
    return [not test.pvalue >= 0.05 for test in tests] + covered.tolist()


def size_and_coverage(
    design: Any, model: Any = NonparametricBoxCox, **options: Any
) -> dict[str, str]:
    """A missing p-value counts as a rejection, and a missing interval as a miss."""
    outcomes = repeat(_outcomes, REPLICATIONS, design, model, options, seed=SEED)
    shares = [f"{100 * share:.1f}" for share in outcomes.mean(axis=0)]
    return {
        "size, β₁ = 0": " / ".join(shares[:3]),
        "size, r = 3": " / ".join(shares[3:6]),
        "coverage, β₁": shares[6],
        "coverage, β₂": shares[7],
    }


def size() -> None:
    rows = [
        {"design": name, "published, β₁ = 0": rates(with_controls(name), procedure="published")}
        | size_and_coverage(with_controls(name))
        for name in CONTROLS
    ]
    show("Correlated controls", rows)


def untuned() -> None:
    show(
        "Designs that played no part in tuning",
        [{"design": k} | size_and_coverage(d) for k, d in UNTUNED.items()],
    )


@dataclass(frozen=True)
class Oracle:
    """The same samples, with only the tested and the true columns."""

    design: GaussianDesign

    def __call__(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        y, x = self.design(rng)
        return y, x[:, np.union1d([0], np.flatnonzero(self.design.beta))]


def power() -> None:
    cases = {
        "moderate, β₁ = 0.3": (with_controls("moderate", 0.3), "x1"),
        "strong, β₁ = 0.3": (with_controls("strong", 0.3), "x1"),
        "collinear, β₁ = 0.3": (with_controls("collinear", 0.3), "x1"),
        "paper's (i), h₁ = 0.2, ρ = 0.5": (paper_design(h1=0.2), "x1 + x2"),
        "paper's (i), h₁ = 0.2, ρ = 0.8": (paper_design(rho=0.8, h1=0.2), "x1 + x2"),
    }
    rows = [
        {
            "design": name,
            "default": rates(design, hypothesis),
            "published": rates(design, hypothesis, procedure="published"),
            "oracle": rates(Oracle(design), hypothesis, penalty=None),
        }
        for name, (design, hypothesis) in cases.items()
    ]
    show("Power", rows)


def robust() -> None:
    rows = []
    for name, design in {
        "spread exp(u / 2), u the part of x1 that x2 does not explain": Heteroscedastic("own"),
        "spread √(u²)": Heteroscedastic("own size"),
        "spread exp(x1 / 2)": Heteroscedastic("monotone"),
        "spread √(0.2 + 0.8 x1²)": Heteroscedastic("symmetric"),
    }.items():
        large = Heteroscedastic(design.shape, n=400_000, p=8)(np.random.default_rng(SEED))
        limit = NonparametricBoxCox(*large).fit(penalty=None).params[0]
        robustly = rates(design, cov_type="HC1")
        rows.append(
            {
                "errors": name,
                "nonrobust": rates(design),
                "robust": robustly,
                "β₁ at n = 400,000": f"{limit:.3f}",
            }
        )
    for name, clustered in {"x1": Clustered(False), "every column": Clustered(True)}.items():
        robustly = rates(clustered, cov_type="cluster", cov_kwds={"groups": clustered.groups})
        rows.append(
            {
                "errors": f"50 clusters, shared by {name}",
                "nonrobust": rates(clustered),
                "robust": robustly,
            }
        )
    show("Robust covariances", rows)


if __name__ == "__main__":
    run_parts(size, untuned, power, robust)
