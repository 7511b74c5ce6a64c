"""DoubleML's estimators, with untuned learners on one thread."""

from typing import Any

import numpy as np
import pandas as pd

from shared.populations import QUANTILES

DOUBLE_ML = ["DoubleML", "lightgbm"]
_SMALL_TREES = {"verbose": -1, "n_jobs": 1, "max_depth": 3, "learning_rate": 0.05}


def partially_linear(y: np.ndarray, x: np.ndarray, learner: str) -> Any:
    """Fit the partially linear model for the first column, with DoubleML's five folds."""
    from doubleml import DoubleMLData, DoubleMLPLR
    from lightgbm import LGBMRegressor
    from sklearn.ensemble import RandomForestRegressor

    np.random.seed(0)  # DoubleML deals its folds with the global generator.
    made = RandomForestRegressor() if learner == "forest" else LGBMRegressor(n_jobs=1, verbose=-1)
    return DoubleMLPLR(DoubleMLData.from_arrays(x[:, 1:], y, x[:, 0]), made, made).fit()


def doubly_robust_limits(frame: pd.DataFrame, quantiles: bool) -> np.ndarray:
    """Return the 95% limits of d's effect on the mean of y, or on its quantiles, by LightGBM."""
    import doubleml
    from lightgbm import LGBMClassifier, LGBMRegressor

    np.random.seed(0)
    data, classifier = doubleml.DoubleMLData(frame, "y", "d"), LGBMClassifier(**_SMALL_TREES)
    if quantiles:
        model = doubleml.DoubleMLQTE(data, classifier, classifier, quantiles=QUANTILES)
    else:
        model = doubleml.DoubleMLIRM(data, LGBMRegressor(**_SMALL_TREES), classifier)
    return model.fit().confint().to_numpy()
