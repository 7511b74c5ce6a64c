"""Size and power studies: the paper's designs, and any design of your own."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ._support.checks import check_choice, check_count, check_probability, finite_array
from ._support.parallel import Workers, in_batches
from ._support.typing import Array
from ._support.warnings import InferenceWarning, silenced, warn
from .hypotheses.methods import METHODS
from .model import NonparametricBoxCox

__all__ = [
    "GaussianDesign",
    "g1_inverse",
    "g2_inverse",
    "paper_design",
    "paper_hypotheses",
    "rejection_rates",
]

# At this limit the Monte Carlo standard error of a rate is at most 0.16 percentage points.
MOST_REPLICATIONS = 100_000


def g1_inverse(t: Any) -> Array:
    """Return the paper's first response, (2t − 1)^(1/3) / 2 + 1/2, with the real cube root.

    Parameters
    ----------
    t : array_like
        Values of x'β + ε.

    Returns
    -------
    ndarray
    """
    return 0.5 * np.cbrt(2 * np.asarray(t) - 1) + 0.5


def g2_inverse(t: Any) -> Array:
    """Return the paper's second response, exp(u) / (1 + u² / 2) with u = (t − 2) / 3.

    Parameters
    ----------
    t : array_like
        Values of x'β + ε.

    Returns
    -------
    ndarray
    """
    u = (np.asarray(t) - 2) / 3
    return np.exp(u) / (1 + 0.5 * u * u)


_INVERSES: dict[str, Callable[[Array], Array]] = {
    "identity": np.asarray,
    "g1": g1_inverse,
    "g2": g2_inverse,
}


@dataclass(frozen=True)
class GaussianDesign:
    """Normal columns with correlations ρ^|j − k|. Called with a generator, it draws (y, X).

    Parameters
    ----------
    n, p : int
        The numbers of rows and columns.
    beta : sequence of float
        The first slopes; the rest are 0.
    rho : float, default 0.5
        The correlation of neighbouring columns.
    transformation : {"identity", "g1", "g2"} or callable, default "identity"
        What turns x'β + ε into the response.
    """

    n: int
    p: int
    beta: Sequence[float]
    rho: float = 0.5
    transformation: str | Callable[[Array], Array] = "identity"

    def __post_init__(self) -> None:
        check_count("n", self.n)
        check_count("p", self.p, least=max(len(finite_array("beta", self.beta)), 1))
        if not -1 < self.rho < 1:
            raise ValueError(f"rho must lie strictly between -1 and 1, not {self.rho!r}.")
        if not callable(self.transformation):
            check_choice("transformation", self.transformation, list(_INVERSES))

    def __call__(self, generator: np.random.Generator) -> tuple[Array, Array]:
        columns = generator.standard_normal((self.p, self.n))
        columns[1:] *= math.sqrt(1 - self.rho**2)
        for j in range(1, self.p):
            columns[j] += self.rho * columns[j - 1]
        latent = np.asarray(self.beta) @ columns[: len(self.beta)] + generator.standard_normal(
            self.n
        )
        inverse = self.transformation
        return (inverse if callable(inverse) else _INVERSES[inverse])(latent), columns.T


def paper_design(
    n: int = 200, p: int = 250, rho: float = 0.5, h1: float = 0.0, transformation: str = "g1"
) -> GaussianDesign:
    """Return the paper's design, g(y) = 2 x1 − (2 + h1) x2 + ε.

    Parameters
    ----------
    n, p, rho, transformation
        As for `GaussianDesign`.
    h1 : float, default 0
        The departure from the paper's hypotheses, all of which hold at 0.

    Returns
    -------
    GaussianDesign
    """
    return GaussianDesign(n, p, (2, -2 - h1), rho, transformation)


def paper_hypotheses() -> dict[str, str]:
    """Return the paper's four hypotheses, by the numerals "i" to "iv".

    Returns
    -------
    dict of str
    """
    single = {"i": "x1 + x2 = 0", "ii": "x2 = -2", "iii": "x1 + x2 + x3 + x4 = 0"}
    return single | {"iv": ", ".join(single.values())}


@dataclass(frozen=True)
class _Study:
    design: Callable[[np.random.Generator], Any]
    hypotheses: dict[str, Any]
    methods: Sequence[str]
    model: Any
    fit_options: Mapping[str, Any]
    seed: int

    def pvalues(self, replication: int) -> tuple[Array, Array]:
        """Return the p-values by hypothesis and method, and whether each came with a warning."""
        drawn = self.design(np.random.default_rng([self.seed, replication]))
        model = self.model(*drawn) if isinstance(drawn, tuple) else drawn
        if not hasattr(model, "fit"):
            raise TypeError("design must return a tuple (endog, exog), or a model.")
        results = model.fit(**{"progress": False, **self.fit_options})
        tests = [results.linear_hypothesis(C, method="wald") for C in self.hypotheses.values()]
        outcomes = []
        for test in tests:
            for statistic in map(METHODS.__getitem__, self.methods):
                statistic.require_support(
                    test._comparison.problem, test._comparison.pair.constraint
                )
                outcomes.append(statistic.evaluate(test._comparison))
        pvalues = np.array([outcome.pvalue for outcome in outcomes])
        return pvalues, np.array([bool(outcome.warnings) for outcome in outcomes])


def _replicate(study: _Study, replications: Sequence[int]) -> list[tuple[Array, Array]]:
    with silenced(lambda _: True):  # The warnings are counted instead.
        return [study.pvalues(replication) for replication in replications]


def rejection_rates(
    design: Callable[[np.random.Generator], Any],
    hypotheses: Any,
    replications: int = 1000,
    *,
    methods: Sequence[str] = ("lr", "score", "wald"),
    alpha: float = 0.05,
    model: Any = NonparametricBoxCox,
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate how often tests reject: their size if the hypothesis holds, else their power.

    Parameters
    ----------
    design : callable
        Takes a ``numpy.random.Generator`` and returns ``(endog, exog)``, or an unfitted model.
    hypotheses : str, list of str or dict
        Each is a `C` for ``linear_hypothesis`` or a tuple ``(C, t)``; a dict labels them.
    replications : int, default 1000
        The number of samples, each of which serves all hypotheses and methods.
    methods : sequence of str, default ("lr", "score", "wald")
        The statistics.
    alpha : float, default 0.05
        The tests' level.
    model : callable, default NonparametricBoxCox
        Makes the model from ``(endog, exog)``.
    fit_options : dict, optional
        Arguments for ``fit``.
    seed : int, default 0
        Sample i is drawn from ``default_rng([seed, i])``, whatever `n_jobs` is.
    n_jobs : int, optional
        The number of joblib workers; -1 for all cores.
    progress : bool, optional
        Whether to show a progress bar; by default after two seconds.

    Returns
    -------
    DataFrame
        A row for each ``hypothesis`` and ``method``: the ``rate`` as a fraction of the
        ``replications`` that gave a p-value, its Monte Carlo error ``mc_error``, the number that
        ``failed`` to give one, and the number that ``warned``.
    """
    check_count("replications", replications, most=MOST_REPLICATIONS)
    check_count("seed", seed, least=0)
    check_probability("alpha", alpha)
    methods = [methods] if isinstance(methods, str) else list(methods)
    for method in methods:
        check_choice("methods", method, list(METHODS))
    if not isinstance(hypotheses, Mapping):
        listed = hypotheses if isinstance(hypotheses, list) else [hypotheses]
        hypotheses = {C if isinstance(C, str) else f"H{i + 1}": C for i, C in enumerate(listed)}
    study = _Study(design, dict(hypotheses), methods, model, dict(fit_options or {}), seed)
    batches = in_batches(range(replications), 24)
    outcomes = Workers(n_jobs, progress).map(_replicate, study, batches, "samples", "processes")
    pvalues, warned = map(np.array, zip(*outcomes, strict=True))
    valid = (~np.isnan(pvalues)).sum(axis=0)
    if (valid < replications).any():
        warn(InferenceWarning("Some samples gave no p-value; see the column 'failed'."))
    with np.errstate(invalid="ignore"):
        rate = (pvalues < alpha).sum(axis=0) / valid
        table = {
            "hypothesis": [label for label in study.hypotheses for _ in methods],
            "method": methods * len(study.hypotheses),
            "rate": rate,
            "mc_error": np.sqrt(rate * (1 - rate) / valid),
            "replications": valid,
            "failed": replications - valid,
            "warned": warned.sum(axis=0),
        }
    return pd.DataFrame(table)
