"""Checking that a file's document has all of its parts.

From format 5 on, a file holds a digest of its document, which any missing or altered part changes.
Older files have no digest, so their keys are compared with those that their format always had.
"""

import hashlib
import json
from typing import Any

from .migrations import Document

_TABLE = "response nobs cov_type n_clusters absorbed settings notes grids estimates keys"
_EFFECTS = (
    f"{_TABLE} inverted_tests bounds overlap first_stage least_squares propensity assignment "
    "balance influence bias_scales"
)
_FIT = "columns slopes cutpoints loss status lam spread effects"

# For each part of a document, its keys in format 4. Only the parts are listed in which a key has a
# default on loading, for the sake of an earlier format. Any other missing key raises by itself.
_KEYS_OF_FORMAT_4 = {
    "model": "spread absorbed",
    "model.dataset": "matrix names rows source_index labelled n_missing per_row offset_name terms",
    "model.response": "name values labels",
    "model.design": "weights center scale original",
    "model.layout": "formula direct direct_at training counts",
    "model.absorbed": "names variables levels codes singletons uninformative still",
    "results": "shrinkage expansion",
    "results.options": "penalty procedure criterion grid cov_type groups solver maxiter folds seed "
    "select bias_correction maxlags use_correction use_t controls periods simulated_bias",
    "results.fit": _FIT,
    "results.screened": _FIT,
    "treatment effect": _EFFECTS,
    "treatment effect.estimates": "rows",
    "event study": "inverted_tests bounds",
    "event study.estimates": "rows",
    "event study.average": _EFFECTS,
    "marginal effects": "inverted_tests bounds",
    "marginal effects.estimates": "rows",
    "effect contrast.estimates": "rows",
}
# The keys that format 4 added to those of format 3.
_ADDED_IN_FORMAT_4 = {"simulated_bias"}


def digest(content: Any) -> str:
    """Return the SHA-256 digest of an encoded document, whatever its file's white space."""
    return hashlib.sha256(json.dumps(content, allow_nan=False).encode()).hexdigest()


def require_old_keys(document: Document, version: int) -> None:
    """Raise ValueError if a document of format 3 or 4 lacks a key that its format always had."""
    parts = {document["kind"]: document["result"]} if "kind" in document else document
    for path, keys in _KEYS_OF_FORMAT_4.items():
        part: Any = parts
        for name in path.split("."):
            part = part and part.get(name)
        missing = set(keys.split()) - set(part or keys.split())
        if missing := missing if version == 4 else missing - _ADDED_IN_FORMAT_4:
            raise ValueError(f"{path} lacks {', '.join(sorted(missing))}")
