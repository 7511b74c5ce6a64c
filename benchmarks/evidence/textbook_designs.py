"""Textbook designs.

On these 28 designs the effect is constant and the errors are normal, so least squares is known to
be right. `benchmarks/shared/textbook.py` defines them.
"""

import numpy as np
import pandas as pd

import nbcreg
from shared import textbook
from shared.effort import cases, samples
from shared.findings import Findings, Table, at_least, at_most, by_row
from shared.simulate import repeat

PEERS = ["pyfixest"]
SAMPLES = samples(300)
VERBS = ["least squares", "`treatment_effect`", "`get_margeff`", "`event_study`"]


def _intervals(rng: np.random.Generator, name: str, effect: float) -> np.ndarray:
    """Return each verb's interval, which is NaN if it does not apply, and the p-value twice."""
    import pyfixest

    study = textbook.DESIGNS[name](rng).with_effect(effect)
    vcov = {"CRV1": study.clusters} if study.clusters else "hetero"
    formula = study.formula.replace(
        "(state + post + young)**2", "state*post + state*young + post*young"
    )
    limits = np.full((len(VERBS) + 1, 2), np.nan)
    limits[0] = pyfixest.feols(formula, study.data, vcov=vcov).confint().loc["d"]
    results = nbcreg.nbc(study.formula, study.data).fit(progress=False, **study.covariance)
    design = "additive" if textbook.CASES[name] == "declared" else "auto"
    limits[1] = results.treatment_effect("d", design=design).conf_int().iloc[0]
    limits[2] = results.get_margeff("d", dummy=True).conf_int()[0]
    if name in textbook.EVENT_STUDIES:
        limits[3] = results.event_study("d", "year").average.conf_int().iloc[0]
    limits[4] = results.linear_hypothesis("d = 0").pvalue
    return limits


def _measure(name: str) -> tuple[pd.Series, pd.Series]:
    """Return each verb's coverage, and its width over least squares'."""
    draws = np.array([repeat(_intervals, SAMPLES, name, effect) for effect in (0, 1)])
    low, high = draws[:, :, :-1, 0], draws[:, :, :-1, 1]  # Each is (effects, samples, verbs).
    truth = np.array([0, 1])[:, None, None]
    coverage = pd.Series(100 * ((low <= truth) & (truth <= high)).mean(axis=1).min(axis=0), VERBS)
    widths = np.nanmedian(high - low, axis=1)
    width = pd.Series((widths / widths[:, :1]).max(axis=0), VERBS)
    if name not in textbook.EVENT_STUDIES:
        coverage["`event_study`"] = np.nan
    coverage["`linear_hypothesis`"] = 100 * (draws[0, :, -1, 0] > 0.05).mean()
    return coverage, width.drop("least squares")


def coverage() -> Findings:
    """Coverage and width.

    Each design is drawn with no effect and with an effect of 1, and the table gives the lower of
    the two coverages. Under `linear_hypothesis` it gives the percentage of tests that keep a true
    hypothesis. `treatment_effect` refuses the discontinuity and the interrupted series by default,
    so they are given `design="additive"`. In "difference with own dummies", the unit and year
    effects are separate 0/1 columns, as `pandas.get_dummies` makes them.
    """
    measured = {name.replace("_", " "): _measure(name) for name in cases(textbook.DESIGNS)}
    covers, widths = (by_row({k: own[i] for k, own in measured.items()}, "design") for i in (0, 1))
    yield Table(covers, SAMPLES)
    yield Table(widths, default=".2f", caption="The median width, over that of least squares.")
    yield at_least("nbcreg's coverage", covers.drop(columns=VERBS[0]).stack().dropna(), 91)
    yield at_most("Its width over least squares'", widths.stack().dropna(), 1.3, ".2f")


PARTS = [coverage]
