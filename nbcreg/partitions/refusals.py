"""What cannot be done on rows in partitions."""

from collections.abc import Mapping
from typing import Any

from .._support.dask_data import refusal

# A pass sums a Hessian of all columns and thresholds, whose cost grows with their square.
MOST_COLUMNS = 1000
MOST_SUMMED_THRESHOLDS = 1000

# The arguments of `fit` of which some choices need single rows, with the choices that do not.
_AVAILABLE: dict[str, list[Any]] = {
    "procedure": ["double"],
    "criterion": ["calibrated", "gic", "bic", None],
    "lam": [None],
    "cov_type": ["nonrobust", "HC0", "HC1", "cluster"],
    "controls": ["linear"],
    "bias_correction": [False, None],
    "solver": ["fast", "quadratic"],
}

NO_ROWS = (
    "This model was fitted to Dask data, and its saved form holds no rows. It keeps its numbers "
    "and predicts new rows. A new fit, test or effect needs the data: pass the Dask data to "
    "nbcreg.nbc() or NonparametricBoxCox() again, and call fit()."
)


def check_fit_arguments(arguments: Mapping[str, Any]) -> None:
    """Raise, before any row is read, if an argument of `fit` needs the rows in memory."""
    for name, available in _AVAILABLE.items():
        value = arguments[name]
        is_choice = value is None or isinstance(value, str | bool)
        if not is_choice or str(value).lower() not in [str(each).lower() for each in available]:
            choices = " or ".join(map(repr, available))
            raise refusal(f"{name}={value!r}" if is_choice else f"{name}=", f"Pass {choices}")
    keywords = arguments["cov_kwds"] if isinstance(arguments["cov_kwds"], Mapping) else {}
    if keywords.get("strata") is not None:
        raise refusal("cov_kwds={'strata': ...}")
    groups = keywords.get("groups")
    if getattr(groups, "ndim", 1) == 2 or (isinstance(groups, list | tuple) and len(groups) == 2):
        raise refusal("A second column of groups", "Cluster one way")
