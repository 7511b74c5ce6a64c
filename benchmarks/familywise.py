"""Romano and Wolf's adjustment beside Holm's, when the estimates are correlated."""

import numpy as np
from common import percents, repeat, run_parts, show

from nbcreg import NonparametricBoxCox


def _outcomes(rng: np.random.Generator, correlation: float) -> list[float]:
    """Of ten columns, the first three have a slope. Their estimates share one correlation."""
    covariance = np.linalg.inv(correlation + (1 - correlation) * np.eye(10))
    x = rng.multivariate_normal(np.zeros(10), covariance, 400)
    y = np.exp(0.14 * x[:, :3].sum(axis=1) + rng.standard_normal(400))
    results = NonparametricBoxCox(y, x).fit(penalty=None)
    tables = [results.test_each(adjust=adjust) for adjust in ("holm", "romano-wolf")]
    rejected = [table.pvalue_adj.to_numpy() < 0.05 for table in tables]
    return [own[3:].any() for own in rejected] + [own[:3].mean() for own in rejected]


def familywise() -> None:
    outcomes = {correlation: repeat(_outcomes, 1000, correlation) for correlation in (0, 0.8)}
    rows = [
        {"correlation": k, "familywise error": percents(own[:, :2]), "power": percents(own[:, 2:])}
        for k, own in outcomes.items()
    ]
    show("Holm / Romano-Wolf", rows)


if __name__ == "__main__":
    run_parts(familywise)
