"""Models and fits as plain data. The keys here are the file format: see docs/saving.md.

To change one, raise `archive.FORMAT_VERSION` and convert older documents as they are read.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._support.warnings import NbcregWarning
from ..data.dataset import Dataset, Response
from ..data.problems import make_problem
from ..estimation.design import Design
from ..estimation.fit import Fit
from ..estimation.likelihoods import Composite, LeastSquares, Likelihood
from ..estimation.options import FitOptions
from ..estimation.path import Path
from ..estimation.problem import Problem
from ..estimation.thresholds import threshold_levels
from ..formula.dataset import FormulaDataset
from ..formula.factors import Factor
from ..formula.layout import Block, Layout
from ..formula.namespace import Namespace
from ..inference.covariances import with_options
from ..inference.procedures import Estimate

Document = dict[str, Any]

_KEYS = {
    Response: "name values labels",
    Factor: "label code variables width levels absent reference",
    Block: "factors contrasts start",
    Layout: "formula direct direct_at training",
    Dataset: "matrix names rows source_index labelled n_missing per_row offset_name terms",
    Design: "weights center scale original",
    FitOptions: "penalty procedure criterion grid cov_type groups solver maxiter folds seed",
    Fit: "columns slopes cutpoints loss status lam",
    Path: "lams criterion chosen",
}


def _fields(value: Any, kind: type | None = None) -> Document:
    return {key: getattr(value, key) for key in _KEYS[kind or type(value)].split()}


def _describe_warnings(found: list[NbcregWarning]) -> list[list[str]]:
    return [[type(warning).__name__, str(warning)] for warning in found]


def _restore_warnings(described: list[list[str]]) -> list[NbcregWarning]:
    kinds = {kind.__name__: kind for kind in NbcregWarning.__subclasses__()}
    return [kinds[kind](message) for kind, message in described]


def describe_model(dataset: Dataset, problem: Problem) -> Document:
    described: Document = {
        "kind": "linear",
        "dataset": _fields(dataset, Dataset),
        "response": _fields(dataset.response),
        "notes": _describe_warnings(dataset.notes),
        "design": _fields(problem.design),
        "unpenalized": problem.unpenalized,
    }
    if isinstance(dataset, FormulaDataset):
        described["layout"] = _fields(dataset.layout) | {
            "factors": [_fields(factor) for factor in dataset.layout.factors],
            "blocks": [_fields(block) for block in dataset.layout.blocks],
            "namespace": dataset.layout.namespace.describe(),
        }
    if isinstance(likelihood := problem.likelihood, Composite):
        cuts = [likelihood.thresholds, likelihood.threshold_weights, likelihood.optimal]
        described |= {"kind": "boxcox", "thresholds": cuts}
    return described


def describe_fit(problem: Problem, reported: Estimate, remarks: list[NbcregWarning]) -> Document:
    path = None
    if reported.path is not None:
        distinct = {id(fit): fit for fit in reported.path.fits}
        slot = {key: i for i, key in enumerate(distinct)}
        path = _fields(reported.path) | {
            "fits": [_fields(fit) for fit in distinct.values()],
            "order": [slot[id(fit)] for fit in reported.path.fits],
        }
    return {
        "options": _fields(problem.options)
        | {"scale": getattr(problem.likelihood, "variance", None)},
        "threshold_weights": getattr(problem.likelihood, "threshold_weights", np.ones(1)),
        "fit": _fields(reported.fit),
        "screened": _fields(reported.screened),
        "aliased": reported.aliased,
        "path": path,
        "remarks": _describe_warnings(remarks),
    }


def restore_model(described: Document) -> tuple[Dataset, Problem]:
    dataset = _restore_dataset(described)
    design = Design(
        dataset.matrix, **described["design"], counts=dataset.per_row.get("freq_weights")
    )
    y = dataset.response.values
    likelihood: Likelihood
    if described["kind"] == "linear":
        likelihood = LeastSquares.of(y, design.weights)
    else:
        cuts = described["thresholds"]
        likelihood = Composite(threshold_levels(y, cuts[0]) * 1.0, *cuts)
    problem = make_problem(dataset, design, described["unpenalized"], likelihood)
    _check_bounds(problem, problem.options, [])
    return dataset, problem


def _restore_dataset(described: Document) -> Dataset:
    parts = described["dataset"] | {
        "response": Response(**described["response"]),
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
    problem: Problem, described: Document
) -> tuple[Problem, Estimate, list[NbcregWarning]]:
    path = described["path"]
    if path is not None:
        fits = [Fit(**fit) for fit in path.pop("fits")]
        path = Path(fits=[fits[i] for i in path.pop("order")], **path)
    own = {
        "variance": described["options"].pop("scale"),
        "threshold_weights": described["threshold_weights"],
    }
    likelihood: Any = problem.likelihood
    own = {key: value for key, value in own.items() if hasattr(likelihood, key)}
    problem = replace(problem, likelihood=replace(likelihood, **own))
    options = FitOptions(**described["options"])
    fit, screened = Fit(**described["fit"]), Fit(**described["screened"])
    _check_bounds(problem, options, [fit, screened, *(path.fits if path else [])])
    reported = Estimate(fit, screened, path, described["aliased"])
    return with_options(problem, options), reported, _restore_warnings(described["remarks"])


def _check_bounds(problem: Problem, options: FitOptions, fits: list[Fit]) -> None:
    """The kernels trust their indices, so a file must not be able to point outside the design."""
    design, cutpoints = problem.design, problem.null_cutpoints
    n, p = design.matrix.shape
    by_row = [problem.likelihood.level, problem.weights, problem.offset, options.groups]
    columns = np.concatenate([problem.unpenalized, *(fit.columns for fit in fits)])
    if not (
        all(values is None or values.shape == (n,) for values in by_row)
        and all(values.shape == (p,) for values in (design.center, design.scale, design.original))
        and ((columns >= 0) & (columns < p)).all()
        and (options.groups is None or options.groups.min() >= 0)
        and len(getattr(problem.likelihood, "threshold_weights", cutpoints)) == len(cutpoints) > 0
        and all(len(set(fit.columns.tolist())) == len(fit.columns) for fit in fits)
        and len(set(problem.unpenalized.tolist())) == len(problem.unpenalized)
        and all(fit.slopes.shape == fit.columns.shape for fit in fits)
        and all(fit.cutpoints.shape == cutpoints.shape for fit in fits)
    ):
        raise ValueError("The file is damaged: its arrays do not fit together. Save it again.")
