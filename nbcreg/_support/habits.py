"""Answers to habits from statsmodels, fixest, R and Stata that have no meaning here."""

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
    "vcov": "use fit(cov_type='HC1'), or cov_type='cluster' with cov_kwds={'groups': ...}",
    "cluster": "use fit(cov_type='cluster', cov_kwds={'groups': ...})",
    "eform": "np.exp(results.params) gives odds ratios under link='logit'; for percentages of y "
    "use treatment_effect(relative=True)",
}
FOREIGN_FUNCTIONS = {
    "i": "write a factor as C(x), and for leads and lags call event_study()",
    "Surv": "write the time as the response, with status= or upper=",
    "factor": "write C(x)",
}
_OF_VARIANCE = "the model has no R²; see the z values, or compare_links() for likelihoods"
LACKING_ATTRIBUTES = {
    "rsquared": _OF_VARIANCE,
    "rsquared_adj": _OF_VARIANCE,
    "prsquared": _OF_VARIANCE,
    **dict.fromkeys(
        ["fvalue", "f_pvalue", "llr", "llr_pvalue", "llnull"],
        "test the columns jointly with linear_hypothesis()",
    ),
    **dict.fromkeys(
        ["ssr", "mse_resid", "resid_pearson", "resid_response"], "see resid and predict()"
    ),
    **dict.fromkeys(
        ["HC0_se", "HC1_se", "HC3_se", "get_robustcov_results"], "pass cov_type= to fit()"
    ),
    **dict.fromkeys(["aic", "bic"], "it needs NonparametricBoxCox with likelihood='full'"),
    "intercept": "the cutpoints stand for it",
    **dict.fromkeys(
        ["cutpoints", "get_margeff", "treatment_effect", "event_study"],
        "it belongs to NonparametricBoxCox",
    ),
}


def refuse_others(others: Mapping[str, Any], function: str) -> None:
    for name in others:
        if name in _ANSWERS:
            raise TypeError(f"{name}= has no meaning in {function}(): {_ANSWERS[name]}.")
        raise TypeError(f"{function}() got an unexpected keyword argument {name!r}")
