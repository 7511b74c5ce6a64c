"""Make a model's problem, read the options of a fit, and fit it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from .._support.checks import (
    check_choice,
)
from .._support.parallel import Workers
from .._support.typing import Array
from .._support.warnings import (
    ConvergenceWarning,
    DataWarning,
    NbcregWarning,
    warn,
)
from ..data.compatibility import check_pairs
from ..data.dataset import Dataset
from ..estimation.design import Design
from ..estimation.likelihoods import Composite
from ..estimation.options import OWN_CRITERION, FitOptions, lambda_grid
from ..estimation.problem import Problem, refit
from ..inference.by_threshold import optimal_weights
from ..inference.comparison import is_crowded
from ..inference.covariances import COVARIANCES, with_options
from ..inference.procedures import estimate
from ..report import notes
from .fitted import Fitted


def report_data(dataset: Dataset, design: Design) -> None:
    """Record the columns that a new model leaves out, and issue all warnings about its data."""
    redundant, original, names = np.flatnonzero(~design.usable), design.original, dataset.names
    dataset.notes += notes.redundant_columns(
        [names[j] for j in redundant if original[j] < 0],
        {names[j]: names[original[j]] for j in redundant if original[j] >= 0},
    )
    for note in dataset.notes:
        warn(note)


def fit_model(
    dataset: Dataset,
    problem: Problem,
    workers: Workers,
    *,
    criterion: str | None,
    lam: Any,
    cov_type: str,
    cov_kwds: Any,
    **chosen: Any,
) -> Fitted:
    """`chosen` are the arguments of `fit` that are options as they stand."""
    check_choice("procedure", chosen["procedure"], list(OWN_CRITERION))
    cov_type, grid = _covariance_type(dataset, cov_type), lambda_grid(lam)
    groups, remarks = _clusters(dataset, cov_type, cov_kwds)
    options = FitOptions(
        criterion=OWN_CRITERION[chosen["procedure"]] if criterion is None else criterion,
        grid=None if grid is None else grid / problem.likelihood.unit,
        cov_type=cov_type,
        groups=groups,
        **chosen,
    )
    likelihood = problem.likelihood
    kinds = {"likelihood": likelihood.name, "link": likelihood.link.name} | options.kinds
    check_pairs([*dataset.arguments, *(f"{name}={kind!r}" for name, kind in kinds.items())])
    problem = _with_optimal_weights(with_options(problem, options, workers.n_jobs), workers)
    fitted = Fitted(dataset, problem, estimate(problem, workers), remarks)
    fitted.remarks.extend(_concerns(fitted))
    for warning in fitted.remarks:
        warn(warning)
    return fitted


def _covariance_type(dataset: Dataset, cov_type: str) -> str:
    if isinstance(cov_type, str) and cov_type.upper() in COVARIANCES:
        cov_type = cov_type.upper()
    check_choice("cov_type", cov_type, list(COVARIANCES))
    # The model's variance does not hold for a weighted sample.
    return "HC1" if cov_type == "nonrobust" and "weights" in dataset.per_row else cov_type


def _clusters(
    dataset: Dataset, cov_type: str, cov_kwds: Any
) -> tuple[Array | None, list[NbcregWarning]]:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, as in cov_kwds={'groups': 'firm'}.")
    for key in cov_kwds or {}:
        check_choice("a key of cov_kwds", key, ["groups"])
    groups = (cov_kwds or {}).get("groups")
    if (groups is None) == (cov_type == "cluster"):
        raise ValueError(
            "cov_type='cluster' and cov_kwds={'groups': ...} go together. Give both, with a "
            "column's name or a value for each row."
        )
    if groups is None:
        return None, []
    codes = dataset.clusters(groups)
    remarks: list[NbcregWarning] = []
    if codes.max() + 1 < notes.FEW_CLUSTERS:
        remarks.append(notes.few_clusters(int(codes.max()) + 1))
    if isinstance(groups, str) and groups in dataset.position:
        remarks.append(
            DataWarning(
                f"groups={groups!r} is also a numeric column of the model. If it only labels "
                f"the clusters, leave it out with '- {groups}'."
            )
        )
    return codes, remarks


def _with_optimal_weights(problem: Problem, workers: Workers) -> Problem:
    composite = problem.likelihood
    if not (isinstance(composite, Composite) and composite.optimal):
        return problem
    first = estimate(problem, workers).fit
    pilot = refit(problem, first.columns[problem.design.independent(first.columns)], first)
    weights = optimal_weights(problem, composite, pilot)
    return replace(problem, likelihood=replace(composite, threshold_weights=weights))


def _concerns(fitted: Fitted) -> list[NbcregWarning]:
    fit, names_of = fitted.fit, fitted.dataset.names_of
    found: list[NbcregWarning] = []
    if len(fitted.reported.aliased):
        found.append(notes.aliased_columns(names_of(fitted.reported.aliased)))
    if fit.separated:
        found.append(notes.separation(fitted.leading_names(fit)))
    else:
        undetermined = fitted.undetermined.unbounded | fitted.undetermined.aliased
        if undetermined.any():
            found.append(notes.unbounded(names_of(fitted.positions(fit)[undetermined])))
        if not fitted.reported.converged:
            found.append(ConvergenceWarning(notes.UNCONVERGED))
        found += _near_leak(fitted)
    if is_crowded(fitted.problem, len(fit.columns)):
        found.append(notes.crowded(len(fit.columns), fitted.problem.informative_nobs))
    return found


def _near_leak(fitted: Fitted) -> list[NbcregWarning]:
    # A probit's loss on 19 thresholds is 0.1 when the columns explain 97% of the variance.
    sizes = np.abs(fitted.fit.slopes)
    if not len(sizes) or (fitted.fit.loss > 0.1 and sizes.max() < 5):
        return []
    column = fitted.fit.columns[sizes.argmax()]
    correlation = stats.spearmanr(fitted.dataset.matrix[:, column], fitted.dataset.response.values)[
        0
    ]
    leaks = abs(correlation) > 0.999
    return [notes.near_leak(fitted.dataset.names[column], correlation)] if leaks else []
