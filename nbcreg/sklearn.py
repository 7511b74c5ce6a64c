"""The non-parametric Box-Cox model as a scikit-learn regressor.

This module needs scikit-learn, which ``import nbcreg`` does not.
"""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._support.checks import check_choice, check_count, listing
from ._support.typing import Array
from ._support.warnings import DataWarning, NbcregWarning, silenced, warn
from .data.rows import MOST_OBSERVATIONS
from .fitting.fit_warnings import CONSTANT_COLUMNS
from .fitting.fitted import Fitted
from .model import NonparametricBoxCox

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "nbcreg.sklearn needs scikit-learn 1.6 or later: install it, or nbcreg's extra 'sklearn'."
    ) from error

__all__ = ["BoxCoxRegressor"]

# Whole weights are doubted if they multiply the sample by this much, which a bootstrap never does,
_MANY_REPETITIONS = 2
# while this share of the rows are distinct in X, or in y, which the rows of a table are not.
_MOSTLY_DISTINCT = 0.9
_NUMBERING = (
    "X has no column names, so its columns are called x1, x2, ..., as in statsmodels. "
    "scikit-learn counts from x0, so its x0 is x1 here."
)
# The formats and dtypes that the model keeps as they are. Any other becomes the first.
_FORMATS = ["csr", "csc"]
_DTYPES = [np.float64, np.float32, np.int8, np.uint8, np.bool_]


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
        The features that are always in the model, by name or by position. Positions count from 0.
        After a transformer that returns an array, such as a scaler, give positions.
    prediction : {"mean", "median"}, default "mean"
        What `predict` returns.
    random_state : int, RandomState or None, default 0
        The seed of the folds, or a generator from which each fit draws it. None stands for 0.
    n_jobs : int, optional
        The number of joblib workers.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The slopes on the scale of g(y), which are 0 for the features that are not selected. A
        feature that enters through a spline or a product has the slope of a line that varies as
        much as its terms do, so that selectors which read `coef_` keep it.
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
        random_state: Any = 0,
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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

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
            are sampling weights, whose scale does not matter. So divide populations by their mean.
        groups : array_like of shape (n_samples,), optional
            Labels of clusters, which the selection allows for and the folds keep whole.

        Returns
        -------
        BoxCoxRegressor
        """
        for earlier in ("results_", "coef_"):  # A fit that fails must not leave a model behind.
            if hasattr(self, earlier):
                delattr(self, earlier)
        check_choice("prediction", self.prediction, ["mean", "median"])
        check_choice("controls", self.controls, ["linear", "flexible"])
        X, y = validate_data(
            self, X, y, accept_sparse=_FORMATS, dtype=_DTYPES, y_numeric=True, ensure_min_samples=3
        )
        weights = _check_sample_weight(sample_weight, X, dtype=float, ensure_non_negative=True)
        if not weights.any():
            raise ValueError("sample_weight is zero in every row. Give some a positive weight.")
        if groups is not None and np.shape(groups)[:1] != (len(y),):
            raise ValueError(
                f"groups has shape {np.shape(groups)}, and X has {len(y)} rows. Give a label for "
                "each row."
            )
        seed = _seed_of(self.random_state)
        rows = weights > 0
        # Selecting all rows would copy a memory map.
        X, y, weights = X if rows.all() else X[rows], np.asarray(y, float)[rows], weights[rows]
        if not np.ptp(y):
            self._constant, self.results_, self.coef_ = float(y[0]), None, np.zeros(X.shape[1])
            return self

        row_weights = {}
        # Weights that are too large to be counts are whole only because doubles are.
        if (weights % 1).any() or (weights / MOST_OBSERVATIONS).sum() > 1:
            row_weights["weights"] = weights
        elif (weights != 1).any():
            row_weights["freq_weights"] = weights
            _warn_of_populations(X, y, weights.sum() / len(rows))
        clusters: dict[str, Any] = {}
        if groups is not None:
            clusters = {"cov_type": "cluster", "cov_kwds": {"groups": np.asarray(groups)[rows]}}
        results = self._model(X, y, row_weights).fit(
            penalty=self.penalty,
            criterion=self.criterion,
            lam=self.lam,
            controls=self.controls,
            seed=seed,
            n_jobs=self.n_jobs,
            progress=False,
            **clusters,
        )
        self.results_, self.coef_ = results, _slopes_of_features(results._fitted)
        return self

    def _model(self, X: Any, y: Array, row_weights: dict[str, Any]) -> NonparametricBoxCox:
        """Return the model, after saying how its columns are named if X has no names."""
        names = getattr(self, "feature_names_in_", None)
        with silenced(_is_about_constant_columns):
            model = NonparametricBoxCox(
                y,
                X if names is None else _named(X, names),
                link=self.link,
                unpenalized=self.unpenalized,
                **row_weights,
            )
        if names is not None:
            return model
        model._dataset.notes.append(DataWarning(_NUMBERING))  # For the summary.
        keys = np.ravel(np.array(self.unpenalized, object)).tolist()
        if named := [key for key in keys if isinstance(key, str)]:
            positions = model._dataset.columns("unpenalized", named)
            warn(
                DataWarning(
                    f"unpenalized names {listing(named)}, which stands for the positions "
                    f"{positions}. {_NUMBERING} Give positions, or keep the names with the "
                    "pipeline's set_output(transform='pandas')."
                )
            )
        return model

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_FORMATS, dtype=_DTYPES, reset=False)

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
            return np.full(X.shape[0], self._constant)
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
            return np.full((X.shape[0], *np.shape(q)), self._constant)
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
            return np.full((X.shape[0], 2), self._constant)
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


def _named(X: Any, names: Array) -> pd.DataFrame:
    """Return a frame of the dense or sparse matrix X, which keeps its storage."""
    if not sparse.issparse(X):
        return pd.DataFrame(X, columns=names, copy=False)
    return pd.DataFrame.sparse.from_spmatrix(X, columns=names)


def _seed_of(random_state: Any) -> int:
    """Return the folds' seed. A generator is advanced, as by scikit-learn's own estimators."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        return int.from_bytes(random_state.bytes(4), "little")
    if random_state is not None and not isinstance(random_state, numbers.Integral):
        raise ValueError(
            f"random_state must be an integer, a RandomState or None, not {random_state!r}."
        )
    check_count("random_state", random_state or 0, least=0)
    return int(random_state or 0)


