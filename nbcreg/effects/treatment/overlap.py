"""What the data can say of a treatment effect's assumptions: overlap, and who carries it."""

import numpy as np
import pandas as pd

from ..._support.tolerances import ROUNDING
from ..._support.typing import Array
from ..._support.warnings import NbcregWarning
from ...estimation.design import Design
from ..adjustment import Scored
from . import treatment_messages
from .assignment import Assignment
from .augmented import Arms, effective_rows
from .study import Study, side_by_side

# Overlap is poor if this share of the rows has almost no like in an arm.
_POOR_OVERLAP = 0.02
# An arm, or a variance, that rests on fewer effective rows is warned of. The normal interval
# then covers about 90% or less, as it would for a t law on so few degrees of freedom.
_FEW_ROWS = 5


def varies_enough(study: Study, columns: Array) -> bool:
    """Whether the controls and any absorbed effects leave each direction of these columns."""
    weights, absorption = study.problem.weights, study.problem.design.absorption
    x = np.asfortranarray(side_by_side([study.controls, columns - weights @ columns]))
    k, deviations = study.controls.shape[1], np.sqrt(weights @ x**2)
    x /= np.where(deviations > 0, deviations, 1)
    x -= weights @ x
    before = np.linalg.matrix_rank((x[:, k:].T * weights) @ x[:, k:], ROUNDING)
    if absorption is not None:
        absorption.demean(x, weights)
    gram = (x.T * weights) @ x
    controls = np.linalg.matrix_rank(gram[:k, :k], ROUNDING) if k else 0
    return bool(0 < before == np.linalg.matrix_rank(gram, ROUNDING) - controls)


def overlap_table(arms: Arms, assigned: Assignment) -> pd.DataFrame:
    """For the reference, the figures are the worst among its comparisons."""
    assert assigned.levels is not None
    counts, count, rows = arms.study.problem.design.counts, len(assigned.levels), {}
    for arm, level in enumerate(assigned.levels):
        chances, comparisons = (
            arms.propensity.chances[arm, arms.comparable],
            [arm] if arm else range(1, count),
        )
        inside = arms.comparable & (arms.arms == arm)
        thin = [
            np.average(arms.propensity.thin(arm, arms.target_arm(k)), weights=arms.covered(k))
            for k in comparisons
        ]
        rows[f"{assigned.name} = {level}"] = {
            "rows": int(inside.sum() if counts is None else counts @ inside),
            "effective": round(
                min(effective_rows(arms.weights(arm, k), counts) for k in comparisons)
            ),
            "least chance": chances.min(),
            "most chance": chances.max(),
            "capped": max(thin),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def overlap_concerns(arms: Arms, table: pd.DataFrame, name: str) -> list[NbcregWarning]:
    found: list[NbcregWarning] = []
    if lost := int((~arms.comparable).sum()):
        found.append(treatment_messages.incomparable(name, lost))
    if table.capped.max() > _POOR_OVERLAP:
        found.append(treatment_messages.poor_overlap(table.capped.idxmax(), table.capped.max()))
    if table.effective.min() < 2 * _FEW_ROWS:
        found.append(treatment_messages.thin_arm(table.effective.idxmin(), table.effective.min()))
    return found


def carried_by_few(labels: list[str], effects: list[Scored], design: Design) -> list[NbcregWarning]:
    counts, few = design.counts, {}
    for label, effect in zip(labels, effects, strict=True):
        if largest := np.abs(effect.scores).max():
            squares = (effect.scores / largest) ** 2 / (1 if counts is None else counts)
            few[label] = effective_rows(squares, counts)
    few = {label: rows for label, rows in few.items() if rows < min(_FEW_ROWS, design.nobs / 10)}
    return [treatment_messages.carried_by_few(list(few), min(few.values()))] if few else []
