"""Answers to arguments of statsmodels that have no meaning here."""

from collections.abc import Mapping
from typing import Any

_ANSWERS = {
    "start_params": "the fit chooses its own start",
    "method": "there is one estimator; see solver= and procedure= of fit()",
    "full_output": "the results always say whether they converged",
    "callback": "the iterations run in compiled code",
    "retall": "the iterations are not kept; see the results' path",
    "skip_hessian": "the covariance is computed only when it is needed",
    "tol": "the tolerance is fixed at 1e-10",
    "alpha": "give the penalty's strength as lam=",
    "L1_wt": "choose among penalty='scad', 'mcp' and 'lasso'",
    "hasconst": "the cutpoints stand for the intercept",
    "exposure": "give its logarithm as offset=",
    "var_weights": "use weights=, or scale= for the error scale",
    "family": "the response's law is estimated; see link=",
    "distr": "use link=",
    "groups": "use fit(cov_type='cluster', cov_kwds={'groups': ...})",
    "count": "for a change of one unit, subtract two calls of predict()",
}


def refuse_others(others: Mapping[str, Any], function: str) -> None:
    for name in others:
        if name in _ANSWERS:
            raise TypeError(f"{name}= has no meaning in {function}(): {_ANSWERS[name]}.")
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