def _is_about_constant_columns(warning: NbcregWarning) -> bool:
    """A constant feature is routine in a fold of one-hot columns, and simply gets no slope."""
    return warning._label == CONSTANT_COLUMNS


def _warn_of_populations(X: Any, y: Array, mean_weight: float) -> None:
    """Warn of whole weights that are probably sizes, and not counts of identical rows.

    In a table of counts, the same features occur with several responses, and the same response
    with several features.
    """
    # Two rows have the same random projection only if they are the same.
    projected = X @ np.random.default_rng(0).normal(size=X.shape[1])
    n_distinct = max(len(np.unique(projected)), len(np.unique(y)))
    if mean_weight >= _MANY_REPETITIONS and n_distinct > _MOSTLY_DISTINCT * len(y):
        warn(
            DataWarning(
                f"sample_weight holds whole numbers, so each row counts as {mean_weight:.3g} "
                "independent observations on average, and the selection keeps too many features if "
                "it is one. For populations or survey weights, give sample_weight / "
                "sample_weight.mean()."
            )
        )


def _slopes_of_features(fitted: Fitted) -> Array:
    """Return each feature's slope, or the slope of a line that varies as much as its terms do.

    For a feature x that enters the index through the sum f of several terms, that is
    sd(f) / sd(x), with the sign of their covariance. A product counts for both of its features.
    """
    dataset, weights = fitted.dataset, fitted.problem.weights
    slopes = fitted.slopes(fitted.fit)
    columns = fitted.fit.columns
    features = slopes[: len(fitted.names)].copy()
    if not len(derived := columns[columns >= len(features)]):
        return features
    sources = [dataset.source_columns(column) for column in derived[:, None]]
    terms = dataset.columns_at(derived) * slopes[derived]
    for j in np.unique(np.concatenate(sources)):
        x = dataset.matrix[:, j]
        index = features[j] * x + terms[:, [j in own for own in sources]].sum(axis=1)
        (of_x, between), (_, of_index) = np.cov(x, index, aweights=weights)
        features[j] = np.copysign(np.sqrt(of_index / of_x), between)
    return features
