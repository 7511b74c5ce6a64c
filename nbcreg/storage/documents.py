"""Converting models and fits to documents, which are dicts of plain data, and back.

The `describe_*` functions make a document, and the `restore_*` functions rebuild the objects from
one. The documents' keys are the file format: see docs/saving.md. To change a key, raise
`archive.FORMAT_VERSION` and convert older documents in `migrations`.

Some keys differ from the names in the code: "spread" is the error scale, "still" the groups with no
variation in the outcome, "shrinkage" the bias factor, and "remarks" the fit's warnings.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.typing import Array
from .._support.warnings import NbcregWarning
from ..controls.expansions import CrossFitted, Dictionary
from ..controls.forms import Controls
from ..covariance.kinds import with_options
from ..data.dataset import Dataset
from ..data.expanded import ExpandedDataset
from ..data.labels import Absorbed, ConstantGroups
from ..data.problems import make_controls, make_full, make_problem
from ..data.response import Response
from ..estimation.absorption import Absorption
from ..estimation.design import NO_COLUMNS, Design, make_design, within_matrix
from ..estimation.fit import Fit
from ..estimation.full import Full
from ..estimation.likelihoods import Composite, LeastSquares, Likelihood
from ..estimation.links import LINKS
from ..estimation.options import FitOptions
from ..estimation.problem import Problem
from ..estimation.thresholds import threshold_levels
from ..formula.factors import Factor
from ..formula.formula_dataset import FormulaDataset
from ..formula.layout import Block, Layout
from ..formula.namespace import Namespace
from ..selection.path import Path
from ..selection.procedures import ReportedFit
from .columns import describe_store, restore_store
from .migrations import Document

# The attributes that are saved for each class, separated by spaces.
_KEYS = {
    Response: "name values labels",
    Factor: "label code variables width levels absent reference on_floats",
    Block: "factors contrasts start omitted",
    Layout: "formula direct direct_at training counts",
    Dataset: "matrix names rows source_index labelled n_missing per_row offset_name terms",
    Design: "weights center scale original",
    FitOptions: "penalty procedure criterion grid cov_type groups solver maxiter folds seed "
    "select bias_correction maxlags use_correction use_t controls periods simulated_bias strata "
    "all_groups",
    Absorbed: "names variables levels codes singletons uninformative",
    ConstantGroups: "weights response variables",
    Fit: "columns slopes cutpoints loss status lam spread effects",
    Composite: "name thresholds threshold_weights optimal",
    Dictionary: "linear columns center weights first second knots tilts",
    CrossFitted: "linear controls predictions learner",
    Full: "name",
    LeastSquares: "name variance",
    Path: "lams criterion chosen",
}


# The attribute that a key of `_KEYS` holds, where the two names differ.
_ATTRIBUTES = {"spread": "error_scale"}


def _fields(value: Any, kind: type | None = None) -> Document:
    """Return the saved attributes of `value`, as listed for its class or else for `kind`."""
    keys = _KEYS[kind or type(value)].split()
    return {key: getattr(value, _ATTRIBUTES.get(key, key)) for key in keys}


def _restore_fit(described: Document) -> Fit:
    return Fit(**{_ATTRIBUTES.get(key, key): value for key, value in described.items()})


def describe_warnings(warnings: list[NbcregWarning]) -> list[list[str]]:
    """Return the name of each warning's class, and its message."""
    return [[type(warning).__name__, str(warning)] for warning in warnings]


def restore_warnings(described: list[list[str]]) -> list[NbcregWarning]:
    kinds = {kind.__name__: kind for kind in NbcregWarning.__subclasses__()}
    return [kinds[kind](message) for kind, message in described]


def _describe_likelihood(likelihood: Likelihood) -> Document:
    return _fields(likelihood) | {"link": likelihood.link.name}


def _restore_likelihood(described: Document, dataset: Dataset, design: Design) -> Likelihood:
    """Rebuild a likelihood from its settings. Its arrays by row are computed from the data."""
    y = dataset.response.values
    if described["name"] == LeastSquares.name:
        return replace(LeastSquares.of(y, design.weights), variance=described.get("variance"))
    if described["name"] == Full.name:
        return make_full(dataset, LINKS[described["link"]])
    thresholds = described["thresholds"]
    weights = described["threshold_weights"]
    _require(0 < len(thresholds) == len(weights))
    level = threshold_levels(y, thresholds) * 1.0
    return Composite(level, thresholds, weights, described["optimal"], LINKS[described["link"]])


def _describe_columns(dataset: Dataset) -> Document:
    """Describe a dataset's design matrix and rows, and its formula's layout if it has one."""
    described: Document = {
        "dataset": _fields(dataset, Dataset),
        "notes": describe_warnings(dataset.notes),
    }
    described["dataset"]["matrix"] = describe_store(dataset.matrix)
    if not isinstance(dataset, FormulaDataset):
        return described
    layout = _fields(dataset.layout) | {
        "factors": [_fields(factor) for factor in dataset.layout.factors],
        "blocks": [_fields(block) for block in dataset.layout.blocks],
        "namespace": dataset.layout.namespace.describe(),
    }
    return described | {"layout": layout}


