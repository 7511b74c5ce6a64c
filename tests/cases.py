"""Small seeded data sets and helpers that several test files share."""

import warnings

import numpy as np
import pandas as pd

import nbcreg


def frame(n=120):
    """Return normal columns a and b, an integer k in 0..4, a factor g and a skewed response y."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    data["k"] = np.arange(n) % 5
    data["g"] = rng.choice(["p", "q", "r"], n)
    data["y"] = np.exp((data.a + 0.5 * data.b + 0.4 * data.k + rng.standard_normal(n)) / 2)
    return data


def simple(n, seed=0):
    """Return n rows of y = x + noise, and the random generator for drawing further columns."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.standard_normal(n)})
    data["y"] = data.x + rng.standard_normal(n)
    return data, rng


def complaints(formula, data):
    """Fit with the defaults, and return the ValueError's message or else all warnings' text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            nbcreg.nbc(formula, data).fit()
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def firms(units=30, periods=8, seed=0):
    """Return a balanced panel in which each unit's effect, `shock`, confounds x and y."""
    rng = np.random.default_rng(seed)
    n = units * periods
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["x", "z", "a", "b"])
    data["unit"], data["year"] = np.divmod(np.arange(n), periods)
    shock = 0.6 * rng.standard_normal(units)[data.unit]
    data["x"] += 0.5 * data.z + 0.5 * shock
    data["f"] = rng.choice(list("pqr"), n)
    index = 0.5 * data.x + 0.7 * data.z + shock
    return data.assign(shock=shock, y=np.exp((index + rng.standard_normal(n)) / 2))


def clustered(groups="unit", kind="cluster"):
    """Return the arguments of `fit` for clustered standard errors."""
    return {"cov_type": kind, "cov_kwds": {"groups": groups}}
