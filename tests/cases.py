"""Small frames, and ways to accept a right answer or a clear complaint."""

import contextlib
import re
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


@contextlib.contextmanager
def right_or_told(cause):
    """Pass if the block does, or if an error or a warning of nbcreg's matches `cause`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            yield
        except AssertionError:
            told = [str(w.message) for w in caught if issubclass(w.category, nbcreg.NbcregWarning)]
            if not any(re.search(cause, message, re.I) for message in told):
                raise
        except (ValueError, TypeError) as error:
            if not re.search(cause, str(error), re.I):
                raise


def complaints(formula, data):
    """Return the text of the refusal, or else of the warnings, of a default fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            nbcreg.nbc(formula, data).fit()
        except ValueError as error:
            return str(error)
    return " ".join(str(warning.message) for warning in caught)
