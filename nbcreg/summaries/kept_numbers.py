"""The numbers that a fit reports, saved with it so that no later release changes them.

Standard errors and p-values are computed from the rows, and a later release may compute them in
another way. A loaded fit therefore shows the saved ones. A new call on it, such as a test, is
computed by the release that is installed.
"""

from ..covariance.estimates import Estimates
from ..fitting.fitted import Fitted
from ..storage.migrations import Document
from .named_terms import DroppedRows, dropped_rows, keep_dropped_rows


def describe_numbers(fitted: Fitted) -> Document:
    """Return the estimates with their covariance, and the summary's rows for dropped terms."""
    return {
        "estimates": fitted.estimates.to_document(),
        "df_resid": fitted.residual_df,
        "dropped": vars(dropped_rows(fitted)),
    }


def restore_numbers(fitted: Fitted, described: Document) -> None:
    """Make a loaded fit report the numbers of `describe_numbers`, and not compute them again."""
    # Both are cached properties, so a value that is already there is not computed.
    vars(fitted)["estimates"] = Estimates.from_document(described["estimates"])
    vars(fitted)["residual_df"] = described["df_resid"]
    keep_dropped_rows(fitted, DroppedRows(**described["dropped"]))
