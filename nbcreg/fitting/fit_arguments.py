"""The arguments of `fit`, checked and turned into options."""

from collections.abc import Mapping
from typing import Any

from .._support.checks import check_choice, check_count
from .._support.habits import refuse_others
from .._support.warnings import DataWarning, NbcregWarning
from ..controls.forms import CONTROLS
from ..controls.learning import check_learner
from ..covariance.kinds import COVARIANCES
from ..data.compatibility import check_pairs
from ..data.dataset import Dataset
from ..data.periods import order_warnings, read_periods
from ..estimation.likelihoods import Likelihood
from ..estimation.options import OWN_CRITERION, FitOptions, lambda_grid

# The keys of cov_kwds that each covariance takes. It needs the first.
_KEYS = {
    "cluster": ["groups", "use_correction"],
    "CR2": ["groups"],
    "HAC": ["maxlags", "use_correction", "time", "groups"],
}


class _Unnamed(str):
    """The default of `cov_type`, told apart from the same word when the user writes it."""


UNNAMED = _Unnamed("nonrobust")


def read_options(
    dataset: Dataset,
    likelihood: Likelihood,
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
    **chosen: Any,
) -> tuple[FitOptions, list[NbcregWarning]]:
    """`chosen` are the arguments that are options as they stand."""
    check_choice("procedure", procedure, list(OWN_CRITERION))
    for argument, value in {"bias_correction": bias_correction, "use_t": use_t}.items():
        if value not in (None, True, False):
            raise ValueError(f"{argument} must be True, False or None, not {value!r}.")
    controls = _kind_of_controls(controls)
    cov_type, grid = covariance_type(dataset, cov_type, controls), lambda_grid(lam)
    keywords = _covariance_keywords(cov_type, cov_kwds)
    groups, remarks = keywords.pop("groups", None), list[NbcregWarning]()
    if "maxlags" in keywords:
        check_count("maxlags", keywords["maxlags"], least=0)
        time = keywords.pop("time", None)
        keywords["periods"], groups = read_periods(dataset, time, groups, keywords["maxlags"]), None
        remarks += order_warnings(dataset) if keywords["periods"] is None else []
    options = FitOptions(
        procedure=procedure,
        criterion=OWN_CRITERION[procedure] if criterion is None else criterion,
        grid=None if grid is None else grid / likelihood.unit,
        cov_type=cov_type,
        groups=None if groups is None else dataset.clusters(groups),
        select=("terms" if procedure == "double" else "columns") if select is None else select,
        bias_correction=bool(dataset.absorbed if bias_correction is None else bias_correction),
        use_t=bool(use_t),
        controls=controls,
        **keywords,
        **chosen,
    )
    kinds = {"likelihood": likelihood.name, "link": likelihood.link.name} | options.kinds
    crossed = ["two-way groups"] * (options.groups is not None and options.groups.ndim == 2)
    check_pairs(
        [*dataset.arguments, *crossed, *(f"{name}={kind!r}" for name, kind in kinds.items())]
    )
    return options, remarks + _cluster_remarks(dataset, options, groups)


def _kind_of_controls(controls: Any) -> str:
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
        refuse_others({"vcov": cov_type}, "fit")
    check_choice("cov_type", cov_type, list(COVARIANCES))
    # The model's variance does not hold for a weighted sample.
    return "HC1" if cov_type == "nonrobust" and "weights" in dataset.per_row else cov_type


def robust_covariance_type(dataset: Dataset, options: FitOptions, controls: str) -> str:
    """Return the covariance of a fit like this one but for its controls, which are not linear."""
    by_default = options.cov_type == covariance_type(dataset, UNNAMED, options.controls)
    return covariance_type(dataset, UNNAMED if by_default else options.cov_type, controls)


def _covariance_keywords(cov_type: str, cov_kwds: Any) -> dict[str, Any]:
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise ValueError("cov_kwds must be a dict, as in cov_kwds={'groups': 'firm'}.")
    given = {key: value for key, value in (cov_kwds or {}).items() if value is not None}
    own = _KEYS.get(cov_type, [])
    for key in given:
        check_choice("a key of cov_kwds", key, _KEYS["HAC"])
    for key in [*(key for key in given if key not in own), *(set(own[:1]) - set(given))]:
        takers = " or ".join(
            f"cov_type={kind!r}"
            for kind, keys in _KEYS.items()
            if key in keys[: 1 if key == "groups" else None]
        )
        advice = "Give both" + ", with a column's name or a value for each row" * (key == "groups")
        raise ValueError(
            f"{takers} and cov_kwds={{{key!r}: ...}} go together, and cov_type is {cov_type!r}. "
            f"{advice}."
        )
    # As in statsmodels, clusters are corrected for a small sample and time series are not.
    return given | {"use_correction": bool(given.get("use_correction", cov_type != "HAC"))}


def _cluster_remarks(dataset: Dataset, options: FitOptions, groups: Any) -> list[NbcregWarning]:
    remarks: list[NbcregWarning] = []
    if options.groups is None:
        return remarks
    if isinstance(groups, str) and groups in dataset.position:
        remarks.append(
            DataWarning(
                f"groups={groups!r} is also a numeric column of the model. If it only labels "
                f"the clusters, leave it out with '- {groups}'."
            )
        )
    return remarks
