"""The data and the calls that several studies of speed time."""

import numpy as np

from nbcreg import NonparametricBoxCox
from nbcreg.simulation import paper_design


def paper_sample(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the paper's design, stored by rows as NumPy users have it."""
    y, x = paper_design(n, p)(np.random.default_rng(0))
    return y, np.ascontiguousarray(x)


def fit_and_test(
    y: np.ndarray, x: np.ndarray, hypothesis: str, likelihood: str = "composite", **options: str
) -> list[float]:
    """Build the model, fit it, and return the p-values of the paper's three tests."""
    results = NonparametricBoxCox(y, x, likelihood=likelihood).fit(progress=False, **options)
    return [results.linear_hypothesis(hypothesis, method=m).pvalue for m in ("lr", "score", "wald")]
