"""What the data can say of overlap: the propensity scores in each arm, and their weights."""

import numpy as np
import pandas as pd

from ..._support.warnings import InferenceWarning, NbcregWarning
from ...covariance.few_rows import kish_rows
from .doubly_robust import DoublyRobust

# Overlap is poor if this share of the target rows has almost no like in an arm.
_POOR_OVERLAP = 0.02
# An arm with fewer effective rows draws a warning, since its mean and that mean's variance then
# rest on a handful of outcomes. The value is a rule of thumb.
_FEW_EFFECTIVE_ROWS = 10

# The names that release 0.3.0 gave to three columns, which remain in `TreatmentEffect.overlap`.
EARLIER_NAMES = {
    "least chance": "min. propensity",
    "most chance": "max. propensity",
    "capped": "share of weights capped",
}


def overlap_table(estimator: DoublyRobust) -> pd.DataFrame:
    """Return diagnostics of the inverse-propensity weights, with one row for each arm.

    The columns are the arm's number of rows, Kish's effective number (Σw)² / Σw² under its weights
    w, the range of P(arm | x) over the rows of all arms, and the share of the target rows at whose
    covariates the arm's weight is capped. The target rows are those over which the effect is
    averaged: all rows, or the treated for the ATT.

    Arm 0, the reference, is compared with every other arm, and for the ATT its weights differ
    between those comparisons. It gets the fewest effective rows and the largest share among them.
    """
    sample = estimator.sample
    assigned = sample.assigned
    assert assigned.levels is not None
    propensity = estimator.propensity
    rows = {}
    for arm, level in enumerate(assigned.levels):
        effective_rows, capped_shares = [], []
        for treated in [arm] if arm else range(1, len(assigned.levels)):
            target = estimator.target_arm(treated)
            in_target = True if target is None else assigned.arms == target
            is_capped = propensity.is_capped(arm, target)
            capped_shares.append(
                np.average(is_capped, weights=sample.problem.rows.weights * in_target)
            )
            weights = estimator.arm_weights(arm, treated)
            effective_rows.append(kish_rows(weights, sample.problem.rows.counts))
        rows[f"{assigned.name} = {level}"] = {
            "rows": int(sample.counts @ (assigned.arms == arm)),
            "effective": round(min(effective_rows)),
            "min. propensity": propensity.scores[arm].min(),
            "max. propensity": propensity.scores[arm].max(),
            "share of weights capped": max(capped_shares),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def with_earlier_names(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each renamed column under both names, the earlier ones in place."""
    earlier = table.rename(columns={name: old for old, name in EARLIER_NAMES.items()})
    return earlier.assign(**{name: earlier[old] for old, name in EARLIER_NAMES.items()})


def overlap_warnings(table: pd.DataFrame, remedies: list[str]) -> list[NbcregWarning]:
    """Warn if many inverse-propensity weights are capped, or an arm has few effective rows.

    `table` is from `overlap_table`, with a row for each arm. `remedies` are the options to suggest
    for poor overlap, such as "trim=0.1".
    """
    warnings: list[NbcregWarning] = []
    capped = table["share of weights capped"]
    if capped.max() > _POOR_OVERLAP:
        warnings.append(
            InferenceWarning(
                f"Overlap is poor: {capped.max():.0%} of the rows that the effect is on have "
                f"almost no chance of {capped.idxmax()}. Their weights are capped, and their "
                f"outcomes there are extrapolated. Try {' or '.join(remedies)}."
            )
        )
    if table.effective.min() < _FEW_EFFECTIVE_ROWS:
        warnings.append(
            InferenceWarning(
                f"The arm {table.effective.idxmin()} has only {table.effective.min()} effective "
                "rows. The interval then holds only if that arm's errors are like the others'. "
                "Merge arms, or add rows."
            )
        )
    return warnings
