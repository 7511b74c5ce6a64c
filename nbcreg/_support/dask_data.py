"""How to tell Dask's collections, and the one message for what they cannot do."""

from typing import Any


def is_dask(value: Any) -> bool:
    """Return whether `value` is a Dask frame, series or array, without importing Dask."""
    return hasattr(type(value), "__dask_graph__") and hasattr(value, "to_delayed")


def refusal(option: str, remedy: str = "") -> ValueError:
    """Return the error for an `option` that needs the rows in memory, with any other remedy."""
    return ValueError(
        f"{option} is not available for Dask data. {f'{remedy}, or fit' if remedy else 'Fit'} a "
        "sample in memory, such as data.sample(frac=0.01).compute()."
    )
