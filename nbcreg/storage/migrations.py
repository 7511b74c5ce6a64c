"""Documents of earlier formats, converted to the present one."""

from typing import Any

Document = dict[str, Any]


def migrate(document: Document, version: int) -> Document:
    return _from_format_1(document) if version == 1 else document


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
