"""What statsmodels' multiple imputation reads from a fit in order to pool it."""

from typing import Any

import numpy as np

from .._support.checks import listing
from .._support.typing import Array
from .._support.warnings import InferenceWarning, warn
from .fitted import Fitted


class UnlabelledResults:
    """Results whose slopes and covariance are plain arrays, as statsmodels' unwrapped ones are.

    ``MICE`` applies Rubin's rules to `params` and `cov_params`. Every other attribute is that of
    the results themselves.
    """

    def __init__(self, results: Any, fitted: Fitted) -> None:
        self._labelled = results
        self._fitted = fitted
        self.params = np.asarray(results.params)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_labelled"), name)

    def cov_params(self, *args: Any, **kwargs: Any) -> Array:
        """Return the slopes' covariance, with a warning if the selection left gaps in it."""
        fitted = self._fitted
        candidates = fitted.given(np.flatnonzero(fitted.problem.design.usable))
        dropped = np.setdiff1d(candidates, np.append(fitted.fit.columns, fitted.reported.aliased))
        if len(dropped):
            warn(
                InferenceWarning(
                    f"The selection dropped {listing(fitted.dataset.names_of(dropped))} from a fit "
                    "that is being pooled. A dropped column counts as 0 in the pooled estimate, "
                    "and has no pooled standard error. Keep the columns of interest with "
                    "init_kwds={'unpenalized': [...]}, or keep all columns with "
                    "fit_kwds={'penalty': None}."
                )
            )
        return np.asarray(self._labelled.cov_params(*args, **kwargs))
