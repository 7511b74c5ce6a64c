"""The size and coverage of the three tests, on designs of `controls.py`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from nbcreg import NonparametricBoxCox
from shared.simulate import rates

FULL = partial(NonparametricBoxCox, likelihood="full")
STATISTICS = {"LR": "lr", "score": "score", "Wald": "wald"}
SIZES = list(STATISTICS)
JOINT_SIZES = [f"joint, {name}" for name in STATISTICS]
COVERAGES = ["covers β₁", "covers β₂"]


def _rejects(results: Any, hypothesis: str) -> list[bool]:
    """Return whether each statistic rejects. A missing p-value counts as a rejection."""
    tests = (results.linear_hypothesis(hypothesis, method=own) for own in STATISTICS.values())
    return [not test.pvalue >= 0.05 for test in tests]


def rejections(
    design: Callable,
    count: int,
    hypothesis: str = "x1",
    model: Callable = NonparametricBoxCox,
    **options: Any,
) -> pd.Series:
    """Return each statistic's rejection rate. `design` draws (endog, exog) or a model."""

    def trial(rng: np.random.Generator) -> list[bool]:
        drawn = design(rng)
        built = model(*drawn) if isinstance(drawn, tuple) else drawn
        return _rejects(built.fit(progress=False, **options), hypothesis)

    return pd.Series(rates(trial, count), SIZES)


def size_and_coverage(
    design: Any, count: int, model: Callable = NonparametricBoxCox, **options: Any
) -> pd.Series:
    """Return the sizes for β₁ = 0 and for a joint hypothesis, and the coverage of β₁ and β₂."""

    def trial(rng: np.random.Generator) -> list[bool]:
        results = model(*design(rng)).fit(progress=False, **options)
        each, truth = results.test_each(["x1", "x2"], progress=False), np.array(design.beta[:2])
        covers = (each.ci_lower < truth) & (truth < each.ci_upper)
        return [*_rejects(results, "x1"), *_rejects(results, "x1 = 0, x30 = 0, x31 = x32"), *covers]

    return pd.Series(rates(trial, count), [*SIZES, *JOINT_SIZES, *COVERAGES])
