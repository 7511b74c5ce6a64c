"""Models and fits as plain data. The keys here are the file format: see docs/saving.md.

To change one, raise `archive.FORMAT_VERSION` and convert older documents in `migrations`.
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
from .migrations import Document

_KEYS = {
    Response: "name values labels",
    Factor: "label code variables width levels absent reference on_floats",
    Block: "factors contrasts start omitted",
    Layout: "formula direct direct_at training counts",
    Dataset: "matrix names rows source_index labelled n_missing per_row offset_name terms",
    Design: "weights center scale original",
    FitOptions: "penalty procedure criterion grid cov_type groups solver maxiter folds seed "
    "select bias_correction maxlags use_correction use_t controls periods simulated_bias",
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


# The keys that differ from the attributes which they hold.
_ATTRIBUTES = {"spread": "error_scale"}


def _fields(value: Any, kind: type | None = None) -> Document:
    keys = _KEYS[kind or type(value)].split()
    return {key: getattr(value, _ATTRIBUTES.get(key, key)) for key in keys}


def _restore_fit(described: Document) -> Fit:
    return Fit(**{_ATTRIBUTES.get(key, key): value for key, value in described.items()})


def _describe_warnings(found: list[NbcregWarning]) -> list[list[str]]:
    return [[type(warning).__name__, str(warning)] for warning in found]


def _restore_warnings(described: list[list[str]]) -> list[NbcregWarning]:
    kinds = {kind.__name__: kind for kind in NbcregWarning.__subclasses__()}
    return [kinds[kind](message) for kind, message in described]


def _describe_likelihood(likelihood: Likelihood) -> Document:
    return _fields(likelihood) | {"link": likelihood.link.name}


def _restore_likelihood(described: Document, dataset: Dataset, design: Design) -> Likelihood:
    y = dataset.response.values
    if described["name"] == LeastSquares.name:
        return replace(LeastSquares.of(y, design.weights), variance=described.get("variance"))
    if described["name"] == Full.name:
        return make_full(dataset, LINKS[described["link"]])
    thresholds, weights = described["thresholds"], described["threshold_weights"]
    _require(0 < len(thresholds) == len(weights))
    level = threshold_levels(y, thresholds) * 1.0
    return Composite(level, thresholds, weights, described["optimal"], LINKS[described["link"]])


def _describe_columns(dataset: Dataset) -> Document:
    described = {"dataset": _fields(dataset, Dataset), "notes": _describe_warnings(dataset.notes)}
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
    """Of the fits that were not chosen, tables and plots need the slopes alone."""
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
    best, ends = _restore_fit(described["best"]), np.cumsum(described["sizes"])[:-1]
    columns, slopes = (np.split(described[key], ends) for key in ("columns", "slopes"))
    parts = zip(
        columns, slopes, described["losses"].tolist(), described["statuses"].tolist(), strict=True
    )
    fits = [replace(best, columns=c, slopes=b, loss=loss, status=s) for c, b, loss, s in parts]
    return Path(
        described["lams"],
        [fits[i] for i in described["order"]],
        described["criterion"],
        described["chosen"],
    )


def describe_model(dataset: Dataset, problem: Problem) -> Document:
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
    remarks: list[NbcregWarning],
    bias_factor: float,
) -> Document:
    """`problem` is the one without any derived columns, which are made again on loading."""
    return {
        "options": _fields(problem.options),
        "likelihood": _describe_likelihood(problem.likelihood),
        "fit": _fields(reported.fit),
        "screened": _fields(reported.screened),
        "aliased": reported.aliased,
        "shrinkage": bias_factor,
        "expansion": _fields(dataset.expansion) if isinstance(dataset, ExpandedDataset) else None,
        "path": reported.path and _describe_path(reported.path),
        "remarks": _describe_warnings(remarks),
    }


def restore_model(described: Document) -> tuple[Dataset, Problem]:
    response = Response(**described["response"])
    dataset = _restore_dataset(described, response)
    if described.get("spread"):
        dataset.error_scale = _restore_dataset(described["spread"], response)
    design = Design(
        dataset.matrix, **described["design"], counts=dataset.per_row.get("freq_weights")
    )
    (n, p), error_scale = design.matrix.shape, dataset.error_scale or dataset
    by_row = [response.values, design.weights, error_scale.matrix[:, 0], *dataset.per_row.values()]
    _require(all(values.shape == (n,) for values in by_row))
    _require(all(values.shape == (p,) for values in (design.center, design.scale, design.original)))
    _require(_are_columns(described["unpenalized"], p))
    if described.get("absorbed"):
        fields = dict(described["absorbed"])
        constant_groups = fields.pop("still")
        dataset.absorbed = Absorbed(
            **fields, constant_groups=constant_groups and ConstantGroups(**constant_groups)
        )
        codes = dataset.absorbed.codes
        _require(
            codes.shape == (n, len(dataset.absorbed.names)) and 0 <= codes.min() <= codes.max() < n
        )
        absorption, raw = (
            Absorption(codes, dataset.absorbed.fitted_share),
            make_design(dataset.matrix, dataset.row_weights, NO_COLUMNS),
        )
        design = replace(design, matrix=within_matrix(raw, absorption), absorption=absorption)
    likelihood = _restore_likelihood(described["likelihood"], dataset, design)
    return dataset, make_problem(dataset, design, described["unpenalized"], likelihood)


def _restore_dataset(described: Document, response: Response) -> Dataset:
    parts = described["dataset"] | {
        "response": response,
        "notes": _restore_warnings(described["notes"]),
        "matrix": np.asfortranarray(described["dataset"]["matrix"]),
    }
    if parts["labelled"]:
        parts["source"] = pd.DataFrame(index=parts["source_index"])  # For checking a Series' index.
    if not (layout := described.get("layout")):
        return Dataset(**parts)
    layout["factors"] = [Factor(**factor) for factor in layout["factors"]]
    layout["blocks"] = [Block(**block) for block in layout["blocks"]]
    layout["namespace"] = Namespace(described=layout["namespace"])
    return FormulaDataset(**parts, layout=Layout(**layout))


def restore_fit(
    dataset: Dataset, problem: Problem, described: Document
) -> tuple[Dataset, Problem, ReportedFit, list[NbcregWarning], Controls]:
    path = described["path"] and _restore_path(described["path"])
    likelihood = _restore_likelihood(described["likelihood"], dataset, problem.design)
    problem, options = replace(problem, likelihood=likelihood), FitOptions(**described["options"])
    fit, screened = _restore_fit(described["fit"]), _restore_fit(described["screened"])
    groups, (n, p) = options.groups, problem.design.matrix.shape
    _require(groups is None or (groups.shape in ((n,), (n, 2)) and groups.min() >= 0))
    periods, absorption = options.periods, problem.design.absorption
    _require(
        periods is None or (periods.shape == (n, 2) and 0 <= periods.min() <= periods.max() < n)
    )
    problem = with_options(problem, options)
    controls = make_controls(dataset, problem)
    if parts := described.get("expansion"):
        expansion = Dictionary(**parts) if "knots" in parts else CrossFitted(**parts)
        _require(len(derived := expansion.fitted_values(dataset.matrix)) == n)
        dataset, problem = ExpandedDataset.of(dataset, expansion), controls.with_derived(derived)
        p += derived.shape[1]
    for each in (fit, screened, *(path.fits if path else [])):
        _require(_are_columns(each.columns, p) and each.slopes.shape == each.columns.shape)
        _require(each.cutpoints.shape == problem.null_cutpoints.shape)
        _require(each.effects.shape == (0 if absorption is None else absorption.starts[-1],))
        _require(each.error_scale.shape == (likelihood.n_scale,))
    reported = ReportedFit(fit, screened, path, described["aliased"])
    problem = problem.with_bias_factor(described.get("shrinkage", 1.0))
    return dataset, problem, reported, _restore_warnings(described["remarks"]), controls


def _are_columns(columns: Array, p: int) -> bool:
    return len(set(columns.tolist())) == len(columns) and bool(
        ((columns >= 0) & (columns < p)).all()
    )


def _require(sound: Any) -> None:
    """The kernels trust their indices, so a file must not be able to point outside the design."""
    if not sound:
        raise ValueError("The file is damaged: its arrays do not fit together. Save it again.")
