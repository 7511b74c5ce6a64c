"""The arguments of `fit`, checked and turned into options."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._support.checks import check_choice, check_count
from .._support.warnings import DataWarning, NbcregWarning
from ..controls.forms import CONTROLS
from ..controls.learning import check_learner
from ..covariance.kinds import COVARIANCES
from ..data.compatibility import check_pairs
from ..data.dataset import Dataset
from ..data.periods import order_warnings, read_periods
from ..data.survey_design import read_strata
from ..estimation.likelihoods import Likelihood
from ..estimation.options import DEFAULT_CRITERION, FitOptions, lambda_grid
from ..estimation.problem import Problem
from ..selection.sparsity import is_short_and_wide

# The keys of cov_kwds that each covariance accepts. The first one is required.
_KEYS = {
    "cluster": ["groups", "use_correction", "strata"],
    "CR2": ["groups"],
    "HAC": ["maxlags", "use_correction", "time", "groups"],
}


class _Unnamed(str):
    """The type of the default `cov_type`, which tells it from a "nonrobust" that the user wrote."""


UNNAMED = _Unnamed("nonrobust")


def read_options(
    dataset: Dataset,
    problem: Problem,
    *,
    procedure: str,
    criterion: str | None,
    lam: Any,
    cov_type: str,
    cov_kwds: Any,
    select: str | None,
    use_t: bool | None,
    bias_correction: bool | None = False,
    controls: Any = "linear",
    **other_options: Any,
) -> tuple[FitOptions, list[NbcregWarning]]:
    """Check the arguments of `fit`, fill in their defaults, and return options and warnings.

    `other_options` are passed on to `FitOptions` unchanged.
    """
    likelihood = problem.likelihood
    check_choice("procedure", procedure, list(DEFAULT_CRITERION))
    for argument, value in {"bias_correction": bias_correction, "use_t": use_t}.items():
        if value not in (None, True, False):
            raise ValueError(f"{argument} must be True, False or None, not {value!r}.")
    controls = _kind_of_controls(controls)
    cov_type = covariance_type(dataset, cov_type, controls)
    grid = lambda_grid(lam)
    keywords = _covariance_keywords(cov_type, cov_kwds)
    groups = keywords.pop("groups", None)
    warnings: list[NbcregWarning] = []
    if "maxlags" in keywords:
        check_count("maxlags", keywords["maxlags"], least=0)
        time = keywords.pop("time", None)
        keywords["periods"] = read_periods(dataset, time, groups, keywords["maxlags"])
        groups = None  # Under HAC they identify the series, and are not clusters.
        if keywords["periods"] is None:
            warnings += order_warnings(dataset)
    if "strata" in keywords:
        keywords["groups"], keywords["strata"] = read_strata(dataset, groups, keywords["strata"])
    elif groups is not None:
        keywords["groups"] = dataset.clusters(groups)
        keywords["all_groups"] = dataset.clusters_with_constant_groups(groups)
    options = FitOptions(
        procedure=procedure,
        criterion=DEFAULT_CRITERION[procedure] if criterion is None else criterion,
        grid=None if grid is None else grid / likelihood.unit,
        cov_type=cov_type,
        select=("terms" if procedure == "double" else "columns") if select is None else select,
        bias_correction=bool(bias_correction),
        use_t=bool(use_t),
        controls=controls,
        **keywords,
        **other_options,
    )
    if bias_correction is None:
        options = replace(options, bias_correction=_needs_correction(dataset, problem, options))
    _check_compatibility(dataset, likelihood, options)
    return options, warnings + _cluster_warnings(dataset, options, groups)


def _needs_correction(dataset: Dataset, problem: Problem, options: FitOptions) -> bool:
    """Return whether the incidental parameters bias is corrected by default."""
    selects = bool(options.penalty) and options.procedure == "double"
    return bool(dataset.absorbed) or (selects and is_short_and_wide(problem))


def _check_compatibility(dataset: Dataset, likelihood: Likelihood, options: FitOptions) -> None:
    """Raise ValueError if two of the model's and the fit's options cannot be combined."""
    in_use = list(dataset.arguments)
    if options.groups is not None and options.groups.ndim == 2:
        in_use.append("two-way groups")
    if options.strata is not None:
        in_use.append("strata")
    kinds = {"likelihood": likelihood.name, "link": likelihood.link.name} | options.kinds
    in_use += [f"{name}={kind!r}" for name, kind in kinds.items()]
    check_pairs(in_use)


def _kind_of_controls(controls: Any) -> str:
    """Check `controls`, and return "linear", "flexible" or "regressor"."""
    if isinstance(controls, str):
        check_choice("controls", controls, ["linear", "flexible"])
        return controls
    check_learner(controls)
    return "regressor"


def covariance_type(dataset: Dataset, cov_type: str, controls: str) -> str:
    """Return the covariance of a fit with these controls, given the one that the user named."""
    if cov_type is UNNAMED:
        cov_type = CONTROLS[controls].default_covariance
    if isinstance(cov_type, str) and cov_type.upper() in COVARIANCES:
        cov_type = cov_type.upper()
    if isinstance(cov_type, Mapping) or cov_type in ("iid", "hetero", "robust", "CRV1", "CRV3"):
        raise TypeError(
            f"cov_type={cov_type!r} is another package's spelling. Use cov_type='HC1' for robust "
            "standard errors, or cov_type='cluster' with cov_kwds={'groups': ...} for clusters."
        )
    check_choice("cov_type", cov_type, list(COVARIANCES))
    # The model's variance does not hold for a weighted sample.
    return "HC1" if cov_type == "nonrobust" and "weights" in dataset.per_row else cov_type


def robust_covariance_type(dataset: Dataset, options: FitOptions, controls: str) -> str:
    """Return the `cov_type` for repeating a fit with other `controls`, which are not linear.

    A type that was the default gives way to the default of the new controls.
    """
    by_default = options.cov_type == covariance_type(dataset, UNNAMED, options.controls)
    return covariance_type(dataset, UNNAMED if by_default else options.cov_type, controls)


def _covariance_keywords(cov_type: str, cov_kwds: Any) -> dict[str, Any]:
    """Check that `cov_kwds` suits `cov_type`, and return it with `use_correction` filled in."""
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, as in cov_kwds={'groups': 'firm'}.")
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    accepted = _KEYS.get(cov_type, [])
    for key in given:
        check_choice("a key of cov_kwds", key, [*_KEYS["HAC"], "strata"])
    for key in given:
        if key not in accepted:
            raise _mismatch(key, cov_type)
    if "strata" in given and "groups" not in given:
        raise ValueError(
            "cov_kwds has 'strata' but no 'groups'. Give the primary sampling units as 'groups'. "
            "If single rows were sampled, give a different label for each row."
        )
    if accepted and accepted[0] not in given:
        raise _mismatch(accepted[0], cov_type)
    # As in statsmodels, clusters are corrected for a small sample and time series are not.
    return given | {"use_correction": bool(given.get("use_correction", cov_type != "HAC"))}


def _mismatch(key: str, cov_type: str) -> ValueError:
    """Return the error for a key of `cov_kwds` that `cov_type` lacks or does not accept."""
    if key == "groups":
        kinds = [kind for kind, keys in _KEYS.items() if keys[0] == key]
        advice = "Give both, with a column's name or a value for each row."
    else:
        kinds = [kind for kind, keys in _KEYS.items() if key in keys]
        advice = "Give both."
    choices = " or ".join(f"cov_type={kind!r}" for kind in kinds)
    return ValueError(
        f"{choices} and cov_kwds={{{key!r}: ...}} go together, and cov_type is {cov_type!r}. "
        f"{advice}"
    )


def _cluster_warnings(dataset: Dataset, options: FitOptions, groups: Any) -> list[NbcregWarning]:
    """Warn if the variable that labels the clusters is also a numeric regressor."""
    if options.groups is None or not isinstance(groups, str) or groups not in dataset.position:
        return []
    return [
        DataWarning(
            f"groups={groups!r} is also a numeric column of the model. If it only labels "
            f"the clusters, leave it out with '- {groups}'."
        )
    ]
