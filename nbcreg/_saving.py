"""Models and results as plain data. The keys here are the file format: see docs/saving.md.

To change one, raise `archive.FORMAT_VERSION` and convert older documents as they are read.
"""

import io
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from . import _warnings
from ._base_results import FittedResults
from .data.archive import read_archive, write_archive
from .data.dataset import Dataset, Response
from .data.factors import Factor
from .data.layout import Block, Layout
from .data.namespace import Namespace
from .estimation.design import Design
from .estimation.options import FitOptions
from .estimation.path import Path
from .estimation.problem import Fit
from .inference.procedures import Estimate
from .linear import PartialPenalizedOLS, PartialPenalizedOLSResults
from .model import NonparametricBoxCox
from .results import NonparametricBoxCoxResults

_CLASSES: dict[str, tuple[Any, Any]] = {
    "boxcox": (NonparametricBoxCox, NonparametricBoxCoxResults),
    "linear": (PartialPenalizedOLS, PartialPenalizedOLSResults),
}
_KEYS = {
    Response: "name values labels",
    Factor: "label code variables width levels absent reference",
    Block: "factors contrasts start",
    Layout: "formula direct direct_at training",
    Dataset: "matrix names rows source_index labelled n_missing per_row offset_name terms",
    Design: "weights center scale original",
    FitOptions: "penalty procedure criterion grid cov_type groups solver maxiter folds seed scale",
    Fit: "columns slopes cutpoints loss status lam",
    Path: "lams criterion chosen",
}


def save(results: FittedResults, target: Any) -> None:
    write_archive(_describe(results), target)


def load(fname: Any) -> Any:
    """Load results that ``save`` wrote, with this or any earlier release.

    Loading runs no code from the file. Predicting from new data, and ``get_margeff``, run its
    formula, which is code: do that only with a file that you trust.

    Parameters
    ----------
    fname : path or binary file
        The file.

    Returns
    -------
    NonparametricBoxCoxResults or PartialPenalizedOLSResults

    Raises
    ------
    ValueError
        If the file is truncated, damaged, or of a newer format.
    """
    document = read_archive(fname)
    model = _restore_model(document["model"])
    if "results" not in document:
        return model
    return _restore_results(model, _CLASSES[document["model"]["kind"]][1], document["results"])


def reduce(value: Any) -> tuple[Any, ...]:
    """Pickles hold a saved file, so that they too outlast changes to the classes."""
    buffer = io.BytesIO()
    write_archive(_describe(value), buffer)
    return load, (buffer.getvalue(),)


# Pickles name this function, so they name it by its public address.
load.__module__ = "nbcreg"


def _fields(value: Any) -> dict[str, Any]:
    return {key: getattr(value, key) for key in _KEYS[type(value)].split()}


def _describe_warnings(found: list[_warnings.NbcregWarning]) -> list[list[str]]:
    return [[type(warning).__name__, str(warning)] for warning in found]


def _restore_warnings(described: list[list[str]]) -> list[_warnings.NbcregWarning]:
    kinds = {kind.__name__: kind for kind in _warnings.NbcregWarning.__subclasses__()}
    return [kinds[kind](message) for kind, message in described]


def _describe(value: Any) -> dict[str, Any]:
    if not isinstance(value, FittedResults):
        return {"model": _describe_model(value)}
    reported, path = value._reported, None
    if reported.path is not None:
        distinct = {id(fit): fit for fit in reported.path.fits}
        slot = {key: i for i, key in enumerate(distinct)}
        path = _fields(reported.path) | {
            "fits": [_fields(fit) for fit in distinct.values()],
            "order": [slot[id(fit)] for fit in reported.path.fits],
        }
    results = {
        "options": _fields(value._options),
        "threshold_weights": value._problem.threshold_weights,
        "fit": _fields(reported.fit),
        "screened": _fields(reported.screened),
        "aliased": reported.aliased,
        "path": path,
        "remarks": _describe_warnings(value._remarks),
    }
    return {"model": _describe_model(value.model), "results": results}


def _describe_model(model: Any) -> dict[str, Any]:
    dataset, layout = model._dataset, model._dataset.layout
    described = {
        "kind": "linear" if isinstance(model, PartialPenalizedOLS) else "boxcox",
        "dataset": _fields(dataset),
        "response": _fields(dataset.response),
        "notes": _describe_warnings(dataset.notes),
        "design": _fields(model._design),
        "unpenalized": model._unpenalized,
    }
    if layout is not None:
        described["layout"] = _fields(layout) | {
            "factors": [_fields(factor) for factor in layout.factors],
            "blocks": [_fields(block) for block in layout.blocks],
            "namespace": layout.namespace.describe(),
        }
    if described["kind"] == "boxcox":
        described["thresholds"] = [model.thresholds, model.threshold_weights, model._optimal]
    return described


def _restore_model(described: dict[str, Any]) -> Any:
    dataset = Dataset(
        response=Response(**described["response"]),
        notes=_restore_warnings(described["notes"]),
        **described["dataset"],
    )
    dataset.matrix = np.asfortranarray(dataset.matrix)
    if dataset.labelled:
        dataset.source = pd.DataFrame(index=dataset.source_index)  # For checking a Series' index.
    if layout := described.get("layout"):
        layout["factors"] = [Factor(**factor) for factor in layout["factors"]]
        layout["blocks"] = [Block(**block) for block in layout["blocks"]]
        layout["namespace"] = Namespace(described=layout["namespace"])
        dataset.layout = Layout(**layout)
    model_class = _CLASSES[described["kind"]][0]
    model = model_class.__new__(model_class)
    model._attach(dataset, Design(dataset.matrix, **described["design"]), described["unpenalized"])
    if "thresholds" in described:
        model.thresholds, model.threshold_weights, model._optimal = described["thresholds"]
    return model


def _restore_results(model: Any, results_class: Any, described: dict[str, Any]) -> Any:
    path = described["path"]
    if path is not None:
        fits = [Fit(**fit) for fit in path.pop("fits")]
        path = Path(fits=[fits[i] for i in path.pop("order")], **path)
    problem = replace(model._problem, threshold_weights=described["threshold_weights"])
    options = FitOptions(**described["options"])
    fit, screened = Fit(**described["fit"]), Fit(**described["screened"])
    # The kernels trust their indices, so a file must not be able to point outside the design.
    _check_bounds(problem, options, [fit, screened, *(path.fits if path else [])])
    problem = problem.for_fit(options)
    reported = Estimate(fit, screened, path, described["aliased"])
    return results_class(model, problem, options, reported, _restore_warnings(described["remarks"]))


def _check_bounds(problem: Any, options: FitOptions, fits: list[Fit]) -> None:
    design = problem.design
    n, p = design.matrix.shape
    by_row = [problem.level, problem.weights, problem.offset, options.groups]
    columns = np.concatenate([problem.unpenalized, *(fit.columns for fit in fits)])
    if not (
        all(values is None or values.shape == (n,) for values in by_row)
        and all(values.shape == (p,) for values in (design.center, design.scale, design.original))
        and ((columns >= 0) & (columns < p)).all()
        and (options.groups is None or options.groups.min() >= 0)
        and len(problem.threshold_weights) > 0
        and all(len(set(fit.columns.tolist())) == len(fit.columns) for fit in fits)
        and len(set(problem.unpenalized.tolist())) == len(problem.unpenalized)
        and all(fit.slopes.shape == fit.columns.shape for fit in fits)
        and all(fit.cutpoints.shape == problem.threshold_weights.shape for fit in fits)
    ):
        raise ValueError("The file is damaged: its arrays do not fit together. Save it again.")
