"""Small frames, and what a fit says of them."""

import warnings

import numpy as np
import pandas as pd

import nbcreg


def frame(n=120):
    """Return seeded rows: numbers a and b, a score k from 0 to 4, a label g, a response y."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["a", "b"])
    data["k"] = np.arange(n) % 5
    data["g"] = rng.choice(["p", "q", "r"], n)
    data["y"] = np.exp((data.a + 0.5 * data.b + 0.4 * data.k + rng.standard_normal(n)) / 2)
    return data


def simple(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.standard_normal(n)})
    data["y"] = data.x + rng.standard_normal(n)
    return data, rng


def complaints(formula, data):
    """Return the text of the refusal, or else of the warnings, of a default fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            nbcreg.nbc(formula, data).fit()
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)


def firms(units=30, periods=8, seed=0):
    """Return a balanced panel in which a unit's `shock` moves both x and y."""
    rng, n = np.random.default_rng(seed), units * periods
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["x", "z", "a", "b"])
    data["unit"], data["year"] = np.divmod(np.arange(n), periods)
    shock = 0.6 * rng.standard_normal(units)[data.unit]
    data["x"] += 0.5 * data.z + 0.5 * shock
    data["f"] = rng.choice(list("pqr"), n)
    index = 0.5 * data.x + 0.7 * data.z + shock
    return data.assign(shock=shock, y=np.exp((index + rng.standard_normal(n)) / 2))


def clustered(groups="unit", kind="cluster"):
    return {"cov_type": kind, "cov_kwds": {"groups": groups}}
