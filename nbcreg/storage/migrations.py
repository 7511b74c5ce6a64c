"""Converting documents of earlier file formats to the current one."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Document = dict[str, Any]


def migrate(document: Document, version: int) -> Document:
    """Convert a document of format `version` to the current format, one version at a time.

    Format 4 only adds keys to format 3, so it needs no step.
    """
    # Files name their release from format 5 on. Before it, release 0.n.0 wrote format n.
    document.setdefault("release", f"0.{version}.0")
    for last, step in ((1, _from_format_1), (2, _from_format_2), (4, _from_format_4)):
        if version <= last:
            document = step(document)
    return document


def _from_format_1(document: Document) -> Document:
    """Convert format 1 to format 2, in place.

    Format 1 had no "likelihood" entry, since a model was either least squares or the composite
    probit likelihood. It also evaluated a formula's code on floats. Other fields that it lacks
    take their defaults on loading.
    """
    model = document["model"]
    results = document.get("results")
    is_linear = model["kind"] == "linear"
    if is_linear:
        model["likelihood"] = {"name": "least squares"}
    else:
        keys = ("thresholds", "threshold_weights", "optimal")
        settings = dict(zip(keys, model.pop("thresholds"), strict=True))
        model["likelihood"] = {"name": "composite", "link": "probit", **settings}
    for factor in model.get("layout", {}).get("factors", []):
        factor["on_floats"] = True
    if results is not None:
        variance = results["options"].pop("scale")
        weights = results.pop("threshold_weights")
        fit_settings = {"variance": variance} if is_linear else {"threshold_weights": weights}
        results["likelihood"] = model["likelihood"] | fit_settings
    return document


def _from_format_2(document: Document) -> Document:
    """Convert format 2 to format 3, in place.

    Format 2 saved only the number of rows in groups with no variation in the outcome. They become
    one row of unknown values that has their total weight. It also saved every fit of the
    regularization path in full.
    """
    model = document["model"]
    results = document.get("results")
    if absorbed := model.get("absorbed"):
        counts = model["dataset"]["per_row"].get("freq_weights")
        n_fitted = len(absorbed["codes"]) if counts is None else counts.sum()
        share = absorbed["uninformative"] / n_fitted
        unknown = {"response": np.array([np.nan]), "variables": pd.DataFrame(index=range(1))}
        absorbed["still"] = {"weights": np.array([share]), **unknown} if share else None
    if path := results and results["path"]:
        fits = path.pop("fits")
        path |= {
            "best": fits[path["order"][path["chosen"]]],
            "sizes": np.array([len(fit["columns"]) for fit in fits]),
            "columns": np.concatenate([fit["columns"] for fit in fits]),
            "slopes": np.concatenate([fit["slopes"] for fit in fits]),
            "losses": np.array([fit["loss"] for fit in fits]),
            "statuses": np.array([fit["status"] for fit in fits]),
        }
    return document


def _from_format_4(document: Document) -> Document:
    """Convert format 4 to format 5, in place, by the steps for its kind of document."""
    if "kind" in document:
        for step in _RESULT_STEPS_TO_5.get(document["kind"], []):
            step(document["result"])
        if document["kind"] == "event study":  # Its average is a treatment effect.
            _from_format_4({"kind": "treatment effect", "result": document["result"]["average"]})
    else:
        for step in _MODEL_STEPS_TO_5:
            step(document)
    return document


def _without_numbers(document: Document) -> None:
    """Format 4 held none of the numbers that a fit or a test reported, so they are computed."""
    document["numbers"] = None


def _with_table_of_effects(sensitivity: Document) -> None:
    """Format 4 held only the variances and degrees of freedom of a sensitivity's effects."""
    labels, df = sensitivity.pop("labels"), sensitivity.pop("df").tolist()
    estimates = {
        "values": sensitivity["scales"]["effects"],
        "covariance": np.diag(sensitivity.pop("variances")),
        "df": df,
        "clusters": [np.inf] * len(df),
        "hotelling": [True] * len(df),
    }
    table = dict.fromkeys(["response", "nobs", "cov_type", "n_clusters", "absorbed", "settings"])
    keys = [{"term": label, "within": []} for label in labels]
    sensitivity["effects"] = table | {
        "notes": [],
        "grids": [],
        "estimates": estimates,
        "keys": keys,
    }


def _with_rows_known_by_label(effect: Document) -> None:
    """Format 4 knew the rows behind an effect by their labels alone."""
    if influence := effect.get("influence"):
        no_columns: Document = {"hashes": {}, "unreliable": [], "cluster_names": []}
        influence["identity"] = {"index": influence.pop("index"), **no_columns}


def _with_design(effect: Document) -> None:
    """Format 4 named an effect's design only in its notes, and did not state its estimand."""
    notes = " ".join(effect["notes"])
    phrases = {"overlap": "Identified by overlap", "additive": "Identified by an additive model"}
    designs = [design for design, phrase in phrases.items() if phrase in notes]
    effect["design"] = designs[0] if len(designs) == 1 else None
    effect["estimand"] = None


def _with_outdated_bias_scales(effect: Document) -> None:
    """Mark the parts of a sensitivity bound whose sampling error format 4 had wrong."""
    if scales := effect.get("bias_scales"):
        scales["is_outdated"] = True


def _without_influence(study: Document) -> None:
    """Format 4 kept the rows' influence on an event study's average, and not on its periods."""
    study["influence"] = None


def _with_units_counted(prediction: Document) -> None:
    """Format 4 took the table's rows for conformal units, and did not mark new rows."""
    prediction["are_new"] = True
    if (intervals := prediction["intervals"])["kind"] == "conformal":
        n_rows = 1 / sum(weights @ weights for weights in intervals["weights"])
        intervals |= {"n_units": n_rows, "units": "rows"}


# Each step changes the document of a model, which has "model", and "results" if it is fitted.
_MODEL_STEPS_TO_5: list[Callable[[Document], None]] = [_without_numbers]

# By the kind of result. Each step changes what its class's `_from_document` is then given.
_RESULT_STEPS_TO_5: dict[str, list[Callable[[Document], None]]] = {
    "hypothesis test": [_without_numbers],
    "treatment effect": [_with_rows_known_by_label, _with_outdated_bias_scales, _with_design],
    "event study": [_without_influence],
    "prediction": [_with_units_counted],
    "sensitivity": [_with_table_of_effects],
}
