"""Documents of earlier formats, converted to the present one."""

from typing import Any

import numpy as np
import pandas as pd

Document = dict[str, Any]


def migrate(document: Document, version: int) -> Document:
    """Convert a document of format `version`. Format 4 only adds to format 3, so it has no step."""
    for step in (_from_format_1, _from_format_2)[version - 1 :]:
        document = step(document)
    return document


def _from_format_1(document: Document) -> Document:
    """It knew two likelihoods and the probit. Fields that it lacks have their defaults."""
    model, results = document["model"], document.get("results")
    if model["kind"] == "linear":
        model["likelihood"] = {"name": "least squares"}
    else:
        cuts = zip(
            ("thresholds", "threshold_weights", "optimal"), model.pop("thresholds"), strict=True
        )
        model["likelihood"] = {"name": "composite", "link": "probit", **dict(cuts)}
    for factor in model.get("layout", {}).get("factors", []):
        factor["on_floats"] = True
    if results is not None:
        variance, weights = results["options"].pop("scale"), results.pop("threshold_weights")
        own = (
            {"variance": variance} if model["kind"] == "linear" else {"threshold_weights": weights}
        )
        results["likelihood"] = model["likelihood"] | own
    return document


def _from_format_2(document: Document) -> Document:
    """It only counted the rows that never change, and held every fit of the path in full."""
    model, results = document["model"], document.get("results")
    if absorbed := model.get("absorbed"):
        counts = model["dataset"]["per_row"].get("freq_weights")
        share = absorbed["uninformative"] / (
            len(absorbed["codes"]) if counts is None else counts.sum()
        )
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