def _describe_absorbed(absorbed: Absorbed) -> Document:
    return _fields(absorbed) | {
        "still": absorbed.constant_groups and _fields(absorbed.constant_groups)
    }


def _describe_path(path: Path) -> Document:
    """Describe a regularization path compactly.

    Only the chosen fit is saved in full. Of the others, tables and plots need only the slopes, the
    loss and the status. The distinct fits' columns and slopes are concatenated, with "sizes" giving
    their lengths, and "order" gives the fit at each value of the penalty.
    """
    fits = list(dict.fromkeys(path.fits))
    return _fields(path) | {
        "best": _fields(path.fits[path.chosen]),
        "order": np.array([fits.index(fit) for fit in path.fits]),
        "sizes": np.array([len(fit.columns) for fit in fits]),
        "columns": np.concatenate([fit.columns for fit in fits]),
        "slopes": np.concatenate([fit.slopes for fit in fits]),
        "losses": np.array([fit.loss for fit in fits]),
        "statuses": np.array([fit.status for fit in fits]),
    }


def _restore_path(described: Document) -> Path:
    """Rebuild a path. What was not saved of a fit, such as its cutpoints, is the chosen fit's."""
    best = _restore_fit(described["best"])
    ends = np.cumsum(described["sizes"])[:-1]
    fits = [
        replace(best, columns=columns, slopes=slopes, loss=loss, status=status)
        for columns, slopes, loss, status in zip(
            np.split(described["columns"], ends),
            np.split(described["slopes"], ends),
            described["losses"].tolist(),
            described["statuses"].tolist(),
            strict=True,
        )
    ]
    return Path(
        described["lams"],
        [fits[i] for i in described["order"]],
        described["criterion"],
        described["chosen"],
    )


def describe_model(dataset: Dataset, problem: Problem) -> Document:
    """Return the document of a model: its data, its design and its likelihood."""
    return _describe_columns(dataset) | {
        "kind": "linear" if problem.likelihood.has_dispersion else "boxcox",
        "response": _fields(dataset.response),
        "spread": dataset.error_scale and _describe_columns(dataset.error_scale),
        "absorbed": dataset.absorbed and _describe_absorbed(dataset.absorbed),
        "likelihood": _describe_likelihood(problem.likelihood),
        "design": _fields(problem.design),
        "unpenalized": problem.unpenalized,
    }


def describe_fit(
    dataset: Dataset,
    problem: Problem,
    reported: ReportedFit,
    warnings: list[NbcregWarning],
    bias_factor: float,
) -> Document:
    """Return the document of a fit, which is saved beside that of its model.

    `problem` must be the one without derived columns, since those are recomputed on loading.
    """
    return {
        "options": _fields(problem.options),
        "likelihood": _describe_likelihood(problem.likelihood),
        "fit": _fields(reported.fit),
        "screened": _fields(reported.screened),
        "aliased": reported.aliased,
        "shrinkage": bias_factor,
        "expansion": _fields(dataset.expansion) if isinstance(dataset, ExpandedDataset) else None,
        "path": reported.path and _describe_path(reported.path),
        "remarks": describe_warnings(warnings),
    }


def restore_model(described: Document) -> tuple[Dataset, Problem]:
    """Return the dataset and the problem of a model from the document of `describe_model`."""
    response = Response(**described["response"])
    dataset = _restore_dataset(described, response)
    if described.get("spread"):
        dataset.error_scale = _restore_dataset(described["spread"], response)
    design = Design(
        dataset.matrix, **described["design"], counts=dataset.per_row.get("freq_weights")
    )
    _check_model(dataset, design, described["unpenalized"])
    if described.get("absorbed"):
        dataset.absorbed = _restore_absorbed(described["absorbed"], len(design.matrix))
        # The matrix after the within transformation is not saved, so it is computed again.
        absorption = Absorption(dataset.absorbed.codes, dataset.absorbed.fitted_share)
        raw = make_design(dataset.matrix, dataset.row_weights, NO_COLUMNS)
        design = replace(design, matrix=within_matrix(raw, absorption), absorption=absorption)
    likelihood = _restore_likelihood(described["likelihood"], dataset, design)
    return dataset, make_problem(dataset, design, described["unpenalized"], likelihood)


def _check_model(dataset: Dataset, design: Design, unpenalized: Array) -> None:
    """Raise unless the loaded arrays agree with the shape of the design matrix."""
    n, p = design.matrix.shape
    error_scale = dataset.error_scale or dataset
    by_row = [
        dataset.response.values,
        design.weights,
        error_scale.matrix[:, 0],
        *dataset.per_row.values(),
    ]
    _require(all(values.shape == (n,) for values in by_row))
    _require(all(values.shape == (p,) for values in (design.center, design.scale, design.original)))
    _require(_are_columns(unpenalized, p))


