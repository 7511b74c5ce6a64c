"""Coverage and width of each verb on the textbook designs, beside least squares.

    python benchmarks/textbook.py [SAMPLES [DESIGN ...]]

Each cell gives the percentage of 95% intervals that hold the truth, without and with an effect of
1, and then the largest median width as a multiple of least squares'. `linear_hypothesis` shows the
percentage of 5% tests that keep a true null, and of those that reject a false one.
"""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pyfixest
from common import environment, repeat, show

import nbcreg

VERBS = ["least squares", "treatment_effect", "get_margeff", "event_study"]
TEXTBOOK = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "textbook.py"))


def intervals(rng: np.random.Generator, name: str, effect: float) -> np.ndarray:
    """Return each verb's interval, which is NaN if it refuses, and the test's p-value twice."""
    warnings.simplefilter("ignore")
    study = TEXTBOOK["DESIGNS"][name](rng).with_effect(effect)
    vcov = {"CRV1": study.clusters} if study.clusters else "hetero"
    formula = study.formula.replace(
        "(state + post + young)**2", "state*post + state*young + post*young"
    )
    limits = np.full((len(VERBS) + 1, 2), np.nan)
    limits[0] = pyfixest.feols(formula, study.data, vcov=vcov).confint().loc["d"]
    results = nbcreg.nbc(study.formula, study.data).fit(progress=False, **study.covariance)
    design = "additive" if TEXTBOOK["CASES"][name] == "declared" else "auto"
    limits[1] = results.treatment_effect("d", design=design).conf_int().iloc[0]
    limits[2] = results.get_margeff("d", dummy=True).conf_int()[0]
    if name in TEXTBOOK["EVENT_STUDIES"]:
        limits[3] = results.event_study("d", "year").average.conf_int().iloc[0]
    limits[4] = results.linear_hypothesis("d = 0").pvalue
    return limits


def measure(name: str, samples: int) -> dict[str, str]:
    draws = np.array([repeat(intervals, samples, name, effect) for effect in (0, 1)])
    truth = np.array([0, 1])[:, None, None]
    coverage = 100 * ((draws[..., 0] <= truth) & (truth <= draws[..., 1])).mean(axis=1)
    widths = np.nanmedian(draws[..., 1] - draws[..., 0], axis=1)
    row = {"design": name.replace("_", " ")}
    for i, verb in enumerate(VERBS):
        if not np.isnan(draws[:, :, i]).all():
            width = f", {(widths[:, i] / widths[:, 0]).max():.2f}×" if i else ""
            row[verb] = f"{coverage[0, i]:.1f} / {coverage[1, i]:.1f}{width}"
    pvalues = draws[:, :, -1, 0]
    kept, rejected = 100 * (pvalues[0] > 0.05).mean(), 100 * (pvalues[1] <= 0.05).mean()
    return row | {"linear_hypothesis": f"{kept:.1f} / {rejected:.0f}"}


if __name__ == "__main__":
    print(environment())
    n_samples = int(sys.argv[1]) if sys.argv[1:] else 300
    names = sys.argv[2:] or list(TEXTBOOK["DESIGNS"])
    show(f"Textbook designs, {n_samples} samples", [measure(name, n_samples) for name in names])
