"""From a saved file to the classes that registered for its kind."""

from typing import Any

from .fitting.fitted import Fitted
from .storage.archive import read_archive
from .storage.outdated import warn_if_outdated
from .storage.registry import restore_result
from .summaries.kept_numbers import restore_numbers

_MODELS: dict[str, Any] = {}


class Saved:
    """A model that names its `kind` in its class statement is the one that `load` makes of it."""

    def __init_subclass__(cls, kind: str | None = None, **others: Any) -> None:
        super().__init_subclass__(**others)
        if kind is not None:
            _MODELS[kind] = cls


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
    object
        What was saved: a fit, or an effect, a test, a prediction or another result.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, or of a newer format.

    Warns
    -----
    InferenceWarning
        If a release after the one that saved the file corrected results of its kind and design.
    """
    document = read_archive(fname)
    try:
        return _restored(document)
    except (KeyError, IndexError, TypeError, AttributeError, AssertionError) as error:
        raise ValueError(
            f"The file is damaged: a part is missing or unknown ({error!r}). Save it again."
        ) from error


def _restored(document: dict[str, Any]) -> Any:
    """Build the result, the model or the fit that a document describes."""
    if "kind" in document:
        return restore_result(document)
    state = Fitted.class_for(kind := document["model"]["kind"])
    model = object.__new__(_MODELS[state.model_kind or kind])
    dataset, problem = state.restore_model(document["model"])
    model._attach(dataset, problem)
    if unknown := set(document) - {"model", "results", "numbers", "release"}:
        raise KeyError(*unknown)
    if "results" not in document:
        return model
    fitted = state.restore(dataset, problem, document["results"])
    if document["numbers"] is not None:
        restore_numbers(fitted, document["numbers"])
    results = model._results_class(model, fitted)
    warn_if_outdated(results, document["release"])
    return results


# Pickles hold a saved file and name this function, so they name it by its public address.
load.__module__ = "nbcreg"
