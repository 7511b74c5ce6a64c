"""Advice for users who type what they are used to from statsmodels, fixest, R or Stata.

Both models and several of their methods share this advice. Each remedy therefore names the call
that takes it, and the model too if only `NonparametricBoxCox` has it.
"""

from collections.abc import Mapping
from typing import Any

# Neither a logarithmic offset nor a rate as the response gives valid tests: see docs/data.md.
EXPOSURE_ADVICE = (
    "Make the logarithm of the exposure a column of the model and keep it there, as in "
    "nbc('count ~ x + np.log(exposure)', data, unpenalized=['np.log(exposure)'])"
)
_CLUSTER_ADVICE = "use fit(cov_type='cluster', cov_kwds={'groups': ...})"

# Keyword arguments that nbcreg does not take, and what to do instead.
_FOREIGN_ARGUMENTS = {
    "method": "choose the algorithm with fit(solver=...) and the estimator with fit(procedure=...)",
    "full_output": "the results always report convergence, in results.converged",
    "callback": "the iterations run in compiled code, which cannot call back",
    "retall": "the iterations are not kept, but results.path describes the fit at each penalty",
    "skip_hessian": "the covariance is computed only when it is needed",
    "tol": "the convergence tolerance is fixed at 1e-10",
    "alpha": "give the penalty's strength as fit(lam=...), and a significance level as "
    "conf_int(alpha=...)",
    "L1_wt": "there is no elastic net, so choose 'scad', 'mcp' or 'lasso' with fit(penalty=...)",
    "hasconst": "the model has its own intercept or cutpoints, so leave out any constant column",
    "exposure": "this is not a Poisson regression, and a logarithmic offset can reverse the signs "
    f"of the slopes. {EXPOSURE_ADVICE}",
    "var_weights": "give sampling weights to the model as weights=. To model the error's variance, "
    "use NonparametricBoxCox(scale=...)",
    "family": "NonparametricBoxCox estimates the response's distribution, and its link= chooses "
    "the error's",
    "distr": "choose the error's distribution with NonparametricBoxCox(link=...)",
    "groups": _CLUSTER_ADVICE,
    "cluster": _CLUSTER_ADVICE,
    "vcov": f"use fit(cov_type='HC1') for robust standard errors. For clusters, {_CLUSTER_ADVICE}",
    "count": "for the effect of one more unit, take the difference of two calls of predict()",
    "eform": "under NonparametricBoxCox(link='logit'), np.exp(results.params) gives odds ratios. "
    "That model's treatment_effect(relative=True) gives the relative change in an uncensored "
    "response",
}

# Functions that formulas take in R and fixest, and what to write instead.
FOREIGN_FUNCTIONS = {
    "i": "write a factor as C(x). For leads and lags, call event_study() on the results of nbc()",
    "Surv": "write the time as the response, and give nbc() the censoring as status= or upper=",
    "factor": "write C(x)",
}

# Attributes of statsmodels' results that some or all of ours lack, and what to use instead.
LACKING_ATTRIBUTES = {
    **dict.fromkeys(
        ["rsquared", "rsquared_adj", "prsquared"],
        "no R² is computed. To see whether columns matter, test them with linear_hypothesis()",
    ),
    **dict.fromkeys(
        ["fvalue", "f_pvalue", "llr", "llr_pvalue", "llnull"],
        "test the columns jointly with linear_hypothesis()",
    ),
    **dict.fromkeys(
        ["ssr", "mse_resid", "resid_pearson", "resid_response"],
        "compute it from resid or predict()",
    ),
    **dict.fromkeys(
        ["HC0_se", "HC1_se", "HC3_se", "get_robustcov_results"], "pass cov_type= to fit()"
    ),
    **dict.fromkeys(["aic", "bic"], "it needs NonparametricBoxCox with likelihood='full'"),
    "intercept": "the cutpoints take its place",
    **dict.fromkeys(
        ["cutpoints", "get_margeff", "treatment_effect", "event_study"],
        "only the results of NonparametricBoxCox have it",
    ),
}


def refuse_others(others: Mapping[str, Any], function: str) -> None:
    """Raise a TypeError if `function` was given unknown keywords, with advice if we have any."""
    for name in others:
        if name in _FOREIGN_ARGUMENTS:
            raise TypeError(f"{name}= has no meaning in {function}(): {_FOREIGN_ARGUMENTS[name]}.")
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
