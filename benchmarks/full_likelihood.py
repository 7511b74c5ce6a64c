"""The full likelihood's efficiency, size and power. Name parts to run only those."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from calibration import rates, size_and_coverage
from common import repeat, run_parts, show
from designs import CONTROLS, UNTUNED, Heteroscedastic, with_controls

from nbcreg import NonparametricBoxCox, nbc
from nbcreg.simulation import paper_design

FULL = partial(NonparametricBoxCox, likelihood="full")


def efficiency() -> None:
    def null_slopes(rng: np.random.Generator, r_squared: float) -> list[float]:
        x = rng.standard_normal((20_000, 2))
        latent = np.sqrt(r_squared / (1 - r_squared)) * x[:, 0] + rng.standard_normal(20_000)
        best = np.linalg.lstsq(x - x.mean(axis=0), latent, rcond=None)[0][1]
        models = NonparametricBoxCox(np.exp(latent), x), FULL(np.exp(latent), x)
        return [best, *(model.fit(penalty=None).params[1] for model in models)]

    table: dict[str, list] = {"likelihood": ["composite", "full"]}
    for r_squared in (0, 0.6, 0.9, 0.97):
        squares = (repeat(null_slopes, 1000, r_squared) ** 2).mean(axis=0)
        table[f"R² = {r_squared}"] = [f"{squares[0] / own:.3f}" for own in squares[1:]]
    show("Efficiency beside least squares on the true g(y)", pd.DataFrame(table))


def size() -> None:
    designs = {name: with_controls(name) for name in CONTROLS} | UNTUNED
    show("Size", [{"design": k} | size_and_coverage(d, FULL) for k, d in designs.items()])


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


def repairs() -> None:
    cases = {
        "top code that falls with x1": (Censored("ignored"), "status=", Censored("status")),
        "bands whose width follows x1": (None, "upper=", Censored("upper")),
    }
    for name, design, scale in [
        ("spread exp(0.3 x1), two columns, n = 1000", tilted, "x1"),
        ("spread exp(x1 / 2)", Heteroscedastic("monotone"), "x1"),
        ("spread √(0.2 + 0.8 x1²)", Heteroscedastic("symmetric"), "abs(x1)"),
    ]:
        cases[name] = design, f'scale="{scale}"', WithScale(design, scale)
    rows = [
        {
            "data": k,
            "default, HC1": a and rates(a, cov_type="HC1"),
            "option": option,
            "with it": rates(b),
        }
        for k, (a, option, b) in cases.items()
    ]
    show("Censoring and a spread", rows)


def power() -> None:
    rows = [
        {"ρ": rho, "procedure": procedure}
        | {
            name: rates(paper_design(rho=rho, h1=0.2), "x1 + x2", model, procedure=procedure)
            for name, model in [("composite", NonparametricBoxCox), ("full", FULL)]
        }
        for rho in (0.5, 0.8)
        for procedure in ("double", "published")
    ]
    show("Power on the paper's design, hypothesis (i), h₁ = 0.2", rows)


if __name__ == "__main__":
    run_parts(efficiency, size, repairs, power)
