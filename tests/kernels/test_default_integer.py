"""NumPy 1 on Windows has a default integer of 32 bits, and the kernels index with 64."""

import sys
from types import ModuleType

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import nbcreg


class NumpyOnWindows(ModuleType):
    """NumPy, but its constructors give 32-bit integers unless they are asked for a dtype."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "full"):
            return function

        def construct(*arguments, **options):
            result = function(*arguments, **options)
            has_dtype = "dtype" in options or any(isinstance(a, type | np.dtype) for a in arguments)
            is_default = not has_dtype and not isinstance(arguments[0], np.ndarray)
            return result.astype(np.int32) if is_default and result.dtype == np.int64 else result

        return construct


RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.normal(size=(200, 4)), columns=list("abce"))
DATA = X.assign(y=np.exp(X.a - X.c + RNG.normal(size=200)), k=X.index % 4, d=X.index % 2)
DATA["unit"] = X.index // 10


def fit(formula="y ~ a + b + c + e + C(k)", model=None, **options):
    return nbcreg.nbc(formula, DATA, **(model or {})).fit(**options)


ROUTES = {
    "factor": lambda: fit().linear_hypothesis("C(k)").pvalue,
    "each": lambda: fit().test_each().pvalue,
    "discover": lambda: fit().discover().tidy().pvalue,
    "quadratic": lambda: fit(solver="quadratic").params,
    "published": lambda: fit(procedure="published").params,
    "flexible": lambda: fit(controls="flexible").params,
    "error scale": lambda: fit(model={"scale": "b"}).get_margeff("a").params,
    "panel": lambda: fit("y ~ a + d | unit").treatment_effect("d").bse,
    "conformal": lambda: fit().get_prediction(method="conformal").conf_int(),
    "sparse": lambda: (
        nbcreg.NonparametricBoxCox(DATA.y, sparse.csr_matrix(X * (X > 0))).fit().params
    ),
}


@pytest.mark.filterwarnings("ignore::nbcreg.NbcregWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_results_do_not_depend_on_the_default_integer(route, monkeypatch):
    expected = ROUTES[route]()
    for name, module in list(sys.modules.items()):
        is_python = str(getattr(module, "__file__", "")).endswith(".py")
        if name.startswith("nbcreg.") and is_python and getattr(module, "np", None) is np:
            monkeypatch.setattr(module, "np", NumpyOnWindows("numpy"))
    assert_allclose(ROUTES[route](), expected)