def _restore_absorbed(described: Document, n: int) -> Absorbed:
    """Rebuild the absorbed factors of n rows, and check their codes."""
    fields = dict(described)
    groups = fields.pop("still")
    absorbed = Absorbed(**fields, constant_groups=groups and ConstantGroups(**groups))
    codes = absorbed.codes
    _require(codes.shape == (n, len(absorbed.names)) and 0 <= codes.min() <= codes.max() < n)
    return absorbed


def _restore_dataset(described: Document, response: Response) -> Dataset:
    """Rebuild a dataset from the document of `_describe_columns`."""
    fields = described["dataset"] | {
        "response": response,
        "notes": restore_warnings(described["notes"]),
        "matrix": restore_store(described["dataset"]["matrix"]),
    }
    _require(fields["matrix"] is not None)
    if fields["labelled"]:
        # The user's frame is not saved. An empty one lets a Series' index still be checked.
        fields["source"] = pd.DataFrame(index=fields["source_index"])
    if not (layout := described.get("layout")):
        return Dataset(**fields)
    layout["factors"] = [Factor(**factor) for factor in layout["factors"]]
    layout["blocks"] = [Block(**block) for block in layout["blocks"]]
    layout["namespace"] = Namespace(described=layout["namespace"])
    return FormulaDataset(**fields, layout=Layout(**layout))


def restore_fit(
    dataset: Dataset, problem: Problem, described: Document
) -> tuple[Dataset, Problem, ReportedFit, list[NbcregWarning], Controls]:
    """Rebuild a fit from the document of `describe_fit`, given its restored model.

    Return the dataset and the problem, both with any derived columns, and then the estimates, the
    warnings and the controls.
    """
    path = described["path"] and _restore_path(described["path"])
    likelihood = _restore_likelihood(described["likelihood"], dataset, problem.design)
    problem = replace(problem, likelihood=likelihood)
    options = FitOptions(**described["options"])
    fit = _restore_fit(described["fit"])
    screened = _restore_fit(described["screened"])
    n, p = problem.design.matrix.shape
    _check_options(options, n)
    absorption = problem.design.absorption
    problem = with_options(problem, options)

    controls = make_controls(dataset, problem)
    if fields := described.get("expansion"):
        expansion = Dictionary(**fields) if "knots" in fields else CrossFitted(**fields)
        derived = expansion.fitted_values(dataset.matrix)
        _require(len(derived) == n)
        dataset = ExpandedDataset.of(dataset, expansion)
        problem = controls.with_derived(derived)
        p += derived.shape[1]

    n_effects = 0 if absorption is None else absorption.starts[-1]
    for each in (fit, screened, *(path.fits if path else [])):
        _require(_are_columns(each.columns, p) and each.slopes.shape == each.columns.shape)
        _require(each.cutpoints.shape == problem.null_cutpoints.shape)
        _require(each.effects.shape == (n_effects,))
        _require(each.error_scale.shape == (likelihood.n_scale,))
    reported = ReportedFit(fit, screened, path, described["aliased"])
    problem = problem.with_bias_factor(described.get("shrinkage", 1.0))
    return dataset, problem, reported, restore_warnings(described["remarks"]), controls


def _check_options(options: FitOptions, n: int) -> None:
    """Raise unless the loaded cluster codes and time periods are valid for n rows."""
    if (groups := options.groups) is not None:
        _require(groups.shape in ((n,), (n, 2)) and groups.min() >= 0)
    if (all_groups := options.all_groups) is not None:
        _require(groups is not None and all_groups.shape[1:] == groups.shape[1:])
        _require(
            len(all_groups) >= n and 0 <= all_groups.min() <= all_groups.max() < len(all_groups)
        )
    if (strata := options.strata) is not None:
        _require(groups is not None and strata.ndim == 1 and groups.max() < len(strata))
        _require(strata.min() >= 0 and np.bincount(strata).min() > 1)
    if (periods := options.periods) is not None:
        _require(periods.shape == (n, 2) and 0 <= periods.min() <= periods.max() < n)


def _are_columns(columns: Array, p: int) -> bool:
    """Return whether `columns` are distinct positions in a design of p columns."""
    are_distinct = len(set(columns.tolist())) == len(columns)
    return are_distinct and bool(((columns >= 0) & (columns < p)).all())


def _require(condition: Any) -> None:
    """Raise that the file is damaged unless `condition` holds.

    The compiled kernels do not check their indices, so a file must not be able to point outside
    the design.
    """
    if not condition:
        raise ValueError("The file is damaged: its arrays do not fit together. Save it again.")
