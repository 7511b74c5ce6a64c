"""The non-parametric Box-Cox model as a scikit-learn regressor.

This module needs scikit-learn, which ``import nbcreg`` does not.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._support.checks import check_choice
from ._support.typing import Array
from ._support.warnings import DataWarning
from .model import NonparametricBoxCox

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "nbcreg.sklearn needs scikit-learn 1.6 or later: install it, or nbcreg's extra 'sklearn'."
    ) from error

__all__ = ["BoxCoxRegressor"]


class BoxCoxRegressor(RegressorMixin, BaseEstimator):
    """A sparse linear model for g(y), with the increasing transformation g estimated too.

    Parameters
    ----------
    penalty : {"scad", "mcp", "lasso"} or None, default "scad"
        The penalty that selects the features. The selected ones are refitted without it.
    criterion : {"calibrated", "gic", "bic", "cv"}, optional
        What chooses the penalty's strength. "cv" suits many small effects.
    lam : float or list of float, optional
        The penalty's strength, or a grid to choose from.
    link : {"probit", "logit", "cloglog", "loglog"}, default "probit"
        The error distribution.
    controls : {"linear", "flexible"}, default "linear"
        With "flexible", splines and products of the features are candidates too.
    unpenalized : list of str or int, optional
        The features that are always in the model, by name or by position.
    prediction : {"mean", "median"}, default "mean"
        What `predict` returns.
    random_state : int, default 0
        The seed of the folds.
    n_jobs : int, optional
        The number of joblib workers.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes on the scale of g(y), which are 0 for the features that are not selected.
    results_ : NonparametricBoxCoxResults or None
        The fit, with its tests and summaries. It is None if the response is constant.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Defined if X has column names.

    Examples
    --------
    >>> import numpy as np
    >>> from nbcreg.sklearn import BoxCoxRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 20))
    >>> y = np.exp(X[:, 0] - X[:, 3] + rng.normal(size=300))
    >>> regressor = BoxCoxRegressor().fit(X, y)
    >>> regressor.get_support(indices=True).tolist()
    [0, 3]
    >>> regressor.predict_interval(X[:5], alpha=0.1).shape
    (5, 2)
    """

    def __init__(
        self,
        penalty: str | None = "scad",
        *,
        criterion: str | None = None,
        lam: Any = None,
        link: str = "probit",
        controls: str = "linear",
        unpenalized: Any = None,
        prediction: str = "mean",
        random_state: int | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.criterion = criterion
        self.lam = lam
        self.link = link
        self.controls = controls
        self.unpenalized = unpenalized
        self.prediction = prediction
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> "BoxCoxRegressor":
        """Select the features, and estimate their slopes and g.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
        sample_weight : array_like of shape (n_samples,), optional
            Whole numbers count as repetitions of a row, as scikit-learn expects. Any other weights
            are sampling weights, whose scale does not matter.
        groups : array_like of shape (n_samples,), optional
            Labels of clusters, which the selection allows for and the folds keep whole.

        Returns
        -------
        BoxCoxRegressor
        """
        check_choice("prediction", self.prediction, ["mean", "median"])
        check_choice("controls", self.controls, ["linear", "flexible"])
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, y_numeric=True, ensure_min_samples=3
        )
        weights = _check_sample_weight(sample_weight, X, dtype=float, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("sample_weight is zero in every row. Give some a positive weight.")
        rows = weights > 0
        X, y, weights = _dense(X)[rows], np.asarray(y, float)[rows], weights[rows]
        self._constant = float(y[0])
        self.results_ = None
        self.coef_ = np.zeros(X.shape[1])
        if not np.ptp(y):
            return self

        row_weights = {}
        if (weights != 1).any():
            row_weights["weights" if (weights % 1).any() else "freq_weights"] = weights
        clusters: dict[str, Any] = {}
        if groups is not None:
            clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.asarray(groups)[rows]}}
        names = getattr(self, "feature_names_in_", None)
        # A constant feature is routine in a fold of one-hot columns, and simply gets no slope.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            model = NonparametricBoxCox(
                y,
                X if names is None else pd.DataFrame(X, columns=names),
                link=self.link,
                unpenalized=self.unpenalized,
                **row_weights,
            )
        self.results_ = model.fit(
            penalty=self.penalty,
            criterion=self.criterion,
            lam=self.lam,
            controls=self.controls,
            seed=self.random_state or 0,
            n_jobs=self.n_jobs,
            progress=False,
            **clusters,
        )
        self.coef_ = np.array(self.results_.params)
        return self

    def _new_rows(self, X: Any) -> Array:
        check_is_fitted(self)
        return _dense(validate_data(self, X, accept_sparse="csr", dtype=float, reset=False))

    def predict(self, X: Any) -> Array:
        """Return the conditional mean of y, or its median, as `prediction` says.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        X = self._new_rows(X)
        if self.results_ is None:
            return np.full(len(X), self._constant)
        return self.results_.predict(X, self.prediction)

    def predict_quantile(self, X: Any, q: Any = 0.5) -> Array:
        """Return conditional quantiles of y, under the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        q : float or list of float, default 0.5
            The probabilities.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, len(q))
        """
        X = self._new_rows(X)
        if self.results_ is None:
            return np.full((len(X), *np.shape(q)), self._constant)
        return self.results_.predict(X, "quantile", q=q)

    def predict_interval(self, X: Any, alpha: float = 0.1, method: str = "conformal") -> Array:
        """Return prediction intervals. The first conformal call costs about ten fits.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        alpha : float, default 0.1
            One minus the coverage.
        method : {"conformal", "model"}, default "conformal"
            As for ``get_prediction``.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.
        """
        X = self._new_rows(X)
        if self.results_ is None:
            return np.full((len(X), 2), self._constant)
        prediction = self.results_.get_prediction(
            X, method=method, n_jobs=self.n_jobs, progress=False
        )
        return prediction.conf_int(alpha=alpha)

    def get_support(self, indices: bool = False) -> Array:
        """Return which features the model uses, linearly or through a spline or a product.

        Parameters
        ----------
        indices : bool, default False
            Whether to return positions, and not a mask.

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        support = np.zeros(self.n_features_in_, bool)
        if self.results_ is not None:
            fitted = self.results_._fitted
            support[fitted.dataset.source_columns(fitted.fit.columns)] = True
        return np.flatnonzero(support) if indices else support


def _dense(X: Any) -> Array:
    return X.toarray() if sparse.issparse(X) else X
