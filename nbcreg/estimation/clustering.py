"""How much clusters inflate the variance of a column's score, which selection must allow for.

It is Moulton's factor: 1 + (a - 1)(b - 1) / (m - 1) for the product of two variables whose own
means have design effects a and b, in clusters of size m.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._typing import Array
from .design import Design


@dataclass(frozen=True, eq=False)
class Clustering:
    """`column_effects` are the design effects of the columns' means; `size` is m.

    `summing` takes each cluster's weighted sum of a variable.
    """

    column_effects: Array
    size: float
    summing: sparse.csr_matrix
    weights: Array
    effective_nobs: float

    @classmethod
    def of(cls, design: Design, groups: Array, effective_nobs: float) -> "Clustering":
        n, p = design.matrix.shape
        summing = sparse.csr_matrix((design.weights, (groups, np.arange(n))))
        effects = np.concatenate(
            [
                ((summing @ design.standardized(columns)) ** 2).sum(axis=0)
                for columns in np.array_split(np.arange(p), min(p, 1 + n * p // 2_000_000))
            ]
        )
        size = (np.bincount(groups, design.weights) ** 2).sum()
        return cls(
            effects * effective_nobs,
            float(size * effective_nobs),
            summing,
            design.weights,
            effective_nobs,
        )

    def inflation(self, effect: float) -> Array:
        """Return the factor for each column's product with a variable of this design effect."""
        excess = np.maximum(self.column_effects - 1, 0) * max(effect - 1, 0)
        return 1 + excess / max(self.size - 1, 1e-9)

    def fitting_factor(self, columns: Array, directions: list[Array]) -> float:
        """Allow for the degrees of freedom that `columns` take from the clusters.

        A column takes one if it is constant within clusters, and none if they tell nothing of it.
        That matters only as far as the tested `directions`, by row, vary between clusters too.
        """
        clusters = self.summing.shape[0]
        excess = np.maximum(self.column_effects[columns] - 1, 0).sum()
        taken = min(excess / max(self.size - 1, 1), clusters / 2)
        effects = [((self.summing @ u) ** 2).sum() / (self.weights @ u**2) for u in directions]
        between = 1 - 1 / max(self.effective_nobs * float(np.mean(effects)), 1)
        return float(1 + between * taken / (clusters - taken))
